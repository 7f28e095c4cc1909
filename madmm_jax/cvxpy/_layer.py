"""A CVXPY model as a pure JAX function of its parameters."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from jax import Array
from jax.typing import ArrayLike

from .._api.cones import arrange
from .._api.nan_warning import with_nan_warning
from .._api.solve import solve_with_fault
from .._api.sweep_solution import Swept
from .._model.settings import Numbers, Options, Settings
from .._model.solution import Result, Solution
from .._tools.arrays import as_data, common_dtype, full_precision
from .._tools.compile import compiled
from .._tools.faults import Fault, raise_visible
from .._tools.tree import Tree, is_traced, static
from .._tracing.closure import in_precision
from ._domains import signed_rows
from ._leaves import Input, Output, dual_output, inputs_of, primal_output
from ._solver import MADMM, CvxpyData, cones_of
from ._tensors import ProgramMap, constant_bounds


class LayerSolution(Result):
    """The result of a layer, a pytree.

    Attributes:
        x: a tuple, with one array for each of the layer's variables.
        objective: in the model's own sense, constants included.
    """

    x: tuple[Array, ...]
    _conic: Solution


class LayerSweep(Swept, LayerSolution):
    __repr__ = Result.__repr__


class _Model(Tree):
    """All that a layer keeps of CVXPY's work."""

    inputs: tuple[Input, ...]
    program: ProgramMap
    bounds: tuple[np.ndarray, np.ndarray]
    outputs: tuple[Output, ...]
    maximize: bool = static()
    geometric: bool = static()


class Layer:
    """What `layer` returns: call it with one value for each parameter."""

    def __init__(self, model: _Model, numbers: Numbers) -> None:
        self._model = model
        self._numbers = numbers

    def __call__(self, *values: ArrayLike, init: LayerSolution | None = None) -> LayerSolution:
        """Solve the model. `init` is an earlier result of this layer, to start from."""
        inputs = self._model.inputs
        if len(values) != len(inputs):
            raise TypeError(f"the layer takes {len(inputs)} parameters, not {len(values)}")
        if init is not None and not isinstance(init, LayerSolution):
            raise TypeError(
                f"init must be an earlier result of the layer, not {type(init).__name__}"
            )
        values = tuple(map(_checked, inputs, values))
        settings = Settings.of(common_dtype(values), Options(), self._numbers)
        numbers = Numbers(None, None, settings.tol, settings.max_iter, settings.smoothing)
        start = init and init._conic
        return with_nan_warning(lambda x: _evaluate(self._model, x, numbers, start), values)[0]


def _checked(given: Input, value: Any) -> Any:
    value = as_data(value, given.name)
    shape = np.shape(value)
    if shape != given.shape:
        extra = len(shape) - len(given.shape)
        batch = extra > 0 and shape[extra:] == given.shape
        hint = "; for a batch, use jax.vmap" if batch else ""
        raise ValueError(f"{given.name} must have shape {given.shape}, not {shape}{hint}")
    if not is_traced(value):
        raise_visible(given.checks(np.asarray(value)))
    return value


@compiled
@full_precision
def _evaluate(
    model: _Model, values: tuple[Array, ...], numbers: Numbers, init: Solution | None
) -> tuple[LayerSolution, Fault]:
    dtype = common_dtype(values)
    model, values = in_precision((model, values), dtype)
    valid, vectors = jnp.array(True), []
    for given, value in zip(model.inputs, values, strict=True):
        fine = jnp.all(jnp.stack([jnp.all(check[1]) for check in given.checks(value)]))
        valid &= fine
        vectors += given.vectors(jnp.where(fine, value, 1))
    problem = model.program.problem(vectors, valid)
    conic, fault = solve_with_fault(problem, Options(active_set=True), numbers, init)

    objective = conic.objective + model.program.offset(vectors)[0]
    objective = -objective if model.maximize else objective
    shared = conic._shared_fields()
    shared["objective"] = jnp.exp(objective) if model.geometric else objective
    # A solution misses its bounds by less than the tolerance, but a logarithm forgives nothing.
    fixed = jax.lax.stop_gradient(conic.u)
    within = jnp.where(conic.success, jnp.clip(fixed, *model.bounds) + (conic.u - fixed), conic.u)
    x = tuple(output(within, conic.multiplier) for output in model.outputs)
    return LayerSolution(**shared, x=x, _conic=conic), fault


class _Target(MADMM):
    """Ends CVXPY's chain before any parameter is read."""

    def apply(self, problem: ParamConeProg) -> tuple[CvxpyData, CvxpyData]:
        return self._prepare_data_and_inv_data(problem)[1:]


def layer(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    *,
    gp: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    smoothing: float | None = None,
) -> Layer:
    """Compile a model that follows the DPP rules into a function of its parameters' values.

    The function is pure JAX. It composes with `jit`, `vmap`, `grad`, `jvp`, `hessian` and `scan`,
    and works in the precision of its arguments. Its result has `x` (a tuple, with one array for
    each variable), `objective`, `status` and `success`. A bad value raises `ValueError`; under a
    trace it gives the status `INVALID_INPUT` instead.

    Args:
        problem: the model. It is left as it is, and its parameters need no values.
        parameters: all of its parameters, in the order of the function's arguments.
        variables: the variables to return. Those in a constraint's `dual_variables` may be too.
        gp: whether the model is a geometric program, as in CVXPY's `solve`.
        tol: as in `solve`: by default 1e-6 in float64 and 1e-4 in float32.
        max_iter: the most steps of each solve; 10,000 by default.
        smoothing: a positive μ. Derivatives are then those of the central path's point at which
            each slack times its multiplier is μ. The solution itself is unchanged.

    Returns:
        The function. It takes one value for each parameter, and `init=` for a warm start.
    """
    parameters, variables = _as_list(parameters, "parameters"), _as_list(variables, "variables")
    _check_model(problem, parameters, gp)
    numbers = Numbers(tol=tol, max_iter=max_iter, smoothing=smoothing)
    raise_visible(Settings.of(np.dtype(float), Options(), numbers).checks())
    duals = {dual.id: c for c in problem.constraints for dual in c.dual_variables}
    known = {variable.id for variable in problem.variables()} | set(duals)
    for variable in variables:
        if not isinstance(variable, cp.Variable) or variable.id not in known:
            raise ValueError(f"variables must be the problem's own, but {variable} is not")

    untouched = cp.Problem(problem.objective, problem.constraints)  # CVXPY caches on a problem
    data, chain, inverse_data = untouched.get_problem_data(_Target(), gp=gp, enforce_dpp=True)
    program = data[cp.settings.PARAM_PROB]
    cones = cones_of(program.cone_dims)
    arrangement = arrange(cones)
    inputs, selections = inputs_of(parameters, chain, program)
    order = arrangement.inverse.tocsr().indices  # with no dual cones, it only reorders rows
    outputs = (
        dual_output(variable, duals[variable.id], chain, inverse_data, program, order)
        if variable.id in duals
        else primal_output(variable, chain, program)
        for variable in variables
    )
    maximize = isinstance(problem.objective, cp.Maximize)
    program_map = ProgramMap.of(program, arrangement.cone, order, selections)
    bounds = constant_bounds(program, signed_rows(cones))
    model = _Model(tuple(inputs), program_map, bounds, tuple(outputs), maximize, bool(gp))
    return Layer(model, numbers)


def _as_list(leaves: Any, name: str) -> list[Any]:
    if not isinstance(leaves, list | tuple):
        raise TypeError(f"{name} must be a list, not {type(leaves).__name__}")
    return list(leaves)


def _check_model(problem: cp.Problem, parameters: list[cp.Parameter], gp: bool) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
    if not problem.variables():
        raise ValueError("problem has no variables")
    if problem.is_mixed_integer():
        raise ValueError("problem has integer or boolean variables; a layer must be continuous")
    if any(leaf.is_complex() for leaf in problem.variables() + problem.parameters()):
        raise ValueError("problem has complex leaves; write their real and imaginary parts")
    if not (problem.is_dgp() if gp else problem.is_dcp()):
        hint = "; for a geometric program, pass gp=True" if not gp and problem.is_dgp() else ""
        raise ValueError(f"problem does not follow the {'DGP' if gp else 'DCP'} rules{hint}")
    exponents = (getattr(constraint, "alpha", None) for constraint in problem.constraints)
    varying = any(alpha is not None and alpha.parameters() for alpha in exponents)
    if varying or not problem.is_dpp("dgp" if gp else "dcp", quad_form_dpp="qp"):
        raise ValueError(
            "problem is not DPP: its data must be affine in the parameters. Replace a product or "
            "a function of parameters by a parameter of its own, and compute that in JAX."
        )

    own = {parameter.id: parameter for parameter in problem.parameters()}
    for parameter in parameters:
        if not isinstance(parameter, cp.Parameter) or own.pop(parameter.id, None) is None:
            raise ValueError(
                f"parameters must be the problem's own, each once, but got {parameter}"
            )
    if own:
        missing = ", ".join(parameter.name() for parameter in own.values())
        raise ValueError(
            f"parameters must list all of the problem's parameters, but lacks {missing}"
        )
