"""DF-SANE (La Cruz, Martínez and Raydan 2006), as a stepper that takes one residual an iteration.

It tries ``x - a t F``, then ``x + a t F``, with ever smaller ``a``. After each accepted step it may
try the secant acceleration. Its scalars are norms and ratios, whose squares cannot overflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _stacks as stacks
from jaxbb import _tree as tree
from jaxbb._linalg.gram import resolution, solve_gram
from jaxbb._methods import secant
from jaxbb._methods.roots import acceleration
from jaxbb._methods.roots.acceleration import Differences, Move
from jaxbb._tree import Tree
from jaxbb.rules._base import push, usable
from jaxbb.safeguards._base import SUFFICIENT_DECREASE

START, FORWARD, BACKWARD, SECANT = range(4)

_MEMORY = 10  # the paper's M
_LONGEST_PAUSE = 16  # so that a secant step that always fails wastes few evaluations


class SearchState(NamedTuple):
    x: Tree
    residual: Tree
    norm: Array
    unit: Array  # the norm before the newest difference
    phase: Array
    step: Array  # t, with its sign
    fractions: tuple[Array, Array]  # a for the next trial, and for the one after it
    guessed: Array  # whether t is a guess that was not yet tried
    first_norm: Array
    recent: Array  # the last norms
    num_steps: Array
    differences: Differences
    weights: Array  # v, which is zero unless the next trial is the secant's
    pause: Array  # how many steps the acceleration still sits out
    next_pause: Array


class Start(NamedTuple):
    """The first ``t`` of a search."""

    step: Array
    guessed: Array


class Trial(NamedTuple):
    x: Tree
    residual: Tree
    norm: Array  # NaN unless all is finite


def init_search(x: Tree) -> SearchState:
    one = jnp.ones((), tree.scalar_dtype(x))
    differences = acceleration.init_differences(x)
    return SearchState(
        x=x,
        residual=tree.zeros_like(x),
        norm=one,
        unit=one,
        phase=jnp.int32(START),
        step=0 * one,
        fractions=(one, one),
        guessed=jnp.array(False),
        first_norm=one,
        recent=jnp.zeros(_MEMORY, one.dtype),
        num_steps=jnp.int32(0),
        differences=differences,
        weights=differences.overlaps,
        pause=jnp.int32(0),
        next_pause=jnp.int32(0),
    )


def trial_step(state: SearchState) -> Array:
    """The multiple of ``-F`` in the next trial."""
    step = state.step * state.fractions[0]
    return jnp.where(state.phase == FORWARD, step, jnp.where(state.phase == BACKWARD, -step, 0))


def trial_point(state: SearchState, units: Tree) -> Tree:
    """``units`` are those of the variables."""
    direction = tree.multiply(units, state.residual)
    secant_step = stacks.combination(state.weights, state.differences.steps)
    return tree.axpy(-1, tree.axpy(trial_step(state), direction, secant_step), state.x)


def scaled_square(v: Tree, unit: Array) -> Array:
    scaled = tree.scale(1 / unit, v)
    return tree.dot(scaled, scaled)


def advance(
    state: SearchState, trial: Trial, start: Start, accelerates: Array, active: Array
) -> tuple[SearchState, Array, Array]:
    """The state after a trial, whether it was accepted, and ``|y|``. Only if ``active``."""
    starting, extends = active & (state.phase == START), active & (state.phase == SECANT)
    searching = active & ~starting & ~extends
    y = tree.subtract(trial.residual, state.residual)
    yy = scaled_square(y, state.unit)
    old, new = (state.norm / state.unit) ** 2, (trial.norm / state.unit) ** 2
    found = searching & _is_acceptable(state, trial.norm) & jnp.isfinite(yy)
    improved = extends & (trial.norm < state.norm)
    accept = starting | found | improved

    s = tree.subtract(trial.x, state.x)
    move = Move(s, y, trial.residual, state.unit, yy, (new - old + yy) / 2)
    differences = acceleration.record(state.differences, move, found | improved, extends)
    differences = acceleration.forget(differences, starting, extends & ~improved)
    spectral = _spectral_step(trial_step(state), yy, (old + yy - new) / 2, accelerates)

    # A guess may be wrong by any factor, and its trial tells by which.
    learns = searching & ~found & state.guessed & usable(yy)
    rejected = searching & ~found & ~learns
    one = jnp.ones_like(state.step)
    fractions = tree.where(rejected, _shortened(state, new), (one, one))
    weights = solve_gram(differences.gram, differences.overlaps, differences.newest)
    # Where F only rotates, the secant step leads back to where this one began, and so on for ever.
    promised = new - ((weights / state.unit) * (differences.overlaps / state.unit)).sum()
    gains = promised < 1 - resolution(promised)
    tries_secant = found & accelerates & (state.pause == 0) & gains
    phase = jnp.where(rejected & (state.phase == FORWARD), BACKWARD, FORWARD)
    phase = jnp.where(tries_secant, SECANT, phase).astype("int32")

    norm = jnp.where(accept, trial.norm, state.norm)
    recent = jnp.where(starting, norm, state.recent)
    failed = extends & ~improved
    next_pause = jnp.minimum(2 * state.next_pause + 1, _LONGEST_PAUSE)
    pause = jnp.where(failed, state.next_pause, state.pause - found.astype("int32"))
    weights = jnp.where(tries_secant, weights, 0)
    state = SearchState(
        x=tree.where(accept, trial.x, state.x),
        residual=tree.where(accept, trial.residual, state.residual),
        norm=norm,
        unit=jnp.where(tries_secant | ~active, state.unit, secant.clamp_step(norm)),
        phase=jnp.where(active, phase, state.phase),
        step=jnp.where(starting, start.step, jnp.where(found | learns, spectral, state.step)),
        fractions=tree.where(active, fractions, state.fractions),
        guessed=jnp.where(starting, start.guessed, state.guessed & ~found & ~learns),
        first_norm=jnp.where(starting, norm, state.first_norm),
        recent=jnp.where(extends | (found & ~tries_secant), push(recent, norm), recent),
        num_steps=jnp.where(starting, 0, state.num_steps + found.astype("int32")),
        differences=differences,
        weights=jnp.where(active, weights, state.weights),
        pause=jnp.where(starting, 0, jnp.maximum(pause, 0)),
        next_pause=jnp.where(
            failed, next_pause, jnp.where(starting | improved, 0, state.next_pause)
        ),
    )
    return state, accept, move.unit * jnp.sqrt(yy)


def _is_acceptable(state: SearchState, norm: Array) -> Array:
    """``f <= max(recent f) + f_0 / (1 + k)^2 - 1e-4 a^2 f_k``, with ``f = |F|^2``."""
    reference = jnp.maximum(state.recent.max(), state.norm)
    slack = state.first_norm / (1 + state.num_steps).astype(norm.dtype)
    decrease = SUFFICIENT_DECREASE * (state.fractions[0] * state.norm / reference) ** 2
    return (norm / reference) ** 2 <= 1 + (slack / reference) ** 2 - decrease


def _shortened(state: SearchState, ratio: Array) -> tuple[Array, Array]:
    """The other side is tried next. This one shrinks by a parabola through ``f / f_k``."""
    own, other = state.fractions
    factor = own / (ratio + 2 * own - 1)
    return other, own * jnp.where(factor > 0.1, jnp.minimum(factor, 0.5), 0.1)


def _spectral_step(step: Array, yy: Array, fall: Array, accelerates: Array) -> Array:
    """BB1 with its sign, after the step ``-step F``. ``fall`` is ``-F'y``, and ``F'F`` is 1.

    Beside the acceleration ``|s| / |y|`` does better, as it stays finite where ``F`` only rotates.
    """
    size = secant.positive_step(secant.Products(jnp.ones_like(yy), fall, yy), jnp.abs(step))
    long = jnp.abs(step / fall)
    size = secant.clamp_step(jnp.where(accelerates | ~usable(long) | (yy == 0), size, long))
    return jnp.where((step < 0) != (fall < 0), -size, size)
