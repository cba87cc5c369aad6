"""Find the side of each kink at each node: by ever less smoothing, and then by trying the other side."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tbnlp.direct.kinks import is_kinked, kink_arguments
from tbnlp.direct.packing import KinkForm
from tbnlp.direct.sample import Iterate, Sample, Start

Solve = Callable[[Start, KinkForm], Iterate]

_SMOOTHINGS = (0.1, 0.03, 0.01, 0.003)
"""Shares by which kinks are smoothed, until the side of each node shows."""
_NARROWEST = 1e-9
"""A narrower smoothing is lost in IPOPT's tolerance."""
_FLIPS = 30
"""Each round of flips moves the end of an arc along a kink by a node or more."""


def sits_on_kink(sample: Sample) -> bool:
    """Exactly on a kink, IPOPT sees the mean of its two slopes. So it can take a ridge for a minimum."""
    model = sample.values.model
    if not model.derived(is_kinked):
        return False
    points = sample.points[1:]
    rows = np.hstack([points, np.tile(sample.atoms, (len(points), 1))])
    (arguments,) = model.derived(kink_arguments)(rows, sample.values.p)
    return bool(np.any(arguments == 0))


def around_kinks(solve: Solve, start: Start, tol: float) -> Iterate:
    """An optimum of the problem with its kinks, which may add `tol` to the objective's relative error."""
    if start.is_minimum and (iterate := _by_sides(solve, start, tol)).converged:
        return iterate
    iterate = solve(start, KinkForm(_SMOOTHINGS[0]))
    if not iterate.converged:
        return iterate
    for share in _SMOOTHINGS[1:]:
        if not (narrower := solve(iterate.start, KinkForm(share))).converged:
            break
        iterate = narrower
    return _by_sides(solve, iterate.start, tol)


def _by_sides(solve: Solve, start: Start, tol: float) -> Iterate:
    """Let the nodes at a kink try its other side, and smooth the totals less, until neither gains."""
    share = _SMOOTHINGS[-1]
    iterate, change = solve(start, KinkForm(share, sided=True)), 0.0
    for _ in range(_FLIPS if iterate.converged else 0):
        if iterate.sides is None and not iterate.formulation.total_kinks:
            return iterate
        share = max(share / 4, _NARROWEST)
        other = solve(iterate.start, KinkForm(share, sided=True, sides=iterate.sides))
        if not other.converged:
            change = max(change, share * iterate.size)
            break
        iterate, change = other, abs(other.objective - iterate.objective)
        if change <= tol * iterate.magnitude:
            break
    return replace(iterate, gap=iterate.gap + change)
