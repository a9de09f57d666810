"""`solve_linear`: square linear systems, with one product a step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbb import _inputs as inputs
from jaxbb import _tree as tree
from jaxbb._conditions.base import Condition
from jaxbb._conditions.minimum import make_stationarity
from jaxbb._conditions.root import RootCondition
from jaxbb._defaults import for_linear
from jaxbb._derivatives.implicit import with_derivatives
from jaxbb._live import Live
from jaxbb._methods.geometry import make_geometry, packed_precondition
from jaxbb._methods.linear.indefinite import Gmres, Minres, adjoint_of, steered_gmres
from jaxbb._methods.linear.method import Linear
from jaxbb._methods.linear.refinement import Refinement, point_at
from jaxbb._methods.linear.sweep import Sweep
from jaxbb._packing import Packing, packing_of
from jaxbb._runtime import sharding
from jaxbb._runtime.internals import trace
from jaxbb._settings import cast_settings, is_users, look_up
from jaxbb._solution import Solution
from jaxbb._solvers import matrices
from jaxbb._solvers.models import call_precisely, on_variables, split_model, with_rest
from jaxbb._solvers.options import RunOptions, make_run_options
from jaxbb._solvers.vector_field import require_field
from jaxbb._tree import Tree


@inputs.explains_keywords
def solve_linear(
    a: Any,
    b: Tree,
    x0: Tree = None,
    *,
    assume_a: str = "pos",
    rule: Any = "auto",
    precondition: Tree | Callable[[Tree], Tree] | None = None,
    tol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    max_evals: ArrayLike = 10_000,
    history: bool = False,
    callback: Callable[[Solution], Any] | None = None,
    progress: bool = False,
    lanes: int | None = None,
    derivative_tol: ArrayLike | None = None,
    derivative_max_evals: ArrayLike = 10_000,
) -> Solution:
    """Solve ``A x = b`` by products with ``A``.

    Each step takes one product with ``A`` and no line search. Only a residual computed anew from
    ``x`` can end the solve. It works under `jax.jit` and `jax.vmap`, and its result has derivatives
    of any order by ``b``, and by ``a`` or what it closes over.

    Args:
        a: A dense array, a JAX or SciPy sparse matrix, or the function ``x -> A x`` on pytrees like
            ``b``. A matrix that is not traced is checked for any symmetry that is assumed.
        b: The right-hand side: a vector, or any pytree if ``a`` is a function.
        x0: The start. It is zero by default.
        assume_a: As in SciPy: ``"pos"`` for symmetric or Hermitian positive definite; ``"sym"`` for
            symmetric or Hermitian, by MINRES; ``"gen"`` for any matrix, by GMRES, which steps
            along ``A'r`` where that gains more. It takes ``A'`` from `jax.vjp`, if ``a`` has one.
        rule: For ``"pos"``, how long a step to take: a name or an object from `jaxbb.rules`, one of
            your own, or ``"cg"`` for conjugate gradients. A secant rule begins with the Cauchy
            step. ``"auto"`` is ``"abbmin"`` if ``tol`` is given, and otherwise ``"cg"``.
        precondition: An approximation of the *inverse* of ``A``: a positive diagonal, as a pytree
            like ``b``, or a symmetric positive definite linear function. Other than for ``"pos"``
            it need only be invertible, and ``"sym"`` is then solved as ``"gen"`` is.
        tol: Succeed when ``max|A x - b| <= tol``. By default the residual must instead fall to
            1e-10 of ``b`` in float64 and 5e-7 in float32, or to the rounding error of ``A x``.
        xtol: The relative accuracy wanted of ``x``, in place of that default. It excludes ``tol``.
        max_evals: The most products with ``A`` to spend, those for true residuals included.
        history: Record the value, optimality and step of every product.
        callback: As for `minimize`. It sees the recurred residual.
        progress: Show a progress bar.
        lanes: Under `jax.vmap`, how many problems run side by side.
        derivative_tol: The relative residual to reach in the linear solve behind a derivative.
        derivative_max_evals: The most products to spend on that solve.

    Returns:
        A `Solution` whose ``grad`` is the true residual ``A x - b``, and whose ``value`` is
        ``x'Ax / 2 - b'x``. A direction without positive curvature ends it as ``INDEFINITE``.
        Other than for ``"pos"``, ``value`` is the 2-norm of the residual.

    Examples:
        >>> import jax.numpy as jnp, jaxbb
        >>> sol = jaxbb.solve_linear(jnp.array([[4.0, 1.0], [1.0, 3.0]]), jnp.array([6.0, 7.0]))
        >>> bool(sol.success), [round(v, 4) for v in sol.x.tolist()]
        (True, [1.0, 2.0])
    """
    parts, run = for_linear(rule, tol), make_run_options(locals())
    kind: Any = look_up("assume_a", str(assume_a), {"pos": Sweep, "sym": Minres, "gen": Gmres})
    if not kind.definite and rule != "auto":
        raise ValueError(f'rule is for assume_a="pos". Leave it out with assume_a="{assume_a}".')
    precondition = inputs.prepare_precondition(precondition, b, signed=not kind.definite)
    if callable(a):
        a = Live(a, "a")
    else:
        a = matrices.prepare_matrix(a, hermitian=kind is not Gmres)
        b = matrices.prepare_vector(b, "b", a)
        x0 = None if x0 is None else matrices.prepare_vector(x0, "x0", a)

    def solve(b: Tree) -> Solution:
        start = np.asarray(x0) if isinstance(x0, list) and isinstance(b, np.ndarray) else x0
        b, rest = split_model(b)
        start = None if x0 is None else inputs.prepare_start(split_model(start)[0])
        operator, (metric, options) = on_variables(rest, a, (precondition, run))
        b = inputs.prepare_start(b, "b")
        solution = call_precisely(_solve, operator, b, start, assume_a, parts, metric, options)
        return with_rest(solution, rest)

    return inputs.as_list_or_array(solve, b)


def _solve(
    a: Any, b: Tree, x0: Tree, assume_a: str, parts: tuple, precondition: Any, run: RunOptions
) -> Solution:
    if not callable(a):
        with jax.numpy_dtype_promotion("standard"):
            b = jnp.asarray(b, jnp.result_type(a.dtype, b))
        a = functools.partial(matrices.multiply, a)
    b = inputs.strengthen(b)
    x0 = tree.zeros_like(b) if x0 is None else require_field(x0, b, "x0 must be", "b")

    def multiply(x: Tree) -> Tree:
        return require_field(a(x), x, "a must return", "b")

    def data(x: Tree) -> Tree:
        direction = make_geometry(None, precondition, x).direction(x)
        return multiply(x), b, direction, run.tol, run.xtol, run.max_evals, parts

    x0 = sharding.vary_with(sharding.spread_like(x0, b), data)
    packing = Packing() if is_users(parts[1]) else packing_of(x0)
    run, precondition = run.packed(packing), packed_precondition(precondition, packing, x0)
    x0, b = packing.pack(x0), packing.pack(b)
    operator, dtype = trace(packing.of_map(multiply), x0), tree.scalar_dtype(b)
    geometry = make_geometry(None, precondition, x0)
    direction, rule = cast_settings(parts, dtype)
    sweep: Any = Sweep(direction, rule, geometry)
    if assume_a != "pos":
        kind = Minres if assume_a == "sym" and precondition is None else Gmres
        sweep = kind(geometry.direction, adjoint_of(lambda v: operator(geometry.direction(v)), b))
    tight = None if run.xtol is None else run.target(b).tight
    refinement = Refinement(sweep, b, tree.norm(b), run.tolerance(dtype), tight, run.budget())
    solution, _ = run.run(Linear(refinement, x0), operator)

    def evaluate(x: Tree) -> tuple[jax.Array, Tree, None]:
        point = point_at(x, operator(x), b)
        # The norm of a residual stays zero along the solutions.
        return point.value if sweep.definite else jnp.zeros_like(point.value), point.grad, None

    condition: Condition
    if type(sweep) is Gmres:
        residual = trace(lambda x: (geometry.direction(evaluate(x)[1]), None), x0)
        condition = RootCondition(residual, run.linear_solver(), steered_gmres)
    else:
        solver, saddle = run.linear_solver(), not sweep.definite
        condition = make_stationarity(trace(evaluate, x0), geometry, solver, x0, saddle)
    return run.unpacked(with_derivatives(solution, condition, x0))
