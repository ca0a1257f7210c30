"""Extend a round with weighted draws, and enter them in the ledger."""

import math
import time
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._base.arrays import Count, Flag, namespace, rounded
from .._base.capacity import as_count_array, take_rows, update_while
from .._base.compiled import compiled
from .._base.devices import at_once, gathered
from .._base.noise import Seed
from .._kernel.round import Batch, draw_and_weigh
from .._mixtures.reshape import pad
from .._proposals.base import Proposal, Tractable
from .._targets.host import Compiled
from .._targets.target import Target
from .._weights.tally import Tally
from .budget import Budget
from .capacity import Capacity
from .decisions import Score
from .problem import Problem
from .state import Ledger, Round

LARGE = 2**22  # numbers in a tile, from which even a CPU repays the compilation of the whole round
_SMALLEST_TILE = 256  # of costly draws, between two looks at the clock
_TRIAL = 16  # draws in a call that only shows how slow a black box is
_WITNESSES = 16
_INFINITE_KEPT = 4096


def drawn_further(
    problem: Problem, ledger: Ledger, drawn: Round, n: Count, budget: Budget, capacity: Capacity, share: Any = 1.0
) -> tuple[Ledger, Round]:
    """With n more draws, or as many as this share of the budget allows. An empty round gets one in any case."""
    xp = namespace(ledger.seed)
    ledger, seed = ledger.next_seed()
    drawn = drawn._replace(seed=xp.where(drawn.count == 0, seed, drawn.seed))
    end = drawn.count + n
    keeps_aux = xp is np or drawn.aux is not None

    def next_size(carry: tuple[Ledger, Round]) -> Count:
        ledger, drawn = carry
        left = budget.after(ledger.spent)
        size = xp.minimum(end - drawn.count, _tile_size(problem, budget, capacity))
        size = left.sure_of(left.allowance(size, share, arithmetic=1))
        return as_count_array(xp, xp.where((drawn.count == 0) & (n > 0), xp.maximum(size, 1), size))

    def add_tile(carry: tuple[Ledger, Round, Count]) -> tuple[Ledger, Round, Count]:
        ledger, drawn, size = carry
        if xp is np:
            batch = _weigh_on_host(problem, drawn, size, budget)
            ledger = _with_witnesses(ledger, batch)
        else:
            span = drawn.count, size
            batch = _weigh(drawn.seed, drawn.proposal, problem.target, capacity.tile, span, problem.quasi, problem.mesh)
        ledger = ledger.charged(size + batch.spent.evaluations)._replace(faults=ledger.faults + batch.faults)
        new = batch.draws
        drawn = drawn.extended((new.u, new.log_target, new.log_weights, new.aux if keeps_aux else None), size)
        return ledger, drawn, next_size((ledger, drawn))

    def unfinished(carry: tuple[Ledger, Round, Count]) -> Flag:
        return carry[2] > 0

    ledger, drawn, _ = update_while(xp, unfinished, add_tile, (ledger, drawn, next_size((ledger, drawn))))
    return ledger, drawn


def scored(drawn: Round) -> Round:
    xp = namespace(drawn.log_weights)
    log_q = xp.where(xp.isfinite(drawn.log_weights), drawn.log_target - drawn.log_weights, 0)
    tally, n = Tally.of(drawn.log_weights, log_q), drawn.count
    score = Score(
        draws=n,
        perplexity=tally.perplexity(n),
        ess=tally.ess[()],
        log_evidence=tally.log_evidence(n),
        log_evidence_se=tally.log_evidence_se(n),
        expected_log_proposal=tally.expected_log_proposal,
    )
    return drawn._replace(score=score)


def _tile_size(problem: Problem, budget: Budget, capacity: Capacity) -> int:
    if budget.clock is None:
        return capacity.tile
    if problem.target.calls_host and budget.clock.needs_timing:
        return _TRIAL
    return min(max(int(capacity.tile / budget.price.usual), _SMALLEST_TILE), capacity.tile)


def _weigh(
    seed: Seed, proposal: Proposal, target: Target, n: int, span: tuple[Count, Count], quasi: bool, mesh: Mesh | None
) -> Batch:
    batch = Batch.of(draw_and_weigh(seed, proposal, target, n, quasi=quasi, mesh=mesh, span=span), n)
    return gathered(batch, mesh)


_weigh_compiled = compiled(_weigh)


def _weigh_on_host(problem: Problem, drawn: Round, n: int, budget: Budget) -> Batch:
    """In NumPy around the compiled target or, for many draws, as one program. The choice is never the clock's."""
    target, proposal = problem.target, drawn.proposal
    began, evaluating = time.monotonic(), target.stopwatch.seconds
    compiles = isinstance(target, Compiled) and not target.calls_host and isinstance(proposal, Tractable)
    if compiles and n * problem.dim >= LARGE:
        return _weigh_as_one_program(problem, drawn, n)
    batch = _weigh(drawn.seed, proposal, target, n, (drawn.count, n), problem.quasi, None)
    if budget.clock is not None and n >= _SMALLEST_TILE:  # fewer are mostly overhead
        budget.clock.seconds_to_draw = (time.monotonic() - began - (target.stopwatch.seconds - evaluating)) / n
    return batch


def _weigh_as_one_program(problem: Problem, drawn: Round, n: int) -> Batch:
    """The draws and the components are padded to a few sizes."""
    marginal = drawn.proposal.marginal
    components = 4 ** math.ceil(math.log(marginal.base.num_components, 4))
    proposal = rounded(marginal.with_base(pad(marginal.base, components)), problem.dtype)
    span = np.array(drawn.count, np.uint32), np.array(n, np.uint32)
    inputs = drawn.seed, proposal, problem.target.density, 2 ** math.ceil(math.log2(n)), span, problem.quasi
    batch = jax.device_get(at_once(_weigh_compiled, problem.mesh, *inputs, problem.mesh))
    draws = take_rows(batch.draws, slice(n))
    return batch._replace(draws=rounded(draws._replace(aux=None), float)._replace(aux=draws.aux))


def _with_witnesses(ledger: Ledger, batch: Batch) -> Ledger:
    u, log_target = batch.draws.u, batch.draws.log_target
    rows = np.argsort(~np.isfinite(log_target[:1024]), kind="stable")[:_WITNESSES]
    infinite = np.concatenate([ledger.infinite, u[batch.draws.infinite]])[:_INFINITE_KEPT]
    return ledger._replace(witnesses=(u[rows], log_target[rows]), infinite=infinite)
