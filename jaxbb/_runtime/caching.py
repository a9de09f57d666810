"""Compiling a solve once, and running it on the data as it is at each call.

The user's functions are traced at each call, apart from the solver, which is cheap. The program is
looked up by the form of those traces, and their numbers are its arguments. So it holds neither the
functions nor their data, and nothing has to guess whether they have changed.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbb._live import Live
from jaxbb._runtime import debugging, reporting
from jaxbb._runtime.internals.fingerprints import Key, key_of_attributes
from jaxbb._runtime.internals.jaxprs import detach, is_staged, is_transformed
from jaxbb._runtime.stand_ins import Signature, StandIn, Unread, is_dynamic, read

_MOST_PROGRAMS = 256  # each holds memory maps, of which a process has only so many
_LIVES = contextvars.ContextVar[list[Live]]("lives")


class _Call(NamedTuple):
    """What is fixed about a call, apart from the user's functions."""

    function: Callable
    structure: Any
    leaves: tuple  # an array's type, `Live`, `Callback`, or the keys of a leaf and its attributes
    bakes: bool  # whether scalars are compiled in, as they are for the rest of an outer jit
    context: tuple  # the settings of JAX that change how the solver calls the functions


@dataclasses.dataclass
class _Program:
    run: Callable
    lacks: Signature | None = None  # a call that it needs traced too, once that has come to light


def call_compiled(function: Callable, owner: Any, *arguments: Any) -> Any:
    """``function(owner, *arguments)`` under `jax.jit`, compiled again only if its form changes.

    Arrays and Python floats among the leaves are traced. ``owner``, if it is callable, the
    functions among the leaves, and whatever is marked `Live` are read anew at each call:
    ``function`` can call them, or pass them to each other, and no more. All else is static.
    """
    given = Live(owner) if callable(owner) else owner, *arguments
    structure: Any
    leaves, structure = jax.tree.flatten(mark_live(given))
    transformed = is_transformed()
    staged = transformed and is_staged()

    def interpret() -> Any:
        return debugging.interpret(lambda: function(*structure.unflatten(map(_unwrap, leaves))))

    if not transformed and jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return interpret()
    if staged or not any(debugging.flags()):
        return _run(function, structure, leaves, staged)
    with debugging.checking(False, False):
        result = _run(function, structure, leaves, staged)
    try:
        debugging.check_result(result)
    except FloatingPointError:
        if transformed:
            raise
    else:
        return result
    return interpret()  # which raises in the user's code, if the fault is there


def mark_live(tree: Any) -> Any:
    """``tree`` with its functions marked. A part with an ``init`` is the solver's to look into."""

    def mark(leaf: Any) -> Any:
        is_function = callable(leaf) and not hasattr(leaf, "init")
        return Live(leaf, getattr(leaf, "__name__", "a function")) if is_function else leaf

    return jax.tree.map(mark, tree)


def _unwrap(leaf: Any) -> Any:
    if isinstance(leaf, reporting.Callback):
        return leaf.value
    return jnp.asarray(detach(leaf)) if is_dynamic(leaf) else leaf


def _run(function: Callable, structure: Any, leaves: list[Any], staged: bool) -> Any:
    if staged:  # the program may then outlive this call, and must keep its callback
        leaves = [leaf.value if isinstance(leaf, reporting.Callback) else leaf for leaf in leaves]
    context = jax.enable_x64.value, jax.sharding.get_abstract_mesh(), debugging.flags()
    # A solve within an objective passes its scalars on, for the outer solve to hoist.
    bakes = staged and _LIVES.get(None) is None
    call = _Call(function, structure, tuple(map(_describe, leaves)), bakes, context)
    lives = [leaf for leaf in leaves if isinstance(leaf, Live)]
    with contextlib.ExitStack() as stack:
        stack.callback(_LIVES.reset, _LIVES.set(lives))
        arrays = [
            stack.enter_context(leaf.lent())
            if isinstance(leaf, reporting.Callback)
            else detach(leaf)
            for leaf in leaves
            if isinstance(leaf, reporting.Callback) or is_dynamic(leaf)
        ]
        return _read_and_run(call, lives, arrays)


def _describe(leaf: Any) -> Any:
    if isinstance(leaf, Live | reporting.Callback):
        return type(leaf)
    if is_dynamic(leaf):
        return jax.typeof(leaf)
    return Key(leaf), key_of_attributes(leaf) if hasattr(leaf, "init") else None


def _read_and_run(call: _Call, lives: list[Live], arrays: list[Any]) -> Any:
    """A solver shows how it calls the user's functions one call at a time, by asking for it."""
    forms: tuple = ()
    data: list[Any] = []
    while True:
        shared = all(form.key is not None for _, form in forms)
        program = (_shared_program if shared else _program)(call, forms)
        if program.lacks is None:
            try:
                return _on_their_mesh(program.run, arrays, data)
            except Unread as unread:
                program.lacks = unread.args[0]
        form, own = read(program.lacks, lives, call.bakes)
        forms, data = (*forms, (program.lacks, form)), [*data, own]


def _on_their_mesh(program: Callable, *operands: Any) -> Any:
    """`jax.vmap` over an explicit axis needs its mesh in context, which may not have been set."""
    traced = [v for v in jax.tree.leaves(operands) if isinstance(v, jax.core.Tracer)]
    meshes = [m for m in (jax.typeof(v).sharding.mesh for v in traced) if m.explicit_axes]
    if not meshes or not jax.sharding.get_abstract_mesh().empty:
        return program(*operands)
    whole = jax.NamedSharding(meshes[0], jax.P())

    def place(v: Any) -> Any:
        return jax.reshard(v, whole) if jax.typeof(v).sharding.mesh.empty else v

    with jax.sharding.use_abstract_mesh(meshes[0]):
        return program(*jax.tree.map(place, operands))


def _program(call: _Call, forms: tuple) -> _Program:
    def solve(arrays: list[Any], data: list[Any]) -> Any:
        calls = {key: (form, own) for (key, form), own in zip(forms, data, strict=True)}
        given, count, leaves = iter(arrays), 0, list[Any]()
        for kind in call.leaves:
            if kind is Live:
                leaves.append(StandIn(count, calls, _LIVES.get))
                count += 1
            elif kind is reporting.Callback:
                leaves.append(reporting.Lent(next(given)))
            else:
                leaves.append(kind[0].value if isinstance(kind, tuple) else next(given))
        return call.function(*call.structure.unflatten(leaves))

    return _Program(jax.jit(solve))


_shared_program = functools.lru_cache(maxsize=_MOST_PROGRAMS)(_program)
