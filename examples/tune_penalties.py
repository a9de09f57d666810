"""Tune one ridge penalty per feature by differentiating the validation loss through the solve.

The inner problem fits the diabetes data. The outer one, a `jaxbb.minimize` too, moves the
logarithms of the ten penalties. A test set, seen by neither, shows what that is worth.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import jaxbb

jax.config.update("jax_enable_x64", True)

data = load_diabetes()
features, target = (np.asarray((v - v.mean(0)) / v.std(0)) for v in (data.data, data.target))
order = np.random.default_rng(0).permutation(len(target))
train, validation, test = ((features[i], target[i]) for i in np.split(order, [60, 260]))


def error(w, rows):
    return jnp.mean((rows[0] @ w - rows[1]) ** 2)


def training_loss(w, log_penalties):
    return error(w, train) + jnp.exp(log_penalties) @ w**2


def fit(log_penalties):
    return jaxbb.minimize(training_loss, jnp.zeros(10), args=(log_penalties,)).x


def validation_loss(log_penalties):
    return error(fit(log_penalties), validation)


# The usual way first: one penalty for all the features, from a grid.
grid = jnp.linspace(-6, 3, 37)[:, None] * jnp.ones(10)
shared = grid[jnp.argmin(jax.vmap(validation_loss)(grid))]

tuning = jaxbb.minimize(validation_loss, shared, bounds=(-6, 3), tol=1e-5)
print(tuning)

weights = {"one penalty": fit(shared), "one per feature": fit(tuning.x)}
for name, w in weights.items():
    print(f"{name:>16}: validation {error(w, validation):.4f}, test {error(w, test):.4f}")

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.bar(data.feature_names, np.exp(tuning.x), label="one per feature")
axes.axhline(np.exp(shared[0]), color="black", linestyle="--", label="best single penalty")
axes.set(yscale="log", ylabel="ridge penalty", title="Penalties tuned on the diabetes data")
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("tune_penalties.png", dpi=120)


def closed_form_loss(log_penalties):
    a, b = train
    w = jnp.linalg.solve(a.T @ a + len(b) * jnp.diag(jnp.exp(log_penalties)), a.T @ b)
    return error(w, validation)


# Ridge has a closed form, so the tuned penalties can be checked without jaxbb.
slope = jax.grad(closed_form_loss)(tuning.x)
assert tuning.success
assert jnp.max(jnp.abs(jnp.clip(tuning.x - slope, -6, 3) - tuning.x)) < 2e-5
assert closed_form_loss(tuning.x) < closed_form_loss(shared)
