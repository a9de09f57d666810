"""The stepper for unconstrained training, which reads the vectors once for all its products."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.search_state import Assessment, StepperState
from jaxbb._methods.secant import Products
from jaxbb._methods.stepper import Stepper
from jaxbb._runtime import lazy
from jaxbb._transforms.arrival import blocked_as_unchanged
from jaxbb._transforms.inner_products import InnerProducts
from jaxbb._transforms.leafwise import per_leaf
from jaxbb._tree import Tree
from jaxbb.directions._cg import cg_weights


@dataclasses.dataclass(frozen=True)
class FusedStepper(Stepper):
    """A `Stepper` for one update, whose inner products are known already."""

    products: InnerProducts
    scales: Array  # D: each leaf's step length over the common one
    conjugate: bool  # the direction is `cg`, whose pair is read off the parameters, not stored

    @property
    def _metric_products(self) -> InnerProducts:
        return self.products.total(1 / self.scales)

    @property
    def _weights(self) -> tuple[Array, Array]:
        m = self._metric_products
        return cg_weights(m.ss, m.sz, m.zz, m.sv + m.sz, m.zw)

    def onward(self, old: StepperState, step: Array, x: Tree, gradient: Tree) -> Tree:
        """The conjugate move from ``x``, which was accepted with this next ``step``."""
        downhill = per_leaf(-step * self.scales, x)
        old = blocked_as_unchanged(old, x, gradient, self.scales)
        s, y = tree.subtract(x, old.x), tree.subtract(gradient, old.gradient)
        along_y, along_s = self._weights
        corrected = tree.multiply(downhill, tree.axpy(-along_y, y, tree.widen(gradient)))
        return tree.axpy(jnp.where(old.count > 0, -along_s * step / old.step, 0), s, corrected)

    def retry(self, old: StepperState, step: Array, x: Tree) -> Tree:
        """The move from ``x``, which was rejected, to the trial of this shorter ``step``."""
        s = tree.subtract(x, old.x)
        downhill = tree.subtract(tree.multiply(per_leaf(-step * self.scales, x), old.gradient), s)
        # The direction is not stored, so a retry runs along the step that was rejected: unless a
        # later link bent that uphill.
        uphill = self._metric_products.sv >= 0
        return tree.where(uphill, downhill, tree.scale(step / old.step - 1, s))

    def _measure(
        self, state: StepperState, s: Tree, s_dual: Tree, y: Tree, gradient: Tree, direction: Tree
    ) -> tuple[Products, Array, Array]:
        m = self._metric_products
        return Products(m.ss, m.sz, m.zz), state.gradient_square, m.sv / state.step

    def _guess(
        self, state: StepperState, x: Tree, gradient: Tree, assessment: Assessment, size: Array
    ) -> Array:
        guess = functools.partial(super()._guess, state, x, gradient, assessment, size)
        return lazy.when_long(state.count == 0, guess, size, x)

    def _speed(
        self, state: StepperState, x: Tree, gradient: Tree, assessment: Assessment, step: Array
    ) -> Array:
        m = self.products.total(1)
        square = m.ww
        if self.conjugate:
            a, c = self._weights
            cross = m.sv + (1 - a) * m.sz
            square = square + a * (a * m.zz - 2 * m.zw) + c * (c * m.ss + 2 * cross)
        # At the start there is no step length to scale the products, and later they may underflow.
        speed = jnp.sqrt(square) / state.step
        return lazy.when_long(
            ~((speed > 0) & (speed < jnp.inf)), lambda: tree.norm(gradient), speed, x
        )
