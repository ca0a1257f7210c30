"""Search: one round of climbs, from the region or from the modes of other data sets."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._base.arrays import AnyArray, Count, Flag, Points, Vector, chosen, largest
from .._base.capacity import take_rows
from .._base.noise import Noise, Seed
from .._mixtures.reshape import light_nu
from .._sample.budget import Budget
from .._sample.decisions import screened as screened_each
from .._targets.climb import climb
from .._targets.modes import Modes, add_modes
from .._weights.estimates import normalised
from .state import LANES, SURVEY, TRAIL, Components, Due, Member, Search, Sizes, Task

ZOOMS = (1.0, 0.4, 2.0, 0.7)  # of the region's width, which is only a guess
DEPTH = 15.0  # nats below the highest top, and one more for each dimension. A lower top is not worth its Hessian
FEWEST_STARTS = 64
PATIENCE = 96  # starts that add no mode, after which the search of a rugged target may end
SEVERAL = 4  # modes. Each one up to so many makes others likely, and earns more surveys
MOST_SURVEYS = 16  # in a round
MOST_STARTS = 1024
TOLERATED_UNFOUND = 2e-3  # of the mass
MINOR = 1e-3  # of the mass: a lighter mode neither prolongs a search, nor is lent to others
LEAST_ALPHA = 1e-5  # relative to the heaviest mode's
SEARCH_SHARE = 0.4  # of the budget
APART = math.log(30)  # the log weight at a mode, without its own component, from which it counts as one
REACH = 3.0  # sds of the mixture: the width of a scouting round's region
MEMORY = 5  # steps of L-BFGS, each of which is compiled on its own
_TOLERANCE = 1e-2  # nats still to gain, which are left to Newton's method


def search(budget: Budget, sizes: Sizes, lent: Points, task: Task, member: Member) -> tuple[Member]:
    """As `find`, at a fixed size.

    The last round starts from any warm start and from the points that other data sets have `lent`. So those can add
    modes, but cannot shorten the search. A scouting round starts from around the mixture, for the sake of its trail.
    """
    target, before = task.problem.target, member.search
    width = task.widths[0]
    is_borrowing = member.due == Due.BORROW.value
    is_searching = member.due == Due.SEARCH.value
    is_scouting = member.due == Due.SCOUT.value
    task = _around(member.fit.components, task, is_scouting)
    ledger, seed = member.ledger.next_seed()
    owed = _to_screen(before.apart, len(width)) - before.screened
    affordable = budget.after(ledger.spent).allowance(owed, SEARCH_SHARE / 2)
    surveys = jnp.where(is_searching, jnp.clip(affordable // SURVEY, 1, MOST_SURVEYS), 1).astype(np.int32)
    starts, merits = _starts(task, before, seed, surveys, lent, is_borrowing)
    ledger = ledger.charged(surveys * SURVEY)

    allowance = budget.after(ledger.spent).evaluations(SEARCH_SHARE)
    climbs = climb(target, starts, width, merits > -np.inf, _TOLERANCE, allowance, TRAIL, MEMORY)
    floor = jnp.maximum(climbs.heights.max(), before.modes.heights[0]) - DEPTH - len(width)
    is_low = (climbs.heights > -np.inf) & (climbs.heights < floor)
    high = climbs._replace(heights=jnp.where(is_low, -np.inf, climbs.heights))
    is_kept = np.arange(sizes.modes) < 3 * sizes.modes // 4  # the lightest make room for new ones
    known = before.modes._replace(heights=jnp.where(is_kept, before.modes.heights, -np.inf))
    modes, evaluations = add_modes(target, known, high, width, sizes.modes, allowance.after(climbs.evaluations))
    ledger = ledger.charged(climbs.evaluations + evaluations)

    shares = jnp.where(modes.held, normalised(modes.log_masses), 0)
    apart = jnp.where(_stand_apart(modes), shares, 0)
    is_fruitful = ((apart > MINOR) & (np.arange(sizes.modes) >= known.count)).any()
    order = largest(shares - ~modes.held, sizes.modes)
    trail = climbs.trail
    after = before._replace(
        modes=modes.at(order),
        trail=chosen(is_borrowing, before.trail, (trail.points.reshape(-1, len(width)), trail.heights.ravel())),
        screened=before.screened + surveys * SURVEY,
        apart=jnp.where(is_scouting, before.apart, jnp.sum(apart > MINOR, dtype=np.int32)),
        starts=before.starts + LANES,
        fruitless=jnp.where(is_fruitful, 0, before.fruitless + LANES),
        # Of modes like one that v climbs have reached, about e^−v are still unseen.
        unfound=jnp.sum(apart * jnp.exp(-modes.visits.astype(shares.dtype))),
        is_rugged=before.is_rugged | (modes.count > 1) | (is_low.sum() > LANES // 8),
    )

    can_go_on = (after.starts < MOST_STARTS) & budget.after(ledger.spent).allows(2 * SURVEY, SEARCH_SHARE)
    is_in_doubt = (after.starts < FEWEST_STARTS) | ((after.apart > 1) & (after.unfound > 10 * TOLERATED_UNFOUND))
    after = after._replace(is_cut_short=jnp.where(is_searching, ~can_go_on & is_in_doubt, before.is_cut_short))
    due = jnp.where(_wants_more(after, len(width)) & can_go_on, Due.SEARCH.value, Due.BORROW.value)
    due = jnp.where(is_searching, due, Due.FIT.value)
    at_modes = _at_modes(after.modes, shares[order], sizes)
    return (member.changing(due, ledger, after, components=chosen(is_scouting, member.fit.components, at_modes)),)


def _around(components: Components, task: Task, is_scouting: Flag) -> Task:
    """With a region that reaches well beyond the mixture, if it is scouting."""
    alpha = components.alpha[:, None]
    mean = jnp.sum(alpha * components.mu, 0, keepdims=True)
    variance = jnp.sum(alpha * ((components.mu - mean) ** 2 + jnp.sum(components.chol**2, 2)), 0, keepdims=True)
    centres, widths = chosen(is_scouting, (mean, REACH * jnp.sqrt(variance)), (task.centres, task.widths))
    return task._replace(centres=centres, widths=widths)


def _starts(
    task: Task, search: Search, seed: Seed, surveys: Count, lent: Points, is_borrowing: Flag
) -> tuple[Points, Vector]:
    """With their merits, which are −inf outside the support.

    Half are the draws that the known modes explain least. The others are draws as they come, which keep the count of
    visits fair for the stopping rule.
    """
    problem, modes = task.problem, search.modes
    borrowed = jnp.concatenate([task.leads, lent])[:SURVEY]
    as_they_come = jnp.where(is_borrowing, len(task.leads), LANES // 2)

    def screen(number: Count, best: tuple[Points, Vector]) -> tuple[Points, Vector]:
        points = jnp.where(is_borrowing, borrowed, _survey(task, search.screened + number * SURVEY, seed))
        heights = problem.target.values(points)
        surprise = heights - jnp.where(modes.count > 0, modes.log_density(points), 0)
        is_fair = (np.arange(SURVEY) < as_they_come) & (number == 0)
        merits = jnp.where(heights > -np.inf, jnp.where(is_fair, np.inf, surprise), -np.inf)
        pooled = jnp.concatenate([best[0], points]), jnp.concatenate([best[1], merits])
        return take_rows(pooled, largest(pooled[1], LANES))

    none = jnp.zeros((LANES, problem.dim), problem.dtype), jnp.full(LANES, -np.inf, problem.dtype)
    return jax.lax.fori_loop(np.int32(0), surveys, screen, none)


def _wants_more(search: Search, p: int) -> Flag:
    is_open = search.is_rugged & ((search.fruitless < PATIENCE) | (search.unfound > TOLERATED_UNFOUND))
    return (search.starts < FEWEST_STARTS) | is_open | (search.screened < _to_screen(search.apart, p))


def _to_screen(modes: Count, p: int) -> Count:
    """Points, in all. One evaluation can show an unknown basin, at a small part of the cost of a climb."""
    return jnp.where(modes > 1, jnp.minimum(modes, SEVERAL) * PATIENCE * screened_each(p, has_several_modes=True), 0)


def _stand_apart(modes: Modes) -> Bool[AnyArray, "modes"]:
    """Which of them components at the others would miss. A ridge has many tops, and any few of them will do."""
    p = modes.points.shape[1]
    nu = light_nu(p)
    reach = modes.heights[:, None] - (nu + p) / 2 * jnp.log1p(modes.squared_distances(modes.points) / nu)
    from_others = jnp.where(np.eye(len(reach), dtype=bool), -np.inf, reach).max(0)
    return modes.heights > from_others + APART


def lessons(modes: Modes) -> Points:
    """From a stack of searches on the host, the modes that matter: every member's heaviest, then every second one."""
    log_volumes = np.log(np.diagonal(modes.factors, 0, -2, -1)).sum(-1)
    log_masses = modes.heights + log_volumes
    matter: Bool[AnyArray, "members modes"] = log_masses > log_masses[:, :1] + np.log(MINOR)
    points = modes.points.swapaxes(0, 1)[matter.T][:SURVEY]
    return np.pad(points, [(0, SURVEY - len(points)), (0, 0)], constant_values=np.nan)


def _survey(task: Task, first: Count, seed: Seed) -> Points:
    """Draws from the parts of the region in turn, of which a model's prior gives every other one."""
    problem = task.problem
    place = np.arange(SURVEY)
    part = place[:, None] % 2 == 0
    centres = jnp.where(part, task.centres[:1], task.centres[-1:])
    widths = jnp.where(part, task.widths[:1], task.widths[-1:])
    zooms: AnyArray = np.array(ZOOMS, problem.dtype)[place // 2 % len(ZOOMS), None]
    bounds = problem.space.bounds
    if bounds is not None:  # a standard normal fills an interval evenly
        zooms = jnp.where(bounds.kinds()[0][None] & (widths >= 1), 1, zooms)
    points = centres + zooms * widths * Noise(seed, (first + place).astype(np.uint32), problem.dtype).normal(
        problem.dim
    )
    if task.prior is not None:
        turns = (first + place) // 2 % len(task.prior)
        points = jnp.where(part, points, take_rows(task.prior, turns))
    return jnp.where((first + place == 0)[:, None], task.centres[:1], points)


def _at_modes(modes: Modes, shares: Vector, sizes: Sizes) -> Components:
    """With no mode, the first place holds a standard one, whose draws will show what is wrong."""
    heaviest = modes.at(slice(sizes.components))
    shares = shares[: sizes.components]
    alpha = jnp.where(shares > LEAST_ALPHA * shares[0], shares, 0)
    alpha = jnp.where(modes.held[0], alpha / alpha.sum(), np.arange(sizes.components) == 0)
    return Components(alpha, heaviest.points, heaviest.factors)
