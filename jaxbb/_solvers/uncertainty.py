"""`uncertainty`: the covariance of a fit or of a maximum of the likelihood."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbb import _inputs as inputs
from jaxbb._inference.estimate import Estimate, Model
from jaxbb._inference.fit import estimate_fit
from jaxbb._inference.likelihood import estimate_likelihood
from jaxbb._inference.result import Uncertainty
from jaxbb._linalg.flat import flatten, unflatten
from jaxbb._methods.constrained.lagrangian import Constraints
from jaxbb._methods.least_squares.losses import Loss
from jaxbb._methods.least_squares.problem import Problem
from jaxbb._runtime.internals import trace
from jaxbb._settings import settings, static
from jaxbb._solution import Solution
from jaxbb._solvers.constraints import Constraint, resolve_constraints, trace_constraints
from jaxbb._solvers.models import call_at
from jaxbb._solvers.objective import unpack
from jaxbb._solvers.residuals import (
    check_jacobian,
    prepare_sigma,
    resolve_loss,
    trace_residuals,
    weigh,
)
from jaxbb._tree import Tree
from jaxbb.prox._box import flat_sides
from jaxbb.prox._resolve import check_prox, resolve_prox, warn_of_pairs

_MOST = 2000  # parameters, whose dense matrices still take seconds
_CURE = "It forms dense matrices: hold the parameters that you need no errors for in args."


@inputs.explains_keywords
def uncertainty(
    fun: Callable[..., Any],
    x: Tree,
    args: tuple = (),
    *,
    kwargs: Mapping[str, Any] | None = None,
    sigma: Tree = None,
    absolute_sigma: bool = False,
    bounds: tuple[Tree, Tree] | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    has_aux: bool = False,
) -> Uncertainty:
    """How sure the answer of `least_squares`, or a maximum of the likelihood, is.

    The covariance of a fit is ``inv(J'J)`` times the scatter of the residuals, as from SciPy's
    ``curve_fit``. That of a likelihood is the inverse Hessian. Both are taken along the directions
    that the active bounds and constraints leave. Give the options that the solve had. It works
    under `jax.jit` and `jax.vmap`, for up to 2,000 parameters.

    Args:
        fun: The residuals of a fit; or, if it returns a scalar, a negative log-likelihood, summed
            over the data. JAX must be able to differentiate it twice.
        x: The answer, or its `Solution`.
        args: A tuple of further arguments of ``fun``.
        kwargs: Further keyword arguments of ``fun``.
        sigma: As for `least_squares`. A point with an infinite one is no degree of freedom.
        absolute_sigma: Take ``sigma`` as it is, and not as relative weights.
        bounds: As for `least_squares`. Equal ones fix a parameter.
        constraints: As for `least_squares`.
        loss: As for `least_squares`. The scatter is then Huber's estimate; with
            ``absolute_sigma``, what normal residuals would give.
        loss_scale: As for `least_squares`.
        has_aux: ``fun`` returns its result and an aux, which is ignored.

    Returns:
        An `Uncertainty`. An error is 0 for a parameter that is fixed or that a bound holds, and
        infinite for one that the data do not determine within the dtype's precision. All are NaN
        at a saddle, or more than a fifth of a standard error from the minimum.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> def residuals(p, t, y):
        ...     return p["slope"] * t + p["offset"] - y
        >>> data = jnp.arange(5.0), jnp.array([1.1, 2.9, 5.2, 6.8, 9.1])
        >>> sol = jaxbb.least_squares(residuals, {"slope": 1, "offset": 0}, data)
        >>> print(jaxbb.uncertainty(residuals, sol, data))
        Uncertainty: 2 parameters, 3 degrees of freedom
          parameter  value   std. error  95% interval
          offset     1.040   0.146       [0.574, 1.506]
          slope      1.9900  0.0597      [1.7999, 2.1801]
          correlation of offset and slope: -0.816

    References:
        Huber, "Robust Statistics" (1981), section 7.6.
    """
    inputs.check_function(fun)
    args, options = inputs.prepare_args(args, kwargs), make_inference_options(locals())
    warn_of_pairs(options.box, x.x if isinstance(x, Solution) else x, stacklevel=4)
    (x, estimate), whole = call_at(_estimate, fun, x, args, options, check=options.check)
    return Uncertainty(x, estimate, whole)


@settings
class InferenceOptions:
    sigma: Tree
    box: Any
    constraints: tuple[Constraint, ...]
    loss: Loss
    absolute_sigma: bool = static()
    has_aux: bool = static()

    def check(self, x: Tree) -> None:
        if (count := sum(map(np.size, jax.tree.leaves(x)))) > _MOST:
            raise ValueError(f"x has {count} parameters, and the limit is {_MOST}. {_CURE}")
        check_prox(self.box, x)

    def examine(self, fun: Callable, x: Tree, args: tuple) -> tuple[Model, Estimate]:
        def twice(x: Tree, *args: Any) -> tuple[Tree, Tree]:
            """The second shows the shapes of the first."""
            output = fun(x, *args)
            output = unpack(output, "has_aux", "(result, aux)")[0] if self.has_aux else output
            return output, output

        residuals, vector, eps = trace_residuals(twice, x, args, True, self.sigma)
        check_jacobian("The covariance", residuals, vector, _CURE)
        (r, output), dtype = residuals.output_types(), vector.dtype
        constraints = None
        if self.constraints:
            found = trace_constraints(self.constraints, vector, args, lambda v: unflatten(v, x))
            values = trace(lambda v: (flatten(found.values(v)), None), vector)
            constraints = Constraints(values, flatten(found.lower), flatten(found.upper))
        kept = flatten(weigh(unflatten(jnp.ones(r.shape, dtype), output), self.sigma)) != 0
        problem = Problem(residuals, self.loss, flat_sides(self.box, x, dtype), eps)
        model = Model(problem, constraints, kept, self.absolute_sigma)
        if getattr(output, "shape", None) != () or r.size > 1:
            return model, estimate_fit(model, vector)
        if self.sigma is not None or self.loss.name != "linear":
            raise ValueError(
                "fun returns a scalar, so it is a negative log-likelihood, which takes no sigma or "
                "loss. For a fit, return the residuals themselves."
            )
        model = model._replace(kept=None)
        return model, estimate_likelihood(model, vector)


def make_inference_options(given: Mapping[str, Any]) -> InferenceOptions:
    """From the arguments of `uncertainty` by name."""
    return InferenceOptions(
        prepare_sigma(given["sigma"]),
        resolve_prox(given["bounds"], None),
        resolve_constraints(given["constraints"]),
        resolve_loss(given["loss"], given["loss_scale"]),
        bool(given["absolute_sigma"]),
        bool(given["has_aux"]),
    )


def _estimate(fun: Callable, x: Tree, args: tuple, options: InferenceOptions) -> Any:
    x = inputs.strengthen(x)
    return x, options.examine(fun, x, args)[1]
