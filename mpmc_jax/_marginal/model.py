"""The user's model and data, parted into kinds of group that share a program."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import map_arrays, rounded
from .._base.capacity import take_rows
from .._base.compiled import compiled
from .._base.inputs import NOT_TRACEABLE, as_args
from .._base.program import Program
from .._catalogue.catalogue import Catalogue, Posed
from .._catalogue.data import Data, Members
from .._catalogue.groups import Entry, Group, groups_of
from .._catalogue.options import Varying
from .._sample.region import Region
from .._targets.density import as_scalar, check_target, widest_of
from .._targets.layout import Layout
from .chunk import Chunk
from .joint import Joint
from .params import Params
from .survey import survey_size

_CHUNK_NUMBERS = 2**19  # in a chunk's survey, or in its data


class Kind(NamedTuple):
    """Groups whose data have one shape, once padded."""

    group: Group
    joint: Joint


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    logdensity_fn: Callable
    args: tuple
    given: dict[str, Any]  # the data and the region, as they were passed
    catalogue: Catalogue
    params: Params
    dtype: np.dtype
    dim: int

    @classmethod
    def of(
        cls, logdensity_fn: Callable, position: Any, data: Any, params: Any, args: tuple, scale: Any, bounds: Any
    ) -> Self:
        check_target(logdensity_fn, args)
        groups = Data.of(data)
        form = Params.of(params)
        args = as_args(args)

        def takes(latent: PyTree) -> None:
            layout, flat = Layout.of(latent)
            joint = functools.partial(_called, logdensity_fn, form, args)
            jax.eval_shape(joint, layout.unflatten(flat), groups[0], form.read(params))

        def pose(datum: PyTree, position: Any, initial: None, **region: Any) -> Posed:
            return Posed(logdensity_fn, position, (datum,), region)

        catalogue = Catalogue(groups, Varying.of_region(groups.count, takes, position, scale, bounds, None), pose)
        region = catalogue.first_sound().region()
        given = {"position": position, "data": data, "scale": scale, "bounds": bounds}
        return cls(logdensity_fn, args, given, catalogue, form, region.position.dtype, region.space.dim)

    @property
    def count(self) -> int:
        return self.catalogue.data.count

    def joint_log_density(self, latent: PyTree, datum: PyTree, params: list[Array]) -> Float[Array, ""]:
        return _called(self.logdensity_fn, self.params, self.args, latent, datum, params)

    def kinds(self, params: list[Array]) -> list[Kind]:
        """Traced afresh, so that they see the function as it is now."""

        def of_pair(pair: tuple, datum: PyTree) -> Array:
            return self.joint_log_density(pair[0], datum, pair[1])

        data = self.catalogue.data
        region = self.catalogue.first_sound().region()
        example = region.space.layout.unflatten(np.zeros(region.space.layout.size, self.dtype)), params
        groups = []
        for group in groups_of(data, of_pair, example):
            unpadded = [] if group.shapes is not None else data.by_shape
            parts = [members for members in unpadded if members[0] in group.members]
            groups += [Group(members, data.shapes(members[0])) for members in parts] or [group]
        return [Kind(group, self._joint(group, group.padding or of_pair, params)) for group in groups]

    def chunks(
        self, kind: Kind, params: list[Array], rng: np.random.Generator
    ) -> Iterator[tuple[Members, Chunk, Float[np.ndarray, "groups p"], Float[np.ndarray, "groups p"]]]:
        """With the centre and the width of each group's region. All have one capacity, and so share their programs."""
        members = kind.group.members
        each = max(survey_size(self.dim) * self.dim, self.catalogue.data.size(members[-1]))
        capacity = min(max(_CHUNK_NUMBERS // each, 1), len(members))
        for first in range(0, len(members), capacity):
            own = members[first : first + capacity]
            entries = jax.device_put(self.entries(kind, np.resize(own, capacity)))
            chunk = Chunk(kind.joint, params, entries, capacity, self.count, self.dtype, rng)
            centre, width = take_rows(self._regions(entries, capacity), slice(len(own)))
            yield own, chunk, centre, width

    def entries(self, kind: Kind, members: Members) -> Entry:
        return kind.group.entries(self.catalogue, members)

    def _region(self, rows: list) -> Region:
        return self.catalogue.pose(None, **self.catalogue.varying.with_rows(rows)).region()

    def _regions(self, entries: Entry, count: int) -> tuple[np.ndarray, ...]:
        if not entries.rows:
            return tuple(np.tile(part, (count, 1)).astype(float) for part in self._region([]).centre_and_width())
        program = Program(lambda rows: self._region(rows).centre_and_width(), take_rows(entries.rows, 0))
        return rounded(jax.device_get(_for_each(program, entries.rows)), float)

    def _joint(self, group: Group, of_pair: Callable, params: list[Array]) -> Joint:
        def point(inputs: tuple[list[Array], Entry, Array]) -> tuple[Array, Array]:
            params, entry, u = inputs
            space = self._region(entry.rows).space
            x, log_jacobian = space.forward(u)
            extras = () if group.padding is None else (entry.extras,)
            value = of_pair((space.layout.unflatten(x), params), entry.datum, *extras)
            is_resolved = jnp.ones((), bool)
            if space.bounds is not None:
                is_resolved = ~space.bounds.unresolved(space.free_part(x)).any()
                value = jnp.where(is_resolved | (value < jnp.inf), value, jnp.nan)  # a pole on the bound itself
            return (value + log_jacobian).astype(u.dtype), is_resolved

        entry = take_rows(group.entries(self.catalogue, group.members[:1]), 0)
        program = Program(point, (params, entry, jax.ShapeDtypeStruct((self.dim,), self.dtype)))
        return Joint(program, widest_of(program), self.given["bounds"] is not None)


@compiled
def _for_each(program: Program, rows: list) -> PyTree:
    return jax.vmap(program)(rows)


def _called(fn: Callable, form: Params, args: tuple, latent: PyTree, datum: PyTree, params: list[Array]) -> Array:
    try:
        return as_scalar(fn(latent, form.restored(params), datum, *args))
    except NOT_TRACEABLE as error:
        raise TypeError(
            "JAX cannot trace logdensity_fn: it uses NumPy, SciPy or Python control flow on the latent, the params or "
            "the datum. marginalize needs a function that is written with jax.numpy"
        ) from error
    except (TypeError, ValueError, LookupError) as error:
        shapes = map_arrays(jnp.shape, (latent, form.restored(params), datum))
        error.add_note(f"mpmc_jax called logdensity_fn(latent, params, datum) for one group, with shapes {shapes}")
        raise
