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
from jaxbb._methods.fixed_point import anderson
from jaxbb._methods.fixed_point.anderson import in_units
from jaxbb._methods.fixed_point.settling import Excess, Pace, init_pace, judge, noisy_sizes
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
    starting: Array
    pace: Pace
    longest: Array  # the largest |s| / |y| nearby
    excess: Excess | None  # None without bounds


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
        excess = None if self.bounds is None else Excess(memory.units, memory.units)
        state = IterationState(x, x, x, *trust, memory, x, yes, yes, init_pace(zero), zero, excess)
        return state, Point(x, zero + jnp.nan, tree.zeros_like(x), self.aux, zero + jnp.nan)

    def first_status(self) -> Array:
        crossed = self.bounds is not None and ~self.bounds._feasible(self.x0)
        return first_status((crossed, Status.INFEASIBLE))

    def ask(self, solve: SolveState) -> Tree:
        return solve.method.point if self.bounds is None else self.bounds(solve.method.point)

    def tell(self, solve: SolveState, x: Tree, output: tuple[Tree, Any]) -> Report:
        old, (image, aux), first = solve.method, output, solve.num_evals == 0
        residual, plain = tree.subtract(image, x), old.stride == 0
        raw = tree.norm(residual)
        finite = jnp.isfinite(raw)
        raw, largest = (jnp.where(finite, v, jnp.nan) for v in (raw, tree.max_abs(residual)))
        trial = Point(x, raw, tree.cast_like(residual, x), aux, largest)
        if self.bounds is not None:
            image = self.bounds(image)
            residual = tree.subtract(image, x)

        last = tree.subtract(old.image, old.x)
        before, after = (_length(in_units(f, old.memory.units)) for f in (last, residual))
        limit = jnp.minimum(_RISE * before, _TOTAL_RISE * old.pace.mark)
        accept = finite & (plain | (after <= limit))
        here, mapped = tree.where(accept, (x, image), (old.x, old.image))
        pace = old.pace.updated(jnp.where(accept & ~old.starting, after, jnp.nan))
        # A plain step can only fail because an earlier extrapolation had left the domain.
        astray = plain & ~finite
        pauses = astray | pace.is_stalled
        sizes = jax.tree.map(jnp.maximum, tree.magnitudes(here), tree.magnitudes(mapped))
        grows = (anderson.outgrows(old.memory, sizes) | pauses) & ~solve.done
        memory = lazy.update(grows, _with_new_units, old.memory, (here, mapped, pauses))

        f, s = (
            in_units(tree.subtract(a, b), memory.units) for a, b in ((mapped, here), (x, old.x))
        )
        y = in_units(tree.subtract(residual, last), memory.units)
        learns = accept & ~old.starting
        memory = anderson.record(memory, tree.subtract(image, old.image), y, learns)
        memory = anderson.forget(memory, pauses)
        size, moved = _length(in_units(sizes, memory.units)), _length(s)
        change = _length(y) + tree.epsilon(x) * size
        longest = longest_ratio(
            old.longest, jnp.where(learns, moved, jnp.nan), change, accept, size / 100
        )
        erratic = _length(y) > _length(f) / 2
        finding = judge(here, mapped, memory.units, longest, erratic, pace, self.tol, self.target)
        pace = tree.where(pauses, pace.paused(), pace)

        signs = jax.tree.map(
            lambda a, b: jnp.where(first | (a == b), b, 0), old.signs, _signs(mapped)
        )
        shrunk = jnp.maximum(old.stride / 4, 1)
        radius = jnp.where(old.stride >= 0.99 * old.radius, 2 * old.radius, old.radius)
        radius = jnp.where(accept | plain, radius, shrunk)
        leap, repelled = _leap(memory, f, mapped, signs, moved / change, _length(y) < change / 2)
        length = _length(in_units(leap, memory.units)) / _length(f)
        share = jnp.minimum(jnp.minimum(radius / length, 1), _room(mapped, leap, signs))
        leaps = learns & (pace.plain == 0) & (share * length > 0)
        point = tree.where(leaps, tree.axpy(share, leap, mapped), mapped)
        on_orbit = astray | (old.on_orbit & (plain | ~accept))
        state = IterationState(
            x=here,
            image=mapped,
            point=tree.where(astray, old.safe, point),
            stride=jnp.where(leaps, share * length, 0),
            radius=radius,
            signs=signs,
            memory=anderson.forget(memory, leaps & repelled),
            safe=tree.where(on_orbit & accept, image, old.safe),
            on_orbit=on_orbit,
            starting=astray,
            pace=pace,
            longest=longest,
            excess=old.excess,
        )

        passes = first & (raw == 0) if self.tol is None else largest <= self.tol
        status = first_status((astray & old.on_orbit, Status.NONFINITE), (passes, Status.CONVERGED))
        status = jnp.where(accept & ~passes, finding, status)
        if old.excess is not None:
            beyond = tree.subtract(output[0], image)
            excess = old.excess.after(beyond, jnp.where(learns, moved, 0), size)
            state = state._replace(excess=tree.where(accept, excess, old.excess))
            ended = accept & ~passes & ~has_status(status, Status.RUNNING)
            leaves = excess.is_real(sizes, self.target.tight)
            status = jnp.where(ended & leaves, Status.INFEASIBLE.value, status)
        answers = first | has_status(status, Status.CONVERGED)
        best = solve.best.keep(trial, answers | (raw < solve.best.saved.value))
        return Report(state, best, trial, jnp.where(first, 0, 1 + old.stride), learns, status)


def _length(v: Tree) -> Array:
    """The norm of a vector in units, whose squares are in range."""
    return jnp.sqrt(tree.dot(v, v))


def _signs(x: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.sign(a.real) * int(not jnp.iscomplexobj(a)), tree.widen(x))


def _with_new_units(memory: anderson.Memory, inputs: tuple[Tree, Tree, Array]) -> anderson.Memory:
    return anderson.with_new_units(memory, noisy_sizes(*inputs, memory.units))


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
