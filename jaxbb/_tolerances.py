"""How accurate an answer must be when the user gives no tolerance, and a product always."""

import jax
import numpy as np

from jaxbb import _tree as tree
from jaxbb._tree import Tree

# The scale of a solution that is zero but for round-off.
LEAST_SCALE = 0.01
# Up to this many unknowns a dense matrix is cheap, and so are a few evaluations for each.
FEW = 64


def tight_for(eps: float) -> float:
    return max(1e-9, eps**0.7)


def loose_for(eps: float) -> float:
    """What will do once round-off holds the solve up."""
    return eps**0.4


def tight_tolerance(x: Tree) -> float:
    return tight_for(tree.epsilon(x))


def loose_tolerance(x: Tree) -> float:
    return loose_for(tree.epsilon(x))


def full_precision(dtype: np.dtype) -> str:
    """The ``precision`` of a product whose factors no accelerator may round."""
    # Under "highest", JAX 0.12 adds the terms on a CPU one by one, which takes ten times as long.
    # Nothing rounds float64, whose own preset XLA cannot fuse.
    faster = {"float32": "F32_F32_F32", "float64": "default"}
    return faster.get(dtype.name, "highest") if jax.default_backend() == "cpu" else "highest"
