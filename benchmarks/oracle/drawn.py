"""Families of random problems. Each yields a name, a solution and whether its point is right."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import sklearn.datasets

import jaxbb
from benchmarks.batches import families
from benchmarks.fits import curves

FAMILIES = {}
DRAWS = 100


def family(make):
    FAMILIES[make.__name__] = make
    return make


def compiled(solver, fun, dtype, **options):
    """One program for all the draws, from a start and the data."""
    solve = jax.jit(lambda x0, *args: solver(fun, x0, args, **options))
    return lambda *arrays: jax.device_get(solve(*(np.asarray(v, dtype) for v in arrays)))


def is_near(x, answer, dtype):
    """Beside the largest entry of the answer, to 1e-4 in float64 and 1e-2 in float32."""
    return np.abs(x - answer).max() <= (1e-4 if dtype == "float64" else 1e-2) * np.abs(answer).max()


def is_lowest(value, minimum, dtype, size=None):
    return value - minimum <= (1e-9 if dtype == "float64" else 1e-4) * (size or abs(minimum))


def orthonormal(rng, rows, columns):
    return np.linalg.qr(rng.normal(size=(rows, columns)))[0]


def squares(x, a, b):
    return jnp.sum((a @ x - b) ** 2)


def one_flat_direction(solve, rng, dtype, n):
    """Of condition 1e6 to 1e10 in float32, and 1e12 to 1e20 in float64."""
    for draw in range(DRAWS):
        gap = 10.0 ** (-(3 + draw % 3) * (2 if dtype == "float64" else 1))
        values = np.r_[gap, np.geomspace(0.3, 1, n - 1)]
        a = ((orthonormal(rng, 2 * n, n) * values) @ orthonormal(rng, n, n)).astype(dtype)
        b = (a @ rng.normal(size=n) + draw % 2 * 1e-3 * gap * rng.normal(size=2 * n)).astype(dtype)
        sol = solve(np.zeros(n), a, b)
        answer = np.linalg.lstsq(a.astype(float), b.astype(float), rcond=1e-14)[0]
        yield f"{gap:.0e} {draw}", sol, is_near(sol.x, answer, dtype)


@family
def flat_direction_10(rng, dtype):
    return one_flat_direction(compiled(jaxbb.minimize, squares, dtype), rng, dtype, 10)


@family
def flat_direction_100(rng, dtype):
    return one_flat_direction(compiled(jaxbb.minimize, squares, dtype), rng, dtype, 100)


@family
def flat_direction_matrix_free(rng, dtype):
    solve = compiled(jaxbb.least_squares, lambda x, a, b: a @ x - b, dtype, matrix_free=True)
    return one_flat_direction(solve, rng, dtype, 30)


def _curve_fits(rng, dtype, solver, reduce):
    """In random units, with a reference from SciPy."""
    for name, curve in curves.FAMILIES.items():

        def misfit(x, units, y, curve=curve):
            return reduce(curve.model(jnp, x * units, curve.t.astype(dtype)) - y)

        def residuals(p, y, curve=curve):
            return curve.model(np, p, curve.t) - y

        solve = compiled(solver, misfit, dtype)
        for draw in range(DRAWS // 4):
            y = residuals(rng.uniform(*curve.truths), curve.noise * rng.normal(size=len(curve.t)))
            units = 10 ** rng.uniform(-9, 9, len(curve.start))
            sol = solve(curve.start / units, units, y)
            tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
            with np.errstate(all="ignore"):
                fit = scipy.optimize.least_squares(residuals, sol.x * units, args=(y,), **tight)
            value = np.sum(residuals(sol.x * units, y) ** 2) / 2
            yield f"{name} {draw}", sol, is_lowest(value, fit.cost, dtype)


@family
def curves_by_minimize(rng, dtype):
    return _curve_fits(rng, dtype, jaxbb.minimize, lambda r: jnp.sum(r**2))


@family
def curves_by_least_squares(rng, dtype):
    return _curve_fits(rng, dtype, jaxbb.least_squares, lambda r: r)


@family
def batches(rng, dtype):
    for make in families.logistic_fits, families.regularisation_path, families.curve_fits:
        made = make(DRAWS // 2)
        solve = compiled(jaxbb.minimize, made.fun, dtype, bounds=made.bounds)
        for draw, own in enumerate(zip(*made.own, strict=True)):
            yield f"{made.name} {draw}", solve(made.x0, *own, *made.shared), None


@family
def clusters(rng, dtype):
    """13 Lennard-Jones atoms near their global minimum, which has six symmetries."""
    first, second = np.triu_indices(13, 1)

    def energy(x):
        sixth = jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(sixth**2 - sixth)

    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b], k) for a in (-1, 1) for b in (-golden, golden) for k in range(3)]
    shape = np.r_[[np.zeros(3)], 1.08 * np.array(corners) / np.hypot(1, golden)]
    solve = compiled(jaxbb.minimize, energy, dtype)
    for draw in range(DRAWS):
        sol = solve(shape + 0.05 * rng.normal(size=shape.shape))
        yield draw, sol, is_lowest(sol.value, -44.326801419534, dtype)


@family
def rayleigh_quotients(rng, dtype):
    matrix = np.cov(sklearn.datasets.load_digits().data.T)
    solve = compiled(jaxbb.minimize, lambda x, c: -x @ c @ x / (x @ x), dtype)
    for draw in range(DRAWS):
        sol = solve(rng.normal(size=64), matrix)
        yield draw, sol, is_lowest(sol.value, -np.linalg.eigvalsh(matrix)[-1], dtype)


@family
def factorizations(rng, dtype):
    def misfit(x, target):
        return jnp.sum((x[: len(target)] @ x[len(target) :].T - target) ** 2)

    solve = compiled(jaxbb.minimize, misfit, dtype)
    for draw in range(DRAWS):
        n, noise = (6, 30)[draw % 2], (0, 0.1)[draw // 2 % 2]
        target = rng.normal(size=(n, 2)) @ rng.normal(size=(2, n)) + noise * rng.normal(size=(n, n))
        sol = solve(rng.normal(size=(2 * n, 2)), target)
        minimum = np.sum(np.linalg.svd(target)[1][2:] ** 2)
        yield draw, sol, is_lowest(sol.value, minimum, dtype, minimum + 1e-4)


@family
def lassos(rng, dtype):
    """Strictly convex, with the answer chosen first; then wide ones with a faint weight."""

    @jax.jit
    def solve(a, b, weight):
        prox = jaxbb.prox.l1(weight)
        return jaxbb.minimize(squares, jnp.zeros(a.shape[1]), (a, b), prox=prox)

    for draw in range(DRAWS + 10):
        wide = draw >= DRAWS
        rows, n, weight = (50, 150, 1e-12) if wide else (20, 6, 10 ** rng.uniform(-2, 1))
        a = rng.normal(size=(rows, n))
        answer = rng.normal(size=n) * (np.arange(n) < (6 if wide else 1 + draw % 6))
        signs = np.where(answer != 0, np.sign(answer), rng.uniform(-0.9, 0.9, n))
        b = a @ answer + (0 if wide else np.linalg.pinv(a.T) @ signs * weight / 2)
        sol = jax.device_get(solve(*(np.asarray(v, dtype) for v in (a, b, weight))))
        yield draw, sol, is_near(sol.x, answer, dtype)


@family
def no_minimum(rng, dtype):
    """Separable classes, one separable level, and tails. No success is right."""

    def logistic(w, features, sides):
        return jnp.mean(jax.nn.softplus(-sides * (features @ w)))

    def tail(x, rate, basis):
        u = basis @ x
        return 1 + jnp.exp(-rate * u[0]) + jnp.sum((u[1:] - 1) ** 2)

    classify, descend = (compiled(jaxbb.minimize, fun, dtype) for fun in (logistic, tail))
    for draw in range(DRAWS):
        n = (3, 80)[draw % 2]
        features = rng.normal(size=(8 * n + 80, n))
        scores = features @ rng.normal(size=n) / n**0.5
        if draw % 4 > 1:
            features[:, 0] = np.arange(len(scores)) < 6
            scores += rng.logistic(size=len(scores)) + 100 * features[:, 0]
        yield f"classes {draw}", classify(np.zeros(n), features, np.sign(scores)), False
        basis = orthonormal(rng, 3, 3) if draw % 2 else np.eye(3)
        yield f"tail {draw}", descend(rng.normal(size=3), 10 ** rng.uniform(-1, 1), basis), False


def _contractions(rng, dtype, draw_matrix):
    """With rates from 1 - 1e-1 to 1 - 1e-6 in float32, and to 1 - 1e-12 in float64."""
    solve = compiled(jaxbb.fixed_point, lambda x, a, b: a @ x + b, dtype)
    for draw in range(DRAWS + 20):
        gap = 10.0 ** (-(1 + draw % 6) * (2 if dtype == "float64" else 1))
        a = draw_matrix(1 - gap).astype(dtype)
        b = ((np.eye(len(a)) - a) @ rng.uniform(0.5, 2, len(a))).astype(dtype)
        sol = solve(rng.uniform(-3, 3, len(a)), a, b)
        answer = np.linalg.solve(np.eye(len(a)) - a, b)
        yield f"{gap:.0e} {draw}", sol, is_near(sol.x, answer, dtype)


@family
def contractions(rng, dtype):
    return _contractions(rng, dtype, lambda rate: rng.dirichlet(np.full(12, 0.2), 12) * rate)


@family
def one_slow_direction(rng, dtype):
    def draw_matrix(rate):
        basis = orthonormal(rng, 30, 30)
        return basis * np.r_[rate, rng.uniform(-0.9, 0.9, 29)] @ basis.T

    return _contractions(rng, dtype, draw_matrix)


@family
def contradictions(rng, dtype):
    """Two constraints in different units that no point meets. No success is right."""
    rows = [
        jaxbb.Constraint(lambda x, t: x[0] + 2 * x[1], upper=1),
        jaxbb.Constraint(lambda x, t: 0.001 * x[0] + 0.002 * x[1], lower=0.002),
    ]
    solve = compiled(jaxbb.minimize, lambda x, t: jnp.sum((x - t) ** 2), dtype, constraints=rows)
    for draw in range(DRAWS):
        yield draw, solve(np.zeros(2), rng.integers(-8, 9, 2)), False
