"""Objects that hold settings, and the checks on what users put in them."""

import dataclasses
import difflib
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxbb._conversions import as_numbers

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program, and so cannot be traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def settings(cls: type[T]) -> type[T]:
    """Make ``cls`` a frozen dataclass and a pytree whose leaves are its traceable fields."""
    if check := vars(cls).get("__post_init__"):  # then users fill it in

        def convert_and_check(instance: T) -> None:
            for name in traced:
                label = f"{cls.__name__}'s {name}"
                vars(instance)[name] = as_numbers(getattr(instance, name), label)
            check(instance)

        cls.__post_init__ = convert_and_check  # type: ignore[attr-defined]
    made: Any = dataclasses.dataclass(frozen=True)(cls)
    fixed = [field.name for field in dataclasses.fields(made) if field.metadata.get("static")]
    traced = [field.name for field in dataclasses.fields(made) if field.name not in fixed]

    def flatten(instance: T) -> tuple[list, tuple]:
        return [getattr(instance, n) for n in traced], tuple(getattr(instance, n) for n in fixed)

    def unflatten(fixed_values: tuple, traced_values: Any) -> T:
        # JAX rebuilds pytrees around placeholders, which the constructor's checks would refuse.
        instance = object.__new__(made)
        instance.__dict__.update(zip(fixed + traced, (*fixed_values, *traced_values), strict=True))
        return instance

    jax.tree_util.register_pytree_node(made, flatten, unflatten)
    return made


def is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
    return isinstance(value, jax.Array | int | float | complex)


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_users(part: Any) -> bool:
    """Whether a direction or a rule runs any code of the user's."""
    ours = part is None or type(part).__module__.startswith("jaxbb.")
    return not ours or any(map(callable, jax.tree.leaves(part)))


def cast_settings(instance: T, dtype: np.dtype) -> T:
    """``instance`` with its float settings in the dtype of the solver's scalars."""

    def cast(leaf: Any) -> Any:
        real = is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf).astype(dtype) if real else leaf

    return jax.tree.map(cast, instance)


def check_values(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> None:
    """Refuse a tree of numbers unless ``holds``. Traced values show only at run time, and pass."""
    for leaf in jax.tree.leaves(value):
        if not is_numeric(leaf):
            raise TypeError(f"{name} must be {expected}, not {leaf!r}.")
        if not is_traced(leaf) and not np.all(holds(np.asarray(leaf))):
            raise ValueError(f"{name} must be {expected}, not {leaf}.")


def check_scalar(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> None:
    """As `check_values`, for one number. ``None`` passes."""
    if value is not None and (not is_numeric(value) or np.ndim(value)):
        cure = "" if isinstance(value, str) else " To try several, use jax.vmap."
        raise TypeError(f"{name} must be one number, {expected}, not {value!r}.{cure}")
    check_values(name, value, holds, expected)


def check_positive(name: str, value: Any) -> None:
    check_scalar(name, value, lambda v: (v > 0) & (v < np.inf), "positive and finite")


def check_non_negative(name: str, value: Any) -> None:
    check_scalar(name, value, lambda v: v >= 0, "zero or more")


def check_fraction(name: str, value: Any) -> None:
    check_scalar(name, value, lambda v: (v > 0) & (v < 1), "between 0 and 1")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a Python int, which cannot be traced, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_callable(name: str, function: Any, argument: str) -> None:
    """Refuse what cannot be called with one argument, which would show only deep in a solve."""
    try:
        inspect.signature(function).bind(None)
    except ValueError:  # some built-ins have no signature
        pass
    except TypeError:
        raise TypeError(
            f"{name} must be a function of one argument, {argument}, not {function!r}."
        ) from None


def look_up(kind: str, name: str, table: Mapping[str, T]) -> T:
    """The entry of ``table`` for a name that a user typed."""
    if name in table:
        return table[name]
    close = difflib.get_close_matches(name.lower(), table, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {kind} {name!r}.{guess} The choices are: {', '.join(table)}.")
