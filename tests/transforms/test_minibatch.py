import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import jaxbb
from tests.transforms.loops import train


def fit(optimizer, params, loss, batches):
    """The parameters after each epoch. ``loss(params, rows)`` takes the rows of a minibatch."""

    def epoch(carry, batches):
        snapshot = carry[0]
        full_grad = jax.grad(loss)(snapshot, batches.ravel())

        def step(carry, rows):
            params, state = carry
            grads, anchor = (jax.grad(loss)(at, rows) for at in (params, snapshot))
            updates, state = optimizer.update(
                grads, state, params, snapshot_grad=anchor, full_grad=full_grad
            )
            return (optax.apply_updates(params, updates), state), None

        carry, _ = jax.lax.scan(step, carry, batches)
        return carry, carry[0]

    return jax.lax.scan(epoch, (params, optimizer.init(params)), batches)[1]


def shuffles(count, batch, epochs):
    rng = np.random.default_rng(0)
    return np.reshape([rng.permutation(count) for _ in range(epochs)], (epochs, -1, batch))


CURVATURE = np.array([1.0, 3.0])


def bowl(x):
    return CURVATURE @ x**2 / 2


def test_sgd_bb_takes_the_bb_step_of_whole_epochs(x64):
    _, path, states = train(jaxbb.sgd_bb(20, 0.002), jnp.ones(2), 41, bowl)
    gradients = np.asarray(path) * CURVATURE
    np.testing.assert_allclose(np.diff(path, axis=0), -0.002 * gradients[:40])
    s, y = path[20] - path[0], gradients[20:40].mean(axis=0) - gradients[:20].mean(axis=0)
    assert optax.tree.get(states, "step_size")[40] == pytest.approx(s @ s / (20 * s @ y))


def test_svrg_bb_takes_the_bb_step_of_its_snapshots(x64):
    _, path, states = train(jaxbb.svrg_bb(5, 0.002), jnp.ones(2), 6, bowl)
    np.testing.assert_allclose(np.diff(path, axis=0), -0.002 * path[:5] * CURVATURE)
    s = path[5] - path[0]
    assert optax.tree.get(states, "step_size")[5] == pytest.approx(
        s @ s / (5 * s @ (CURVATURE * s))
    )


@pytest.mark.parametrize("batch", [1, 20])
def test_noisy_least_squares_from_any_first_step_and_at_any_scale(batch):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(400, 8)) * np.geomspace(1, 3, 8)
    targets = inputs @ rng.normal(size=8) + rng.normal(size=400)
    exact = np.linalg.lstsq(inputs, targets)[0]

    def error(make, first, scale):
        def loss(x, rows):
            fitted = jnp.matmul(jnp.array(inputs)[rows], x, precision="highest")
            return scale * jnp.mean((fitted - jnp.array(targets)[rows]) ** 2)

        path = fit(make(400 // batch, first), jnp.zeros(8), loss, shuffles(400, batch, 40))
        return jnp.abs(path[-1] - exact).max()

    firsts, scales = jnp.array([1e-5, 1e-2, 3, 1e6, 0.1, 0.1]), jnp.array([1, 1, 1, 1, 1e-4, 1e8])
    errors = jax.vmap(error, (None, 0, 0))
    assert errors(jaxbb.sgd_bb, firsts, scales).max() < 0.1
    assert errors(jaxbb.svrg_bb, firsts, scales).max() < 1e-4


@pytest.mark.slow
def test_sgd_bb_matches_tuned_sgd_on_a_network():
    images, labels = datasets.load_digits(return_X_y=True)
    images, labels = jnp.array(images[:640] / 16), jnp.array(labels[:640])
    rng = np.random.default_rng(0)
    start = [jnp.array(rng.normal(0, n**-0.5, (n, m))) for n, m in [(64, 16), (16, 10)]]

    def loss(params, rows):
        logits = jnp.tanh(images[rows] @ params[0]) @ params[1]
        errors = optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows])
        return errors.mean() + 5e-4 * optax.tree.norm(params, squared=True)

    def final(make, rates):
        def run(rate):
            path = fit(make(rate), start, loss, shuffles(640, 32, 30))
            return loss([leaf[-1] for leaf in path], jnp.arange(640))

        return jax.lax.map(run, jnp.array(rates))

    tuned = np.nanmin(final(optax.sgd, [0.1, 0.3, 1.0, 3.0]))
    assert final(lambda first: jaxbb.sgd_bb(20, first), [1e-3, 0.1, 3.0, 1e3]).max() < 1.5 * tuned


def test_svrg_bb_converges_linearly_on_logistic_regression(x64):
    inputs, labels = datasets.make_classification(600, 12, random_state=0)
    exact = LogisticRegression(C=1 / 6, fit_intercept=False, solver="newton-cg", tol=1e-13)
    exact = exact.fit(inputs, labels).coef_[0]

    def loss(w, rows):
        logits, wanted = jnp.array(inputs)[rows] @ w, jnp.array(labels)[rows]
        return optax.sigmoid_binary_cross_entropy(logits, wanted).mean() + 0.005 * w @ w

    paths = jax.vmap(
        lambda first: fit(jaxbb.svrg_bb(150, first), jnp.zeros(12), loss, shuffles(600, 4, 21))
    )(jnp.array([1e-4, 0.1, 1e3]))
    # The first five epochs are left for finding the step length.
    errors = np.linalg.norm(paths - exact, axis=2)[:, 5::5]
    assert (errors[:, 1:] < np.maximum(errors[:, :-1] / 10, 1e-10)).all()


def test_an_outlier_in_every_epoch_is_not_dropped():
    data = jnp.full(20, 2.0).at[0].set(102.0)

    def loss(x, rows):
        return jnp.mean(optax.huber_loss(x - data[rows], delta=50.0))

    path = fit(jaxbb.sgd_bb(20), jnp.float32(-5), loss, shuffles(20, 1, 150))
    chex.assert_tree_all_finite(path)
    # The minimum is at 2 + 50/19, and without the outlier it would be at 2. Each of its
    # steps moves x by about 0.2.
    assert path[-10:].mean() == pytest.approx(2 + 50 / 19, abs=0.15)
