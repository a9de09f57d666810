"""`sgd_bb`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxbb import _tree as tree
from jaxbb._inputs import explains_keywords
from jaxbb._runtime.caching import call_compiled
from jaxbb._stored import stored
from jaxbb._transforms import contract
from jaxbb._transforms.pacing import PaceState, init_pace, longest_step, next_step_size, pace
from jaxbb._transforms.published import init_epochs, sgd_update
from jaxbb._tree import Tree

# SGD does best somewhat below the BB step, where rounds still agree by this much.
_MARGIN = 0.2
_EPOCHS_TO_FULL_MARGIN = 10  # so that it does not slow the first descent
# A round lasts one epoch for each so many that are done. With rounds of a fixed length, noise would
# hide slow progress, and the step would never decay.
_EPOCHS_PER_ROUND = 16


@stored
class SgdBBState(NamedTuple):
    """The state of `jaxbb.sgd_bb`. Users store it, so its layout must not change."""

    step_size: Array  # this round's step length, before the guard shortens it
    position: Array  # how many updates of this round are done
    epochs: Array  # how many were done before it
    round_start: Tree  # the parameters then
    step_sum: Array  # the sum of this round's step lengths so far
    peak_norm: Array  # of the gradients that they followed
    last_drift: Tree  # how far the last round moved the parameters
    last_step_sum: Array
    last_mean_step: Array
    pace: PaceState


@explains_keywords
def sgd_bb(
    steps_per_epoch: ArrayLike, initial_step: ArrayLike = 0.1, *, published: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Minibatch SGD whose step length is a BB step, measured over whole epochs.

    It measures over rounds of ``max(1, epochs done // 16)`` epochs, so that slow progress shows
    through the noise. With ``a`` and ``b`` the mean gradients of the last two rounds, the older
    first, and ``t`` the geometric mean of their step lengths, the next length is
    ``t / |1 + margin - a'b / a'a|``. With no margin that is SGD-BB's ``s's / (m |s'y|)`` for rounds
    of ``m`` steps, without its smoothing, which decays too soon for networks. The margin rises to
    0.2 over ten epochs. So ``t`` grows while rounds move the same way, and decays once noise makes
    them undo each other.

    A guard shortens any step that would move the parameters by more than a tenth of
    ``max(|params|, 1)`` or that makes the gradient oscillate, and takes back one that makes it
    blow up. Call ``update(grads, state, params)``.

    In a chain, weight decay must come before it: after it, no rate would scale the decay.

    Args:
        steps_per_epoch: The number of updates in one pass over the data.
        initial_step: The step length of the first two epochs. It may be far too long or too short.
        published: Run the paper's method instead, with its smoothing and with no guard.

    Returns:
        The transformation. ``optax.tree.get(state, "step_size")`` is the current step length.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbb, optax
        >>> batches = jnp.arange(10.0).reshape(2, 5).T
        >>> gradient = jax.grad(lambda mean, batch: jnp.mean((mean - batch) ** 2))
        >>> optimizer, mean = jaxbb.sgd_bb(len(batches), initial_step=100.0), 3.0
        >>> state = optimizer.init(mean)
        >>> for step in range(200):
        ...     batch = batches[jax.random.permutation(jax.random.key(step // 5), 5)[step % 5]]
        ...     updates, state = optimizer.update(gradient(mean, batch), state, mean)
        ...     mean = optax.apply_updates(mean, updates)
        >>> bool(abs(mean - 4.5) < 0.1)
        True

    References:
        Tan, Ma, Dai and Qian (2016), Barzilai-Borwein step size for stochastic gradient descent.
    """
    contract.check_epochs(steps_per_epoch, initial_step)

    def init(params: Tree) -> Any:
        x = contract.prepare_params("jaxbb.sgd_bb", params)
        if published:
            return contract.unaliased(init_epochs(x, initial_step, averages=True))
        zero, drift = jnp.zeros((), tree.scalar_dtype(x)), tree.zeros_like(x)
        first, none = jnp.asarray(initial_step).astype(zero.dtype), jnp.int32(0)
        state = SgdBBState(first, none, none, x, zero, zero, drift, zero, zero, init_pace(x))
        return contract.unaliased(state)

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Any]:
        start = state.start if published else state.round_start
        gradient, x = contract.prepare_update("jaxbb.sgd_bb", updates, params, start)
        if not jax.tree.leaves(gradient):
            return updates, state
        return call_compiled(
            sgd_update if published else _update,
            None,
            gradient,
            state,
            x,
            jnp.asarray(steps_per_epoch),
            jnp.asarray(initial_step),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    _: None, gradient: Tree, state: SgdBBState, x: Tree, steps_per_epoch: Array, initial_step: Array
) -> tuple[Tree, SgdBBState]:
    x = tree.cast_like(x, state.round_start)
    epochs = jnp.maximum(state.epochs // _EPOCHS_PER_ROUND, 1)
    over = state.position >= epochs * steps_per_epoch.astype("int32")
    state = tree.where(over, _next_round(state, x)._replace(epochs=state.epochs + epochs), state)
    # Read anew, so that optax.inject_hyperparams can change it after init.
    first = initial_step.astype(state.step_size.dtype)
    starting = state.pace.step == 0
    state = state._replace(
        step_size=jnp.where(starting, first, state.step_size),
        round_start=tree.where(starting, x, state.round_start),
    )
    update, paced = pace(state.pace, x, gradient, state.step_size)
    return update, state._replace(
        position=state.position + 1,
        step_sum=state.step_sum + paced.step,
        peak_norm=jnp.maximum(state.peak_norm, paced.norm),
        pace=paced,
    )


def _next_round(state: SgdBBState, x: Tree) -> SgdBBState:
    # A round's mean gradient is taken as -drift / step_sum, which holds what later links did too.
    s, drift = state.last_drift, tree.subtract(x, state.round_start)
    overlap = tree.dot(s, drift) / tree.dot(s, s) * (state.last_step_sum / state.step_sum)
    earlier, latest = state.last_mean_step, state.step_sum / state.position.astype(overlap.dtype)
    measured = (state.epochs - 1).astype(overlap.dtype)
    margin = _MARGIN * jnp.clip(measured / _EPOCHS_TO_FULL_MARGIN, 0, 1)
    # The BB step has the earlier length alone, which would leave odd and even rounds unconnected.
    step = jnp.sqrt(earlier) * jnp.sqrt(latest) / jnp.maximum(jnp.abs(1 + margin - overlap), 1e-4)
    # Left to shorten only the steps of outliers, the guard would bias the answer.
    step = jnp.minimum(step, longest_step(x, state.peak_norm))
    return state._replace(
        step_size=next_step_size(state.pace, step, state.step_size, tree.max_abs(drift) == 0),
        position=jnp.zeros_like(state.position),
        round_start=x,
        step_sum=jnp.zeros_like(state.step_sum),
        peak_norm=jnp.zeros_like(state.peak_norm),
        last_drift=tree.cast_like(drift, x),
        last_step_sum=state.step_sum,
        last_mean_step=latest,
    )
