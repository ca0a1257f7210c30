"""A plain mixture that follows the curve of an autoregressive map, to report in its place."""

import numpy as np
from jaxtyping import Int

from .._base.arrays import Points
from .._base.factors import triangular
from .._base.modules import replace
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.em import Weighted
from .._mixtures.reshape import light_nu, student_t
from .._proposals.mixture import MixtureProposal
from .._targets.autoregressive import Autoregressive
from .decisions import components_supported
from .pool import update_rule

_MOST_CELLS = 16
_FEWEST_DRAWS = 4  # in a cell, for each dimension


def tiling(image: StudentTMixture, bijection: Autoregressive, u: Points) -> StudentTMixture:
    """A component for each cell of these equally weighted draws, within which the map is nearly linear, then EM."""
    n, p = u.shape
    cells = _cells(bijection.bending(u), min(components_supported(n, p), _MOST_CELLS), _FEWEST_DRAWS * p)
    if len(cells) == 1:
        return image
    means = np.array([u[rows].mean(0) for rows in cells])
    factors = [triangular((u[rows] - mean).T / len(rows) ** 0.5) for rows, mean in zip(cells, means, strict=True)]
    mixture = student_t([len(rows) for rows in cells], means, np.array(factors), light_nu(p))
    if not mixture.num_components:
        return image
    rule = replace(update_rule(p, u.dtype), passes=1)
    return MixtureProposal.defending(mixture).refit(Weighted(u, np.zeros(n)), rule).base


def _cells(points: Points, most: int, fewest: int) -> list[Int[np.ndarray, "rows"]]:
    """Cut the cell and coordinate with the largest sum of squares at its mean, again and again."""

    def spread(rows: np.ndarray) -> np.ndarray:
        return points[rows].var(0) * len(rows) * (len(rows) >= 2 * fewest)

    cells = [np.arange(len(points))]
    spreads = [spread(cells[0])]
    while len(cells) < most and np.max(spreads) > 0:
        widest, axis = np.unravel_index(np.argmax(spreads), np.shape(spreads))
        rows = cells.pop(widest)
        spreads.pop(widest)
        rows = rows[np.argsort(points[rows, axis])]
        cut = np.clip(np.searchsorted(points[rows, axis], points[rows, axis].mean()), fewest, len(rows) - fewest)
        cells += [rows[:cut], rows[cut:]]
        spreads += map(spread, cells[-2:])
    return cells
