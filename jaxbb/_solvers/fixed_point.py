"""`fixed_point`: accelerated iteration of a map."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxbb import _inputs as inputs
from jaxbb import _tree as tree
from jaxbb._conditions.root import RootCondition
from jaxbb._derivatives.implicit import with_derivatives
from jaxbb._methods.fixed_point.method import Iteration
from jaxbb._runtime.internals import trace
from jaxbb._solution import Solution
from jaxbb._solvers.options import RunOptions, make_run_options
from jaxbb._solvers.vector_field import call_within, trace_field
from jaxbb._tree import Tree

_CURE = " If fun returns (image, aux), pass has_aux=True."


@inputs.explains_keywords
def fixed_point(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple = (),
    *,
    kwargs: Mapping[str, Any] | None = None,
    bounds: tuple[Tree, Tree] | None = None,
    tol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    max_evals: ArrayLike = 10_000,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Solution], Any] | None = None,
    progress: bool = False,
    lanes: int | None = None,
    derivative_tol: ArrayLike | None = None,
    derivative_max_evals: ArrayLike = 10_000,
) -> Solution:
    """Solve ``x = fun(x, *args)`` by iteration, with secant and Barzilai-Borwein extrapolation.

    With ``F = g(x) - x``, and the last eight changes of ``g`` and ``F`` as the rows of ``G`` and
    ``Y``, the next point is ``g(x) - G'v`` for the ``v`` that minimizes ``|F - Y'v|`` (Anderson
    acceleration). Where that runs against ``F`` it is reversed, or else is ``x + t F``, with
    ``t = |s| / |y|``. It falls back on ``g(x)`` where these leave the domain or do no good, so a
    contraction converges.

    Args:
        fun: The map ``g``, written with `jax.numpy`. It returns a pytree like ``x0``, and is not
            differentiated unless the result is.
        x0: The start: any pytree of real or complex arrays or numbers. Floats keep their dtype.
        args: A tuple of further arguments of ``fun``. Arrays and numbers in it are traced.
        kwargs: A dict of keyword arguments of ``fun``, which are treated likewise.
        bounds: ``(lower, upper)``, as for `minimize`. ``fun`` is never evaluated outside them. A
            search that they stop short of a fixed point ends as ``INFEASIBLE``.
        tol: Succeed when ``max|g(x) - x| <= tol``. By default the solver instead asks that each
            variable be accurate, to about 1e-9 in float64 and 1e-5 in float32.
        xtol: The relative accuracy wanted of ``x``, in place of that default. It excludes ``tol``.
        max_evals: The most evaluations of ``fun`` to spend.
        has_aux: ``fun`` returns ``(image, aux)``, where ``aux`` is a pytree of arrays.
        history: Record the value, optimality and step of every evaluation. A plain step is 1.
        callback: As for `minimize`.
        progress: Show a progress bar.
        lanes: Under `jax.vmap`, how many problems run side by side.
        derivative_tol: The relative residual to reach in the linear solve behind a derivative.
        derivative_max_evals: The most products with the Jacobian to spend on that solve.

    Returns:
        A `Solution` whose ``grad`` is ``g(x) - x``, and whose ``value`` is the 2-norm of that.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbb
        >>> def solve(a):
        ...     return jaxbb.fixed_point(lambda x: a * jnp.cos(x), 0.0).x
        >>> round(float(solve(1.0)), 4), round(float(jax.grad(solve)(1.0)), 3)
        (0.7391, 0.442)
    """
    inputs.check_function(fun)
    args = inputs.prepare_args(args, kwargs)
    return call_within(bounds, _solve, fun, x0, args, bool(has_aux), make_run_options(locals()))


def _solve(
    fun: Callable, x0: Tree, args: tuple, bounds: Any, has_aux: bool, run: RunOptions
) -> Solution:
    limits = run.tol, run.xtol, run.max_evals
    field = trace_field(fun, x0, args, has_aux, bounds, limits, "image", _CURE)
    x0, packing, evaluate, aux, box = field
    run = run.packed(packing)
    method = Iteration(x0, aux, run.tolerance(tree.scalar_dtype(x0)), run.target(x0), box)
    solution, _ = run.run(method, evaluate)

    def residual_and_aux(x: Tree) -> tuple[Tree, Any]:
        image, aux = evaluate(x)
        return tree.axpy(-1, x, image), aux

    condition = RootCondition(trace(residual_and_aux, x0), run.linear_solver())
    return run.unpacked(with_derivatives(solution, condition, x0))
