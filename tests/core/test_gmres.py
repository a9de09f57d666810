import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbb._linalg.gmres import gmres
from jaxbb._linalg.krylov import LinearSolver

pytestmark = pytest.mark.usefixtures("x64")

N = 40
RANDOM = np.random.default_rng(0)


def solve(operator, b, max_evals):
    return LinearSolver(None, jnp.int32(max_evals), None).solve(gmres, operator, b)


def test_any_regular_matrix_takes_one_product_for_each_unknown():
    dense, first = RANDOM.normal(size=(N, N)), np.eye(N)[0]
    shift, singular = np.roll(np.eye(N), 1, axis=0), np.diag(np.arange(N))
    a = np.array([dense, dense - dense.T, shift, 1e-30 * dense, singular])
    x = jax.jit(jax.vmap(lambda a: solve(a.dot, jnp.asarray(first), N)))(a)
    assert_allclose(np.einsum("kij,kj->ki", a[:4], x[:4]), np.tile(first, (4, 1)), atol=1e-7)
    assert np.isnan(x[4]).all()


def test_restarts_converge_and_a_spent_budget_gives_nan():
    def operator(u):
        padded = jnp.pad(u, 1)
        across = padded[1:-1, :-2] + padded[1:-1, 2:]
        return 4 * u - 1.05 * padded[:-2, 1:-1] - 0.95 * padded[2:, 1:-1] - across

    exact = RANDOM.normal(size=(82, 82))
    run = jax.jit(lambda budget: solve(operator, operator(exact), budget))
    assert_allclose(run(600), exact, atol=1e-4)
    assert np.isnan(run(30)).all()
