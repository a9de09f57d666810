"""An uncertainty as a table for a report."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxbb._inference.estimate import Estimate
from jaxbb._tree import Tree

_STRONG, _MOST_PAIRS = 0.5, 10  # the correlations that are worth a line, and fit on a screen
_NO_MINIMUM = "Check the solve's status, and give its sigma, bounds, constraints and loss."


def describe(x: Tree, estimate: Estimate, *numbers: np.ndarray) -> str:
    errors, lower, upper, correlation = numbers
    if errors.ndim > 1:
        failed, vague = (np.sum(test(errors).any(axis=-1)) for test in (np.isnan, np.isinf))
        counts = f"{failed} at no minimum, {vague} with an undetermined parameter"
        return f"Uncertainty: {errors[..., 0].size} fits; {counts}"
    names, rows = list(_names(x)), [["parameter", "value", "std. error", "95% interval", ""]]
    for name, value, error, *ends, floor, ceiling in zip(
        names, np.asarray(estimate.x), errors, lower, upper, *estimate.bounds, strict=True
    ):
        note = "fixed" if floor == ceiling else "at a limit" if error == 0 else ""
        note = "undetermined" if error == np.inf else note
        shown, spread, low, high = (_rounded(v, error) for v in (value, error, *ends))
        rows.append([name, shown, spread, f"[{low}, {high}]", note])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    freedom = f", {estimate.dof:.0f} degrees of freedom" if np.isfinite(estimate.dof) else ""
    lines = [f"Uncertainty: {len(names)} parameter{'s' * (len(names) > 1)}{freedom}"]
    lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    pairs = np.argwhere(np.triu(np.abs(correlation) >= _STRONG, 1))
    for i, j in pairs[np.argsort(-np.abs(correlation[*pairs.T]))][:_MOST_PAIRS]:
        lines.append(f"  correlation of {names[i]} and {names[j]}: {correlation[i, j]:+.3f}")
    if np.isnan(errors).any():
        lines.append(f"  This point is no minimum. {_NO_MINIMUM}")
    return "\n".join(lines)


def _names(x: Tree) -> Iterator[str]:
    for path, leaf in jax.tree.leaves_with_path(x):
        name = jax.tree_util.keystr(path).replace("['", ".").replace("']", "")
        name = name[1:] if name.startswith(".") else f"x{name}"
        parts = [".real", ".imag"] if np.iscomplexobj(leaf) else [""]
        for part, index in itertools.product(parts, np.ndindex(leaf.shape)):
            yield f"{name}{list(index) or ''}{part}"


def _rounded(value: float, error: float) -> str:
    """To the third digit of the error."""
    if not (0 < error < np.inf and 0 < abs(value) < np.inf):
        return f"{value:.6g}"
    digits = 3 + np.floor(np.log10(abs(value))) - np.floor(np.log10(error))
    return f"{value:#.{int(np.clip(digits, 3, 16))}g}".rstrip(".")
