"""The most likely estimates: SciPy's bounded least squares from several starts.

The starts are the problem's own values, and the most likely of some more from a Latin hypercube. Each
descends on rough simulations. The best, and any other that is nearly as likely, then descend again on fine
ones.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear
from scipy.stats import qmc

from tbnlp.arrays import TINY, Array, Mask
from tbnlp.errors import Error, OutOfMemoryError, SolveError
from tbnlp.studies.fitting.likelihood import Likelihood
from tbnlp.studies.fitting.predictions import Prediction, Predictor

ROUGH_TOL, _SCREENING_TOL = 1e-6, 1e-3
"""Those of the simulations that choose among optima, and among starts."""
_CANDIDATES_PER_START = 5
"""Screening one takes a single coarse simulation, where a descent takes many, with their derivatives."""
_DECADES = 6
"""Half of the candidates are even in the logarithm. A range from 0 is then taken to span so many."""
_ROUGHLY, _CLOSELY, _FINALLY = 1e-2, 1e-3, 1e-7
"""A descent ends when the next step would change the residuals by this share of their root mean square."""
_MOST_EVALUATIONS = 100
"""In one descent. A narrow, curved valley takes some dozens."""
_MOST_WEIGHINGS = 20
"""Rounds of new levels of noise. Each leaves a small share of the last one's change."""
_LAST_STEPS = 10
"""Of Gauss and Newton alone. They go on where the change in the sum of squares is lost in its own error."""
_DAMPING = 1e-6
"""Along a ridge that is flatter than this, a step would follow the error of the derivatives."""
_NEARLY_AS_LIKELY = 20
"""A deviance this far above the best is beyond any interval, even with the error of a rough descent."""
_AS_LIKELY = 1
"""A deviance this near to the best is within a standard error of it."""
_NO_WORSE = 0.01
"""A deviance may rise so much by the error of its simulation. That is a tenth of a standard error."""
_MOST_RIVALS = 2
"""On a ridge every start ends elsewhere, and more would show nothing new."""
_APART = 1e-3
"""Two ends of descents are one optimum if no estimate differs by more than this share."""


class Optima(NamedTuple):
    """The `best` prediction, `rivals` that are nearly as likely, and how many of the `starts` reached it."""

    best: Prediction
    rivals: list[Prediction]
    starts: int
    reached_by: int


class Step(NamedTuple):
    """The `estimates` that a step leads to, and the norm of the `change` that it makes in the residuals."""

    estimates: Array
    change: float


class _Arrived(Exception):
    """Ends SciPy's loop, whose own tests know nothing of a simulation's error."""


class Search:
    def __init__(self, predictor: Predictor, likelihood: Likelihood) -> None:
        self.predictor, self.likelihood = predictor, likelihood
        self._failure = ""

    def optima(
        self, own: Array, starts: int, seed: int, tol: float, report: Callable[[int, int], object]
    ) -> Optima:
        """`own` are the problem's values."""
        deviance = self.likelihood.deviance
        ends = []
        report(0, starts)
        for start in self._starts(own, starts, seed):
            if first := self.predicted(start, max(tol, ROUGH_TOL)):
                ends.append(self._weighed(first, self.likelihood.first_levels, _ROUGHLY))
                report(len(ends), starts)
            if len(ends) == starts:
                break
        if not ends:
            raise SolveError(
                f"fit: no start could be compared with the data. The first failed thus: {self._failure}"
            )
        ends.sort(key=deviance)
        distinct: list[Prediction] = []
        for end in ends:
            is_likely = deviance(end) < deviance(ends[0]) + _NEARLY_AS_LIKELY
            if is_likely and not any(self._is_same(end, other) for other in distinct):
                distinct.append(end)
        best, *rivals = sorted(
            (self._finished(end, tol) for end in distinct[: 1 + _MOST_RIVALS]), key=deviance
        )
        reached_by = sum(deviance(end) < deviance(ends[0]) + _AS_LIKELY for end in ends)
        return Optima(best, rivals, len(ends), reached_by)

    def predicted(self, estimates: Array, tol: float) -> Prediction | None:
        """None where the model fails, or rules an observation out."""
        try:
            prediction = self.predictor(estimates, tol)
        except OutOfMemoryError:
            raise
        except Error as error:
            self._failure = self._failure or str(error)
            return None
        with np.errstate(over="ignore"):
            is_possible = np.isfinite(self.likelihood.residuals(prediction) ** 2)
        if is_possible.all():
            return prediction
        entry = int(is_possible.argmin())
        self._failure = self._failure or (
            f"At {self.likelihood.data.place_of(entry)} the model gives {prediction.values[entry]:g}, "
            "and under this kind of noise the observation could not then happen."
        )
        return None

    def descended(
        self, first: Prediction, levels: Array, closeness: float, moves: Mask | None = None
    ) -> Prediction:
        """Under fixed levels of noise. Only the estimates in `moves` change, by default all."""
        moves = np.ones(len(first.estimates), dtype=bool) if moves is None else moves
        if not moves.any():
            return first
        lower, span = self.predictor.lower[moves], (self.predictor.upper - self.predictor.lower)[moves]
        # SciPy's first step is no longer than its start, so each range is [1, 2] to it.
        start = 1 + (first.estimates[moves] - lower) / span
        accepted = tried = first

        def residuals(places: Array) -> Array:
            nonlocal tried
            estimates = first.estimates.copy()
            estimates[moves] = lower + (places - 1) * span
            found = first if np.array_equal(places, start) else self.predicted(estimates, first.tol)
            tried = found or tried
            return self.likelihood.residuals(found) / levels if found else np.full(len(levels), np.inf)

        def jacobian(_places: Array) -> Array:
            """SciPy asks for it only at the point that it has just tried and accepted."""
            nonlocal accepted
            accepted = tried
            if self._has_arrived(accepted, levels, closeness, moves):
                raise _Arrived
            return self.likelihood.jacobian(accepted)[:, moves] * span / levels[:, None]

        # A start whose derivatives fail, or that has no value just inside a bound, stays where it is.
        with suppress(_Arrived, SolveError, ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            options = {"ftol": 1e-12, "xtol": 1e-13, "gtol": None, "max_nfev": _MOST_EVALUATIONS}
            least_squares(residuals, start, jacobian, bounds=(1, 2), x_scale="jac", **options)
        return accepted

    def step(self, prediction: Prediction, levels: Array, moves: Mask | None = None) -> Step:
        """To where the linearised residuals are least within the ranges."""
        estimates = prediction.estimates.copy()
        moves = np.ones(len(estimates), dtype=bool) if moves is None else moves
        lower, upper = self.predictor.lower[moves], self.predictor.upper[moves]
        jacobian = self.likelihood.jacobian(prediction)[:, moves] / levels[:, None]
        blur = np.linalg.norm(self.likelihood.blur(prediction.tol) / levels)
        lengths = np.maximum(np.linalg.norm(jacobian, axis=0), blur / (upper - lower))
        matrix = np.vstack([jacobian / lengths, _DAMPING * np.eye(len(lengths))])
        target = np.r_[-self.likelihood.residuals(prediction) / levels, np.zeros(len(lengths))]
        room = ((lower - estimates[moves]) * lengths, (upper - estimates[moves]) * lengths)
        if not np.isfinite(np.r_[matrix.ravel(), target, lengths]).all():  # LAPACK would print its complaint.
            raise np.linalg.LinAlgError
        found = lsq_linear(matrix, target, room, method="bvls", tol=TINY)
        inside = np.clip(estimates[moves] + found.x / lengths, lower, upper)
        estimates[moves] = np.select([found.active_mask < 0, found.active_mask > 0], [lower, upper], inside)
        return Step(estimates, float(np.linalg.norm(jacobian / lengths @ found.x)))

    def _has_arrived(
        self, prediction: Prediction, levels: Array, closeness: float, moves: Mask | None = None
    ) -> bool:
        change = self.step(prediction, levels, moves).change
        scatter = np.sqrt(np.mean((self.likelihood.residuals(prediction) / levels) ** 2))
        blur = np.sqrt(np.mean((self.likelihood.blur(prediction.tol) / levels) ** 2))
        return bool(change <= max(closeness * scatter, blur))

    def _weighed(self, prediction: Prediction, levels: Array, closeness: float) -> Prediction:
        """Descend, take the levels that the residuals then show, and go on until those stay."""
        for _ in range(_MOST_WEIGHINGS):
            prediction = self.descended(prediction, levels, closeness)
            before, levels = levels, self.likelihood.levels(prediction)
            if np.ptp(np.log(levels / before)) < closeness:
                break
        return prediction

    def _finished(self, rough: Prediction, tol: float) -> Prediction:
        fine = self.predicted(rough.estimates, tol) or rough
        best = self._weighed(fine, self.likelihood.levels(fine), _CLOSELY)
        with suppress(SolveError, ValueError, np.linalg.LinAlgError):
            for _ in range(_LAST_STEPS):
                levels = self.likelihood.levels(best)
                step = self.step(best, levels)
                nearer = self.predicted(step.estimates, tol) if step.change > _FINALLY else None
                if nearer is None or not self.step(nearer, levels).change < step.change:
                    break
                if self.likelihood.deviance(nearer) > self.likelihood.deviance(best) + _NO_WORSE:
                    break
                best = nearer
        return best

    def _is_same(self, one: Prediction, other: Prediction) -> bool:
        sizes = np.maximum(np.abs(one.estimates), _APART * (self.predictor.upper - self.predictor.lower))
        return bool(np.all(np.abs(one.estimates - other.estimates) <= _APART * sizes))

    def _starts(self, own: Array, count: int, seed: int) -> Iterator[Array]:
        """The best come first. There are spare ones, for those that fail."""
        yield own
        lower, upper = self.predictor.lower, self.predictor.upper
        shares = qmc.LatinHypercube(len(own), seed=seed).random(_CANDIDATES_PER_START * count)
        candidates = lower + shares * (upper - lower)
        for k in np.flatnonzero(lower >= 0):
            least = max(lower[k], upper[k] * 10.0**-_DECADES)
            candidates[::2, k] = least * (upper[k] / least) ** shares[::2, k]
        screened = (self.predicted(candidate, _SCREENING_TOL) for candidate in candidates)
        deviances = np.array([self.likelihood.deviance(each) if each else np.inf for each in screened])
        yield from (candidates[k] for k in deviances.argsort() if np.isfinite(deviances[k]))
