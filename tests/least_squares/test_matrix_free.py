"""How a fit ends when its Jacobian is never formed, so that it sees no rank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxbb
from jaxbb import Status

ROWS, UNKNOWNS = 300, 150


@jax.jit
def regress(a, y):
    return jaxbb.least_squares(lambda x: a @ x - y, jnp.zeros(a.shape[1], a.dtype))


@pytest.mark.slow
def test_nearly_equal_columns_are_told_apart(x64):
    rng = np.random.default_rng(0)
    for gap in 1e-4, 1e-6, 1e-8, 1e-10:
        for noise in 0, 0.1:
            a, units = rng.normal(size=(ROWS, UNKNOWNS)), 10 ** rng.uniform(-3, 3, UNKNOWNS)
            a[:, 1] = a[:, 0] + gap * a[:, 1]
            y = a @ rng.normal(size=UNKNOWNS) + noise * rng.normal(size=ROWS)
            sol, expected = regress(a * units, y), np.linalg.lstsq(a, y)[0]
            assert sol.success, (gap, noise, sol)
            assert np.abs(sol.x * units - expected).max() < 1e-3 * np.abs(expected).max()


@pytest.mark.slow
def test_a_redundant_float32_fit_ends_without_drifting():
    rng = np.random.default_rng(0)
    for _ in range(5):
        a = rng.normal(size=(ROWS, 100)) @ rng.normal(size=(100, UNKNOWNS)) / 100
        y = a @ rng.normal(size=UNKNOWNS) + 0.1 * rng.normal(size=ROWS)
        sol, expected = regress(a, y), np.linalg.lstsq(a, y)[0]
        assert sol.success and sol.num_evals < 500
        assert sol.value == pytest.approx(np.sum((a @ expected - y) ** 2) / 2, rel=1e-4)
        assert np.abs(sol.x).max() < 3 * np.abs(expected).max()


@pytest.mark.slow
def test_terms_that_start_alike_leave_their_saddle():
    t = np.linspace(0, 5, 16)

    def residuals(p):
        return p[0] @ jnp.exp(-p[1][:, None] * t) - 2 * np.exp(-t / 2) - 3 * np.exp(-4 * t)

    sol = jaxbb.least_squares(residuals, np.ones((2, 2)), matrix_free=True)
    assert sol.success
    np.testing.assert_allclose(np.sort(sol.x), [[2, 3], [0.5, 4]], rtol=1e-3)


def test_terms_that_cancel_beyond_float32_are_no_success():
    t = np.linspace(0, 5, 16)
    powers = np.vander(2000 + t, 3)
    sol = jaxbb.least_squares(lambda x: powers @ x - t**2, np.zeros(3), matrix_free=True)
    assert sol.status == Status.PRECISION_LIMIT and sol.value < np.sum(t**4) / 20


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.slow
def test_a_long_fit_whose_products_are_sums_of_padded_arrays(double):
    rng = np.random.default_rng(0)
    n = 50_000
    pairs, data = rng.integers(n, size=(2, 2 * n)), rng.normal(size=4 * n)
    gain = rng.uniform(1, 3, 2 * n)

    def residuals(x):
        a, b = x[:n], x[n:]
        gaps = gain * (a[pairs[0]] - a[pairs[1]]) + b[pairs[0]] - b[pairs[1]]
        return jnp.concatenate([gaps, a, b]) - data

    rows = sparse.eye_array(n, format="csr")
    gaps = rows[pairs[0]] - rows[pairs[1]]
    blocks = [[gain[:, None] * gaps, gaps], [rows, None], [None, rows]]
    expected = sparse.linalg.lsqr(sparse.block_array(blocks), data, atol=0, btol=0)[0]
    with jax.enable_x64(double):
        sol = jax.device_get(jaxbb.least_squares(residuals, jnp.zeros(2 * n)))
    assert sol.success
    np.testing.assert_allclose(sol.x, expected, atol=1e-7 if double else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_a_tail_is_a_plateau_wherever_it_underflows(double):
    def solve(x0):
        return jaxbb.least_squares(lambda x: jnp.exp(-x), x0 * jnp.ones(3), matrix_free=True)

    with jax.enable_x64(double):
        assert np.all(jax.lax.map(solve, jnp.linspace(0, 2, 20)).status == Status.PLATEAU)


@pytest.mark.slow
def test_a_peak_that_starts_beside_the_data_is_not_flung_away(x64):
    t, rng = np.linspace(0, 5, 40), np.random.default_rng(0)

    def residuals(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] - 3 * np.exp(-((t - 2) ** 2)) - 1

    starts = rng.uniform([1, 6, 0.3, 0.5], [9, 9, 1, 3], (200, 4))
    sol = jax.vmap(lambda x: jaxbb.least_squares(residuals, x, matrix_free=True))(starts)
    # So far away, the peak is one more constant, and nothing shows that to be no minimum.
    assert np.mean(sol.success & (np.abs(sol.x[:, 1]) > 1e4)) < 0.02
    assert np.sum(sol.success & (sol.value < 1e-12)) >= 3 and (sol.value < 23).all()
