import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbb
from benchmarks.equations.fixed_point_problems import MAPS
from jaxbb import Status

both_precisions = pytest.mark.parametrize("double", [False, True])


def iterate(step, x, tol):
    for count in range(1, 100_000):
        x, last = step(x), x
        if np.abs(x - last).max() <= tol:
            return x, count
    raise AssertionError("Plain iteration did not converge.")


@pytest.mark.slow
def test_em_reaches_the_limit_of_plain_iteration_in_a_fifth_of_its_steps(x64):
    step, _ = MAPS["poisson_mixture"](np, 0)
    starts = np.array([MAPS["poisson_mixture"](np, seed)[1] for seed in range(12)])
    fun, _ = MAPS["poisson_mixture"](jnp, 0)
    sol = jax.vmap(lambda x: jaxbb.fixed_point(fun, x, tol=1e-9, lanes=4))(starts)
    limits, counts = zip(*(iterate(step, x, 1e-9) for x in starts), strict=True)
    assert sol.success.all() and (5 * sol.num_evals < np.array(counts)).all()
    assert_allclose(sol.x, limits, rtol=1e-5)
    assert_allclose(
        sol.optimality, [np.abs(step(x) - x).max() for x in np.array(sol.x)], atol=1e-14
    )


def test_em_is_not_drawn_to_a_zero_that_repels(x64):
    """Richardson and Lucy's iteration. At the likeliest point no intensity would grow."""

    def step(x, blur, counts):
        return x * (blur.T @ (counts / (blur @ x)))

    random, count = np.random.default_rng(0), 400
    blurs = random.dirichlet(np.full(30, 0.3), (count, 8)).mT
    sources = random.uniform(0, 300, (count, 8, 1)) * (random.uniform(size=(count, 8, 1)) < 0.7)
    counts = random.poisson(blurs @ sources)[..., 0] + 1.0
    sol = jax.vmap(lambda *data: jaxbb.fixed_point(step, np.ones(8), data))(blurs, counts)
    growth = (blurs.mT @ (counts[..., None] / (blurs @ np.array(sol.x)[..., None])))[..., 0]
    assert sol.success.all() and growth.max() < 1 + 1e-6


def test_sinkhorn_succeeds_in_float32_though_its_scale_is_free():
    step, x0 = MAPS["sinkhorn"](np, 0)
    limit, count = iterate(step, x0, 1e-5)
    sol = jaxbb.fixed_point(MAPS["sinkhorn"](jnp, 0)[0], x0)
    assert sol.success and 5 * sol.num_evals < count
    assert_allclose(sol.x / sol.x.sum(), limit / limit.sum(), rtol=3e-3)


@both_precisions
def test_contractions_in_random_units_converge_and_success_is_earned(double):
    def step(x, a, b, unit, kink):
        z = x / unit
        return unit * (a @ jnp.maximum(z, kink * z + (1 - kink) * 0.3) + b)

    random, count, n = np.random.default_rng(1), 300, 12
    # Contractions in the largest entry alone, with rates from 0.9 to 1 - 1e-6 or 1 - 1e-5.
    gaps = 10 ** random.uniform(-6 if double else -5, -1, count)
    a = random.dirichlet(np.full(n, 0.2), (count, n)) * (1 - gaps)[:, None, None]
    a *= np.where(random.uniform(size=(count, 1, 1)) < 0.7, 1, random.choice([-1, 1], a.shape))
    root, kink = random.uniform(0.5, 2, (count, n)), random.choice([1, 0.5], count)
    b, unit = root - np.einsum("kij,kj->ki", a, root), 10 ** random.uniform(-9, 9, (count, n))
    x0 = unit * random.uniform(-3, 3, (count, n)) * random.integers(2, size=(count, 1))
    with jax.enable_x64(double):
        sol = jax.vmap(lambda x, *args: jaxbb.fixed_point(step, x, args))(x0, a, b, unit, kink)
        sol = jax.device_get(sol)
    error = np.abs(sol.x / unit / root - 1).max(axis=1)
    assert error[sol.success].max() < (1e-6 if double else 1e-2)
    missed = ~sol.success & (gaps > (0 if double else 1e-3))
    assert not missed.any(), (gaps[missed], error[missed], sol.status[missed])
    assert np.median(sol.num_evals[gaps > 1e-3]) < 200


def with_one_slow_direction(gaps, dtype, **options):
    """Linear contractions whose other rates are within 0.9, and the errors of their solutions."""
    random, count, n = np.random.default_rng(4), len(gaps), 20
    basis = np.linalg.qr(random.normal(size=(count, n, n)))[0]
    rates = np.c_[1 - gaps, random.uniform(-0.9, 0.9, (count, n - 1))]
    a, root = basis * rates[:, None] @ basis.mT, random.uniform(0.5, 2, (count, n, 1))
    a, b = a.astype(dtype), (root - a @ root).astype(dtype)

    def solve(data):
        return jaxbb.fixed_point(lambda x: data[0] @ x + data[1], 0 * data[1], **options)

    with jax.enable_x64(dtype == "float64"):
        sol = jax.device_get(jax.lax.map(solve, (a, b)))
    return sol, np.abs(sol.x - np.linalg.solve(np.eye(n) - a, b)).max(axis=(1, 2)) / 2


@pytest.mark.parametrize(
    "dtype, xtol, gaps, resolved, accuracy",
    [
        ("float32", None, [1e-3, 1e-5, 2e-6], 1e-3, 1e-2),
        ("float64", None, [1e-6, 1e-9, 1e-12, 1e-13], 1e-9, 1e-4),
        pytest.param("float64", 1e-3, [1e-6, 1e-11, 1e-13], 1e-6, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_a_slow_direction_is_solved_or_flagged(dtype, xtol, gaps, resolved, accuracy):
    gaps = np.repeat(gaps, 40)
    sol, error = with_one_slow_direction(gaps, dtype, xtol=xtol)
    assert sol.success[gaps >= resolved].all() and error[sol.success].max() < accuracy


def test_a_slow_direction_costs_little_more_than_the_fast_ones():
    sol, error = with_one_slow_direction(np.repeat([1e-2, 1e-7], 40), "float64", tol=1e-13)
    assert sol.success.all() and error.max() < 1e-5
    assert sol.num_evals[40:].mean() < 2.5 * sol.num_evals[:40].mean()


def scale_rows_and_columns(v, m):
    return 1 / ((1 / (m @ v)) @ m)


def factor_by_turns(x, m):
    left = m @ x[1] / (x[1] @ x[1])
    return jnp.stack([left, left @ m / (left @ left)])


def project_on_balls(x, m):
    for centre in m[:3] / 2:
        x = centre + (x - centre) * jnp.minimum(1, 1 / jnp.linalg.norm(x - centre))
    return x


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize(
    "step, shape", [(scale_rows_and_columns, 6), (factor_by_turns, (2, 6)), (project_on_balls, 6)]
)
def test_a_ray_a_curve_and_a_region_of_fixed_points_are_no_slow_direction(step, shape, double):
    matrices, x0 = np.random.default_rng(5).uniform(0.1, 1, (100, 6, 6)), np.full(shape, 3.0)
    with jax.enable_x64(double):
        sol = jax.lax.map(lambda m: jaxbb.fixed_point(step, x0, (m,)), matrices)
        assert sol.success.all()
        assert_allclose(jax.vmap(step)(sol.x, matrices), sol.x, rtol=1e-5)


SCALARS = [
    (jnp.cos, 0.0, 0.7390851332),
    (lambda x: x / 2, 1.0, 0),
    (lambda x: x / 2 + 1, 1e9, 2),
    (lambda x: 3.9 * x * (1 - x), 0.6, 1 - 1 / 3.9),  # plain iteration is chaotic
    (lambda x: x + 1e-3 * x * jnp.log(1e-3 / x), 1.0, 1e-3),  # secants leave the domain
    (lambda x: jnp.where(x < 1.001, x + (1 - x**9) / 900, jnp.nan), 0.0, 1),
    (lambda x: x + x * (1 - x) / 100, 1e-3, 1),  # the nearest fixed point repels
    (lambda x: 3 + 0 * x, 3.0, 3),
    (lambda x: x + 1, 0.0, None),
    (lambda x: x + jnp.exp(-x), 0.0, None),
    (lambda x: x**2 + 1, 0.0, None),
    (lambda x: x + jnp.nan, 0.0, None),
]


@both_precisions
def test_scalar_maps_with_and_without_fixed_points_in_one_batch(double):
    functions, starts, limits = zip(*SCALARS, strict=True)

    def solve(i, x0):
        return jaxbb.fixed_point(lambda x: jax.lax.switch(i, functions, x), x0, max_evals=2000)

    with jax.enable_x64(double):
        sol = jax.device_get(jax.vmap(solve)(np.arange(len(starts)), np.array(starts)))
    assert sol.success.tolist() == [limit is not None for limit in limits]
    assert_allclose(sol.x[:8], limits[:8], rtol=1e-3, atol=1e-6)
    assert np.isfinite(sol.x).all() and sol.num_evals[7] == sol.num_evals[-1] == 1
    assert sol.status[8] == Status.PLATEAU and (sol.status[-2:] == Status.NONFINITE).all()


def test_a_chain_keeps_its_total_and_a_variable_of_pure_round_off_does_no_harm():
    random = np.random.default_rng(2)
    chain = 0.99 * np.eye(6) + 0.01 * random.dirichlet(np.ones(6), 6).T

    def step(x):
        p = chain @ x["p"]
        return {"p": p, "leak": p.sum() - x["p"].sum()}, p[0]

    sol = jaxbb.fixed_point(step, {"p": np.eye(6)[0], "leak": 0.0}, has_aux=True, history=True)
    stationary = np.linalg.matrix_power(chain, 10_000)[:, 0]
    assert sol.success and sol.num_evals < 220 and sol.history.step[:2].tolist() == [0, 1]
    assert_allclose([*sol.x["p"], sol.aux], [*stationary, stationary[0]], rtol=1e-3)


@pytest.mark.slow
def test_derivatives_in_both_modes_of_a_complex_layer(x64, strict):
    random = np.random.default_rng(3)
    w, b = random.normal(size=(4, 4)) * (0.2 + 0.1j), random.normal(size=4) + 1j

    def total(t):
        sol = jaxbb.fixed_point(lambda x: t.astype(complex) * (w @ x) + b, 0 * b)
        return sol.x.real.sum()

    inverse = np.linalg.inv(np.eye(4) - 0.9 * w)
    slope, curvature = jax.jit(jax.value_and_grad(lambda t: jax.jvp(total, (t,), (1.0,))[1]))(0.9)
    assert_allclose(slope, (inverse @ w @ inverse @ b).real.sum(), rtol=1e-6)
    assert_allclose(curvature, 2 * (inverse @ w @ inverse @ w @ inverse @ b).real.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    "fun, options, message",
    [(jnp.sum, {}, "a pytree like x0"), (jnp.sin, {"has_aux": True}, r"\(image, aux\)")],
)
def test_bad_input_names_its_cure(fun, options, message):
    with pytest.raises(TypeError, match=message):
        jaxbb.fixed_point(fun, np.ones(3), **options)


@pytest.mark.slow
def test_sinkhorns_dual_value_has_the_gradient_of_the_unrolled_iteration():
    def dual(points, solve):
        cost = (points[:, None] - jnp.linspace(-1, 2, 7)) ** 2

        def sweep(potentials):
            f = -jax.nn.logsumexp(potentials[1] - cost, axis=1, b=1 / 7)
            return f, -jax.nn.logsumexp(f[:, None] - cost, axis=0, b=1 / 5)

        f, g = solve(sweep, (jnp.zeros(5), jnp.zeros(7)))
        return f.mean() + g.mean() - jnp.exp(f[:, None] + g - cost).mean()

    def slopes(solve):
        points = np.random.default_rng(0).normal(size=(8, 5))
        return jax.jit(jax.vmap(jax.grad(lambda points: dual(points, solve))))(points)

    unrolled = slopes(lambda sweep, x: jax.lax.fori_loop(0, 200, lambda _, x: sweep(x), x))
    assert_allclose(slopes(lambda *problem: jaxbb.fixed_point(*problem).x), unrolled, atol=1e-4)
