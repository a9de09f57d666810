"""A step for each variable, learnt from secant pairs, and the evidence that it helps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._stored import stored
from jaxbb._tree import Tree
from jaxbb.rules._base import Secant, usable

# While the sums forget, they take in this many pairs' worth of the metric in use, which steadies
# them, and this many of a uniform scale, which frees a variable whose step has become tiny.
_INERTIA, _UNIFORM = 0.1, 1e-6
_FIRST_INERTIA = 1e-4  # slight, so that the first pair can show a wide spread
# To come into use, the diagonal must explain this share of the angle between s and y. Where the
# rest is due to correlation, scaling spreads eigenvalues that a penalty had clustered.
_EXPLAINED = 0.25
_CONVINCING = 5.0  # the evidence that it needs
_EVIDENCE_KEPT = 0.9  # so that it is that of about the last ten pairs


@stored
class Diagonal(NamedTuple):
    s_squares: Tree  # sums over pairs scaled to s'y = 1, entry by entry
    y_squares: Tree
    steps: Tree  # the root of their ratio
    scale: Array  # the short step in the metric of `steps`; 0 before the first pair
    evidence: Array  # a fading sum of log(cos²(s, y) in that metric / cos²(s, y)), less a share

    def metric(self, short: Array) -> Tree:
        """The steps or ones, scaled so that the last pair's short step stays ``short``."""
        scaled = tree.scale(self.scale / short, self.steps)
        return tree.where(self.evidence > _CONVINCING, scaled, jax.tree.map(jnp.ones_like, scaled))


def init_diagonal(x: Tree) -> Diagonal:
    ones = [jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), x) for _ in range(3)]
    return Diagonal._make([*ones, *(jnp.zeros((), tree.scalar_dtype(x)) for _ in range(2))])


def trusted_diagonal(s_squares: Tree, y_squares: Tree, scale: Array, short: Array) -> Diagonal:
    evidence = jnp.where(scale > 0, 10 * _CONVINCING, scale)
    return Diagonal(s_squares, y_squares, _steps(s_squares, y_squares, short), scale, evidence)


def is_learnable(pair: Secant) -> Array:
    """Whether the pair has positive curvature, and its squares are safe to add up."""
    most = jnp.finfo(pair.sy.dtype).max / 2**16
    return usable(lax.rsqrt(pair.sy)) & (pair.long < most) & (pair.short > 1 / most)


def learn_diagonal(old: Diagonal, pair: Secant, fits: Array, wanted: Array) -> Diagonal:
    """Test the diagonal on a new pair, then add the pair to it; or ``old``, unless ``wanted``."""
    long = tree.dot(pair.s, jax.tree.map(_divide, pair.s, old.steps)) / pair.sy
    short = _short_step(pair, old.steps)
    gain = jnp.log(pair.long / long * (short / pair.short))
    gain -= jnp.where(old.evidence > _CONVINCING, 0, _EXPLAINED * jnp.log(pair.long / pair.short))
    evidence = _EVIDENCE_KEPT * old.evidence + jnp.where(jnp.isfinite(gain), gain, 0)

    # Curvature met far away must fade quickly, or it would hold a variable back for good.
    kept = jnp.where(old.scale == 0, 0, jnp.where(fits, 1, 0.5)).astype(long.dtype)
    share = (1 - kept) / tree.count(pair.s)
    in_use = (old.evidence > _CONVINCING) & jnp.isfinite(gain)
    flat = share * jnp.where(in_use, _UNIFORM, jnp.where(kept == 0, _FIRST_INERTIA, _INERTIA))

    def add(sums: Tree, vector: Tree, square: Array, metric: Tree, square_in_metric: Array) -> Tree:
        def entries(v: Array, shaped: Array) -> Array:
            uniform = jnp.maximum((flat * square).astype(shaped.dtype), jnp.finfo(v.dtype).tiny)
            return jnp.real(v * jnp.conj(v)) + uniform + shaped

        shaped = tree.scale(jnp.where(in_use, share * _INERTIA * square_in_metric, 0), metric)
        squares = jax.tree.map(entries, tree.scale(lax.rsqrt(pair.sy), vector), shaped)
        return tree.where(wanted, tree.axpy(kept, sums, squares), sums)

    sums = (
        add(old.s_squares, pair.s, pair.long, old.steps, long),
        add(
            old.y_squares,
            pair.y,
            1 / pair.short,
            jax.tree.map(jnp.reciprocal, old.steps),
            1 / short,
        ),
    )
    steps = tree.where(wanted, _steps(*sums, pair.short), old.steps)
    scale = _short_step(pair, steps)
    scalars = tree.where(usable(scale), (scale, evidence), tree.zeros_like((scale, evidence)))
    return Diagonal(*sums, steps, *tree.where(wanted, scalars, (old.scale, old.evidence)))


def _short_step(pair: Secant, steps: Tree) -> Array:
    return pair.sy / tree.dot(pair.y, tree.multiply(steps, pair.y))


def _divide(vector: Array, steps: Array) -> Array:
    return vector / steps.astype(vector.dtype)


def _steps(s_squares: Tree, y_squares: Tree, short: Array) -> Tree:
    def leaf(a: Array, b: Array) -> Array:
        # In units of the short step, since the ratio of the sums can leave the range of float32.
        unit, limits = short.astype(a.dtype), jnp.finfo(a.dtype)
        return unit * jnp.sqrt(jnp.clip(a * (1 / unit) / (b * unit), limits.tiny, limits.max))

    return jax.tree.map(leaf, s_squares, y_squares)
