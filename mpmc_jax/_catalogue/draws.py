"""Draw: any number of weighted draws, in a fixed number of rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import Count, Flag, Points, Scalar, Vector, namespace
from .._base.capacity import take_rows, update_while, window
from .._base.noise import Noise, Seed
from .._kernel.round import Batch, draw_and_weigh
from .._proposals.base import Proposal
from .._proposals.mixture import MixtureProposal
from .._sample.budget import CHECK_SHARE, Budget
from .._sample.decisions import Score
from .._sample.state import Ledger, Round
from .._sample.weigh import scored
from .._targets.faults import Faults
from .._weights.tally import relative_weights
from .state import TILE, Due, Member, Sizes, Task

ROUND_ESS = 0.4  # of its rows: a round of fitting draws on until it has this much
ROUND_FOLDS = 4  # draws for each row of such a round, at most
FINAL_FOLDS = 16  # and for each row of a result


class Rows(NamedTuple):
    u: Points
    log_target: Vector
    log_weights: Vector
    aux: PyTree
    log_established: Vector  # the log weight that the draw would have had without the newborn components


class Drawn(NamedTuple):
    rows: Rows
    made: Count  # draws, which may be more than the rows
    seed: Seed
    ledger: Ledger

    def as_round(self, proposal: Proposal, length: int) -> Round:
        count = jnp.minimum(self.made, length)
        return scored(Round(proposal, *take_rows(self.rows[:4], slice(length)), count, self.seed, Score.none()))


def folded(
    old: PyTree, old_log_weights: Vector, held: Scalar, new: PyTree, new_log_weights: Vector, lots: Vector
) -> tuple[PyTree, Vector]:
    """Each row keeps one of its draws, chosen by weight, with the mean of their weights (Chao 1982).

    Every row that has `held` draws so far is offered one more. A row is then properly weighted, as a single draw is,
    and unlike after resampling the rows stay independent, so that their spread gives the errors.
    """
    xp = namespace(new_log_weights)
    total = xp.logaddexp(old_log_weights + xp.log(held), new_log_weights)
    is_taken = (lots < xp.exp(new_log_weights - total)) | (held == 0)

    def chosen(kept: Vector, offered: Vector) -> Vector:
        return xp.where(is_taken.reshape(-1, *(1,) * (kept.ndim - 1)), offered, kept)

    return jax.tree.map(chosen, old, new), total - xp.log(held + 1)


def draw(budget: Budget, sizes: Sizes, _: None, task: Task, member: Member) -> tuple[Drawn]:
    """A round for fitting or the final draws, whichever is due. They share a program, to halve its compilation."""
    problem = task.problem
    is_final = member.due == Due.FINISH.value
    length = jnp.where(is_final, sizes.rows, sizes.round).astype(np.int32)
    least = jnp.where(is_final, TILE, sizes.round)
    wanted_ess = jnp.where(is_final, budget.target_ess, ROUND_ESS * sizes.round)
    folds = jnp.where(is_final, FINAL_FOLDS, jnp.minimum(1 + member.fit.rounds, ROUND_FOLDS))
    most = budget.after(member.ledger.spent).allowance(folds * length, CHECK_SHARE)
    least_draws = jnp.where(is_final, member.fit.least_draws, 0)
    ledger, seed = member.ledger.next_seed()
    proposal = MixtureProposal.defending(member.fit.components.mixture).prepared()

    def unfinished(carry: tuple[Faults, Rows, Count]) -> Flag:
        _, rows, made = carry
        weights = relative_weights(rows.log_weights)[1]
        falls_short = weights.sum() ** 2 < wanted_ess * jnp.sum(weights**2)
        return (made < least) | ((falls_short | (made < least_draws)) & (made + TILE <= most))

    def add_tile(carry: tuple[Faults, Rows, Count]) -> tuple[Faults, Rows, Count]:
        faults, rows, made = carry
        swept = draw_and_weigh(seed, proposal, problem.target, TILE, quasi=problem.quasi, span=(made, TILE))
        batch = Batch.of(swept, TILE)
        new = batch.draws
        first = jax.lax.rem(made, length)
        old = window(rows, first, TILE)
        held = jax.lax.div(made, length).astype(problem.dtype)
        lots = Noise(seed, (made + jnp.arange(TILE)).astype(np.uint32), problem.dtype).uniform(1)[:, 0]
        responsibilities = proposal.assess(new.u)[1][: sizes.components]
        newborn_share = jnp.where(member.fit.is_newborn[:, None], responsibilities, 0).sum(0)
        log_established = new.log_weights - jnp.log1p(-jnp.minimum(newborn_share, 1))
        offered = Rows(new.u, new.log_target, new.log_weights, new.aux, log_established)
        tile, log_weights = folded(old, old.log_weights, held, offered, new.log_weights, lots)
        tile = tile._replace(log_weights=log_weights)
        rows = jax.tree.map(lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, first, 0), rows, tile)
        return faults + batch.faults, rows, made + TILE

    aux = jax.eval_shape(problem.target.point, task.centres[0])[1]
    blank = Round.empty(jnp, proposal, problem.dim, max(sizes.rows, sizes.round), aux)
    empty = Rows(*blank.rows, blank.log_weights)
    faults, rows, made = update_while(jnp, unfinished, add_tile, (ledger.faults, empty, np.int32(0)))
    return (Drawn(rows, made, seed, ledger.charged(made)._replace(faults=faults)),)
