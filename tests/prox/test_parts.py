"""Terms and bounds on different parts of a pytree, against the closed forms of a separable fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb
from jaxbb import prox

pytestmark = pytest.mark.usefixtures("x64")
START = {"w": np.zeros((2, 2)), "b": np.zeros(())}
TARGET = np.array([[3.0, 4.0], [0.1, -0.2]])


def loss(params, target):
    return jnp.sum((params["w"] - target) ** 2) / 2 + 3 * (params["b"] + 1) ** 2


def block_threshold(w, step):  # which is 0 / 0 for a zero row and a zero step
    return w * jax.nn.relu(1 - 0.5 * step / jnp.linalg.norm(w, axis=1, keepdims=True))


OWN = prox.custom(block_threshold, lambda w: 0.5 * jnp.linalg.norm(w, axis=1).sum())


@pytest.mark.parametrize(
    "options",
    [
        {"prox": {"w": OWN, "b": prox.box(-0.5)}, "tol": 1e-9},
        {"prox": prox.group_l1({"w": 0.5, "b": 0}), "bounds": ({"w": None, "b": -0.5}, None)},
    ],
)
def test_groups_beside_a_bounded_intercept(options):
    solution = jaxbb.minimize(loss, START, kwargs={"target": TARGET}, **options)
    assert solution.success and solution.x["b"] == -0.5 and not solution.x["w"][1].any()
    np.testing.assert_allclose(solution.x["w"][0], 0.9 * TARGET[0], rtol=1e-7)


@pytest.mark.slow
def test_terms_on_parts_have_derivatives():
    def solve(weight):
        terms = {"w": prox.elastic_net(weight, l2_ratio=2.0), "b": None}
        bounds = (None, {"w": 1.5, "b": None})
        return jaxbb.minimize(loss, START, (TARGET,), prox=terms, bounds=bounds, tol=1e-9).x["w"]

    def closed_form(weight):
        return jnp.minimum(jnp.maximum(TARGET - weight, 0) / (1 + 2 * weight), 1.5)

    found, expected = (
        jax.jit(lambda f=f: jax.jvp(f, (0.5,), (1.0,)))() for f in (solve, closed_form)
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prox": prox.group_l1(0.4), "bounds": ({"w": None, "b": 0}, None)}, r"on x0\['b'\]"),
        ({"prox": {"w": prox.simplex(), "b": None}, "bounds": (0, 1)}, r"on x0\['w'\]"),
        ({"prox": {"w": prox.l1()}}, "a term or None for each part"),
        ({"prox": {"w": 0.1, "b": None}}, "pytree of them"),
        ({"target": TARGET}, "kwargs="),
        ({"kwargs": (TARGET,)}, "kwargs must be a dict"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxbb.minimize(loss, START, (TARGET,), **options)


def test_the_elastic_net_takes_its_ridge_in_one_way():
    with pytest.raises(TypeError, match="not both"):
        prox.elastic_net(0.3, 2.0, l2_ratio=5.0)
