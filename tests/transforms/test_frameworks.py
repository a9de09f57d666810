"""Each transformation fits a line through flax and equinox, and trains sharded parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from flax.training.train_state import TrainState

import jaxbb
from tests.core.test_sharding import output_of, python
from tests.transforms.loops import FACTORIES, train

X, Y = np.float32([[0], [1], [2]]), np.float32([[1], [3], [5]])
STEPS = 800


@pytest.fixture(params=FACTORIES)
def optimizer(request):
    return FACTORIES[request.param]()


def extras(grads):
    """On the full batch, SVRG's two gradients at the snapshot cancel, wherever it is."""
    return {"snapshot_grad": grads, "full_grad": grads}


def assert_line(slope, intercept):
    np.testing.assert_allclose([slope.item(), intercept.item()], [2, 1], atol=1e-3)


def test_nnx_optimizer(optimizer, nnx):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)

    @nnx.jit
    def step(model, trainer):
        value, grads = nnx.value_and_grad(lambda model: jnp.mean((model(X) - Y) ** 2))(model)
        trainer.update(model, grads, value=value, **extras(grads))

    for _ in range(STEPS):
        step(model, trainer)
    assert_line(model.kernel[...], model.bias[...])


@pytest.mark.slow
def test_train_state(optimizer):
    # TrainState hands no extra arguments on, so they are bound here.
    bound = optax.GradientTransformation(
        optimizer.init, lambda grads, *rest: optimizer.update(grads, *rest, **extras(grads))
    )
    model = linen.Dense(1)
    state = TrainState.create(
        apply_fn=model.apply, params=model.init(jax.random.key(0), X), tx=bound
    )

    @jax.jit
    def step(state):
        grads = jax.grad(lambda params: jnp.mean((model.apply(params, X) - Y) ** 2))(state.params)
        return state.apply_gradients(grads=grads)

    for _ in range(STEPS):
        state = step(state)
    assert_line(state.params["params"]["kernel"], state.params["params"]["bias"])


@pytest.mark.slow
def test_equinox_model_with_leaves_that_are_not_arrays(optimizer):
    line = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    model = eqx.nn.Sequential([line, eqx.nn.Lambda(lambda x: x)])
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda model: jnp.mean((jax.vmap(model)(X) - Y) ** 2))(model)
        updates, state = optimizer.update(grads, state, model, **extras(grads))
        return eqx.apply_updates(model, updates), state

    for _ in range(STEPS):
        model, state = step(model, state)
    assert_line(model.layers[0].weight, model.layers[0].bias)


def test_an_equinox_model_as_parameters_and_as_bounds():
    assert_trains_to_its_bounds(eqx.nn.Linear(1, 1, key=jax.random.key(0)), jax.vmap)


def test_an_nnx_model_as_parameters_and_as_bounds(nnx):
    assert_trains_to_its_bounds(nnx.Linear(1, 1, rngs=nnx.Rngs(0)), lambda model: model)


def assert_trains_to_its_bounds(model, call):
    upper = jax.tree.map(lambda leaf: 1.5 if leaf.ndim == 2 else 9.0, model)
    optimizer = jaxbb.bb(bounds=(None, upper), per_leaf=True)
    model, _, _ = train(optimizer, model, 60, lambda m: jnp.mean((call(m)(X) - Y) ** 2))
    np.testing.assert_allclose([leaf.item() for leaf in jax.tree.leaves(model)], 1.5, atol=1e-4)


@pytest.mark.slow
def test_sharded_parameters():
    # The number of devices is fixed when JAX starts.
    with python("tests.transforms.sharded", devices=4) as process:
        output_of(process)
