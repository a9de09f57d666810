"""The method of `fixed_point`: plain iteration, extrapolated where that can be trusted.

An extrapolation that runs against the residual heads for a fixed point that repels, such as a
saddle of EM, so a Barzilai-Borwein step along the residual replaces it. Either is cut to a trust
radius, keeps the signs that the map has kept, and is dropped if the residual grows much.

A stall brings a run of plain steps, twice as long each time. Between two runs the residual grows by
a bounded factor, so a contraction in any norm converges.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.fixed_point import anderson, zeros
from jaxbb._methods.fixed_point.anderson import in_units
from jaxbb._methods.fixed_point.settling import Pace, init_pace, judge
from jaxbb._methods.secant import longest_ratio
from jaxbb._methods.solve import Method, Report, SolveState
from jaxbb._runtime import lazy
from jaxbb._solution import Point, Status, first_status, has_status
from jaxbb._stopping.target import Target
from jaxbb._tree import Tree
from jaxbb.prox._box import box

_FIRST_RADIUS = 4.0  # in residuals; short, since the first secants are from far away
# How much an extrapolation may raise the residual: over the last, and over the least.
_RISE, _TOTAL_RISE = 4.0, 1e3


class IterationState(NamedTuple):
    x: Tree
    image: Tree  # g(x)
    point: Tree  # the next trial
    stride: Array  # its distance from the image, in residuals; 0 for a plain step
    radius: Array  # the longest stride
    signs: Tree  # of each variable, or 0 once the map has changed it
    memory: anderson.Memory
    safe: Tree  # the furthest known point of plain iteration from x0
    on_orbit: Array  # whether x is such a point
    starting: Array  # whether the next trial is x0, or a return to the safe point
    nudging: Array  # whether the next trial only shows the sizes of zeros, and is then dropped
    pace: Pace
    longest: Array  # the largest |s| / |y| nearby
    excess: zeros.Excess | None  # None without bounds


@dataclasses.dataclass(frozen=True)
class Iteration(Method):
    """It is told ``(g(x), aux)``. The value of a point is the norm of its residual."""

    x0: Tree
    aux: Any  # of the type that the function returns
    tol: Array | None
    target: Target
    bounds: box | None  # the iteration is then that of the projected map

    def init(self) -> tuple[IterationState, Point]:
        x, zero, yes = self.x0, jnp.zeros((), tree.scalar_dtype(self.x0)), jnp.array(True)
        memory = anderson.init_memory(x)
        trust = zero, zero + _FIRST_RADIUS, memory.units
        excess = None if self.bounds is None else zeros.Excess(memory.units, memory.units)
        flags = yes, yes, jnp.array(False)
        state = IterationState(x, x, x, *trust, memory, x, *flags, init_pace(zero), zero, excess)
        return state, Point(x, zero + jnp.nan, tree.zeros_like(x), self.aux, zero + jnp.nan)

    def first_status(self) -> Array:
        crossed = self.bounds is not None and ~self.bounds._feasible(self.x0)
        return first_status((crossed, Status.INFEASIBLE))

    def ask(self, solve: SolveState) -> Tree:
        return solve.method.point if self.bounds is None else self.bounds(solve.method.point)

    def tell(self, solve: SolveState, x: Tree, output: tuple[Tree, Any]) -> Report:
        old, (whole, aux), first = solve.method, output, solve.num_evals == 0
        trial = _point(x, tree.subtract(whole, x), aux)
        image = whole if self.bounds is None else self.bounds(whole)
        residual, last = tree.subtract((image, old.image), (x, old.x))
        finite, plain = trial.value >= 0, (old.stride == 0) & ~old.nudging
        before, after = (tree.length(in_units(f, old.memory.units)) for f in (last, residual))
        limit = jnp.minimum(_RISE * before, _TOTAL_RISE * old.pace.mark)
        accept = finite & (plain | (after <= limit) & ~old.nudging)
        # A plain step can only fail because an earlier extrapolation had left the domain.
        astray, learns = plain & ~finite, accept & ~old.starting
        here, mapped = tree.where(accept, (x, image), (old.x, old.image))
        pace = old.pace.updated(jnp.where(learns, after, jnp.nan))
        pauses = astray | pace.is_stalled

        sizes = jax.tree.map(jnp.maximum, tree.magnitudes(here), tree.magnitudes(mapped))
        nudged = old.nudging & finite
        beyond = tree.subtract(tree.where(accept | nudged, whole, mapped), mapped)
        shown = zeros.shown_sizes(sizes, beyond, nudged, self.target)
        grows = (anderson.outgrows(old.memory, shown) | pauses) & ~solve.done
        memory = lazy.update(grows, _with_new_units, old.memory, (shown, here, mapped, pauses))
        changes = tree.subtract((mapped, x, residual), (here, old.x, last))
        f, s, y = (in_units(v, memory.units) for v in changes)
        memory = anderson.record(memory, tree.subtract(image, old.image), y, learns)
        size, moved, felt = map(tree.length, (in_units(sizes, memory.units), s, y))
        change = felt + tree.epsilon(x) * size
        longest = longest_ratio(
            old.longest, jnp.where(learns, moved, jnp.nan), change, accept, size / 100
        )
        erratic = felt > tree.length(f) / 2
        finding = judge(here, mapped, memory.units, longest, erratic, pace, self.tol, self.target)

        on_orbit = astray | (old.on_orbit & (plain | ~accept))
        state = old._replace(
            x=here,
            image=mapped,
            radius=_next_radius(old, accept),
            signs=jax.tree.map(
                lambda a, b: jnp.where(first | (a == b), b, 0), old.signs, _signs(mapped)
            ),
            memory=anderson.forget(memory, pauses),
            safe=tree.where(on_orbit & accept, image, old.safe),
            on_orbit=on_orbit,
            starting=astray,
            pace=tree.where(pauses, pace.paused(), pace),
            longest=longest,
        )
        state = _with_trial(state, f, learns, moved / change, felt < change / 2)
        if self.tol is None:
            passes = first & (trial.value == 0)
            nudges = first & (trial.optimality <= self.target.loose * tree.max_abs(x))
            point = tree.where(nudges, zeros.nudged(x, self.target), state.point)
            state = state._replace(point=point, nudging=nudges)
        else:
            passes = trial.optimality <= self.tol

        ends = accept & ~passes & ~state.nudging & ~has_status(finding, Status.RUNNING)
        if old.excess is not None:
            response = tree.subtract(whole, tree.add(old.image, old.excess.last))
            step = jnp.where(learns | nudged, moved, 0)
            reach = old.excess.reach_after(response, step, size, tree.largest(sizes))
            excess = zeros.Excess(tree.where(accept, beyond, old.excess.last), reach)
            leaves = excess.is_real(sizes, self.target.tight)
            finding = jnp.where(leaves, Status.INFEASIBLE.value, finding)
            state = state._replace(excess=excess)
        status = first_status((astray & old.on_orbit, Status.NONFINITE), (passes, Status.CONVERGED))
        status = jnp.where(ends, finding, status)
        answers = first | has_status(status, Status.CONVERGED)
        best = solve.best.keep(trial, answers | (trial.value < solve.best.saved.value))
        return Report(state, best, trial, jnp.where(first, 0, 1 + old.stride), learns, status)


def _point(x: Tree, residual: Tree, aux: Any) -> Point:
    norms = tree.norm(residual), tree.max_abs(residual)
    value, largest = (jnp.where(jnp.isfinite(norms[0]), norm, jnp.nan) for norm in norms)
    return Point(x, value, tree.cast_like(residual, x), aux, largest)


def _next_radius(old: IterationState, accept: Array) -> Array:
    grown = jnp.where(old.stride >= 0.99 * old.radius, 2 * old.radius, old.radius)
    return jnp.where(accept | (old.stride == 0), grown, jnp.maximum(old.stride / 4, 1))


def _with_trial(
    state: IterationState, f: Tree, learnt: Array, spectral_step: Array, blind: Array
) -> IterationState:
    """The image, or a leap beyond it if the last step was ``learnt`` from. ``f`` is in units."""
    memory, image = state.memory, state.image
    leap, repelled = _leap(memory, f, image, state.signs, spectral_step, blind)
    length = tree.length(in_units(leap, memory.units)) / tree.length(f)
    share = jnp.minimum(jnp.minimum(state.radius / length, 1), _room(image, leap, state.signs))
    leaps = learnt & (state.pace.plain == 0) & (share * length > 0)
    point = tree.where(leaps, tree.axpy(share, leap, image), image)
    return state._replace(
        point=tree.where(state.starting, state.safe, point),
        stride=jnp.where(leaps, share * length, 0),
        memory=anderson.forget(memory, leaps & repelled),
    )


def _signs(x: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.sign(a.real) * int(not jnp.iscomplexobj(a)), tree.widen(x))


def _with_new_units(memory: anderson.Memory, inputs: tuple) -> anderson.Memory:
    return anderson.with_new_units(memory, zeros.noisy_sizes(*inputs))


def _leap(
    memory: anderson.Memory, f: Tree, image: Tree, signs: Tree, spectral_step: Array, blind: Array
) -> tuple[Tree, Array]:
    """The move beyond the image, and whether the extrapolation ran against the residual ``f``.

    It is ``blind`` if the last step changed the residual by no more than round-off.
    """
    leap = anderson.extrapolation(memory, f)
    repelled = ~(tree.dot(tree.add(in_units(leap, memory.units), f), f) > 0)
    # A weight of EM that should grow has a fixed point at zero, and is too small to show above.
    rising = jax.tree.map(lambda sign, f: jnp.where(sign * f.real > 0, sign, 0), signs, f)
    repelled |= _room(image, leap, rising) < 1
    spectral = tree.scale(jnp.maximum(spectral_step - 1, 0), tree.multiply(memory.units, f))
    return tree.where(repelled | blind, spectral, leap), repelled


def _room(image: Tree, leap: Tree, signs: Tree) -> Array:
    """The share of the leap that takes no variable with a steady sign more than 90% to zero."""
    falls = jax.tree.map(
        lambda g, d, sign: jnp.where(sign != 0, -d.real / g.real, 0), tree.widen(image), leap, signs
    )
    return 0.9 / jnp.maximum(tree.largest(falls), 0.9)
