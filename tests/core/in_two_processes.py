"""One of two processes with two devices each. test_sharding.py starts both: PORT and 0 or 1."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxlib import _jax

import jaxbb
from tests.hlo import collectives

LOOPBACK = "127.0.0.1"


def join(port, process):
    # JAX has no setting for this, and would listen at the address of the machine's name.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname=LOOPBACK
    )
    jax.distributed.initialize(
        f"{LOOPBACK}:{port}",
        num_processes=2,
        process_id=process,
        coordinator_bind_address=f"{LOOPBACK}:{port}",
        cluster_detection_method="deactivate",
    )
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)


def logarithm(t):
    return jaxbb.minimize(lambda x: jnp.sum(jnp.exp(x) - t * x), jnp.zeros_like(t), rule="bb1")


def check(solve, mesh, t):
    """Solve for ``t``, of which this process holds half. Returns the communication."""
    rows = NamedSharding(mesh, P("d"))
    sharded = jax.make_array_from_callback(t.shape, rows, lambda index: t[index])
    compiled = jax.jit(solve).lower(sharded).compile()
    sol = compiled(sharded)
    assert "Solution" in repr(sol)
    assert sum(shard.data.size for shard in sol.x.addressable_shards) == t.size // 2
    assert all(shard.data.all() for shard in sol.success.addressable_shards)
    for shard in sol.x.addressable_shards:
        np.testing.assert_allclose(shard.data, np.log(t[shard.index]), rtol=1e-4)
    return {(each.kind, each.size) for each in collectives(compiled)}


def main():
    join(*map(int, sys.argv[1:]))
    t = np.linspace(1.5, 9, 48, dtype="float32")
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((4,), ("d",), axis_types=(kind,))
        sent = check(jax.vmap(logarithm), mesh, t.reshape(16, 3))
        assert kind == AxisType.Auto or not sent
        assert check(logarithm, mesh, t) == {("all-reduce", 1)}
    by_hand = jax.shard_map(jax.vmap(logarithm), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    assert check(by_hand, mesh, t.reshape(16, 3)) == set()
    print("solved")


if __name__ == "__main__":
    main()
