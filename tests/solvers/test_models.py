"""A model is a start like any other pytree, and what is no array of floats in it is left alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb

INPUTS = np.random.default_rng(0).normal(size=(12, 2)).astype("float32")
TARGETS = INPUTS @ np.float32([[2], [-1]]) + 3


def misfit(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - TARGETS) ** 2)


def network():
    """A line, with an activation, a float, a flag and a counter around it."""
    layer = eqx.nn.MLP(2, 1, 4, depth=0, key=jax.random.key(0))
    count = eqx.nn.Lambda(jax.tree_util.Partial(lambda n, x: x + (n - 7), jnp.int32(7)))
    return eqx.nn.Sequential([layer, eqx.nn.Dropout(0.25, inference=True), count])


@pytest.mark.slow
def test_an_equinox_model_is_fitted_within_bounds_and_comes_back_whole():
    model, seen = network(), []
    upper = jax.tree.map(lambda leaf: 2.5 if eqx.is_array(leaf) else leaf, model)
    solution = jaxbb.minimize(misfit, model, bounds=(None, upper), callback=seen.append)
    slopes = np.linalg.lstsq(INPUTS, TARGETS - 2.5)[0]
    assert solution.success and jax.tree.structure(solution.x) == jax.tree.structure(model)
    np.testing.assert_allclose(solution.x(INPUTS[0]), INPUTS[0] @ slopes + 2.5, rtol=1e-3)
    assert solution.x[1].p == 0.25 and solution.x[2].fn.args[0].dtype == "int32"
    assert solution.grad[1].p is None and seen[-1].x[0].activation is model[0].activation


def test_an_nnx_model_has_derivatives(nnx):
    def bias(shift):
        model = nnx.Sequential(
            nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.Dropout(0.0, rngs=nnx.Rngs(1))
        )
        fitted = jaxbb.minimize(lambda m: misfit(lambda x: m(x) - shift), model, tol=1e-4).x
        return fitted(jnp.zeros(2))[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(bias))(1.0), (4, 1), rtol=1e-3)


def test_a_minimizer_keeps_the_model_in_its_state():
    solver = jaxbb.Minimizer(misfit, rule="bb1", tol=1e-4)
    state, step = solver.init(network()), jax.jit(solver.step)
    while not solver.done(state):
        state = step(state)
    assert misfit(solver.result(state).x) < 1e-6


def test_a_linear_system_in_a_model():
    def double(model):
        return jax.tree.map(lambda v: 2 * v if eqx.is_inexact_array(v) else v, model)

    model = network()
    found = jaxbb.solve_linear(double, model).x
    np.testing.assert_allclose(found(INPUTS[0]), model(INPUTS[0]) / 2, rtol=1e-4)
