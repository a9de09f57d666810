"""A solve goes on from where it was, but never with values that other data gave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb

X0 = np.zeros(3, "float32")
FIRST, SECOND = np.float32([1, 2, 3]), np.float32([3, 2, 1])


class Problem:
    shift = 0.0

    def loss(self, x, target):
        return jnp.sum(jnp.exp(x) - (target + self.shift) * x)


@pytest.mark.slow
def test_a_solve_in_parts_takes_the_steps_of_one_solve():
    loss = Problem().loss
    whole = jaxbb.minimize(loss, X0, (FIRST,), keep_state=True)
    part = jaxbb.minimize(loss, X0, (FIRST,), max_evals=4, keep_state=True)
    spent = part.num_evals
    while not part.success and spent < whole.num_evals:
        cut, part = part, jaxbb.minimize(loss, part, (FIRST,), max_evals=3, keep_state=True)
        spent += part.num_evals
    assert part.success and spent == whole.num_evals
    np.testing.assert_allclose(part.x, whole.x, atol=1e-6)
    with pytest.raises(ValueError, match="other options"):
        jaxbb.Minimizer(loss, rule="lmsd").step(cut.state, FIRST)
    assert not jaxbb.Minimizer(loss).done(cut.state)
    for start in (cut, whole.state):
        other = jaxbb.minimize(loss, start, (SECOND,), keep_state=True)
        np.testing.assert_allclose(other.x, np.log(SECOND), atol=1e-4)


def test_steps_with_other_data_never_mix_the_two_objectives():
    problem = Problem()
    solver = jaxbb.Minimizer(problem.loss, rule="bb1", tol=1e-4)
    state = solver.init(X0, FIRST)
    for problem.shift, target in [(0.0, FIRST), (0.0, SECOND), (2.0, SECOND)]:
        before, state = solver.result(state), solver.step(state, target)
        after = solver.result(state)
        assert after.num_evals > before.num_evals
        assert after.value == pytest.approx(float(problem.loss(after.x, target)), abs=1e-5)
        np.testing.assert_allclose(after.grad, jax.grad(problem.loss)(after.x, target), atol=1e-5)
        while target is SECOND and not solver.done(state):
            state = solver.step(state, target)
    np.testing.assert_allclose(solver.result(state).x, np.log(SECOND + 2), atol=1e-4)


def test_only_the_problem_whose_data_changed_begins_anew():
    seen = []
    solver = jaxbb.Minimizer(Problem().loss, rule="bb1", tol=1e-4, callback=seen.append)
    state = jax.vmap(solver.init, (None, 0))(X0, jnp.stack([FIRST, FIRST]))
    state = jax.jit(jax.vmap(solver.step))(state, jnp.stack([FIRST, SECOND]))
    result = jax.vmap(solver.result)(state)
    assert result.num_evals[0] == 2 < result.num_evals[1] and result.num_steps[1] == 1
    assert len(seen) == result.num_steps.sum()
