"""A symmetry is a success however the search came to it, and hides no tail beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbb import Status, minimize
from tests.solvers.draws import solve_all

pytestmark = pytest.mark.slow


def test_an_ill_conditioned_fit_with_a_redundant_parameter():
    weights = np.geomspace(1, 0.003, 7)
    x, success, _, a, targets = solve_all(
        lambda x, a, target: jnp.sum((weights * (a[:7] @ (x - target))) ** 2), 8
    )
    assert success.mean() >= 0.97
    assert_allclose(np.einsum("kij,kj->ki", a[:, :7], x - targets)[success], 0, atol=1e-2)


def test_a_stiff_term_does_not_make_the_rest_of_the_way_a_plateau():
    def fun(x, a, target):
        r = x - target
        return 1e6 * r[0] ** 2 + jnp.mean((a[:, 2:] @ (r[2:] - r[1] * a[0, 2:] / 3)) ** 2) + 1

    x, success, _, a, targets = solve_all(fun, 8)
    r = (x - targets)[success]
    assert success.mean() >= 0.97
    assert_allclose(r[:, 2:], r[:, 1:2] * a[success, 0, 2:] / 3, atol=3e-2)


def test_a_rayleigh_quotient_whose_first_variable_dominates():
    sizes = np.geomspace(1, 0.1, 8)
    x, success, _, a, _ = solve_all(lambda x, a, _: -jnp.sum((a @ (sizes * x)) ** 2) / (x @ x), 8)
    leading = np.linalg.svd(a * sizes)[2][:, 0]
    assert success.mean() >= 0.97
    assert_allclose(np.abs(np.sum(leading * x, axis=1)), np.linalg.norm(x, axis=1), rtol=1e-3)


def test_classes_that_one_level_never_has_are_no_set_among_many_bounded_weights():
    def fun(x, a, target):
        level = jnp.arange(len(a)) < 5
        features = a[:, :18].at[:, 0].set(level)
        shares = jax.nn.softmax(features @ target.reshape(18, 4) / 8)
        shares = jnp.where(level[:, None], jnp.array([0, 0.5, 0, 0.5]), shares)
        return -jnp.mean(shares * jax.nn.log_softmax(features @ x.reshape(18, 4)))

    x, success, *_ = solve_all(fun, 72, bounds=(0, None))
    assert not success.any() and np.all(x[:, 1] - x[:, 0] > 8)


@pytest.mark.parametrize(("n", "bounds"), [(3, (0, None)), (80, None)])
def test_a_product_of_amplitudes_hides_no_rate_that_starts_on_a_plateau(n, bounds):
    t = jnp.linspace(0, 10, 60)

    def fun(x, _, target):
        rise = x[0] * x[1] * (1 - jnp.exp(-(target[2] ** 5) * x[2] * t))
        return jnp.sum((rise - 3 * (1 - jnp.exp(-t / 2))) ** 2) + jnp.sum((x - target)[3:] ** 2)

    x, success, status, _, targets = solve_all(fun, n, bounds=bounds)
    assert success.mean() > 0.2 and np.mean(status == Status.PLATEAU) > 0.1
    assert_allclose((targets[:, 2] ** 5 * x[:, 2])[success], 0.5, rtol=1e-2)


def test_a_stiff_term_and_a_ray_hide_no_tail():
    def fun(x, _, target):
        rest = (x[1] + x[2] - 2) ** 2 + jnp.sum((x - target)[4:] ** 2) + target[0]
        return 1e4 * (x[3] - target[3]) ** 2 + jax.nn.softplus(-x[0]) + rest

    x, success, *_ = solve_all(fun, 8, bounds=(0, None))
    assert success.mean() <= 0.01 and np.median(x[:, 0]) > 8


@pytest.mark.parametrize("unknowns, double", [(20, False), (100, False), (100, True)])
def test_a_slanted_valley_that_falls_for_ever_is_no_ray_of_minimizers(unknowns, double):
    """The search ends where the rounding of its huge x hides the slope of the logarithm."""

    def valley(x, basis):
        u = basis @ x
        return jnp.sum((u[1:] - 1) ** 2) - jnp.log1p(u[0] ** 2) / 10

    rng = np.random.default_rng(0)
    bases = np.linalg.qr(rng.normal(size=(20, unknowns, unknowns)))[0]
    draws = rng.normal(size=(20, unknowns)), bases
    with jax.enable_x64(double):
        sol = jax.lax.map(lambda draw: minimize(valley, draw[0], draw[1:]), draws)
        assert not sol.success.any() and (sol.value < -1).all()


def test_a_shift_is_a_set_though_the_terms_that_cancel_along_it_round():
    """The dual of entropic transport, whose plan must have the given margins."""

    def logits(x, cost):
        return (x[:8, None] + x[8:] - cost) / 0.05

    def dual(x, cost, margins):
        return 0.05 * jax.nn.logsumexp(logits(x, cost)) - x @ margins

    rng = np.random.default_rng(0)
    costs = (rng.random((200, 8, 1)) - rng.random((200, 1, 8))) ** 2
    margins = rng.dirichlet(np.full(8, 5), (200, 2)).reshape(200, 16)
    sol = jax.vmap(lambda *data: minimize(dual, jnp.zeros(16), data))(costs, margins)
    plans = jax.nn.softmax(jax.vmap(logits)(sol.x, costs), axis=(1, 2))
    assert sol.success.mean() >= 0.99
    assert_allclose(np.c_[plans.sum(2), plans.sum(1)][sol.success], margins[sol.success], atol=1e-3)


def test_a_rotation_is_a_set_though_a_small_variable_keeps_the_trips_short():
    """Factor analysis of a covariance that the model fits exactly."""

    def model(x):
        return x[:, :2] @ x[:, :2].T + jnp.diag(x[:, 2] ** 2)

    def loss(x, seen):
        return 250 * (jnp.linalg.slogdet(model(x))[1] + jnp.trace(jnp.linalg.solve(model(x), seen)))

    rng = np.random.default_rng(0)
    factors = rng.normal(size=(300, 8, 2))
    seen = factors @ factors.mT + np.eye(8)
    starts = np.c_[rng.normal(0, 0.1, (300, 8, 2)), np.ones((300, 8, 1))]
    sol = jax.lax.map(lambda draw: minimize(loss, draw[0], draw[1:]), (starts, seen))
    fitted = abs(jax.vmap(model)(sol.x) - seen).max((1, 2)) < 1e-2
    assert fitted.mean() > 0.97 and sol.success[fitted].mean() >= 0.99
