"""Denoise one picture whose rows are spread over four devices.

No device ever holds all of ``x``. The objective trades one row with each neighbour, and the solver
adds only sums of scalars.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxbb

jax.config.update("jax_num_cpu_devices", 4)  # stand-ins, where there is no accelerator
mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(AxisType.Auto,))
by_rows = NamedSharding(mesh, P("rows"))

u, v = np.mgrid[-1:1:256j, -1:1:256j]
clean = (u**2 + v**2 < 0.5) + 0.5 * (np.abs(u + v) < 0.3)
noisy = clean + 0.3 * np.random.default_rng(0).normal(size=clean.shape)


def energy(x, picture):
    down, across = jnp.roll(x, 1, axis=0) - x, jnp.roll(x, 1, axis=1) - x
    return jnp.sum((x - picture) ** 2 / 2 + 0.4 * jnp.sqrt(down**2 + across**2 + 1e-3))


def denoise(picture):
    return jaxbb.minimize(energy, picture, args=(picture,), tol=1e-3)


picture = jax.device_put(noisy.astype("float32"), by_rows)
compiled = jax.jit(denoise).lower(picture).compile()
sol = compiled(picture)

print(sol)
for shard in sol.x.addressable_shards:
    print(f"{shard.device}: a block of shape {shard.data.shape}")
before, after = (np.sqrt(np.mean((np.asarray(x) - clean) ** 2)) for x in (noisy, sol.x))
print(f"root mean square error: {before:.3f} before, {after:.3f} after")

assert sol.success and after < before / 4
assert sol.x.sharding.is_equivalent_to(by_rows, 2) and "all-gather" not in compiled.as_text()
