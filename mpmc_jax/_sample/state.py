"""Everything that `sample` carries between rounds. A checkpoint stores these fields by name."""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .components import Components
from .stages import Round


class Score(NamedTuple):
    """What one round's own weights say."""

    draws: int
    perplexity: float
    ess: float
    log_evidence: float
    log_evidence_se: float
    expected_log_proposal: float

    @classmethod
    def of(cls, drawn: Round) -> Self:
        n, alive = len(drawn.log_weights), np.isfinite(drawn.log_weights)
        if not alive.any():
            return cls(n, 0.0, 0.0, -math.inf, math.inf, math.nan)
        log_w = np.asarray(drawn.log_weights, float)[alive]
        log_total = log_w.max() + math.log(np.exp(log_w - log_w.max()).sum())
        w = normalised(log_w)
        ess, entropy = 1 / (w @ w), -w[w > 0] @ np.log(w[w > 0])
        error = math.sqrt(max(n / ess - 1, 0) / max(n - 1, 1))
        log_q = w @ (np.asarray(drawn.log_target)[alive] - log_w)
        return cls(n, math.exp(entropy) / n, float(ess), float(log_total) - math.log(n), error, float(log_q))

    @property
    def efficiency(self) -> float:
        return self.ess / self.draws


def normalised(log_weights: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    weights = np.exp(np.asarray(log_weights, float) - np.max(log_weights))
    return weights / weights.sum()


class Pooled(NamedTuple):
    """A round that is kept for fitting."""

    u: Float[np.ndarray, "n p"]
    log_target: Float[np.ndarray, "n"]
    components: Components


class Step(NamedTuple):
    score: Score
    components: Components


@dataclasses.dataclass
class State:
    """Its fields are part of the file format: give a new one a default, and keep the meaning of the rest."""

    seed: list[int]
    batch: int  # draws in one call of the drawing stage
    cut: Float[np.ndarray, "p"]
    components: Components  # the current mixture
    area: Components  # the widest mixture that found the support
    fault_counts: np.ndarray
    fault_points: np.ndarray
    phase: str = "survey"
    counter: int = 0  # random streams used
    evaluations: int = 0
    noisy: bool = False
    cut_chosen: bool = False
    witnesses: tuple | None = None  # a cut, points and their log densities, by which a checkpoint knows its target

    # Warm start
    warm: Components | None = None
    given: Float[np.ndarray, "n p"] | None = None  # draws, in the user's coordinates

    # Mode search
    starts: Float[np.ndarray, "n p"] | None = None
    start_values: Float[np.ndarray, "n"] | None = None  # their log densities; +inf for those that go first
    starts_used: int = 0
    starts_at_last_find: int = 0
    search_evaluations: int = 0
    modes: Components | None = None  # with equal alpha
    mode_log_masses: list[float] = dataclasses.field(default_factory=list)

    # Adaptation
    level: int = 0
    pool: list[Pooled] = dataclasses.field(default_factory=list)
    history: list[Step] = dataclasses.field(default_factory=list)
    stretch_start: int = 0  # the step of `history` from which progress is judged
    annealed: bool = False
    parked: Components | None = None  # the mixture grown from the modes, while a wide one anneals
    dropped: int = 0

    # Checks and the final draw
    attempts: int = 0
    min_draws: int = 0  # so many are needed to reach the places where the mixture is thin
    checked: bool = False
    missed: bool = False
    finals: list[Round] = dataclasses.field(default_factory=list)
    stop: int = 0
