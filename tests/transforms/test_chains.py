"""Later links of a chain may freeze, clip, delay or decay an update."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import nnls

import jaxbb
from tests.transforms.loops import ANSWER, FACTORIES, assert_close, start, train


def least_squares(frozen=()):
    def solve(matrix, targets, x0):
        free, x = np.setdiff1d(np.arange(len(x0)), frozen), x0.copy()
        x[free] = 0
        x[free] = np.linalg.lstsq(matrix[:, free], targets - matrix @ x)[0]
        return x

    return solve


LINKS = {
    "frozen leaf": (optax.freeze([False, True]), least_squares([4, 5])),
    "frozen entry": (optax.stateless(lambda u, _: [u[0].at[1].set(0), u[1]]), least_squares([1])),
    "nonnegative": (optax.keep_params_nonnegative(), lambda a, b, _: nnls(a, b)[0]),
    "every 2": (optax.apply_every(2), least_squares()),
    "every 7": (optax.apply_every(7), least_squares()),
    "averaged": (optax.ema(0.9), least_squares()),
    "late start": (optax.scale_by_schedule(optax.linear_schedule(0, 1, 50, 5)), least_squares()),
}


def one_of_the_links(index):
    """So that one program serves for all."""
    links = [link for link, _ in LINKS.values()]

    def update(updates, states, params):
        results = [link.update(updates, s, params) for link, s in zip(links, states, strict=True)]
        chosen = jax.tree.map(lambda *each: jnp.stack(each)[index], *(u for u, _ in results))
        return chosen, [state for _, state in results]

    return optax.GradientTransformation(lambda p: [link.init(p) for link in links], update)


@pytest.mark.parametrize(
    ("options", "value"),
    [({}, False), ({"rule": "auto"}, True), ({"bounds": (-50, 50)}, True)],
    ids=["default", "lbfgs", "bounded"],
)
@pytest.mark.slow
def test_each_chain_reaches_its_minimum(options, value):
    rng, count = np.random.default_rng(1), 8
    matrices = rng.normal(size=(count, 20, 6)) * np.geomspace(1, 4, 6)
    targets, starts = rng.normal(0, 3, (count, 20)), rng.normal(size=(count, 6))
    starts[::2] = 0
    problems = matrices + matrices[:, :, :1], targets, starts

    def solve(index, matrix, targets, x0, scale):
        def fun(leaves):
            return scale * jnp.mean((matrix @ jnp.concatenate(leaves) - targets) ** 2)

        optimizer = optax.chain(jaxbb.bb(**options), one_of_the_links(index))
        return jnp.concatenate(train(optimizer, [x0[:4], x0[4:]], 1200, fun, value=value)[0])

    solve_all = jax.jit(jax.vmap(solve, (None, 0, 0, 0, 0)))
    for index, (name, (_, exact)) in enumerate(LINKS.items()):
        found = solve_all(index, *problems, np.logspace(-3, 3, count))
        np.testing.assert_allclose(found, list(map(exact, *problems)), atol=2e-3, err_msg=name)


@pytest.mark.slow
def test_pairs_stay_at_the_minimum_behind_a_link_with_momentum():
    """At rest they are round-off, which goes wrong in only a few runs of a thousand."""
    rng, count = np.random.default_rng(0), 1000
    matrices = rng.normal(size=(count, 20, 6)) * np.geomspace(1, 4, 6)
    targets, optimizer = rng.normal(0, 3, (count, 20)), jaxbb.bb("auto")

    def solve(matrix, targets):
        def fun(x):
            return jnp.mean((matrix @ x - targets) ** 2)

        return train(optax.chain(optimizer, optax.ema(0.9)), jnp.zeros(6), 1000, fun)[0]

    exact = [np.linalg.lstsq(*problem)[0] for problem in zip(matrices, targets, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(matrices, targets), exact, atol=1e-3)


@pytest.mark.parametrize("name", ["sgd_bb", "svrg_bb", "adam_bb"])
def test_minibatch_methods_fit_around_a_frozen_leaf(name):
    optimizer = optax.chain(FACTORIES[name](), optax.freeze([False, True]))
    found = train(
        optimizer, [jnp.zeros(())] * 2, 600, lambda p: (sum(p) - 3) ** 2 + (p[1] - 2) ** 2
    )
    assert_close(found[0], [3.0, 0.0], atol=1e-3)


def test_weight_decay_is_sound_before_it_or_on_other_leaves():
    ours = optax.chain(optax.add_decayed_weights(0.5), jaxbb.bb(), optax.add_decayed_weights(0.0))
    optimizer = optax.chain(
        optax.masked(ours, {"w": True, "b": False}),
        optax.masked(optax.adamw(0.0), {"w": False, "b": True}),
    )
    found = train(optimizer, start(), 30, lambda p: jnp.sum((p["w"] - ANSWER["w"]) ** 2))[0]
    np.testing.assert_allclose(found["w"], ANSWER["w"] * 2 / 2.5, atol=1e-5)
