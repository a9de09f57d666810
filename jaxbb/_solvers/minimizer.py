"""`Minimizer`: a descent, stepped by the user's own loop."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _inputs as inputs
from jaxbb import _tree as tree
from jaxbb._compat import format1, stop_tests
from jaxbb._compat.migrate import migrate
from jaxbb._methods.solve import SolveState, make_solution
from jaxbb._packing import Packing
from jaxbb._runtime import debugging, lazy, sharding
from jaxbb._runtime.drive import drive
from jaxbb._runtime.loop import DriveOptions, Loop, compile_loop, write_log
from jaxbb._runtime.reporting import ProgressBar
from jaxbb._solution import History, Point, Solution, Status
from jaxbb._solvers.minimize import minimize
from jaxbb._solvers.models import Rest, call_precisely, on_variables, split_model
from jaxbb._solvers.problem import MinimizeOptions, make_options
from jaxbb._solvers.resuming import (
    MinimizerState,
    Origin,
    as_counted,
    keep_direction,
    read_state,
    remaining,
    same_layout,
    whole_model,
)
from jaxbb._tree import Tree
from jaxbb.prox._resolve import check_prox, warn_of_pairs


class Minimizer:
    """`minimize`, one evaluation at a time, for loops of your own and for checkpoints.

    Each method is compiled, and works under `jax.jit`, `jax.vmap` and `jax.lax.scan`. The steps
    have no derivatives: differentiate `minimize` instead.

    Args:
        fun: The objective, ``fun(x, *args, **kwargs)``.
        **options: The keyword arguments of `minimize`.

    Examples:
        >>> import jaxbb
        >>> solver = jaxbb.Minimizer(lambda x, a: (x - a) ** 2, tol=1e-4)
        >>> state = solver.init(0.0, 3.0)
        >>> while not solver.done(state):
        ...     state = solver.step(state, 3.0)
        >>> round(float(solver.result(state).x), 3)
        3.0
    """

    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        inputs.check_function(fun)
        if "args" in options or "kwargs" in options:
            raise TypeError(
                "Minimizer takes args and kwargs in each call: init(x0, *args), step(state, *args)."
            )
        parameters = inspect.signature(minimize).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
        inputs.check_keywords("Minimizer", options, defaults)
        self._fun = fun
        self._options = make_options(defaults | options)
        self._bar = ProgressBar() if self._options.run.progress else None

    def init(self, x0: Tree, *args: Any, **kwargs: Any) -> MinimizerState:
        """The state after the first evaluation, at ``x0`` or the nearest feasible point."""

        def start(x0: Tree) -> MinimizerState:
            x, rest = split_model(x0)
            check_prox(self._options.prox, x := inputs.prepare_start(x))
            return self._call(_start, x, inputs.prepare_args(args, kwargs), rest)

        warn_of_pairs(self._options.prox, x0, stacklevel=3)
        return inputs.as_list_or_array(start, x0.x if isinstance(x0, Solution) else x0)

    def step(self, state: MinimizerState, *args: Any, **kwargs: Any) -> MinimizerState:
        """The state after one more evaluation. A state that is done comes back unchanged.

        If the data has changed since the state was made, in ``args`` or wherever ``fun`` reads it,
        the search begins anew from the current point, and goes on until it has taken one step. The
        counts, the history and the budget run on.
        """
        _, current = _read("step", state)
        if format1.is_old(state):
            state = migrate(state, self.init(current.x, *args, **kwargs))
        args = inputs.prepare_args(args, kwargs)
        return self._call(_step, state._replace(rest=None), args, state.rest)

    def done(self, state: MinimizerState) -> Array:
        """Whether the solve has ended, for any reason."""
        return _read("done", state)[0].done

    def result(self, state: MinimizerState) -> Solution:
        """The best point so far. Its status is ``RUNNING`` until the solve is done."""
        solve, point = _read("result", state)
        moves_per_step = getattr(self._options.rule, "moves_per_step", 1)
        point = point._replace(x=whole_model(state, point.x), grad=tree.conj(point.grad))
        solution = make_solution(point, as_counted(solve, state.origin), moves_per_step)
        return dataclasses.replace(solution, history=state.history)

    def _call(self, function: Callable, first: Any, args: tuple, rest: Rest | None) -> Any:
        fun, options = on_variables(rest, self._fun, self._options)
        state = call_precisely(function, fun, first, args, options, self._bar)
        return state._replace(rest=rest)


def _read(method: str, state: Any) -> tuple[SolveState, Point]:
    if not isinstance(state, MinimizerState):
        raise TypeError(f"{method} takes the state from init or step, not {type(state).__name__}.")
    return read_state(state)


def _start(
    fun: Callable, x0: Tree, args: tuple, options: MinimizeOptions, bar: ProgressBar | None
) -> MinimizerState:
    x0 = options.place(fun, inputs.strengthen(x0), args)
    loop, packing = _loop(fun, x0, args, options, options.run.budget())
    state = _blank(loop.init(), options.checksum(fun, x0, args), options.run.history_length)
    return packing.unpack_within(_advance(loop, state, jnp.array(False), bar))


def _step(
    fun: Callable,
    state: MinimizerState,
    args: tuple,
    options: MinimizeOptions,
    bar: ProgressBar | None,
) -> MinimizerState:
    assert state.origin is not None
    options = keep_direction(options, state.solve)
    x = options.place(fun, read_state(state)[1].x, args)
    checksum, counted = options.checksum(fun, x, args), as_counted(state.solve, state.origin)
    changed = checksum != state.origin.checksum
    if debugging.is_interpreted():  # fun is not traced, so only its gradient can show a change
        grad = options.objective(fun, x, args)(x)[1]
        changed |= tree.max_abs(tree.subtract(grad, read_state(state)[1].grad)) > 0
    origin = tree.where(
        changed, Origin(checksum, counted.num_steps, counted.num_evals), state.origin
    )
    loop, packing = _loop(fun, x, args, options, remaining(options.run.budget(), origin.num_evals))
    fresh = _blank(loop.init(), checksum, options.run.history_length)
    as_stored = packing.unpack_within(fresh.solve)
    solve = stop_tests.renewed(state.solve, as_stored)
    if not same_layout(solve, as_stored):
        raise ValueError(
            "This state was made with other options, or fun now returns other types or shapes. Go "
            "on from its point with init(result(state).x, *args)."
        )
    if not same_layout(state.history, fresh.history):
        state = state._replace(history=fresh.history)
    # A state from a checkpoint, or from outside shard_map, may not be laid out as a step needs it.
    state = state._replace(solve=packing.pack_within(solve, fresh.solve), origin=origin)
    state = sharding.spread_like(state, fresh)
    solve = lazy.update(changed, lambda _, new: new, state.solve, fresh.solve)
    return packing.unpack_within(_advance(loop, state._replace(solve=solve), changed, bar))


def _loop(
    fun: Callable, x: Tree, args: tuple, options: MinimizeOptions, budget: Array
) -> tuple[Any, Packing]:
    """The loop, and the packing of the states that it takes."""
    options = options.packed_for_storing(x)
    x = options.run.packing.pack(x)
    evaluate = options.objective(fun, x, args)
    method = (
        options.constrained(x, evaluate, args)
        if options.constraints
        else options.descent(x, evaluate)
    )
    loop = dataclasses.replace(options.run.around(method), max_evals=budget).loop(evaluate)
    return loop if debugging.is_interpreted() else compile_loop(loop), options.run.packing


def _blank(solve: SolveState, checksum: Array, history_length: int) -> MinimizerState:
    state = MinimizerState(solve, None, Origin(checksum, solve.num_steps, solve.num_evals))
    if not history_length:
        return state
    point = read_state(state)[1]
    entry = (point.value, point.optimality, point.optimality)
    log = (jnp.full_like(like, debugging.padding(), shape=history_length) for like in entry)
    return state._replace(history=History(*log))


def _advance(
    loop: Any, state: MinimizerState, restarted: Array, bar: ProgressBar | None
) -> MinimizerState:
    """One evaluation; or, once ``restarted``, as many as it takes to move."""

    def advance(carry: tuple[MinimizerState, Array]) -> tuple[Any, None]:
        old, pending = carry
        # Under vmap a problem may wait for the others, and the callback must pass over it.
        status = jnp.where(pending, old.solve.status, Status.STOPPED.value)
        solve, entry = loop.step(old.solve._replace(status=status))
        if bar is not None:
            shown = (as_counted(solve, old.origin).num_evals, entry, solve.done)
            lax.cond(pending, lambda: bar.show_iteration(*shown), lambda: None)
        log = write_log(old.history, as_counted(old.solve, old.origin).num_evals, entry)
        pending = restarted & ~solve.done & (solve.num_steps == 0)
        return (old._replace(solve=solve, history=log), pending), None

    # The driver stops every derivative, so one that was asked for would silently be zero.
    _refuse_derivatives((state, getattr(loop.step, "consts", None)))
    steps = Loop(lambda: (state, ~state.solve.done), advance, lambda c: ~c[1], lambda c: c[0])
    return drive(steps, DriveOptions(in_step=True))[0]


@jax.custom_jvp
def _refuse_derivatives(inputs: Tree) -> Tree:
    return inputs


@_refuse_derivatives.defjvp
def _explain_refusal(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "The steps of a Minimizer have no useful derivative. Differentiate jaxbb.minimize, "
        "starting it at Minimizer.result(state).x if you like, or wrap the inputs in "
        "jax.lax.stop_gradient."
    )
