"""`uncertainty` and `profile_intervals`, against SciPy and closed forms."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxbb
from jaxbb._inference.student import critical_value

T = np.linspace(0, 5e-4, 16)
TRUTH = np.array([5e6, 1e-4, 4e5])
X = np.stack([np.linspace(0, 5, 16), np.ones(16)], axis=1)
LINE = X @ [2, 1] + 0.1 * np.random.default_rng(0).normal(size=16)
SLOPE, OFFSET = np.linalg.lstsq(X, LINE)[0]
LINE_COVARIANCE = np.polyfit(X[:, 0], LINE, 1, cov=True)[1]


def decay(p, t, y, xp=jnp):
    return p[0] * xp.exp(-t / p[1]) + p[2] - y


def by_curve_fit(t, y, sigma, offset=None):
    def model(t, *p):
        return decay([*p, offset], t, 0, np)

    kept, start = np.isfinite(sigma), TRUTH if offset is None else TRUTH[:2]
    return scipy.optimize.curve_fit(model, t[kept], y[kept], start, sigma[kept])


@functools.cache
def simulated():
    """Weighted series with gaps, in float32. All but the first have a fixed offset."""
    rng = np.random.default_rng(0)
    sigma = rng.uniform(2e4, 1e5, (2000, 16))
    y = decay(TRUTH, T, 0, np) + 1.5 * sigma * rng.normal(size=sigma.shape)
    gaps = rng.random(sigma.shape) < 0.2
    t, y, sigma = (
        np.where(gaps, np.nan, T),
        np.where(gaps, np.nan, y),
        np.where(gaps, np.inf, sigma),
    )
    lower, upper = (np.tile([-side, -side, TRUTH[2]], (2000, 1)) for side in (np.inf, -np.inf))
    lower[0, 2], upper[0, 2] = -np.inf, np.inf

    def fit(t, y, sigma, bounds):
        sol = jaxbb.least_squares(decay, 1.3 * TRUTH, (t, y), sigma=sigma, bounds=bounds)
        return sol, jaxbb.uncertainty(decay, sol, (t, y), sigma=sigma, bounds=bounds)

    return t, y, sigma, *jax.jit(jax.vmap(fit))(t, y, sigma, (lower, upper))


@pytest.mark.slow
def test_weighted_fits_with_gaps_have_the_covariance_of_curve_fit():
    t, y, sigma, sol, found = simulated()
    covariance = np.asarray(found.covariance)
    x, expected = by_curve_fit(t[0], y[0], sigma[0])
    np.testing.assert_allclose(sol.x[0], x, rtol=1e-4)
    np.testing.assert_allclose(covariance[0], expected, rtol=1e-3)
    _, expected = by_curve_fit(t[1], y[1], sigma[1], TRUTH[2])
    np.testing.assert_allclose(covariance[1], np.pad(expected, (0, 1)), rtol=1e-3)


def test_intervals_and_bands_cover_the_truth():
    *_, sigma, sol, found = simulated()
    lower, upper = found.intervals()
    covered = np.mean((lower <= TRUTH) & (upper >= TRUTH), axis=0)[:2]
    assert sol.success.all() and (abs(covered - 0.95) < 0.015).all()
    errors = found.propagate(lambda p: {"curve": decay(p, 2e-4, 0)})["curve"]
    misses = decay(np.asarray(sol.x).T, 2e-4, decay(TRUTH, 2e-4, 0, np), np) / errors
    limits = scipy.stats.t.ppf(0.975, np.isfinite(sigma).sum(axis=1) - 2)
    assert abs(np.mean(abs(misses) < limits) - 0.95) < 0.015


def test_critical_values_are_students():
    dof, level = np.meshgrid([1, 2, 3, 7, 40, 1e5, np.inf], [0.3, 0.95, 0.999])
    found = jax.jit(jax.vmap(critical_value))(level.ravel(), dof.ravel())
    np.testing.assert_allclose(found, scipy.stats.t.ppf(0.5 + level / 2, dof).ravel(), rtol=1e-4)


@pytest.mark.parametrize("likelihood", [False, True])
@pytest.mark.slow
def test_what_is_undetermined_is_infinite_and_no_minimum_is_nan(likelihood):
    variance = np.sum((X @ [SLOPE, OFFSET] - LINE) ** 2) / 14

    def fun(p):
        r = p[0] * p[1] * X[:, 0] + p[2] - LINE
        return jnp.sum(r**2) / (2 * variance) if likelihood else r

    minimum, beside, saddle = [3, SLOPE / 3, OFFSET], [3, SLOPE / 2.9, OFFSET], [0, 0, LINE.mean()]
    found = jax.vmap(lambda x: jaxbb.uncertainty(fun, x))(np.array([minimum, beside, saddle]))
    slope, offset = np.diag(LINE_COVARIANCE) ** 0.5
    expected = [[np.inf, np.inf, offset], [np.nan] * 3, [np.nan] * 3]
    np.testing.assert_allclose(found.standard_errors, expected, rtol=1e-3)
    np.testing.assert_allclose(found.propagate(lambda p: p[0] * p[1])[0], slope, rtol=1e-3)
    assert "3 fits; 2 at no minimum, 1 with an undetermined" in repr(found)


@pytest.mark.slow
def test_a_single_rate_whose_score_is_only_rounding_has_its_profile():
    def deviance(rate, count):
        return rate - count * jnp.log(rate)

    counts = jnp.arange(1.0, 50)
    ends = jax.vmap(lambda count: jaxbb.profile_intervals(deviance, count, (count,)))(counts)
    rises = deviance(jnp.stack(ends), counts) - deviance(counts, counts)
    np.testing.assert_allclose(2 * rises, scipy.stats.chi2.ppf(0.95, 1), rtol=1e-2)


def test_a_poisson_regression_on_calendar_years_has_fishers_errors():
    design = np.stack([np.ones(30), np.arange(1990.0, 2020)], axis=1)
    rates, counts = np.exp(design @ [-98, 0.05]), np.random.default_rng(0).normal(size=30)
    # Counts whose score vanishes at these coefficients.
    counts = rates + counts - design @ np.linalg.lstsq(design, counts)[0]

    def deviance(b):
        return jnp.sum(jnp.exp(design @ b) - counts * (design @ b))

    expected = np.linalg.inv(design.T * rates @ design)
    found = jaxbb.uncertainty(deviance, np.array([-98, 0.05]))
    np.testing.assert_allclose(found.covariance, expected, rtol=5e-3)


@pytest.mark.slow
def test_active_bounds_and_constraints_take_directions_away():
    shares = np.array([0.3, 0.5, 0.2, 0])
    simplex = {"bounds": (0, 1), "constraints": jaxbb.Constraint(jnp.sum, 1, 1)}
    found = jaxbb.uncertainty(lambda p: -100 * shares[:3] @ jnp.log(p[:3]), shares, **simplex)
    multinomial = (np.diag(shares) - np.outer(shares, shares)) / 100
    np.testing.assert_allclose(found.covariance, multinomial, atol=1e-7)

    # The circle's curvature counts. A constraint that is slack does not.
    def errors(x, limit):
        disc = jaxbb.Constraint(lambda p: p @ p, upper=limit)
        target = np.array([3, 4])
        return jaxbb.uncertainty(lambda p: jnp.sum((p - target) ** 2) / 2, x, constraints=disc)

    found = jax.vmap(errors)(np.array([[0.6, 0.8], [3, 4], [3, 4]]), np.array([1, 36, 1.0]))
    expected = [[0.8 / 5**0.5, 0.6 / 5**0.5], [1, 1], [np.nan] * 2]
    np.testing.assert_allclose(found.standard_errors, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_constrained_fit_is_the_fit_of_the_reduced_model():
    t, y, sigma, _, _ = simulated()
    total = jaxbb.Constraint(lambda p, *_: p[0] + p[2], upper=5e6)
    options = {"args": (T, np.nan_to_num(y[0])), "sigma": sigma[0], "constraints": total}
    sol = jaxbb.least_squares(decay, TRUTH, **options)
    kept = np.isfinite(sigma[0])
    x, covariance = scipy.optimize.curve_fit(
        lambda t, a, tau: decay([a, tau, 5e6 - a], t, 0, np),
        *(t[0, kept], y[0, kept], TRUTH[:2], sigma[0, kept]),
    )
    assert sol.success and sol.multipliers[0] > 0
    np.testing.assert_allclose(sol.x[:2], x, rtol=1e-3)
    found = jaxbb.uncertainty(decay, sol, **options).standard_errors
    np.testing.assert_allclose(found, np.diag(covariance)[[0, 1, 0]] ** 0.5, rtol=5e-3)


@pytest.mark.slow
def test_the_errors_of_a_robust_fit_are_its_scatter():
    rng, design = np.random.default_rng(0), np.repeat(X, 4, axis=0)
    noise = rng.normal(size=(1000, 64)) * np.where(rng.random((1000, 64)) < 0.1, 30, 1)

    def fit(y):
        options = {"args": (y,), "loss": "soft_l1"}
        sol = jaxbb.least_squares(fun := lambda p, y: design @ p - y, np.ones(2), **options)
        return sol.x, jaxbb.uncertainty(fun, sol, **options).standard_errors

    x, errors = jax.jit(jax.vmap(fit))(noise)
    np.testing.assert_allclose(np.mean(errors**2, axis=0) ** 0.5, np.std(x, axis=0), rtol=0.07)


def test_a_model_prints_as_a_table_and_passes_through_jit():
    class Line(eqx.Module):
        slope: jax.Array
        offset: jax.Array
        name: str

        def __call__(self, t):
            return self.slope * t + self.offset

    model = Line(jnp.float32(SLOPE), jnp.float32(OFFSET), "line")
    options = {"sigma": 0.1, "absolute_sigma": True}
    found = jax.jit(lambda y: jaxbb.uncertainty(lambda m: m(X[:, 0]) - y, model, **options))(LINE)
    covariance = 0.01 * np.linalg.inv(X.T @ X)
    errors = np.diag(covariance) ** 0.5
    assert found.standard_errors.name == "line"
    assert found.intervals(0.9)[1].slope == pytest.approx(SLOPE + 1.6449 * errors[0], rel=1e-5)
    _, _, slope, _, correlation = (line.split() for line in str(found).splitlines())
    assert slope[:3] == ["slope", f"{SLOPE:.4f}", f"{errors[0]:.4f}"]
    assert correlation[-1] == f"{covariance[0, 1] / errors.prod():.3f}"


@pytest.mark.slow
def test_profiles_end_where_the_f_test_rejects_or_at_a_limit():
    """With a saturating curve the height is linear, so its refit has a closed form."""
    s, noise = X[1:, 0], (LINE - X @ [2, 1])[1:]
    ys = np.array([3 * s / (2 + s) + noise, s / 4 + s**1.5 / -200 + noise])

    def squares(half, y):
        return np.linalg.lstsq((s / (half + s))[:, None], y)[1][0]

    def residuals(p, y):
        return p[0] * s / (p[1] + s) - y

    halves = [scipy.optimize.fminbound(squares, 0.1, 1e3, (y,), xtol=1e-9) for y in ys]
    heights = [
        np.linalg.lstsq((s / (h + s))[:, None], y)[0][0] for h, y in zip(halves, ys, strict=True)
    ]
    lower, upper = jax.vmap(
        lambda x, y: jaxbb.profile_intervals(residuals, x, (y,), bounds=(0, 1e4))
    )(np.stack([heights, halves], axis=1), ys)
    for index, end in (0, lower[0, 1]), (0, upper[0, 1]), (1, lower[1, 1]):
        ratio = squares(float(end), ys[index]) / squares(halves[index], ys[index])
        assert 13 * (ratio - 1) == pytest.approx(scipy.stats.f.ppf(0.95, 1, 13), rel=2e-3)
    assert lower[0, 1] < halves[0] < upper[0, 1] and upper[1, 1] == 1e4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxbb.least_squares(jnp.sin, np.ones(3), sigma=[1, 0, 1]), "sigma must be posit"),
        (lambda: jaxbb.least_squares(jnp.sin, np.ones(3), sigma=np.eye(3) + 1), "Cholesky"),
        (lambda: jaxbb.uncertainty(jnp.sin, np.ones(3), sigma=np.ones(2)), r"sigma has shape \(2,"),
        (lambda: jaxbb.uncertainty(jnp.sum, np.ones(3), sigma=2.0), "log-likelihood"),
        (lambda: jaxbb.uncertainty(jnp.sin, np.ones(2001)), "limit is 2000.*in args"),
        (lambda: jaxbb.profile_intervals(jnp.sin, 1.0, level=95), "such as 0.95"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
