"""The proximal maps themselves, against their definition."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxbb import prox
from jaxbb.prox._resolve import resolve_prox


def indicator(excess):
    return np.where(excess <= 1e-9, 0, np.inf)


def row_norms(x):
    return np.linalg.norm(x, axis=-1)


# Each term, and its value on a stack of matrices, written from its formula.
TERMS = {
    "box": (prox.box(-0.5, 1), lambda x: indicator(np.maximum(-0.5 - x, x - 1).max((-2, -1)))),
    "non_negative": (prox.non_negative(), lambda x: indicator(-x.min((-2, -1)))),
    "simplex": (
        prox.simplex(2.0),
        lambda x: indicator(np.maximum(-x.min((-2, -1)), abs(x.sum((-2, -1)) - 2))),
    ),
    "l1_ball": (prox.l1_ball(3.0), lambda x: indicator(abs(x).sum((-2, -1)) - 3)),
    "l2_ball": (prox.l2_ball(2.0), lambda x: indicator(row_norms(row_norms(x)) - 2)),
    "l1": (prox.l1(0.7), lambda x: 0.7 * abs(x).sum((-2, -1))),
    "elastic_net": (
        prox.elastic_net(0.7, 0.4),
        lambda x: (0.7 * abs(x) + 0.2 * abs(x) ** 2).sum((-2, -1)),
    ),
    "group_l1": (prox.group_l1(np.arange(3.0)), lambda x: row_norms(x) @ np.arange(3)),
    "columns": (prox.group_l1(1.5, axis=0), lambda x: 1.5 * row_norms(x.mT).sum(-1)),
    "whole": (prox.group_l1(1.5, axis=None), lambda x: 1.5 * row_norms(row_norms(x))),
    "bounded_l1": (
        resolve_prox((-0.5, 1), prox.l1(0.7)),
        lambda x: indicator(np.maximum(-0.5 - x, x - 1).max((-2, -1))) + 0.7 * abs(x).sum((-2, -1)),
    ),
}
REAL_ONLY = {"box", "non_negative", "simplex", "bounded_l1"}
CASES = [(name, float) for name in TERMS] + [(n, complex) for n in TERMS if n not in REAL_ONLY]


def draw(rng, dtype):
    points = rng.normal(size=(2, 100, 3, 4)) * 10 ** rng.uniform(-1, 1, (100, 1, 1))
    return points[0] + 1j * points[1] if dtype is complex else points[0]


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_map_value_and_residual_agree_with_the_definition(name, dtype, x64, strict):
    term, value = TERMS[name]
    rng, step = np.random.default_rng(0), 0.8
    v, grad = draw(rng, dtype), draw(rng, dtype)

    def everything(v, grad):
        x = term(v, step)
        return x, term.value(x), term._residual(x, grad, step), term(x - step * grad, step)

    x, reported, residual, landed = map(np.asarray, jax.jit(jax.vmap(everything))(v, grad))
    assert_allclose(reported, value(x), atol=1e-12)
    assert_allclose(residual, (x - landed) / step, atol=1e-12)
    # (v - x) / step is a subgradient at x, as seen from every other point.
    slopes = np.einsum("iab,ijab->ij", np.conj(v - x) / step, x[None] - x[:, None]).real
    assert np.all(value(x)[None] >= value(x)[:, None] + slopes - 1e-10)


def test_simplex_matches_optax_on_a_pytree(x64):
    x = {"a": np.random.default_rng(1).normal(size=(5, 2)), "b": np.float64(0.9)}
    expected = jax.jit(optax.projections.projection_simplex)(x)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14), prox.simplex()(x), expected)


@pytest.mark.parametrize("term", [prox.simplex(), prox.l1_ball()])
def test_float32_sums_survive_huge_and_long_inputs(term):
    rng = np.random.default_rng(2)
    noise = rng.random(100_000)
    spike = np.r_[0.5, 1.2e-5 * noise[1:]]
    inputs = np.float32([noise * 1e8, noise * 1e30, noise + 1e6, 0 * noise + 1e10, spike])
    x = np.float64(jax.jit(jax.vmap(term))(inputs))
    assert x.min() >= 0
    assert_allclose(x.sum(1), 1, atol=1e-5)


@pytest.mark.parametrize("make", [prox.simplex, prox.l1_ball, prox.l2_ball])
def test_a_set_of_size_zero_is_the_origin(make):
    points = jnp.array([[0.0, 0.0], [3.0, -1.0]])
    assert_array_equal(jax.jit(jax.vmap(make(0.0)))(points), 0)


@pytest.mark.parametrize("name", TERMS)
def test_half_precision_keeps_its_dtype_and_nan_is_not_hidden(name, strict):
    term = TERMS[name][0]
    x = jnp.linspace(-1, 2, 12).reshape(3, 4)
    half, single, broken = jax.jit(
        lambda x: (term(x.astype("bfloat16")), term(x), term(x.at[1, 1].set(jnp.nan)))
    )(x)
    assert half.dtype == jnp.bfloat16
    assert_allclose(np.float32(half), single, atol=0.03)
    assert np.isnan(broken).any()


def test_a_box_has_slope_zero_on_its_bounds_and_takes_scalars_for_a_dict():
    slope = jax.grad(lambda x: prox.box(0, 1)(x)["a"].sum())({"a": jnp.array([0.0, 0.5, 1.0])})
    assert_array_equal(slope["a"], [0, 1, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.l1(-1.0), "l1 weight must be finite and zero or more"),
        (lambda: prox.elastic_net(1.0, np.nan), "l2 weight must be"),
        (lambda: prox.group_l1("big"), "weight must be"),
        (lambda: prox.group_l1(1.0, axis=[0, 1]), "axis must be an int"),
        (lambda: prox.simplex(-1.0), "total must be zero or more"),
        (lambda: prox.simplex(np.inf), "total must be"),
        (lambda: prox.l2_ball(np.ones(2)), "radius must be one number"),
        (lambda: prox.l1_ball(None), "radius must be"),
        (lambda: prox.box(np.nan, 1), "lower bound must be"),
        (lambda: prox.projection(3), "takes a function"),
        (lambda: prox.custom(abs, 3), "two functions"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
