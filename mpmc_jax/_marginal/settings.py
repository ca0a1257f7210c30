"""What a marginal was asked for, and the fits that follow from that."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Array

from .._base.inputs import as_count, check_range
from .._catalogue.data import Members
from .choose import Fitted, fit
from .model import Kind, Model
from .rules import BLOCK

_TOTAL_NODES = 2**26  # over all the groups, by default: about a second for each call, if the model is cheap
_NODE_RANGE = (256, 2**14)  # of the default for one group
_FEWEST_GROUPS = 100  # among which the tolerance is shared, so that each of a few is still good on its own
_HARMLESS = 0.1  # nats of the sum: a tenth of the least Bayes factor that anyone would mention
_SLACK = 5  # times a looser tolerance, that the sum may be off before any group is flagged


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    model: Model
    seed: np.ndarray
    tolerance: float
    max_nodes: int

    @classmethod
    def of(cls, model: Model, seed: np.ndarray, tolerance: Any, max_nodes: Any) -> Self:
        check_range(tolerance, "tolerance", 0, math.inf)
        if max_nodes is None:
            max_nodes = np.clip(_TOTAL_NODES // model.count, *_NODE_RANGE)
        return cls(model, seed, float(tolerance), as_count(max_nodes, "max_nodes", BLOCK))

    @property
    def limit(self) -> float:
        """Of the error of the sum, beyond which groups are flagged."""
        return max(_HARMLESS, _SLACK * self.tolerance)

    def fits(self, kind: Kind, params: list[Array], rng: np.random.Generator) -> Iterator[tuple[Members, Fitted]]:
        """A chunk at a time. The groups' errors are independent, so their squares add up."""
        each = self.tolerance / math.sqrt(max(self.model.count, _FEWEST_GROUPS))
        for members, chunk, centre, width in self.model.chunks(kind, params, rng):
            yield members, fit(chunk, centre, width, each, self.max_nodes)
