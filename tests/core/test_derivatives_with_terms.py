"""Derivatives under constraints and penalties, by the data and by the term's own setting."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxbb
from jaxbb import prox

RNG = np.random.default_rng(3)
A, B = RNG.normal(size=(10, 6)), RNG.normal(size=10)


def own_l1(weight):
    return prox.custom(
        lambda x, t: jnp.sign(x) * jnp.maximum(abs(x) - t * weight, 0),
        lambda x: weight * abs(x).sum(),
    )


# From a setting near 1 and the scale of the objective to the options.
TERMS = {
    "bounds": lambda p, s: {"bounds": (-0.1 * p, 0.2 * p * jnp.ones(3))},
    "simplex": lambda p, s: {"prox": prox.simplex(p)},
    "l1_ball": lambda p, s: {"prox": prox.l1_ball(0.5 * p)},
    "l2_ball": lambda p, s: {"prox": prox.l2_ball(0.3 * p)},
    "elastic_net": lambda p, s: {"prox": prox.elastic_net(s * p, s * p**2)},
    "group_l1": lambda p, s: {"prox": prox.group_l1(s * p * jnp.array([1.0, 20.0]))},
    "bounded_l1": lambda p, s: {
        "prox": prox.l1(0.5 * s * p),
        "bounds": (-0.3 * p, 0.1 * p),
        "precondition": jnp.arange(1.0, 4),
    },
    "projection": lambda p, s: {
        "prox": prox.projection(lambda x: optax.projections.projection_l2_ball(x, 0.3 * p))
    },
    "custom": lambda p, s: {"prox": own_l1(s * p)},
}


def outputs(name, data, scale=1.0):
    """The point, the value and an aux, from the term's setting and a shift of the targets."""

    def fun(x):
        errors = A @ x.ravel() - B - data[1] * jnp.cos(jnp.arange(10.0))
        return scale * jnp.sum(errors**2 / 2 + errors**4 / 20), errors[0]

    sol = jaxbb.minimize(fun, jnp.zeros((2, 3)), has_aux=True, **TERMS[name](data[0], scale))
    return jnp.append(sol.x, jnp.stack([sol.value / scale, sol.aux]))


def differences(function, data, h=1e-4):
    return (
        np.stack([function(data + h * e) - function(data - h * e) for e in np.eye(2)], -1) / h / 2
    )


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_first_and_second_derivatives_match_differences(name, x64, strict):
    @jax.jit
    def orders(data, scale):
        def first(data):
            values, pull = jax.vjp(lambda data: outputs(name, data, scale), data)
            jacobian = jax.vmap(pull)(jnp.eye(8))[0]
            return (values, jacobian), (values, jacobian)

        return jax.jacfwd(first, has_aux=True)(data)

    data = np.array([1.0, 0.1])
    first = differences(lambda data: orders(data, 1.0)[1][0], data)
    second = differences(lambda data: orders(data, 1.0)[1][1], data)
    assert abs(first[:6]).max(0).min() > 1e-3
    for scale in (1.0, 1e-12, 1e12):
        (forward, hessian), (_, reverse) = orders(data, scale)
        assert_allclose(forward, first, atol=1e-5)
        assert_allclose(reverse, forward, atol=1e-7)
        assert_allclose(hessian, second, atol=1e-4)


@pytest.mark.parametrize("name", ["simplex", "l2_ball", "bounded_l1"])
@pytest.mark.slow
def test_float32_agrees_with_differences(name):
    @jax.jit
    def both(data):
        return jax.jacrev(lambda data: (outputs(name, data),) * 2, has_aux=True)(data)

    data = np.float32([1.0, 0.1])
    assert_allclose(both(data)[0], differences(lambda d: both(d)[1], data, 1e-2), atol=5e-3)


@pytest.mark.parametrize(
    ("make", "measure"),
    [(prox.simplex, jnp.sum), (prox.l2_ball, jnp.linalg.norm)],
)
def test_what_the_constraint_fixes_feels_only_the_constraint(make, measure):
    @jax.jit
    @jax.grad
    def gradient(data):
        sol = jaxbb.minimize(
            lambda x: jnp.sum((A @ x - data["b"]) ** 2), jnp.zeros(6), prox=make(data["size"])
        )
        return 0.7 * measure(sol.x)

    for b in np.random.default_rng(0).normal(size=(20, 10)):
        found = gradient({"b": b, "size": 0.1})
        assert_allclose(found["b"], 0, atol=1e-5)
        assert_allclose(found["size"], 0.7, rtol=1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_vertices_fixed_variables_and_infinite_bounds(mode):
    def solve(lower, upper, c):
        return jaxbb.minimize(lambda x: c @ x + x[3] ** 2, jnp.zeros(4), bounds=(lower, upper)).x

    lower, upper = jnp.array([-1, -1, 2, -np.inf]), jnp.array([1, np.inf, 2, np.inf])
    found = jax.jit(mode(solve, (0, 1, 2)))(lower, upper, jnp.array([-1.0, 1, 1, 1]))
    diagonals = [[0, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, -0.5]]
    assert_allclose(found, [np.diag(d) for d in diagonals], atol=1e-5)


@pytest.mark.slow
def test_a_slight_push_against_a_far_bound_is_no_kink():
    def total(t):
        def fun(x):
            return 1e4 * (x[0] - t) ** 2 - 1e-3 * t * x[1]

        return jaxbb.minimize(fun, jnp.array([0.0, 100.0]), bounds=(None, 100.0)).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(1.0), 1, rtol=1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_infinite_curvature_on_an_active_bound(mode):
    def total(t):
        def fun(x):
            return (4 - x[0]) ** 1.5 - 100 * t * x[0] + (x[1] - t) ** 2

        return jaxbb.minimize(fun, jnp.zeros(2), bounds=(0, 4)).x.sum()

    assert_allclose(jax.jit(mode(total))(1.0), 1, rtol=1e-4)


@pytest.mark.slow
def test_a_complex_lasso(x64):
    def solve(weight):
        x = jaxbb.minimize(lambda z: abs(z - (3 + 4j)) ** 2 / 2, 0j, prox=prox.l1(weight)).x
        return jnp.stack([x.real, x.imag])

    assert_allclose(jax.jit(jax.jacrev(solve))(1.0), [-0.6, -0.8], rtol=1e-7)


@pytest.mark.slow
def test_duplicated_features_of_a_lasso_are_a_harmless_flat_direction(x64):
    def prediction(weight):
        sol = jaxbb.minimize(lambda w: (w.sum() - 3) ** 2 / 2, np.zeros(2), prox=prox.l1(weight))
        return sol.x.sum()

    assert_allclose(jax.jit(jax.grad(prediction))(1.0), -1, rtol=1e-7)
