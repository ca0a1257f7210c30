"""Affine maps from standard coordinates: the place and scale of a mode, or of a component."""

import functools
import operator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .._base.arrays import AnyArray, diagonal, namespace
from .._base.factors import invert_lower

_WRITTEN_OUT = 8  # terms of a product, at most


class Affine(NamedTuple):
    """x ↦ centre + axes · x. It carries its inverse, since a stack of tiny solves would cost more than the model."""

    centre: Float[AnyArray, "*stack p"]
    axes: Float[AnyArray, "*stack p p"]
    inverse: Float[AnyArray, "*stack p p"]
    log_volume: Float[AnyArray, "*stack"]

    @classmethod
    def of(cls, centre: Float[np.ndarray, "*stack p"], chol: Float[np.ndarray, "*stack p p"]) -> Self:
        return cls(centre, chol, invert_lower(chol), np.log(diagonal(chol)).sum(-1))

    @classmethod
    def diagonal(cls, centre: Float[np.ndarray, "*stack p"], widths: Float[np.ndarray, "*stack p"]) -> Self:
        identity = np.eye(centre.shape[-1])
        return cls(centre, identity * widths[..., None], identity / widths[..., None], np.log(widths).sum(-1))

    @property
    def dim(self) -> int:
        return self.centre.shape[-1]

    def forward(self, x: Float[AnyArray, "*stack p n"]) -> Float[AnyArray, "*stack p n"]:
        """Points are columns."""
        return self.centre[..., None] + product(self.axes, x)

    def whitened(self, u: Float[AnyArray, "*stack p n"]) -> Float[AnyArray, "*stack p n"]:
        return product(self.inverse, u - self.centre[..., None])

    def after(self, inner: "Affine") -> "Affine":
        """The map x ↦ self(inner(x))."""
        centre = self.forward(inner.centre[..., None])[..., 0]
        axes = product(self.axes, inner.axes)
        return Affine(centre, axes, product(inner.inverse, self.inverse), self.log_volume + inner.log_volume)

    def within(self, outer: "Affine") -> "Affine":
        """The map m for which `outer.after(m)` is this one."""
        centre = outer.whitened(self.centre[..., None])[..., 0]
        axes = product(outer.inverse, self.axes)
        return Affine(centre, axes, product(self.inverse, outer.axes), self.log_volume - outer.log_volume)

    def widened(self, factor: Float[AnyArray, "*stack"]) -> "Affine":
        each = factor[..., None, None]
        log_volume = self.log_volume + self.dim * namespace(factor).log(factor)
        return Affine(self.centre, self.axes * each, self.inverse / each, log_volume)


def product(a: Float[AnyArray, "*stack m p"], b: Float[AnyArray, "*stack p n"]) -> Float[AnyArray, "*stack m n"]:
    """For tiny matrices. XLA fuses a sum with its neighbours, and would call a library for each product of a stack."""
    p, n = b.shape[-2:]
    if namespace(a, b) is np and p > 1:
        return a @ b
    if p == 1 or p <= min(n - 1, _WRITTEN_OUT):  # twice as quick to run, and slower to compile
        return functools.reduce(operator.add, (a[..., :, k, None] * b[..., None, k, :] for k in range(p)))
    return (a[..., None] * b[..., None, :, :]).sum(-2)
