"""Every safeguard by its name. The contract tests run over this table."""

from typing import Any

from jaxbb._settings import look_up
from jaxbb.safeguards import _backtracking, _bracketing, _unsearched
from jaxbb.safeguards._base import Safeguard

SAFEGUARDS: dict[str, type] = {
    "gll": _backtracking.gll,
    "zhang_hager": _backtracking.zhang_hager,
    "armijo": _backtracking.armijo,
    "goldstein": _bracketing.goldstein,
    "exact": _bracketing.exact,
    "stabilize": _unsearched.stabilize,
    "none": _unsearched.none,
}


def resolve_safeguard(safeguard: Any) -> Safeguard:
    """The safeguard that a user's ``safeguard`` argument stands for."""
    if isinstance(safeguard, str):
        safeguard = look_up("safeguard", safeguard, SAFEGUARDS)
    if isinstance(safeguard, type):
        safeguard = safeguard()
    if isinstance(safeguard, Safeguard):
        return safeguard
    raise TypeError(
        f"safeguard must be an object from jaxbb.safeguards or one of the names "
        f"{', '.join(map(repr, SAFEGUARDS))}, not {safeguard!r}."
    )
