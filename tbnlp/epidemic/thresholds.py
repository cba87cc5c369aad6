"""The values of one number at which an equilibrium changes its stability.

Each branch of equilibria is judged at its points, and a change between two of them is found by bisection.

- Where a real root passes through 0, the branch either turns back, at a fold, or crosses another, which is a
  transcritical bifurcation.
- Where a pair of roots crosses the imaginary axis, oscillations set in or die out: a Hopf bifurcation.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tbnlp.epidemic.branches import Family, Point
from tbnlp.epidemic.steady import constant_controls
from tbnlp.errors import AccuracyWarning, ProblemError
from tbnlp.files.abridging import levels_text
from tbnlp.files.text import with_error
from tbnlp.interrupts import interruptible
from tbnlp.model.problem import Problem
from tbnlp.model.ranges import checked_range, refuse_barred_ends

_SEED_SHARES = (0.0, 0.013, 0.11, 0.24, 0.37, 0.51, 0.63, 0.76, 0.89, 1.0)
"""Of the range, where equilibria are searched for. They are uneven, since thresholds are often round."""
_BESIDE = 0.05
"""The search is repeated this share of the scale to each side of a crossing, for the branch that crosses."""
_BISECTIONS = 32
"""These leave 2e-11 of the scale."""
_APPROACHES = 8
"""So many halvings come nearer to a zero than another threshold is likely to be."""
_LEAST_ERROR = 1e-8
"""Of the value or its scale. It covers the band in which a root is taken to be 0."""
_ERROR_OF_DOUBLE_ROOT = 1e-6
"""The same where a root meets one that is always 0. Rounding then moves both by its square root."""
_SAME = 1e-4
"""Of the scales. A crossing is found on both of its branches, less sharply on the one that is not trivial."""


@dataclass(frozen=True, eq=False)
class Threshold:
    """A bifurcation: a value of one number at which an equilibrium changes. `thresholds` finds these.

    Attributes
    ----------
    name : str
        The number that varies.
    value : float
        Its value at the bifurcation.
    error : float
        The estimated absolute error of `value`.
    kind : str
        `"transcritical"` where two branches cross, `"fold"` where one turns back, and `"hopf"` where
        oscillations set in or die out.
    frequency : float
        The angular frequency of the oscillation at a Hopf bifurcation, and otherwise 0.
    state : dict of str to float
        The equilibrium there.

    Examples
    --------
    >>> import tbnlp
    >>> rates = {"x": "x*(2 - x) - h"}
    >>> fished = tbnlp.Problem(horizon=1, parameters={"h": 0.5}, states={"x": 1}, dynamics=rates)
    >>> round(tbnlp.thresholds(fished, "h", [0.5, 2])[0].state["x"], 2)
    1.0
    """

    name: str
    value: float
    error: float
    kind: str
    frequency: float
    state: dict[str, float]

    def __repr__(self) -> str:
        oscillation = f", frequency {self.frequency:.7g}" if self.kind == "hopf" else ""
        place = f"{self.name} = {with_error(self.value, self.error)}"
        return f"{self.kind} at {place}{oscillation}: {levels_text(self.state)}"


class Diagram(NamedTuple):
    """The thresholds of a range in rising order, and the `stretches` into which they cut its branches."""

    stretches: list[list[Point]]
    thresholds: list[Threshold]


@interruptible()
def thresholds(
    problem: Problem, name: str, between: Sequence[float | str], *, controls: Mapping[str, Any] | None = None
) -> list[Threshold]:
    """Find where an equilibrium gains or loses its stability, or two meet, as one number runs over a range.

    The equilibria at ten values are followed by pseudo-arclength continuation. A branch that lies wholly
    between those can be missed, and so can a window that is narrower than a hundredth of the range.

    Parameters
    ----------
    problem : Problem
        Its dynamics must not depend on `t`.
    name : str
        Any number that `Problem.set` takes, such as a parameter, a delay or the order.
    between : pair of float or str
        The lower and the upper end of the range.
    controls : mapping, optional
        A constant level for some controls: a number, or a formula of parameters. The others are at baseline.

    Returns
    -------
    list of Threshold
        In rising order of their values.

    Raises
    ------
    ProblemError
        If the number cannot take that range, or no equilibrium is found in it.

    Warns
    -----
    AccuracyWarning
        If the stability could not be judged somewhere, so that a threshold may be missing.

    Examples
    --------
    >>> import tbnlp
    >>> rates = {"x": "x*(2 - x) - h"}
    >>> fished = tbnlp.Problem(horizon=1, parameters={"h": 0.5}, states={"x": 1}, dynamics=rates)
    >>> (fold,) = tbnlp.thresholds(fished, "h", [0.5, 2])
    >>> fold.kind, round(fold.value, 5)
    ('fold', 1.0)
    """
    stated = checked_range(problem, name, between, place="thresholds")
    refuse_barred_ends(problem, stated, place="thresholds")
    constant_controls(problem, controls)
    found = diagram(Family(problem, stated.name, stated.lower, stated.upper, controls))
    if not found.stretches:
        raise ProblemError(
            f"thresholds: no equilibrium was found for {stated.name} from {stated.lower:g} to "
            f"{stated.upper:g}. A model without births needs disease_free under [epidemic]."
        )
    points = (point for stretch in found.stretches for point in stretch)
    if unjudged := [point.value for point in points if point.stability.is_beyond_counting]:
        message = (
            f"thresholds: stability could not be judged at some values of {stated.name} from "
            f"{min(unjudged):.4g} to {max(unjudged):.4g}, so a threshold there may be missing."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return found.thresholds


def diagram(family: Family, more_seeds: Sequence[float] = ()) -> Diagram:
    """`more_seeds` are further values at which to search for equilibria."""
    span = family.upper - family.lower
    family.explore([*np.minimum(family.lower + span * np.array(_SEED_SHARES), family.upper), *more_seeds])
    found: list[_Crossing] = []
    stretches = []
    for branch in family.branches:  # The list grows as crossing branches are found.
        stretches.append([branch[0]])
        for k, (before, after) in enumerate(pairwise(branch)):
            neighbours = _Bracket(branch[max(k - 1, 0)], branch[min(k + 2, len(branch) - 1)])
            for crossing in _crossings(family, _Bracket(before, after), neighbours):
                stretches[-1].append(crossing.bracket.before)
                stretches.append([crossing.bracket.after])
                if not any(_is_same(family, crossing, earlier) for earlier in found):
                    found.append(crossing)
                    _explore_beside(family, crossing)
            stretches[-1].append(after)
    described = (_described(family, crossing) for crossing in found)
    return Diagram(stretches, sorted(described, key=lambda threshold: threshold.value))


class _Bracket(NamedTuple):
    before: Point
    after: Point


class _Crossing(NamedTuple):
    kind: str
    bracket: _Bracket
    least_error: float = _LEAST_ERROR


def _crossings(family: Family, step: _Bracket, neighbours: _Bracket) -> Iterator[_Crossing]:
    """Those within one step, in their order. `neighbours` lie a step further to each side."""
    if step.before.stability.has_odd_growth == step.after.stability.has_odd_growth:
        yield from _oscillation(family, step)
        return
    zero = _narrowed(family, step, lambda point: point.stability.has_odd_growth)
    # At the zero itself, rounding decides the stability.
    beside = _Bracket(*(_approached(family, far, near) for far, near in zip(neighbours, zero, strict=True)))
    yield from _oscillation(family, _Bracket(step.before, beside.before))
    if (neighbours.before.value < zero.before.value) == (neighbours.after.value < zero.after.value):
        yield _Crossing("fold", zero)
    elif _changes_stability(beside):
        is_double = all(point.stability.roots.is_marginal for point in beside)
        yield _Crossing("transcritical", zero, _ERROR_OF_DOUBLE_ROOT if is_double else _LEAST_ERROR)
    yield from _oscillation(family, _Bracket(beside.after, step.after))


def _approached(family: Family, far: Point, near: Point) -> Point:
    for _ in range(_APPROACHES):
        far = family.between(far, near) or far
    return far


def _oscillation(family: Family, step: _Bracket) -> Iterator[_Crossing]:
    """A change of stability where no root passes through 0.

    An instant state's single root can also change sides through infinity. That is no bifurcation.
    """
    if not _changes_stability(step):
        return
    is_sharp = _seems_unstable(step.before) != _seems_unstable(step.after)
    bracket = _narrowed(family, step, _seems_unstable if is_sharp else _is_unstable)
    beyond = next(filter(_seems_unstable, bracket)).stability.roots
    if beyond.growing is not None and beyond.growing != 1:
        yield _Crossing("hopf", bracket)


def _seems_unstable(point: Point) -> bool:
    """This places a change more sharply than `_is_unstable`, but would flicker along a row of centres."""
    return _is_unstable(point) or point.stability.roots.leans_out


def _is_unstable(point: Point) -> bool:
    """One whose roots could not be counted is taken as unstable, since its delayed terms are so strong."""
    return point.stability.roots.growing != 0


def _changes_stability(bracket: _Bracket) -> bool:
    return _is_unstable(bracket.before) != _is_unstable(bracket.after)


def _narrowed(family: Family, bracket: _Bracket, side: Callable[[Point], bool]) -> _Bracket:
    before, after = bracket
    for _ in range(_BISECTIONS):
        middle = family.between(before, after)
        if middle is None:  # Where two branches cross, Newton's method is singular.
            break
        if side(middle) == side(before):
            before = middle
        else:
            after = middle
    return _Bracket(before, after)


def _is_same(family: Family, one: _Crossing, other: _Crossing) -> bool:
    here, there = one.bracket.before, other.bracket.before
    gaps = np.abs(here.coordinates - there.coordinates) / family.scales(here)
    widths = sum(np.abs(c.bracket.after.coordinates - c.bracket.before.coordinates) for c in (one, other))
    counts = np.append(here.system.is_kept, True)
    return bool(np.all((gaps <= _SAME + widths / family.scales(here))[counts]))


def _explore_beside(family: Family, crossing: _Crossing) -> None:
    if crossing.kind == "transcritical":
        point = crossing.bracket.before
        beside = point.value + _BESIDE * family.scales(point)[-1] * np.array([-1, 1])
        family.explore(beside.clip(family.lower, family.upper).tolist())


def _described(family: Family, crossing: _Crossing) -> Threshold:
    before, after = crossing.bracket
    unstable = before if _seems_unstable(before) else after
    size = max(abs(before.value), family.scales(before)[-1])
    return Threshold(
        name=family.name,
        value=float(before.value + after.value) / 2,
        error=float(abs(after.value - before.value) + crossing.least_error * size),
        kind=crossing.kind,
        frequency=unstable.stability.roots.frequency if crossing.kind == "hopf" else 0.0,
        state=before.system.by_name(before.x),
    )
