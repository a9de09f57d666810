"""``xtol`` sets the target of the default stop test, in every solver that has one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbb

N = 30
RNG = np.random.default_rng(0)
BASIS = np.linalg.qr(RNG.normal(size=(N, N)))[0]
A, ANSWER = BASIS * np.geomspace(0.02, 1, N) @ BASIS.T, RNG.uniform(1, 2, N)


def residual(x):
    return A @ jnp.sinh(x - ANSWER)


def bowl(x):
    return jnp.sum(residual(x) ** 2)


SOLVES = {
    "minimize": lambda **o: jaxbb.minimize(bowl, np.ones(N), **o),
    "plain steps": lambda **o: jaxbb.minimize(bowl, np.ones(N), rule="abbmin", **o),
    "least_squares": lambda **o: jaxbb.least_squares(residual, np.ones(N), **o),
    "find_root": lambda **o: jaxbb.find_root(residual, np.ones(N), method="dfsane", **o),
    "fixed_point": lambda **o: jaxbb.fixed_point(lambda x: x - residual(x), np.ones(N), **o),
    "solve_linear": lambda **o: jaxbb.solve_linear(A, A @ ANSWER, **o),
}


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
@pytest.mark.slow
def test_the_error_is_within_xtol_and_a_loose_one_is_cheaper(solve, x64):
    xtols = np.array([1e-3, 1e-6, 1e-11])
    sol = jax.lax.map(lambda xtol: solve(xtol=xtol), xtols)
    assert sol.success.all(), sol
    assert (np.abs(sol.x / ANSWER - 1).max(axis=1) <= xtols).all()
    # Gauss-Newton steps double the digits, so the last of them gains all that is asked.
    assert sol.num_evals[0] < sol.num_evals[2] or sol.num_evals[2] < 10


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_it_excludes_tol(solve):
    with pytest.raises(ValueError, match="tol and xtol"):
        solve(tol=1e-3, xtol=1e-3)
    with pytest.raises(ValueError, match="xtol must be between 0 and 1"):
        solve(xtol=0)


@pytest.mark.slow
def test_a_noisy_objective_succeeds_with_an_xtol_that_its_noise_allows(x64):
    """As through an adaptive integrator, whose value and gradient jump by its tolerance."""

    def noisy(x, phase):
        noise = 1e-5 * jnp.sin(1e9 * (A[:4, :3] @ x) + phase)
        return jnp.sum((x - ANSWER[:3]) ** 2) + 0.1 + noise[3] / 10, 2 * (x - ANSWER[:3]) + noise[
            :3
        ]

    def solve(phase, **options):
        return jaxbb.minimize(noisy, np.ones(3), (phase,), value_and_grad=True, **options)

    phases = np.arange(20.0)
    loose, default = jax.vmap(lambda p: solve(p, xtol=1e-3))(phases), jax.vmap(solve)(phases)
    assert loose.success.all()
    for sol in loose, default:
        np.testing.assert_allclose(sol.x, np.tile(ANSWER[:3], (20, 1)), rtol=1e-3)
    assert np.median(loose.num_evals) < 40 and default.num_evals.max() < 1000


@pytest.mark.slow
def test_noise_far_above_rounding_ends_a_solve_early():
    """The marginal likelihood of a Gaussian process, whose kernel float32 barely factors."""

    def loss(p, t, y, xp=jnp):
        kernel = xp.exp(2 * p[0] - (t[:, None] - t) ** 2 * xp.exp(-2 * p[1]) / 2)
        lower = xp.linalg.cholesky(kernel + xp.exp(2 * p[2]) * xp.eye(len(t)))
        return xp.sum(xp.linalg.solve(lower, y) ** 2) / 2 + xp.log(xp.diag(lower)).sum()

    rng, solve = np.random.default_rng(1), jax.jit(lambda *a: jaxbb.minimize(loss, np.zeros(3), a))
    counts = []
    for t in rng.uniform(0, 10, (5, 120)):
        y = np.sin(t) + 0.02 * rng.normal(size=len(t))
        sol = solve(t, y)
        best = scipy.optimize.minimize(loss, np.asarray(sol.x, float), (t, y, np))
        assert loss(np.asarray(sol.x, float), t, y, np) < best.fun + 0.5
        counts.append(sol.num_evals)
    assert np.median(counts) < 160


def test_plain_steps_do_not_crawl_where_rounding_fills_their_pairs(x64):
    def solve(x0):
        return jaxbb.minimize(bowl, x0, rule="abbmin", xtol=1e-11, max_evals=4000)

    sol = jax.lax.map(solve, np.random.default_rng(1).uniform(1, 2, (6, N)))
    assert sol.success.all(), sol
    np.testing.assert_allclose(sol.x / ANSWER, 1, rtol=1e-11)


@pytest.mark.slow
def test_in_scipy():
    def solve(**options):
        method = {"method": jaxbb.scipy_method, "jac": scipy.optimize.rosen_der}
        return scipy.optimize.minimize(scipy.optimize.rosen, np.zeros(5), options=options, **method)

    loose, tight = solve(xtol=1e-3), solve(xtol=1e-3, gtol=1e-12)
    assert loose.success and tight.success
    np.testing.assert_allclose(loose.x, 1, rtol=1e-3)
    np.testing.assert_allclose(tight.x, 1, rtol=1e-11)
