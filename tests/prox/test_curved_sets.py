"""Spheres, orthonormal columns, and a user's own smooth set."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxbb
from jaxbb import prox

N = 64
L = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
RANDOM = np.random.default_rng(0)
START = RANDOM.normal(size=(N, 4))


def energy(x, a):
    return jnp.real(jnp.vdot(x, a @ x))


def projector(x):
    x = x.reshape(len(x), -1)
    return x @ x.conj().T


def lowest(a, count):
    return projector(jnp.linalg.eigh(a)[1][:, :count])


def by_svd(x):
    u, _, vh = jnp.linalg.svd(x, full_matrices=False)
    return jnp.matmul(u, vh, precision="highest")


@pytest.mark.parametrize("term, count", [(prox.stiefel(), 4), (prox.projection(by_svd), 4)])
@pytest.mark.slow
def test_a_shift_changes_nothing(term, count, x64):
    matrices = np.array([L, L + 10 * np.eye(N), L - 100 * np.eye(N), -L])
    solve = jax.jit(lambda a: jaxbb.minimize(energy, START[:, :count], (a,), prox=term, tol=1e-7))
    solutions = [solve(a) for a in matrices]
    for a, sol in zip(matrices, solutions, strict=True):
        assert sol.success and sol.num_evals < 170
        assert_allclose(projector(sol.x), lowest(a, count), atol=1e-5)
        assert_allclose(sol.grad, 2 * a @ sol.x, atol=1e-10)
    counts = [sol.num_evals for sol in solutions[:3]]
    assert max(counts) <= 1.2 * min(counts)


@pytest.mark.slow
def test_a_users_sphere_has_no_optimality_left_at_the_answer():
    term = prox.projection(lambda x: x / jnp.linalg.norm(x))
    sol = jaxbb.minimize(energy, jnp.ones(3), (np.diag([1.0, 2, 3]),), prox=term, tol=1e-6)
    assert sol.success
    assert_allclose(sol.x, [1, 0, 0], atol=1e-5)


def test_a_users_set_keeps_the_gradient_that_presses_on_an_edge(x64):
    x, grad = np.array([0.0, 0.4, 0.6]), np.array([101.0, 100.0, 100.0])
    assert_allclose(prox.projection(prox.simplex())._tangent(x, grad), grad)
    assert_allclose(
        prox.projection(lambda v: v - v.mean() + 1 / 3)._tangent(x, grad), grad - 301 / 3
    )


@pytest.mark.slow
def test_the_derivative_of_a_complex_subspace(x64, strict):
    term, count = prox.stiefel(), 3
    a, change, weights = RANDOM.normal(size=(3, 6, 6)) + 1j * RANDOM.normal(size=(3, 6, 6))
    a, change = a + a.conj().T + 50 * np.eye(6), change + change.conj().T

    def ours(a):
        return projector(jaxbb.minimize(energy, weights[:, :count], (a,), prox=term).x)

    def slope(find):
        return jax.jit(jax.grad(lambda t: energy(weights, find(a + t.astype(complex) * change))))(
            0.0
        )

    assert_allclose(slope(ours), slope(lambda a: lowest(a, count)), rtol=1e-6)


def test_training_on_a_sphere_finds_an_eigenvector():
    a, optimizer = np.diag(np.arange(101.0, 109.0)), jaxbb.bb(prox=prox.sphere())

    def step(carry, _):
        update, state = optimizer.update(jax.grad(energy)(carry[0], a), carry[1], carry[0])
        return (optax.apply_updates(carry[0], update), state), None

    x = jnp.asarray(START[:8, 0])
    (x, _), _ = jax.lax.scan(step, (x, optimizer.init(x)), length=100)
    assert_allclose(projector(x), lowest(a, 1), atol=1e-3)


def test_the_maps_are_right_at_any_distance():
    for size in 1e-30, 1, 1e30:
        assert_allclose(prox.sphere(10)(size * np.array([3.0, 4], "float32")), [6, 8], rtol=1e-6)
        assert_allclose(prox.stiefel()(jnp.asarray(size * START)), by_svd(START), atol=1e-5)
    assert_allclose(np.linalg.norm(prox.sphere(2)(jnp.zeros(3))), 2, rtol=1e-6)
