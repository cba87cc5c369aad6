"""An answer's sensitivities and their errors. Both are found only when they are asked for.

The error of each is that of its differences, plus what the answer's other grids show of it. Where the
answer's grid cannot tell a slope at all, as between two times that nearly coincide, the Gauss scheme goes on
from the answer and tells it.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from tbnlp.arrays import Array
from tbnlp.direct.accuracy.estimate import PROMISE, Estimate
from tbnlp.direct.accuracy.gauss.scheme import GaussScheme
from tbnlp.direct.accuracy.judgement import Judged
from tbnlp.direct.ipopt.runner import Ipopt
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.sensitivity import Slope, between, sensitivities
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.errors import Error
from tbnlp.interrupts import interruptible
from tbnlp.model.values import ProblemValues
from tbnlp.properties.singular_ends import cap_error
from tbnlp.results.solution import Solution

_TOL = 1e-4
"""Of the objective, where the Gauss scheme goes on. A slope then has three digits or more."""
_SAME_OPTIMUM = 1e-3
"""Beyond their errors, two objectives may differ by this share of their size, since a time has been moved."""
_OF_MULTIPLIERS = 1e-9
"""The least relative error. IPOPT's tolerance leaves about this in the multipliers, on every grid alike."""


class Sensitivities:
    """Those of an answer that this `optimiser` found. As a `solution`, the same can start another solve."""

    def __init__(self, judged: Judged, optimiser: Optimiser, solution: Solution) -> None:
        self._judged = judged
        self._ipopt_options = optimiser.ipopt.users_options
        self._smoothing_tol = optimiser.tol
        self._solution = solution
        self._by_gauss: dict[ProblemValues, dict[str, Slope]] = {}

    def values(self) -> dict[str, float]:
        return {name: slope.value for name, slope in (self._on_own_grid | self._replaced).items()}

    def errors(self) -> dict[str, float]:
        return dict(self._errors)

    @cached_property
    def _errors(self) -> dict[str, float]:
        judged = self._judged
        of_grids = _errors_of_grids(judged, self._on_own_grid)
        # With an outer loop they also have what its offsets leave in any solve.
        if not judged.iterate.values.freedom.outer:
            of_grids |= dict.fromkeys(self._replaced, 0.0)
        # No grid shows these. The replay has seen the first, in the objective.
        unseen = (judged.error - judged.grid_error) / judged.iterate.magnitude
        unseen += cap_error(judged.iterate.values) + _OF_MULTIPLIERS
        return {
            name: float(np.fmin(slope.error + of_grids[name] + unseen * abs(slope.value), np.inf))
            for name, slope in (self._on_own_grid | self._replaced).items()
        }

    @cached_property
    def _on_own_grid(self) -> dict[str, Slope]:
        return sensitivities(self._judged.iterate)

    @cached_property
    def _replaced(self) -> dict[str, Slope]:
        """Those that the Gauss scheme has told better. One for which it fails keeps its infinite error."""
        replaced = {}
        for name, slope in self._on_own_grid.items():
            for values in slope.better_at:
                if values not in self._by_gauss:
                    self._by_gauss[values] = self._solved_at(values)
            others = [self._by_gauss[values] for values in slope.better_at]
            if others and all(others):
                replaced[name] = between([slopes[name] for slopes in others])
        return replaced

    @interruptible()
    def _solved_at(self, values: ProblemValues) -> dict[str, Slope]:
        """With their whole errors. There are none if the solve fails, or ends at another optimum."""
        judged, guess = self._judged, self._solution
        values = values.in_model(values.model.plain)
        with suppress(Error):
            ipopt = Ipopt(self._ipopt_options)
            optimiser = Optimiser.of(guess.problem, values, ipopt, guess, self._smoothing_tol)
            estimate = GaussScheme(tol=_TOL).descend(optimiser, optimiser.first_start)
            iterate = estimate.iterate.limit or estimate.iterate
            size = max(iterate.objective_size, judged.iterate.objective_size)
            room = PROMISE * (judged.error + estimate.error) + _SAME_OPTIMUM * size
            if abs(iterate.objective - judged.iterate.objective) <= room:
                slopes = sensitivities(iterate)
                errors = _errors_of_grids(estimate, slopes)
                return {name: Slope(each.value, each.error + errors[name]) for name, each in slopes.items()}
        return {}


def _errors_of_grids(estimate: Estimate, slopes: dict[str, Slope]) -> dict[str, float]:
    own = np.array([slope.value for slope in slopes.values()])
    with np.errstate(all="ignore"):
        errors = np.sum([source(own, _values_at) for source in estimate.sources], axis=0)
    return dict(zip(slopes, errors.tolist(), strict=True))


def _values_at(iterate: Iterate) -> Array:
    return np.array([slope.value for slope in sensitivities(iterate.limit or iterate).values()])
