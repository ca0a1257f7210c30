"""Places that a frozen proposal all but ignores, and how much they hold.

Markov chains, drawn towards large weights, find them. A second mixture, adapted to those places alone, then measures
their mass by importance sampling.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Points, Vector
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.products import colour
from .._mixtures.reshape import join, light_nu, owners, student_t
from .._targets.warp import Warp
from .budget import CHECK_SHARE, EM_COST
from .engine import Engine
from .find import Search
from .fit import Fit, proposal_of
from .patch import walk
from .pool import TEMPERING, fitted, pooled
from .rewarp import at_modes, behind
from .round import Round

TOLERATED_MASS = 0.005  # half the standard error of log Z at the default ESS
TOLERATED_VARIANCE = 0.05  # of any coordinate: far out, a mass that log Z would not notice can still move an sd
CHAINS = 32  # or twice as many, where they are long
STEP_RANGE = (16, 1200)  # of a chain: the cost of the check on an easy target, and the most
CHAIN_TILT = 1.5  # above one, a chain prefers what is missed to what is merely probable
SUSPECTS = 16  # that a probe starts from, unless the mixture itself has more components
PROBE_ROUNDS = 4  # unadapted, a probe sees only the mouth of a ridge
_ACCEPTANCE = 0.3  # near the best rate for a random walk in any dimension


class Yardstick(NamedTuple):
    """The frozen proposal, and the posterior as the last round saw it."""

    proposal: DefensiveMixture
    warp: Warp
    log_evidence: float
    mean: Float[np.ndarray, "p"]
    variance: Float[np.ndarray, "p"]
    leniency: float  # those who ask for fewer draws accept larger errors

    def shortfall(self, u: Points, log_target: Vector) -> Vector:
        """Log weights under the frozen proposal, relative to the evidence."""
        z, log_jacobian = self.warp.undo(u)
        log_weights = log_target + log_jacobian - self.proposal.log_prob(z) - self.log_evidence
        return np.where(np.isnan(log_weights), -np.inf, log_weights)

    def masses(self, probe: Round, threshold: float) -> Vector:
        """Each draw's share of the evidence, or zero unless its shortfall exceeds the threshold."""
        ignored = self.shortfall(probe.u, probe.log_target) > threshold
        return np.where(ignored, np.exp(np.minimum(probe.log_weights - self.log_evidence, 50)) / len(probe.u), 0)

    def harm(self, probe: Round, threshold: float) -> float:
        """What lies there, as a multiple of what is tolerated."""
        ignored = (masses := self.masses(probe, threshold)) > 0
        variance = np.max(masses[ignored] @ (probe.u[ignored] - self.mean) ** 2 / self.variance)
        return float(np.fmax(masses.sum() / TOLERATED_MASS, variance / TOLERATED_VARIANCE) / self.leniency)


def find_suspects(
    engine: Engine, yardstick: Yardstick, fit: Fit, search: Search, threshold: float, steps: int
) -> StudentTMixture:
    """A component at each chain that ends on a weight above the threshold, and patches along any ridge from there.

    The chains are random-walk Metropolis on the target, tilted towards large weights up to ten times the threshold.
    """
    mixture, last, rng, p = fit.mixture, fit.pool[-1], engine.rng(), engine.dim
    chains, steps = (2 * CHAINS, steps // 2) if steps > 4 * STEP_RANGE[0] else (CHAINS, steps)
    # Every component sends a chain, since a minor one may stand at the mouth of a long ridge.
    centres, heaviest = rng.permutation(mixture.mu)[: chains // 3], last.u[np.argsort(-last.log_weights)[:chains]]
    passed = search.trail[0][yardstick.shortfall(*search.trail) > threshold] if search.trail else heaviest[:0]
    others = fit.warp.undo(np.concatenate([rng.permutation(passed)[: chains // 2], heaviest]))[0]
    u = np.resize(np.concatenate([centres, others]), (chains, p))
    shapes, widths = owners(mixture, u), np.ones(chains)
    heights, shortfalls = np.full((2, chains), -np.inf)
    for step in range(steps):
        stride = 2.38 / p**0.5 * widths * (step > 0)  # the first step only weighs the starts
        trial = u + stride[:, None] * colour(0 * mixture.mu, mixture.chol, rng.normal(size=(chains, p)), shapes).T
        points, log_jacobian = fit.warp.apply(trial)
        shortfall = yardstick.shortfall(points, log_target := engine.heights(points))
        height = log_target + log_jacobian + CHAIN_TILT * np.clip(shortfall, 0, threshold + math.log(10))
        moved = height - heights > -rng.exponential(size=chains)
        u[moved], heights[moved], shortfalls[moved] = trial[moved], height[moved], shortfall[moved]
        widths *= np.exp(0.2 * (moved - _ACCEPTANCE))
    found = rng.permutation(np.flatnonzero(shortfalls > threshold))[: max(mixture.num_components, SUSPECTS)]
    suspects = student_t(1, u[found], mixture.chol[shapes[found]] * widths[found, None, None], light_nu(p) / 2)
    if engine.marginal:
        return suspects
    # A ridge that bends away is too thin for those shapes, and too long for the chains.
    points, log_jacobian = fit.warp.apply(u)
    heights = heights - log_jacobian - CHAIN_TILT * np.clip(shortfalls, 0, threshold + math.log(10))
    ridges = walk(engine, mixture, fit.warp, points, heights, yardstick.log_evidence)
    if not (count := len(ridges.heights)):
        return suspects
    return join(suspects, at_modes(behind(fit.warp, ridges), np.arange(count), 1), 0.7)


def measure(engine: Engine, yardstick: Yardstick, suspects: StudentTMixture, threshold: float, size: int) -> Round:
    """Draws from the places that the proposal ignores. A poor fit to them could only understate their mass."""
    pool: list[Round] = []
    previous = 0.0
    while True:
        probe = engine.draw(proposal_of(engine, suspects), size, CHECK_SHARE, yardstick.warp)
        harm = yardstick.harm(probe, threshold)
        harmless = harm < 0.02 or harm < min(0.5, 2 * previous)  # tiny, or small and no longer growing
        if harmless or len(pool) + 1 == PROBE_ROUNDS or engine.budget.allowance(size, CHECK_SHARE, EM_COST) < size:
            return probe
        # The part of the target that the proposal does not supply, with a soft edge.
        unsupplied = -np.logaddexp(0, 2 * (threshold - 1 - yardstick.shortfall(probe.u, probe.log_target)))
        log_target, log_weights = probe.log_target + unsupplied, probe.log_weights + unsupplied
        pool.append(probe._replace(log_target=log_target, log_weights=log_weights))
        if (draws := pooled(engine, pool)) is not None:
            suspects = fitted(engine, suspects, yardstick.warp, draws.thinned(engine.rng(), TEMPERING))
        previous = harm
