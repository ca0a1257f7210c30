"""The parameters that all groups share, as people pass them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._base.inputs import as_array, float_dtype, is_array_like
from .._results.result import Result


@dataclasses.dataclass(frozen=True, eq=False)
class Params:
    """Their form. Numbers become arrays of floats, and any other leaf, such as a network's activation, is kept."""

    structure: Any
    leaves: tuple  # the shape and dtype of each number, or the leaf itself

    @classmethod
    def of(cls, params: Any) -> Self:
        leaves, structure = jax.tree.flatten(params, is_leaf=is_array_like)

        def described(leaf: Any) -> Any:
            is_number = is_array_like(leaf) or (isinstance(leaf, int | float) and not isinstance(leaf, bool))
            return jax.ShapeDtypeStruct(np.shape(leaf), float_dtype(leaf)) if is_number else leaf

        return cls(structure, tuple(map(described, leaves)))

    def read(self, params: Any) -> list[Array]:
        """Its numbers."""
        try:
            given = self.structure.flatten_up_to(params)
        except (TypeError, ValueError):
            raise ValueError(
                f"params must have the structure that was passed to marginalize, {self.structure}; got {params!r:.80}"
            ) from None
        arrays = []
        for leaf, form in zip(given, self.leaves, strict=True):
            if isinstance(form, jax.ShapeDtypeStruct):
                array = as_array(leaf, "params")
                if array.shape != form.shape:
                    raise ValueError(
                        f"params must have the shape that was passed to marginalize, {form.shape}; got "
                        f"{array.shape}. For several values, use jax.vmap(marginal)"
                    )
                arrays.append(array.astype(form.dtype))
        return arrays

    def read_finite(self, params: Any) -> list[Array]:
        arrays = self.read(params)
        if not all(np.isfinite(array).all() for array in arrays):
            raise ValueError(f"params must be finite; got {params!r:.80}")
        return arrays

    def drawn_from(self, result: Result, params_fn: Callable | None, key: Any, n: int) -> list[Array]:
        """The numbers of n draws, along a first axis."""
        result._require_single("a marginal")
        samples = result.resample(key, n)
        if params_fn is not None:
            return jax.vmap(lambda sample: self.read(params_fn(sample)))(samples)
        try:
            return jax.vmap(self.read)(samples)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "the result's samples must have the form of params. If they have another, pass params_fn, a function "
                "from one sample to the params"
            ) from error

    def restored(self, arrays: list[Array]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)
