"""A user's function as a compiled solve sees it: a form that is fixed, and numbers that are not."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbb._live import Live
from jaxbb._runtime.internals import Traced
from jaxbb._runtime.internals.broadcasts import warn_of_columns
from jaxbb._runtime.internals.fingerprints import (
    HoldsTracer,
    Key,
    fingerprint,
    fingerprint_of_gradient,
)
from jaxbb._runtime.internals.hoisting import contents, hoist
from jaxbb._runtime.internals.jaxprs import detach
from jaxbb._settings import is_numeric, is_traced


class Signature(NamedTuple):
    """How a solver calls one of the live objects."""

    callee: int
    structure: Any
    leaves: tuple  # the type of an array, the position of a live object, or a `Key`


class Unread(Exception):
    """A solver has called a function in a way for which it has not been traced yet."""


class Data(NamedTuple):
    arrays: list[Any]
    scalars: dict[str, Any]  # one vector for each dtype, since each argument costs a transfer


@dataclasses.dataclass(frozen=True)
class Form:
    """All of a traced call but its data."""

    key: Any  # None if nothing can tell it from another, so that no program is shared
    replays: bool  # whether the jaxpr can stand for the function under differentiation
    packed: tuple  # for each value in turn, the dtype of the vector that holds it, if one does
    constants: tuple  # those vectors as bytes, if they are to be compiled in
    num_consts: int  # how many of the values were constants; the others were literals
    structure: Any
    outputs: tuple  # a `Key` for each that is no array
    jaxpr: Any = dataclasses.field(compare=False)

    def values(self, data: Data) -> list[Any]:
        known = {dtype: np.frombuffer(raw, dtype) for dtype, raw in self.constants}
        scalars = {dtype: iter(vector) for dtype, vector in (known | data.scalars).items()}
        arrays = iter(data.arrays)
        return [next(arrays if dtype is None else scalars[dtype]) for dtype in self.packed]


def is_dynamic(leaf: Any) -> bool:
    if type(leaf).__name__ == "ArrayImpl":  # the usual case, which `isinstance` is slow to confirm
        return True
    return is_numeric(leaf) and (isinstance(leaf, np.generic) or not isinstance(leaf, int))


def read(signature: Signature, lives: Sequence[Live], bakes: bool) -> tuple[Form, Data]:
    """Trace a call."""
    function, returned = lives[signature.callee], list[Any]()

    def call(*arrays: Any) -> list[Any]:
        given = iter(arrays)
        args = signature.structure.unflatten(
            lives[v] if isinstance(v, int) else v.value if isinstance(v, Key) else next(given)
            for v in signature.leaves
        )
        leaves, structure = jax.tree.flatten(function(*args))
        returned[:] = structure, tuple(None if _is_output(v) else Key(v) for v in leaves)
        return list(filter(_is_output, leaves))

    types = [v for v in signature.leaves if not isinstance(v, int | Key)]
    num_variables = min(signature.structure.children()[0].num_leaves, len(types))
    closed = jax.make_jaxpr(call)(*types)
    warn_of_columns(closed, num_variables, function.name)
    jaxpr, values = hoist(closed, function.name)
    try:
        key, replays = fingerprint(jaxpr), True
    except HoldsTracer:
        key, replays = fingerprint_of_gradient(call, types, num_variables), False
    packed = tuple(
        v.dtype.name if isinstance(v, np.ndarray) and not v.ndim else None for v in values
    )
    groups: dict[Any, list[Any]] = {}
    for dtype, value in zip(packed, values, strict=True):
        groups.setdefault(dtype, []).append(value)
    arrays = list(map(detach, groups.pop(None, [])))
    scalars = {dtype: np.array(group, dtype) for dtype, group in groups.items()}
    constants = tuple((dtype, vector.tobytes()) for dtype, vector in scalars.items() if bakes)
    form = Form(key, replays, packed, constants, len(closed.consts), *returned, jaxpr)  # type: ignore[call-arg]
    return form, Data(arrays, {} if bakes else scalars)


def _is_output(leaf: Any) -> bool:
    integer = is_numeric(leaf) and not np.ndim(leaf) and jnp.result_type(leaf).kind in "biu"
    return is_traced(leaf) or (is_numeric(leaf) and not integer)


class StandIn:
    """Takes the place of a live object while a solve is traced, and keeps no hold on it."""

    def __init__(
        self, index: int, calls: Mapping[Signature, Any], lives: Callable[[], Sequence[Live]]
    ) -> None:
        self._index, self._lives = index, lives
        self._calls = {
            signature: (form, form.values(data))
            for signature, (form, data) in calls.items()
            if signature.callee == index
        }

    @property
    def name(self) -> str:
        return self._lives()[self._index].name

    def __call__(self, *args: Any) -> Any:
        structure: Any
        leaves, structure = jax.tree.flatten(args)
        signature = Signature(self._index, structure, tuple(map(_describe, leaves)))
        if signature not in self._calls:
            raise Unread(signature)
        form, values = self._calls[signature]
        if not form.replays:
            lives = self._lives()
            real = [lives[v._index] if isinstance(v, StandIn) else v for v in leaves]
            return lives[self._index](*structure.unflatten(real))
        flat = jax.tree.structure([0] * len(form.jaxpr.outvars))
        results = iter(Traced(values, form.jaxpr, flat)(*filter(is_dynamic, leaves)))
        return form.structure.unflatten(
            next(results) if v is None else v.value for v in form.outputs
        )

    def contents(self) -> tuple[list[Any], str]:
        """The numbers and the arithmetic of the function, if the solver calls it."""
        for form, values in self._calls.values():
            return contents(form.jaxpr, values, form.num_consts)
        return [], ""


def _describe(leaf: Any) -> Any:
    if isinstance(leaf, StandIn):
        return leaf._index
    return jax.typeof(leaf) if is_dynamic(leaf) else Key(leaf)
