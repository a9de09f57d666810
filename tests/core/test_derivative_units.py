"""Derivatives in raw units, against a dense solve in the units that make the problem even."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbb

N, COUNT = 6, 24


def residual(x, a, answer, unit, load):
    error = (x - answer) / unit
    return a @ (error + 0.1 * error**3) - load


def energy(x, a, answer, unit, load):
    error = (x - answer) / unit
    return error @ a @ error / 2 - load @ error


def root(x0, *args):
    return jaxbb.find_root(
        lambda x: jnp.roll(args[2], 2) * residual(x, *args), x0, method="newton"
    ).x


def fixed_point(x0, *args):
    return jaxbb.fixed_point(lambda x: x - args[2] * residual(x, *args) / 2, x0).x


def constrained(x0, *args):
    ball = jaxbb.Constraint(lambda x: jnp.sum((x / args[2]) ** 2), upper=9.0 * N)
    return jaxbb.minimize(lambda x: energy(x, *args), x0, constraints=ball).x


def linear(kind, x0, a, answer, unit, load):
    rows = jnp.roll(unit, 2) if kind == "gen" else 1 / unit
    b = rows * (a @ (answer / unit) + load)
    return jaxbb.solve_linear(rows[:, None] * a / unit, b, x0, assume_a=kind).x


SOLVES = {
    "fixed_point": fixed_point,
    "find_root": root,
    "minimize": lambda x0, *args: jaxbb.minimize(energy, x0, args).x,
    **{kind: partial(linear, kind) for kind in ("pos", "sym", "gen")},
    "constrained": constrained,
    "matrix_free": lambda x0, *args: jaxbb.least_squares(residual, x0, args, matrix_free=True).x,
}


@pytest.mark.parametrize("name", SOLVES)
def test_both_modes_from_a_warm_start(name, x64):
    rng = np.random.default_rng(0)
    coupling = rng.normal(size=(COUNT, N, N)) / 20
    coupling[::3] *= abs(np.subtract.outer(range(N), range(N))) <= 1
    coupling[1::3] = 0
    a = np.eye(N) * rng.uniform(1, 1.8, (COUNT, 1, N)) + coupling + coupling.mT
    units = 10 ** rng.uniform(-5, 5, (COUNT, N))
    answers, directions = units * rng.uniform(0.3, 2, (COUNT, N)), rng.normal(size=(COUNT, N))

    def derivatives(a, answer, unit, direction):
        def solve(load):
            return SOLVES[name](answer, a, answer, unit, load) / unit

        _, forward = jax.linearize(solve, 0 * direction)
        return forward(direction), jax.linear_transpose(forward, direction)(direction)[0]

    expected = np.linalg.solve(a, directions[..., None])[..., 0]
    for found in jax.jit(jax.vmap(derivatives))(a, answers, units, directions):
        assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
def test_a_variable_whose_effect_is_round_off_spoils_no_other():
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(20, 50, 3)), np.eye(3)[rng.integers(3, size=(20, 50))]

    def slope(features, labels, shifts):
        def loss(p):
            logits = features * p[:3] + shifts * p[3]
            return -jnp.sum(labels * jax.nn.log_softmax(logits)) / 50

        def fitted(ridge):
            return loss(jaxbb.minimize(lambda p: loss(p) + ridge * p[:3] @ p[:3], jnp.ones(4)).x)

        return jax.grad(fitted)(0.1)

    slopes = jax.jit(jax.vmap(slope, (0, 0, None)))
    assert_allclose(slopes(features, labels, 1.0), slopes(features, labels, 0.0), rtol=1e-2)


def test_a_start_near_zero_leaves_no_mark_on_the_derivative():
    rng = np.random.default_rng(0)
    coupling = rng.normal(size=(COUNT, N, N)) / 20
    a, units = np.eye(N) + coupling + coupling.mT, 10 ** rng.uniform(-3, 3, (COUNT, N))
    answers = units * np.where(np.arange(N) % 3 == 1, 1e-7, 1)

    def slopes(a, answer, unit):
        def total(load):
            return jnp.sum(SOLVES["minimize"](1.2 * answer, a, answer, unit, load) / unit)

        return jax.grad(total)(0 * unit)

    found = jax.jit(jax.vmap(slopes))(a, answers, units)
    assert_allclose(found, np.linalg.solve(a, np.ones(N)), atol=1e-3)
