"""What NumPyro and PyMC models share: sampling in unconstrained coordinates, and reporting by site name."""

import abc
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._base.inputs import as_key
from .._base.modules import replace
from .._base.program import Program
from .._mixtures.base import Mixture
from .._results.compare import layout_of_draws
from .._results.records import Labels, Pointwise
from .._results.result import Result, warn_unless_reliable
from .._sample.driver import sample
from .._sample.start import WithPrior
from .._targets.bounds import Bounds
from .._targets.layout import Layout
from .._weights.status import UnreliableResultWarning
from .sites import in_sites

_NUM_STARTS = 1000
_IMPROPER_RADIUS = 2.0  # where a prior cannot be drawn from, start within this of zero, as Stan and NumPyro do
_SET_BY_THE_MODEL = ("position", "args", "bounds", "periodic", "has_aux")

Sites = dict[str, Any]


class Model(abc.ABC):
    """A model of another library. A position is a dict of its unconstrained latent variables."""

    latent_shapes: dict[str, tuple[int, ...]]  # of the constrained values, by site name
    angles: set[str]  # entries of a position that repeat every 2 pi
    angle_sites: set[str]  # and the sites that report them
    ends: dict[str, tuple]  # of the sites whose support is known and fixed
    labels: Labels
    dtype: np.dtype

    @abc.abstractmethod
    def evaluate(self, position: Sites) -> tuple[Float[Array, ""], tuple[Sites, Float[Array, ""]]]:
        """The log density of one position, its sites, and their log density, which has no Jacobians."""

    @abc.abstractmethod
    def draw_prior(self, key: PRNGKeyArray, n: int) -> Sites:
        """n positions. An entry may be NaN or infinite where the draw failed."""

    @abc.abstractmethod
    def unconstrain(self, draws: Sites) -> Sites:
        """The positions of draws of the latent sites."""

    @abc.abstractmethod
    def pointwise(self, draws: Sites) -> Sites:
        """Each observation's log likelihood at draws of the sites, with the data as they were when it was sampled."""


def sample_model(key: Any, model: Model, options: dict[str, Any]) -> Result:
    if taken := [name for name in _SET_BY_THE_MODEL if name in options]:
        raise TypeError(f"{taken[0]} is not an option here, since the model sets it")
    if not model.latent_shapes:
        raise ValueError("model must have at least one continuous latent variable; got none")
    warm_key, sample_key = jax.random.split(as_key(key))
    # One key for the prior's draws, so that a checkpoint meets the same position whatever the user's key.
    prior, initial = _usable(model.draw_prior(jax.random.key(0), _NUM_STARTS), model), options.pop("initial", None)
    if initial is not None and not isinstance(initial, Mixture):
        draws = initial.resample(warm_key, _NUM_STARTS) if isinstance(initial, Result) else initial
        initial = _usable(model.unconstrain(_latent_draws(draws, model)), model)
    position = {name: np.quantile(draws, 0.5, 0, method="lower") for name, draws in prior.items()}
    initial = WithPrior(prior, initial)
    if model.angles:
        upper = {name: math.pi if name in model.angles else math.inf for name in position}
        options["bounds"] = {name: -bound for name, bound in upper.items()}, upper
        options["periodic"] = {name: name in model.angles for name in position}
    with warnings.catch_warnings(action="ignore", category=UnreliableResultWarning):  # it quotes unconstrained points
        result = _by_site(sample(sample_key, model.evaluate, position, initial=initial, has_aux=True, **options), model)
    warn_unless_reliable(result, "The result")
    return result


def _usable(positions: Sites, model: Model) -> Sites:
    """With failed draws filled in, and angles within their bounds."""
    rng = np.random.default_rng(0)
    starts = {name: _mend(draws, rng).astype(model.dtype) for name, draws in positions.items()}
    for name in model.angles:
        starts[name] = np.clip((starts[name] + math.pi) % (2 * math.pi) - math.pi, -3.14, 3.14)
    return starts


def _latent_draws(draws: Any, model: Model) -> Sites:
    """The model's latent sites out of `draws`, with any leading axes, such as (chain, draw), merged into one."""
    if not isinstance(draws, Mapping):
        raise TypeError(
            f"initial must be a Result, a mixture, or a dict of draws by site name; got {type(draws).__name__}"
        )
    if missing := [name for name in model.latent_shapes if name not in draws]:
        raise ValueError(f"initial must have draws of every latent site; got {list(draws)}, without {missing[0]!r}")
    layout = Layout.of({name: np.zeros(shape) for name, shape in model.latent_shapes.items()})[0]
    latent = layout.flatten({name: draws[name] for name in model.latent_shapes}, "initial")
    return layout.unflatten(np.asarray(latent, model.dtype))


def _mend(draws: ArrayLike, rng: np.random.Generator) -> np.ndarray:
    """Fill in failed draws, as of a vague prior that underflows, from the good ones of the same coordinate."""
    columns = np.array(draws, float).reshape(np.shape(draws)[0], -1)
    for column in columns.T:
        good = np.isfinite(column)
        pool = column[good] if good.sum() >= 10 else rng.uniform(-_IMPROPER_RADIUS, _IMPROPER_RADIUS, len(column))
        column[~good] = rng.choice(pool, (~good).sum())
    return columns.reshape(np.shape(draws))


def _by_site(result: Result, model: Model) -> Result:
    """The same result, with the sites as its samples."""
    sites, log_density = result.aux
    layout = layout_of_draws(sites)
    faulty: Any = 0
    ends = {
        name: (-math.pi, math.pi) if name in model.angle_sites else model.ends.get(name, (None, None)) for name in sites
    }
    lower = layout.spread({name: pair[0] for name, pair in ends.items()}, "ends", -math.inf)
    upper = layout.spread({name: pair[1] for name, pair in ends.items()}, "ends", math.inf)
    circular = layout.spread({name: name in model.angle_sites for name in sites}, "angles") == 1
    if np.any(np.asarray(result._faults.counts)):
        positions = result._sources[0].space.layout.unflatten(result._faults.points)
        faulty = layout.flatten(map_rows(lambda position: model.evaluate(position)[1][0], positions))
    bounds = Bounds(lower, upper, circular, np.zeros(layout.size))
    result = in_sites(replace(result, aux=None), sites, log_density, bounds, faulty)
    return replace(result, _labels=model.labels, _pointwise=Pointwise(model.pointwise))


def map_rows(fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`jit(vmap(fn))(rows)`, compiled once for all datasets."""
    return map_program(
        Program(fn, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)), rows
    )


@jax.jit
def map_program(program: Program, rows: PyTree) -> PyTree:
    return jax.vmap(program)(rows)


def refuse_point_masses(name: str, kind: str) -> NoReturn:
    raise ValueError(
        f"the latent variable {name!r} has point masses, through its {kind} distribution, and they have no density to "
        "sample. Sample the uncensored or positive part, and derive it from that as a deterministic"
    )
