import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbb
from jaxbb.rules._table import SECANT_RULES
from tests.safeguards.test_safeguards import cycling
from tests.transforms.loops import ANSWER, assert_close, loss, start, train


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_the_docstring_sends_minibatch_users_elsewhere_first():
    assert "sgd_bb" in jaxbb.bb.__doc__.splitlines()[0]


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "bb1"},
        {"rule": "mbb", "safeguard": "zhang_hager", "initial_step": 0.1},
        {"rule": "bb2", "safeguard": "stabilize"},
        {"rule": "bb1", "bounds": (-1.25, 1.0)},
        {"rule": "bb1", "prox": jaxbb.prox.l1(0.3)},
    ],
    ids=str,
)
@pytest.mark.slow
def test_with_values_it_follows_the_path_of_minimize(options, x64):
    x0, steps = jnp.array([-1.2, 1.0, 0.3]), 30
    sol = jaxbb.minimize(rosenbrock, x0, tol=0.0, max_evals=steps, history=True, **options)
    _, path, _ = train(jaxbb.bb(**options), x0, steps, rosenbrock, value=True)
    values = jax.vmap(rosenbrock)(path) + ("prox" in options) * 0.3 * np.abs(path).sum(axis=1)
    np.testing.assert_allclose(values, sol.history.value, rtol=1e-6)


@pytest.mark.parametrize("rule", SECANT_RULES)
@pytest.mark.slow
def test_every_secant_rule_trains_on_gradients_alone(rule):
    params, _, _ = train(jaxbb.bb(rule), start(), 400)
    assert_close(params, ANSWER, atol=1e-4)


@pytest.mark.parametrize("rule", [None, "bb1"])
def test_a_rejected_step_is_taken_back(rule):
    optimizer = jaxbb.bb(rule, initial_step=100.0)
    _, path, states = train(optimizer, jnp.float32(1), 5, lambda x: x**2 / 2, value=True)
    np.testing.assert_allclose(path, [1, -99, -9, 0, 0], atol=1e-4)
    np.testing.assert_allclose(
        optax.tree.get(states, "accepted_params")[:4], [1, 1, 1, 0], atol=1e-4
    )
    np.testing.assert_allclose(optax.tree.get(states, "step_size")[:4], [100, 10, 1, 1], rtol=1e-4)


@pytest.mark.parametrize("size", [3, 5000])
def test_the_step_is_measured_from_the_parameters(size):
    curvature = np.linspace(1, 9, size, dtype="float32")
    optimizer = optax.chain(jaxbb.bb("bb1", initial_step=0.1), optax.clip(0.2))
    _, path, states = train(optimizer, jnp.ones(size), 2, lambda x: jnp.sum(curvature * x**2) / 2)
    s = np.float64(path[1] - path[0])
    assert s.min() == pytest.approx(-0.2)
    assert states[0].step_size[1] == pytest.approx(s @ s / (s @ (curvature * s)), rel=1e-4)


def test_the_default_step_is_memoryless_bfgs_in_the_metric_of_the_leaves(x64):
    factor = np.random.default_rng(0).normal(size=(4, 4))
    hessian = factor @ factor.T + np.eye(4)

    def fun(leaves):
        return jnp.concatenate(leaves) @ hessian @ jnp.concatenate(leaves) / 2

    _, path, states = train(jaxbb.bb(), [jnp.ones(2), -jnp.ones(2)], 8, fun, value=True)
    x = np.concatenate(path, axis=1)
    assert not states.machine.retried[5:7].any()
    s, metric = x[6] - x[5], np.repeat(states.leaf_scales[5], 2)
    y = hessian @ s
    short = s @ y / (y @ (metric * y))
    trust = (1 + short * (s @ y) / (s @ (s / metric))) / 2
    v = np.eye(4) - np.outer(y, s) / (s @ y)
    inverse = short * v.T @ np.diag(metric) @ v + trust * np.outer(s, s) / (s @ y)
    assert abs(np.log(metric[0])) > 0.01
    np.testing.assert_allclose(x[7] - x[6], -inverse @ hessian @ x[6], rtol=1e-9)


# Each is least at 0, and makes the secant method cycle, run away or overflow.
TRAPS = [
    cycling,
    lambda x: jnp.sqrt(1 + x**2),
    lambda x: jnp.logaddexp(x, -x),
    lambda x: optax.huber_loss(x, delta=0.1),
    lambda x: jnp.logaddexp(x / 100, -x - np.log(100)),
    lambda x: jnp.exp(x) - x,
    lambda x: jnp.log1p(x**2),
]


@pytest.mark.parametrize("rule", [None, "bb1"])
def test_gradients_alone_do_not_diverge(rule):
    def solve(trap, x0, scale):
        def fun(x):
            return scale * jnp.sum(jax.lax.switch(trap, TRAPS, x) * jnp.array([1.0, 0.3]))

        return train(jaxbb.bb(rule), x0, 1500, fun)[0]

    rng, count = np.random.default_rng(0), 20 * len(TRAPS)
    starts = rng.uniform(-30, 30, (count, 2)).astype("float32")
    starts[::3, 1] = 0
    scales = 10 ** rng.uniform(-10, 10, count).astype("float32")
    found = jax.lax.map(lambda case: solve(*case), (np.arange(count) % len(TRAPS), starts, scales))
    np.testing.assert_allclose(found, 0, atol=1e-2)


def test_a_step_out_of_the_domain_is_taken_back():
    def fun(x):
        return 10 * x - 2 * jnp.log(jnp.sqrt(x))

    assert train(jaxbb.bb(), jnp.float32(1), 60, fun)[0] == pytest.approx(0.1, rel=1e-5)


def test_burdakovs_cap_bounds_every_step():
    weights = np.arange(1, 1001, dtype="float32") / 10
    optimizer = jaxbb.bb("bb1", safeguard=jaxbb.safeguards.stabilize(max_step=2.0))
    x, path, _ = train(optimizer, jnp.full(1000, -10.0), 900, lambda x: weights @ (jnp.exp(x) - x))
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() == pytest.approx(2, rel=1e-4)
    np.testing.assert_allclose(x, 0, atol=1e-2)


@pytest.mark.parametrize("value", [False, True])
def test_it_rests_at_a_solution_and_follows_when_the_loss_changes(value):
    optimizer = jaxbb.bb()

    def step(carry, centre):
        x, state = carry
        value_now, gradient = jax.value_and_grad(lambda x: jnp.sum((x - centre) ** 2) + centre)(x)
        updates, state = optimizer.update(gradient, state, x, value=value_now if value else None)
        return (x + updates, state), (x, state.step_size)

    centres, x = jnp.repeat(jnp.array([0.0, 3.0, 40.0]), 150), jnp.zeros(2)
    _, (path, steps) = jax.lax.scan(step, (x, optimizer.init(x)), centres)
    np.testing.assert_allclose(path[149::150, 0], [0, 3, 40], atol=1e-4)
    assert steps.max() < 1e3


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_rounding_never_crosses_a_bound(dtype):
    rng = np.random.default_rng(0)
    lower = jnp.asarray(rng.uniform(0.01, 0.2, 200), dtype)
    x0, centre = jnp.asarray(rng.uniform(-9, 9, 200), dtype), np.tile([-5.0, 1.0], 100)

    def fun(x):
        return jnp.sum((x.astype("float32") - centre) ** 2)

    x, path, _ = train(jaxbb.bb(bounds=(lower, 5.0)), x0, 30, fun)
    assert (path[1:] >= lower).all() and (path[1:] <= 5).all()
    assert_close(x, np.maximum(centre, np.float32(lower)), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "fun", "answer"),
    [
        ({"bounds": (0, None)}, lambda u, v: u**2 + u * v + v**2 - 3 * v, (0.0, 1.5)),
        ({"prox": jaxbb.prox.simplex()}, lambda u, v: u**2 + 3 * v**2, (0.75, 0.25)),
        ({"prox": jaxbb.prox.simplex()}, lambda u, v: u - v, (0.0, 1.0)),
        (
            {"prox": jaxbb.prox.l1(1.0), "per_leaf": True},
            lambda u, v: (u - 0.2) ** 2 + 50 * (v - 3) ** 2,
            (0.0, 2.99),
        ),
    ],
)
def test_terms_on_gradients_alone(options, fun, answer):
    found, _, states = train(jaxbb.bb(**options), (jnp.ones(()),) * 2, 200, lambda p: fun(*p))
    assert_close(found, answer, atol=1e-5)
    chex.assert_tree_all_finite(states)


@pytest.mark.parametrize("rule", [None, "abbmin"])
def test_a_step_per_leaf_evens_out_their_scales(rule):
    curvature = jnp.linspace(1, 30, 20)

    def fun(p):
        return sum(
            c * jnp.sum(curvature * p[n] ** 2 / 2 - p[n]) for n, c in enumerate([1e-4, 1.0, 1e4])
        )

    def error(per_leaf):
        found, _, _ = train(jaxbb.bb(rule, per_leaf=per_leaf), [jnp.zeros(20)] * 4, 300, fun)
        return np.abs(np.array(found[:3]) - 1 / curvature).max()

    assert error(True) < 1e-4
    assert error(False) > 0.1


def test_scale_by_bb_is_bb_with_the_sign_of_the_gradient():
    gradient, state = jax.grad(loss)(start()), jaxbb.bb().init(start())
    link, _ = jaxbb.scale_by_bb().update(gradient, state, start())
    whole, _ = jaxbb.bb().update(gradient, state, start())
    assert optax.tree.vdot(link, gradient) > 0
    assert_close(link, optax.tree.scale(-1, whole), atol=0)


@pytest.mark.parametrize("value", [False, True])
def test_a_later_learning_rate_does_not_stall_it(value):
    optimizer = optax.chain(jaxbb.scale_by_bb(), optax.scale_by_learning_rate(0.1))
    assert_close(train(optimizer, start(), 500, value=value)[0], ANSWER, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"bounds": (0, 1), "per_leaf": True}, {"rule": "bb1"}])
def test_the_state_is_two_vectors_and_scalars(options):
    state = jaxbb.bb(**options).init([jnp.zeros(500), jnp.zeros(500)])
    assert 2000 < optax.tree.size(state) < 2050


@pytest.mark.parametrize("make", [jaxbb.bb, jaxbb.adam_bb])
def test_a_large_donated_update_copies_nothing_and_follows_the_small_one(make):
    """Tiling a problem changes no ratio of inner products. The first step of `bb` is rejected."""
    optimizer, curvature = make(initial_step=3.0), np.float32([1, 2, 4, 8])

    def step(x, state, gradient):
        updates, state = optimizer.update(gradient, state, x)
        return optax.apply_updates(x, updates), state

    def run(tiles):
        x = jnp.ones((tiles, 4))
        state = optimizer.init(x)
        compiled = jax.jit(step, donate_argnums=(0, 1)).lower(x, state, x).compile()
        for _ in range(10):
            x, state = compiled(x, state, x * curvature[None])
        return x[-1], compiled.as_text()

    found, text = run(2**17)
    np.testing.assert_allclose(found, run(1)[0], atol=1e-3)
    assert not re.search(r"\[131072,4\]\S* copy\(", text)
