"""Each rule's steps, against a few lines of NumPy written from its formula."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbb
from jaxbb import rules
from jaxbb.rules._table import CURVATURE_RULES, SECANT_RULES

pytestmark = pytest.mark.usefixtures("x64")

EIGENVALUES = np.geomspace(1, 60, 8)
START = np.array([3.0, -2.0, 1.5, 1.0, -0.7, 0.5, 0.3, -0.2])
FIRST_STEP = 0.01
STEPS = 22


def objective(x):
    return jnp.sum(EIGENVALUES * x**2 / 2 + x**4 / 40)


def gradient(x):
    return EIGENVALUES * x + x**3 / 10


def steps_taken(rule, fun=objective, x0=START, count=STEPS, **options):
    solution = jaxbb.minimize(
        fun, x0, rule=rule, safeguard="none", tol=0, max_evals=count + 1, history=True, **options
    )
    return np.asarray(solution.history.step[1:])


class Run:
    """Plain gradient steps, with everything so far in lists. The newest entry is the last."""

    def __init__(self, formula, first_step=None):
        self.t, self.g, self.s, self.y, self.L, self.S, self.c, self.m = ([] for _ in range(8))
        self.memory, x = {}, START
        for k in range(STEPS):
            self.k, g = k, gradient(x)
            if k:
                s, y = -self.t[-1] * self.g[-1], g - self.g[-1]
                self.s.append(s), self.y.append(y)
                self.L.append(s @ s / (s @ y)), self.S.append(s @ y / (y @ y))
            w = (EIGENVALUES + 0.3 * x**2) * g
            self.g.append(g), self.c.append(g @ g / (g @ w)), self.m.append(g @ w / (w @ w))
            self.t.append(first_step if k == 0 and first_step else formula(self))
            x = x - self.t[-1] * g


def abbbon(r):
    threshold = r.memory.get("threshold", 0.5)
    short = r.S[-1] / r.L[-1] < threshold
    r.memory["threshold"] = threshold * (0.9 if short else 1.1)
    return min(r.S[-10:]) if short else r.L[-1]


def bbq(r, first=0.6):
    tau = r.memory.get("tau", first)
    short = r.S[-1] / r.L[-1] < tau
    r.memory["tau"] = tau / 1.02 if short else tau * 1.02
    if not short or r.k == 1:
        return r.S[-1] if short else r.L[-1]
    (l0, l1), (s0, s1) = r.L[-2:], r.S[-2:]
    p, q = (s0 - s1) / (s0 * s1 * (l0 - l1)), (l0 * s0 - l1 * s1) / (s0 * s1 * (l0 - l1))
    new = 2 / (q + np.sqrt(q**2 - 4 * p)) if q**2 >= 4 * p else np.inf
    return min(s0, s1, new if new > 0 else np.inf)


def mbb(r, psi):
    if r.k == 1:
        return r.L[-1]
    s, y = r.s[-1] - psi(r) * r.s[-2], r.y[-1] - psi(r) * r.y[-2]
    return s @ s / (s @ y)


def adabb(r):
    short, u = r.S[-1], r.t[-1]
    if u / 2 < short < u:
        r.memory["h"] = 2 * short / u - 1
        return short
    step = np.sqrt(1 + r.memory.get("h", 1)) * u if short >= u else short / np.sqrt(2)
    r.memory["h"] = step / u
    return step


def lmsd(r):
    if not r.memory.get("sweep") or np.linalg.norm(r.g[-1]) > np.linalg.norm(r.g[-2]):
        m = min(r.k, 5)
        back, steps = np.array(r.g[-m - 1 : -1]).T, np.array(r.t[-m:])
        upper = np.linalg.cholesky(back.T @ back).T
        last = np.linalg.solve(upper.T, back.T @ r.g[-1])
        j = (np.eye(m + 1, m) - np.eye(m + 1, m, -1)) / steps
        t = np.column_stack([upper, last]) @ j @ np.linalg.inv(upper)
        ritz = np.linalg.eigvalsh(np.tril(t) + np.tril(t, -1).T)
        r.memory["sweep"] = sorted(1 / ritz[ritz > 0])
    return r.memory["sweep"].pop(0)


def yuan(r):
    (c0, c1), (g0, g1) = r.c[-2:], r.g[-2:]
    root = np.sqrt((1 / c0 - 1 / c1) ** 2 + 4 * (g1 @ g1) / (c0**2 * (g0 @ g0)))
    return 2 / (root + 1 / c0 + 1 / c1)


FORMULAS = [
    (rules.bb1(), lambda r: r.L[-1]),
    (rules.bb2(), lambda r: r.S[-1]),
    (rules.positive(), lambda r: np.linalg.norm(r.s[-1]) / np.linalg.norm(r.y[-1])),
    (rules.alternate(), lambda r: r.L[-1] if r.k % 2 else r.S[-1]),
    (rules.cyclic(), lambda r: r.L[(r.k - 1) // 4 * 4]),
    (rules.retard(), lambda r: r.L[-2:][0]),
    (rules.retard(2, short=True), lambda r: r.S[-3:][0]),
    (rules.abb(), lambda r: r.S[-1] if r.S[-1] / r.L[-1] < 0.5 else r.L[-1]),
    (rules.abbmin(), lambda r: min(r.S[-10:]) if r.S[-1] / r.L[-1] < 0.8 else r.L[-1]),
    (rules.abbbon(), abbbon),
    (rules.bbq(), lambda r: bbq(r, 0.2)),
    (rules.bbq(threshold=0.6), bbq),
    (rules.mbb(), lambda r: mbb(r, lambda r: 0.2 * r.t[-1] / r.t[-2])),
    (rules.mbb(psi=0.3), lambda r: mbb(r, lambda r: 0.3)),
    (rules.dai_fletcher(), lambda r: np.vdot(r.s[-2:], r.s[-2:]) / np.vdot(r.s[-2:], r.y[-2:])),
    (rules.lmsd(), lmsd),
    (rules.adabb(), adabb),
    (rules.constant(), lambda r: FIRST_STEP),
    (rules.cauchy(), lambda r: r.c[-1]),
    (rules.minimal_gradient(), lambda r: r.m[-1]),
    (rules.alternate_step(), lambda r: r.c[-2] if r.k % 2 else r.c[-1]),
    (rules.cbb(), lambda r: r.c[r.k // 2 * 2]),
    (rules.alternate_minimization(), lambda r: r.c[-1] if r.k % 2 else r.m[-1]),
    (rules.ss1(), lambda r: 0.8 * r.c[-1]),
    (rules.ss2(), lambda r: r.c[-1] if r.k % 2 else 0.75 * r.c[-1]),
    (rules.yuan(), lambda r: yuan(r) if r.k % 3 == 2 else r.c[-1]),
    (rules.dai_yuan(), lambda r: yuan(r) if r.k % 4 >= 2 else r.c[-1]),
]
NAMES = [type(rule).__name__ for rule, _ in FORMULAS]


@pytest.mark.parametrize(("rule", "formula"), FORMULAS, ids=NAMES)
@pytest.mark.slow
def test_steps_follow_the_formula(rule, formula):
    first = FIRST_STEP if type(rule).__name__ in SECANT_RULES else None
    expected = Run(formula, first).t
    np.testing.assert_allclose(steps_taken(rule, initial_step=first), expected, rtol=1e-6)


def test_every_rule_has_a_formula_of_its_own():
    assert set(NAMES) == set(SECANT_RULES | CURVATURE_RULES)
    # If two formulas gave the same steps here, the test above could not tell them apart.
    runs = [Run(formula, FIRST_STEP).t for rule, formula in FORMULAS if type(rule) is not rules.cbb]
    assert all(not np.allclose(a, b) for a, b in pairwise(sorted(runs)))


def test_long_vectors_take_the_same_steps():
    def copies(x):
        return objective(x.reshape(-1, 8))

    steps = steps_taken(rules.bbq(0.6), copies, np.tile(START, 512), initial_step=FIRST_STEP)
    np.testing.assert_allclose(steps, Run(bbq, FIRST_STEP).t, rtol=1e-6)


@pytest.mark.parametrize("rule", ["bbq", "mbb", "lmsd", "dai_yuan"])
@pytest.mark.slow
def test_a_preconditioner_is_a_change_of_variables(rule):
    root, options = np.linspace(1.5, 0.5, 8), {"count": 12, "initial_step": FIRST_STEP}
    expected = steps_taken(rule, lambda z: objective(root * z), START / root, **options)
    assert len(expected) > 10 and np.all(np.asarray(expected) > 0)
    for precondition in (root**2, lambda g: root**2 * g):
        steps = steps_taken(rule, precondition=precondition, **options)
        np.testing.assert_allclose(steps, expected, rtol=1e-6)


def test_negative_curvature_gives_the_positive_step():
    def saddle(x):
        return x[0] ** 2 / 2 - 2 * x[1] ** 2

    s = np.array([-0.1, 0.4])
    steps = steps_taken("bb1", saddle, np.ones(2), count=2, initial_step=0.1)
    np.testing.assert_allclose(steps[1], np.linalg.norm(s) / np.linalg.norm(s * [1, -4]))


def test_inverse_steps_are_rayleigh_quotients():
    steps = steps_taken("alternate", lambda x: x @ (EIGENVALUES * x) / 2, initial_step=0.5)
    assert np.all((1 / steps >= 1 - 1e-9) & (1 / steps <= 60 + 1e-9))


def test_a_function_or_an_object_of_the_user_is_a_rule():
    class RunningMean:
        def init(self, x):
            return jnp.zeros(())

        def update(self, total, pair):
            return (total + pair.short) / pair.count, total + pair.short

    for rule, formula in [
        (lambda pair: (pair.long + pair.short) / 2, lambda r: (r.L[-1] + r.S[-1]) / 2),
        (RunningMean(), lambda r: np.mean(r.S)),
    ]:
        expected = Run(formula, FIRST_STEP).t
        np.testing.assert_allclose(steps_taken(rule, initial_step=FIRST_STEP), expected, rtol=1e-6)
