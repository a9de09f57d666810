"""The stop test for ``tol=None``: is ``x`` accurate, whatever the scale of the objective?

The gradient times the longest step measured nearby estimates the distance to the solution. It must
be small beside ``x`` at several points in a row. A stiff direction can hide a flat one from that
estimate, so probes then confirm it: they nudge each variable, and its gradient must change by about
its own size. A variable that fails is nudged again without the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._core import lazy
from jaxbb._core.geometry import Geometry
from jaxbb._core.machine import MachineState, Verdict
from jaxbb._core.solution import Point
from jaxbb._tree import Tree

_STREAK = 3
# A solution at zero has no size of its own to be judged by, and takes this one.
LEAST_SCALE = 0.01


class AccuracyState(NamedTuple):
    reach: Array  # the longest |s| / |y| measured near x
    streak: Array  # how many points in a row passed
    floor: Array  # the least scale of a variable
    from_zero: Array  # whether the start was exactly zero, which says nothing of the scale
    radius: Array  # of the next probe, relative to each variable's scale; 0 when not probing
    pending: Tree  # bytes: how far the probe nudges each variable; 0 once it has passed
    num_pending: Array  # 0 before the first probe


def tight_tolerance(x: Tree) -> float:
    return max(1e-9, tree.epsilon(x) ** 0.7)


def loose_tolerance(x: Tree) -> float:
    """What will do once round-off holds the solve up."""
    return tree.epsilon(x) ** 0.4


def init_accuracy(x: Tree) -> AccuracyState:
    dtype = tree.scalar_dtype(x)
    reach, floor, radius, num_pending = (jnp.zeros((), dtype) for _ in range(4))
    pending = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, "uint8"), x)
    return AccuracyState(
        reach, jnp.int32(0), floor, tree.max_abs(x) == 0, radius, pending, num_pending
    )


def is_probing(state: AccuracyState) -> Array:
    return state.radius > 0


def probe_point(state: AccuracyState, machine: MachineState) -> Tree:
    def nudge(scale: Array, share: Array, gradient: Array) -> Array:
        downhill = jnp.where(gradient == 0, 1, -jnp.sign(gradient))
        return (scale * share.astype(scale.dtype)).astype(gradient.dtype) * downhill

    scales = _scales(machine, state.floor)
    nudges = jax.tree.map(nudge, scales, state.pending, tree.widen(machine.gradient))
    return tree.axpy(state.radius / 255, nudges, machine.x)


def update_accuracy(
    state: AccuracyState,
    geometry: Geometry,
    machine: MachineState,
    trial: Point,
    verdict: Verdict,
    held_up: Array,
) -> tuple[AccuracyState, Array]:
    """The new state, and whether ``machine.x`` is the answer. ``machine`` has seen the trial."""
    x, probing = machine.x, is_probing(state)
    moved = verdict.accept & (machine.count > 1)
    nearby = verdict.length <= jnp.maximum(machine.size, LEAST_SCALE) / 100
    reach = jnp.where(
        moved,
        jnp.maximum(verdict.reach, state.reach * nearby.astype(state.reach.dtype)),
        state.reach,
    )
    # Until a step has been measured, only a residual of exactly zero can pass.
    reach_used = jnp.where(reach > 0, reach, machine.step)
    residual = geometry.residual(x, machine.gradient, reach_used)

    tight, loose = tight_tolerance(x), loose_tolerance(x)
    at_zero = (_typical(machine) <= tight * LEAST_SCALE) & ~state.from_zero
    floor = jnp.where(held_up | at_zero, LEAST_SCALE, 0).astype(reach.dtype)
    floor = jnp.where(probing, state.floor, floor)
    relative = jax.tree.map(
        lambda d, scale: jnp.where(d == 0, 0, jnp.abs(d) / scale),
        tree.widen(geometry.direction(residual)),
        _scales(machine, floor),
    )
    error = tree.largest(relative)
    passes = (reach > 0) & (reach * error <= jnp.where(held_up, loose, tight))
    streak = jnp.where(passes, state.streak + (moved | held_up).astype("int32"), 0)
    state = state._replace(reach=reach, streak=streak, floor=floor)

    def probe() -> tuple[AccuracyState, Array]:
        begun = state._replace(
            radius=jnp.full_like(reach, min(4 * loose, 0.25)),
            pending=jax.tree.map(
                lambda share, r: jnp.where(r == 0, 0, 255 * jnp.real(share)).astype("uint8"),
                tree.irregular(residual),
                residual,
            ),
            num_pending=jnp.zeros_like(reach),
        )
        read = _read_probe(state, geometry, machine, trial, verdict.finite, reach_used)
        return tree.where(probing, read, (begun, jnp.array(False)))

    state, confirmed = lazy.when(probing | (streak >= _STREAK), probe, (state, jnp.array(False)), x)
    return state, confirmed | (verdict.accept & verdict.finite & (error == 0))


def _read_probe(
    state: AccuracyState,
    geometry: Geometry,
    machine: MachineState,
    probe: Point,
    finite: Array,
    reach: Array,
) -> tuple[AccuracyState, Array]:
    sizes = jax.tree.map(jnp.abs, geometry.residual(machine.x, machine.gradient, reach))
    changes = jax.tree.map(jnp.abs, tree.subtract(probe.grad, machine.gradient))
    if geometry.prox is not None and not geometry.prox._separable:
        # Such a term supplies curvature of its own, and its residual ends in rounding error.
        noise = 8 * tree.epsilon(machine.x) * tree.max_abs(machine.x) / reach
        noise += 8 * tree.epsilon(machine.x) * tree.max_abs(machine.gradient)
        changes = jax.tree.map(lambda c: jnp.maximum(c, 4 * noise.astype(c.dtype)), changes)
    pending = jax.tree.map(
        lambda share, size, change: jnp.where(finite & (2 * change >= size), 0, share),
        state.pending,
        sizes,
        changes,
    )
    num_pending = tree.total(jax.tree.map(lambda p, s: (p > 0).astype(s.dtype), pending, sizes))
    # Across a kink the gradient changes by about its own size, however far the solution is.
    smooth = tree.largest(changes) >= 4 * tree.largest(sizes)
    helped = jnp.where(state.num_pending == 0, smooth, num_pending < state.num_pending)
    # A probe that left the function's domain is tried again, closer.
    failed = jnp.where(finite, ~helped, state.radius < tight_tolerance(machine.x))
    state = state._replace(
        reach=jnp.where(failed, jnp.minimum(10 * reach, jnp.finfo(reach.dtype).max), reach),
        streak=jnp.where(failed, 0, state.streak),
        radius=jnp.where(failed, 0, jnp.where(finite, state.radius, state.radius / 10)),
        pending=pending,
        num_pending=jnp.where(finite, num_pending, state.num_pending),
    )
    return state, finite & helped & (num_pending == 0)


def _typical(machine: MachineState) -> Array:
    return machine.size / max(tree.count(machine.x), 1) ** 0.5


def _scales(machine: MachineState, floor: Array) -> Tree:
    """Each variable is judged by its own size, a small one by the typical size, or by 1 at most."""
    least = jnp.maximum(jnp.minimum(_typical(machine), 1), floor)
    sizes = jax.tree.map(jnp.abs, tree.widen(machine.x))
    return jax.tree.map(lambda size: jnp.maximum(size, least.astype(size.dtype)), sizes)
