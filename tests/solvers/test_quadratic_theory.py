"""Published theorems about these steps on quadratics, as `solve_linear` takes them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbb
from jaxbb import rules

pytestmark = pytest.mark.usefixtures("x64")

RANDOM = np.random.default_rng(0)


def trajectory(spectrum, x0, rule, steps):
    """The errors and the step lengths on ``diag(spectrum) x = 0``."""
    errors = [np.asarray(x0)]
    sol = jaxbb.solve_linear(
        np.diag(spectrum),
        np.zeros(len(x0)),
        errors[0],
        rule=rule,
        tol=1e-13,
        max_evals=steps + 2,
        history=True,
        callback=lambda sol: errors.append(np.asarray(sol.x)),
    )
    lengths = np.asarray(sol.history.step)
    return np.array(errors), lengths[lengths > 0]


@pytest.mark.parametrize("rule", ["bb1", "bb2"])
def test_raydan(rule):
    spectrum = np.sort(RANDOM.uniform(1, 200, 12))
    errors, steps = trajectory(spectrum, RANDOM.uniform(1, 2, 12), rule, 30)
    assert len(steps) == 30
    assert np.all((spectrum[0] <= 1 / steps) & (1 / steps <= spectrum[-1]))
    assert_allclose(errors[1:], (1 - np.outer(steps, spectrum)) * errors[:-1], atol=1e-11)
    contraction = errors[1:, 0] / errors[:-1, 0]
    assert np.all((contraction >= 0) & (contraction <= 1 - spectrum[0] / spectrum[-1]))


@pytest.mark.parametrize("rule", ["bb1", "bb2"])
def test_convergence_in_two_dimensions_is_superlinear(rule):
    errors, _ = trajectory([1.0, 5.0], [1.0, 0.7], rule, 30)
    # An exact zero would pass any test of the rate, so it counts as rounding error.
    digits = -np.log10(np.maximum(np.linalg.norm(errors, axis=1), 1e-16))
    half = len(digits) // 2
    # The rate is R-superlinear: the second half gains far more digits a step than the first.
    early, late = digits[half] / half, (digits[-1] - digits[half]) / (len(digits) - 1 - half)
    assert digits[-1] > 13 and late > 1.5 * early


def test_yuan_ends_a_two_dimensional_quadratic():
    errors, steps = trajectory([1.0, 100.0], [3.0, 0.05], "yuan", 4)
    assert_allclose(steps[2], 1 / 100)
    assert np.abs(errors[3]).max() > 0.1 and np.abs(errors[4]).max() < 1e-12


def test_the_bbq_step_ends_a_two_dimensional_quadratic():
    class ShortOnce(rules.bbq):
        """Cauchy, long, the BBQ step, long, long."""

        def update(self, state, pair):
            threshold = jnp.where(pair.count == 2, 1.0, 0.0)
            return super().update(state._replace(threshold=threshold), pair)

    errors, steps = trajectory([1.0, 100.0], [3.0, 0.05], ShortOnce(), 5)
    assert_allclose(steps[2], 1 / 100)
    assert np.abs(errors[4]).max() > 1e-3 and np.abs(errors[5]).max() < 1e-10


def test_lmsd_inverts_the_ritz_values_of_its_back_gradients():
    spectrum = np.geomspace(1, 20, 10)
    errors, steps = trajectory(spectrum, 1 / spectrum, rules.lmsd(memory=3), 16)
    gradients, k, longest = errors * spectrum, 1, 0
    while k < len(steps):
        basis = np.linalg.qr(gradients[max(k - 3, 0) : k].T)[0]
        ritz = np.linalg.eigvalsh(basis.T * spectrum @ basis)[::-1]
        for taken, value in enumerate(ritz[: len(steps) - k], 1):
            assert_allclose(1 / steps[k], value, rtol=1e-6)
            k, longest = k + 1, max(longest, taken)
            if np.linalg.norm(gradients[k]) > np.linalg.norm(gradients[k - 1]):
                break
    assert longest == 3


@pytest.mark.parametrize("rule", ["alternate_minimization", "dai_yuan"])
@pytest.mark.slow
def test_minimize_takes_the_same_steps_through_its_hessian(rule):
    spectrum, x0 = np.geomspace(1, 30, 6), np.linspace(1, 2, 6)
    sol = jaxbb.minimize(
        lambda x: spectrum @ x**2 / 2, x0, rule=rule, safeguard="none", history=True, max_evals=11
    )
    assert_allclose(sol.history.step[1:], trajectory(spectrum, x0, rule, 10)[1], rtol=1e-9)
