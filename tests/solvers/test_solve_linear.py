import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxbb
from jaxbb import Status
from jaxbb.rules._table import CURVATURE_RULES, SECANT_RULES

N = 24
RANDOM = np.random.default_rng(0)
BASIS = np.linalg.qr(RANDOM.normal(size=(N, N)))[0]
B, ZERO = RANDOM.normal(size=N), np.zeros(N)
SPECTRUM = np.geomspace(1, 30, N)
RULES = [*(SECANT_RULES.keys() - {"constant"}), *CURVATURE_RULES, "cg"]


def matrix(spectrum):
    a = BASIS * spectrum @ BASIS.T
    return (a + a.T) / 2


A = matrix(SPECTRUM)


def relative_error(sol, a, b):
    exact = np.linalg.solve(np.asarray(a, float), np.asarray(b, float))
    return np.abs(sol.x - exact).max() / np.abs(exact).max()


def assert_describes_its_point(sol, a, b):
    x = np.asarray(sol.x)
    rounding = 1e-14 * (np.abs(a) @ np.abs(x)).max()
    assert_allclose(sol.grad, a @ x - b, rtol=1e-12, atol=rounding)
    assert sol.optimality == np.abs(sol.grad).max()
    assert_allclose(sol.value, x @ a @ x / 2 - b @ x, rtol=1e-9, atol=rounding * np.abs(x).sum())


@pytest.mark.parametrize("rule", [*sorted(RULES), jaxbb.rules.constant(0.06)], ids=str)
@pytest.mark.slow
def test_every_rule_solves_with_one_product_a_step(rule, x64, strict):
    sol = jaxbb.solve_linear(A, B, rule=rule, tol=1e-9)
    assert sol.success and np.abs(A @ sol.x - B).max() <= 1e-9
    assert_describes_its_point(sol, A, B)
    assert sol.num_evals <= sol.num_steps * (2 if rule == "cbb" else 1) + 2


@pytest.mark.parametrize("rule", ["bb2", "mbb", "alternate_minimization", "yuan", "cg"])
@pytest.mark.slow
def test_a_preconditioner_is_a_change_of_variables(rule, x64):
    root = np.geomspace(0.5, 2, N)

    def steps(a, b, **options):
        sol = jaxbb.solve_linear(a, b, rule=rule, history=True, max_evals=10, **options)
        return sol.history.step[1:9]

    changed = steps(root[:, None] * A * root, root * B)
    assert (changed > 0).all()
    assert_allclose(steps(A, B, precondition=root**2), changed, rtol=1e-8)


def test_an_exact_preconditioner_needs_one_step(x64):
    sol = jaxbb.solve_linear(A, B, precondition=lambda r: jnp.linalg.solve(A, r))
    assert sol.success and sol.num_steps == 1


def test_cg_takes_the_steps_of_scipy(x64):
    theirs = scipy.sparse.linalg.cg(A, B, maxiter=8)[0]
    assert_allclose(jaxbb.solve_linear(A, B, rule="cg", max_evals=10).x, theirs, rtol=1e-10)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        sparse.BCOO.fromdense,
        sparse.BCSR.fromdense,
        scipy.sparse.csc_matrix,
        scipy.sparse.dia_array,
    ],
)
@pytest.mark.slow
def test_every_kind_of_matrix(convert, x64):
    a = 4 * np.eye(5, dtype=int) - np.eye(5, k=1, dtype=int) - np.eye(5, k=-1, dtype=int)
    assert_allclose(jaxbb.solve_linear(convert(a), [2, 4, 6, 8, 16]).x, [1, 2, 3, 4, 5], rtol=1e-8)
    with pytest.raises(ValueError, match=r"not symmetric.*assume_a"):
        jaxbb.solve_linear(convert(np.triu(a)), np.ones(5))


def test_a_hermitian_matrix_with_a_real_right_side(x64, strict):
    a = np.array([[3, 1j], [-1j, 2]])
    assert_allclose(jaxbb.solve_linear(a, np.ones(2)).x, np.linalg.solve(a, np.ones(2)))
    with pytest.raises(ValueError, match="Hermitian"):
        jaxbb.solve_linear(np.array([[3, 1j], [1j, 2]]), np.ones(2))


def test_a_function_on_a_pytree_is_traced_once_a_call_and_appears_once(x64, strict):
    calls = []

    def multiply(x):
        calls.append(1)
        return {"u": A @ x["u"], "v": jnp.cbrt(np.float32(8)) * x["v"]}

    b = {"u": B, "v": np.float32(3)}
    for _ in range(2):
        sol = jaxbb.solve_linear(multiply, b)
    assert sol.success and len(calls) == 2 and sol.x["v"].dtype == np.float32
    assert_allclose(np.r_[sol.x["u"], sol.x["v"]], np.r_[np.linalg.solve(A, B), 1.5], atol=1e-5)
    assert jax.jit(lambda: jaxbb.solve_linear(multiply, b)).lower().as_text().count("cbrt") == 1


def test_half_precision(half):
    sol = jaxbb.solve_linear(jnp.array([[4, 1], [1, 3]], half), jnp.array([6, 7], half))
    assert sol.success and sol.x.dtype == half
    assert_allclose(sol.x.astype("float32"), [1, 2], rtol=0.05)


@pytest.mark.parametrize("size_a, size_b", [(1, 1), (1e20, 1e25), (1e-20, 1e-25), (1e-12, 1e12)])
@pytest.mark.parametrize("condition", [10, 1e4])
def test_the_default_test_holds_at_any_scale_in_float32(size_a, size_b, condition):
    a = (size_a * matrix(np.geomspace(1, condition, N))).astype("float32")
    b = (size_b * B).astype("float32")
    sol = jaxbb.solve_linear(a, b, ZERO)
    assert sol.success and relative_error(sol, a, b) < 3e-7 * condition
    again = jaxbb.solve_linear(a, b, sol.x)
    assert again.success and again.num_evals <= 3


def test_special_starts(x64):
    assert relative_error(jaxbb.solve_linear(A, B, ZERO + 1e15), A, B) < 1e-9
    exact = jaxbb.solve_linear(A, A @ B, B)
    assert exact.success and exact.num_evals == 1
    homogeneous = jaxbb.solve_linear(A, ZERO, B)
    assert homogeneous.success and not homogeneous.x.any()


@pytest.mark.parametrize("rule", ["abbmin", "cg"])
def test_success_is_the_true_residual_and_not_the_recurrence(rule):
    a, b = matrix(np.geomspace(1, 1e3, N)).astype("float32"), B.astype("float32")
    tols = np.geomspace(1e-2, 1e-12, 11, dtype="float32")
    sol = jax.vmap(lambda tol: jaxbb.solve_linear(a, b, rule=rule, tol=tol))(tols)
    assert np.array_equal(sol.success, sol.optimality <= tols)
    assert_allclose(np.abs(np.asarray(sol.x, float) @ a - b).max(axis=1), sol.optimality, atol=2e-5)
    assert sol.success[:3].all() and (sol.status[6:] == Status.PRECISION_LIMIT).all()
    assert sol.num_evals.max() < 1500


@pytest.mark.parametrize("rule", ["abbmin", "cg"])
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.slow
def test_failures_are_told_apart_in_one_batch(rule, double):
    singular = matrix(np.r_[0, SPECTRUM[1:]])
    cases = [
        (A, B, {Status.CONVERGED}),
        (singular, singular @ B, {Status.CONVERGED}),
        (matrix(np.r_[-1, SPECTRUM[1:]]), B, {Status.INDEFINITE}),
        (-A, B, {Status.INDEFINITE}),
        (0 * A, B, {Status.INDEFINITE}),
        (singular, B, {Status.INDEFINITE, Status.PRECISION_LIMIT}),
        (np.diag(np.arange(N)), B, {Status.INDEFINITE, Status.PRECISION_LIMIT}),
        (A * np.nan, B, {Status.NONFINITE}),
        (A, B * np.inf, {Status.NONFINITE}),
    ]
    a, b, expected = zip(*cases, strict=True)
    with jax.enable_x64(double):
        sol = jax.vmap(functools.partial(jaxbb.solve_linear, rule=rule))(np.array(a), np.array(b))
    assert all(int(s) in allowed for s, allowed in zip(sol.status, expected, strict=True)), (
        sol.status
    )
    assert np.isfinite(np.asarray(sol.x)).all()
    assert np.all(np.asarray(sol.optimality)[2:7] <= 1.0001 * np.abs(B).max())


def test_an_indefinite_preconditioner_is_reported():
    assert (
        jaxbb.solve_linear(np.eye(2), [1, 2], precondition=jnp.negative).status == Status.INDEFINITE
    )


@pytest.mark.parametrize("n", [50, 5000])
@pytest.mark.slow
def test_a_solve_cut_short_returns_the_least_energy_seen(n):
    d, b, energies = np.geomspace(1, 1000, n), np.ones(n), []

    def multiply(x):
        return d * x

    def note(sol):
        x = np.asarray(sol.x)
        energies.append(x @ (d * x) / 2 - b @ x)

    jaxbb.solve_linear(multiply, b, rule="bb1", max_evals=60, callback=note)
    assert np.any(np.diff(energies) > 0)
    for budget in range(3, 61):
        sol = jaxbb.solve_linear(multiply, b, rule="bb1", max_evals=budget)
        assert sol.status == Status.MAX_EVALS and sol.num_evals == budget
        assert_allclose(sol.value, min(energies[: budget - 2]), rtol=1e-5)


def test_history_callback_and_progress(x64, capsys):
    def stop(sol):
        return sol.num_steps == 5

    sol = jaxbb.solve_linear(A, B, callback=stop, history=True, progress=True, max_evals=20)
    assert (sol.status, sol.num_steps, sol.num_evals) == (Status.STOPPED, 5, 7)
    assert_describes_its_point(sol, A, B)
    assert_allclose(sol.history.step[:2], [0, B @ B / (B @ A @ B)])
    assert_allclose(sol.history.optimality[np.array([0, 6])], [np.abs(B).max(), sol.optimality])
    assert_allclose(np.nanmin(sol.history.value), sol.value)
    assert np.isnan(sol.history.value[7:]).all()
    jax.effects_barrier()
    assert "7 evals" in capsys.readouterr().err


@pytest.mark.slow
def test_derivatives_match_a_direct_solve(x64):
    def loss(solve, shift, b):
        return jnp.sum(jnp.sin(solve(A + jnp.diag(shift), b)))

    def by_closure(a, b):
        return jaxbb.solve_linear(lambda x: a @ x, b).x

    def by_sparse(a, b):
        return jaxbb.solve_linear(sparse.BCOO.fromdense(a, nse=N * N), b).x

    def gradient(solve):
        return jax.jit(jax.grad(functools.partial(loss, solve), (0, 1)))(SPECTRUM, B)

    def second(solve):
        return jax.jit(jax.hessian(lambda s: loss(solve, s * SPECTRUM, B)))(1.0)

    assert_allclose(gradient(by_sparse), gradient(jnp.linalg.solve), atol=1e-8)
    assert_allclose(second(by_closure), second(jnp.linalg.solve), rtol=1e-6)


def test_a_failed_lane_spoils_only_its_own_derivative():
    def root(a):
        return jaxbb.solve_linear(lambda x: a * x, 1.0).x

    slopes = jax.jit(jax.vmap(jax.grad(root)))(jnp.array([1.0, 0.0, 4.0]))
    assert_allclose(slopes, [-1, np.nan, -1 / 16], rtol=1e-5)


@pytest.mark.parametrize("assume_a", ["sym", "gen"])
def test_an_indefinite_matrix_in_any_units_and_a_singular_one(assume_a, strict):
    a = matrix(SPECTRUM * (-1) ** np.arange(N)).astype("float32")
    solve = jax.jit(functools.partial(jaxbb.solve_linear, assume_a=assume_a))
    for size_a, size_b in (1, 1), (1e20, 1e25), (1e-20, 1e-25):
        sol = solve(size_a * a, size_b * B)
        assert sol.success and relative_error(sol, size_a * a, size_b * B) < 1e-5
    singular = solve(matrix(np.r_[0, SPECTRUM[1:]]), B)
    assert not singular.success and singular.value <= 1.0001 * np.linalg.norm(B)
    assert solve(a * np.nan, B).status == Status.NONFINITE


@pytest.mark.slow
def test_the_normal_equations_take_over_where_gmres_stalls(x64):
    b = RANDOM.normal(size=3000) + 1j

    def solve(b):
        sol = jaxbb.solve_linear(lambda x: 1j * jnp.roll(x, 1), b, assume_a="gen")
        return sol.x, sol

    x, pull, sol = jax.jit(lambda b: jax.vjp(solve, b, has_aux=True))(b)
    assert sol.success and sol.num_evals < 50
    assert_allclose(x, np.roll(b, -1) / 1j)
    assert_allclose(pull(b)[0], np.roll(b, 1) / 1j)


@pytest.mark.slow
def test_a_general_operator_needs_no_transpose_and_takes_a_signed_diagonal():
    a = ((np.eye(N) + BASIS / 3) * (-2.0) ** np.arange(N)).astype("float32")

    def multiply(x):
        return jax.pure_callback(a.dot, x, x)

    sol = jaxbb.solve_linear(multiply, B, assume_a="gen", precondition=1 / np.diag(a))
    assert sol.success and relative_error(sol, a, B) < 1e-5


@pytest.mark.slow
def test_a_kernel_matrix_is_solved_as_accurately_as_by_plain_cg():
    points = np.random.default_rng(1).uniform(size=(300, 2))
    a = np.exp(-((points[:, None] - points) ** 2).sum(-1) / 0.18) + 1e-4 * np.eye(300)
    a, b = jnp.asarray(a), jnp.asarray(points[::-1, 0])
    sol, theirs = jaxbb.solve_linear(a, b), jax.scipy.sparse.linalg.cg(a, b)[0]
    exact = np.linalg.solve(np.asarray(a, float), b)
    assert sol.success and np.linalg.norm(sol.x - exact) < 1.5 * np.linalg.norm(theirs - exact)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((A[:3], B), {}, "square.*least squares"),
        ((B, B), {}, "must be a matrix"),
        (("A", B), {}, "a must be an array"),
        ((A, B[:3]), {}, r"b must have shape \(24,\)"),
        ((A, A), {}, "several right-hand sides use jax.vmap"),
        ((A, {"u": B}), {}, "pass a function"),
        ((A, B, B[:3]), {}, "x0 must have shape"),
        ((jnp.negative, B, B[:3]), {}, "x0 must be a pytree like b"),
        ((jnp.sum, B), {}, "a must return a pytree like b"),
        ((lambda x: 1j * x, B), {}, "Make b complex"),
        ((A, B), {"rule": "deflected"}, 'rule="cg"'),
        ((A, B), {"assume_a": "general"}, "Did you mean 'gen'"),
        ((A, B), {"assume_a": "sym", "rule": "bb1"}, "Leave it out"),
        ((A, B), {"precondition": -1.0}, "positive"),
        ((A, B), {"M": jnp.negative}, "precondition="),
    ],
)
def test_bad_input_names_its_cure(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxbb.solve_linear(*arguments, **options)
