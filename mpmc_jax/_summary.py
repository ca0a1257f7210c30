"""A table of weighted statistics, computed on the host in float64."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._space import leaf_name

_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
_COLUMNS = ("mean", "sd", *_QUANTILES, "mcse")


@dataclasses.dataclass(frozen=True)
class Summary:
    """One row for each coordinate. `summary["mean"]` is a column, and `pandas.DataFrame(summary.to_dict())` a frame."""

    names: list[str]
    columns: dict[str, np.ndarray]
    _hidden: int = 0

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def to_dict(self) -> dict[str, dict[str, float]]:
        return {column: dict(zip(self.names, values.tolist(), strict=True)) for column, values in self.columns.items()}

    def __repr__(self) -> str:
        table = [["", *self.columns]]
        for row, name in enumerate(self.names):
            # A mean far from zero needs more digits than its sd does.
            ratio = abs(self["mean"][row]) / self["sd"][row] if self["sd"][row] > 0 else 1
            digits = 3 + math.ceil(math.log10(ratio)) if 1 < ratio < math.inf else 3
            shown = {"sd": 3, "mcse": 2}
            table.append([name, *(f"{self[c][row]:.{shown.get(c, digits)}g}" for c in self.columns)])
        widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
        return "\n".join(lines + [f"... and {self._hidden} more: see summary()"] * bool(self._hidden))


def named_columns(tree: PyTree, default: str = "x") -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar quantity in a pytree of draws, with a label such as 'beta[2]'."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        values = np.asarray(leaf)
        for index in np.ndindex(values.shape[1:]):
            yield leaf_name(path, default) + (str(list(index)) if index else ""), values[:, *index]


def summarise(samples: PyTree, aux: PyTree, log_weights: Float[Array, "N"], limit: int | None = None) -> Summary:
    log_w = np.asarray(log_weights, float)
    alive = np.isfinite(log_w)
    if not alive.any():
        raise ValueError("there is nothing to summarise: every draw has zero weight. See the result's message")
    weights = np.exp(log_w[alive] - log_w[alive].max())
    weights /= weights.sum()
    columns = itertools.chain(named_columns(samples), named_columns(aux, "aux"))
    rows = [
        (name, _statistics(values[alive].astype(float), weights)) for name, values in itertools.islice(columns, limit)
    ]
    table = np.array([row for _, row in rows])
    return Summary([name for name, _ in rows], dict(zip(_COLUMNS, table.T, strict=True)), sum(1 for _ in columns))


def _statistics(values: np.ndarray, weights: np.ndarray) -> list[float]:
    mean = weights @ values
    quantiles = np.quantile(values, list(_QUANTILES.values()), weights=weights, method="inverted_cdf")
    return [
        mean,
        math.sqrt(weights @ (values - mean) ** 2),
        *quantiles,
        float(np.linalg.norm(weights * (values - mean))),
    ]
