"""Fit 2,000 bounded decay curves, a quarter of them on each of four devices.

Plain `jax.vmap` is all it takes: the devices work through their own rows and never communicate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

import jaxbb

jax.config.update("jax_num_cpu_devices", 4)  # stand-ins, where there is no accelerator
jax.config.update("jax_enable_x64", True)
jax.set_mesh(jax.make_mesh((jax.device_count(),), ("curves",)))

rng = np.random.default_rng(0)
times = np.linspace(0, 4, 40)
truth = rng.uniform([0.5, 0.2], [3.0, 3.0], (500 * jax.device_count(), 2))
curves = truth[:, :1] * np.exp(-truth[:, 1:] * times) + 0.01 * rng.normal(size=(len(truth), 40))


def misfit(parameters, curve):
    height, rate = parameters
    return jnp.sum((height * jnp.exp(-rate * times) - curve) ** 2)


def fit(curve):
    return jaxbb.minimize(misfit, jnp.ones(2), args=(curve,), bounds=(0.0, 10.0))


curves = jax.device_put(curves, P("curves"))
fit_all = jax.jit(jax.vmap(fit)).lower(curves).compile()
sol = fit_all(curves)

print(sol)
for shard in sol.num_evals.addressable_shards:
    print(f"{shard.device}: {shard.data.size} curves, {np.sum(np.asarray(shard.data))} evaluations")
error = np.median(np.abs(np.asarray(sol.x) / truth - 1))
print(f"median relative error of the parameters: {error:.2%}")

assert np.all(np.asarray(sol.success)) and error < 0.01
assert not any(word in fit_all.as_text() for word in ("all-reduce", "all-gather"))
