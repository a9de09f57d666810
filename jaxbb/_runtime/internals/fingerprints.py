"""Keys that are equal only for jaxprs that compute the same, custom derivatives included."""

import dataclasses
import functools
import hashlib
import os
import types
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from jaxbb._runtime.internals.jaxprs import jaxpr_or_refusal, with_inputs
from jaxbb._settings import is_traced

# A rule often calls its own function, so rules are followed only as far as a solve and its
# derivative need them.
_ORDERS = 2
_DEPTH = 6  # of the wrappers around a host function, since closures may form a cycle
_VALUES = ("builtins", "jax", "jaxlib")
_FOLDERS = tuple(
    os.path.join(folder, "")
    for folder in (jax.__path__[0], os.path.dirname(os.path.dirname(os.path.dirname(__file__))))
)
_KNOWN: weakref.WeakKeyDictionary[Any, dict[int, "Key"]] = weakref.WeakKeyDictionary()


class HoldsTracer(Exception):
    """A custom derivative closes over a traced value, which its jaxpr can neither pass nor key."""


class Key:
    """A value with its type, hashed once, and compared by identity where it has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._hash, self._by_value = hash(value), True
        except TypeError:
            self._hash, self._by_value = id(value), False

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key) or type(self.value) is not type(other.value):
            return False
        return self.value is other.value or (self._by_value and bool(self.value == other.value))


def is_from_library(source: Any) -> bool:
    """Whether a jaxpr or a rule was written in JAX or here, and so reads no data of the user's."""
    return (source.debug_info.func_filename or "").startswith(_FOLDERS)


def fingerprint(jaxpr: Any, orders: int = _ORDERS) -> Key:
    known = _KNOWN.setdefault(jaxpr, {})
    if orders in known:
        return known[orders]
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, _of_array(atom.val)
        return numbers.setdefault(atom, len(numbers))

    parts: list[Any] = [(name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        atoms = tuple(map(name, (*equation.invars, *equation.outvars)))
        parts.append((equation.primitive, atoms, _of_parameters(equation, orders)))
    known[orders] = Key((*parts, *map(name, jaxpr.outvars)))
    return known[orders]


def fingerprint_of_gradient(function: Callable, inputs: list[Any], count: int) -> Any:
    """Of a function with its derivative by the first ``count`` inputs, and all of its data.

    ``None`` if some of that data is traced, or it has no such derivative.
    """

    def pull_back(*operands: Any) -> Any:
        return _pull_back(lambda *moving: function(*moving, *operands[count:]), operands[:count])

    closed = jaxpr_or_refusal(pull_back, *inputs)
    return None if isinstance(closed, Exception) or is_traced(closed.consts) else _of(closed, 0)


def key_of_attributes(part: Any) -> Any:
    """Of what a user's rule, direction or safeguard holds at this moment."""
    names = [*getattr(part, "__dict__", ()), *getattr(part, "__slots__", ())]
    leaves, structure = jax.tree.flatten([getattr(part, name, None) for name in names])
    return structure, *(Key(id(v)) if is_traced(v) else _of(v, 0) for v in leaves)


def _of_parameters(equation: Any, orders: int) -> Any:
    params = equation.params
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return tuple((name, _of(value, orders)) for name, value in params.items())
    body, rule = params["call_jaxpr"], params.get("bwd") or params["jvp_jaxpr_fun"]
    fixed = is_from_library(rule) and is_from_library(body.jaxpr) and not params["num_consts"]
    if fixed or not orders:
        return _of(body, orders), rule.debug_info.func_src_info
    traced = _trace_rule(equation)
    if isinstance(traced, jax.errors.UnexpectedTracerError):
        raise HoldsTracer from traced
    if isinstance(traced, Exception):  # it will refuse a solver too, whatever its data
        return _of(body, orders), type(traced)
    return _of(body, orders), _of(traced, orders - 1)


def _trace_rule(equation: Any) -> Any:
    """In the mode that it was written for."""
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(atom.aval) for atom in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    jaxpr = with_inputs(equation.params["call_jaxpr"].jaxpr, inputs, outputs, [alone])
    run, count = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, [])), equation.params["num_consts"]
    mode = _pull_back if equation.primitive.name == "custom_vjp_call" else _push_forward

    def differentiate(*operands: Any) -> Any:
        return mode(functools.partial(run, *operands[:count]), operands[count:])

    return jaxpr_or_refusal(differentiate, *(v.aval for v in inputs))


def _pull_back(function: Callable, operands: tuple) -> Any:
    results, pull = jax.vjp(lambda *moving: _floats(function(*moving)), *operands)
    return results, _floats(pull(results))


def _push_forward(function: Callable, operands: tuple) -> Any:
    tangents = [v if _floats([v]) else np.zeros(v.shape, jax.dtypes.float0) for v in operands]
    return jax.jvp(lambda *moving: _floats(function(*moving)), list(operands), tangents)


def _floats(arrays: Any) -> list[Any]:
    return [v for v in arrays if jnp.issubdtype(jax.typeof(v).dtype, jnp.inexact)]


def _of(value: Any, orders: int) -> Any:
    if value is None or type(value) in (int, bool, str):
        return value
    if isinstance(value, tuple | list):
        return tuple(_of(item, orders) for item in value)
    if isinstance(value, core.ClosedJaxpr):
        return fingerprint(value.jaxpr, orders), *map(_of_array, value.consts)
    if isinstance(value, core.Jaxpr):
        return fingerprint(value, orders)
    if isinstance(value, np.ndarray | jax.Array):
        return _of_array(value)
    return _of_callback(value)


def _of_callback(value: Any, depth: int = _DEPTH) -> Any:
    """A host function is made anew at each trace, and reads its data when it runs."""
    if isinstance(value, types.FunctionType):
        cells = [c.cell_contents for c in value.__closure__ or () if c != types.CellType()]
        if value.__code__.co_filename.startswith(_FOLDERS):  # JAX's tables are not written to
            cells = [tuple(v.items()) if type(v) is dict else v for v in cells]
        held = [*cells, value.__defaults__, value.__kwdefaults__]
        label: Any = value.__code__, id(value.__globals__)
    elif isinstance(value, functools.partial):
        label, held = tuple(value.keywords), [value.func, value.args, *value.keywords.values()]
    elif isinstance(value, types.MethodType):
        label, held = None, [value.__func__, value.__self__]
    elif type(value) is tuple:
        label, held = None, list(value)
    elif dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):
        label, held = type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]
    elif depth < _DEPTH and type(value).__module__.partition(".")[0] not in _VALUES:
        return id(value), Key(value)  # an object that is equal today may differ when it is read
    else:
        return Key(value)
    return (label, *(_of_callback(v, depth - 1) for v in held)) if depth else Key(value)


def _of_array(value: Any) -> Any:
    if is_traced(value):
        raise HoldsTracer
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.sha256(data).digest()
