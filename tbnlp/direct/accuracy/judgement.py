"""Hold an estimate to its replay.

Where the replay shows a larger error than the grids did, that one counts.
"""

import math
from dataclasses import dataclass

from tbnlp.direct.accuracy.estimate import Estimate
from tbnlp.direct.accuracy.replay import Replay, open_loop, stabilised
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.properties.singular_ends import cap_error, cap_error_of_measures
from tbnlp.simulation import feedback

_SLACK = 2
"""An estimate stands while the replay's gap is at most this multiple of it. `PROMISE` is larger."""
_TOLS = (1e-5, 1e-8, 1e-11)
"""The replay's tolerance inside a step. On the papers, the first leaves about 1e-10 of the objective."""
_OWN_ERROR = 1e3
"""Over a whole run, the errors of its steps can add up and grow to this multiple of the tolerance."""
_SETTLED = 0.5
"""A gap that a thousand times tighter replay changes by less than this share is the answer's own."""
_NEGLIGIBLE = 0.1
"""A gap below this share of what smoothing may add is not worth a tighter replay."""


@dataclass(frozen=True, eq=False)
class Judged(Estimate):
    """An estimate whose errors cover what its replay showed. `grid_error` is the error before that."""

    replay: Replay
    grid_error: float

    @property
    def was_surprised(self) -> bool:
        """Whether the replay showed an error that the grids had not."""
        return self.error > self.grid_error


def judged(optimiser: Optimiser, estimate: Estimate) -> Judged:
    """The estimate, once its controls have been replayed."""
    has_root = estimate.iterate.limit is not None
    iterate = estimate.iterate.limit or estimate.iterate
    explained = max(_SLACK * estimate.error, _NEGLIGIBLE * optimiser.tol * iterate.magnitude)
    gap_before = math.inf
    for tol in _TOLS:
        replay = open_loop(optimiser.integrator, iterate, tol)
        if not (replay.gap <= explained and replay.drift <= feedback.NEAR):
            pulled = stabilised(
                optimiser.integrator, iterate, tol, replay, explained=explained, has_root=has_root
            )
            replay = pulled or replay
        may_be_replays_own = explained < replay.gap < _OWN_ERROR * tol * iterate.magnitude
        has_settled = abs(replay.gap - gap_before) < _SETTLED * replay.gap
        if has_settled or not may_be_replays_own:
            break
        gap_before = replay.gap

    seen = {name: each.amount for name, each in replay.differences.items() if each.amount > tol * each.size}
    errors = {name: _covering(error, seen.get(name, 0)) for name, error in estimate.errors.items()}
    error, grid_error = _covering(estimate.error, replay.gap), estimate.error

    # The replay has the same caps on its weights, so it cannot show their error.
    if share := cap_error_of_measures(iterate.values):
        errors |= {name: errors[name] + share * abs(value) for name, value in iterate.measures.items()}
    if share := cap_error(iterate.values):
        error, grid_error = (each + share * iterate.magnitude for each in (error, grid_error))
    return Judged(iterate, error, errors, replay, grid_error, sources=estimate.sources)


def _covering(error: float, gap: float) -> float:
    if math.isnan(gap) or math.isnan(error):
        return math.inf
    return error if gap <= _SLACK * error else gap
