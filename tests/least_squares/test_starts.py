"""Fits from poor starts, and `multistart`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb
from jaxbb import Status


@pytest.mark.slow
def test_a_late_logistic_curve_is_found_from_ones():
    t = np.arange(30.0)
    clean = 1.3 / (1 + np.exp(33 - 1.5 * t))
    noise = 0.02 * np.random.default_rng(0).normal(size=(200, 30))
    sigma = np.append(np.ones(201), [0, -1])

    def fit(y, sigma):
        def residuals(p):
            return p[0] / (1 + jnp.exp(-(p[1] + p[2] * t))) - y

        return jaxbb.least_squares(residuals, np.ones(3), sigma=sigma)

    sol = jax.device_get(jax.vmap(fit)(clean + np.pad(noise, [(1, 2), (0, 0)]), sigma))
    np.testing.assert_allclose(sol.x[0], [1.3, -33, 1.5], rtol=1e-4)
    assert sol.success[:201].all() and (2 * sol.value[1:201] <= np.sum(noise**2, axis=1)).all()
    assert (sol.status[201:] == Status.NONFINITE).all()


@pytest.mark.slow
def test_many_starts_find_a_growth_from_a_decay_and_its_derivative():
    t = np.arange(40.0, 76)

    def answer(offset):
        def residuals(p):
            return p[0] * jnp.exp(-p[1] * t) + p[2] - (0.5 * np.exp(0.11 * t) + offset)

        return jaxbb.multistart(lambda x0: jaxbb.least_squares(residuals, x0), np.ones(3)).x

    x, pull = jax.vjp(jax.jit(answer), -20.0)
    np.testing.assert_allclose(x, [0.5, -0.11, -20], rtol=1e-3)
    assert pull(jnp.ones(3))[0] == pytest.approx(1, abs=1e-2)


def at_the_start(x, value, success):
    """A solve that goes nowhere."""
    status = jnp.where(success, Status.CONVERGED, Status.MAX_EVALS)
    return jaxbb.Solution(x, value, x, None, value, status, success, 0, 1, None)


def test_a_success_beats_a_lower_failure_and_a_number_beats_nan():
    def best(floor):
        def solve(x):
            return at_the_start(x, jnp.where(x < 0.25, jnp.nan, x), x > floor)

        return jaxbb.multistart(solve, 0.9, starts=65, bounds=(0, 1))

    sol = jax.jit(jax.vmap(best))(np.array([0.5, 2]))
    assert sol.success.tolist() == [True, False]
    np.testing.assert_allclose(sol.x, np.array([0.5, 0.25]) + 1 / 128, atol=1 / 128)


def test_starts_hold_x0_and_range_over_signs_and_sizes_within_the_bounds():
    def starts(key):
        seen = []

        def solve(x):
            jax.debug.callback(seen.append, x)
            return at_the_start(x, x["free"], x["free"] > 0)

        bounds = {"free": None, "rate": 0, "wide": 1e-6}, {"free": None, "rate": None, "wide": 1e3}
        jaxbb.multistart(solve, {"free": 2e-9, "rate": 5, "wide": 1}, bounds=bounds, key=key)
        jax.effects_barrier()
        return np.array([jax.tree.leaves(x) for x in seen]).T

    free, rate, wide = found = starts(None)
    np.testing.assert_allclose(found[:, 0], [2e-9, 5, 1])
    assert free.min() < 0 and abs(free).min() < 2e-10 and 2e-8 < abs(free).max() < 2e-5
    assert rate.min() > 0 and 1e-6 <= wide.min() < 1e-3 and 700 < wide.max() <= 1e3
    assert (found == starts(None)).all() and (found != starts(jax.random.key(1))).any()


def test_a_solve_that_returns_only_x_is_refused():
    with pytest.raises(TypeError, match="whole Solution"):
        jaxbb.multistart(lambda x: x, 1.0)
