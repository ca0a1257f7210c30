"""Student-t mixtures on the host, in float64, whose number of components can change: take, join, split, pad."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Points
from .._base.factors import triangular
from .._base.modules import replace
from .._base.tiles import concatenate, pad_rows
from .defensive import DefensiveMixture
from .elliptical import StudentTMixture
from .merge import merge_down

_SPLIT_OFFSET = 0.7  # sds to each side. The halves then overlap enough to leave no gap between them


def light_nu(p: int) -> float:
    """Degrees of freedom at which a Student-t proposal for a Gaussian keeps an ESS of about 90%."""
    return 1.5 * p + 5.0


def student_t(alpha: Any, mu: Any, chol: Any, nu: Any) -> StudentTMixture:
    """Of the components that have weight and sound parameters, which may be none. Only `mu` need be in full."""
    mu = np.asarray(mu, float)
    size, p = mu.shape
    alpha, nu = (np.broadcast_to(np.asarray(values, float), size) for values in (alpha, nu))
    chol = np.broadcast_to(np.asarray(chol, float), (size, p, p))
    # The constructor would refuse what is unsound, and would put the rest on the device.
    mixture = object.__new__(StudentTMixture)
    mixture = replace(mixture, alpha=alpha, mu=mu, chol=chol, nu=nu, _whitener=None, _log_constant=None)
    return take(mixture, mixture._usable() & (alpha > 0))


def take(mixture: StudentTMixture, which: Any) -> StudentTMixture:
    chosen = jax.tree.map(lambda leaf: leaf[which], mixture)
    return replace(chosen, alpha=chosen.alpha / chosen.alpha.sum())


def join(mixture: StudentTMixture, other: StudentTMixture, share: float) -> StudentTMixture:
    """Both sets of components, with `share` of the weight going to the other."""
    parts = replace(mixture, alpha=(1 - share) * mixture.alpha), replace(other, alpha=share * other.alpha)
    return take(concatenate(parts), slice(None))


def pad(mixture: StudentTMixture, size: int) -> StudentTMixture:
    """With weightless copies of the last component, up to `size` in all."""
    return replace(pad_rows(mixture, size), alpha=np.pad(mixture.alpha, (0, size - mixture.num_components)))


def at_most(mixture: StudentTMixture, size: int) -> StudentTMixture:
    """Merged by the roots of the weights: a small component that covers a tail is worth more than its mass."""
    return mixture if mixture.num_components <= size else merge_down(mixture, size, power=0.5)


def split(mixture: StudentTMixture, d: int, direction: Float[np.ndarray, "p"]) -> StudentTMixture:
    """Two halves of component d along a unit vector in its whitened coordinates. The second goes last."""
    axis = mixture.chol[d] @ direction
    narrower = mixture.chol[d] - (1 - math.sqrt(1.1 - _SPLIT_OFFSET**2)) * np.outer(axis, direction)
    alpha, mu, chol, nu = (np.concatenate([field, field[d : d + 1]]) for field in jax.tree.leaves(mixture))
    alpha[[d, -1]] /= 2
    mu[[d, -1]] += _SPLIT_OFFSET * np.array([axis, -axis])
    chol[[d, -1]] = triangular(narrower)
    return student_t(alpha, mu, chol, nu)


def owners(mixture: StudentTMixture, x: Points) -> Int[np.ndarray, "n"]:
    """The component that is most responsible for each point."""
    return np.argmax(DefensiveMixture(mixture).assess(x)[1], 0)


def moved(mixture: StudentTMixture, move: Callable[[Points], Points]) -> StudentTMixture:
    """About its image under a rising map of each coordinate, judged one sd to each side of each centre."""
    sd = np.linalg.norm(mixture.chol, axis=2)
    low, high = move(mixture.mu - sd), move(mixture.mu + sd)
    return replace(mixture, mu=(low + high) / 2, chol=mixture.chol * ((high - low) / (2 * sd))[:, :, None])


def undefended(proposal: StudentTMixture) -> StudentTMixture:
    """Without the defensive component, which `sample` puts last."""
    return take(proposal, slice(-1))
