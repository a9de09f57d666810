"""An objective that draws x to zero, where its constraint has no slope to bring it back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbb import Constraint, minimize

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("n", "double"), [(6, False), (80, True)])
def test_the_least_eigenvalue_is_found_on_the_unit_sphere(n, double):
    def solve(start, a):
        return minimize(lambda x: x @ a @ x, start, constraints=Constraint(lambda x: x @ x, 1, 1))

    rng = np.random.default_rng(0)
    factors = rng.normal(size=(40, n, 3 * n))
    matrices = factors @ factors.mT
    with jax.enable_x64(double):
        sol = jax.device_get(jax.vmap(solve)(rng.normal(size=(40, n)), matrices))
    assert sol.success.all()
    assert_allclose(sol.value, np.linalg.eigvalsh(matrices)[:, 0], rtol=1e-7 if double else 1e-3)


def test_the_least_power_that_reaches_a_receiver_is_not_unbounded(x64):
    def solve(start, gains):
        heard = Constraint(lambda x: (gains @ x) ** 2, lower=1)
        return minimize(lambda x: x @ x, start, constraints=heard)

    rng = np.random.default_rng(0)
    gains = rng.normal(size=(100, 5)) * 10 ** rng.uniform(-2, 2, (100, 1))
    sol = jax.vmap(solve)(rng.normal(size=(100, 5)), gains)
    assert sol.success.all()
    assert_allclose(sol.value, 1 / np.sum(gains**2, axis=1), rtol=1e-6)


def test_the_cheapest_unit_product_has_equal_costs(x64):
    def solve(start, prices):
        product = Constraint(jnp.prod, lower=1)
        return minimize(lambda x: prices @ x, start, bounds=(0, None), constraints=product)

    starts, prices = 10 ** np.random.default_rng(0).uniform(-1, 1, (2, 100, 4))
    sol = jax.vmap(solve)(starts, prices)
    assert sol.success.all()
    assert_allclose(sol.value, 4 * prices.prod(1) ** 0.25, rtol=1e-6)
