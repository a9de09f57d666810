"""Train parameters that lie across four devices. test_frameworks.py runs this in a process."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from tests.transforms.loops import FACTORIES, make_step

SIZE = 8192


def loss(x):
    return jnp.sum((x**2 / 2 - x) * np.linspace(1, 4, SIZE, dtype="float32"))


def check(optimizer, sharding):
    x = jax.device_put(np.zeros(SIZE, "float32"), sharding)
    start, step = (x, optimizer.init(x), x), make_step(optimizer, loss)
    run = jax.jit(lambda carry: jax.lax.scan(step, carry, jnp.arange(300))[0])
    compiled = run.lower(start).compile()
    assert "all-gather" not in compiled.as_text()
    end = compiled(start)
    np.testing.assert_allclose(end[0], 1, atol=1e-4)
    for leaf in jax.tree.leaves(end):
        assert leaf.size < SIZE or leaf.sharding.is_equivalent_to(sharding, 1)


if __name__ == "__main__":
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("model",), axis_types=(kind,))
        with jax.set_mesh(mesh):
            for make in FACTORIES.values():
                check(make(), NamedSharding(mesh, PartitionSpec("model")))
