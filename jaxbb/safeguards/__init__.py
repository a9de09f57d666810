"""Safeguards: whether to keep a step. Pass one as ``safeguard=``, by name or as an object.

Each of them rejects a trial whose value or gradient is not finite. Float settings may be traced.

Examples:
    >>> import jaxbb
    >>> capped = jaxbb.safeguards.stabilize(max_step=2.0)
    >>> bool(jaxbb.minimize(lambda x: (x - 30) ** 2, 0.0, safeguard=capped).success)
    True
"""

from jaxbb.safeguards._backtracking import armijo, gll, zhang_hager
from jaxbb.safeguards._bracketing import exact, goldstein
from jaxbb.safeguards._unsearched import none, stabilize

__all__ = ["armijo", "exact", "gll", "goldstein", "none", "stabilize", "zhang_hager"]
