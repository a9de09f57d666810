"""Every status is true, and a failed solve returns its best point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb
from jaxbb import Status

TERMS = {
    "zero at the start": lambda x: (x - 3) ** 2 - 9,
    "NaN value": lambda x: x**2 + jnp.nan,
    "infinite value": lambda x: x**2 + jnp.inf,
    "infinite gradient": lambda x: jnp.sqrt(jnp.abs(x)),
    "barrier": lambda x: 10 * x - jnp.log(x),
    "wall": lambda x: jnp.where(x < 1, (x - 2) ** 2, jnp.nan),
    "kink": lambda x: jnp.maximum(2 * (x - 1), 1 - x),
    "line": lambda x: -x,
    "hill": lambda x: -(x**2),
    "logarithm": lambda x: -jnp.log(x),
    "exponential": lambda x: jnp.exp(x) - 3 * x,
    "irrational": lambda x: x**3 / 3 - 2 * x,
}


def objective(x, term, scale, constant):
    value = scale * jnp.sum(jax.lax.switch(term, list(TERMS.values()), x)) + constant
    return value, {"x": x, "value": value}


@pytest.fixture(params=[("float32", 1), ("float64", 1), ("float32", 4096)], ids=str)
def solve(request):
    """Long vectors take other paths through the stepper."""
    dtype, size = request.param

    def solve(term, start, scale=1, constant=0, tol=None, max_evals=3000):
        args = (np.int32(list(TERMS).index(term)), *np.array([scale, constant], dtype))
        options = {"has_aux": True, "history": True, "max_evals": max_evals, "tol": tol}
        x0 = np.full(size, start, dtype)
        with jax.enable_x64(dtype == "float64"):
            solution = jax.device_get(jaxbb.minimize(objective, x0, args, **options))
        assert np.isfinite(solution.x).all()
        np.testing.assert_array_equal(solution.aux["x"], solution.x)
        np.testing.assert_array_equal(solution.aux["value"], solution.value)
        if np.isfinite(solution.optimality):
            assert solution.optimality == np.abs(solution.grad).max()
        return solution

    return solve


@pytest.mark.parametrize("constant", [0, 1e9, -1e30])
@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
@pytest.mark.slow
def test_a_factor_or_a_constant_changes_nothing(solve, scale, constant):
    for term, start, answer in [("zero at the start", 0, 3), ("exponential", 0, np.log(3))]:
        solution = solve(term, start, scale, constant)
        assert solution.success and solution.num_evals < 40
        np.testing.assert_allclose(solution.x, answer, rtol=1e-5)


@pytest.mark.parametrize("tol", [None, np.inf])
def test_a_start_that_is_not_finite(solve, tol):
    for term, start in [("NaN value", 0), ("NaN value", 1), ("infinite value", 0), ("barrier", -1)]:
        solution = solve(term, start, tol=tol)
        assert (solution.status, solution.num_evals) == (Status.NONFINITE, 1)
    assert solve("infinite gradient", 0, tol=tol).status == Status.NONFINITE


@pytest.mark.parametrize("start", [1, 1e-6, 1e4])
def test_trials_outside_the_domain_are_survived(solve, start):
    solution = solve("barrier", start)
    assert solution.success
    np.testing.assert_allclose(solution.x, 0.1, rtol=1e-4)


def test_a_wall_of_nans_is_no_minimum(solve):
    solution = solve("wall", 0)
    assert solution.status == Status.NONFINITE
    np.testing.assert_allclose(solution.x, 1, atol=1e-3)


@pytest.mark.parametrize("max_evals", [3000, 8])
@pytest.mark.slow
def test_a_kink_returns_the_best_point_seen(solve, max_evals):
    solution = solve("kink", 3.3, max_evals=max_evals)
    assert solution.status in (Status.PRECISION_LIMIT, Status.MAX_EVALS)
    assert solution.value == pytest.approx(np.nanmin(solution.history.value), rel=1e-5, abs=0)
    assert solution.num_evals <= max_evals


@pytest.mark.parametrize(("term", "start"), [("line", 0), ("hill", 1), ("logarithm", 1)])
def test_no_minimum(solve, term, start):
    solution = solve(term, start)
    # A sum over a long vector may overflow before a step looks like an escape.
    assert solution.status == Status.UNBOUNDED or solution.x.size > 1
    assert not solution.success and np.isfinite(solution.value)


def test_a_long_way_in_is_no_escape(solve):
    solution = solve("zero at the start", 1e17)
    assert solution.success
    np.testing.assert_allclose(solution.x, 3, rtol=1e-5)


@pytest.mark.parametrize("tol", [None, 0.0])
@pytest.mark.slow
def test_a_start_at_the_solution_takes_one_evaluation(solve, tol):
    solution = solve("zero at the start", 3, tol=tol)
    assert (solution.success, solution.num_evals, solution.num_steps) == (True, 1, 0)


@pytest.mark.parametrize(("term", "answer"), [("exponential", np.log(3)), ("irrational", 2**0.5)])
def test_an_impossible_tolerance_ends_soon(solve, term, answer):
    solution = solve(term, 1, tol=1e-30)
    assert solution.status == (Status.PRECISION_LIMIT if solution.optimality else Status.CONVERGED)
    assert solution.num_evals < 150
    np.testing.assert_allclose(solution.x, answer, rtol=4 * np.finfo(solution.x.dtype).eps)


def test_with_a_tolerance_success_is_exactly_optimality_within_it(solve):
    for tol in 10.0 ** np.arange(-9, 3):
        solution = solve("barrier", 2, tol=float(tol))
        assert solution.success == (solution.optimality <= solution.optimality.dtype.type(tol))


@pytest.mark.parametrize("wrong", [lambda g: -g, lambda g: g[::-1]])
@pytest.mark.slow
def test_a_gradient_that_leads_uphill_is_no_success(wrong):
    def fun(x):
        return jnp.sum((x - 1) ** 2), wrong(2 * (x - 1))

    x0 = np.array([0.0, 3.0, 0.3])
    solution = jaxbb.minimize(fun, x0, value_and_grad=True)
    assert solution.status == Status.PRECISION_LIMIT and "gradient" in repr(solution)
    assert solution.value <= fun(x0)[0] * (1 + 1e-5)
