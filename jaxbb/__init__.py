"""Barzilai-Borwein gradient methods for JAX."""

from jaxbb import prox, rules, safeguards
from jaxbb._core.solution import Solution, Status
from jaxbb._solvers.find_root import find_root
from jaxbb._solvers.minimize import minimize
from jaxbb._solvers.minimizer import Minimizer
from jaxbb._solvers.scipy_adapter import scipy_method
from jaxbb._solvers.solve_linear import solve_linear

__version__ = "0.1.0"

__all__ = [
    "Minimizer",
    "Solution",
    "Status",
    "find_root",
    "minimize",
    "prox",
    "rules",
    "safeguards",
    "scipy_method",
    "solve_linear",
]
