"""How much the stages may hold. The host's arrays grow up to these sizes; a trace's have them from the start."""

import math
from typing import NamedTuple, Self

import numpy as np

from .._base.tiles import MAX_DRAWS
from .decisions import LANES, LARGEST_ROUND, MAX_COMPONENTS, SMALLEST_ROUND, draws_per_component, smallest_round

# Under a trace an empty place costs as much as a full one, so each table is held to about this many numbers.
_TRACED_NUMBERS = 2**15
_TRACED_COMPONENTS = (4, 32)
_TRACED_ROUNDS = (1, 48)  # a round's arithmetic grows as p³, and a model that is too wide should be flagged soon
_TRACED_ROUND_NUMBERS = 2**22
_TRACED_DRAWS = 4  # for each unit of target_ess, so that a proposal of 25% efficiency reaches it


class Capacity(NamedTuple):
    lanes: int  # climbs in a round of the search
    modes: int
    components: int
    round: int  # draws in a round of fitting
    rounds: int
    draws: int  # in the final sample
    tile: int  # draws that are weighed in one call
    patches: int  # along ridges, in one round. They are made one by one, which only the host can do

    @classmethod
    def on_host(cls, p: int) -> Self:
        return cls(
            lanes=256,  # more would go on climbing after a find that changes what is worthwhile
            modes=max(min(4096, 2**20 // p**2), 3 * MAX_COMPONENTS),
            components=MAX_COMPONENTS,
            round=LANES * math.ceil(LARGEST_ROUND * smallest_round(p) / LANES),
            rounds=MAX_DRAWS,
            draws=MAX_DRAWS,
            tile=2**24 // p,
            patches=MAX_COMPONENTS // 2,
        )

    @classmethod
    def traced(cls, p: int, target_ess: float, max_evaluations: int) -> Self:
        components = int(np.clip(_TRACED_NUMBERS // p**2, *_TRACED_COMPONENTS))
        smallest = smallest_round(p)
        size = np.clip((components - 1) * draws_per_component(p), 2 * smallest, 4 * smallest)
        size = SMALLEST_ROUND * math.ceil(min(size, _TRACED_ROUND_NUMBERS / p) / SMALLEST_ROUND)
        draws = max(min(math.ceil(_TRACED_DRAWS * target_ess), max_evaluations, MAX_DRAWS), size)
        return cls(
            lanes=LANES,
            modes=2 * components,
            components=components,
            round=size,
            rounds=int(np.clip(2 * _TRACED_NUMBERS // p**2, *_TRACED_ROUNDS)),
            draws=draws,
            tile=SMALLEST_ROUND * math.ceil(draws / 64 / SMALLEST_ROUND),
            patches=0,
        )
