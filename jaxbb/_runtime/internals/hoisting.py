"""Taking the numbers out of a jaxpr, so that new ones need no new program."""

import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from jaxbb._runtime.internals.fingerprints import is_from_library
from jaxbb._runtime.internals.jaxprs import detach, equations, with_inputs

# Past this many, scalars are the coefficients of unrolled code, and would slow it as variables.
_MOST_SCALARS = 256
_TAKE_INTEGERS = ("convert_element_type", "jit", "random_seed")
# What `contents` leaves out of its text, and the parameters that it writes there.
_PLUMBING = ("broadcast_in_dim", "convert_element_type", "copy", "jit", "pvary", "reshard")
_COUNTS = ("y", "start_indices", "limit_indices", "length")


def hoist(closed: Any, name: str) -> tuple[Any, list[Any]]:
    """A jaxpr that takes the constants and the top-level literals first, and their values."""
    jaxpr, hoisted = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    if any(isinstance(v.aval, jax.ref.AbstractRef) for v in hoisted):
        raise TypeError(
            f"{name} closes over a mutable array from jax.new_ref, which could change during a "
            "solve. Read it first, as ref[...], and close over that or pass it in args."
        )
    scalars = sum(_is_data(v, equation) for equation in jaxpr.eqns for v in equation.invars)
    few = scalars + sum(not v.aval.shape for v in hoisted) <= _MOST_SCALARS

    def operand(atom: Any, equation: Any = None) -> Any:
        if not (few and _is_data(atom, equation)):
            return atom
        hoisted[variable := core.Var(atom.aval)] = _value(atom)
        return variable

    rewritten = []
    for equation in jaxpr.eqns:
        operands = [operand(v, equation) for v in equation.invars]
        same = all(map(operator.is_, operands, equation.invars))
        rewritten.append(_detached(equation if same else equation.replace(invars=operands)))
    outputs = list(map(operand, jaxpr.outvars))
    return with_inputs(jaxpr, [*hoisted, *jaxpr.invars], outputs, rewritten), [*hoisted.values()]


def contents(jaxpr: Any, values: list[Any], num_consts: int) -> tuple[list[Any], str]:
    """All the numbers of a hoisted jaxpr, and its arithmetic as text that no device changes.

    Stored checksums depend on both, and on the order of the numbers.
    """
    hoisted = dict(zip(jaxpr.invars[num_consts:], values[num_consts:], strict=False))

    def sources(jaxpr: Any) -> Iterator[Any]:
        for equation in [*jaxpr.eqns, None]:
            for atom in jaxpr.outvars if equation is None else equation.invars:
                if _is_data(atom, equation):
                    yield atom
                elif isinstance(atom, core.Var) and atom in hoisted:
                    yield hoisted[atom]
            for body in [] if equation is None else _bodies(equation):
                yield from getattr(body, "consts", ())
                yield from sources(body.jaxpr if isinstance(body, core.ClosedJaxpr) else body)

    found, words = [*values[:num_consts], *sources(jaxpr)], []
    if sum(isinstance(v, core.Literal) or not np.ndim(v) for v in found) > _MOST_SCALARS:
        found = [v for v in found if not isinstance(v, core.Literal)]
    counted = set(map(id, found))
    for equation in equations(jaxpr):
        if equation.primitive.name not in _PLUMBING:
            words.append(equation.primitive.name)
        literals = [v for v in equation.invars if isinstance(v, core.Literal)]
        words += [str(v.val) for v in literals if id(v) not in counted]
        words += [str(equation.params[name]) for name in _COUNTS if name in equation.params]
    return [_value(v) if isinstance(v, core.Literal) else v for v in found], " ".join(words)


def _value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _is_data(literal: Any, equation: Any) -> bool:
    if not isinstance(literal, core.Literal):
        return False
    name = None if equation is None else equation.primitive.name
    if name == "pow" and literal is equation.invars[1] and literal.val in (-1, 0.5, 2, 3):
        return False  # XLA has far faster code for these
    dtype = np.asarray(literal.val).dtype
    return (
        dtype.kind in "fc"
        or dtype == jnp.bfloat16
        or (dtype.kind in "iu" and name in _TAKE_INTEGERS)
    )


def _bodies(equation: Any) -> list[Any]:
    """The code of the user's that an equation holds."""
    name, params = equation.primitive.name, equation.params
    if name == "while":
        return [params["body_jaxpr"], params["cond_jaxpr"]]
    if name == "cond":
        return list(params["branches"])
    is_users = name == "jit" and not is_from_library(params["jaxpr"].jaxpr)
    return [params["jaxpr"]] if is_users or name in ("scan", "remat2") else []


def _detached(equation: Any) -> Any:
    """A jitted function keeps its constants to itself, so the cached program must get copies."""
    body = equation.params.get("jaxpr")
    if equation.primitive.name != "jit" or not body.consts:
        return equation
    copy = core.ClosedJaxpr(body.jaxpr, list(map(detach, body.consts)))
    return equation.replace(params=equation.params | {"jaxpr": copy})
