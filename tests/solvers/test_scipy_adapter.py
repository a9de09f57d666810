"""`scipy_method`, against SciPy's own methods and its rules for custom ones."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxbb
from jaxbb import Status
from jaxbb._compat.numpy_objective import NumpyFunction

pytestmark = pytest.mark.filterwarnings("error")

START = np.array([1.3, 0.7, 0.8])


def solve(fun=optimize.rosen, x0=START, **options):
    return optimize.minimize(fun, x0, method=jaxbb.scipy_method, **options)


class Recorded:
    def __init__(self, fun=optimize.rosen):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.fun(x)


@pytest.mark.parametrize("jac", [optimize.rosen_der, True, None, "2-point"])
@pytest.mark.slow
def test_each_form_of_jac_gives_a_true_result_in_float64(jac):
    both = Recorded(lambda x: (optimize.rosen(x), optimize.rosen_der(x)))
    fun = both if jac is True else Recorded()
    result = solve(fun, jac=jac)
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success is True and result.status == 0 and "CONVERGED" in result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    assert result.fun == optimize.rosen(result.x)
    np.testing.assert_allclose(result.jac, optimize.rosen_der(result.x), atol=1e-7)
    assert len(fun.points) == result.nfev or jac is True  # SciPy then caches repeated points
    assert 0 < result.nit < result.njev <= result.nfev


def test_args_and_a_function_that_spoils_its_input():
    def fun(x, target, weight):
        x -= target
        return np.array([weight * x @ x])

    np.testing.assert_allclose(solve(fun, args=([1, 2, 3], 5.0)).x, [1, 2, 3], atol=1e-8)


@pytest.mark.parametrize("jac", [optimize.rosen_der, None])
@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([(None, 0.5), (0, None), (None, None)], [-np.inf, 0, -np.inf], [0.5, np.inf, np.inf]),
        (optimize.Bounds(-1, 0.6), -1, 0.6),
        ([(np.array([-1.0]), np.array([0.6])), (-1, np.array([0.6])), (None, 0.6)], -np.inf, 0.6),
        (optimize.Bounds([0, 0.4, 0], [2, 0.4, 1e-7]), [0, 0.4, 0], [2, 0.4, 1e-7]),
    ],
)
@pytest.mark.slow
def test_bounds_agree_with_lbfgsb_and_are_never_left(bounds, lower, upper, jac):
    fun = Recorded()
    result = solve(fun, jac=jac, bounds=bounds)
    expected = optimize.minimize(
        optimize.rosen, START, jac=optimize.rosen_der, bounds=bounds, tol=1e-14
    )
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    assert np.all(np.array(fun.points) >= lower) and np.all(np.array(fun.points) <= upper)


def test_differences_are_of_second_order_beside_bounds_too():
    x, lower, upper = np.array([0.0, 0.5, 1 - 1e-9]), np.zeros(3), np.ones(3)
    _, (grad,) = NumpyFunction(lambda x: np.exp(x).sum(), None, (), lower, upper)(x)
    np.testing.assert_allclose(grad, np.exp(x), rtol=1e-9)


@pytest.mark.parametrize(("scale", "start"), [(2e-6, 5), (2e-6, 5e5), (3e-4, 0.1), (1e-12, 3)])
@pytest.mark.slow
def test_differences_suit_a_small_variable(scale, start):
    fun = Recorded(lambda x: x[0] / scale - np.log(x[0] / scale))
    result = solve(fun, [start * scale], bounds=[(5e-4 * scale, None)])
    assert result.success and result.nfev == len(fun.points)
    np.testing.assert_allclose(result.x, scale, rtol=1e-5)


def test_differences_stay_long_where_a_variable_is_only_near_zero():
    function = NumpyFunction(lambda x: np.cosh(x[0]) - 1, None, (), *np.array([[-9.0], [9.0]]))
    for x in np.logspace(-12, -2, 200):
        assert function(np.array([x]))[1].item() == pytest.approx(np.sinh(x), abs=1e-9)


def test_maxiter_is_not_capped_by_the_default_budget(monkeypatch):
    monkeypatch.setitem(jaxbb.minimize.__wrapped__.__kwdefaults__, "max_evals", 5)
    assert solve(jac=optimize.rosen_der).njev == 5
    assert solve(jac=optimize.rosen_der, options={"maxiter": 9}).nit == 9


@pytest.mark.slow
def test_each_form_of_constraint_agrees_with_slsqp():
    a = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0]])
    constraints = [
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (0.35,)},
        optimize.LinearConstraint(sparse.csr_array(a[:1]), 1, 1),
        optimize.NonlinearConstraint(lambda x: a @ x**2, 0, [1, 0.05], lambda x: 2 * a * x),
    ]
    problem = {"jac": optimize.rosen_der, "constraints": constraints, "bounds": [(0, None)] * 3}
    expected = optimize.minimize(optimize.rosen, START, method="SLSQP", tol=1e-14, **problem)
    result = solve(**problem)
    assert result.success and result.constr_violation < 1e-8 and result.v[-1].shape == (2,)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


def test_gtol_overrides_tol():
    def optimality(**options):
        return np.abs(solve(jac=optimize.rosen_der, **options).jac).max()

    assert 1e-11 < optimality(tol=0.1) <= 0.1
    assert optimality(tol=0.1, options={"gtol": 1e-11}) <= 1e-11


@pytest.mark.parametrize("limit", [0, 3])
def test_maxiter_counts_steps(limit):
    result = solve(jac=optimize.rosen_der, options={"maxiter": limit})
    assert (result.nit, result.status, result.success) == (limit, Status.MAX_EVALS, False)
    assert "maxiter" in result.message


@pytest.mark.parametrize(("jac", "calls"), [(optimize.rosen_der, 16), (None, 14)])
def test_maxfun_counts_calls_and_the_best_point_is_returned(jac, calls):
    fun = Recorded()
    result = solve(fun, jac=jac, options={"maxfun": 16})
    assert len(fun.points) == result.nfev == calls and result.status == Status.MAX_EVALS
    assert result.fun == min(map(optimize.rosen, fun.points[:: calls // result.njev]))


def test_both_forms_of_callback_see_every_step():
    points, results = [], []
    result = solve(callback=points.append)
    solve(callback=lambda intermediate_result: results.append(intermediate_result))
    assert result.success and len(points) == result.nit > 0
    np.testing.assert_array_equal(points, [seen.x for seen in results])
    assert [seen.fun for seen in results] == list(map(optimize.rosen, points))


def test_stop_iteration_ends_the_solve():
    def callback(intermediate_result):
        raise StopIteration

    result = solve(callback=callback)
    assert (result.nit, result.status, result.success) == (1, Status.STOPPED, False)


def test_rule_safeguard_and_first_step_are_options():
    fun = Recorded(lambda x: x @ x)
    options = {"rule": "constant", "safeguard": "none", "initial_step": 0.25, "maxiter": 3}
    solve(fun, jac=lambda x: 2 * x, options=options)
    np.testing.assert_allclose(fun.points, [START / 2**k for k in range(4)])


def test_the_function_keeps_its_own_precision():
    dtypes = set()

    def fun(x):
        dtypes.add(jnp.asarray(x).dtype)
        return jnp.sum((jnp.asarray(x) - 2) ** 2) + 100

    with jax.enable_x64(False):
        result = solve(fun, tol=1e-2, callback=lambda x: dtypes.add(jnp.asarray(x).dtype))
    assert dtypes == {np.dtype("float32")}
    np.testing.assert_allclose(result.x, 2, atol=1e-2)


def test_new_problems_of_one_shape_compile_nothing(caplog):
    for k in range(1, 4):
        options = {"maxfun": 99 * k, "gtol": 10.0**-k}
        with jax.log_compiles(k > 1):
            assert solve(lambda x, k=k: np.sum((x - k) ** 2), options=options).success
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_basinhopping_finds_the_global_minimum():
    def fun(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    grid = np.linspace(-2, 2, 400_001)
    options = {"method": jaxbb.scipy_method}
    result = optimize.basinhopping(fun, [1.0], niter=30, minimizer_kwargs=options, rng=0)
    np.testing.assert_allclose(result.x, grid[np.argmin(fun([grid]))], atol=1e-5)
    assert result.minimization_failures == 0


def test_a_nan_is_a_status():
    result = solve(lambda x: np.nan)
    assert (result.success, result.status) == (False, Status.NONFINITE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {"type": "less", "fun": np.sum}}, r"type of constraints\[0\]"),
        ({"constraints": [np.sum]}, "must be a LinearConstraint"),
        ({"constraints": optimize.LinearConstraint(np.ones(2), 1, 1)}, "2 columns, for 3"),
        ({"constraints": optimize.NonlinearConstraint(abs, [0, 1], 2)}, "3 values, but limits"),
        ({"constraints": optimize.NonlinearConstraint(abs, 0, 2, jac=abs)}, r"shape \(3, 3\)"),
        ({"bounds": [(0, 1), (0, 1)]}, "pair for each of the 3"),
        ({"bounds": (0, 1)}, "pair for each of the 3"),
        ({"bounds": [(1, 0)] * 3}, "min is above its max"),
        ({"fun": lambda x: x}, "real scalar"),
        ({"fun": lambda x: (x @ x, 2 * x)}, "jac=True"),
        ({"jac": lambda x: x[:2]}, "jac must return 3"),
        ({"options": {"maxiter": -1}}, "maxiter"),
        ({"options": {"rule": "cauchy"}}, "Hessian"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**options)


def test_unknown_arguments_are_accepted_as_scipy_requires():
    with pytest.warns(optimize.OptimizeWarning, match="ignores hess, ftol"):
        assert solve(hess=optimize.rosen_hess, options={"ftol": 1e-9}).success
    assert jaxbb.scipy_method(optimize.rosen, START, argument_of_a_later_scipy=None).success


def test_jaxbb_imports_silently_and_leaves_scipy_optimize_alone():
    code = "import sys, jaxbb; sys.exit('scipy.optimize' in sys.modules)"
    run = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True)
    assert (run.returncode, run.stdout) == (0, b""), run.stderr
