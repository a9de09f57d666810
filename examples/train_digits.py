"""Train a flax network on digits with no learning rate: on the full batch, and on minibatches."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import linen as nn
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits

import jaxbb

TRAINING, BATCH, EPOCHS, GRADIENTS = 1440, 32, 30, 200

images, labels = load_digits(return_X_y=True)
rng = np.random.default_rng(0)
order = rng.permutation(len(labels))
images, labels = jnp.array(images[order] / 16), jnp.array(labels[order])
model = nn.Sequential([nn.Dense(64), nn.tanh, nn.Dense(10)])
first_params = model.init(jax.random.key(0), images[:1])


def loss(params, rows):
    logits = model.apply(params, images[rows])
    errors = optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows])
    return errors.mean() + 5e-5 * optax.tree.norm(params, squared=True)


def train(optimizer, batches):
    """The training loss after each epoch of ``batches``, and the accuracy on the other digits."""

    def step(state, rows):
        return state.apply_gradients(grads=jax.grad(loss)(state.params, rows)), None

    def epoch(state, batches):
        state, _ = jax.lax.scan(step, state, batches)
        return state, loss(state.params, jnp.arange(TRAINING))

    state = TrainState.create(apply_fn=model.apply, params=first_params, tx=optimizer)
    state, losses = jax.lax.scan(epoch, state, batches)
    guesses = model.apply(state.params, images[TRAINING:]).argmax(axis=1)
    return losses, float(jnp.mean(guesses == labels[TRAINING:]))


steps_per_epoch = TRAINING // BATCH
shuffled = [rng.permutation(TRAINING).reshape(steps_per_epoch, BATCH) for _ in range(EPOCHS)]
panels = {
    "Full batch": (
        np.tile(np.arange(TRAINING), (GRADIENTS, 1, 1)),
        {"bb()": jaxbb.bb(), "adam(0.03)": optax.adam(0.03), "adam(0.001)": optax.adam(0.001)},
    ),
    f"Minibatches of {BATCH}": (
        np.array(shuffled),
        {
            "sgd_bb, first step 3": jaxbb.sgd_bb(steps_per_epoch, initial_step=3.0),
            "sgd_bb, first step 0.001": jaxbb.sgd_bb(steps_per_epoch, initial_step=0.001),
            "sgd(3)": optax.sgd(3.0),
            "sgd(0.001)": optax.sgd(0.001),
        },
    ),
}

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for axis, (title, (batches, optimizers)) in zip(axes, panels.items(), strict=True):
    for name, optimizer in optimizers.items():
        losses, accuracy = train(optimizer, batches)
        print(f"{name:26} loss {losses[-1]:7.4f}, held-out accuracy {accuracy:.3f}")
        ours = "bb" in name
        axis.semilogy(np.arange(len(losses)) + 1, losses, "-" if ours else "--", label=name)
        if ours and not (accuracy > 0.95 and losses[-1] < 0.06):
            sys.exit(f"{name} did not train the network.")
    axis.set(title=title, xlabel="passes over the data")
    axis.legend()
axes[0].set_ylabel("training loss")
figure.savefig("train_digits.png", dpi=120)
