"""The default direction beside a prox, against scikit-learn and the optimality condition."""

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets, linear_model

import jaxbb


def misfit(params, a, b):
    return jnp.mean((a @ params["slopes"] + params["intercept"] - b) ** 2) / 2


def fit(a, b, l1, l2):
    x0 = {"slopes": jnp.zeros(a.shape[1], a.dtype), "intercept": jnp.zeros((), a.dtype)}
    prox = jaxbb.prox.elastic_net(*({"slopes": w, "intercept": 0.0} for w in (l1, l2)))
    return jaxbb.minimize(misfit, x0, (a, b), prox=prox)


def coordinate_descent(a, b, l1, l2):
    model = linear_model.ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-13, max_iter=10**5)
    return model.fit(a, b).coef_, model.intercept_


@pytest.mark.parametrize(("dtype", "error"), [("float32", 2e-2), ("float64", 1e-5)])
@pytest.mark.slow
def test_the_unscaled_diabetes_data(dtype, error, x64):
    a, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    for weights in [(1.0, 0.0), (0.1, 0.0), (10.0, 0.0), (0.5, 0.5)]:
        slopes, intercept = coordinate_descent(a, b, *weights)
        sol = fit(a.astype(dtype), b.astype(dtype), *weights)
        assert sol.success and sol.num_evals < 3000
        np.testing.assert_allclose(sol.x["intercept"], intercept, rtol=error)
        np.testing.assert_allclose(sol.x["slopes"], slopes, rtol=error, atol=error)
        np.testing.assert_array_equal(sol.x["slopes"] == 0, slopes == 0)


def correlated(seed, rows=120, columns=60):
    rng = np.random.default_rng(seed)
    a = np.cumsum(rng.normal(size=(rows, columns)), axis=1) / np.sqrt(np.arange(1, columns + 1))
    return a, a @ (rng.normal(size=columns) * (rng.random(columns) < 0.3)) + rng.normal(size=rows)


@pytest.mark.slow
def test_columns_in_any_units(x64):
    for seed in range(8):
        a, b = correlated(seed)
        units = 10 ** np.random.default_rng(seed).uniform(-2, 3, a.shape[1])
        slopes, _ = coordinate_descent(a * units, b, 0.05, 0.0)
        sol = fit(a * units, b, 0.05, 0.0)
        assert sol.success
        np.testing.assert_allclose(sol.x["slopes"] * units, slopes * units, atol=1e-4)


def square(x, a, b):
    return jnp.mean((a @ x.ravel() - b) ** 2) / 2


def shrink_singular_values(x, step):
    u, values, v = jnp.linalg.svd(x, full_matrices=False)
    return (u * jnp.maximum(values - 0.01 * step, 0)) @ v


TERMS = {
    "groups": jaxbb.prox.group_l1(0.01),
    "simplex": jaxbb.prox.simplex(10.0),
    "low rank": jaxbb.prox.custom(
        shrink_singular_values, lambda x: 0.01 * jnp.linalg.norm(x, "nuc")
    ),
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_a_term_that_ties_variables_together_is_accelerated(term, x64):
    x0, evals = np.zeros((12, 5)), []
    for a, b in map(correlated, range(3)):
        sol = jaxbb.minimize(square, x0, (a, b), prox=term, tol=1e-7)
        # The optimality condition, from the data: x is a fixed point of a plain step.
        gradient = (a.T @ (a @ np.ravel(sol.x) - b) / len(b)).reshape(x0.shape)
        assert sol.success and np.abs(term(sol.x - gradient, 1.0) - sol.x).max() < 2e-7
        evals.append(sol.num_evals)
    if term is TERMS["groups"]:
        plain = jaxbb.minimize(square, x0, (a, b), prox=term, tol=1e-7, rule="bbq")
        assert evals[-1] < plain.num_evals / 3
    assert max(evals) < 700
