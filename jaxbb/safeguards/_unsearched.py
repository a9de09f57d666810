"""Safeguards with no line search. Given a first step, they read no function values."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbb._settings import check_positive, settings
from jaxbb.safeguards._base import SUFFICIENT_DECREASE, Decision, Proposal, Trial, backtrack

_MEASURED_STEPS = 3  # the shortest of which sets the limit


@settings
class none:
    """Plain BB: ``x+ = x - t g`` for every finite trial. It may cycle or diverge.

    Without ``initial_step``, the first step comes from a backtracking search.

    Examples:
        >>> import jaxbb
        >>> options = dict(rule="bb1", safeguard="none", tol=1e-4)
        >>> sol = jaxbb.minimize(lambda x: x**4 - 4 * x, 2.0, **options)
        >>> round(float(sol.x), 3)
        1.0

    References:
        Barzilai and Borwein (1988), Two-point step size gradient methods.
    """

    def init(self, dtype: np.dtype) -> None:
        return None

    def limit(self, state: None, proposal: Proposal) -> tuple[Array, None]:
        return proposal.step, None

    def judge(self, state: None, trial: Trial) -> Decision:
        decreased = trial.change <= SUFFICIENT_DECREASE * trial.slope
        accept = jnp.where(trial.guessed, decreased, jnp.isfinite(trial.change))
        return Decision(accept, backtrack(trial), None)


@settings
class stabilize:
    """Plain BB with ``t = min(the rule's step, Delta / |g|)``, so that ``|s| <= Delta``.

    Args:
        max_step: ``Delta``. By default it is ``factor`` times the shortest of the first three BB
            steps, which are themselves held to half of ``max(|x|, 1)``.
        factor: Sets the adaptive ``Delta``.

    Examples:
        >>> import jaxbb
        >>> options = dict(rule="bb1", safeguard=jaxbb.safeguards.stabilize(0.5), tol=1e-4)
        >>> sol = jaxbb.minimize(lambda x: x**4 - 4 * x, 2.0, **options)
        >>> round(float(sol.x), 3)
        1.0

    References:
        Burdakov, Dai and Huang (2019), Stabilized Barzilai-Borwein method.
    """

    max_step: ArrayLike | None = None
    factor: ArrayLike = 0.25

    def __post_init__(self) -> None:
        check_positive("max_step", self.max_step)
        check_positive("factor", self.factor)

    def init(self, dtype: np.dtype) -> Array:
        """The adaptive ``Delta`` so far, which is 0 until a step has been measured."""
        return jnp.zeros((), dtype)

    def limit(self, delta: Array, proposal: Proposal) -> tuple[Array, Array]:
        if self.max_step is not None:
            return jnp.minimum(proposal.step, self.max_step / proposal.speed), delta
        measuring = proposal.count <= _MEASURED_STEPS
        length = proposal.step * proposal.speed * self.factor
        shorter = (length > 0) & jnp.isfinite(length) & ((delta == 0) | (length < delta))
        delta = jnp.where(measuring & (proposal.count > 0) & shorter, length, delta)
        cap = jnp.where(measuring | (delta == 0), jnp.maximum(proposal.size, 1) / 2, delta)
        capped = jnp.minimum(proposal.step, cap / proposal.speed)
        return jnp.where(proposal.count == 0, proposal.step, capped), delta

    def judge(self, delta: Array, trial: Trial) -> Decision:
        accept, retry_step, _ = none().judge(None, trial)
        return Decision(accept, retry_step, delta)
