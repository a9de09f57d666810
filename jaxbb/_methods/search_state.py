"""What a descent carries from step to step, and what rounding lets it tell apart."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._stored import stored
from jaxbb._tree import Tree
from jaxbb.rules._base import Secant

# A change of the objective within this many roundings of its size tells nothing.
_ROUNDINGS = 32


@stored
class StepperState(NamedTuple):
    x: Tree  # the last accepted point
    value: Array  # the objective there
    gradient: Tree
    direction: Tree  # the next trial is x - step * direction; None where that is the gradient
    step: Array
    count: Array  # type: ignore[assignment]  # of accepted points, the start included
    retried: Array  # whether a trial from x was rejected
    gradient_square: Array  # g'g, kept for long vectors only
    size: Array  # |x|, to within a quarter
    travel: Array  # the distance moved since `size` was measured
    peak: Array  # the largest finite |objective| seen, which bounds its rounding error
    memory: Any  # the direction's
    rule: Any
    safeguard: Any


class Assessment(NamedTuple):
    """What the stepper makes of a trial."""

    accept: Array
    finite: Array
    length: Array  # |s|
    gap: Array  # between the value's change and the trapezoid rule's
    pair: Secant
    retry_step: Array
    safeguard: Any
    direction: Tree  # the preconditioned gradient at the trial
    gradient_square: Array


def search_direction(state: StepperState) -> Tree:
    return state.gradient if state.direction is None else state.direction


def rounding(x: Tree, value: Array) -> float:
    """The relative error to expect in a value of the objective."""
    return min(_ROUNDINGS * tree.epsilon((tree.widen(x), value)), 2 * tree.epsilon(value) + 1e-5)


def is_negligible(state: StepperState, length: Array, least_size: float = 0.0) -> Array:
    """Whether a step is so short beside ``x`` that its square is lost in rounding."""
    return length <= tree.epsilon(state.x) ** 0.5 * jnp.maximum(state.size, least_size)


def change_of_value(
    state: StepperState, value: Array, estimate: Array, length: Array
) -> tuple[Array, Array]:
    """How much the objective changed: by its values, or by its slopes where they are noise; and
    how far the two disagree.

    The slopes give the trapezoid rule, which is exact on a quadratic. A search on it is the
    approximate Wolfe test of Hager and Zhang (2005).
    """
    change = (value.astype(state.value.dtype) - state.value).astype(estimate.dtype)
    magnitude = jnp.abs(state.value).astype(estimate.dtype)
    # Terms that cancel leave the rounding error of the terms, not of their small sum.
    magnitude = jnp.where(is_negligible(state, length), state.peak, magnitude)
    is_noise = jnp.abs(change) <= rounding(state.x, value) * magnitude
    return jnp.where(is_noise, estimate, change), jnp.abs(change - estimate)
