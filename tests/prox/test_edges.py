"""The edges of the feasible set, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxbb
from jaxbb import Status, prox


@pytest.mark.slow
def test_the_answer_is_not_the_clipped_free_one():
    sol = jaxbb.minimize(
        lambda p: p[0] ** 2 + p[0] * p[1] + p[1] ** 2 - 3 * p[1],
        (1, 1),
        bounds=((0, None), None),
    )
    assert sol.success and sol.x[0] == 0
    assert_allclose(sol.x[1], 1.5, rtol=1e-5)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.slow
def test_nothing_is_evaluated_outside_the_bounds(tol):
    seen = []

    def fun(x, slope):
        jax.debug.callback(seen.append, x)
        return (4 - x) ** 1.5 + slope * x

    for start in (-50.0, 1.0, 4.0, 50.0, np.inf):
        for slope, expected in [(-100.0, 4), (100.0, 0), (1.5, 3)]:
            sol = jaxbb.minimize(fun, start, (slope,), bounds=(0, 4), tol=tol)
            assert sol.success
            assert_allclose(sol.x, expected, rtol=1e-5 * (expected == 3))
    jax.effects_barrier()
    assert min(seen) == 0 and max(seen) == 4


@pytest.mark.slow
def test_nothing_is_evaluated_outside_the_simplex():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return x[0] ** 2 + 3 * x[1] ** 2

    sol = jaxbb.minimize(fun, np.array([-7.0, 1e9]), prox=prox.simplex())
    assert sol.success
    assert_allclose(sol.x, [0.75, 0.25], rtol=1e-4)
    jax.effects_barrier()
    assert np.min(seen) >= 0
    assert_allclose(np.sum(seen, 1), 1, rtol=1e-6)


@pytest.mark.slow
def test_a_start_at_a_solution_with_a_flat_variable_stays():
    sol = jaxbb.minimize(lambda p: 5 * p[1], np.array([2.0, 0.0]), bounds=(0, 3))
    assert sol.success and sol.num_evals == 1
    assert_array_equal(sol.x, [2, 0])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (prox.box(-1e6, 2), [-1e6, 2, -1e6]),
        (prox.simplex(), [0, 1, 0]),
        (prox.l1_ball(), [0, 0, -1]),
        (prox.l2_ball(7.0), [-2, 3, -6]),
        (prox.l1, [0, 0, 0]),
    ],
)
@pytest.mark.slow
def test_linear_objectives_end_at_the_edge(term, expected):
    @jax.jit
    def solve(c):
        chosen = term(2 * c[2]) if term is prox.l1 else term
        return jaxbb.minimize(lambda x: c @ x, jnp.ones(3), prox=chosen)

    for scale in (1e-10, 1, 1e10):
        sol = solve(np.float32(scale) * np.float32([2, -3, 6]))
        assert sol.success, sol
        assert_allclose(sol.x, expected, rtol=1e-4)


@pytest.mark.slow
def test_entropy_whose_slope_is_infinite_on_the_edge(x64):
    costs = np.array([0.0, 1.0, 2.0, 5.0])
    sol = jaxbb.minimize(
        lambda p: p @ costs + p @ jnp.log(p), np.full(4, 0.25), prox=prox.simplex()
    )
    assert sol.success
    assert_allclose(sol.x, jax.nn.softmax(-costs), rtol=1e-6)


@pytest.mark.slow
def test_fixed_free_and_crossed_bounds_in_one_batch():
    lower = jnp.array([1.0, -np.inf, 5.0, 2.0, np.nan, np.inf])
    upper = jnp.array([1.0, np.inf, np.inf, 1.0, 1.0, np.inf])
    sol = jax.vmap(lambda *bounds: jaxbb.minimize(lambda x: (x - 3) ** 2, 0.0, bounds=bounds))(
        lower, upper
    )
    assert_array_equal(sol.status, [Status.CONVERGED] * 3 + [Status.INFEASIBLE] * 3)
    assert_allclose(sol.x[:3], [1, 3, 5], rtol=1e-5)
    assert np.isfinite(sol.x).all()


@pytest.mark.parametrize("make", [prox.l1, prox.group_l1, prox.simplex, prox.l2_ball])
@pytest.mark.slow
def test_a_traced_setting_that_is_negative_or_nan_is_infeasible(make):
    solve = jax.jit(lambda w: jaxbb.minimize(lambda x: x @ x, jnp.ones(2), prox=make(w)).status)
    statuses = [solve(w) for w in (0.0, 1.0, -1.0, np.nan)]
    assert statuses == [Status.CONVERGED] * 2 + [Status.INFEASIBLE] * 2


def test_a_slope_steeper_than_the_penalty_is_unbounded():
    sol = jaxbb.minimize(lambda x: -2 * x, 0.0, prox=prox.l1(1.0), bounds=(0, None))
    assert sol.status == Status.UNBOUNDED and np.isfinite(sol.x)


@pytest.mark.parametrize("term", [prox.non_negative(), prox.l1(np.array([0, 1e4]))])
def test_rules_see_only_the_curvature_of_the_free_variables(term, x64):
    """With one free variable the short step is then exact, however it couples to a held one."""
    sol = jaxbb.minimize(
        lambda p: (p[0] - 1) ** 2 + 100 * p[1] * (p[0] + 1),
        np.array([5.0, 0.0]),
        prox=term,
        rule="bb2",
        initial_step=0.01,
        tol=1e-12,
    )
    assert sol.success and sol.num_evals == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "lower bound is above"),
        ({"bounds": [(0, 1), (0, 1)]}, "not one .min, max. pair"),
        ({"bounds": ((0, 1), (0, 1))}, "not one .min, max. pair"),
        ({"bounds": [[0, 1], [0, 1]]}, "not one .min, max. pair"),
        ({"bounds": scipy.optimize.Bounds(0, 1)}, "b.lb, b.ub"),
        ({"bounds": (np.zeros(3), None)}, r"lower bound has shape \(3,\)"),
        ({"bounds": (None, {"a": 1})}, "upper bound must be a scalar, or a pytree"),
        ({"prox": lambda x: x}, "jaxbb.prox.projection"),
        ({"prox": prox.simplex}, "must be an object"),
        ({"prox": prox.group_l1(1.0, axis=1)}, "axis=1"),
        ({"prox": prox.projection(lambda x: x[:1])}, "must return a pytree like x0"),
        ({"prox": prox.custom(lambda x, t: x, abs)}, "must return a scalar"),
        ({"prox": prox.simplex(), "bounds": (0, 0.6)}, "cannot be combined"),
        ({"prox": prox.l1(), "safeguard": "goldstein"}, "straight line"),
        ({"bounds": (0, 1), "safeguard": "exact"}, "straight line"),
        ({"bounds": (0, 1), "rule": "cauchy"}, "straight line"),
        ({"bounds": (0, 1), "precondition": lambda g: g}, "Give a diagonal"),
        ({"prox": prox.simplex(), "precondition": np.ones(2)}, "ties the variables"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxbb.minimize(lambda x: x @ x, np.ones(2), **options)


@pytest.mark.parametrize("term", [prox.box(0, 1), prox.simplex()])
def test_order_needs_real_variables(term):
    with pytest.raises(TypeError, match="needs real variables"):
        jaxbb.minimize(lambda z: abs(z) ** 2, 1j, prox=term)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_a_set_of_minimizers_may_end_at_a_bound(dtype):
    """Equal columns with weights of one sign. SciPy's active-set method gives the least value."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(100, 12, 5)), rng.normal(size=(100, 12))
    a[..., 4], starts = a[..., 3], rng.uniform(0, 2, (100, 5)) * rng.integers(2, size=(100, 5))

    def solve(a, b, x0):
        return jaxbb.minimize(lambda x: jnp.sum((a @ x - b) ** 2), x0, bounds=(0, None))

    with jax.enable_x64(dtype == "float64"):
        sol = jax.device_get(jax.vmap(solve)(*(v.astype(dtype) for v in (a, b, starts))))
    least = [scipy.optimize.nnls(*each)[1] ** 2 for each in zip(a, b, strict=True)]
    np.testing.assert_allclose(sol.value, least, rtol=1e-5)
    assert sol.success.mean() >= 0.98, sol


def test_a_constant_gradient_against_a_ball_is_no_plateau():
    def solve(c):
        return jaxbb.minimize(lambda x: c @ x, jnp.ones(3), prox=prox.l2_ball(7.0))

    random = np.random.default_rng(0)
    slopes = random.normal(size=(2000, 3)) * 10 ** random.uniform(-12, 12, (2000, 1))
    sol = jax.lax.map(solve, slopes)
    expected = -7 * slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
    assert sol.success.all() and np.abs(sol.x - expected).max() < 1e-3
