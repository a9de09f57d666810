"""A loop as the drivers see it, and its log."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb._core.kernels import with_scalar_kernels
from jaxbb._core.reporting import ProgressBar
from jaxbb._core.solution import History
from jaxbb._core.tracing import Traced, trace, zeros_of


class Loop(NamedTuple):
    """Four functions, which may close over anything."""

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
    init = trace(loop.init)
    state = init.output_types()
    return Program(init, *(trace(part, state) for part in (loop.turn, loop.done, loop.finish)))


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


def run_alone(program: Program, options: DriveOptions) -> tuple[Any, History | None]:
    """One problem, in one `lax.while_loop`."""

    def turn(carry: tuple) -> tuple:
        state, count, log = carry
        state, entry = with_scalar_kernels(program.turn)(state)
        if options.progress is not None:
            options.progress.show_turn(count + 1, entry, program.done(state))
        return state, count + 1, write_log(log, count, entry)

    start = (program.init(), jnp.int32(0), empty_log(program, (options.history_length,)))
    state, _, log = lax.while_loop(lambda carry: ~program.done(carry[0]), turn, start)
    return program.finish(state), log
