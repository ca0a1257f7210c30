"""One distribution of a prior, as a map from coordinates in which it is about a standard normal.

The map only has to be roughly right, since each point is weighed by the exact density and the map's Jacobian. So it
is cheap, JAX can differentiate it, and it goes on into tails where no quantile function can be computed.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy.special import ndtr, ndtri

from .._base.arrays import AnyArray, Vector, namespace, rounded
from .._targets.blackbox import Blackbox
from .._targets.bounds import Bounds
from .._targets.density import Density
from .._targets.host import Compiled
from .._targets.layout import Layout
from .._targets.space import Space
from .numpyro_sites import point_masses, support_ends, transform_to

_KNOT_SPACING, _REACHES = 0.125, (5, 4)  # in sds. The map is straight beyond the last knot
_ALSO_IN_JAX = {"norm", "uniform", "beta", "cauchy", "chi2", "expon", "gamma", "laplace", "logistic", "t", "truncnorm"}
_QUANTILE_REACH = 7.5  # SciPy finds many upper quantiles from 1 − q, which has few digits left there
_STEP = 1e-5  # of a central difference
_NUM_DRAWS = 1024


class Part(abc.ABC):
    """`one` and `many` give the parameter and the log density of its coordinates z."""

    shape: tuple[int, ...]  # of z
    lower: Any = -math.inf
    upper: Any = math.inf
    reach = math.inf  # of z, beyond which the parameter stays as it is
    periodic = False  # then z is the place round the circle, from 0 to 1

    @abc.abstractmethod
    def one(self, z: Float[Array, "*shape"]) -> tuple[Array, Float[Array, ""]]:
        """In JAX."""

    @abc.abstractmethod
    def many(self, z: Float[np.ndarray, "n *shape"]) -> tuple[np.ndarray, Vector]:
        """In NumPy."""

    @abc.abstractmethod
    def log_prob(self, x: np.ndarray) -> Vector: ...

    @abc.abstractmethod
    def undo(self, x: np.ndarray) -> Float[np.ndarray, "n *shape"]:
        """Near enough for a start."""

    def _make_periodic(self, name: str) -> None:
        if not np.isfinite(self.upper - self.lower).all():
            raise ValueError(
                f"{name} is periodic, so its prior must have two finite ends; got {self.lower, self.upper}"
            )
        self.periodic = True


def read_part(leaf: Any, name: str, periodic: bool) -> Part:
    kind = type(leaf).__name__
    if is_numpyro(leaf):
        return _NumPyro(leaf, name, periodic)
    if kind == "multivariate_normal_frozen" and not periodic:
        return _MultivariateNormal(leaf)
    if hasattr(leaf, "support") and (hasattr(leaf, "ppf") or hasattr(leaf, "icdf")):
        return _SciPy(leaf, name, periodic)
    raise TypeError(
        f"the prior of {name} must be a number, a NumPyro distribution, or one of SciPy's that is univariate or "
        f"normal; got {kind}. Any other prior can be written as a transform from the unit cube"
    )


def is_numpyro(leaf: Any) -> bool:
    return any(cls.__module__.startswith("numpyro.distributions") for cls in type(leaf).__mro__)


def batched(fn: Callable, example: PyTree, args: tuple = (), has_aux: bool = True) -> Callable[[PyTree], tuple]:
    """A JAX function that gives (a number, aux), for NumPy rows of any count, compiled at only a few."""
    layout, dtype = Layout.of(example)[0], jnp.result_type(float)
    compiled = Compiled(Density(fn, args, Space(layout), dtype, has_aux=has_aux), False, None)
    return lambda rows: compiled.values(flat_rows(rows).astype(dtype))


def flat_rows(rows: PyTree) -> Float[np.ndarray, "n p"]:
    return np.concatenate([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(rows)], 1)


def _row_sums(values: np.ndarray) -> Vector:
    return values.reshape(len(values), -1).sum(1)


class _SciPy(Part):
    """A monotone cubic through its quantiles. If it is discrete, or crowds an end, the quantiles themselves."""

    def __init__(self, dist: Any, name: str, periodic: bool):
        self._dist, family = dist, getattr(dist, "dist", None)
        self._ppf, self._isf = (dist.ppf, dist.isf) if hasattr(dist, "ppf") else (dist.icdf, dist.iccdf)
        self._family = family.name if type(family).__module__.startswith("scipy.") else None  # type: ignore[union-attr]
        try:
            self.shape = np.shape(median := self._ppf(0.5))
        except TypeError as error:
            raise TypeError(f"the prior of {name} must be frozen with its parameters, as in gamma(2.0)") from error
        if not np.isfinite(median).all():
            raise ValueError(f"the prior of {name} has invalid parameters, such as a scale that is not positive")
        ends = dist.support()
        if self._family == "vonmises":  # SciPy repeats its density along the whole line
            half_turn = math.pi * dict(zip(("kappa", "loc", "scale"), dist.args, strict=False), **dist.kwds).get(
                "scale", 1
            )
            ends = median - half_turn, median + half_turn
        self.lower, self.upper = (np.broadcast_to(np.asarray(end, float), self.shape) for end in ends)
        self._bounds = Bounds(self.lower, self.upper, np.zeros(self.shape, bool), np.zeros(self.shape))
        self._discrete = hasattr(dist, "pmf") and bool(np.any(dist.pmf(median) > 0))
        self._knots = None
        if periodic and self._discrete:
            raise ValueError(f"{name} is periodic, so its prior must be continuous")
        if periodic:
            self._make_periodic(name)
        elif not self._discrete:
            self._knots = next(filter(None, map(self._tabulate, _REACHES)), None)
        self.reach = _QUANTILE_REACH if self._knots is None else math.inf

    def one(self, z: Float[Array, "*shape"]) -> tuple[Array, Float[Array, ""]]:
        if self._knots is None and not self.periodic:
            raise TypeError("only SciPy has this distribution's quantiles")
        x, log_slopes = self._place(z)
        if self._family in _ALSO_IN_JAX:
            log_prob = getattr(jax.scipy.stats, self._family).logpdf(x, *self._dist.args, **self._dist.kwds)
            return x, jnp.sum(log_prob + log_slopes)
        return x, Blackbox(self._with_gradient, vectorized=True, with_gradient=True)(z)

    def many(self, z: Float[np.ndarray, "n *shape"]) -> tuple[np.ndarray, Vector]:
        x, terms = self._terms(z)
        return x, _row_sums(terms)

    def log_prob(self, x: np.ndarray) -> Vector:
        return _row_sums(self._dist.logpmf(x) if self._discrete else self._dist.logpdf(x))

    def undo(self, x: np.ndarray) -> Float[np.ndarray, "n *shape"]:
        if self.periodic:
            return (x - self.lower) / (self.upper - self.lower) % 1
        z = ndtri(np.clip(self._dist.cdf(x) - (self._dist.pmf(x) / 2 if self._discrete else 0), 1e-16, 1 - 1e-16))
        if self._knots is None:
            return z
        (heights, slopes), y = (
            (table[[0, -1]].reshape(2, *self.shape) for table in self._knots),
            self._bounds.unconstrain(x),
        )
        reach = _KNOT_SPACING * (len(self._knots[0]) // 2)
        z = np.where(y < heights[0], -reach + (y - heights[0]) / slopes[0], z)
        return np.where(y > heights[1], reach + (y - heights[1]) / slopes[1], z)

    def _terms(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._knots is None and not self.periodic:
            return self._quantiles(z), -(z**2) / 2 - math.log(2 * math.pi) / 2
        x, log_slopes = self._place(z)
        return x, self._dist.logpdf(x) + log_slopes

    @np.errstate(all="ignore")
    def _with_gradient(self, z: np.ndarray) -> tuple[Vector, np.ndarray]:
        points = z.astype(float) + _STEP * np.array([0, 1, -1]).reshape(3, *(1,) * z.ndim)
        here, ahead, behind = self._terms(points % 1 if self.periodic else points)[1]
        return _row_sums(here), (ahead - behind) / (2 * _STEP)

    def _quantiles(self, z: np.ndarray) -> np.ndarray:
        tail = ndtr(-np.minimum(abs(z), _QUANTILE_REACH))
        return np.where(z < 0, self._ppf(tail), self._isf(tail))

    def _tabulate(self, reach: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The unconstrained quantile at each knot, and a slope there that keeps the cubics monotone."""
        x = self._quantiles(np.arange(-reach, reach + 1e-9, _KNOT_SPACING).reshape(-1, *(1,) * len(self.shape)))
        heights = self._bounds.unconstrain(x).reshape(len(x), -1)
        secants = np.diff(heights, axis=0) / _KNOT_SPACING
        if self._bounds.unresolved(x).any() or not (np.isfinite(secants) & (secants > 0)).all():
            return None
        return heights, np.concatenate([secants[:1], 2 / (1 / secants[:-1] + 1 / secants[1:]), secants[-1:]])

    def _place(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The parameter, and log dx/dz of each entry."""
        xp, bounds = namespace(z), rounded(self._bounds, z.dtype)
        if self._knots is None:
            return bounds.lower + (bounds.upper - bounds.lower) * z, np.log(bounds.upper - bounds.lower)
        heights, slopes = (xp.asarray(table, z.dtype) for table in self._knots)
        steps, middle = z.reshape(-1, heights.shape[1]) / _KNOT_SPACING, len(heights) // 2
        knot = xp.clip(xp.floor(xp.nan_to_num(steps)), -middle, middle - 1)
        rows, columns, s = (
            knot.astype(np.int32) + middle,
            np.arange(heights.shape[1])[None],
            xp.clip(steps - knot, 0, 1),
        )
        secant = (heights[rows + 1, columns] - heights[rows, columns]) / _KNOT_SPACING
        first, last = slopes[rows, columns], slopes[rows + 1, columns]
        square, cube = 3 * secant - 2 * first - last, first + last - 2 * secant
        slope = first + s * (2 * square + 3 * s * cube)
        rise = s * (first + s * (square + s * cube)) + (steps - knot - s) * slope
        x, log_slopes = bounds.constrain((heights[rows, columns] + _KNOT_SPACING * rise).reshape(z.shape))
        return x, log_slopes + xp.log(slope).reshape(z.shape)


class _MultivariateNormal(Part):
    def __init__(self, dist: Any):
        self._dist, self.shape, self._chol = dist, dist.mean.shape, np.linalg.cholesky(dist.cov)

    def one(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self._dist.mean + z @ self._chol.T, -(z**2 + math.log(2 * math.pi)).sum(-1) / 2

    many = one

    def log_prob(self, x: np.ndarray) -> Vector:
        return np.reshape(self._dist.logpdf(x), len(x))

    def undo(self, x: np.ndarray) -> Float[np.ndarray, "n p"]:
        return np.linalg.solve(self._chol, (x - self._dist.mean).T).T


class _NumPyro(Part):
    """NumPyro's own map onto its support, from coordinates that are centred and scaled by its draws."""

    def __init__(self, dist: Any, name: str, periodic: bool):
        if dist.support.is_discrete or point_masses(dist):
            raise ValueError(
                f"the prior of {name} must be continuous; got NumPyro's {type(dist).__name__}. For a discrete "
                "parameter, use one of SciPy's distributions, and for a fixed one, a number"
            )
        self._dist, self._transform = dist, transform_to(dist.support)
        self.lower, self.upper = support_ends(dist.support, dist.shape())
        if periodic:
            self._make_periodic(name)
        try:
            u = np.asarray(jax.jit(lambda: self._transform.inv(dist.sample(jax.random.key(0), (_NUM_DRAWS,))))(), float)
        except NotImplementedError as error:
            raise ValueError(f"the prior of {name} must be proper, for there to be an evidence") from error
        low, self._centre, high = np.nanquantile(np.where(np.isfinite(u), u, np.nan), ndtr([-1, 0, 1]), 0)
        self.shape, self._width = u.shape[1:], (high - low) / 2

    def one(self, z: Float[Array, "*shape"]) -> tuple[Array, Float[Array, ""]]:
        if self.periodic:
            x, log_jacobian = self.lower + (self.upper - self.lower) * z, np.log(self.upper - self.lower).sum()
        else:
            x = self._transform(u := self._centre + self._width * z)
            log_jacobian = jnp.sum(self._transform.log_abs_det_jacobian(u, x)) + np.log(self._width).sum()
        return x, jnp.sum(self._dist.log_prob(x)) + log_jacobian

    def many(self, z: Float[np.ndarray, "n *shape"]) -> tuple[np.ndarray, Vector]:
        return self._compiled(z)[::-1]

    @functools.cached_property
    def _compiled(self) -> Callable:
        return batched(lambda z: self.one(z)[::-1], np.zeros(self.shape))

    def log_prob(self, x: np.ndarray) -> Vector:
        return batched(lambda one: jnp.sum(self._dist.log_prob(one)), np.zeros(x.shape[1:]), has_aux=False)(x)[0]

    def undo(self, x: np.ndarray) -> Float[np.ndarray, "n *shape"]:
        if self.periodic:
            return (x - self.lower) / (self.upper - self.lower) % 1
        return (np.asarray(self._transform.inv(x)) - self._centre) / self._width
