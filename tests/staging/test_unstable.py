"""What batjax assumes of JAX beyond its documented interface, one assumption a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batjax.staging import Checks, Doubt, _unstable, check_at_result


def equation_of(function):
    return _unstable.open_jaxpr(jax.make_jaxpr(function)(1.0))[0].eqns[-1]


def test_the_chosen_device_and_the_guard_can_be_read():
    assert _unstable.chosen_device() is None
    with jax.default_device(jax.devices()[0]), jax.transfer_guard("log"):
        assert (_unstable.chosen_device(), _unstable.transfer_guard()) == (jax.devices()[0], "log")


def test_a_compiled_function_can_run_during_a_trace():
    @jax.jit
    def traced(x):
        with _unstable.outside_any_trace():
            root = float(jax.jit(jnp.sqrt)(np.float64(4)))
        return x * root

    assert traced(3.0) == 6


def test_a_running_backend_is_seen():
    jnp.zeros(1).block_until_ready()
    assert _unstable.backend_is_running()


def test_a_jaxpr_has_equations_and_constants():
    holder, constants = _unstable.open_jaxpr(jax.make_jaxpr(lambda x: x * np.arange(3.0))(1.0))
    assert "mul" in [equation.primitive.name for equation in holder.eqns]
    np.testing.assert_array_equal(constants[0], np.arange(3))


@pytest.mark.parametrize("function", [jax.lax.sin, jax.jit(jnp.sin), jax.checkpoint(jnp.sin)])
def test_an_equation_can_be_applied_again(function):
    assert _unstable.apply_equation(equation_of(function), [2.0])[0] == pytest.approx(np.sin(2))


def test_nested_calls_callbacks_and_derivative_rules_are_recognised():
    def outside(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), x)

    forward, reverse = jax.custom_jvp(lambda x: 2 * x), jax.custom_vjp(lambda x: 2 * x)
    forward.defjvp(lambda x, t: (2 * x[0], t[0]))
    reverse.defvjp(lambda x: (2 * x, None), lambda _, t: (t,))
    functions = jax.jit(jnp.sin), outside, forward, reverse, jax.lax.sin
    found = [
        (
            _unstable.nested_jit(x) is not None,
            _unstable.host_callback(x) is not None,
            _unstable.has_derivative_rules(x),
        )
        for x in map(equation_of, functions)
    ]
    np.testing.assert_array_equal(found, [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 1], [0, 0, 0]])


def test_xla_takes_the_level_of_optimisation_and_refuses_an_unknown_option():
    lowered = jax.jit(lambda x: x + 1).lower(1.0)
    assert lowered.compile(dict([_unstable.LESS_OPTIMISED]))(1.0) == 2
    with pytest.raises(jax.errors.JaxRuntimeError):
        lowered.compile({"xla_no_such_option": 1})


def test_the_upper_word_of_a_product():
    a, b = np.random.default_rng(0).integers(2**32, size=(2, 100), dtype=np.uint64)
    found = _unstable._high_product(jnp.asarray(a, np.uint32), jnp.asarray(b, np.uint32))
    np.testing.assert_array_equal(found, (a * b) >> 32)


def test_a_trace_keeps_an_operation_without_outputs():
    def function(data, x):
        check_at_result(lambda seen: Doubt(str(seen.details(0))), x[0] > 0, 2 * x[0])
        return x[0]

    (doubt,) = Checks(jax.jit(function), [], 1).doubts([], np.array([[1.5]]))
    assert doubt.message == "3.0"
