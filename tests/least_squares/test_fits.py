"""Answers of `least_squares` and `standard_errors`, against SciPy and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbb
from jaxbb import Status
from jaxbb._methods.least_squares.losses import LOSSES, Loss

T = np.linspace(0, 5, 24)
START = np.array([1.0, 2.0, 0.5])


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-T / p[1]) + p[2] - y


def curves(count):
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 0.5, -0.2], [5, 2, 0.5], (count, 3))
    return np.array([decay(p, 0.05 * rng.normal(size=len(T)), np) for p in truths])


def by_scipy(y, start=START, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    return scipy.optimize.least_squares(decay, start, "3-point", args=(y, np), **tight, **options)


@jax.jit
@jax.vmap
def fit_in_units(y, units, weight, lower):
    def residuals(p):
        r = decay(p * units, y)
        return weight * r, r[0]

    bounds = lower / units, None
    sol = jaxbb.least_squares(residuals, START / units, bounds=bounds, has_aux=True, lanes=4)
    return sol, jaxbb.standard_errors(residuals, sol.x, has_aux=True)


@functools.cache
def batch():
    """In float32 and random units. Every other fit is bounded, and the last two are spoilt."""
    rng, ys = np.random.default_rng(1), curves(22)
    units, weights = 10 ** rng.uniform(-9, 9, (22, 3)), 10 ** rng.uniform(-22, 15, 22)
    lower = np.where(np.arange(22)[:, None] % 2, [0, 0.1, 0.2], -np.inf)
    ys[-1, 3], lower[-2] = np.nan, np.nan
    return ys, units, lower, *jax.device_get(fit_in_units(ys, units, weights, lower))


@pytest.mark.slow
def test_float32_fits_in_any_units_match_scipy_beside_spoilt_ones():
    ys, units, lower, sol, _ = batch()
    expected = np.array([by_scipy(ys[i], bounds=(lower[i], np.inf)).x for i in range(20)])
    assert np.isclose(expected[:, 2], 0.2).sum() >= 3
    assert sol.success[:20].all() and sol.num_evals.max() < 30
    np.testing.assert_allclose((sol.x * units)[:20], expected, rtol=2e-4, atol=2e-5)
    first = [decay(x, y, np)[0] for x, y in zip(expected, ys, strict=False)]
    np.testing.assert_allclose(sol.aux[:20], first, atol=1e-3)
    assert sol.status[20:].tolist() == [Status.INFEASIBLE, Status.NONFINITE]


def test_standard_errors_are_those_of_curve_fit():
    ys, units, _, _, errors = batch()
    for i in range(0, 20, 2):
        _, covariance = scipy.optimize.curve_fit(lambda _, *p: decay(p, 0, np), T, ys[i], START)
        np.testing.assert_allclose(errors[i] * units[i], np.diag(covariance) ** 0.5, rtol=2e-3)
    assert np.isnan(errors[-1]).all()


def test_only_undetermined_parameters_have_infinite_errors():
    y = curves(1)[0]
    errors = jaxbb.standard_errors(lambda p: p[0] * p[1] * T + p[2] - y, np.array([2.0, 3, 1, 1]))
    design = np.stack([T, np.ones_like(T)], axis=1)
    variance = np.sum((6 * T + 1 - y) ** 2) / (len(T) - 4) * np.linalg.inv(design.T @ design)[1, 1]
    np.testing.assert_allclose(errors, [np.inf, np.inf, variance**0.5, np.inf], rtol=1e-4)
    assert np.isinf(jaxbb.standard_errors(lambda p: p[0] + p[1] - 1, np.ones(2))).all()


@pytest.mark.parametrize("name", LOSSES)
def test_each_loss_has_the_value_and_gradient_of_scipys(name):
    r = np.array([0, 1e-9, 0.1, -0.29, 0.31, -4, 300])
    stop = {"loss": name, "f_scale": 0.3, "max_nfev": 1}
    expected = scipy.optimize.least_squares(lambda x: x, r, lambda x: np.eye(len(r)), **stop)
    value, slopes = jax.jit(Loss.value_and_slopes)(Loss(0.3, name), r)
    np.testing.assert_allclose(value, expected.cost, rtol=1e-5)
    np.testing.assert_allclose(slopes, expected.grad, rtol=1e-5)


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.slow
def test_a_robust_bounded_fit_and_its_derivatives_match_scipy(matrix_free, x64):
    y = curves(1)[0] + 2.0 * (np.arange(len(T)) % 7 == 3)

    def data(theta):
        return y + theta[0] * np.sin(T), theta[1], theta[2]

    def ours(theta):
        y, scale, floor = data(theta)
        options = {"bounds": ([0, 0.1, floor], None), "loss": "soft_l1", "loss_scale": scale}
        sol = jaxbb.least_squares(decay, START, (y,), matrix_free=matrix_free, **options)
        return jnp.append(sol.x, sol.value)

    def theirs(theta):
        y, scale, floor = data(theta)
        fit = by_scipy(y, bounds=([0, 0.1, floor], np.inf), loss="soft_l1", f_scale=scale)
        return np.append(fit.x, fit.cost)

    def both_modes(theta):
        found, push = jax.linearize(ours, theta)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(3))
        return found, forward, jax.linear_transpose(push, theta)(jnp.ones(4))[0]

    theta = np.array([0.0, 0.3, 0.3])
    found, forward, reverse = jax.jit(both_modes)(theta)
    expected = np.array([theirs(theta + h) - theirs(theta - h) for h in 1e-3 * np.eye(3)]).T / 2e-3
    assert found[2] == 0.3
    np.testing.assert_allclose(found, theirs(theta), rtol=1e-6)
    np.testing.assert_allclose(forward, expected, atol=2e-4)
    np.testing.assert_allclose(reverse, expected.sum(axis=0), atol=5e-4)


@pytest.mark.slow
def test_many_unknowns_in_any_units_need_no_jacobian():
    rng, n = np.random.default_rng(0), 300
    units, y = 10 ** rng.uniform(-6, 6, n), rng.normal(size=n)
    sol = jaxbb.least_squares(lambda x: (x * units - y, 3 * jnp.diff(x * units)), np.zeros(n))
    differences = 3 * np.diff(np.eye(n), axis=0)
    expected = np.linalg.solve(np.eye(n) + differences.T @ differences, y)
    assert sol.success and "matrix-free" in sol.method and sol.num_evals < 300
    np.testing.assert_allclose(sol.x * units, expected, atol=1e-4)


@pytest.mark.slow
def test_pytrees_of_complex_and_half_precision_leaves_with_reports(half, strict):
    def residuals(x):
        return {"z": x["z"] ** 2 - (3 + 4j), "h": [x["h"] - 2]}

    x0, values = {"z": 1 + 1j, "h": jnp.ones(2, half)}, []
    options = {"history": True, "max_evals": 30, "callback": lambda s: values.append(s.value)}
    sol = jaxbb.least_squares(residuals, x0, **options)
    assert sol.success and abs(sol.x["z"] - (2 + 1j)) < 1e-2
    assert sol.x["h"].dtype == half and sol.x["h"].tolist() == [2, 2]
    assert len(values) == sol.num_steps and sol.history.value[0] == pytest.approx(7.5)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: x, {"loss": "hubber"}, "Did you mean 'huber'"),
        (lambda x: x, {"loss": abs}, "give its sum to jaxbb.minimize"),
        (lambda x: x, {"loss_scale": 0}, "loss_scale must be positive"),
        (lambda x: x, {"bounds": (1, 0)}, "above its upper bound"),
        (lambda x: x, {"has_aux": True}, r"\(residuals, aux\)"),
        (lambda x: None, {}, "`return` missing"),
        (lambda x: x > 0, {}, "residuals that are floats"),
    ],
)
def test_mistakes_are_named(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxbb.least_squares(fun, 1.0, **options)
