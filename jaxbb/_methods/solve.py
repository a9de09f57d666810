"""The protocol of every solver, and all that they share around it.

A `Method` says where to evaluate, is told the result, and says whether it has finished. `Solve`
adds the budget, the counts, the callback, the entries of history and progress, and the answer.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb._best import Best, init_best
from jaxbb._packing import Packing
from jaxbb._runtime.loop import Loop
from jaxbb._runtime.reporting import consult
from jaxbb._solution import History, Point, Solution, Status, first_status, has_status, solution_at
from jaxbb._stored import stored
from jaxbb._tree import Tree


@stored
class SolveState(NamedTuple):
    method: Any
    best: Best
    status: Array
    num_steps: Array
    num_evals: Array

    @property
    def done(self) -> Array:
        return ~has_status(self.status, Status.RUNNING)


class Report(NamedTuple):
    """What a method makes of an evaluation."""

    state: Any
    best: Best  # after the method has offered it the trial
    trial: Point
    step: Array  # the length that led to the trial; 0 for the start and for a probe
    stepped: Array  # whether the trial counts as an accepted step
    status: Array
    num_evals: Any = 1  # more if the method also spent products with a Jacobian or a Hessian


class Method:
    """A solver. Under `jax.vmap` a finished problem is still told results, which are dropped."""

    moves_per_step: Any = 1

    def init(self) -> tuple[Any, Point]:
        """The method's own state, and the answer to give before any evaluation."""
        raise NotImplementedError

    def ask(self, solve: SolveState) -> Tree:
        """Where to evaluate next."""
        raise NotImplementedError

    def tell(self, solve: SolveState, x: Tree, output: Any) -> Report:
        """Take in what the function returned at ``x``."""
        raise NotImplementedError

    def first_status(self) -> Array:
        return first_status()

    def current(self, state: Any) -> Point | None:
        """The last accepted point, if `Best` may refer to it in place of keeping a copy."""
        return None

    def answer(self, solve: SolveState) -> Point:
        return solve.best.point(self.current(solve.method))

    def present(self, point: Point) -> Point:
        """A point as users are to see it. Work left for here is skipped unless they do."""
        return point

    def stop(self, state: Any, asked: Array) -> tuple[Any, Array]:
        """The state, and whether it has ended, once the callback has ``asked`` to stop."""
        return state, asked


@dataclasses.dataclass(frozen=True)
class Solve:
    method: Method
    max_evals: Array
    callback: Callable | None = None
    packing: Packing = dataclasses.field(default_factory=Packing)  # undone for the callback
    logs: bool = False  # unless it does, an iteration skips the passes that an entry would take

    def init(self) -> SolveState:
        (state, point), zero = self.method.init(), jnp.int32(0)
        best = init_best(point, is_current=self.method.current(state) is not None)
        return SolveState(state, best, self.method.first_status(), zero, zero)

    def tell(self, old: SolveState, x: Tree, output: Any) -> tuple[SolveState, History | None]:
        report = self.method.tell(old, x, output)
        num_steps = old.num_steps + report.stepped.astype("int32")
        num_evals = old.num_evals + report.num_evals
        new = SolveState(report.state, report.best, report.status, num_steps, num_evals)
        new = _end(new, num_evals >= self.max_evals, Status.MAX_EVALS)
        shown = self.method.present(report.trial)
        if self.callback is not None:
            latest = unpacked(make_solution(shown, new, self.method.moves_per_step), self.packing)
            asked = consult(self.callback, latest, report.stepped & ~old.done)
            state, stopped = self.method.stop(new.method, asked & ~new.done)
            new = _end(new._replace(method=state), stopped, Status.STOPPED)
        return new, History(shown.value, shown.optimality, report.step) if self.logs else None

    def result(self, state: SolveState) -> Solution:
        point = self.method.present(self.method.answer(state))
        return make_solution(point, state, self.method.moves_per_step)

    def loop(self, evaluate: Callable[[Tree], Any]) -> Loop:
        def step(state: SolveState) -> tuple[SolveState, History | None]:
            x = self.method.ask(state)
            return self.tell(state, x, evaluate(x))

        return Loop(self.init, step, lambda state: state.done, self.result)


def make_solution(point: Point, state: SolveState, moves_per_step: Any) -> Solution:
    return solution_at(point, state.status, -(-state.num_steps // moves_per_step), state.num_evals)


def unpacked(solution: Solution, packing: Packing) -> Solution:
    x, grad = map(packing.unpack, (solution.x, solution.grad))
    return dataclasses.replace(solution, x=x, grad=grad)


def _end(state: SolveState, ends: Array, status: Status) -> SolveState:
    return state._replace(status=jnp.where(ends & ~state.done, status.value, state.status))
