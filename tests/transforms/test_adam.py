import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets

import jaxbb
from jaxbb._transforms.sampling import sampled_sum
from tests.transforms.loops import assert_close, start, train

STEPS = 1500
INPUTS, TARGETS = map(np.float32, datasets.load_diabetes(return_X_y=True, scaled=False))
INPUTS = np.c_[INPUTS - INPUTS.mean(axis=0), np.ones(len(INPUTS), "f")]
LEAST = np.linalg.lstsq(INPUTS, TARGETS)[1][0] / len(INPUTS)


def loss(x, rows=slice(None)):
    return jnp.mean((jnp.asarray(INPUTS)[rows] @ x - jnp.asarray(TARGETS)[rows]) ** 2)


def fit(optimizer, factors=1.0, batch=32):
    """The final loss over the least. ``factors`` multiply the gradients."""

    def step(carry, inputs):
        (x, state), (rows, factor) = carry, inputs
        updates, state = optimizer.update(factor * jax.grad(loss)(x, rows), state, x)
        return (x + updates, state), None

    x, batches = jnp.zeros(11), np.random.default_rng(0).integers(len(INPUTS), size=(STEPS, batch))
    inputs = batches, jnp.broadcast_to(factors, STEPS)
    return loss(jax.lax.scan(step, (x, optimizer.init(x)), inputs)[0][0]) / LEAST


def test_unscaled_regression_from_any_first_rate_at_any_scale_and_past_bad_batches():
    cases = [(first, np.ones(STEPS)) for first in (1e-5, 1e-3, 0.1, 1e3)]
    cases += [(1e-3, np.full(STEPS, scale)) for scale in (1e-9, 1e10)]
    for bad in np.nan, np.inf, 1e8, -1e30, 0:
        for where in [0], [1], [0, 1, 2], [40, 700, 701, STEPS - 5]:
            cases.append((1e-3, np.where(np.isin(np.arange(STEPS), where), bad, 1)))
    run = jax.vmap(lambda first, factors: fit(jaxbb.adam_bb(first), factors))
    np.testing.assert_array_less(run(*map(np.float32, zip(*cases, strict=True))), 1.15)


@pytest.mark.parametrize("direction", [optax.scale_by_lion(), optax.trace(0.9)])
def test_other_directions_match_their_best_constant_rate(direction):
    def constant(rate):
        return fit(optax.chain(direction, optax.scale(-rate)))

    best = np.nanmin(jax.vmap(constant)(jnp.logspace(-6, 0, 13)))
    assert fit(jaxbb.with_bb_rate(direction)) < 1.2 * best


def test_it_is_adamw_at_the_rate_that_it_logs():
    mask, schedule = {"w": True, "b": False}, lambda count: jnp.where(count < 50, 1.0, 0.0)
    optimizer = jaxbb.adam_bb(weight_decay=0.3, mask=mask, schedule=schedule, b1=0.8)
    _, path, states = train(optimizer, start(), 60)
    rates = optax.tree.get(states, "step_size")
    assert (rates[:50] > 0).all() and (rates[50:] == 0).all()
    adamw = optax.adamw(lambda count: rates[count], b1=0.8, weight_decay=0.3, mask=mask)
    assert_close(train(adamw, start(), 60)[1], path, atol=1e-4)


def test_a_mask_may_be_a_function_or_a_model():
    model = eqx.nn.Linear(2, 2, key=jax.random.key(0))

    def matrices(params):
        return jax.tree.map(lambda leaf: leaf.ndim == 2, params)

    for mask in matrices, matrices(model):
        optimizer = jaxbb.adam_bb(weight_decay=0.1, mask=mask)
        updates, state = optimizer.update(
            optax.tree.zeros_like(model), optimizer.init(model), model
        )
        np.testing.assert_allclose(updates.weight, -0.1 * state.step_size * model.weight, rtol=1e-5)
        assert state.step_size > 0 and not updates.bias.any()


def scan(optimizer, x, gradient, inputs):
    """The last parameters and state, and the rate of each update."""

    def step(carry, each):
        updates, state = optimizer.update(gradient(carry[0], each), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), state.step_size

    return jax.lax.scan(step, (x, optimizer.init(x)), inputs)


def test_rare_labels_keep_their_share():
    def learnt(labels):
        logit = jax.scipy.special.logit(jnp.float32(3e-4))
        (x, _), _ = scan(jaxbb.adam_bb(), logit, lambda x, y: jax.nn.sigmoid(x) - y, labels)
        return jax.nn.sigmoid(x)

    labels = np.float32(np.random.default_rng(0).binomial(32, 3e-4, (8, 20_000)) / 32)
    ratios = jax.vmap(learnt)(labels) / 3e-4
    assert 0.7 < np.median(ratios) < 1.3 and (abs(np.log(ratios)) < np.log(3)).all()


@pytest.mark.slow
def test_new_data_do_not_wreck_a_fitted_network():
    rng = np.random.default_rng(0)
    images, labels = datasets.load_digits(return_X_y=True)
    order = rng.permutation(len(labels))
    images, labels = jnp.float32(images[order] / 16), jnp.array(labels[order])
    x = [np.float32(rng.normal(0, m**-0.5, (m, n))) for m, n in ((64, 32), (32, 10))]

    def error(x, rows):
        logits = jax.nn.relu(images[rows] @ x[0]) @ x[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    batches = np.r_[rng.integers(650, size=(5000, 32)), rng.integers(1300, size=(2000, 32))]
    (x, _), rates = scan(jaxbb.adam_bb(), x, jax.grad(error), batches)
    assert error(x, slice(1300, None)) < 0.08
    assert rates[4999] < rates[500]


def test_max_step_holds_the_rate_and_skipped_updates_are_counted():
    factors = jnp.ones(300).at[jnp.array([0, 50, 51])].set(jnp.nan).at[120].set(1e6)
    optimizer = jaxbb.adam_bb(max_step=2e-3)
    (x, state), rates = scan(optimizer, jnp.ones(()), lambda x, f: f * (x - 9), factors)
    assert rates.max() == rates[-1] == np.float32(2e-3) and 1.4 < x < 1.6
    assert optax.tree.get(({"inner": state},), "BBRateState").skipped == 4


def test_a_schedule_made_for_adam_is_warned_of(recwarn):
    def schedule(peak):
        return optax.warmup_cosine_decay_schedule(0.0, peak, 100, 1000)

    jax.eval_shape(lambda peak: jaxbb.adam_bb(schedule=lambda _: peak).init(peak), 1.0)
    jaxbb.adam_bb(schedule=schedule(1.0))
    jaxbb.adam_bb(schedule=lambda count: 1.0 if count < 9 else 0.5)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"peaks near 0\.001.*peak of 1") as caught:
        jax.eval_shape(lambda x: jaxbb.adam_bb(schedule=schedule(1e-3)).init(x), 1.0)
    assert caught[0].filename == __file__


def test_a_direction_that_climbs_is_refused():
    with pytest.raises(ValueError, match=r"direction flips.*optax\.lion\(-1\.0\)"):
        jax.eval_shape(jaxbb.with_bb_rate(optax.lion(1.0)).init, start())
    jaxbb.with_bb_rate(optax.lion(-1.0)).init(start())


def test_extra_arguments_reach_the_direction():
    def update(updates, state, params, *, value, value_fn):
        return value_fn(value) * updates, state + value

    direction = optax.GradientTransformationExtraArgs(lambda _: jnp.zeros(()), update)
    optimizer, x = jaxbb.with_bb_rate(direction), jnp.ones(2)
    step = jax.jit(lambda g, state: optimizer.update(g, state, x, value=g[0], value_fn=jnp.square))
    updates, state = step(3 * x, optimizer.init(x))
    np.testing.assert_allclose(updates, -27 * state.step_size * x, rtol=1e-6)
    assert state.step_size > 0 and step(jnp.nan * x, state)[1].direction == 3


def test_four_samples_of_a_large_model_average_to_its_sum():
    rng = np.random.default_rng(0)
    g, x = ([rng.random(shape, "f") for shape in [(704, 777), (9001,), (3,)]] for _ in range(2))
    g[1][-1] = 1e4  # a length that 16 does not divide has no entry left out
    sample, whole = jax.jit(sampled_sum, static_argnums=0), sum(map(np.sum, map(np.multiply, g, x)))
    samples = [sample(jnp.multiply, turn, g, x) for turn in range(4)]
    np.testing.assert_allclose(samples, whole, rtol=0.01)
    np.testing.assert_allclose(np.mean(samples), whole, rtol=1e-5)


def test_an_update_of_a_large_model_needs_no_copy_of_it():
    def step(x, state, gradient):
        updates, state = optimizer.update(gradient, state, x)
        return optax.apply_updates(x, updates), state

    optimizer, x = jaxbb.adam_bb(), [jnp.ones((500, 400))] * 3
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(x, optimizer.init(x), x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < x[0].nbytes
