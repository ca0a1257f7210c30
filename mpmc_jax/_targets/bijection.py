"""The one kind of change of variables."""

from typing import Self

import numpy as np

from .._base.arrays import Flag, Points, Vector
from .._base.modules import Module


class Bijection(Module):
    """A smooth one-to-one map x = T(z) of rows of points. Both directions also give log |det ∂x/∂z| for each row."""

    def forward(self, z: Points) -> tuple[Points, Vector]:
        raise NotImplementedError

    def inverse(self, x: Points) -> tuple[Points, Vector]:
        raise NotImplementedError

    def refit(self, x: Points, weights: Vector) -> tuple[Self, Flag]:
        """The map that suits these weighted draws, and whether it has changed. By default, a map is fixed."""
        return self, np.False_

    @property
    def is_identity(self) -> Flag:
        return np.False_
