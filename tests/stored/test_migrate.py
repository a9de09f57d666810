"""`migrate` on what users keep beside our states."""

import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from flax.training.train_state import TrainState

import jaxbb

OPTIMIZER = optax.adam(0.1)


def plain(n):
    params = {"w": jnp.full(2, n, "bfloat16")}
    return {
        "train": TrainState.create(apply_fn=None, params=params, tx=OPTIMIZER).replace(step=n),
        "by number": {1: n, 10: n / 2, 2: np.float32(n)},
        "long": [np.full(2, n + i) for i in range(12)],
        "name": f"run {n}",
        "empty": (None, optax.EmptyState(), {}),
    }


def models(n, nnx):
    layer = eqx.nn.Lambda(jnp.tanh), eqx.nn.PReLU(float(n))
    return {"equinox": layer, "nnx": nnx.State({"w": nnx.Param(jnp.full(2, n))})}


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert type(p) is type(q) and np.all(p == q)


def test_what_flax_returns():
    stored = serialization.msgpack_restore(serialization.to_bytes(plain(3)))
    assert_same(jaxbb.migrate(stored, plain(0)), plain(3))


def test_what_orbax_returns(tmp_path, nnx):
    def make(n):
        return plain(n) | models(n, nnx) | {"key": jax.random.key(n)}

    with ocp.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", eqx.filter(make(3), callable, inverse=True))
        stored = checkpointer.restore(tmp_path / "run")
    assert_same(jaxbb.migrate(stored, make(0)), make(3))


def test_a_box_or_a_key_stored_as_its_bare_array(nnx):
    stored = {"w": np.ones(2, "float32"), "key": np.array(jax.random.PRNGKey(3))}
    found = jaxbb.migrate(stored, {"w": nnx.Param(jnp.zeros(2)), "key": jax.random.key(0)})
    assert_same(found, {"w": nnx.Param(jnp.ones(2)), "key": jax.random.key(3)})


def test_arrays_go_where_the_fresh_ones_are():
    mesh = jax.sharding.Mesh(jax.devices()[:1], "rows")
    fresh = jax.device_put(jnp.zeros(2), jax.NamedSharding(mesh, jax.P("rows")))
    found = jaxbb.migrate(np.ones(2, "float32"), fresh)
    assert found.sharding == fresh.sharding
    chex.assert_trees_all_equal(found, jnp.ones(2))


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        ({"a": np.zeros(2)}, "stored lacks b"),
        ({"a": np.zeros(2), "b": [1], "c": 1}, "stored has c, but fresh has only a, b"),
        ({"a": np.zeros(2), "b": [1, 2]}, r"stored\.b has 1, but"),
        ({"a": np.zeros(2), "b": 1}, r"stored\.b is one value"),
        ({"a": None, "b": [1]}, r"stored\.a is empty"),
        ({"a": {"x": 1}, "b": [1]}, r"stored\.a has the entries x"),
        ({"a": "text", "b": [1]}, r"stored\.a is 'text', but fresh is an array"),
    ],
)
def test_a_difference_is_named(stored, message):
    with pytest.raises(ValueError, match=message):
        jaxbb.migrate(stored, {"a": np.zeros(2), "b": [0]})


def test_a_mistaken_argument_is_told_the_cure(tmp_path):
    for unread in (pickle.dumps([1.0]), tmp_path):
        with pytest.raises(TypeError, match="Read it first"):
            jaxbb.migrate(unread, [0.0])
    with pytest.raises(TypeError, match="eval_shape"):
        jaxbb.migrate([np.zeros(2, "float32")], jax.eval_shape(lambda: [jnp.zeros(2)]))
