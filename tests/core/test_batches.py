"""`jax.vmap` of a solve, on one device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbb
from jaxbb import Status
from jaxbb._runtime.internals.branches import is_optional
from jaxbb._runtime.internals.jaxprs import equations as all_equations

pytestmark = pytest.mark.usefixtures("x64")


def exponential(x, t):
    """Least at log(t)."""
    return jnp.sum(jnp.exp(x) - t * x)


def uneven(count, seed=0):
    """Rows of curvatures, a few of which are far worse conditioned than the rest."""
    rng = np.random.default_rng(seed)
    decades = np.where(np.arange(count) % 16 == 3, 3.0, rng.uniform(0, 0.5, count))
    return 10 ** (decades[:, None] * np.linspace(0, 1, 12))


def quadratic(x, curvatures):
    """Least at 1 / curvatures."""
    return jnp.sum(curvatures * x**2 / 2 - x)


def solve_quadratic(curvatures, fun=quadratic, **options):
    return jaxbb.minimize(fun, jnp.zeros(12), (curvatures,), rule="bb1", tol=1e-9, **options)


@pytest.mark.parametrize("lanes", [None, 1, 5, 32])
@pytest.mark.slow
def test_each_problem_ends_as_it_does_alone(lanes):
    curvatures = uneven(70)
    options = {"history": True, "max_evals": 60}
    batch = jax.vmap(lambda c: solve_quadratic(c, lanes=lanes, **options))(curvatures)
    alone = jax.tree.map(
        lambda *rows: np.stack(rows), *(solve_quadratic(c, **options) for c in curvatures)
    )
    easy = alone.success
    assert set(alone.status) == {Status.CONVERGED, Status.MAX_EVALS}
    assert_array_equal(batch.status, alone.status)
    assert_array_equal(batch.num_evals, alone.num_evals)
    assert_array_equal(batch.num_steps[easy], alone.num_steps[easy])
    assert_allclose(batch.x[easy], 1 / curvatures[easy], atol=1e-9)
    assert_allclose(batch.value, jax.vmap(quadratic)(batch.x, curvatures), rtol=1e-12)
    assert_allclose(batch.history.value[easy], alone.history.value[easy], rtol=1e-9)
    assert_array_equal(np.isfinite(batch.history.step).sum(axis=1), batch.num_evals)


def test_a_batch_costs_the_sum_of_its_work():
    calls = []

    def counted(x, curvatures):
        jax.debug.callback(calls.append, x[0])
        return quadratic(x, curvatures)

    sol = jax.vmap(lambda c: solve_quadratic(c, counted, lanes=4))(uneven(64))
    jax.effects_barrier()
    assert sol.success.all()
    assert sol.num_evals.sum() <= len(calls) < 1.5 * sol.num_evals.sum()
    assert len(calls) < 64 * sol.num_evals.max() / 4


def test_start_args_closure_bounds_and_settings_may_all_be_batched():
    rng = np.random.default_rng(1)
    x0, t, shift = rng.normal(size=(9, 3)), rng.uniform(1, 9, (9, 3)), rng.uniform(0, 1, 9)
    upper, tol = rng.uniform(0.5, 2, 9), np.logspace(-3, -11, 9)
    budget = np.array([2, *[500] * 8])

    def solve(x0, t, shift, upper, tol, budget, gamma):
        return jaxbb.minimize(
            lambda x, t: exponential(x, t + shift),
            x0,
            (t,),
            bounds=(None, upper),
            rule=jaxbb.rules.mbb(gamma=gamma),
            tol=tol,
            max_evals=budget,
            lanes=4,
        )

    sol = jax.vmap(solve, (1, *[0] * 6))(x0.T, t, shift, upper, tol, budget, np.linspace(0, 0.4, 9))
    assert sol.status.tolist() == [Status.MAX_EVALS] + [Status.CONVERGED] * 8
    error = np.abs(sol.x - np.minimum(np.log(t + shift[:, None]), upper[:, None])).max(axis=1)
    assert (error[1:] <= 2 * tol[1:]).all()
    assert sol.optimality[1] > tol[-1]


def test_a_batched_rule_setting_reaches_its_own_problem():
    def third_point(step):
        rule = jaxbb.rules.constant(step)
        return jaxbb.minimize(lambda x: x**2 / 2, 1.0, rule=rule, max_evals=3, lanes=2).x

    steps = np.linspace(0.1, 0.9, 5)
    assert_allclose(jax.vmap(third_point)(steps), (1 - steps) ** 2)


@pytest.mark.slow
def test_batched_prox_weights_keys_and_integers():
    def solve(weight, key, index):
        def distance(x):
            target = jax.random.normal(key, (4,))
            return jnp.sum((x - target) ** 2) / 2, {"target": target, "index": index}

        prox = jaxbb.prox.l1(weight)
        return jaxbb.minimize(distance, jnp.zeros(4), prox=prox, has_aux=True, lanes=3)

    weights, keys = np.linspace(0, 1, 7), jax.random.split(jax.random.key(0), 7)
    sol = jax.vmap(solve)(weights, keys, np.arange(7))
    targets = jax.vmap(lambda key: jax.random.normal(key, (4,)))(keys)
    assert_allclose(sol.aux["target"], targets)
    assert_array_equal(sol.aux["index"], np.arange(7))
    shrunk = np.sign(targets) * np.maximum(np.abs(targets) - weights[:, None], 0)
    assert_allclose(sol.x, shrunk, atol=1e-8)


@pytest.mark.slow
def test_three_levels_of_vmap_each_with_its_own_data():
    def solve(a, b, c):
        return jaxbb.minimize(
            lambda x: exponential(c * x, a + b), 0.0, history=True, max_evals=99, lanes=5
        )

    a, b, c = np.arange(2.0, 4), np.arange(12.0).reshape(3, 4), np.arange(1.0, 5)
    nested = jax.vmap(jax.vmap(jax.vmap(solve, (None, 0, 0)), (None, 0, None)), (0, None, None))
    sol = nested(a, b, c)
    assert_allclose(sol.x, np.log(a[:, None, None] + b) / c, rtol=1e-8)
    assert_array_equal(np.isfinite(sol.history.value).sum(axis=-1), sol.num_evals)


@pytest.mark.parametrize("shape", [(0,), (1,), (2, 0)])
def test_batches_of_none_and_of_one(shape):
    def solve(t):
        sol = jaxbb.minimize(exponential, jnp.zeros(2), (t,), history=True, max_evals=50)
        return sol.x.sum(), sol

    solve = jax.grad(solve, has_aux=True)
    for _ in shape:
        solve = jax.vmap(solve)
    slope, sol = jax.jit(solve)(np.full(shape, 2.0))
    assert sol.history.value.shape == (*shape, 50)
    assert_allclose(sol.x, np.full((*shape, 2), np.log(2)), strict=True)
    assert_allclose(slope, np.ones(shape), strict=True)


def ridge(w, penalty, matrix):
    return jnp.sum((matrix @ w - 1) ** 2) + penalty * jnp.sum(w**2)


def _solution(penalty, matrix):
    return jaxbb.minimize(ridge, jnp.zeros(10), (penalty, matrix)).x.sum()


def _two_steps(penalty, matrix):
    solver = jaxbb.Minimizer(ridge)
    return solver.step(solver.init(jnp.zeros(10), penalty, matrix), penalty, matrix)


@pytest.mark.parametrize("function", [_solution, jax.grad(_solution), _two_steps])
def test_shared_data_is_never_copied_per_problem(function):
    text = jax.jit(jax.vmap(function, (0, None))).lower(np.ones(37), np.ones((53, 10))).as_text()
    shapes = {tuple(found.split("x")) for found in re.findall(r"tensor<((?:\d+x)*\d+)x", text)}
    assert ("53", "10") in shapes
    assert not [shape for shape in shapes if {"37", "53", "10"} <= set(shape)]


@pytest.mark.parametrize(("platform", "rows"), [("cpu", 53), ("cuda", 530)])
def test_an_inner_level_shares_the_data_of_an_outer_one(platform, rows):
    nested = jax.vmap(jax.vmap(_solution, (0, None)), (None, 0))
    traced = jax.jit(nested).trace(np.ones(1001), np.ones((3, rows, 10)))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert f"<3x{rows}x10x" in text
    assert not re.search(rf"<(3x1001|1001x3|3003)x{rows}x10x", text)


def test_memory_grows_with_the_results_and_not_with_the_state(cpu):
    def scratch_bytes(count):
        solve = jax.vmap(lambda c: solve_quadratic(c).x)
        compiled = jax.jit(solve).lower(jax.ShapeDtypeStruct((count, 12), float)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch_bytes(100_000) < 4 * 100_000 * 12 * 8


def line(a, shared=1.0, lanes=2):
    return jaxbb.minimize(lambda x: a * x**2 / 2 - shared * x, 0.0, lanes=lanes)


@pytest.mark.parametrize("lanes", [None, 3])
def test_failed_problems_harm_no_other_forward_or_backward(lanes):
    a, good = np.array([1, 0, 4, np.nan, -1]), np.array([0, 2])

    def total(a, shared):
        sol = jax.vmap(lambda a: line(a, shared, lanes))(a)
        return sol.x[good].sum(), sol

    (by_a, by_shared), sol = jax.jit(jax.grad(total, (0, 1), has_aux=True))(a, 1.0)
    assert sol.success.tolist() == [True, False, True, False, False]
    assert sol.status[3] == Status.NONFINITE
    assert np.isfinite(sol.x).all()
    assert_allclose(sol.x[good], [1, 0.25])
    assert_allclose(by_a, [-1, 0, -1 / 16, 0, 0])
    assert_allclose(by_shared, 1.25)


@pytest.mark.parametrize(
    "slopes",
    [
        jax.vmap(jax.grad(lambda a: line(a).x)),
        lambda a: jax.jvp(jax.vmap(lambda a: line(a).x), (a,), (jnp.ones(3),))[1],
    ],
    ids=["vmap of grad", "jvp of vmap"],
)
@pytest.mark.slow
def test_only_the_failed_problem_has_no_derivative(slopes):
    assert_allclose(jax.jit(slopes)(np.array([1.0, 0, 4])), [-1, np.nan, -1 / 16])


def logarithm(t):
    return jaxbb.minimize(exponential, 0.0, (t,)).x


@pytest.mark.slow
def test_second_derivatives_of_a_batch():
    t = np.array([1.5, 2, 7])
    hessian = jax.jit(jax.hessian(lambda t: jax.vmap(logarithm)(t).sum()))(t)
    assert_allclose(hessian, np.diag(-1 / t**2), atol=1e-8)


@pytest.mark.parametrize(
    "slopes", [jax.vmap(jax.grad(logarithm)), jax.grad(lambda t: jax.vmap(logarithm)(t).sum())]
)
def test_the_linear_solve_of_a_derivative_is_pooled_too(slopes):
    equations = all_equations(jax.make_jaxpr(slopes)(np.ones(5)).jaxpr)
    names = [equation.primitive.name for equation in equations if not is_optional(equation)]
    assert names.count("jaxbb_batch") >= 2
    assert not any("while" in name for name in names)


@pytest.mark.slow
def test_a_batch_inside_a_batched_objective():
    def outer(target):
        def miss(x):
            return (jax.vmap(logarithm)(jnp.exp(x) * jnp.array([1.0, 2])).mean() - target) ** 2

        return jaxbb.minimize(miss, 0.0, rule="bb1", tol=1e-6).x

    targets = np.array([0.5, 1, 2])
    assert_allclose(jax.vmap(outer)(targets), targets - np.log(2) / 2, atol=1e-5)


@pytest.mark.parametrize(("lanes", "width"), [(7, 7), (10_000, 601)])
def test_lanes_sets_the_width(lanes, width):
    solve = jax.vmap(lambda c: solve_quadratic(c, lanes=lanes))
    assert first_width(jax.jit(solve).lower(np.ones((601, 12)))) == width


def first_width(lowered):
    """How many problems the widest call of the objective serves."""
    widths = re.findall(r"multiply .*tensor<(\d+)x12xf64>", lowered.as_text())
    return max(map(int, widths), default=1)


@pytest.mark.parametrize(("count", "narrows"), [(4096, False), (400_000, True)])
def test_an_accelerator_gets_a_wider_pool_that_narrows_if_it_is_busy(count, narrows):
    traced = jax.jit(jax.vmap(solve_quadratic)).trace(jax.ShapeDtypeStruct((count, 12), float))
    cpu, gpu = (traced.lower(lowering_platforms=(name,)) for name in ("cpu", "cuda"))
    assert first_width(cpu) < first_width(gpu) == count
    assert (f"tensor<{count // 8}x12xf64>" in gpu.as_text()) == narrows


@pytest.mark.parametrize("lanes", [1, 4])
def test_one_bar_for_the_whole_batch(lanes, capsys):
    solve = jax.vmap(jax.vmap(lambda c: solve_quadratic(c, progress=True, lanes=lanes)))
    jax.block_until_ready(solve(uneven(18).reshape(2, 9, 12)))
    jax.effects_barrier()
    bars = capsys.readouterr().err.strip().split("\n")
    assert len(bars) == 1
    assert "18/18" in bars[0]


@pytest.mark.slow
def test_a_callback_hears_each_step_once_and_stops_only_its_own_problem():
    heard = []

    def callback(sol):
        heard.append(float(sol.aux))
        return sol.aux == 3.0

    def solve(t):
        options = {"has_aux": True, "callback": callback, "lanes": 2}
        return jaxbb.minimize(lambda x: (exponential(x, t), t), 0.0, **options)

    t = np.array([2.0, 3, 4, 5])
    sol = jax.vmap(solve)(t)
    assert sol.status.tolist() == [0, Status.STOPPED, 0, 0]
    assert [heard.count(each) for each in t] == sol.num_steps.tolist()


@pytest.mark.parametrize("callback", [None, lambda sol: False])
@pytest.mark.slow
def test_a_batch_of_minimizers_leaves_finished_problems_alone(callback):
    solver, t = jaxbb.Minimizer(exponential, tol=1e-9, callback=callback), np.array([1.0, 30])
    state = jax.vmap(solver.init)(np.zeros(2), t)
    while not solver.done(state).all():
        state = jax.vmap(solver.step)(state, t)
    sol = jax.vmap(solver.result)(state)
    assert sol.num_evals[0] == 1 < sol.num_evals[1]
    assert_allclose(sol.x, np.log(t), atol=1e-9)


def test_a_batch_runs_without_jit_and_with_strict_promotion(strict):
    with jax.disable_jit():
        x = jax.vmap(logarithm)(jnp.array([2.0, 3.0]))
    assert_allclose(x, np.log([2, 3]))


@pytest.mark.parametrize("method", ["step", "done", "result"])
def test_a_minimizer_refuses_a_list_of_states(method):
    with pytest.raises(TypeError, match=f"{method} takes the state from init or step, not list"):
        getattr(jaxbb.Minimizer(exponential), method)([])
