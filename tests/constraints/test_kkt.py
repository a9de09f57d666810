"""Derivatives of constrained solves, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbb
from jaxbb import Constraint
from jaxbb._linalg.krylov import LinearSolver
from jaxbb._linalg.minres import minres


def allocate(t):
    """The data is in ``args``, a closure, limits and a bound. The budget is stated twice."""

    def cost(p, wish):
        return jnp.sum(jnp.cosh(p["x"] - wish)) + (1e3 * p["y"] - t[0]) ** 2, p["x"][0] * t[1]

    def spent(p, _):
        return jnp.array([1, 1e4]) * (p["x"].sum() + 1e3 * p["y"])

    budget = jnp.array([1, 1e4]) * t[1]
    constraints = [
        Constraint(spent, budget, budget),
        Constraint(lambda p, _: t[2] * p["x"] @ p["x"], upper=t[3]),
        Constraint(lambda p, _: p["x"][0], -5, 5),
    ]
    sol = jaxbb.minimize(
        cost,
        {"x": jnp.ones(3), "y": 1e-3},
        (t[4] * jnp.array([2.0, 1, -2]),),
        bounds=({"x": t[5], "y": None}, None),
        constraints=constraints,
        has_aux=True,
    )
    scalars = jnp.array([1e3 * sol.x["y"], sol.value, sol.aux, *sol.multipliers[1:]])
    return jnp.concatenate([sol.x["x"], sol.grad["x"], scalars]), sol


@pytest.mark.slow
def test_both_modes_match_finite_differences_with_a_redundant_constraint(x64):
    @jax.jit
    def derivatives(t, tangent, cotangent):
        y, push, sol = jax.linearize(allocate, t, has_aux=True)
        return y, push(tangent), jax.linear_transpose(push, t)(cotangent)[0], sol

    t, outputs = np.array([0.5, 2, 1.1, 1.5, 1, 0.1]), np.eye(11)
    *_, sol = derivatives(t, t, outputs[0])
    assert sol.success and sol.x["x"][2] == t[5] and sol.multipliers[1] > 0 == sol.multipliers[2]
    ahead, behind = (
        np.array([derivatives(t + h * e, t, outputs[0])[0] for e in np.eye(6)])
        for h in (1e-3, -1e-3)
    )
    expected = (ahead - behind) / 2e-3
    assert_allclose([derivatives(t, e, outputs[0])[1] for e in np.eye(6)], expected, atol=1e-4)
    assert_allclose([derivatives(t, t, e)[2] for e in outputs], expected.T, atol=1e-4)

    t[3] = -1
    _, forward, backward, sol = derivatives(t, t, outputs[0])
    assert sol.status == jaxbb.Status.INFEASIBLE
    assert np.isnan(forward).all() and np.isnan(backward).all()


@pytest.mark.parametrize("consistent", [True, False])
def test_minres_on_a_singular_saddle(consistent):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2, 5))[[0, 1, 1]]
    matrix = np.block([[np.diag(np.arange(5.0)), rows.T], [rows, np.zeros((3, 3))]])
    b = np.array([0, 0, 0, 0, 0, 1, 2, 2 if consistent else 3], float)
    solver = LinearSolver(None, jnp.int32(100), None)
    x = jax.jit(lambda b: solver.solve(minres, lambda v: matrix @ v, b))(b)
    assert_allclose(x, np.linalg.pinv(matrix) @ b if consistent else np.nan, atol=1e-3)
