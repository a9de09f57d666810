import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxbb
from benchmarks.equations.roots_problems import PROBLEMS
from jaxbb import Status

RANDOM = np.random.default_rng(0)
both_precisions = pytest.mark.parametrize("double", [False, True])


def linear(x, a, b):
    return a @ x - b


def coupled(x, weights, unit):
    u, v = x / unit
    return weights * jnp.array([jnp.exp(u) + v / 3 - 2.5, v**3 + v - u / 7 - 1.1])


COUPLED_ROOT = scipy.optimize.fsolve(
    lambda x: [np.exp(x[0]) + x[1] / 3 - 2.5, x[1] ** 3 + x[1] - x[0] / 7 - 1.1], [1, 1], xtol=1e-13
)


@pytest.mark.parametrize("n", [100, 144])  # with and without Newton's method to fall back on
@pytest.mark.slow
def test_standard_problems_from_starts_moved_by_rounding(n, x64):
    names = ["broyden_banded", "rosenbrock", "powell_singular", "singular", "bratu_2d"]
    made = [PROBLEMS[name](jnp, n) for name in names]
    functions = [lambda x, f=f, x0=x0: f(x.reshape(x0.shape)).ravel() for f, x0 in made]

    @jax.jit
    def solve(i, x0):
        return jaxbb.find_root(lambda x: jax.lax.switch(i, functions, x), x0, tol=1e-8)

    random = np.random.default_rng(0)
    for i, name in enumerate(names):
        fun, x0 = PROBLEMS[name](np, n)
        for shape in [(), n] * 15 if name == "powell_singular" else [n]:
            sol = jax.device_get(solve(i, x0.ravel() * (1 + 1e-13 * random.normal(size=shape))))
            residual = fun(sol.x.reshape(x0.shape)).ravel()
            assert sol.success and np.abs(residual).max() <= 1.001e-8, (name, sol)
            assert_allclose(sol.grad, residual, atol=1e-13)
            assert_allclose(sol.value, np.linalg.norm(sol.grad))


@both_precisions
@pytest.mark.slow
def test_a_long_and_ill_conditioned_problem_is_accurate(double):
    (fun, x0), (exact_fun, _) = (PROBLEMS["bratu_2d"](xp, 4900) for xp in (jnp, np))
    exact = scipy.optimize.newton_krylov(exact_fun, x0, f_tol=1e-14)
    with jax.enable_x64(double):
        sols = [jaxbb.find_root(fun, x0 + 1e-9 * k) for k in range(5)]
    assert np.median([sol.num_evals for sol in sols]) < 1500
    for sol in sols:
        assert sol.success
        assert_allclose(sol.x, exact, atol=1e-8 if double else 1e-3)


@pytest.mark.slow
def test_nonsymmetric_systems_on_which_plain_steps_fail(x64):
    named = [[[1, 1.5], [-1.5, 1]], [[0, 1], [-1, 0]], [[1, 0], [0, -1]], [[-2, 1], [0, -5]]]
    a = np.concatenate([named, RANDOM.normal(size=(40, 2, 2))])
    sol = jax.vmap(lambda a: jaxbb.find_root(linear, np.zeros(2), (a, np.ones(2))))(a)
    assert sol.success.all() and sol.num_evals.max() < 60
    assert_allclose(sol.x, np.linalg.inv(a).sum(axis=2), atol=1e-8)


@pytest.mark.slow
def test_the_acceleration_is_exact_on_five_unknowns(x64):
    a = RANDOM.normal(size=(5, 5)) + 4 * np.eye(5)
    sol = jaxbb.find_root(linear, np.zeros(5), (a, np.ones(5)), tol=1e-10, initial_step=0.01)
    assert sol.success and sol.num_steps == 10


@both_precisions
@pytest.mark.slow
def test_the_default_test_holds_at_any_scale(double):
    sizes = [1, 1e-8, 1e8, 1e-25, -1e25]
    cases = [([size, size], 1) for size in sizes] + [([1, 1e-2], 1), ([1, 1], 1e6), ([1, 1], 1e-6)]
    with jax.enable_x64(double):
        for weights, unit in cases:
            args = np.array(weights, float), float(unit)
            sol = jaxbb.find_root(coupled, np.zeros(2), args)
            assert sol.success and sol.num_evals < 250, (weights, unit, sol)
            assert_allclose(sol.x / unit, COUPLED_ROOT, rtol=1e-8 if double else 1e-4)
            again = jaxbb.find_root(coupled, np.asarray(sol.x), args)
            assert again.success and again.num_evals < 20, (weights, unit, again)


@both_precisions
def test_a_faint_equation_is_not_taken_for_solved(double):
    with jax.enable_x64(double):
        for faint in (1e-4, 1e-7, 1e-12, 1e-20):
            sol = jaxbb.find_root(coupled, np.zeros(2), (np.array([1, faint]), 1.0))
            assert sol.success and np.allclose(sol.x, COUPLED_ROOT, rtol=1e-3), (faint, sol)


ROOTS = [
    (lambda x: x - 3, 3.0, 3),
    (lambda x: jnp.cos(x) - x, 0.0, 0.7390851332),
    (lambda x: jnp.log(x) + 5, 1.0, np.exp(-5)),  # trials leave the domain
    (lambda x: jnp.arctan(x - 1), 20.0, 1),  # undamped Newton steps diverge
    (lambda x: x**3 - 2 * x + 2, 0.0, -1.769292354),  # or cycle
    (lambda x: x**3, 1.0, 0),
    (lambda x: jnp.sin(x), 1.0, 0),
    (lambda x: jnp.exp(x) - 1, 1.0, 0),
    (lambda x: x**2 - 2, 1e9, 2**0.5),
    (lambda x: jax.lax.stop_gradient(x**3) - 8, 1.0, 2),  # a wrong derivative
    *((lambda x: jnp.exp(-x) - 0.5, start, np.log(2)) for start in (3.0, 1000.0)),  # flat tails
    *((lambda x: jnp.tanh(x) - 0.5, start, np.arctanh(0.5)) for start in (4.0, -40.0)),
    (lambda x: jax.nn.sigmoid(x - 30) - 0.9, 0.0, 30 + np.log(9)),
]
PLATEAUS = [lambda x: jnp.exp(-x), lambda x: 1 / x, lambda x: jnp.tanh(x) - 1, lambda x: 1 + 0 * x]
NO_ROOTS = [
    lambda x: x**2 + 1,
    lambda x: x + jnp.where(x > 0, 0.1, -1),
    lambda x: jnp.sqrt(x) + 1,
    lambda x: x + jnp.nan,
]


@pytest.mark.parametrize("double, n", [(False, 1), (True, 1), (False, 130)])
@pytest.mark.slow
def test_separate_equations_with_and_without_roots_in_one_batch(double, n):
    functions, starts, roots = zip(*ROOTS, strict=True)
    functions, solvable = [*functions, *PLATEAUS, *NO_ROOTS], len(ROOTS)
    starts = np.r_[starts, np.ones(len(functions) - solvable)][:, None] * np.linspace(1, 1.1, n)

    def solve(i, x0):
        return jaxbb.find_root(lambda x: jax.lax.switch(i, functions, x), x0, max_evals=4000)

    with jax.enable_x64(double):
        sol = jax.device_get(jax.vmap(solve)(np.arange(len(starts)), starts))
    assert sol.success.tolist() == [i < solvable for i in range(len(starts))]
    assert_allclose(sol.x[:solvable].T, np.tile(roots, (n, 1)), rtol=1e-4, atol=1e-6)
    assert (sol.status[solvable : -len(NO_ROOTS)] == Status.PLATEAU).all()
    assert np.isfinite(sol.x).all() and (n > 1 or sol.num_evals[0] == 1)
    assert sol.num_evals[-1] == 1 and sol.status[-1] == Status.NONFINITE


def bent(z, xp):
    return z + 0.3 * xp.sin(z) + 0.1 * z**3


@pytest.mark.parametrize("double, n, count", [(False, 4, 40), (True, 4, 40), (False, 130, 4)])
@pytest.mark.slow
def test_success_is_earned_in_any_units_at_any_condition(double, n, count):
    """Roots are known in float64, and the data are rounded, as a user's would be."""

    @jax.jit
    def solve(x0, a, b, unit, weight):
        return jaxbb.find_root(lambda x: weight * (a @ bent(x / unit, jnp) - b), x0, max_evals=1500)

    random = np.random.default_rng(n)
    for condition in np.repeat([3, 1e2, 1e4, 1e6, 1e9], count):
        basis = np.linalg.qr(random.normal(size=(n, n)))[0]
        a = basis * np.r_[1 / condition, random.uniform(1 / 3, 1, n - 1)] @ basis.T
        root = random.uniform(0.5, 2, n) * random.choice([-1, 1], n)
        start = root * random.uniform(0.5, 1.5, n) * (n > 100 or random.integers(2))
        costs = []
        for unit, weight in np.ones((2, n)), 10 ** random.uniform(-9, 9, (2, n)):
            with jax.enable_x64(double):
                sol = jax.device_get(solve(unit * start, a, a @ bent(root, np), unit, weight))
            costs.append(sol.num_evals)
            if sol.success or condition <= (1e6 if double else 3):
                assert sol.success, (condition, sol)
                assert_allclose(sol.x / unit, root, rtol=1e-5 if double else 1e-2)
            elif n < 100 and condition <= 1e6:
                assert sol.status == Status.PRECISION_LIMIT, (condition, sol)
        assert condition > 3 or costs[1] <= (1.3 * costs[0] + 2 if n < 100 else 4 * costs[0])


@pytest.mark.slow
def test_an_arm_reaches_the_targets_within_its_length_and_no_others():
    def hand(angles, links, xp=jnp):
        headings = xp.cumsum(angles, axis=-1)
        return xp.stack([(links * f(headings)).sum(axis=-1) for f in (xp.cos, xp.sin)], axis=-1)

    def solve(start, links, target):
        return jaxbb.find_root(lambda q: hand(q, links) - target, start, max_evals=3000)

    random, count = np.random.default_rng(0), 600
    links, starts = random.uniform(0.5, 2, (count, 2)), random.uniform(-2, 2, (count, 2))
    poses, within = random.uniform([-3, 0.3], [3, 2.8], (count, 2)), np.arange(count) % 2 == 0
    beyond = hand(poses * [1, 0], links, np) * (1 + 10 ** random.uniform(-3, -1, (count, 1)))
    targets = np.where(within[:, None], hand(poses, links, np), beyond)
    sol = jax.device_get(jax.lax.map(lambda case: solve(*case), (starts, links, targets)))
    assert sol.success[within].mean() >= 0.99 and sol.success[~within].mean() <= 0.01
    found = sol.success & within
    assert_allclose(hand(sol.x, links, np)[found], targets[found], atol=0.01)


@pytest.mark.slow
def test_a_root_among_many_close_ones_is_confirmed():
    """The nudge is longer than the period, and so leads to another root."""
    orders = np.arange(20, 300)
    sol = jax.vmap(lambda x0: jaxbb.find_root(jnp.cos, x0))((orders + 0.6) * np.pi)
    assert sol.success.mean() >= 0.98
    assert_allclose(np.cos(np.float64(sol.x)), 0, atol=1e-3)


@pytest.mark.slow
def test_a_tail_that_underflows_is_no_root():
    def solve(x0, centre):
        return jaxbb.find_root(lambda x: jnp.exp(-((x - centre) ** 2)), x0)

    centres = np.geomspace(1, 1000, 200)
    sol = jax.vmap(solve)(centres + np.random.default_rng(0).normal(size=200), centres)
    assert (sol.status == Status.PLATEAU).all()


@pytest.mark.slow
def test_a_tiny_root_of_a_long_system_is_not_taken_for_zero():
    random, n = np.random.default_rng(0), 140
    a, root = np.eye(n) + random.normal(size=(n, n)) / 36, random.uniform(0.5, 2, n)
    for size in 1e-9, 1e-20, 0.0:
        sol = jaxbb.find_root(lambda x, r: a @ jnp.sinh(x - r), np.full(n, 0.5), (size * root,))
        assert sol.success and sol.num_evals < 200
        assert_allclose(sol.x, size * root, rtol=1e-4)


@pytest.mark.slow
def test_a_line_of_roots_in_a_function_without_derivatives(x64):
    chain = np.random.default_rng(0).dirichlet(np.ones(5), 5).T

    fun = jax.custom_jvp(lambda p: p - chain @ p)

    @fun.defjvp
    def refuse(primals, tangents):
        raise NotImplementedError

    sol = jaxbb.find_root(fun, np.full(5, 0.2))
    assert sol.success
    assert_allclose(sol.x / sol.x.sum(), np.linalg.matrix_power(chain, 100)[:, 0], rtol=1e-7)


def test_a_tolerance_below_round_off_ends_soon():
    sol = jaxbb.find_root(lambda x: x**2 - np.arange(2, 9), np.ones(7), tol=1e-15)
    assert sol.status == Status.PRECISION_LIMIT and sol.num_evals < 150
    assert_allclose(sol.x**2, np.arange(2, 9), rtol=1e-6)


@pytest.mark.slow
def test_a_failed_solve_returns_its_best_point_with_its_aux(x64):
    def fun(x):
        return x**2 + 1 + jnp.sin(5 * x) / 2, {"double": 2 * x}

    sol = jaxbb.find_root(fun, 2.0, has_aux=True, history=True, max_evals=40, initial_step=0.125)
    assert sol.status == Status.MAX_EVALS and sol.num_evals == 40
    assert sol.value == sol.history.value.min() and sol.aux["double"] == 2 * sol.x
    assert_allclose([sol.grad, sol.optimality], fun(sol.x)[0])
    assert sol.history.step[:2].tolist() == [0, 0.125]


@pytest.mark.slow
def test_callback_and_progress(capsys):
    seen = []

    def stop(sol):
        seen.append(int(sol.num_steps))
        assert_allclose(sol.grad, np.cos(sol.x) - sol.x, atol=1e-6)
        return sol.num_steps == 3

    sol = jaxbb.find_root(lambda x: jnp.cos(x) - x, 0.0, callback=stop, progress=True)
    assert sol.status == Status.STOPPED and seen == [1, 2, 3]
    jax.effects_barrier()
    assert f"{sol.num_evals} evals" in capsys.readouterr().err


@pytest.mark.slow
def test_a_mixed_pytree_is_traced_once_a_call_and_appears_once(x64, strict):
    calls = []

    def fun(x, t):
        calls.append(1)
        return {"u": jnp.cbrt(x["u"]) - t, "z": x["z"] ** 2 - 2j, "none": None}

    x0 = {"u": np.ones((2, 1), "float32"), "z": 1 + 0.5j, "none": None}
    for t in (1.1, 1.2):
        sol = jaxbb.find_root(fun, x0, (t,))
    assert sol.success and len(calls) == 2 and sol.x["u"].dtype == np.float32
    assert_allclose([*sol.x["u"].ravel(), sol.x["z"]], [1.728, 1.728, 1 + 1j], rtol=1e-4)
    assert jax.jit(lambda: jaxbb.find_root(fun, x0, (1.1,))).lower().as_text().count("cbrt") == 1


@pytest.mark.slow
def test_half_precision(half):
    sol = jaxbb.find_root(lambda x: x * x - 2, jnp.ones(2, half))
    assert sol.success and sol.x.dtype == half
    assert_allclose(sol.x.astype("float32"), 2**0.5, rtol=0.03)


@pytest.mark.slow
def test_a_list_of_ints_as_the_start():
    assert_allclose(jaxbb.find_root(lambda x: x * x - 4, [1, 3]).x, 2, rtol=1e-5)


@pytest.mark.parametrize("phase", [1, np.exp(0.3j)])
@pytest.mark.slow
def test_derivatives_of_a_nonsymmetric_system(phase, x64):
    a, b = phase * (RANDOM.normal(size=(6, 6)) + 5 * np.eye(6)), phase * RANDOM.normal(size=6)

    def loss(solve, a, b):
        return jnp.sum(jnp.abs(solve(a, b) + 1) ** 3)

    def ours(a, b):
        return jaxbb.find_root(lambda x: a @ x - b, 0 * b).x

    found, expected = (
        jax.jit(jax.grad(functools.partial(loss, solve), (0, 1)))(a, b)
        for solve in (ours, jnp.linalg.solve)
    )
    jax.tree.map(functools.partial(assert_allclose, atol=1e-7), found, expected)


@pytest.mark.slow
def test_second_derivatives_and_aux(x64):
    def outputs(t):
        sol = jaxbb.find_root(lambda x: (jnp.exp(x) - t, t * x), 0.0, has_aux=True)
        return jnp.array([sol.x, sol.aux, sol.value])

    hessian = jax.jit(jax.hessian(outputs))
    for t in np.linspace(2, 3, 12):
        assert_allclose(hessian(t), [-1 / t**2, 1 / t, 0], atol=1e-8)


@pytest.mark.slow
def test_only_lanes_with_a_regular_root_have_derivatives():
    def root(t):
        return jaxbb.find_root(lambda x: x**2 - t, jnp.abs(t), max_evals=100).x

    slopes = jax.jit(jax.vmap(jax.grad(root)))(jnp.array([4.0, -1.0, 0.0, 9.0]))
    assert_allclose(slopes, [1 / 4, np.nan, np.nan, 1 / 6], rtol=1e-4)


@pytest.mark.slow
def test_a_function_with_only_a_reverse_rule():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    slope = jax.jit(jax.grad(lambda t: jaxbb.find_root(lambda x: cube(x) - t, 1.0).x))(8.0)
    assert_allclose(slope, 1 / 12, rtol=1e-4)


@pytest.mark.parametrize(
    "fun, options, message",
    [
        (jnp.sum, {}, "one equation for each unknown"),
        (lambda x: (x, 1.0), {}, "has_aux=True"),
        (lambda x: None, {}, "fun must return a pytree like x0"),
        (jnp.sin, {"has_aux": True}, r"\(residual, aux\)"),
        (lambda x: x + 1j, {}, "Make x0 complex"),
        (jnp.sin, {"maxiter": 5}, "max_evals="),
        (3.0, {}, "must be a function"),
    ],
)
def test_bad_input_names_its_cure(fun, options, message):
    with pytest.raises(TypeError, match=message):
        jaxbb.find_root(fun, np.ones(3), **options)


@pytest.mark.parametrize("method", ["newton", "dfsane"])
def test_either_method_alone(method, x64):
    sol = jaxbb.find_root(coupled, np.zeros(2), (np.ones(2), 1.0), method=method)
    assert sol.success and (sol.num_evals < 12) == (method == "newton")
    assert_allclose(sol.x, COUPLED_ROOT, rtol=1e-8)


def test_a_method_that_cannot_run_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'dfsane'"):
        jaxbb.find_root(jnp.sin, 1.0, method="df-sane")
    with pytest.raises(ValueError, match="initial_step"):
        jaxbb.find_root(jnp.sin, 1.0, method="newton", initial_step=0.1)
    with pytest.raises(ValueError, match='method="dfsane"'):
        jaxbb.find_root(jnp.sin, np.ones(10**5), method="newton")
