"""Student-t mixtures whose number of components changes: take, join, split, and carry through a map.

On the host a mixture holds just its live components. Under a trace it keeps its size, and the live ones come first.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import AnyArray, Count, Points, diagonal, matmul, namespace
from .._base.capacity import take_rows, where_true
from .._base.factors import triangular
from .._base.modules import replace
from .._base.tiles import pad_rows
from .defensive import DefensiveMixture
from .elliptical import StudentTMixture
from .merge import merge_down

_SPLIT_OFFSET = 0.7  # sds to each side. The halves then overlap enough to leave no gap between them
_SPLIT_WIDTH = math.sqrt(1.1 - _SPLIT_OFFSET**2)  # together they have a tenth more variance than the whole had
_SIGMA_STEP = math.sqrt(3)  # sds, at which divided differences match a Gaussian's fourth moment


def light_nu(p: int) -> float:
    """Degrees of freedom at which a Student-t proposal for a Gaussian keeps an ESS of about 90%."""
    return 1.5 * p + 5.0


def student_t(alpha: Any, mu: Any, chol: Any, nu: Any) -> StudentTMixture:
    """Of the components that have weight and sound parameters, which may be none. Only `mu` need be in full."""
    xp = namespace(alpha, mu, chol, nu)
    mu = np.asarray(mu, float) if xp is np else xp.asarray(mu)
    size, p = mu.shape
    alpha = xp.broadcast_to(xp.asarray(alpha, mu.dtype), size)
    nu = xp.broadcast_to(xp.asarray(nu, mu.dtype), size)
    chol = xp.broadcast_to(xp.asarray(chol, mu.dtype), (size, p, p))
    mixture = unchecked_student_t(alpha, mu, chol, nu)
    return only(mixture, mixture._usable())


def unchecked_student_t(alpha: AnyArray, mu: AnyArray, chol: AnyArray, nu: AnyArray) -> StudentTMixture:
    """The constructor would refuse what is unsound, and would put the rest on the device."""
    blank = object.__new__(StudentTMixture)
    return replace(blank, alpha=alpha, mu=mu, chol=chol, nu=nu, _whitener=None, _log_constant=None)


def num_live(mixture: StudentTMixture) -> Count:
    return (mixture.alpha > 0).sum(dtype=np.int32)


def only(mixture: StudentTMixture, kept: Bool[AnyArray, "D"], capacity: int | None = None) -> StudentTMixture:
    """The components that are kept, in their order. If they are more than `capacity`, the lightest are dropped."""
    xp = namespace(mixture.alpha, kept)
    size = mixture.num_components
    capacity = size if capacity is None else capacity
    alpha = xp.where(kept, mixture.alpha, 0)
    kept = alpha > 0
    if capacity < size:
        kept &= descending_ranks(alpha) < capacity
    rows, real = where_true(kept, capacity)
    chosen = take_rows(mixture, rows)
    alpha = xp.where(real, chosen.alpha, 0)
    alpha = alpha / xp.maximum(alpha.sum(), np.finfo(alpha.dtype).tiny)
    if xp is np:
        return replace(chosen, alpha=alpha)
    # An empty place must hold harmless numbers, since zero times NaN is NaN.
    mu = xp.where(real[:, None], chosen.mu, xp.nan_to_num(chosen.mu[:1], posinf=0, neginf=0))
    chol = xp.where(real[:, None, None], chosen.chol, np.eye(mixture.dim, dtype=alpha.dtype))
    return unchecked_student_t(alpha, mu, chol, xp.where(real, chosen.nu, 1))


def heaviest(mixture: StudentTMixture, capacity: int) -> StudentTMixture:
    return only(mixture, mixture.alpha > 0, capacity)


def side_by_side(mixture: StudentTMixture, other: StudentTMixture, share: Any) -> StudentTMixture:
    """All the places of both, with `share` of the weight going to the other."""
    xp = namespace(mixture.alpha, other.alpha, share)
    first = replace(mixture, alpha=(1 - share) * mixture.alpha)
    second = replace(other, alpha=share * other.alpha)
    return jax.tree.map(lambda a, b: xp.concatenate([a, b.astype(a.dtype)]), first, second)


def join(mixture: StudentTMixture, other: StudentTMixture, share: Any, capacity: int) -> StudentTMixture:
    """Both sets of components, up to `capacity`. To make room, the mixture loses those that the rest cover best.

    By weight alone it would lose the small ones that cover its tails.
    """
    xp = namespace(mixture.alpha, other.alpha)
    room = capacity - num_live(other)
    kept = mixture.alpha > 0
    if xp is not np or mixture.num_components > room:
        own_share = xp.where(kept, diagonal(DefensiveMixture(mixture).assess(mixture.mu)[1]), -1)
        kept &= descending_ranks(own_share) < room
    return only(side_by_side(mixture, other, share), xp.concatenate([kept, other.alpha > 0]), capacity)


def descending_ranks(values: Float[AnyArray, "D"]) -> Int[AnyArray, "D"]:
    """Zero for the largest, and ties in their order. For so few, comparing all pairs compiles faster than a sort."""
    earlier = np.tri(len(values), k=-1, dtype=bool)
    return ((values[None] > values[:, None]) | ((values[None] == values[:, None]) & earlier)).sum(1)


def pad(mixture: StudentTMixture, size: int) -> StudentTMixture:
    """With weightless copies of the last component, up to `size` in all."""
    alpha = namespace(mixture.alpha).pad(mixture.alpha, (0, size - mixture.num_components))
    return replace(pad_rows(mixture, size), alpha=alpha)


def merged_to(mixture: StudentTMixture, size: int) -> StudentTMixture:
    """Merged by the roots of the weights: a small component that covers a tail is worth more than its mass."""
    return mixture if mixture.num_components <= size else merge_down(mixture, size, power=0.5)


def split(
    mixture: StudentTMixture, chosen: Bool[AnyArray, "D"], directions: Float[AnyArray, "D p"], capacity: int
) -> StudentTMixture:
    """Each chosen component as two halves, along a unit vector in its whitened coordinates. Second halves go last."""
    xp = namespace(mixture.alpha)
    axes = matmul(mixture.chol, directions[:, :, None])
    narrower = triangular(mixture.chol - (1 - _SPLIT_WIDTH) * axes * directions[:, None])
    chosen = chosen & replace(mixture, chol=narrower)._usable()  # rounding can leave a long, thin one no width
    chol = xp.where(chosen[:, None, None], narrower, mixture.chol)
    offsets = xp.where(chosen[:, None], _SPLIT_OFFSET * axes[:, :, 0], 0)
    moved_alpha = xp.where(chosen, mixture.alpha / 2, 0)
    first = replace(mixture, alpha=mixture.alpha - moved_alpha, mu=mixture.mu + offsets, chol=chol)
    second = replace(mixture, alpha=moved_alpha, mu=mixture.mu - offsets, chol=chol)
    both = side_by_side(first, second, 0.5)
    return only(both, both._usable(), capacity)


def owners(mixture: StudentTMixture, x: Points) -> Int[AnyArray, "n"]:
    """The component that is most responsible for each point."""
    return DefensiveMixture(mixture).assess(x)[1].argmax(0)


def pushed_forward(mixture: StudentTMixture, move: Callable[[Points], Points]) -> StudentTMixture:
    """About its image under a smooth map, by second-order divided differences (Nørgaard, Poulsen and Ravn 2000).

    With f± the map at mu ± h L_j, a component goes to the mean f(mu) + Σ_j (f₊ + f₋ − 2 f(mu)) / 2h², and to a root of
    the covariance whose columns are (f₊ − f₋) / 2h and √(h² − 1) (f₊ + f₋ − 2 f(mu)) / 2h².
    """
    xp = namespace(mixture.mu)
    size, p = mixture.mu.shape
    steps = _SIGMA_STEP * mixture.chol.mT
    offsets = xp.concatenate([xp.zeros_like(steps[:, :1]), steps, -steps], 1)
    images = move((mixture.mu[:, None] + offsets).reshape(-1, p)).reshape(size, 2 * p + 1, p)
    centre, ahead, behind = images[:, :1], images[:, 1 : p + 1], images[:, p + 1 :]
    slopes = (ahead - behind) / (2 * _SIGMA_STEP)
    bends = (ahead + behind - 2 * centre) / (2 * _SIGMA_STEP**2)
    roots = xp.concatenate([slopes, math.sqrt(_SIGMA_STEP**2 - 1) * bends], 1)
    return student_t(mixture.alpha, centre[:, 0] + bends.sum(1), triangular(roots.mT), mixture.nu)
