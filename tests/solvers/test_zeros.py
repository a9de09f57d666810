"""Zero has no size of its own: starts, answers and bounds at zero, or at round-off from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxbb
from jaxbb import Constraint, Status, prox

pytestmark = pytest.mark.slow


def draws(count, n):
    """Positive definite matrices of norm 1, and answers of which every other entry is zero."""
    rng = np.random.default_rng(n)
    bases = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    matrices = bases * np.geomspace(0.05, 1, n) @ bases.mT
    return matrices, rng.uniform(0.2, 2, (count, n)) * (np.arange(n) % 2)


def residual(x, a, answer):
    linear = a @ x - a @ answer
    return linear + 0.3 * jnp.tanh(linear)


@pytest.mark.parametrize(("method", "n"), [("auto", 150), ("dfsane", 5)])
def test_a_root_with_zeros_is_a_start_for_the_next(method, n, x64):
    def path(a, answer):
        def solve(x, factor):
            sol = jaxbb.find_root(residual, x, (a, factor * answer), method=method)
            return sol.x, (sol.success, abs(sol.x - factor * answer).max())

        return jax.lax.scan(solve, jnp.ones(n), jnp.array([1, 1, 1.05, 1.1]))[1]

    success, error = jax.jit(jax.vmap(path))(*draws(8, n))
    assert success.all() and error.max() < 1e-8


def test_a_fixed_point_on_a_bound_of_zero_is_told_from_one_just_beyond_it(x64):
    @jax.jit
    @jax.vmap
    def solve(a, answer):
        return jaxbb.fixed_point(
            lambda x: x - residual(x, a, answer), jnp.ones(5), bounds=(0, None)
        )

    matrices, answers = draws(40, 5)
    on, beyond = solve(matrices, answers), solve(matrices, answers - 1e-5)
    assert on.success.all() and np.all(beyond.status == Status.INFEASIBLE)
    assert_allclose(on.x, answers, atol=1e-8)


@pytest.mark.parametrize("bounds", [(0, None), None])
def test_a_fixed_point_with_zeros_is_a_start_for_the_next(bounds, x64):
    def path(a, answer):
        def solve(x, factor):
            sol = jaxbb.fixed_point(lambda x: x - residual(x, a, factor * answer), x, bounds=bounds)
            return sol.x, (sol.success, abs(sol.x - factor * answer).max())

        return jax.lax.scan(solve, jnp.ones(20), jnp.array([1, 1, 1.05, 1.1]))[1]

    success, error = jax.jit(jax.vmap(path))(*draws(40, 20))
    assert success.all() and error.max() < 1e-8


def test_a_steep_start_excuses_no_excess_at_a_bound_of_zero():
    sol = jaxbb.fixed_point(lambda x: -jnp.exp(x), 20.0, bounds=(0, None))
    assert sol.status == Status.INFEASIBLE and sol.x == 0


def test_a_constrained_minimum_at_the_origin_is_no_plateau(x64):
    def solve(a, x0):
        total = Constraint(jnp.sum, 0, 0)
        return jaxbb.minimize(lambda x: x @ a @ x + x.sum(), x0, constraints=total)

    sol = jax.vmap(solve)(*draws(40, 5))
    assert sol.success.all() and abs(sol.x).max() < 1e-9


def test_a_search_that_bounds_bring_to_zero_goes_on_from_there():
    matrices, answers = draws(600, 5)
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-8, 6, (600, 1))
    starts = rng.normal(size=(600, 5)) - 1
    answers *= 10 ** rng.uniform(-1.5, 0, (600, 1))

    def solve(a, answer, x0, unit):
        def fun(x):
            error = x / unit - answer
            return 1e-20 * (error @ a @ error + (answer == 0) @ error)

        return jaxbb.minimize(fun, x0 * unit, bounds=(0, None))

    sol = jax.vmap(solve)(*map(jnp.asarray, (matrices, answers, starts, units)))
    assert sol.success.all()
    assert_allclose(sol.x / units, answers, atol=1e-3)


def test_a_gradient_that_a_projection_rounds_away_is_not_zero():
    weights = np.random.default_rng(0).dirichlet(np.ones(4), 2000)

    def solve(target, scale):
        def fun(x):
            return scale * (jnp.sum((x - target) ** 2) + 5 * x.sum())

        return jaxbb.minimize(fun, jnp.full(4, 0.25), prox=prox.simplex())

    sol = jax.vmap(solve)(weights, jnp.logspace(-9, -7, 2000))
    assert sol.success.all()
    assert_allclose(sol.x, weights, atol=1e-4)


@pytest.mark.parametrize(("double", "n"), [(False, 200), (True, 40)])
def test_the_tail_of_a_local_load_sets_no_units_for_a_start_at_zero(double, n):
    differences, places = np.diff(np.eye(n), axis=0), np.linspace(-1, 1, n)
    a = 10 * differences.T @ differences + np.eye(n)
    loads = np.exp(-((places / np.geomspace(0.02, 0.3, 30)[:, None]) ** 2))

    def solve(load):
        return jaxbb.minimize(lambda u: u @ (a @ u / 2 - load), jnp.zeros(n))

    with jax.enable_x64(double):
        sol = jax.device_get(jax.vmap(solve)(jnp.asarray(loads)))
    assert sol.success.all() and sol.num_evals.max() < 3 * sol.num_evals[-1]
    assert_allclose(sol.x, np.linalg.solve(a, loads.T).T, atol=1e-4)


def regressions(count, n):
    """Designs, data and positive starts, with a unit for each variable."""
    rng = np.random.default_rng(n)
    a, noise = rng.normal(size=(count, 3 * n, n)), rng.normal(size=(count, 3 * n))
    b = np.einsum("kij,kj->ki", a, rng.normal(size=(count, n))) + 0.3 * noise
    return a, b, rng.uniform(0.1, 2, (count, n)), 10 ** rng.uniform(-3, 3, (count, n))


def fit(a, b, start, units, **options):
    sol = jaxbb.minimize(lambda x: jnp.sum((a @ (x / units) - b) ** 2), start * units, **options)
    return sol.x / units, sol.success


@pytest.mark.parametrize("n", [5, 100])
def test_a_start_at_round_off_from_zero_is_no_small_unit(n):
    a, b, starts, units = regressions(30, n)
    starts[:, ::3] *= np.geomspace(1e-10, 1e-7, 30)[:, None]
    x, success = jax.vmap(fit)(*map(jnp.asarray, (a, b, starts, units)))
    assert success.all()
    assert_allclose(x, [np.linalg.lstsq(*each)[0] for each in zip(a, b, strict=True)], atol=1e-3)


@pytest.mark.parametrize(
    ("double", "n", "count"), [(False, 5, 300), (False, 100, 30), (True, 5, 30)]
)
def test_zeros_that_constraints_hold_are_confirmed_and_start_the_next_solve(double, n, count):
    a, b, starts, units = regressions(count, n)
    data = np.stack([b, b + 0.3 * np.random.default_rng(0).normal(size=b.shape)], axis=1)

    def path(a, data, start, units):
        def solve(start, b):
            x, success = fit(a, b, start, units, constraints=Constraint(lambda x: x, lower=0))
            return x, (x, success)

        return jax.lax.scan(solve, start, data)[1]

    with jax.enable_x64(double):
        x, success = jax.device_get(jax.vmap(path)(*map(jnp.asarray, (a, data, starts, units))))
    expected = [[scipy.optimize.nnls(a[k], b)[0] for b in data[k]] for k in range(count)]
    assert success[:, 0].all() and success[:, 1].mean() >= 0.9
    assert_allclose(x, expected, atol=1e-7 if double else 1e-3)


def test_constraints_on_a_small_variable_can_contradict_each_other():
    @jax.vmap
    def solve(unit):
        def fun(x):
            return (x[0] - 1) ** 2 + (x[1] / unit - x[0]) ** 2

        apart = Constraint(lambda x: x[1] * jnp.array([1, -1]), upper=unit * jnp.array([2, -2.02]))
        return jaxbb.minimize(fun, jnp.array([3, 4 * unit]), constraints=apart)

    assert np.all(solve(jnp.logspace(-9, 0, 10)).status == Status.INFEASIBLE)
