"""`Minimizer` is `minimize` in the user's loop, with a state that can be donated and stored."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb
from jaxbb import Status

START, TARGET = np.zeros(3, "float32"), np.float32([1, 2, 30])
SOLVER = jaxbb.Minimizer(lambda x, target: fun(x, target)[0])


def fun(x, target):
    return jnp.sum(jnp.exp(x) - target * x), 2 * x


def finish(solver, state, *args):
    while not solver.done(state):
        state = solver.step(state, *args)
    return state


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "rule"), [(3, "auto"), (4096, "abbmin")])
@pytest.mark.slow
def test_donated_steps_end_where_minimize_does(size, rule, x64):
    target = np.linspace(1, 9, size)
    options = {"rule": rule, "has_aux": True, "history": True, "max_evals": 99}
    expected = jaxbb.minimize(fun, np.zeros(size), (target,), **options)
    solver, x0 = jaxbb.Minimizer(fun, **options), jnp.zeros(size)
    step = jax.jit(solver.step, donate_argnums=0)
    state = solver.init(x0, target)
    assert solver.result(state).status == Status.RUNNING and not solver.result(state).success
    while not solver.done(state):
        old, state = state, step(state, target)
        assert all(leaf.is_deleted() for leaf in jax.tree.leaves(old) if leaf.shape == (size,))
    result = solver.result(state)
    assert result.success and result.num_evals == expected.num_evals and not x0.is_deleted()
    np.testing.assert_allclose(result.x, np.log(target), atol=1e-8)
    np.testing.assert_array_equal(result.aux, 2 * result.x)
    np.testing.assert_allclose(result.history.value, expected.history.value, rtol=1e-9)
    chex.assert_trees_all_equal(jax.tree.map(np.array, state), step(state, target))


def test_steps_work_under_scan_and_vmap():
    solver = jaxbb.Minimizer(fun, has_aux=True, tol=1e-4)

    def run(target):
        def step(state, _):
            return solver.step(state, target), None

        return solver.result(jax.lax.scan(step, solver.init(0.0, target), length=30)[0])

    targets = np.float32([1, 2, 50])
    solutions = jax.vmap(run)(targets)
    assert solutions.success.all() and solutions.num_evals[0] == 1
    np.testing.assert_allclose(solutions.x, np.log(targets), atol=1e-4)


def test_steps_refuse_derivatives():
    with pytest.raises(TypeError, match=r"Differentiate jaxbb\.minimize"):
        jax.eval_shape(jax.grad(lambda t: SOLVER.result(SOLVER.init(START, t)).value), TARGET)


@pytest.mark.slow
def test_a_state_copied_to_the_host_goes_on_bit_for_bit():
    state = SOLVER.step(SOLVER.step(SOLVER.init(START, TARGET), TARGET), TARGET)
    copy = jax.tree.map(np.array, state)
    end = finish(SOLVER, state, TARGET)
    chex.assert_trees_all_equal(finish(SOLVER, copy, TARGET), end)
    np.testing.assert_allclose(SOLVER.result(end).x, np.log(TARGET), atol=1e-4)
