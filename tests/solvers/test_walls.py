"""Sets of minimizers that bounds or inequalities end, and tails that only run beside them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbb
from jaxbb import Constraint, Status
from tests.solvers.draws import solve_all

pytestmark = pytest.mark.slow

COUNT = 40


def test_an_underdetermined_fit_succeeds_after_several_rounds():
    def solve(rows, x0):
        inside = Constraint(lambda x: rows @ x, upper=1)
        return jaxbb.minimize(lambda x: jnp.sum((rows[:10] @ x) ** 2) + 1, x0, constraints=inside)

    rng = np.random.default_rng(0)
    sol = jax.vmap(solve)(*(jnp.asarray(rng.normal(size=(COUNT, *n))) for n in [(40, 20), (20,)]))
    assert sol.success.mean() >= 0.95 and sol.violation.max() < 1e-4
    assert_allclose(sol.value, 1, atol=1e-5)


def test_a_tail_is_no_answer_after_several_rounds():
    def fun(x):
        return jax.nn.softplus(-x[0] - x[1]) + jnp.sum((x[2:] - 3) ** 2)

    def solve(rows, x0):
        return jaxbb.minimize(fun, x0, constraints=Constraint(lambda x: rows @ x[2:], upper=1))

    rng = np.random.default_rng(0)
    sol = jax.vmap(solve)(*(jnp.asarray(rng.normal(size=(COUNT, *n))) for n in [(20, 18), (20,)]))
    assert np.all(sol.status == Status.PLATEAU)


# Some of the bounds are active.
beside_bounds = functools.partial(solve_all, count=COUNT, targets=(-1, 1), bounds=(0, None))


def test_a_tail_is_no_set_because_other_variables_are_at_their_bounds():
    sol = beside_bounds(lambda x, _, at: jnp.exp(-x[0]) + jnp.sum((x - at)[1:] ** 2), 100)
    assert np.all(sol.status == Status.PLATEAU)


def test_a_ray_from_a_bound_is_a_set():
    def fun(x, a, target):
        return jnp.sum((a[:, 2:] @ (x - target)[2:]) ** 2) + (x[0] - x[1] - 0.3) ** 2

    sol = beside_bounds(fun, 100)
    assert sol.success.all()
    assert_allclose(sol.x[:, :2] @ np.array([1, -1]), 0.3, atol=1e-2)


def test_a_ray_that_passes_far_from_its_bound_is_a_set():
    def fun(x, a, target):
        return jnp.sum((a[:, 2:] @ (x - 2 - target)[2:]) ** 2) + (x[0] - x[1] - 0.3) ** 2

    sol = beside_bounds(fun, 8)
    assert sol.success.all()
    assert_allclose(sol.x[:, :2] @ np.array([1, -1]), 0.3, atol=1e-2)


def test_a_start_on_a_plateau_is_no_set_because_a_bound_is_in_sight():
    t = jnp.linspace(0, 10, 60)

    def solve(rate):
        def misfit(p):
            return jnp.sum((p[0] * (1 - jnp.exp(-p[1] * t)) - 3 * (1 - jnp.exp(-t / 2))) ** 2)

        return jaxbb.minimize(misfit, jnp.array([1, rate]), bounds=(0, None))

    sol = jax.vmap(solve)(jnp.geomspace(10, 1e4, COUNT))
    assert sol.success[0] and sol.status[-1] == Status.PLATEAU
    assert np.abs(sol.x[sol.success] - np.array([3, 0.5])).max() < 1e-3
