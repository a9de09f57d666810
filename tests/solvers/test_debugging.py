"""JAX's debugging tools see the user's function, and nothing of the solver's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxbb

PLAIN = {"rule": "bb1", "tol": 1e-4}


def shifted_log(x, t):
    return x - jnp.log(x - t)


@pytest.mark.slow
def test_debug_nans_raises_only_on_the_users_nans():
    def solve(t):
        return jaxbb.minimize(shifted_log, 3.0, (t,), history=True, max_evals=50, **PLAIN)

    with jax.debug_nans():
        solution = solve(1.5)
        assert solution.x == pytest.approx(2.5, rel=1e-3) and np.isnan(solution.history.value)[-1]
        assert jax.jit(solve)(1.5).num_evals == solution.num_evals
        with pytest.raises(FloatingPointError, match="log"):
            solve(4.0)


@pytest.mark.slow
def test_without_jit_the_function_sees_only_concrete_values():
    points = []

    def fun(x):
        points.append(float(jax.lax.stop_gradient(x)))
        return (x - 3) ** 2 if x > 0 else 9 - 6 * x

    with jax.disable_jit(), jax.debug_nans():
        solution = jaxbb.minimize(fun, -1.0, history=True, max_evals=50, **PLAIN)
        solver = jaxbb.Minimizer(fun, **PLAIN)
        assert solver.result(solver.step(solver.init(-1.0))).num_evals == 2
    assert solution.success and solution.x == pytest.approx(3) and float(solution.x) in points
    assert np.asarray(solution.history.value)[0] == 15


def test_checkify_sees_a_check_at_any_trial():
    def fun(x, limit):
        checkify.check(x < limit, "went to {}", x)
        return (x - 3) ** 2

    solve = jax.jit(checkify.checkify(lambda limit: jaxbb.minimize(fun, 0.0, (limit,), **PLAIN).x))
    assert "went to" in solve(2.0)[0].get()
    error, x = solve(99.0)
    assert error.get() is None and x == pytest.approx(3)


def test_checkify_finds_the_users_nans_and_no_others():
    def solve(t):
        return jaxbb.minimize(shifted_log, 3.0, (t,), **PLAIN).x

    checked = jax.jit(checkify.checkify(solve, checkify.float_checks))
    assert checked(1.5)[0].get() is None and "log" in checked(4.0)[0].get()
