"""A loop as the drivers see it, and its log."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb._core import sharding
from jaxbb._core.driver.kernels import as_one_kernel, fits_one_kernel, with_scalar_kernels
from jaxbb._core.driver.reporting import ProgressBar
from jaxbb._core.solution import History
from jaxbb._core.tracing import Traced, trace, zeros_of


class Loop(NamedTuple):
    """Four functions, which may close over anything. The first array of the result is of ``x``."""

    init: Callable[[], Any]
    turn: Callable[[Any], tuple[Any, History | None]]  # the next state, and an entry for the log
    done: Callable[[Any], Array]
    finish: Callable[[Any], Any]


class Program(NamedTuple):
    """A `Loop` after tracing: a pytree whose leaves are all the data of one problem."""

    init: Traced
    turn: Traced
    done: Traced
    finish: Traced


class DriveOptions(NamedTuple):
    history_length: int = 0
    progress: ProgressBar | None = None
    lanes: int | None = None


def compile_loop(loop: Loop) -> Program:
    """Trace the loop, on a state whose sharding and varying axes no turn changes."""
    init = trace(loop.init)
    state, axes = init.output_types(), frozenset[Any]()
    if sharding.is_manual():
        # Where x varies each device has its own problem, and so its own counts and flags too.
        axes = sharding.varying_axes(jax.tree.leaves(trace(loop.finish, state).output_types())[0])
        state = trace(lambda: sharding.vary(init(), axes)).output_types()

    def steady_turn(old: Any) -> tuple[Any, History | None]:
        new, entry = loop.turn(old)
        return sharding.spread_like(new, old), sharding.vary(entry, axes)

    turn = trace(steady_turn, state)
    while sharding.placement(turn.output_types()[0]) != sharding.placement(state):
        state = turn.output_types()[0]
        turn = trace(steady_turn, state)
    if axes:
        sharding.refuse_communication(turn.jaxpr, axes)
    if sharding.placement(init.output_types()) != sharding.placement(state):
        init = trace(lambda first=init: sharding.spread_like(first(), state))
    return Program(init, turn, trace(loop.done, state), trace(loop.finish, state))


def blank_log(entry: History | None, shape: tuple[int, ...]) -> History | None:
    """A log of NaNs for entries like this one; ``None`` if its last axis is empty."""
    if not shape[-1]:
        return None
    return jax.tree.map(lambda like: jnp.broadcast_to(like + jnp.nan, shape), entry)


def empty_log(program: Program, shape: tuple[int, ...]) -> History | None:
    return blank_log(zeros_of(program.turn.output_types()[1]), shape)


def write_log(log: History | None, index: Any, entry: History) -> History | None:
    """``log`` with ``entry`` at ``index``. An index past the end writes nothing."""
    if log is None:
        return None
    return jax.tree.map(lambda column, new: column.at[index].set(new, mode="drop"), log, entry)


def run_alone(
    program: Program, options: DriveOptions, *, vectorized: bool = False
) -> tuple[Any, History | None]:
    """One problem, in one `lax.while_loop`. Under `jax.vmap` its scalars are ``vectorized``."""
    if vectorized:
        return _run(program, program.turn, options)
    if options.progress is None and is_one_kernel(program, options):
        return as_one_kernel(lambda program: _run(program, program.turn, options), program)
    return _run(program, with_scalar_kernels(program.turn), options)


def is_one_kernel(program: Program, options: DriveOptions) -> bool:
    """Whether `run_alone` compiles all of the solve as one CPU kernel, given no progress bar."""
    return not options.history_length and fits_one_kernel(program)


def _run(program: Program, step: Callable, options: DriveOptions) -> tuple[Any, History | None]:
    def turn(carry: tuple) -> tuple:
        state, count, log = carry
        state, entry = step(state)
        if options.progress is not None:
            options.progress.show_turn(count + 1, entry, program.done(state))
        return state, count + 1, write_log(log, count, entry)

    start = (program.init(), jnp.int32(0), empty_log(program, (options.history_length,)))
    state, _, log = lax.while_loop(lambda carry: ~program.done(carry[0]), turn, start)
    return program.finish(state), log
