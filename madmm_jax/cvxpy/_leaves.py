"""Follow parameters and variables through CVXPY's reductions, to their places in a cone program.

The reductions only select and repeat entries, so an array of positions, sent through them in
place of values, comes out as a table of indices. A geometric program also takes logarithms.
"""

import copy
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from jax import Array

from .._formats.standard import Matrix
from .._tools.aliases import Indices
from .._tools.faults import Check
from .._tools.tree import Tree, static

_SIGNS = {
    "nonneg": ("not be negative", lambda x: x >= 0),
    "pos": ("be positive", lambda x: x > 0),
    "nonpos": ("not be positive", lambda x: x <= 0),
    "neg": ("be negative", lambda x: x < 0),
}


class Input(Tree):
    """A parameter, as the layer takes it."""

    name: str = static()
    shape: tuple[int, ...] = static()
    signs: tuple[str, ...] = static()
    symmetric: bool = static()
    logarithmic: bool = static()
    """Whether the program also uses its logarithm."""

    def checks(self, value: Array | np.ndarray) -> list[Check]:
        """A sign matters: CVXPY's proof of convexity, and so its program, may rest on it."""
        rules = [("be finite", lambda x: abs(x) < np.inf), *(_SIGNS[sign] for sign in self.signs)]
        return [(f"{self.name} must {words}", test(value)) for words, test in rules]

    def vectors(self, value: Array) -> list[Array]:
        flat = ((value + value.mT) / 2 if self.symmetric else value).ravel()
        return [flat, jnp.log(flat)] if self.logarithmic else [flat]


def inputs_of(
    parameters: Sequence[cp.Parameter], chain: SolvingChain, program: ParamConeProg
) -> tuple[list[Input], list[Matrix]]:
    """The inputs; and for each of their `vectors`, the matrix that puts it in CVXPY's vector."""
    logarithms = _logarithms(chain, "param_id_map")
    inputs, selections = [], []
    for number, parameter in enumerate(parameters):
        own = [parameter.id, *logarithms.get(parameter.id, [])]
        selections += [_selection(parameter.shape, key, chain, program) for key in own]
        attributes = parameter.attributes
        name = f"parameter {number}" + _given_name(parameter)
        signs = tuple(sign for sign in _SIGNS if attributes[sign])
        symmetric = any(attributes[kind] for kind in ("symmetric", "PSD", "NSD"))
        inputs.append(Input(name, parameter.shape, signs, symmetric, len(own) > 1))
    return inputs, selections


def _given_name(parameter: cp.Parameter) -> str:
    name = parameter.name()
    return "" if name == f"{cp.settings.PARAM_PREFIX}{parameter.id}" else f" ({name})"


def _logarithms(chain: SolvingChain, table: str) -> dict[int, list[int]]:
    return next((getattr(r, table) for r in chain.reductions if isinstance(r, Dgp2Dcp)), {})


def _linear_reductions(chain: SolvingChain) -> list[Any]:
    return [reduction for reduction in chain.reductions if not isinstance(reduction, Dgp2Dcp)]


def _selection(
    shape: tuple[int, ...], key: int, chain: SolvingChain, program: ParamConeProg
) -> Matrix:
    size = int(np.prod(shape))
    positions = {key: np.arange(size).reshape(shape)}
    for reduction in _linear_reductions(chain):
        positions = reduction.param_forward(positions)
    ((key, table),) = positions.items()
    start = program.param_id_to_col.get(key)
    columns = np.ravel(table, order="F").astype(int) if start is not None else np.zeros(0, int)
    rows = (start or 0) + np.arange(len(columns))
    shape = program.total_param_size + 1, size
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


class Output(Tree):
    """A variable: each entry is a multiple of one entry of the solution, or of the multiplier."""

    index: Indices
    weights: np.ndarray
    dual: bool = static(default=False)
    logarithmic: bool = static(default=False)

    def __call__(self, x: Array, y: Array) -> Array:
        value = self.weights * (y if self.dual else x)[self.index]
        return jnp.exp(value) if self.logarithmic else value


def primal_output(variable: cp.Variable, chain: SolvingChain, program: ParamConeProg) -> Output:
    values = program.split_solution(np.arange(1.0, program.x.size + 1))
    for reduction in reversed(_linear_reductions(chain)):
        values = reduction.var_forward(values)
    logarithms = _logarithms(chain, "var_id_map")
    table = values.get(logarithms.get(variable.id, [variable.id])[0], np.zeros(variable.shape))
    table = np.reshape(table.toarray() if scipy.sparse.issparse(table) else table, variable.shape)
    index = np.maximum(table - 1, 0).astype(np.int32)
    return Output(index, np.asarray(table > 0, float), logarithmic=variable.id in logarithms)


def dual_output(
    variable: cp.Variable,
    constraint: cp.Constraint,
    chain: SolvingChain,
    inverse_data: Any,
    program: ParamConeProg,
    order: np.ndarray,
) -> Output:
    """`order` gives the place of each of CVXPY's rows in the multiplier."""

    def recovered(y: np.ndarray) -> np.ndarray:
        duals = utilities.get_dual_values(y, utilities.extract_dual_value, program.constraints)
        solution = Solution(cp.OPTIMAL, 0.0, {program.x.id: np.zeros(program.x.size)}, duals, {})
        for reduction, data in zip(chain.reductions[-2::-1], inverse_data[-2::-1], strict=True):
            solution = reduction.invert(solution, data)
        twin = copy.copy(constraint)  # whose dual values may be overwritten
        twin.dual_variables = [cp.Variable(dual.shape) for dual in constraint.dual_variables]
        twin.save_dual_value(solution.dual_vars[constraint.id])
        position = [dual.id for dual in constraint.dual_variables].index(variable.id)
        return np.asarray(twin.dual_variables[position].value, float)

    positions = np.arange(len(order), dtype=float)
    weights = recovered(np.ones(len(order)))
    index = np.rint(recovered(positions) / np.where(weights == 0, 1, weights)).astype(int)
    index = np.clip(index, 0, len(order) - 1)
    if not np.allclose(recovered(np.cos(positions)), weights * np.cos(index)):
        raise ValueError(f"variables: the dual of a {type(constraint).__name__} is not available")
    return Output(order[index], weights, dual=True)
