"""The lines with which `verbose=True` begins: what was chosen, and what would be faster."""

import platform
import re
from collections.abc import Iterator

import jax

from .._admm.schedule import Acceleration
from .._geometry import metrics
from .._geometry.setup import Setup
from .._linear import pardiso
from .._linear.choose import solver_for
from .._linear.sparse import has_factorization, has_pattern
from .._linear.system import System
from .._linear.tuning import small
from .._model.model import Model
from .._newton.finish import finishes
from .._tools.mesh import abstractly
from .._tools.tree import Tree, nodes_of, static
from ..operators._algebra import add
from ..operators._base import Operator
from ..operators._matrices import Dense, Function
from ..smooth._base import Multiple, Term, Traced
from ..smooth._calculus import Composed, OnBlock, WithBounds
from ..smooth._recognised import Bounded, Expanded, Shifted
from .job import Task, begin

_STEPS = {
    Acceleration.NONE: "the paper's",
    Acceleration.ANDERSON: "with Anderson acceleration",
    Acceleration.HALPERN: "reflected, with Halpern's anchor",
    Acceleration.MOMENTUM: "with Nesterov's momentum",
}


class _Text(Tree):
    lines: tuple[tuple[str, str], ...] = static()


def show(subject: str, text: str) -> None:
    print(f"{subject:10} {text}", flush=True)


def explain(task: Task) -> None:
    """It follows from shapes and kinds, so it is printed before anything is compiled."""
    for line in abstractly(_text, task).lines:
        show(*line)


def _text(task: Task) -> _Text:
    setup = begin(task.job()).setup
    model, methods = setup.model, finishes(setup)
    blocks = zip("uv", (model.u, model.v), setup.plan.metrics, strict=True)
    steps = [f"{name} by {_inverse(metric, model)}" for name, block, metric in blocks if block.size]
    steps += ["a sparse factor would fill in"] * model.fills_in
    kind = _STEPS[Acceleration.of(setup)]
    if setup.settings.options.active_set:
        kind, steps = "relaxed, then Newton's on the active set", ["all by dense factorizations"]
    finish = [f"{each.method.name}, by {each.solver.name}" for each in methods]
    lines = [
        ("form", _form(model)),
        *(("phi", _summand(term)) for term in model.phi.summands()),
        ("steps", f"{kind}; {', '.join(steps)}"),
        ("finish", "; then ".join(finish) or "none"),
        ("precision", _precision(setup)),
        *(("faster", advice) for advice in _advice(setup)),
    ]
    return _Text(tuple(lines))


def _form(model: Model) -> str:
    blocks = [f"{model.u.size} variables in u"]
    if model.v.size:
        blocks.append(f"{model.v.size} in {'v' if model.slack is None else 'a slack v'}")
    if not model.rows:
        return f"{', '.join(blocks)}, no constraint"
    return f"{', '.join(blocks)}, a constraint with {_matrix(model.kept.operator)}"


def _matrix(operator: Operator) -> str:
    size = "{} by {}".format(*operator.shape)
    if operator.is_diagonal:
        return f"a diagonal {size} matrix"
    if operator.is_full or (operator.stored is None and nodes_of(operator, Dense)):
        return f"a dense {size} matrix"
    if operator.stored is None:
        return f"a {size} map that is known by its products"
    return f"a {size} matrix of {operator.stored} entries"


def _summand(term: Term) -> str:
    if isinstance(term, Multiple | OnBlock | Shifted | Expanded):
        return _summand(term.inner)
    if isinstance(term, Composed):
        inner = " + ".join(map(_summand, term.inner.summands()))
        return inner if term.X.is_diagonal else f"{inner}, after {_matrix(term.X)}"
    if isinstance(term, WithBounds):
        return "a function with given bounds"
    if isinstance(term, Bounded):
        kind = "separable function" if _is_separable(term.inner) else "log-sum-exp"
        return f"a {kind} with exact bounds"
    if isinstance(term, Traced) and term.quadratic:
        return "a quadratic, from its operations"
    if isinstance(term, Traced):
        kind = (
            "a separable function" if _is_separable(term) else "a function that is not recognised"
        )
        return f"{kind}, with sampled bounds"
    if (Q := getattr(term, "Q", None)) is not None:
        return "linear" if Q.stored == 0 else f"a quadratic with {_matrix(Q)}"
    words = re.findall("[A-Z][a-z]*", type(term).__name__)
    return f"{' '.join(words).lower()}, from the catalogue"


def _is_separable(term: Term) -> bool:
    return isinstance(term, Traced) and term.probes is not None and term.probes.template is None


def _inverse(metric: metrics.Metric, model: Model) -> str:
    if isinstance(metric, metrics.GaussSeidelMetric):
        return "a symmetric Gauss-Seidel sweep"
    if isinstance(metric, metrics.FourierMetric):
        return "an FFT"
    if not isinstance(metric, metrics.ExactMetric):
        return "a diagonal metric"
    return solver_for(System.without_rows(add(metric.own, metric.AtA), model.dtype)).name


def _precision(setup: Setup) -> str:
    model = setup.model
    if not model.widened:
        return model.dtype.name
    if Acceleration.of(setup).takes_strides:
        return "float32 data and steps, judged in float64"
    return "float32 data, solved in float64"


def _advice(setup: Setup) -> Iterator[str]:
    model = setup.model
    if model.kept.size <= small:
        return
    if any(not term.quadratic and not _is_separable(term) for term in _unknown(model.phi)):
        yield "give phi's unrecognised part from madmm_jax.smooth, or its bounds by with_bounds"
    maps = model.kept.operator, [term.X for term in nodes_of(model.phi, Composed)]
    if any(
        operator.stored is None and nodes_of(operator, Function)
        for operator in nodes_of(maps, Operator)
    ):
        yield "give each linear function as a matrix, or from madmm_jax.operators, if you can"
    systems = [finish.method.system(model).reduced for finish in finishes(setup)]
    is_sparse = any(has_pattern(matrix) and not matrix.is_full for matrix in systems)
    if is_sparse and jax.default_backend() == "cpu" and not has_factorization():
        yield "install the `sparse` extra, for a sparse factorization"
    elif model.fills_in and pardiso.routine() is None and platform.machine() == "x86_64":
        yield "install the `supernodal` extra, if the finish is reached"


def _unknown(phi: Term) -> list[Traced]:
    return [term for term in nodes_of(phi, Traced, Bounded, WithBounds) if isinstance(term, Traced)]
