"""Each usual mistake gets a message that leads to its cure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxbb
from jaxbb import rules, safeguards

X = np.zeros(3)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ({"fun": optimize.rosen}, "jax.numpy.*scipy_method"),
        ({"fun": lambda x: np.exp(x).sum()}, "jax.numpy.*scipy_method"),
        ({"fun": lambda x: math.exp(x[0])}, "jax.numpy for math"),
        ({"fun": lambda x: x[0] if x[0] > 0 else -x[0]}, "jnp.where"),
        ({"fun": lambda x: x[x > 0].sum()}, "jnp.where"),
        ({"fun": lambda x, n: x[:n].sum(), "args": (2,)}, "close over any int"),
        ({"fun": lambda x, n: x.reshape(n, -1).sum(), "args": (3,)}, "close over any int"),
        ({"fun": lambda x, data: x @ data}, "each entry of args"),
        ({"fun": lambda x: x**2}, r"scalar.*shape \(3,\).*Sum"),
        ({"fun": lambda x: None}, "scalar.*None"),
        ({"fun": lambda x: 1j * x[0]}, "jnp.real"),
        ({"fun": lambda x: jnp.sum(x > 0)}, "smooth loss"),
        ({"fun": jax.value_and_grad(bowl)}, "has_aux=True.*value_and_grad=True"),
        ({"fun": lambda x: (bowl(x), "text"), "has_aux": True}, "aux must hold only arrays"),
        ({"fun": lambda x: (bowl(x), x[:2]), "value_and_grad": True}, "gradient.*like x0"),
        ({"fun": 3.0}, "without calling it"),
        ({"has_aux": True}, r"must return \(value, aux\)"),
        ({"value_and_grad": True}, r"must return \(value, gradient\)"),
        ({"value_and_grad": jax.grad(bowl)}, "is a flag"),
        ({"x0": {"w": X, "name": "a"}}, r"x0\['name'\] is 'a'"),
        ({"x0": []}, "no numbers"),
        ({"args": X}, r"args=\(data,\)"),
        ({"args": [X]}, r"args=\(data,\)"),
        ({"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ({"bounds": ((0, 1), (0, 1)), "x0": X[:2]}, r"\(lower, upper\)"),
        ({"bounds": optimize.Bounds(0, 1)}, r"b\.lb, b\.ub"),
        ({"maxiter": 5}, "Use max_evals="),
        ({"gtol": 1e-3}, "Use tol="),
        ({"jac": jax.grad(bowl)}, "value_and_grad=True"),
        ({"learning_rate": 0.1}, "initial_step="),
        ({"max_eval": 5}, "Did you mean 'max_evals'"),
        ({"rule": "abmin"}, "Did you mean 'abbmin'"),
        ({"rule": "cg"}, "solve_linear"),
        ({"rule": optax.adam(0.1)}, "scale_by_bb"),
        ({"rule": lambda s, y: 1.0}, "one argument, the Secant"),
        ({"rule": lambda pair: pair.s}, "step from rule must be one number"),
        ({"rule": safeguards.gll()}, "jaxbb.rules"),
        ({"safeguard": "stabilise"}, "Did you mean 'stabilize'"),
        ({"safeguard": None}, "'none'"),
        ({"tol": -1}, "tol must be zero or more"),
        ({"tol": np.nan}, "tol must be zero or more"),
        ({"tol": [1e-3, 1e-4]}, "jax.vmap"),
        ({"max_evals": 0}, "max_evals must be a whole number"),
        ({"max_evals": 2.5}, "max_evals must be a whole number"),
        ({"initial_step": 0}, "initial_step must be positive"),
        ({"precondition": -np.ones(3)}, "precondition.*positive"),
        ({"precondition": np.eye(3)}, "precondition must be a function, or a diagonal"),
        ({"precondition": lambda g: g[:2]}, "precondition must return a pytree like x0"),
        ({"callback": lambda x, value: None}, "one argument, the current Solution"),
        ({"callback": True}, "one argument, the current Solution"),
    ],
)
def test_a_call_of_minimize(arguments, cure):
    with pytest.raises((TypeError, ValueError, IndexError), match=cure):
        jaxbb.minimize(**{"fun": bowl, "x0": X} | arguments)


@pytest.mark.parametrize(
    ("make", "cure"),
    [
        (lambda: rules.mbb(gamma=0.2, psi=0.2), "not both"),
        (lambda: rules.abb(1.5), "threshold must be between 0 and 1"),
        (lambda: rules.lmsd(0), "memory must be at least 1"),
        (lambda: rules.cyclic(2.0), "length must be a Python int"),
        (lambda: safeguards.stabilize(-1), "max_step must be positive"),
        (lambda: safeguards.gll(shrink=(0.5, 0.1)), "in that order"),
        (lambda: safeguards.goldstein(0.7, 0.3), "lower must be below upper"),
        (lambda: jaxbb.Minimizer(bowl, maxiter=3), "Use max_evals="),
        (lambda: jaxbb.Minimizer(bowl, args=(1,)), r"init\(x0, \*args\)"),
        (lambda: jaxbb.Minimizer(bowl).step(X), "state from init"),
    ],
)
def test_a_setting(make, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        make()


def test_a_field_by_the_name_that_another_library_gives_it():
    solution = jaxbb.Solution(*[None] * 10)
    for name, field in [("fun", "value"), ("params", "x"), ("nit", "num_steps")]:
        with pytest.raises(AttributeError, match=f"Use '{field}'"):
            getattr(solution, name)


@pytest.mark.slow
def test_unpacking_a_solution_names_its_fields():
    with pytest.raises(TypeError, match=r"sol\.x"):
        _params, _state = jaxbb.minimize(bowl, X)
