"""One turn of the machine, as one update of a training loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._core import lazy
from jaxbb._core.machine.assembly import make_machine
from jaxbb._core.machine.geometry import make_geometry
from jaxbb._core.machine.turn import Machine, MachineState, Verdict
from jaxbb._settings import settings, static
from jaxbb._transforms import contract, leafwise
from jaxbb._transforms.free import FreeMachine
from jaxbb._transforms.guard import Guard
from jaxbb._transforms.moments import measure
from jaxbb._tree import Tree
from jaxbb.rules._deflected import deflected
from jaxbb.safeguards._backtracking import gll


class BBState(NamedTuple):
    """The state of `jaxbb.bb`. Users store it, so its layout must not change."""

    accepted_params: Tree  # the last parameters that the safeguard accepted
    step_size: Array  # the length t of the step just proposed from them
    leaf_scales: Array  # each leaf's step length over t, in the order of the leaves
    machine: MachineState  # with None for the two fields above


@settings
class Options:
    rule: Any
    safeguard: Any  # None for `Guard`
    prox: Any
    initial_step: Any
    bends: bool = static()
    per_leaf: bool = static()

    def machine(self, x: Tree, scales: Array, has_values: bool) -> Machine:
        # A machine that bends applies the scales by itself.
        diagonal = leafwise.per_leaf(scales, x) if self.per_leaf and not self.bends else None
        geometry, search = make_geometry(self.prox, diagonal, x), self.safeguard or gll()
        machine = make_machine(
            self.rule, search, geometry, self.initial_step, x, steps_may_change=True
        )
        if self.safeguard is None:
            return dataclasses.replace(machine, safeguard=Guard(has_values))
        return machine


def start(options: Options, params: Tree) -> BBState:
    # Never empty, which orbax would refuse.
    scales = jnp.ones(max(len(jax.tree.leaves(params)), 1), tree.scalar_dtype(params))
    machine = options.machine(params, scales, has_values=False)
    state = machine.init(params)
    if not isinstance(machine.rule, deflected):
        state = state._replace(direction=None)
    return contract.unaliased(_pack(state, scales))


def _pack(state: MachineState, scales: Array) -> BBState:
    absent: Any = None
    return BBState(state.x, state.step, scales, state._replace(x=None, step=absent))


def turn(
    options: Options, gradient: Tree, state: BBState, x: Tree, value: Array | None
) -> tuple[Tree, BBState]:
    """The update that takes ``x`` to the next trial, and the new state."""
    old = state.machine._replace(x=state.accepted_params, step=state.step_size)
    scales, x = state.leaf_scales, tree.cast_like(x, old.x)
    gradient = tree.cast_like(gradient, old.gradient)
    machine = options.machine(x, scales, value is not None)
    geometry = machine.geometry
    moments = measure(x, old.x, gradient, old.gradient, old.step * scales)
    if geometry.prox is None and geometry.diagonal is None and old.direction is None:
        machine = FreeMachine(**vars(machine), moments=moments, scales=scales, bends=options.bends)
    if value is not None and (penalty := geometry.penalty(x)) is not None:
        value = value + penalty.astype(value.dtype)

    verdict = machine.judge(old, x, value, gradient)
    accept = _accepts(machine, old, x, verdict)
    new = machine.advance(old, x, value, gradient, verdict._replace(accept=accept))
    new = new._replace(step=_held_at_rest(old, new, gradient, verdict))
    if options.per_leaf:
        scales = jnp.where(accept & (old.count > 0), leafwise.adapt(scales, moments), scales)
    return _update(machine, old, new, x, gradient), _pack(new, scales)


def _accepts(machine: Machine, old: MachineState, x: Tree, verdict: Verdict) -> Array:
    """The verdict, amended for a loop that cannot stop and whose loss may change under it."""
    # A search that has nothing left to shorten compares with a value that no longer holds.
    exhausted = (verdict.length <= tree.epsilon(x) * old.size) & old.retried
    exhausted |= old.step <= jnp.finfo(old.step.dtype).tiny
    may_start = jnp.array(True)
    if machine.geometry.prox is not None:
        gap = tree.max_abs(tree.subtract(machine.geometry.land(x, jnp.zeros_like(old.step)), x))
        may_start = old.retried | (gap <= 8 * tree.epsilon(x) * tree.max_abs(x))
    return verdict.finite & jnp.where(old.count == 0, may_start, verdict.accept | exhausted)


def _held_at_rest(old: MachineState, new: MachineState, gradient: Tree, verdict: Verdict) -> Array:
    """The new step length. It grows while steps move nothing, which at a solution is for ever."""
    idle = (verdict.length == 0) & (old.count > 0) & (new.step > old.step)
    reach = old.step * lazy.when(idle, lambda: tree.norm(gradient), old.step, gradient)
    lost_in_rounding = (reach > 0) & (reach < jnp.maximum(old.size, 1))
    return jnp.where(idle & ~lost_in_rounding, old.step, new.step)


def _update(
    machine: Machine, old: MachineState, new: MachineState, x: Tree, gradient: Tree
) -> Tree:
    geometry, waiting = machine.geometry, new.count == 0
    if isinstance(machine, FreeMachine):
        move = machine.move(old, new, x, gradient)
        return contract.as_update(tree.where(waiting, tree.zeros_like(move), move), x)
    if new.direction is None:
        new = new._replace(direction=geometry.direction(new.gradient))
    # Until a feasible point with a finite gradient arrives, there is only the projection to take.
    aim = tree.where(waiting, x, machine.aim(new))
    target = geometry.land(aim, jnp.where(waiting, 0, new.step))
    if geometry.prox is None:
        return contract.as_update(tree.subtract(target, x), x)
    return contract.update_within(geometry.prox, target, x)
