"""Line searches that lengthen a step as well as shorten it. They need a straight search path."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbb import _tree as tree
from jaxbb._settings import check_count, check_fraction, is_traced, settings, static
from jaxbb._stored import stored
from jaxbb.safeguards._base import Decision, Proposal, Trial, backtrack

_GROWTH = 4.0  # of a step that is too short, where interpolation gives none


@stored
class Bracket(NamedTuple):
    low: Array  # the longest step known to be too short
    high: Array  # the shortest step known to be too long; 0 while there is none
    last_step: Array  # of the previous trial; 0 for the start of the line
    last_slope: Array  # the slope there, as a fraction of the slope at the start
    trials: Array  # made since both ends were known


class _Bracketing:
    needs_straight_path: ClassVar[bool] = True
    max_trials: int

    def init(self, dtype: np.dtype) -> Bracket:
        low, high, last_step = (jnp.zeros((), dtype) for _ in range(3))
        return Bracket(low, high, last_step, jnp.ones((), dtype), jnp.zeros((), "int32"))

    def limit(self, state: Bracket, proposal: Proposal) -> tuple[Array, Bracket]:
        return proposal.step, self.init(proposal.step.dtype)

    def _search(
        self, bracket: Bracket, trial: Trial, too_short: Array, too_long: Array
    ) -> Decision:
        """Narrow the bracket, and try the zero of the slope's secant if that lies inside."""
        low = jnp.where(too_long, bracket.low, trial.step)
        high = jnp.where(too_long, trial.step, bracket.high)
        slope = trial.end_slope / trial.slope
        slope = jnp.where(jnp.isfinite(slope), slope, bracket.last_slope)
        secant = trial.step - slope * (trial.step - bracket.last_step) / (
            slope - bracket.last_slope
        )
        fallback = jnp.where(
            high == 0, _GROWTH * low, jnp.where(low == 0, backtrack(trial), (low + high) / 2)
        )
        # Every third trial bisects, as a secant can creep along one end of the bracket.
        inside = (secant > low) & ((secant < high) | (high == 0)) & (bracket.trials % 3 < 2)
        trials = bracket.trials + (high > 0).astype("int32")
        # Round-off and kinks can leave no step that passes; any decrease will then do.
        give_up = (trials >= self.max_trials) & (trial.change <= 0)
        return Decision(
            ~(too_short | too_long) | give_up,
            tree.where(inside, secant, fallback),
            Bracket(low, high, trial.step, slope, trials),
        )


@settings
class goldstein(_Bracketing):
    """Accepts a step when ``lower t g'g <= f(x) - f(x - t g) <= upper t g'g``.

    Args:
        lower: A step that achieves less than this fraction of the predicted decrease is too long.
        upper: A step that achieves more than this fraction is too short.
        max_trials: After this many trials inside a bracket, any decrease is accepted.

    Examples:
        >>> import jaxbb
        >>> options = dict(rule="bb1", safeguard="goldstein", tol=1e-4)
        >>> sol = jaxbb.minimize(lambda x: x**4 - 4 * x, 2.0, **options)
        >>> round(float(sol.x), 3)
        1.0

    References:
        Nocedal and Wright (2006), Numerical Optimization, chapter 3.
    """

    lower: ArrayLike = 0.25
    upper: ArrayLike = 0.75
    max_trials: int = static(default=30)

    def __post_init__(self) -> None:
        check_fraction("lower", self.lower)
        check_fraction("upper", self.upper)
        check_count("max_trials", self.max_trials)
        if not is_traced(self.lower, self.upper) and np.greater_equal(self.lower, self.upper):
            raise ValueError(f"lower must be below upper, but {self.lower} >= {self.upper}.")

    def judge(self, state: Bracket, trial: Trial) -> Decision:
        too_short = trial.change < trial.slope * self.upper
        too_long = trial.change > trial.slope * self.lower
        return self._search(state, trial, too_short, too_long)


@settings
class exact(_Bracketing):
    """Minimizes along the line: it accepts when ``|g(x - t g)'g| <= tol g'g`` and ``f`` fell.

    The rule only supplies the first trial.

    Args:
        tol: The slope must fall to this fraction of its first value. By default it is 1e-6, or
            what the dtype can resolve.
        max_trials: After this many trials inside a bracket, any decrease is accepted.

    Examples:
        >>> import jaxbb
        >>> options = dict(rule="bb1", safeguard=jaxbb.safeguards.exact(tol=0.01), tol=1e-4)
        >>> sol = jaxbb.minimize(lambda x: x**4 - 4 * x, 2.0, **options)
        >>> round(float(sol.x), 3)
        1.0

    References:
        Nocedal and Wright (2006), Numerical Optimization, chapter 3.
    """

    tol: ArrayLike | None = None
    max_trials: int = static(default=12)

    def __post_init__(self) -> None:
        check_fraction("tol", self.tol)
        check_count("max_trials", self.max_trials)

    def judge(self, state: Bracket, trial: Trial) -> Decision:
        tol = max(1e-6, tree.epsilon(trial.step) ** 0.5) if self.tol is None else self.tol
        too_short = trial.end_slope < trial.slope * tol
        too_long = (trial.end_slope > -trial.slope * tol) | (trial.change > 0)
        return self._search(state, trial, too_short, too_long)
