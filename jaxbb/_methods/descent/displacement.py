"""The vectors of a confirmation: where a round begins, and where the search has got to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.descent.accuracy import relative_size
from jaxbb._methods.descent.rounds import Reading, first_size
from jaxbb._methods.geometry import Geometry
from jaxbb._methods.search_state import StepperState
from jaxbb._solution import Point
from jaxbb._stored import stored
from jaxbb._tolerances import tight_tolerance
from jaxbb._tree import Tree

# A sum this far below the sum of its terms' sizes has cancelled, and so small an effect is none.
_CANCELLED, _NUMB = 5e-3, 1e-4
_RUN_AWAY = 1e4  # in the units of the search


@stored
class Landmarks(NamedTuple):
    target: Tree  # where the round began
    witness: Tree  # a point well away from the answer. A symmetry shows in its gradient too
    gradient: Tree


def init_landmarks(x: Tree) -> Landmarks:
    return Landmarks(*(tree.zeros_like(x) for _ in range(3)))


def update_landmarks(
    marks: Landmarks, search: StepperState, landed: Array, scattered: Array
) -> Landmarks:
    """The witness is the start; or the scattered point, if the start is itself about the answer."""
    x, gap = search.x, tree.subtract(search.x, marks.witness)
    close = tree.dot(gap, gap) <= (2 * first_size(x)) ** 2 * tree.dot(x, x)
    replaced = (search.count == 1) | landed & scattered & close
    witness = tree.where(replaced, (x, search.gradient), marks[1:])
    return Landmarks(tree.where(landed, x, marks.target), *witness)


def has_vanished(value: Array, peak: Array) -> Array:
    """Whether a value is on its way to underflow, as in an exponential tail."""
    return jnp.abs(value) <= float(jnp.finfo(peak.dtype).tiny) ** 0.5 * jnp.minimum(peak, 1)


def scattered(answer: Point, scales: Tree, size: Array, repeated: Array) -> Tree:
    """Each variable moved by an irregular share of its scale: downhill, or else away from zero."""

    def move(x: Array, gradient: Array, scale: Array, share: Array) -> Array:
        side = jnp.where(gradient != 0, -jnp.sign(gradient), jnp.where(x != 0, jnp.sign(x), 1))
        # The lower digits of the shares are another pattern.
        share = jnp.where(repeated, 1.1 - 32 * (share.real % (1 / 32)), share.real)
        return scale.astype(x.dtype) * share.astype(x.dtype) * side

    x = tree.widen(answer.x)
    moves = jax.tree.map(move, x, tree.widen(answer.grad), scales, tree.irregular(x))
    return tree.axpy(size, moves, answer.x)


def along(
    answer: Point, point: Tree, scales: Tree, factor: Array, distance: Array, faded: Array
) -> Tree:
    """``factor`` times as far from the answer as ``point``, less what is only round-off."""
    least = jnp.minimum(jnp.where(faded, distance, 4 * tight_tolerance(point)), distance / 10)

    def significant(move: Array, scale: Array) -> Array:
        return jnp.where(jnp.abs(move) > least.astype(scale.dtype) * scale, move, 0)

    moves = jax.tree.map(significant, tree.subtract(point, answer.x), scales)
    return tree.axpy(factor, moves, answer.x)


def read(
    answer: Point,
    search: StepperState,
    scales: Tree,
    geometry: Geometry,
    step: Array,
    marks: Landmarks | None,
) -> Reading:
    move, dtype = tree.subtract(search.x, answer.x), step.dtype

    def steepness(x: Tree, gradient: Tree) -> Array:
        return tree.max_abs(tree.multiply(scales, geometry.residual(x, gradient, step)))

    inverse = jax.tree.map(jnp.reciprocal, scales)
    numb = jax.tree.map(lambda m, a, b: (m != 0) & (a == b), move, search.gradient, answer.grad)
    end_slope = tree.dot(search.gradient, move)
    energies = jax.tree.map(
        jnp.abs, tree.multiply(tree.subtract(search.gradient, answer.grad), move)
    )
    shares = jax.tree.map(lambda v: jnp.abs(v) ** 2, tree.multiply(inverse, answer.x))
    reading = Reading(
        distance=relative_size(move, scales),
        from_target=None,
        change=(search.value - answer.value.astype(search.value.dtype)).astype(dtype),
        slope=tree.dot(answer.grad, move),
        end_slope=end_slope,
        energy=tree.total(energies),
        own_energy=tree.dot(energies, shares),
        outward=tree.dot(tree.multiply(inverse, move), tree.multiply(inverse, answer.x)) >= 0,
        steeper=steepness(search.x, search.gradient) > 4 * steepness(answer.x, answer.grad),
        responds=~tree.any_true(numb),
        value=answer.value.astype(dtype),
        exact=answer.optimality == 0,
        underflows=(answer.value == 0) & has_vanished(end_slope, search.peak),
        pressed=jnp.array(False) if geometry.prox is None else tree.max_abs(answer.grad) > 0,
        symmetric=jnp.array(True),
        faded=(answer.value == 0) & (answer.optimality == 0),
    )
    if marks is None:
        return reading
    return reading._replace(
        from_target=relative_size(tree.subtract(search.x, marks.target), scales),
        symmetric=_is_symmetry(marks, answer.x, move),
        faded=_has_faded(marks, answer, search, scales),
    )


def _is_symmetry(marks: Landmarks, answer: Tree, shift: Tree) -> Array:
    """Whether the objective is flat at the witness too, under this shift or a rescaling."""

    def sums(direction: Tree, share: float = _CANCELLED) -> tuple[Array, Array]:
        terms = jax.tree.map(lambda g, d: jnp.real(jnp.conj(g) * d), gradient, direction)
        return jnp.abs(tree.total(terms)), share * tree.total(jax.tree.map(jnp.abs, terms))

    gradient = tree.widen(marks.gradient)
    ratios = jax.tree.map(
        lambda a, b: jnp.where(b == 0, 1, a / b), *tree.widen((marks.witness, answer))
    )
    rescaled = jnp.less(*sums(tree.multiply(ratios, shift))) | jnp.less(
        *sums(tree.widen(marks.witness), _NUMB)
    )
    return jnp.less_equal(*sums(shift)) | rescaled


def _has_faded(marks: Landmarks, answer: Point, search: StepperState, scales: Tree) -> Array:
    """Whether a variable that the objective depends on has next to no effect, or has run away."""

    def shares(gradient: Tree) -> Tree:
        effects = jax.tree.map(jnp.abs, tree.multiply(scales, gradient))
        return tree.scale(1 / tree.largest(effects), effects)

    def is_numb(now: Array, before: Array, moved: Array) -> Array:
        # One that is nearly zero has a small share at the witness too.
        return (now <= _NUMB * jnp.minimum(10 * before, 1) ** 2) & (before != 0) & (moved != 0)

    responses, move = tree.subtract((search.gradient, search.x), (answer.grad, answer.x))
    numb = jax.tree.map(is_numb, shares(responses), shares(marks.gradient), move)
    return (tree.max_abs(answer.x) > _RUN_AWAY) | tree.any_true(numb)
