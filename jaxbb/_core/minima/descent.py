"""A minimization: the machine, with a stop test, the best point and a status."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._core.machine.turn import Machine, MachineState, is_negligible, rounding
from jaxbb._core.minima import accuracy, best
from jaxbb._core.solution import (
    History,
    Point,
    Solution,
    Status,
    first_status,
    has_status,
    make_solution,
)
from jaxbb._core.tolerances import LEAST_SCALE
from jaxbb._tree import Tree
from jaxbb.rules._base import count_steps


class DescentState(NamedTuple):
    machine: MachineState
    value: Array  # these three describe machine.x
    aux: Any
    optimality: Array
    best: best.Best
    progress: best.Progress
    accuracy: accuracy.AccuracyState | None  # None when the user gave a tolerance
    status: Array
    num_evals: Array


@dataclasses.dataclass(frozen=True)
class Descent:
    """One turn is `ask`, the caller's evaluation, and `tell`."""

    machine: Machine
    tol: Array | None
    max_evals: Array

    def init(self, x0: Tree, value: Array, aux: Any) -> DescentState:
        """``value`` and ``aux`` give the types of what the objective returns."""
        machine = self.machine.init(x0)
        unknown = Point(x0, jnp.full_like(value, jnp.nan), x0, aux, jnp.nan + machine.step)
        return DescentState(
            # The objective may be more precise than the variables.
            machine=machine._replace(level=jnp.zeros_like(tree.widen(value))),
            value=unknown.value,
            aux=aux,
            optimality=unknown.optimality,
            best=best.init_best(unknown),
            progress=best.init_progress(unknown),
            accuracy=accuracy.init_accuracy(x0) if self.tol is None else None,
            status=first_status((~self.machine.geometry.feasible(x0), Status.INFEASIBLE)),
            num_evals=jnp.int32(0),
        )

    def ask(self, state: DescentState) -> Tree:
        """The point to evaluate next."""
        if state.accuracy is None:
            return self.machine.trial(state.machine)
        probing = accuracy.is_probing(state.accuracy)
        probe = accuracy.probe_point(state.accuracy, state.machine)
        aim = tree.where(probing, probe, self.machine.aim(state.machine))
        return self.machine.geometry.land(aim, jnp.where(probing, 0, state.machine.step))

    def tell(
        self, state: DescentState, x: Tree, value: Array, grad: Tree, aux: Any
    ) -> tuple[DescentState, History]:
        """Take in the smooth objective at ``x``. Returns the new state and an entry of history."""
        geometry, old, current = self.machine.geometry, state.machine, _current(state)
        if (penalty := geometry.penalty(x)) is not None:
            value = value + penalty.astype(value.dtype)
        verdict = self.machine.judge(old, x, value, grad)
        finite, starting, noise = verdict.finite, old.count == 0, rounding(x, value)
        optimality = jnp.where(finite, geometry.optimality(x, grad), jnp.nan)
        trial = Point(x, value, grad, aux, optimality)

        probing = (
            jnp.array(False) if state.accuracy is None else accuracy.is_probing(state.accuracy)
        )
        accept = verdict.accept & ~probing
        beats_best = finite & best.is_better(state.best, current, trial, noise)
        better = starting | (beats_best & ~probing)
        if state.accuracy is None:
            assert self.tol is not None
            converged = (accept | better) & (optimality <= self.tol)
        else:
            converged = state.accuracy.trying_zero & beats_best & (optimality == 0)
        better, accept = better | converged, accept | converged
        kept, accept = best.update_best(
            state.best, current, trial, finite & ~probing, better, accept
        )
        # A probe leaves the search as it was.
        retry = tree.where(
            probing, (old.step, old.safeguard), (verdict.retry_step, verdict.safeguard)
        )
        verdict = verdict._replace(accept=accept, retry_step=retry[0], safeguard=retry[1])
        machine = self.machine.advance(old, x, value, grad, verdict)

        num_evals = state.num_evals + 1
        negligible = is_negligible(old, verdict.length, LEAST_SCALE)
        progress = best.update_progress(state.progress, trial, finite, negligible, num_evals, noise)
        progress = tree.where(probing, state.progress, progress)
        stalled, test = progress.idle >= progress.patience(tree.count(x)), state.accuracy
        if test is not None:
            test, accurate = accuracy.update_accuracy(
                test, geometry, machine, trial, verdict, progress
            )
            converged |= accurate
            kept = kept._replace(is_current=kept.is_current | converged)
            stalled &= ~accuracy.is_probing(test)

        outward = ~starting & (machine.size > old.size)
        escaped = better & outward & (verdict.length >= _farthest(x))
        status = first_status(
            (starting & ~(finite & jnp.isfinite(machine.size)), Status.NONFINITE),
            (converged, Status.CONVERGED),
            (escaped | (value == -jnp.inf), Status.UNBOUNDED),
            (stalled & progress.blocked, Status.NONFINITE),
            (stalled, Status.PRECISION_LIMIT),
            (num_evals >= self.max_evals, Status.MAX_EVALS),
        )
        described = tree.where(
            accept, (value, aux, optimality), (state.value, state.aux, state.optimality)
        )
        state = DescentState._make((machine, *described, kept, progress, test, status, num_evals))
        return state, History(value, optimality, jnp.where(probing, 0, old.step))


def make_descent_solution(state: DescentState, rule: Any, *, latest: bool = False) -> Solution:
    """The best point so far, or the ``latest`` accepted one."""
    point = _current(state) if latest else state.best.point(_current(state))
    num_steps = count_steps(rule, jnp.maximum(state.machine.count - 1, 0))
    point = point._replace(grad=tree.conj(point.grad))
    return make_solution(point, state.status, num_steps, state.num_evals)


def is_done(state: DescentState) -> Array:
    return ~has_status(state.status, Status.RUNNING)


def _current(state: DescentState) -> Point:
    return Point(state.machine.x, state.value, state.machine.gradient, state.aux, state.optimality)


def _farthest(x: Tree) -> float:
    """A step so long that a few more like it would overflow ``x`` or its square."""
    ranges = [float(jnp.finfo(leaf.dtype).max) for leaf in jax.tree.leaves(x)]
    return min(float(jnp.finfo(tree.scalar_dtype(x)).max) ** 0.5 / 1000, min(ranges) / 16)
