"""Marks on what a user passes, which say how a compiled solve is to take it."""

import re
from typing import Any, NamedTuple

import jax

from jaxbb._conversions import is_pandas


class Live:
    """An object of the user's, a pytree or not, that is to be read anew at each call."""

    def __init__(self, value: Any, name: str = "fun") -> None:
        self.value: Any = value.value if isinstance(value, Live) else value
        self.name: str = value.name if isinstance(value, Live) else name  # for messages

    def __call__(self, *args: Any) -> Any:
        args, kwargs = jax.tree.map(
            lambda v: v.value if isinstance(v, Live) else v, spell_out(args)
        )
        try:
            return self.value(*args, **kwargs)
        except (TypeError, IndexError, ValueError) as error:
            if any(map(is_pandas, jax.tree.leaves((args, kwargs)))):
                raise TypeError(
                    f"{self.name} failed on a pandas object in its arguments, which JAX cannot "
                    "compute with. Pass its .to_numpy() instead, or see the error above."
                ) from error
            _add_cure(error, self.name)
            raise


class Keywords(NamedTuple):
    """The last entry of ``args``, if there is keyword data."""

    values: dict[str, Any]


def spell_out(args: tuple) -> tuple[tuple, dict[str, Any]]:
    return (args[:-1], args[-1].values) if args and isinstance(args[-1], Keywords) else (args, {})


def _add_cure(error: Exception, name: str) -> None:
    """For the errors of a function that JAX cannot trace."""
    if isinstance(error, jax.errors.TracerArrayConversionError):
        error.add_note(
            f"jaxbb: {name} handed a traced array to NumPy. Write it with jax.numpy; or, to "
            "minimize a NumPy function as it is, call "
            "scipy.optimize.minimize(fun, x0, method=jaxbb.scipy_method)."
        )
    elif re.search("concrete|Tracer", f"{type(error).__name__} {error}"):
        error.add_note(
            f"jaxbb: {name} needs a concrete value, but x and the numbers in args are traced. "
            "Use jnp.where for a Python `if` or a mask, jax.numpy for math and float(), and "
            "close over any int that sets a shape instead of passing it in args."
        )
    elif "positional argument" in str(error):
        error.add_note(
            f"jaxbb: {name} gets x first, as one array or pytree, and then each entry of args."
        )
