"""Where there is no derivative it is NaN, for that problem alone."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbb
from jaxbb import prox

NAN = np.nan
PLAIN = {"rule": "bb1", "tol": 1e-6}  # which compiles in a third of the time
MODES = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])


def parabola(a, shared=1.0):
    return jaxbb.minimize(lambda x: a * x**2 / 2 - shared * x, 0.0)


@pytest.mark.parametrize(
    "derivative",
    [
        jax.vmap(jax.grad(lambda a: parabola(a).x)),
        jax.grad(lambda a: jax.vmap(parabola)(a).x.sum()),
        lambda a: jax.jvp(jax.vmap(parabola), (a,), (jnp.ones(4),))[1].x,
    ],
    ids=["vmap-grad", "grad-vmap", "jvp-vmap"],
)
def test_a_failed_problem_leaves_the_others_alone(derivative):
    found = jax.jit(derivative)(jnp.array([1.0, 0.0, 4.0, NAN]))
    assert_allclose(found, [-1, NAN, -1 / 16, NAN], rtol=1e-4)


@pytest.mark.slow
def test_a_shared_parameter_is_spoilt_only_by_failures_that_are_used():
    def total(shared, a, masked):
        sol = jax.vmap(jax.vmap(lambda a: parabola(a, shared**2)))(a)
        return jnp.where(sol.success | ~masked, sol.x + sol.value, 0).sum()

    both = jax.jit(jax.jacfwd(lambda *a: (jax.grad(total)(*a),) * 2, has_aux=True))
    a = jnp.array([[NAN, 1.0, 4.0], [0.0, NAN, np.inf]])
    # x + value = (s^2 - s^4 / 2) / a
    assert_allclose(both(2.0, a, True), [-22 * 1.25, -12 * 1.25], rtol=1e-4)
    assert np.isnan(both(2.0, a, False)).all()


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@MODES
def test_second_derivatives_of_a_failed_solve_are_nan_too(mode, outer):
    def solve(t, budget):
        return jaxbb.minimize(lambda x: (x - t**2) ** 2, 0.0, max_evals=budget, **PLAIN).x

    found = jax.jit(jax.vmap(outer(mode(solve)), (None, 0)))(3.0, jnp.array([1, 99]))
    assert_allclose(found, [NAN, 2], rtol=1e-4)


def test_a_masked_failure_in_a_scan_does_not_spoil_a_shared_parameter():
    def total(shared, a):
        sol = jax.lax.map(lambda a: parabola(a, shared * a), a)
        return jnp.where(sol.success, sol.x, 0).sum()

    assert_allclose(jax.jit(jax.grad(total))(2.0, jnp.array([1.0, -1.0, 4.0])), 2, rtol=1e-4)


@MODES
def test_an_unfinished_solve_and_an_exhausted_linear_budget(mode, x64):
    # Rotated, since equilibration would solve a diagonal system at once.
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    matrix = basis * np.logspace(0, 1.5, 20) @ basis.T

    @jax.jit
    @mode
    def derivative(t, budget, linear_budget, linear_tol):
        sol = jaxbb.minimize(
            lambda x: x @ matrix @ x / 2 - t * x.sum(),
            np.zeros(20),
            rule="bbq",
            max_evals=budget,
            derivative_max_evals=linear_budget,
            derivative_tol=linear_tol,
        )
        return jnp.stack([sol.x.sum(), sol.value])

    exact = np.linalg.inv(matrix).sum()
    assert_allclose(derivative(1.0, 9999, 99, 1e-12), [exact, -exact], rtol=1e-8)
    assert_allclose(derivative(1.0, 5, 99, 1e-12), [NAN, NAN])
    assert_allclose(derivative(1.0, 9999, 15, 1e-12), [NAN, -exact], rtol=1e-8)
    assert_allclose(derivative(1.0, 9999, 15, 0.2), [exact, -exact], rtol=0.3)


@MODES
@pytest.mark.slow
def test_a_flat_direction_that_matters(mode):
    """At t = 0 every x[1] is a solution, and at any other t none is."""

    def solve(t, angle):
        def fun(x):
            u = jnp.cos(angle) * x[0] + jnp.sin(angle) * x[1]
            return (u - 1 - t) ** 2 + t * x[1]

        sol = jaxbb.minimize(fun, jnp.zeros(2))
        return sol.x[1], sol.success

    derivative = jax.jit(mode(solve, has_aux=True))
    slopes, solved = np.transpose([derivative(0.0, angle) for angle in np.linspace(0, 1.4, 30)])
    assert np.isnan(slopes).all() and solved.mean() > 0.9


def test_a_solve_that_ends_at_the_precision_limit_counts_only_near_a_solution():
    def solve(t, smooth):
        def fun(x):
            return jnp.where(smooth, jnp.sum(jnp.exp(x) - t * x), jnp.sum(abs(3 * x - t) + x))

        sol = jaxbb.minimize(fun, jnp.zeros(8), tol=0.0)
        return sol.x.sum(), sol.status

    t, derivative = jnp.linspace(2.1, 9.3, 8), jax.jit(jax.grad(solve, has_aux=True))
    found, status = derivative(t, True)
    assert status == jaxbb.Status.PRECISION_LIMIT
    assert_allclose(found, 1 / t, rtol=1e-4)
    assert np.isnan(derivative(t, False)[0]).all()


@pytest.mark.parametrize(
    ("term", "kink", "sides"),
    [
        (prox.non_negative(), 0.0, [0, 1]),
        (prox.l1(1.0), 1.0, [0, 1]),
        (prox.group_l1(1.0), 1.0, [0, 1]),
        (prox.simplex(), 1.0, [0.5, 0]),
        (prox.l1_ball(), 1.0, [1, 0]),
        (prox.l2_ball(), 1.0, [1, 0]),
        (prox.projection(optax.projections.projection_hypercube), 1.0, [1, 0]),
        (prox.projection(lambda x: jnp.where(x > 0, x, 0)), 0.0, [0, 1]),
    ],
    ids=lambda v: type(v).__name__,
)
@pytest.mark.slow
def test_an_exact_kink_has_a_value_but_no_point_to_differentiate(term, kink, sides):
    def solve(t):
        target = jnp.array([t, -5.0 * isinstance(term, prox.box | prox.projection)])
        sol = jaxbb.minimize(
            lambda x: jnp.sum((x - target) ** 2) / 2, term(target), prox=term, **PLAIN
        )
        return jnp.stack([sol.x[0], sol.value]), jnp.where(sol.success, sol.x[0], NAN)

    ts = kink + jnp.array([-0.25, 0, 0.25])
    found, x = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(ts)
    assert_allclose(found[:, 0], [sides[0], NAN, sides[1]], atol=1e-5)
    assert_allclose(found[:, 1], ts - x, atol=1e-5)


@pytest.mark.slow
def test_a_kink_that_nothing_moves_is_harmless():
    def solve(t):
        return jaxbb.minimize(lambda x: (x[0] - t) ** 2, jnp.zeros(2), bounds=(0, None)).x

    assert_allclose(jax.jit(jax.jacrev(solve))(1.0), [1, 0], rtol=1e-5)


def test_an_infeasible_problem():
    def solve(lower):
        return jaxbb.minimize(lambda x: x**2, 0.0, bounds=(lower, 2.0)).x

    assert_array_equal(jax.jit(jax.vmap(jax.grad(solve)))(jnp.array([1.0, 3.0])), [1, NAN])


def test_a_fit_has_derivatives_only_for_what_its_data_determine():
    def outputs(t):
        p = jaxbb.least_squares(lambda p: (p[0] * p[1] - t) * jnp.arange(3.0), jnp.ones(2)).x
        return jnp.array([p[0], p[1], p[0] * p[1]])

    derivative = jax.jit(jax.jacrev(outputs))
    for t in 1.9, 2.0, 2.1, 3.0:
        assert_allclose(derivative(t), [NAN, NAN, 1], rtol=1e-4)
