"""The nodes of a rule and their weights: importance sampling from a mixture, with a lattice for each component.

With components q_d of weights α_d and N_d nodes X_di each, the integral of π is estimated without bias by

    Σ_d 1 / N_d Σ_i ρ_d(X_di) π(X_di) / q_d(X_di),    ρ_d = (α_d q_d)² / Σ_e (α_e q_e)²,

the power heuristic of Veach and Guibas (1995). A component is a normal whose radius r is stretched to R, with
R² = ν (exp(r² / ν) − 1). In two dimensions that is Student's t (Bailey 1994). In any, it has the same tails, and both
its quantiles and its density are elementary.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree, UInt32

from .._base.arrays import AnyArray, namespace
from .._base.capacity import take_rows
from .._catalogue.groups import Entry
from .affine import Affine
from .joint import Joint
from .lattice import normal_points, spacing

_POWER = 2  # with one, a stray node in another mode has as much weight as that mode's own
_TINY = 1e-12  # keeps 0 / 0 out of a ratio that tends to one


class Mixtures(NamedTuple):
    """One for each group, or that of one group. An empty place has no nodes, and a log α of −inf."""

    components: Affine  # with axes (*groups, K)
    log_alpha: Float[AnyArray, "*groups K"]
    sizes: Int[AnyArray, "*groups K"]  # of the lattices
    nu: Float[AnyArray, "*groups"]
    is_folded: Bool[AnyArray, "*groups"]

    def joint_log_probs(self, u: Float[AnyArray, "*groups p n"]) -> Float[AnyArray, "*groups K n"]:
        """log α_d q_d(u)."""
        xp = namespace(u)
        squares = xp.sum(self.components.whitened(u[..., None, :, :]) ** 2, -2)
        each = log_standard_density(squares, self.nu[..., None, None], self.components.dim)
        return each + (self.log_alpha - self.components.log_volume)[..., None]


class Tiles(NamedTuple):
    """Blocks of equally many nodes, each from one component's lattice. So all the work has one shape."""

    group: Int[AnyArray, "*tiles"]
    component: Int[AnyArray, "*tiles"]
    origin: UInt32[AnyArray, "*tiles p"]
    stride: UInt32[AnyArray, "*tiles p"]

    @classmethod
    def of(cls, sizes: Int[np.ndarray, "groups K"], p: int, block: int, rng: np.random.Generator) -> Self:
        """By group, with a fresh shift for each lattice. A tile takes every so many points, and so covers the cube."""
        group, component = np.nonzero(sizes)
        counts = sizes[group, component] // block
        shifts = rng.integers(2**32, size=(len(group), p), dtype=np.uint32)
        steps = spacing(sizes[group, component], p)
        lattice = np.repeat(np.arange(len(group)), counts)
        first = np.arange(len(lattice)) - (counts.cumsum() - counts)[lattice]
        origin = shifts[lattice] + steps[lattice] * first.astype(np.uint32)[:, None]
        stride = steps * counts.astype(np.uint32)[:, None]
        return cls(group.astype(np.int32)[lattice], component.astype(np.int32)[lattice], origin, stride[lattice])


class Weighed(NamedTuple):
    u: Float[AnyArray, "*tiles p n"]
    log_target: Float[AnyArray, "*tiles n"]
    log_weights: Float[AnyArray, "*tiles n"]  # those of a group sum to its integral


def weigh(joint: Joint, params: PyTree, entries: Entry, mixtures: Mixtures, block: int, tile: Tiles) -> Weighed:
    """One tile's nodes. The entries and the mixtures are those of all the groups."""
    entry, mixture = take_rows((entries, mixtures), tile.group)
    own, log_alpha, size = take_rows((mixture.components, mixture.log_alpha, mixture.sizes), tile.component)
    dtype = own.centre.dtype
    normals = normal_points(tile.origin, tile.stride, block, mixture.is_folded, dtype)
    squares = jnp.sum(normals**2, 0)
    stretch = squared_stretch(squares, mixture.nu)
    u = own.forward(normals * jnp.sqrt(stretch)[None])
    log_q = _log_density(squares, stretch, mixture.nu, own.dim) - own.log_volume
    log_target = joint.values(params, entry, u, are_far=True)
    log_weights = log_target - log_q - jnp.log(size.astype(dtype))
    if len(mixture.log_alpha) > 1:
        log_weights += _POWER * (log_alpha + log_q) - log_sum_exp(_POWER * mixture.joint_log_probs(u), 0)
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    return Weighed(u, log_target, log_weights)


def squared_stretch(squares: Float[AnyArray, "..."], nu: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """R² / r², from r²."""
    ratio = squares / nu + _TINY
    return namespace(ratio).expm1(ratio) / ratio


def log_standard_density(squares: Float[AnyArray, "..."], nu: Float[AnyArray, "..."], p: int) -> Float[AnyArray, "..."]:
    """Of a component, from R²."""
    ratio = squares / nu + _TINY
    stretch = ratio / namespace(ratio).log1p(ratio)
    return _log_density(squares / stretch, stretch, nu, p)


def _log_density(squares: AnyArray, stretch: AnyArray, nu: AnyArray, p: int) -> AnyArray:
    """From r² and R² / r². The Jacobian of the stretch is (R / r)^(p − 2) exp(r² / ν)."""
    log_jacobian = (p - 2) / 2 * namespace(stretch).log(stretch) + squares / nu
    return -squares / 2 - p / 2 * math.log(2 * math.pi) - log_jacobian


def log_sum_exp(terms: Float[AnyArray, "..."], axis: int) -> Float[AnyArray, "..."]:
    """Several times quicker on the host than SciPy's."""
    if terms.shape[axis] == 1:
        return terms.squeeze(axis)
    if namespace(terms) is jnp:
        return jax.nn.logsumexp(terms, axis)
    top = np.nan_to_num(terms.max(axis, keepdims=True), neginf=0)
    return np.log(np.exp(terms - top).sum(axis)) + top.squeeze(axis)
