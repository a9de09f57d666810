"""A solve uses the data as it is at the call, compiles once, and keeps nothing of the user's."""

import contextlib
import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxbb

X0 = np.zeros(2, "float32")
TARGET = 0.0


@pytest.fixture
def compiles_nothing(caplog):
    @contextlib.contextmanager
    def block():
        caplog.clear()
        with jax.log_compiles():
            yield
        assert "Compiling jit(solve)" not in caplog.text

    return block


@dataclasses.dataclass
class Model:
    target: object = 0.0

    def loss(self, x):
        return jnp.sum((x - self.target) ** 2)


class Slotted:
    __slots__ = ("target",)


def to_target(x, data):
    return jnp.sum((x - data.target) ** 2)


def to_global(x):
    return jnp.sum((x - TARGET) ** 2)


# Each of these yields the arguments of a solve whose answer is t, for each t in turn.


def a_global(targets):
    for globals()["TARGET"] in targets:
        yield to_global, ()


def an_attribute(targets):
    model = Model()
    for model.target in targets:
        yield model.loss, ()


def a_new_lambda(targets):
    for t in targets:
        yield (lambda x, t=t: jnp.sum((x - t) ** 2)), ()


def objects_in_args(targets):
    for t, data in zip(targets, [Model(), Slotted(), types.SimpleNamespace()], strict=True):
        for data.target in (-t, t):
            jaxbb.minimize(to_target, X0, (data,), rule="bb1", tol=1e-4)
        yield to_target, (data,)


def a_file(targets, path):
    def fun(x):
        return jnp.sum((x - float(path.read_text())) ** 2)

    for t in targets:
        path.write_text(str(t))
        yield fun, ()


def an_iterator(targets):
    fun = functools.partial(
        lambda x, source: jnp.sum((x - next(source)) ** 2), source=iter(targets)
    )
    for _ in targets:
        yield fun, ()


def a_data_frame(targets):
    frame = pd.DataFrame({"y": [0.0, 0.0]})
    for frame.loc[:, "y"] in targets:
        yield (lambda x, frame: jnp.sum((x - frame["y"].to_numpy()) ** 2)), (frame,)


def an_array_changed_in_place(targets):
    array = np.zeros(2)
    for array[:] in targets:
        yield (lambda x, passed: jnp.sum((x - array) ** 2 + (x - passed) ** 2)), (array,)


def control_flow(targets):
    model = Model()

    def fun(x):
        shift = lax.scan(lambda c, _: (c + model.target, None), 0.0, length=2)[0]
        shift += lax.while_loop(
            lambda c: c[0] < model.target, lambda c: (c[0] + 9, model.target), (0.0, 0.0)
        )[1]
        shift += lax.cond(x[0] > 1, lambda: model.target + 0.0, lambda: model.target * jnp.ones(()))
        shift += jax.checkpoint(lambda v: v * model.target)(1.0)
        shift += jax.jit(lambda: np.full(2, model.target))()
        return jnp.sum((x - shift / 6) ** 2)

    for model.target in targets:
        yield fun, ()


def a_rule_that_holds_no_data(targets):
    square, model = jax.custom_jvp(lambda v: v * v), Model()
    square.defjvp(lambda p, t: (square(*p), 2 * p[0] * t[0]))
    for model.target in targets:
        yield (lambda x: jnp.sum(square(x - model.target))), ()


@pytest.mark.parametrize(
    "source",
    [
        a_global,
        an_attribute,
        a_new_lambda,
        objects_in_args,
        a_file,
        an_iterator,
        a_data_frame,
        an_array_changed_in_place,
        a_rule_that_holds_no_data,
    ],
)
def test_new_data_gives_the_new_answer_and_compiles_nothing(source, compiles_nothing, tmp_path):
    targets = [1.0, 2.0, 3.5]
    problems = source(targets, tmp_path / "t") if source is a_file else source(targets)
    for index, (fun, args) in enumerate(problems):
        with compiles_nothing() if index else contextlib.nullcontext():
            solution = jaxbb.minimize(fun, X0, args, rule="bb1", tol=1e-4)
        assert solution.success
        np.testing.assert_allclose(solution.x, targets[index], atol=1e-4)


@pytest.mark.parametrize(
    "solve",
    [
        lambda m: jaxbb.find_root(lambda x: x - m.target, 0.0),
        lambda m: jaxbb.solve_linear(lambda x: x / m.target, 1.0),
        lambda m: jaxbb.minimize(
            lambda x: (x - 9) ** 2,
            0.0,
            prox=jaxbb.prox.projection(lambda x: jnp.minimum(x, m.target)),
        ),
    ],
    ids=["find_root", "solve_linear", "projection"],
)
def test_every_function_is_read_anew(solve, compiles_nothing):
    model = Model(1.5)
    assert solve(model).x == pytest.approx(1.5, rel=1e-4)
    model.target = 2.5
    with compiles_nothing():
        assert solve(model).x == pytest.approx(2.5, rel=1e-4)


def test_a_constant_inside_control_flow_is_read_anew():
    for target, (fun, _) in zip([1.0, 2.0], control_flow([1.0, 2.0]), strict=True):
        np.testing.assert_allclose(jaxbb.minimize(fun, X0, rule="bb1", tol=1e-4).x, target, 1e-4)


@pytest.mark.parametrize(
    "identity",
    [
        lambda v: (jax.debug.callback(len, v), v)[1],
        lambda v: jax.scipy.sparse.linalg.cg(lambda u: 2 * u, 2 * v)[0],
        lambda v: jax.pure_callback(lambda u: u, v, lax.stop_gradient(0 * v)) + v,
    ],
    ids=["debug", "cg", "pure_callback"],
)
def test_what_jax_makes_anew_at_each_trace_compiles_once(identity, compiles_nothing):
    def solve(target):
        return jaxbb.minimize(
            lambda x, t: jnp.sum((identity(x) - t) ** 2), X0 + 9, (target,), rule="bb1", tol=1e-4
        ).x

    np.testing.assert_allclose(solve(1.0), 1, atol=1e-4)
    with compiles_nothing():
        np.testing.assert_allclose(solve(2.0), 2, atol=1e-4)


def test_a_long_array_that_is_closed_over_compiles_once(compiles_nothing):
    data = np.linspace(0, 2, 100_000)

    def solve():
        return jaxbb.minimize(lambda x: jnp.mean((x - data) ** 2), 0.0, rule="bb1", tol=1e-4).x

    assert solve() == pytest.approx(1, abs=1e-4)
    data += 1
    with compiles_nothing():
        assert solve() == pytest.approx(2, abs=1e-4)


def test_a_file_that_jax_loads_is_read_anew(tmp_path):
    def fun(x):
        return jnp.sum((x - jnp.load(tmp_path / "t.npy")) ** 2)

    for target in 1.0, 5.0:
        np.save(tmp_path / "t.npy", np.full(2, target))
        np.testing.assert_allclose(jaxbb.minimize(fun, X0, rule="bb1", tol=1e-4).x, target, 1e-4)


def test_the_attributes_of_a_users_rule_are_read_anew():
    class Fixed:
        def init(self, x):
            return None

        def update(self, state, pair):
            return self.step, None

    rule, options = Fixed(), {"initial_step": 0.1, "tol": 0, "max_evals": 3, "history": True}
    for rule.step in 0.125, 0.25:
        sol = jaxbb.minimize(lambda x: (x - 1) ** 2, 0.0, rule=rule, **options)
        assert sol.history.step[2] == rule.step


def in_a_scan(model):
    def fun(x):
        return jnp.sum((x - lax.scan(lambda c, _: (c + model.target, None), 0.0, length=1)[0]) ** 2)

    return fun


def in_a_jit(model):
    return lambda x: jax.jit(lambda x: jnp.sum((x - model.target) ** 2))(x)


@pytest.mark.parametrize("way", ["attribute", "scan", "jit", "without jit"])
def test_a_finished_minimizer_notices_new_data(way):
    model = Model(1.0 if way == "scan" else np.ones(2))
    fun = {"scan": in_a_scan(model), "jit": in_a_jit(model)}.get(way, model.loss)
    solver = jaxbb.Minimizer(fun, rule="bb1", tol=1e-4)
    with jax.disable_jit(way == "without jit"):
        state = solver.init(X0)
        for target in 1, 5:
            model.target *= target
            state = solver.step(state)
            while not solver.done(state):
                state = solver.step(state)
            assert solver.result(state).success
            np.testing.assert_allclose(solver.result(state).x, target, atol=1e-4)


def test_a_custom_derivative_is_read_anew():
    target = np.ones(2)
    # The value tells nothing of the target, so only the rule shows the change.
    fun = jax.custom_vjp(lambda x: 0 * x.sum())
    fun.defvjp(lambda x: (fun(x), x), lambda x, g: (g * (x - target),))
    for target[:] in (1.0, 2.0):
        solution = jaxbb.minimize(fun, X0, rule="bb1", safeguard="none", tol=1e-4)
        np.testing.assert_allclose(solution.x, target, atol=1e-4)


def test_a_custom_derivative_may_close_over_an_argument(compiles_nothing):
    def fun(x, target):
        inner = jax.custom_vjp(lambda x: (x - target) ** 2)
        inner.defvjp(lambda x: (inner(x), x), lambda x, g: (2 * g * (x - target),))
        return inner(x)

    assert jaxbb.minimize(fun, 0.0, (1.0,), rule="bb1", tol=1e-4).x == pytest.approx(1, abs=1e-4)
    with compiles_nothing():
        solution = jaxbb.minimize(fun, 0.0, (2.0,), rule="bb1", tol=1e-4)
    assert solution.x == pytest.approx(2, abs=1e-4)


def test_each_solve_calls_its_own_callback_and_keeps_no_object(compiles_nothing):
    class Recorder(Model):
        def record(self, latest):
            self.last = latest.x

    def solve(t):
        model = Recorder(jnp.full(2, t))
        jaxbb.minimize(model.loss, X0, rule="bb1", tol=1e-4, callback=model.record)
        np.testing.assert_allclose(model.last, t, atol=1e-4)
        return [weakref.ref(model), weakref.ref(model.target)]

    objects = solve(1.0)
    with compiles_nothing():
        objects += [each for t in range(2, 20) for each in solve(float(t))]
    gc.collect()
    assert not any(each() is not None for each in objects)
