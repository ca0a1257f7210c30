"""Hold a black box's gradient against finite differences, since a wrong one would mislead every climb."""

import numpy as np
from jaxtyping import Float

from .._base.arrays import Points, Vector
from .blackbox import Blackbox
from .space import Space
from .target import Allowance
from .worker import Answers

# All in widths of the region. The start itself may be a mode or a kink, where a wrong gradient looks right.
_OFFSETS = (0.1, 1e-3, 0.0)
_STEPS = (1e-4, 1e-2, 1e-3, 1e-6, 1e-5, 1e-7, 1e-8)  # the next is tried only where the last disagreed
_TOLERANCE = 0.01  # an adjoint solver's gradient is only about right, and that does no harm
_MARGIN = 5  # times the differences' own error
_NAMED = 5


def require_true_gradient(
    box: Blackbox, args: tuple, space: Space, centre: Vector, width: Vector, allowance: Allowance | None = None
) -> int:
    """Raise if it is clearly wrong near this unconstrained centre. Otherwise, the evaluations that it made."""
    allowance = allowance or Allowance()
    spent = 0

    def evaluate(x: Points, gradient: bool = False) -> Answers:
        return box.evaluate(space.layout.unflatten(x), args, gradient)

    direction = np.random.default_rng(0).uniform(-1, 1, len(centre))
    for offset in _OFFSETS:
        u = centre.astype(float) + offset * width * direction
        x = space.forward(u)[0]
        if not allowance.covers(spent, 1):
            return spent
        spent += 1
        answer = evaluate(x[None], True)
        if np.isfinite(answer.values[0]):
            break
    else:
        return spent
    claimed = space.free_part(answer.gradients[0])
    places = space.free_part(np.arange(len(x)))
    slopes = np.full((len(_STEPS), len(u)), np.nan)
    rounding = np.full_like(slopes, np.nan)
    doubted = np.arange(len(u))
    rows = np.argsort(np.argsort(_STEPS))  # from the smallest step to the largest
    for row, step in zip(rows, _STEPS, strict=True):
        if not allowance.covers(spent, 2 * len(doubted)):
            return spent
        spent += 2 * len(doubted)
        moves = np.eye(len(u))[doubted] * step * width
        points = space.forward(np.concatenate([u + moves, u - moves]))[0]
        values = evaluate(points).values.reshape(2, -1)
        ends = points[np.arange(len(points)), np.tile(places[doubted], 2)].reshape(2, -1)
        run = ends[0] - ends[1]
        slopes[row, doubted] = (values[0] - values[1]) / run
        rounding[row, doubted] = _spacing(values) / abs(run)
        agrees = abs(slopes[row] - claimed) <= _TOLERANCE * abs(slopes[row])
        doubted = doubted[~agrees[doubted]]
        if not len(doubted):
            return spent
    best, error = _most_settled(slopes[:, doubted], rounding[:, doubted])
    agrees = abs(best - claimed[doubted]) <= _TOLERANCE * abs(best) + _MARGIN * error
    wrong = ~agrees & np.isfinite(error)
    names = space.layout.names()
    found = [
        f"{names[places[j]]} (it gives {claimed[j]:.6g}, and they give {slope:.6g})"
        for j, slope in zip(doubted[wrong], best[wrong], strict=True)
    ]
    if found:
        more = f", and {len(found) - _NAMED} more" if len(found) > _NAMED else ""
        with np.printoptions(threshold=20):
            raise ValueError(
                f"the black box's gradient disagrees with finite differences in {', '.join(found[:_NAMED])}{more}, "
                f"at the position {space.layout.unflatten(x)}{box.caveat}. Mend it, or pass gradient=False"
            )
    return spent


def _spacing(values: Float[np.ndarray, "2 n"]) -> Vector:
    """How finely the function tells values apart. It may work in float32, as PyTorch does by default."""
    single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
    return np.finfo(np.float32 if single else float).eps * abs(values).max(0)


def _most_settled(
    slopes: Float[np.ndarray, "steps n"], rounding: Float[np.ndarray, "steps n"]
) -> tuple[Vector, Vector]:
    """The difference that changes least from one step to the next, and its error. Noise or a wall leaves none."""
    errors = np.nan_to_num(abs(np.diff(slopes, axis=0)) + rounding[:-1], nan=np.inf, posinf=np.inf)
    # Noise makes the smallest steps disagree wildly, and two steps can agree by luck: so ask it of three.
    errors = np.maximum(errors[:-1], errors[1:])
    rows = errors.argmin(0)
    columns = np.arange(slopes.shape[1])
    return slopes[rows + 1, columns], errors[rows, columns]
