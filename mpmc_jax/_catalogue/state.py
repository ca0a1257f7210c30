"""What a data set brings to the stages, and what it carries from one to the next."""

import enum
import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import AnyArray, Count, Flag, Points, Scalar, Vector
from .._base.noise import Seed
from .._base.program import Program
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.reshape import light_nu, unchecked_student_t
from .._sample.decisions import Score, smallest_round
from .._sample.problem import Problem
from .._sample.state import Ledger
from .._targets.faults import Faults
from .._targets.modes import Modes

LANES = 32  # climbs in a round of the search
SURVEY = 512  # points that they are chosen from
LEADS = 8  # points that a warm start, or final draws that were at fault, hand to the next stage
TRAIL = 10  # points of each climb. It follows a thin ridge much further than a random walk can
TILE = 512  # draws that are weighed at once
_COMPONENTS = (4, 20)
_COMPONENT_NUMBERS = 2**11  # in their factors: an empty place costs as much as a full one
_ROWS = 2  # for each unit of target_ess


class Due(enum.IntEnum):
    """The stages. The first three are rounds of climbs. A member that needs another round of fitting scouts first."""

    SEARCH = 0
    BORROW = 1
    SCOUT = 2
    FIT = 3
    FINISH = 4
    DONE = 5


class Sizes(NamedTuple):
    components: int
    modes: int
    round: int  # rows that EM sees
    rows: int  # of a result

    @classmethod
    def of(cls, p: int, target_ess: float) -> Self:
        components = int(np.clip(_COMPONENT_NUMBERS // p**2, *_COMPONENTS))
        return cls(
            components=components,
            modes=2 * components,
            round=TILE * math.ceil(smallest_round(p) / TILE),
            rows=TILE * math.ceil(_ROWS * target_ess / TILE),
        )


class Task(NamedTuple):
    """A data set's problem, and where to look. The points are in unconstrained coordinates."""

    problem: Problem
    forward: Program  # the space's, for the kinds of bounds that it has
    centres: Float[AnyArray, "parts p"]  # of the region. The first is the position
    widths: Float[AnyArray, "parts p"]
    prior: Points | None  # draws from a model's
    leads: Float[AnyArray, "leads p"]  # the position, and then some points of any warm start


class Components(NamedTuple):
    """A Student-t mixture of fixed size, in which any place may be empty. Its nu is left for the compiler to know."""

    alpha: Float[AnyArray, "D"]
    mu: Float[AnyArray, "D p"]
    chol: Float[AnyArray, "D p p"]

    @classmethod
    def of(cls, mixture: Any) -> Self:
        return cls(mixture.alpha, mixture.mu, mixture.chol)

    @property
    def mixture(self) -> StudentTMixture:
        nu = np.full(self.alpha.shape, light_nu(self.mu.shape[-1]), self.alpha.dtype)
        return unchecked_student_t(*self, nu)


class Search(NamedTuple):
    modes: Modes  # the heaviest first
    trail: tuple[Points, Vector]  # the last points that some climbs passed, with their log densities
    screened: Count  # points that were looked at
    apart: Count  # modes that matter, and that components at the others would miss
    starts: Count
    fruitless: Count  # starts since the last mode that matters
    unfound: Scalar  # an estimate of the share of the mass in modes that no climb has reached
    is_rugged: Flag  # some climbs have ended elsewhere than at the heaviest mode
    is_cut_short: Flag


class Fit(NamedTuple):
    components: Components
    is_newborn: Bool[AnyArray, "D"]  # the components that were added last, where chains found the rest wanting
    least_draws: Scalar  # with fewer, the modes that have no component of their own would be missed
    leads: tuple[Points, Vector]  # the heaviest of final draws that were at fault, with their log densities
    rounds: Count
    repairs: Count  # times that final draws were at fault
    is_given_up: Flag  # the rounds ran out before it was good enough
    latest: Score
    boldest: Score  # the round that is surest of a large evidence


class Member(NamedTuple):
    """It holds no draws, so that the host can regroup members cheaply."""

    due: Count
    ledger: Ledger
    search: Search
    fit: Fit

    def changing(self, due: Count, ledger: Ledger, search: Any = None, **fit: Any) -> Self:
        """What a stage returns, with None for the rest. To hand that back would cost a kernel for each array."""
        return type(self)(due.astype(np.int32), ledger, search, Fit._make(map(fit.get, Fit._fields)))

    @classmethod
    def first(cls, seed: Seed, p: int, dtype: Any, sizes: Sizes) -> Self:
        zero = np.int32(0)
        modes = Modes.none(p, sizes.modes, dtype)
        none = modes.at(slice(sizes.components))
        components = Components(np.zeros(sizes.components, dtype), none.points, none.factors)
        leads = np.zeros((LEADS, p), dtype), np.full(LEADS, -np.inf, dtype)
        trail = np.zeros((LANES * TRAIL, p), dtype), np.full(LANES * TRAIL, -np.inf, dtype)
        score = Score(zero, *np.array(Score.none()[1:], dtype))
        return cls(
            np.int32(Due.SEARCH),
            Ledger(seed, zero, zero, Faults.none(p, dtype), None),
            Search(modes, trail, zero, zero, zero, zero, np.zeros((), dtype), np.False_, np.False_),
            Fit(components, components.alpha > 0, np.zeros((), dtype), leads, zero, zero, np.False_, score, score),
        )
