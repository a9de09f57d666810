"""`adam_bb` and `with_bb_rate`."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxbb._inputs import explains_keywords
from jaxbb._runtime.internals.jaxprs import result_if_known
from jaxbb._settings import check_non_negative, check_positive, check_scalar, is_numeric, is_traced
from jaxbb._transforms import contract
from jaxbb._transforms.rated import BBRateState, Settings, next_update, start
from jaxbb._tree import Tree

# Where a schedule is read to learn whether it decays.
_END = 2**30
_LEAST_PEAK = 0.1  # of a schedule; one made for Adam's rate peaks far lower
_adam_init = optax.scale_by_adam().init  # one function for all, so that they share a program


@explains_keywords
def adam_bb(
    initial_step: ArrayLike = 1e-3,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any = None,
    schedule: optax.ScalarOrSchedule | None = None,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    max_step: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam for minibatches, with no learning rate to tune.

    The update is ``-t schedule(k) (d + weight_decay x)``, where ``d`` is Adam's direction. The rate
    ``t`` warms up over 100 updates. It follows the two parts of a BB step, promised decrease and
    curvature, as read on a recent average ``u`` of the parameters and an older one ``v``::

        p = 8 g'(v - u) - g'(x - u)           the trend's gain, less the jitter's cost
        log t += 10 p / rms(p) / (k + 100)    up to max_step, and to rms(x) / sqrt(k + 100)

    A gradient is used whole, or skipped: if it is not finite, or ten times the recent peak, which
    it then raises tenfold. Call ``update(grads, state, params)``.

    Args:
        initial_step: The first rate. It may be far too high or too low.
        weight_decay: Decoupled, and multiplied by the rate, as in `optax.adamw`.
        mask: Which leaves decay: a pytree of booleans like the parameters or a prefix of it, or a
            function of the parameters that returns one. By default, all.
        schedule: A function of the number of updates done, whose values, from 0 to 1, multiply the
            rate; such as ``optax.cosine_decay_schedule(1.0, steps)``.
        b1: The decay of Adam's mean of the gradients.
        b2: The decay of its mean of their squares.
        eps: Added to the root of that mean.
        max_step: A ceiling on the rate, such as one that is known to suit pretrained weights.

    Returns:
        The transformation. ``optax.tree.get(state, "step_size")`` is the rate of the last update,
        and ``optax.tree.get(state, "BBRateState").skipped`` the number of skipped updates.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbb, optax
        >>> data = 50 + jax.random.normal(jax.random.key(0), (500, 8))
        >>> optimizer, mean = jaxbb.adam_bb(), jnp.ones(())
        >>> @jax.jit
        ... def step(mean, state, batch):
        ...     grads = jax.grad(lambda mean: jnp.mean((mean - batch) ** 2))(mean)
        ...     updates, state = optimizer.update(grads, state, mean)
        ...     return optax.apply_updates(mean, updates), state
        >>> state = optimizer.init(mean)
        >>> for batch in data:
        ...     mean, state = step(mean, state, batch)
        >>> round(float(mean))
        50

    References:
        The direction is `optax.scale_by_adam`. BB steps on averages are from Tan, Ma, Dai and Qian
        (2016), Barzilai-Borwein step size for stochastic gradient descent. This quotient is ours.
    """
    for name, decay in ("b1", b1), ("b2", b2):
        check_scalar(name, decay, lambda v: (v >= 0) & (v < 1), "at least 0 and below 1")
    check_non_negative("eps", eps)
    options = initial_step, weight_decay, mask, schedule, max_step
    adam = optax.GradientTransformation(_adam_init, Partial(_adam_update, b1, b2, eps))
    return _transformation("jaxbb.adam_bb", adam, options, stride=1.0)


@explains_keywords
def with_bb_rate(
    direction: optax.GradientTransformation,
    initial_step: ArrayLike = 1e-3,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any = None,
    schedule: optax.ScalarOrSchedule | None = None,
    max_step: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer that follows any direction, at the rate that `adam_bb` would find for it.

    The update is ``-t schedule(k) (d + weight_decay x)``, where ``d`` is what ``direction`` makes
    of the gradient. It wraps the direction, since it needs the gradient as well, and keeps bad
    batches out of the direction's state. Extra arguments of ``update`` are passed on to it.

    Args:
        direction: A transformation that keeps the gradient's sign and has no rate, such as
            ``optax.scale_by_lion()``, ``optax.trace(0.9)`` or ``optax.contrib.scale_by_muon()``.
            Give a whole optimizer the rate -1, as in ``optax.contrib.muon(-1.0)``.
        initial_step: As for `adam_bb`.
        weight_decay: As for `adam_bb`.
        mask: As for `adam_bb`.
        schedule: As for `adam_bb`.
        max_step: As for `adam_bb`.

    Returns:
        The transformation. Its state is the direction's, two copies of the parameters, and scalars.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbb, optax
        >>> optimizer, x = jaxbb.with_bb_rate(optax.trace(0.9)), jnp.ones(2)
        >>> state, update = optimizer.init(x), jax.jit(optimizer.update)
        >>> for _ in range(300):
        ...     updates, state = update(x - 3, state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> jnp.round(x, 1).tolist()
        [3.0, 3.0]

    References:
        As for `adam_bb`.
    """
    if not (hasattr(direction, "init") and hasattr(direction, "update")):
        raise TypeError(
            "direction must be an optax transformation, such as optax.scale_by_lion() with its "
            f"parentheses, not {direction!r}."
        )
    options = initial_step, weight_decay, mask, schedule, max_step
    return _transformation("jaxbb.with_bb_rate", direction, options, stride=None)


def _adam_update(b1: Any, b2: Any, eps: Any, *arguments: Any) -> tuple[Tree, Any]:
    return optax.scale_by_adam(b1, b2, eps).update(*arguments)


def _transformation(
    name: str, direction: optax.GradientTransformation, options: tuple, stride: float | None
) -> optax.GradientTransformationExtraArgs:
    """``stride`` is the usual entry of a direction that is known, and so needs no check."""
    initial_step, weight_decay, mask, schedule, max_step = options
    _check(initial_step, weight_decay, schedule, max_step)
    factor = schedule if callable(schedule) else lambda _: 1.0 if schedule is None else schedule
    limits = initial_step, np.inf if max_step is None else max_step
    begin, follow = Partial(direction.init), direction.update
    follow = follow if isinstance(follow, Partial) else Partial(follow)

    def init(params: Tree) -> BBRateState:
        x = contract.prepare_params(name, params)
        if stride is None and _climbs(direction, x):
            raise ValueError(
                "direction flips the gradient's sign, so the loss would rise. Pass a scale_by "
                "transformation, or give the optimizer the rate -1, as in optax.lion(-1.0)."
            )
        return start(begin, x, initial_step)

    def update(
        updates: Tree, state: BBRateState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, BBRateState]:
        gradient, x = contract.prepare_update(name, updates, params, state.rule.averages.recent)
        if not jax.tree.leaves(gradient):
            return updates, state
        wanted = extra_args if isinstance(direction, optax.GradientTransformationExtraArgs) else {}
        numbers = *limits, factor(state.steps), factor(jnp.full_like(state.steps, _END))
        settings = Settings(begin, follow, stride, numbers, _decays(weight_decay, mask, x), wanted)
        # Functions and strings, which extra arguments may be, cannot pass through jit.
        compiles = all(map(is_numeric, jax.tree.leaves(wanted)))
        return (jax.jit(next_update) if compiles else next_update)(settings, gradient, state, x)

    return optax.GradientTransformationExtraArgs(init, update)


def _check(initial_step: Any, weight_decay: Any, schedule: Any, max_step: Any) -> None:
    if callable(initial_step) or initial_step is None:
        raise TypeError(
            f"initial_step must be a number, not {initial_step!r}. There is no learning rate to "
            "give; a schedule that multiplies the rate goes in schedule=, with a peak of 1."
        )
    check_positive("initial_step", initial_step)
    check_non_negative("weight_decay", weight_decay)
    check_scalar("max_step", max_step, lambda v: v > 0, "positive")
    if callable(schedule):
        # One that cannot be traced, or that holds traced numbers, goes unchecked.
        counts = np.geomspace(1, _END, 500).astype("int32") - 1
        schedule = result_if_known(lambda: jax.vmap(schedule)(counts).max())
    else:
        check_scalar("schedule", schedule, lambda v: v >= 0, "zero or more, or a function")
    # An array may be a single value of a schedule, from optax.inject_hyperparams.
    if isinstance(schedule, float) and 0 < schedule < _LEAST_PEAK:
        warnings.warn(
            f"schedule peaks near {schedule:.1g}, which will train next to nothing: it multiplies "
            "the learnt rate. Give it a peak of 1, and put a ceiling on the rate in max_step=.",
            stacklevel=5,
        )


def _climbs(direction: optax.GradientTransformation, x: Tree) -> bool:
    """Whether it opposes a gradient of ones, on a miniature of ``x``."""

    def total_move() -> Array:
        ones = jax.tree.map(lambda a: jnp.ones(np.minimum(a.shape, 2).astype(int)), x)
        return optax.tree.sum(direction.update(ones, direction.init(ones), ones)[0])

    # One that needs the true shapes or extra arguments goes unchecked; its faults show in update.
    return (move := result_if_known(total_move)) is not None and move < 0


def _decays(weight_decay: Any, mask: Any, x: Tree) -> Tree:
    """The weight decay of each leaf, or None where it is known to have none."""
    if weight_decay is None or (not is_traced(weight_decay) and weight_decay == 0):
        return jax.tree.map(lambda _: None, x)
    # An equinox model of booleans is callable too.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(x)
    try:
        flags = jax.tree.broadcast(True if mask is None else contract.trained_part(mask, x), x)
    except ValueError as error:
        raise ValueError(
            f"mask must be a pytree of booleans like the params, or a prefix of it: {error}"
        ) from None
    return jax.tree.map(lambda flag: jnp.where(flag, weight_decay, 0.0), flags)
