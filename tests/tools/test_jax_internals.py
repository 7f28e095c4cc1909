"""What we assume of JAX's inner structure. If one of these fails, JAX has changed: mend
`_tools/jax_internals.py`, and then move the bounds in pyproject.toml."""

import re
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.buffer_callback import buffer_callback
from jax.extend import core

from madmm_jax._linear import host
from madmm_jax._tools import jax_internals as internals
from madmm_jax._tools.compile import while_loop
from madmm_jax._tools.platform import by_platform
from madmm_jax._tools.serialize import from_bytes, to_bytes

from ..support import ROOT


def test_the_declared_versions_are_bounded_and_hold_this_one():
    text = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    for name in ("jax", "jaxlib"):
        (line,) = (x for x in tomllib.loads(text)["project"]["dependencies"] if f"{name}>" in x)
        least, beyond = map(int, re.fullmatch(rf"{name}>=0\.(\d+),<0\.(\d+)", line).groups())
        assert (0, least) <= jax.__version_info__[:2] < (0, beyond)


def test_no_other_module_reaches_into_jax():
    inner = r"jax\._src|jax\.interpreters|find_top_trace|eval_jaxpr|core\.Jaxpr\(|call_wrapped"
    sources = (ROOT / "madmm_jax").rglob("*.py")
    users = [path.name for path in sources if re.search(inner, path.read_text(encoding="utf-8"))]
    assert users == ["jax_internals.py"]


@pytest.mark.parametrize(
    ("transform", "is_eager", "is_staging"),
    [(lambda f: f, True, False), (jax.jit, False, True), (jax.vmap, False, False)]
    + [(jax.jacfwd, False, False), (lambda f: jax.vmap(jax.jit(f)), False, True)],
)
def test_the_kind_of_trace_can_be_told(transform, is_eager, is_staging):
    seen = []
    transform(lambda x: seen.append((internals.is_eager(), internals.is_staging())) or x)(
        np.ones(1)
    )
    assert seen == [(is_eager, is_staging)]


@pytest.mark.parametrize("wrapped", [jax.jit(jnp.sin), jax.nn.relu])
def test_the_body_of_a_call_can_be_found_and_rebuilt(wrapped):
    (eqn,) = jax.make_jaxpr(wrapped)(0.5).eqns
    body, constants = internals.opened(internals.called_jaxpr(eqn))
    rebuilt = internals.jaxpr_of(body.invars, body.eqns, body.outvars, body)
    assert not constants and internals.evaluate(rebuilt, 0.5) == [wrapped(0.5)]
    assert internals.type_of(body.invars[0]).shape == ()


def test_a_custom_rule_can_be_traced():
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda dx, _, x: 3 * dx)
    (eqn,) = jax.make_jaxpr(function)(1.0).eqns
    rules = []
    internals.with_traced_rule(eqn, lambda rule, trace: rules.append(trace()))
    ((jaxpr, constants, zeros),) = rules
    assert internals.evaluate(jaxpr, *constants, 2.0, 1.0) == [2, 3] and not any(zeros)


def test_our_primitive_takes_every_transformation():
    def cube(x):
        return by_platform(lambda x: x**3, lambda x: x * x * x, x)

    assert jax.jit(jax.vmap(jax.grad(jax.grad(cube))))(np.array([1.0, 2])).tolist() == [6, 12]
    assert isinstance(jax.make_jaxpr(cube)(1.0).eqns[0].primitive, core.Primitive)


def test_the_carry_of_a_scan_and_the_names_of_calls():
    def function(weight, start, inputs):
        step = lambda carry, u: ((weight * carry[1], carry[0] + u), u)  # noqa: E731
        return jax.lax.scan(step, (start, start), inputs), jnp.logaddexp(start, weight)

    traced = jax.make_jaxpr(function)(1.0, 2.0, np.ones(3))
    (scan,) = (eqn for eqn in traced.eqns if eqn.primitive.name == "scan")
    assert internals.scan_body(scan)[1] == range(1, 3)
    assert [name for name in map(internals.called_name, traced.eqns) if name] == ["logaddexp"]


def test_a_compiled_program_with_a_callback_survives_as_bytes():
    def function(x):
        places = np.arange(3, dtype=np.int32)
        return buffer_callback(host.solve, x)(places, places, -np.ones(3, x.dtype), x) + 1

    x = np.arange(3, dtype=np.float32)
    assert from_bytes(to_bytes(jax.jit(function).lower(x).compile()))(x).tolist() == [1, 0, -1]


def test_the_results_of_a_loaded_program_can_enter_a_new_one():
    """A solve whose first phase was kept may reach a phase that was not."""
    x = np.arange(3.0)
    result = from_bytes(to_bytes(jax.jit(jnp.negative).lower(x).compile()))(x)
    replaced = jax.jit(lambda x: jax.lax.while_loop(lambda x: x[0] < 1, lambda _: jnp.ones(3), x))
    assert jax.typeof(result) == jax.typeof(jnp.asarray(x))
    assert replaced(result).tolist() == [1, 1, 1]


def test_the_mark_against_hoisting_reaches_xla_s_loop():
    def run(x, lean):
        return while_loop(lambda y: y[0] < 9, lambda y: y + jnp.exp(x), x, lean=lean)

    for lean in (True, False):
        compiled = jax.jit(run, static_argnums=1).lower(np.ones(5000), lean).compile()
        (loop,) = (line for line in compiled.as_text().splitlines() if " while(" in line)
        assert ("_xla_disable_loop_instr_hoisting" in loop) == lean
        assert np.allclose(compiled(np.ones(5000)), 1 + 3 * np.e)


def test_a_users_call_is_told_from_a_librarys():
    def function(x):
        return jnp.linalg.norm(jax.jit(lambda x: 2 * x)(jax.nn.relu(x)))

    equations = jax.make_jaxpr(function)(np.ones(2)).eqns
    assert list(map(internals.is_library_call, equations)) == [True, False, True]
    assert internals.evaluate(internals.plain_jit_body(equations[1]), 3.0 * np.ones(2))[0][0] == 6


def test_a_conversion_of_a_numpy_array_can_be_dropped():
    array = np.arange(3.0)

    def converted():
        return jax.make_jaxpr(lambda: array)().consts[0]

    wide = converted()
    assert converted() is wide and internals.source_of(wide) is array
    assert not internals.forget_conversions([wide])
    with jax.enable_x64(False):
        narrow = converted()
    assert narrow.dtype == np.float32 and internals.forget_conversions([narrow])
    assert converted().dtype == np.float64


@pytest.mark.parametrize(
    "function",
    [
        jax.checkpoint(lambda x: x / 2),
        jax.custom_batching.sequential_vmap(lambda x: x / 2),
        lambda x: by_platform(lambda x: x / 2, jnp.sin, x),
        lambda x: jax.lax.platform_dependent(x, tpu=jnp.sin, default=lambda x: x / 2),
        lambda x: jax.lax.custom_linear_solve(lambda z: 2 * z, x, lambda _, b: b / 2),
    ],
)
def test_what_a_call_runs_on_a_platform(function):
    eqn = jax.make_jaxpr(function)(3.0).eqns[-1]
    with internals.inlined(eqn, [3.0] * len(eqn.invars), "cpu") as (body, operands):
        assert internals.evaluate(body, *operands) == [1.5]


def test_a_program_can_be_taken_off_its_mesh():
    mesh = jax.make_mesh((1,), ("i",))
    x = jax.device_put(np.zeros(2), jax.NamedSharding(mesh, jax.P("i")))
    plain = internals.off_the_mesh(jax.make_jaxpr(lambda x: jax.nn.softplus(x).sum())(x))
    assert all(kind.sharding.mesh.empty for kind in [*plain.in_avals, *plain.out_avals])
    gradient = jax.jit(jax.grad(lambda x: internals.evaluate(plain, x)[0]))(np.zeros(2))
    assert gradient.tolist() == [0.5, 0.5]
