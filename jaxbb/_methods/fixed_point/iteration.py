"""The search of `fixed_point`: plain iteration, extrapolated where that can be trusted.

An extrapolation that runs against the residual heads for a fixed point that repels, such as a
saddle of EM, so a Barzilai-Borwein step along the residual replaces it. But that would stir up the
fast directions, and short steps along a slow one cannot resolve the sign of its slope. After those
the extrapolation is reversed instead. Each is cut to a trust radius, keeps the signs that the map
has kept, and is dropped if the residual grows much.

A stall brings a run of plain steps, twice as long each time. Between two runs the residual grows by
a bounded factor, so a contraction in any norm converges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.fixed_point import anderson, zeros
from jaxbb._methods.fixed_point.anderson import in_units
from jaxbb._methods.fixed_point.settling import Pace, init_pace
from jaxbb._methods.secant import longest_ratio
from jaxbb._runtime import lazy
from jaxbb._stopping.target import Target
from jaxbb._tree import Tree

_FIRST_RADIUS = 4.0  # in residuals; short, since the first secants are from far away
# How much an extrapolation may raise the residual: over the last, and over the least.
_RISE, _TOTAL_RISE = 4.0, 1e3
# A cosine with the residual. Between this and 0, its fast part may have given the sign, which a
# plain step clears.
_AGAINST = -0.5
_ROSE = 1.5  # a reversed extrapolation that would have removed the residual doubles it


class Search(NamedTuple):
    x: Tree
    image: Tree  # g(x)
    point: Tree  # the next trial
    stride: Array  # its distance from the image, in residuals; 0 for a plain step
    radius: Array  # the longest stride
    signs: Tree  # of each variable, or 0 once the map has changed it
    memory: anderson.Memory
    safe: Tree  # the furthest known point of plain iteration from the start
    on_orbit: Array  # whether x is such a point
    starting: Array  # whether the next trial is the start, or a return to the safe point
    nudging: Array  # whether the next trial only shows the sizes of zeros, and is then dropped
    pace: Pace
    longest: Array  # the largest |s| / |y| nearby

    def turns_signs(self, x: Tree) -> Array:
        """Whether ``x`` lacks a sign that the map has kept."""
        return tree.any_true(
            jax.tree.map(lambda sign, a: sign * a.real < 0, self.signs, tree.widen(x))
        )

    def restarted(self, x: Tree) -> "Search":
        """From ``x``, with all that it has learnt."""
        yes, zero = jnp.array(True), jnp.zeros_like(self.stride)
        return self._replace(
            point=x, stride=zero, safe=x, on_orbit=yes, starting=yes, pace=init_pace(zero)
        )


class Trial(NamedTuple):
    x: Tree
    whole: Tree  # g(x)
    image: Tree  # the same, within the bounds
    usable: Array
    is_first: Array


class Step(NamedTuple):
    """What the search makes of a trial."""

    accepted: Array
    learnt: Array  # whether it gave a secant pair
    lost: Array  # whether plain iteration has left the domain
    erratic: Array  # whether the residual changed by about its own size
    sizes: Tree  # of the variables
    length: Array  # these two in units
    size: Array


class _Secant(NamedTuple):
    """The last step's."""

    exists: Array
    step: Array  # |s| / |y|
    blind: Array  # whether y is no more than round-off
    resolves: Array  # whether it was long, or raised the residual


def init_search(x: Tree) -> Search:
    zero, yes = jnp.zeros((), tree.scalar_dtype(x)), jnp.array(True)
    memory = anderson.init_memory(x)
    trust, flags = (zero, zero + _FIRST_RADIUS, memory.units), (yes, yes, jnp.array(False))
    return Search(x, x, x, *trust, memory, x, *flags, init_pace(zero), zero)


def advance(old: Search, trial: Trial, done: Array, target: Target) -> tuple[Search, Step]:
    x, image = trial.x, trial.image
    residual, last = tree.subtract((image, old.image), (x, old.x))
    plain = (old.stride == 0) & ~old.nudging
    before, after = (tree.length(in_units(f, old.memory.units)) for f in (last, residual))
    limit = jnp.minimum(_RISE * before, _TOTAL_RISE * old.pace.mark)
    accept = trial.usable & (plain | (after <= limit) & ~old.nudging)
    # A plain step can only fail because an earlier extrapolation had left the domain.
    astray, learns = plain & ~trial.usable, accept & ~old.starting
    here, mapped = tree.where(accept, (x, image), (old.x, old.image))
    pace = old.pace.updated(jnp.where(learns, after, jnp.nan))
    pauses = astray | pace.is_stalled

    sizes = jax.tree.map(jnp.maximum, tree.magnitudes(here), tree.magnitudes(mapped))
    nudged = old.nudging & trial.usable
    beyond = tree.subtract(tree.where(accept | nudged, trial.whole, mapped), mapped)
    shown = zeros.shown_sizes(sizes, beyond, nudged, target)
    upset = pauses | accept & (after > _TOTAL_RISE * old.pace.mark)
    grows = (anderson.outgrows(old.memory, shown) | upset) & ~done
    memory = lazy.update(grows, _with_new_units, old.memory, (shown, here, mapped, upset))
    changes = tree.subtract((mapped, x, residual), (here, old.x, last))
    f, s, y = (in_units(v, memory.units) for v in changes)
    memory = anderson.record(memory, tree.subtract(image, old.image), y, learns)
    size, moved, felt = map(tree.length, (in_units(sizes, memory.units), s, y))
    change, length = felt + tree.epsilon(x) * size, jnp.where(learns, moved, jnp.nan)
    near = size / 100  # within which the map is about linear

    on_orbit = astray | (old.on_orbit & (plain | ~accept))
    new = old._replace(
        x=here,
        image=mapped,
        radius=_next_radius(old, accept),
        signs=_steady_signs(old.signs, mapped, trial.is_first),
        memory=anderson.forget(memory, pauses),
        safe=tree.where(on_orbit & accept, image, old.safe),
        on_orbit=on_orbit,
        starting=astray,
        pace=tree.where(pauses, pace.paused(), pace),
        longest=longest_ratio(old.longest, length, change, accept, near),
    )
    erratic = felt > tree.length(f) / 2
    step = Step(accept, learns, astray & old.on_orbit, erratic, sizes, moved, size)
    resolves = (after > _ROSE * before) | (moved > near)
    secant = _Secant(learns, moved / change, felt < change / 2, resolves)
    return _with_trial(new, f, secant), step


def _next_radius(old: Search, accept: Array) -> Array:
    grown = jnp.where(old.stride >= 0.99 * old.radius, 2 * old.radius, old.radius)
    return jnp.where(accept | (old.stride == 0), grown, jnp.maximum(old.stride / 4, 1))


def _steady_signs(old: Tree, image: Tree, is_first: Array) -> Tree:
    def keep(old: Array, new: Array) -> Array:
        sign = jnp.sign(new.real) * int(not jnp.iscomplexobj(new))
        return jnp.where(is_first | (old == sign), sign, 0)

    return jax.tree.map(keep, old, tree.widen(image))


def _with_new_units(memory: anderson.Memory, inputs: tuple) -> anderson.Memory:
    return anderson.with_new_units(memory, zeros.noisy_sizes(*inputs))


def _with_trial(search: Search, f: Tree, secant: _Secant) -> Search:
    """The image, or a leap beyond it. ``f`` is in units."""
    image, (leap, repelled) = search.image, _leap(search, f, secant)
    length = tree.length(in_units(leap, search.memory.units)) / tree.length(f)
    share = jnp.minimum(jnp.minimum(search.radius / length, 1), _room(image, leap, search.signs))
    leaps = secant.exists & (search.pace.plain == 0) & (share * length > 0)
    # An oscillation would outlast a run of plain steps, and pass for noise. Half steps damp it.
    halves = (search.pace.plain > 0) & secant.exists & (secant.step < 2)
    plain = tree.where(halves, tree.axpy(0.5, tree.subtract(search.x, image), image), image)
    point = tree.where(leaps, tree.axpy(share, leap, image), plain)
    return search._replace(
        point=tree.where(search.starting, search.safe, point),
        stride=jnp.where(leaps, share * length, 0),
        memory=anderson.forget(search.memory, leaps & repelled),
    )


def _leap(search: Search, f: Tree, secant: _Secant) -> tuple[Tree, Array]:
    """The move beyond the image, and whether the extrapolation leads to a point that repels."""
    units, leap = search.memory.units, anderson.extrapolation(search.memory, f)
    cosine = tree.cosine(tree.add(in_units(leap, units), f), f)
    leap = tree.scale(jnp.where(cosine < _AGAINST, -1, jnp.where(cosine > 0, 1, 0)), leap)
    repelled = (cosine < _AGAINST) & secant.resolves
    # A weight of EM that should grow has a fixed point at zero, and is too small to show above.
    rising = jax.tree.map(lambda sign, f: jnp.where(sign * f.real > 0, sign, 0), search.signs, f)
    repelled |= _room(search.image, leap, rising) < 1
    spectral = tree.scale(jnp.maximum(secant.step - 1, 0), tree.multiply(units, f))
    return tree.where(repelled | secant.blind, spectral, leap), repelled


def _room(image: Tree, leap: Tree, signs: Tree) -> Array:
    """The share of the leap that takes no variable with a steady sign more than 90% to zero."""
    falls = jax.tree.map(
        lambda g, d, sign: jnp.where(sign != 0, -d.real / g.real, 0), tree.widen(image), leap, signs
    )
    return 0.9 / jnp.maximum(tree.largest(falls), 0.9)
