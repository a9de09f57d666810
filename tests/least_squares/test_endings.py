"""The status of a float32 fit where the Jacobian is singular, or no minimum exists."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import exp

import jaxbb
from jaxbb import Status

T = np.linspace(0, 5, 16)
NOISE = 0.02 * np.random.default_rng(0).normal(size=len(T))
LINE = 2 * T + NOISE
LINE_VALUE = np.linalg.lstsq(T[:, None], LINE)[1][0] / 2


def wood(a, b, c, d):
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return jnp.array([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def two_decays(a, b, c, d):
    return a * exp(-b * T) + c * exp(-d * T) - 2 * exp(-T / 2) - 3 * exp(-4 * T)


# Residuals, a start, and the least value or else the status.
CASES = {
    "redundant": (lambda a, b: (a + b) * T - LINE, [3, 1], LINE_VALUE),
    "unused": (lambda a, b: a * T - LINE, [1, 7], LINE_VALUE),
    "from a saddle": (lambda a, b: a * b * T - LINE, [0, 0], LINE_VALUE),
    "past a saddle": (wood, [-3, -1, -3, -1], 0),
    "terms that start alike": (two_decays, [1, 1, 1, 1], 0),
    "too few residuals": (lambda a, b, c: jnp.array([a * b + c - 3, a - c**2]), [1, 1, 1], 0),
    "no signal": (lambda a, b: a * exp(-b * T), [1, 1], 0),
    "singular minimum": (lambda a: (a - 2) ** 2 + 1, [1], 0.5),
    "beside a constant": (lambda a: jnp.array([a - 3, 1e6]), [0], 5e11),
    "out of the domain": (lambda a: jnp.log(a) + 5, [1], 0),
    "underflow": (lambda a: exp(-a), [1], Status.PLATEAU),
    "asymptote": (lambda a: 1 / a + 1, [1], Status.PLATEAU),
    "separable": (lambda a, b: jax.nn.sigmoid(a * T + b) - (T > 2.2), [1, -2], Status.PLATEAU),
    "endless valley": (lambda a, b: a * (1 - exp(-b * T)) - T - T**2 / 50, [5, 1], Status.PLATEAU),
    "peak far from the data": (
        lambda a, b, c: a * exp(-((T - b) ** 2)) + c - exp(-((T - 2) ** 2)),
        [1, 100, 0],
        Status.PLATEAU,
    ),
    "parabola in years": (
        lambda a, b, c: a + b * (2000 + T) + c * (2000 + T) ** 2 - T**2 - NOISE,
        [0, 0, 0],
        Status.PRECISION_LIMIT,
    ),
}


def padded(case, x):
    residuals, start, _ = case
    r = jnp.ravel(residuals(*x[: len(start)]))
    return jnp.pad(r, (0, len(T) - len(r)))


@jax.jit
def solve(index, x0, limit):
    """One program for all the cases. Bounds fix the variables that a case does not have."""
    branches = [functools.partial(padded, case) for case in CASES.values()]
    return jaxbb.least_squares(
        lambda x: jax.lax.switch(index, branches, x), x0, bounds=(-limit, limit)
    )


def ending(name):
    start = np.array(CASES[name][1], float)
    pad = functools.partial(np.pad, pad_width=(0, 4 - len(start)))
    return solve(list(CASES).index(name), pad(start), pad(np.full_like(start, np.inf)))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_fit_ends_as_it_should(name):
    sol, expected = ending(name), CASES[name][2]
    assert np.isfinite(sol.x).all()
    if isinstance(expected, Status):
        assert Status(int(sol.status)) == expected
    else:
        assert sol.success and sol.value == pytest.approx(expected, rel=1e-3, abs=1e-9)


def test_what_the_value_hides_is_right_too():
    assert ending("unused").x[1] == 7
    assert ending("beside a constant").x[0] == pytest.approx(3)
    assert ending("singular minimum").x[0] == pytest.approx(2, rel=2e-3)


@jax.jit
def classify(a, y):
    return jaxbb.least_squares(lambda w: jax.nn.sigmoid(a @ w) - y, jnp.zeros(a.shape[1]))


@pytest.mark.parametrize("shape, draws", [((2, 3), 100), ((60, 150), 10)])
def test_an_exact_fit_with_unknowns_to_spare_succeeds(shape, draws):
    rng = np.random.default_rng(0)
    for _ in range(draws):
        a, logits = rng.normal(size=shape) / shape[1] ** 0.5, 2 * rng.normal(size=shape[0])
        sol = classify(a, jax.nn.sigmoid(logits))
        assert sol.success, sol
        np.testing.assert_allclose(a @ sol.x, logits, atol=1e-2)


@pytest.mark.parametrize("n", [14, 140], ids=["dense", "matrix-free"])
@pytest.mark.slow
def test_a_tail_is_a_plateau_in_any_basis(n):
    rng = np.random.default_rng(0)
    for rows, noise in (3, 0.1), (20, 0), (200, 0.1):
        a = rng.normal(size=(1200, n))
        a[:, 0] = np.arange(1200) < rows
        y = jax.nn.sigmoid(a @ rng.normal(size=n) / n**0.5) + noise * rng.normal(size=1200)
        for basis in np.eye(n), np.linalg.qr(rng.normal(size=(n, n)))[0]:
            # No finite weight lifts a sigmoid to 1.
            for level in 0.8, 1.0, 1.05:
                sol = classify(a @ basis, y.at[:rows].set(level))
                assert sol.status == (Status.CONVERGED if level < 1 else Status.PLATEAU), sol


@pytest.mark.slow
def test_a_time_constant_that_drifts_while_its_amplitude_falls_to_a_bound_is_no_tail():
    def fit(y):
        start, bounds = jnp.array([abs(y[0]), 2]), (np.array([0, 0.1]), np.array([np.inf, 40]))
        return jaxbb.least_squares(lambda p: p[0] * exp(-T / p[1]) - y, start, bounds=bounds)

    noise = np.random.default_rng(0).normal(size=(400, len(T)))
    sol = jax.device_get(jax.vmap(fit)(noise))
    # With no amplitude, a curve that runs against the data can only raise the value.
    minimal = (sol.x[:, 0] == 0) & (np.sum(np.exp(-T / sol.x[:, 1:]) * noise, axis=1) < 0)
    assert (minimal & (sol.x[:, 1] > 3)).sum() > 10 and sol.success[minimal].all()


@pytest.mark.slow
def test_a_tail_is_a_plateau_beside_many_variables_on_bounds():
    limit = np.repeat([np.inf, 0.04], 70)

    @jax.jit
    def fit(a, y):
        start, bounds = jnp.zeros(140), (-limit, limit)
        return jaxbb.least_squares(lambda w: jax.nn.sigmoid(a @ w) - y, start, bounds=bounds)

    rng = np.random.default_rng(0)
    for rows in [20, 200] * 8:
        a = rng.normal(size=(1200, 140))
        a[:, 0] = np.arange(1200) < rows
        y = jax.nn.sigmoid(a @ rng.normal(size=140) / 12).at[:rows].set(1.05)
        a[:, :70] = a[:, :70] @ np.linalg.qr(rng.normal(size=(70, 70)))[0]
        assert fit(a, y).status == Status.PLATEAU


def test_fewer_residuals_than_unknowns_fit_exactly_whatever_their_weights():
    rng, weights = np.random.default_rng(0), np.geomspace(1, 0.003, 7)
    a, targets = rng.normal(size=(100, 7, 8)), rng.uniform(0, 6, (100, 8))

    def solve(a, target):
        return jaxbb.least_squares(lambda x: weights * (a @ (x - target)), jnp.ones(8))

    sol = jax.vmap(solve)(jnp.asarray(a), jnp.asarray(targets))
    assert sol.success.mean() >= 0.98
    np.testing.assert_allclose(np.einsum("kij,kj->ki", a, sol.x - targets), 0, atol=3e-3)


def fit_tails(tail, matrix_free):
    """Of random weights, beside two plain residuals; half of them slanted."""

    def solve(x0, basis, weight):
        def residuals(x):
            u = basis @ x
            return jnp.r_[weight * tail(u[0]), u[1:] - 1]

        return jaxbb.least_squares(residuals, x0, matrix_free=matrix_free)

    rng = np.random.default_rng(0)
    bases = np.r_[np.linalg.qr(rng.normal(size=(40, 3, 3)))[0], [np.eye(3)] * 40]
    draws = rng.normal(size=(80, 3)) / 2, bases, 10 ** rng.uniform(-2, 0, 80)
    return jax.lax.map(lambda draw: solve(*draw), draws)


@pytest.mark.slow
@pytest.mark.parametrize("tail, matrix_free", [("algebraic", False), ("exponential", True)])
def test_a_tail_is_a_plateau_if_it_is_weak_or_most_variables_run_off(tail, matrix_free, x64):
    tails = {"algebraic": lambda u: 1 / (1 + u**2), "exponential": lambda u: exp(-u)}
    assert np.all(fit_tails(tails[tail], matrix_free).status == Status.PLATEAU)


@pytest.mark.slow
def test_the_edge_of_the_domain_in_a_tail_is_no_minimum(x64):
    sol = fit_tails(lambda u: jnp.where(abs(u) < 700, 1 / (1 + u**2), jnp.nan), False)
    assert not sol.success.any() and sol.value.max() < 1e-10


@pytest.mark.slow
def test_leaving_a_bound_is_no_loss_of_rank():
    """Each entry of a nonnegative factor that a bound holds takes one symmetry away."""

    def fit(start, matrix):
        def misfit(x):
            return x[:8] @ x[8:].T - matrix

        return jaxbb.least_squares(misfit, start, bounds=(0, None))

    rng = np.random.default_rng(0)
    matrices = rng.gamma(1, size=(200, 8, 2)) @ rng.gamma(1, size=(200, 2, 7))
    matrices += 0.05 * rng.random(matrices.shape)
    sol = jax.vmap(fit)(rng.random((200, 15, 2)), matrices)
    unbounded = np.sum(np.linalg.svd(matrices)[1][:, 2:] ** 2, axis=1) / 2
    reached = sol.value < 1.001 * unbounded
    assert reached.mean() > 0.5 and sol.success[reached].all()
