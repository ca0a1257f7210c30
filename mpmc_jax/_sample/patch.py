"""New components where the mixture falls far short, each shaped by the target's own curvature there.

EM finds the shape of a thin ridge only from draws that hit it, and so creeps along it over many rounds.
"""

import contextlib
import math

import numpy as np

from .._base.arrays import Points, Vector
from .._base.factors import solve_lower
from .._base.tiles import concatenate
from .._mixtures.merge import match_moments
from .._mixtures.reshape import join, merged_to, owners
from .._proposals.base import Tractable
from .._targets.host import Metered, Unaffordable
from .._targets.modes import Modes
from .._targets.patches import cost_of_patch, onward, patch_at
from .._weights.estimates import normalised
from .budget import CHECK_SHARE, Budget
from .capacity import Capacity
from .decisions import SURPRISE
from .grow import MINOR_MODE
from .problem import Problem
from .start import at_modes

THIN = 0.4  # of the nearest component's width, in some direction. Tails that are merely long stay above it
IDLE_PATCHES = 3  # that may be made, and as many more for each thin one


def patched(
    problem: Problem,
    proposal: Tractable,
    u: Points,
    log_target: Vector,
    log_evidence: float,
    budget: Budget,
    capacity: Capacity,
) -> tuple[Tractable, int]:
    """With a patch at each of these points that has a large weight, and along any ridge that it lies on."""
    found, evaluations = walk(problem, proposal, u, log_target, log_evidence, budget, capacity)
    if not found.count:
        return proposal, evaluations
    shares = normalised(np.append(found.log_masses, log_evidence))[:-1]
    additions = proposal.preimage(at_modes(found, np.maximum(shares, 1e-300)))
    kept = merged_to(proposal.base, capacity.components - additions.num_components)
    return proposal.with_base(join(kept, additions, min(shares.sum(), 0.9), capacity.components)), evaluations


def walk(
    problem: Problem,
    proposal: Tractable,
    u: Points,
    heights: Vector,
    log_evidence: float,
    budget: Budget,
    capacity: Capacity,
) -> tuple[Modes, int]:
    """Patches from the highest point down, for at most half as many evaluations again as have been spent."""
    allowance = budget.evaluations(CHECK_SHARE)
    target = Metered(problem.target, allowance._replace(evaluations=min(allowance.evaluations, budget.spent / 2)))
    undefended, image = proposal.undefended(), proposal.image(proposal.base)
    widths = np.diag(np.linalg.norm(match_moments(image.alpha, image.mu, image.chol)[1], axis=1))
    found = Modes.none(problem.dim)
    patience = IDLE_PATCHES

    def surprising(u: Points, heights: Vector) -> tuple[Points, Vector]:
        by_patches = np.max(found.heights[:, None] - found.squared_distances(u) / 2, 0, initial=-np.inf)
        kept = heights > np.fmax(by_patches, log_evidence + undefended.log_prob(u)) + SURPRISE
        return u[kept], heights[kept]

    u, heights = surprising(u, heights)
    with contextlib.suppress(Unaffordable):
        while len(u) and patience > 0 and found.count < capacity.patches and target.covers(cost_of_patch(target)):
            best = heights.argmax()
            point = u[best]
            u, heights = np.delete(u, best, 0), np.delete(heights, best)
            patience -= 1
            patch = patch_at(target, point, widths)
            if patch is None:
                continue
            mode = patch.as_mode()
            if not mode.log_masses[0] > log_evidence + math.log(MINOR_MODE):
                continue
            if len(surprising(mode.points, mode.heights)[0]):
                found = concatenate([found, mode])
                unexplained = heights > patch.height - mode.squared_distances(u)[0] / 2 + SURPRISE
                u, heights = u[unexplained], heights[unexplained]
                nearest = image.chol[owners(image, point[None])[0]]
                if np.linalg.norm(solve_lower(nearest, patch.axes), -2) < THIN:
                    patience += IDLE_PATCHES
            # Even where the proposal covers the ridge, it may stop doing so one stride further on.
            u, heights = concatenate([(u, heights), surprising(*onward(target, patch))])
    return found, target.spent
