"""`standard_errors`: the uncertainty of a least-squares fit."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxbb import _inputs as inputs
from jaxbb._linalg.arrays import norm, reciprocal
from jaxbb._linalg.flat import unflatten
from jaxbb._methods.least_squares.dense import differentiate, negligible_pivot
from jaxbb._runtime.caching import call_compiled
from jaxbb._solution import Solution
from jaxbb._solvers.models import on_variables, split_model
from jaxbb._solvers.residuals import check_jacobian, trace_residuals
from jaxbb._tree import Tree


@inputs.explains_keywords
def standard_errors(
    fun: Callable[..., Any],
    x: Tree,
    args: tuple = (),
    *,
    kwargs: Mapping[str, Any] | None = None,
    has_aux: bool = False,
) -> Tree:
    """The standard error of each parameter of a least-squares fit.

    For ``m`` residuals ``r`` and ``n`` parameters, they are the roots of the diagonal of
    ``inv(J'J) * sum(r**2) / (m - n)``, as from the covariance of SciPy's ``curve_fit``. They take
    no account of bounds or of a robust loss. The Jacobian ``J`` is formed, so ``m * n`` numbers
    must fit in memory.

    Args:
        fun: The residuals, as for `least_squares`.
        x: The fitted parameters, or their `Solution`.
        args: A tuple of further arguments of ``fun``.
        kwargs: Further keyword arguments of ``fun``.
        has_aux: ``fun`` returns ``(residuals, aux)``.

    Returns:
        A pytree like ``x``. An entry is infinite if the data do not determine that parameter to
        within the dtype's precision, and all are if ``m <= n``. A complex entry holds the errors of
        the real and imaginary parts.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> def residuals(mean, y):
        ...     return mean - y
        >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> sol = jaxbb.least_squares(residuals, 0.0, args=(y,))
        >>> round(float(jaxbb.standard_errors(residuals, sol.x, args=(y,))), 3)
        1.08
    """
    inputs.check_function(fun)
    args = inputs.prepare_args(args, kwargs)

    def compute(x: Tree) -> Tree:
        x, rest = split_model(x)
        function, _ = on_variables(rest, fun, None)
        errors = call_compiled(_errors, function, inputs.prepare_start(x, "x"), args, bool(has_aux))
        return errors if rest is None else rest.merge(errors)

    return inputs.as_list_or_array(compute, x.x if isinstance(x, Solution) else x)


def _errors(fun: Callable, x: Tree, args: tuple, has_aux: bool) -> Tree:
    x = inputs.strengthen(x)
    residuals, vector, eps = trace_residuals(fun, x, args, has_aux)
    cure = "It forms the Jacobian: hold the parameters that you need no errors for in args."
    check_jacobian("standard_errors", residuals, vector, cure)
    r, columns, _ = differentiate(residuals, vector)
    (n, m), lengths = columns.shape, norm(columns)
    finite = jnp.isfinite(jnp.sum(0 * r) + jnp.sum(0 * lengths))
    errors = jnp.full_like(vector, jnp.inf)
    if m > n:
        unit = jnp.where(finite, columns * reciprocal(lengths)[:, None], 0)
        directions, singular, _ = jnp.linalg.svd(unit, full_matrices=False)
        seen = singular > negligible_pivot(eps, m)
        inverse = reciprocal(jnp.where(seen, singular, 0))
        spread = norm(directions * inverse[None])
        # Rounding turns the null space a little, and most toward what is least determined.
        unseen = jnp.sum(jnp.where(seen[None], 0, directions**2), axis=1)
        determined = unseen <= jnp.minimum(4 * negligible_pivot(eps, m) * spread, 0.1) ** 2
        errors = jnp.where(
            determined, norm(r) / (m - n) ** 0.5 * reciprocal(lengths) * spread, errors
        )
    return unflatten(jnp.where(finite, errors, jnp.nan), x)
