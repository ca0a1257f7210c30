"""One data set on the host, with all the means of `sample`, as a row of the catalogue's result."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import Points, Vector, rounded
from .._base.capacity import take_rows
from .._base.modules import replace
from .._base.noise import Noise, Seed, fold_in
from .._mixtures.reshape import merged_to, only, pad
from .._proposals.mixture import MixtureProposal
from .._results.records import Source
from .._results.result import Result
from .._sample.budget import MIN_EVALUATIONS, Budget, Clock
from .._sample.driver import solve_on_host
from .._sample.initial import read_initial
from .._sample.problem import Problem, unchanged
from .._targets.space import Space
from .._weights.status import Status, StopReason
from .._weights.tally import Tally
from .draws import folded
from .state import Sizes

# Folding adds about 1 / rows to 1 / ESS. With twice the ESS that was asked for, a row then has about that ESS.
_ESS_BEFORE_FOLDING = 2


class Host(NamedTuple):
    budget: Budget
    max_seconds: float | None  # for each data set

    def can_afford(self, spent: int) -> bool:
        return self.budget.limit is None or self.budget.limit - spent >= MIN_EVALUATIONS

    def cheapest(self) -> "Host":
        return self._replace(budget=self.budget._replace(limit=MIN_EVALUATIONS))

    def fit(self, seed: Seed, problem: Problem, initial: Any, spent: int = 0, modes: Points | None = None) -> Result:
        """In the sampler's own coordinates. A batch has `spent` some of the budget, and has found these `modes`."""
        limit = self.budget.limit
        clock = Clock(self.max_seconds, problem.origin.stopwatch)
        budget = Budget(_ESS_BEFORE_FOLDING * self.budget.target_ess, limit and limit - spent, clock)
        problem = replace(problem, origin=dataclasses.replace(problem.origin, report=unchanged))
        problem, warm = read_initial(problem, initial)
        if modes is not None and len(modes) and warm.draws is None:
            warm = warm._replace(draws=modes.astype(float))
        result = jax.device_get(solve_on_host(fold_in(seed, 2**31), problem, warm, budget))
        result = replace(result, num_evaluations=result.num_evaluations + spent)
        return _as_row(result, problem, Sizes.of(problem.dim, self.budget.target_ess), fold_in(seed, 2**31 + 1))


@np.errstate(all="ignore")
def _as_row(result: Result, problem: Problem, sizes: Sizes, seed: Seed) -> Result:
    """With the shapes of a batch's results. Its evidence, error and status stay its own."""
    count = min(int(result.num_draws), sizes.rows)
    draws = result.samples, result.aux, result.log_density
    (samples, aux, log_density), log_weights = _folded_to(sizes.rows, draws, result.log_weights.astype(float), seed)
    tally = Tally.of(log_weights)
    if tally.total > 0:
        log_weights += result.log_evidence - tally.log_evidence(count)

    def resized(mixture: Any) -> Any:
        mixture = rounded(mixture, float)
        live = only(mixture, mixture.alpha > 0) if mixture.alpha.any() else mixture
        return pad(merged_to(live, sizes.components), sizes.components)

    mixture = resized(result.mixture)
    last = take_rows(result.history, -1)
    source: Any = result._sources[0]
    stand_in = Source.of(MixtureProposal.defending(mixture), source.space, source.seeds[-1], problem.quasi)
    row = replace(
        result,
        samples=samples,
        log_weights=log_weights,
        log_density=np.where(np.arange(sizes.rows) < count, log_density, -np.inf),
        num_draws=np.int32(count),
        ess=np.minimum(tally.ess, result.ess),
        mixture=mixture,
        history=jax.tree.map(lambda leaf: leaf[None], replace(last, mixture=resized(last.mixture))),
        num_evaluations=np.minimum(result.num_evaluations, np.iinfo(np.int32).max).astype(np.int32),
        aux=None,
        _sources=(replace(stand_in, pathwise=True),),
        _call="sample",
    )
    return replace(jax.tree.map(np.asarray, rounded(row, problem.dtype)), aux=aux)


def _folded_to(length: int, draws: PyTree, log_weights: Vector, seed: Seed) -> tuple[PyTree, Vector]:
    """Padded, if they are fewer."""
    n = len(log_weights)
    places = np.arange(length)
    kept = np.minimum(places, n - 1)
    kept_weights = np.where(places < n, log_weights[kept], -np.inf)
    lots = Noise.of(seed, n, float).uniform(1)[:, 0]
    for held, first in enumerate(range(length, n, length), 1):
        new = np.arange(first, min(first + length, n))
        rows = slice(len(new))
        kept[rows], kept_weights[rows] = folded(kept[rows], kept_weights[rows], held, new, log_weights[new], lots[new])
    return take_rows(draws, kept), kept_weights


def in_space_of(row: Result, space: Space) -> Result:
    """A batch may keep infinite bounds where the host keeps none, and the host may open a circle elsewhere."""
    (source,) = row._sources
    return row if source.space.bounds is not None else replace(row, _sources=(replace(source, space=space),))


def failed_like(row: Result) -> Result:
    """For a data set that could not be posed."""
    nothing = np.full_like(row.log_weights, -np.inf)
    figures = {"log_evidence": -np.inf, "log_evidence_se": np.inf, "ess": 0, "perplexity": 0, "pareto_k": np.inf}
    figures |= {"status": Status.ZERO_DENSITY, "_stop": StopReason.FAILURE, "num_evaluations": 0, "num_steps": 0}
    fields = {name: np.full_like(getattr(row, name), value) for name, value in figures.items()}
    samples = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), row.samples)
    faults = jax.tree.map(np.zeros_like, row._faults)
    return replace(row, **fields, samples=samples, log_weights=nothing, log_density=nothing, _faults=faults)
