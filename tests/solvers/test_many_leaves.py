"""Many small leaves cost what one vector does, and the user sees only their own tree."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxbb
from jaxbb._runtime.internals.jaxprs import equations
from jaxbb._runtime.internals.splits import split

TARGET = {"a": np.float32([[1, -2], [3, 0.5]]), "b": (np.float32(4), np.float32([-5, 6]))}
START = jax.tree.map(np.zeros_like, TARGET)
FLAT = np.asarray(ravel_pytree(TARGET)[0])
PLAIN = {"rule": "bb1", "tol": 1e-4}


def gaps(x):
    return jax.tree.map(jnp.subtract, x, TARGET)


def distance(x):
    return sum(jnp.sum(v**2) for v in jax.tree.leaves(gaps(x))) / 2


def doubled(x):
    return jax.tree.map(lambda v: 2 * v, x)


def sines(x):
    return jax.tree.map(jnp.sin, x)


def total(x):
    return jnp.sum(jnp.sin(jnp.concatenate(jax.tree.leaves(x))))


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: jaxbb.minimize(total, x),
        lambda x: jaxbb.minimize(total, x, bounds=(0, 1), prox=jaxbb.prox.l1(), precondition=2.0),
        lambda x: jaxbb.minimize(total, x, keep_state=True),
        lambda x: jaxbb.least_squares(total, x, bounds=(0, 1)),
        lambda x: jaxbb.find_root(sines, x),
        lambda x: jaxbb.fixed_point(sines, x),
        lambda x: jaxbb.solve_linear(doubled, x),
    ],
    ids=["minimize", "terms", "state", "least_squares", "find_root", "fixed_point", "solve_linear"],
)
def test_a_leaf_adds_only_the_operations_that_pass_it_to_the_function(solve):
    def size(leaves):
        jaxpr = jax.make_jaxpr(solve)([jnp.ones(400 // leaves)] * leaves).jaxpr
        (loop,) = (e for e in equations(jaxpr) if e.primitive.name == "jaxbb_batch")
        return len(list(equations(loop.params["jaxprs"][1])))

    assert size(20) - size(10) <= 10 * 10


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"bounds": ({"a": 0, "b": None}, 3)}, [1, 0, 3, 0.5, 3, -5, 3]),
        ({"prox": jaxbb.prox.l1({"a": 1, "b": 0})}, [0, -1, 2, 0, 4, -5, 6]),
        ({"prox": {"a": None, "b": jaxbb.prox.l1(1)}}, [1, -2, 3, 0.5, 3, -4, 5]),
        ({"prox": jaxbb.prox.projection(lambda x: x | {"a": 0 * x["a"]})}, [0, 0, 0, 0, 4, -5, 6]),
        ({"precondition": {"a": 2.0, "b": 0.5}}, FLAT),
        ({"precondition": lambda g: g | {"a": 2 * g["a"]}}, FLAT),
        ({"constraints": jaxbb.Constraint(lambda x: x["b"][1], upper=0)}, [*FLAT[:6], 0]),
    ],
    ids=["bounds", "l1", "parts", "projection", "diagonal", "function", "constraint"],
)
def test_each_option_acts_on_its_own_leaves(options, answer):
    seen = []
    sol = jaxbb.minimize(distance, START, callback=seen.append, **PLAIN, **options)
    assert sol.success
    assert_allclose(ravel_pytree(sol.x)[0], answer, atol=1e-3)
    assert_allclose(ravel_pytree(sol.grad)[0], answer - FLAT, atol=1e-3)
    assert jax.tree.map(np.shape, seen[0].x) == jax.tree.map(np.shape, TARGET)


def test_a_users_rule_sees_the_users_tree():
    def rule(pair):
        return pair.long + 0 * pair.s["b"][0]

    assert_allclose(jaxbb.minimize(distance, START, rule=rule, tol=1e-4).x["a"], TARGET["a"], 1e-4)


def test_derivatives_by_the_bound_of_one_leaf():
    def corner(upper):
        return jaxbb.minimize(distance, START, bounds=(None, {"a": upper, "b": None}), **PLAIN).x

    slopes = jax.jit(jax.jacrev(corner))(2.0)
    assert_allclose(ravel_pytree(slopes)[0], [0, 0, 1, 0, 0, 0, 0], atol=1e-5)


def layers(count=12):
    """Targets of three shapes, which are too many and too long for a plain split."""
    rng = np.random.default_rng(0)
    return [np.float32(rng.normal(size=[(4, 5), (5,), ()][i % 3])) for i in range(count)]


def gap(x, targets):
    return sum(jnp.sum(jnp.cosh(v - target)) for v, target in zip(x, targets, strict=True))


@pytest.mark.slow
def test_like_leaves_keep_their_places_in_batches_and_derivatives():
    targets = layers()

    def solve(factor):
        scaled = [factor * target for target in targets]
        return jaxbb.minimize(gap, jax.tree.map(np.zeros_like, targets), (scaled,), **PLAIN).x

    def with_slopes(factor):
        return solve(factor), jax.jacfwd(solve)(factor), jax.grad(lambda f: solve(f)[5])(factor)

    x, forward, reverse = jax.jit(jax.vmap(with_slopes))(np.float32([1, 2]))
    for found, slope, target in zip(x, forward, targets, strict=True):
        assert_allclose([found[0], found[1] / 2, *slope], [target] * 4, atol=1e-3)
    assert_allclose(reverse, targets[5], atol=1e-3)


@pytest.mark.slow
def test_a_stored_state_has_the_users_tree_and_goes_on_as_one_solve():
    targets = layers()
    start, solver = jax.tree.map(np.zeros_like, targets), jaxbb.Minimizer(gap)
    whole = jaxbb.minimize(gap, start, (targets,), max_evals=7)
    state = jaxbb.minimize(gap, start, (targets,), max_evals=4, keep_state=True).state
    for _ in range(3):
        state = solver.step(state, targets)
    pairs = state.solve.method.stepper.memory.s
    assert [rows.shape[1:] for rows in pairs] == [target.shape for target in targets]
    assert_allclose(ravel_pytree(solver.result(state).x)[0], ravel_pytree(whole.x)[0], atol=1e-5)


def test_like_leaves_share_their_kernels(cpu):
    def kernels(count):
        compiled = jax.jit(lambda v: split(2 * v, (9,) * count)).lower(np.ones(9 * count)).compile()
        return set(re.findall(r"slice=\{.*?\}|s32\[\] constant\(\d+\)", compiled.as_text()))

    assert len(kernels(40)) < 3 <= len(kernels(4))
