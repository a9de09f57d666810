"""With ``tol=None``, success means an accurate ``x``, and an accurate ``x`` is a success."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb

N = 10
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]


def quadratic(decades, basis):
    root = np.logspace(0, decades / 2, N)[:, None] * basis
    return lambda u: jnp.sum((root.astype(u.dtype) @ u) ** 2)


# Each has its minimum at 0.
SOLVABLE = {
    "rotated": quadratic(2, ROTATION),
    "exponential": lambda u: jnp.sum(jnp.expm1(u) - u),
    "soft absolute": lambda u: jnp.sum(jnp.sqrt(1 + u**2)),
    "flat": lambda u: u[0] ** 4 + jnp.sum(u[1:] ** 2),
}
HARD = {
    "badly scaled": quadratic(12, np.eye(N)),
    "kinked": lambda u: jnp.sum(jnp.maximum(2 * u, -u)),
}
SHAPES = SOLVABLE | HARD
ACCURACY = {"float32": 2e-3, "float64": 1e-6}


def objective(x, shape, factor, answer, unit):
    return factor * jax.lax.switch(shape, list(SHAPES.values()), (x - answer) / unit)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def solves(shape, rule, dtype, factors, places, distances):
    """For each case: a label, the solution, its error beside the scale, and a way to restart."""
    rng = np.random.default_rng(0)
    for case in itertools.product(factors, places, distances):
        factor, (size, unit), distance = case
        answer = (size * rng.normal(size=N)).astype(dtype)
        x0 = (answer + unit * distance * rng.normal(size=N)).astype(dtype)
        numbers = (np.asarray(number, dtype) for number in (factor, answer, unit))
        args = (np.int32(list(SHAPES).index(shape)), *numbers)

        def solve(x0, args=args):
            return jax.device_get(jaxbb.minimize(objective, x0, args, rule=rule, max_evals=3000))

        solution = solve(x0)
        yield case, solution, np.abs(solution.x - answer).max() / max(size, unit), solve


@pytest.mark.parametrize("rule", ["auto", "bbq"])
@pytest.mark.parametrize("shape", SOLVABLE)
@pytest.mark.slow
def test_any_scale_is_solved_and_a_restart_is_short(shape, rule, dtype):
    places = [(1, 1), (0, 1), (1e-6, 1e-6), (1e6, 1e6), (0, 1e-6)]
    for case, solution, error, solve in solves(shape, rule, dtype, [1e-8, 1, 1e8], places, [1]):
        assert solution.success and error < ACCURACY[dtype], (case, solution)
        again = solve(solution.x)
        # Confirming the answer is the whole cost, and a quartic draws the search back slowly.
        most = 200 if shape == "flat" else 40 if rule == "auto" else 60
        assert again.success and again.num_evals <= most, (case, again)


@pytest.mark.parametrize("rule", ["auto", "bbq"])
def test_a_tiny_solution_is_not_taken_for_zero(rule, dtype):
    tiny = {"float32": 1e-9, "float64": 1e-14}[dtype]
    for case, solution, error, _ in solves("rotated", rule, dtype, [1], [(tiny, tiny)], [1, 1e6]):
        assert solution.success and error < ACCURACY[dtype], (case, solution)


@pytest.mark.parametrize("rule", ["auto", "bbq"])
@pytest.mark.parametrize("shape", ["rotated", "soft absolute"])
def test_a_huge_start_does_not_loosen_the_test(shape, rule, dtype):
    for case, solution, error, _ in solves(shape, rule, dtype, [1], [(1, 1), (0, 1)], [1e4, 1e9]):
        assert solution.success and error < ACCURACY[dtype], (case, solution)


@pytest.mark.parametrize("rule", ["auto", "bbq"])
@pytest.mark.parametrize("shape", HARD)
def test_a_hard_problem_may_fail_but_not_lie(shape, rule, dtype):
    right = 0
    for case, solution, error, _ in solves(shape, rule, dtype, [1e-8, 1], [(1, 1)], [1, 100]):
        assert not solution.success or error < ACCURACY[dtype], (case, solution)
        right += error < ACCURACY[dtype]
    # Plain steps may stick on a kink.
    assert right >= (1 if (shape, rule) == ("kinked", "bbq") else 4)


def squared_error(w, features, targets):
    return jnp.mean((features @ w - targets) ** 2)


@pytest.mark.parametrize("rule", ["auto", "bbq"])
@pytest.mark.parametrize("span", [(0, 1000), (100, 120), (2000, 2020)])
@pytest.mark.slow
def test_a_stiff_slope_does_not_vouch_for_the_intercept(span, rule):
    t = np.linspace(*span, 50)
    targets = 2 * (t - t.mean()) + np.random.default_rng(0).normal(size=50)
    data = np.float32(np.c_[t, np.ones(50)]), np.float32(targets)
    solution = jaxbb.minimize(squared_error, np.zeros(2, "float32"), data, rule=rule)
    assert solution.success or rule == "bbq"
    # Plain steps cannot follow the two narrow valleys within the budget, but reach their floors.
    assert solution.value < 1.01 * targets.var() and solution.num_steps > 1
    if solution.success or span[0] == 0:
        np.testing.assert_allclose(solution.x, np.polyfit(t, targets, 1), rtol=0.1)


@pytest.mark.slow
def test_a_small_variable_does_not_vouch_for_a_large_one():
    def powell(x):
        return (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001) ** 2

    solution = jaxbb.minimize(powell, np.float32([0, 1]))
    assert solution.value < 1e-6


def test_a_gradient_that_fades_with_distance_is_no_minimum():
    solution = jaxbb.minimize(lambda x: 1 / x, np.float32(1))
    assert not solution.success and solution.value < 1e-6


@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.slow
def test_noisy_sums(offset, dtype):
    data = np.random.default_rng(0).normal(size=(5000, 3))
    data = (data - data.mean(axis=0) + offset).astype(dtype)
    solution = jaxbb.minimize(distances, np.full(3, 2, dtype), (data,))
    assert solution.success and solution.num_evals < 100
    np.testing.assert_allclose(solution.x, offset, atol=100 * np.finfo(dtype).eps)


def distances(x, data):
    return jnp.sum((x - data) ** 2)


@pytest.mark.slow
def test_unregularized_softmax_has_a_line_of_solutions(dtype):
    counts = np.array([500, 30, 2, 1], dtype)
    solution = jaxbb.minimize(lambda x: -counts @ jax.nn.log_softmax(x), np.zeros(4, dtype))
    assert solution.success
    np.testing.assert_allclose(jax.nn.softmax(solution.x), counts / 533, rtol=ACCURACY[dtype])


@pytest.mark.parametrize("at_zero", [False, True])
@pytest.mark.slow
def test_long_vectors_and_a_preconditioner(at_zero):
    curvatures = np.geomspace(1, 1e3, 12_000, dtype="float32")
    answer = np.random.default_rng(0).normal(size=12_000).astype("float32") * (not at_zero)
    evals = []
    for precondition in (None, curvatures**-0.9):
        solution = jaxbb.minimize(
            weighted,
            np.ones_like(answer),
            (curvatures, answer),
            rule="bbq",
            precondition=precondition,
        )
        assert solution.success
        np.testing.assert_allclose(solution.x, answer, atol=1e-3)
        evals.append(solution.num_evals)
    assert evals[1] < evals[0] / 4


def weighted(x, curvatures, answer):
    return jnp.sum(curvatures * (x - answer) ** 2)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.slow
def test_one_flat_direction_among_many_is_not_overlooked(noise, dtype):
    """A single singular value far below the others gets little of any one displacement."""
    n, gap = 100, {"float32": 1e-3, "float64": 1e-6}[dtype]
    rng, successes = np.random.default_rng(0), 0
    for seed in range(60):
        left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (2 * n, n))
        matrix = ((left * np.r_[gap, np.geomspace(0.3, 1, n - 1)]) @ right).astype(dtype)
        targets = matrix @ rng.normal(size=n) + noise * gap * rng.normal(size=2 * n)
        targets = targets.astype(dtype)
        answer = np.linalg.lstsq(matrix.astype(float), targets.astype(float))[0]
        solution = jaxbb.minimize(squared_error, np.zeros(n, dtype), (matrix, targets))
        error = np.abs(solution.x - answer).max() / np.abs(answer).max()
        assert not solution.success or error < {"float32": 1e-2, "float64": 1e-4}[dtype], seed
        successes += bool(solution.success)
    assert successes >= 54
