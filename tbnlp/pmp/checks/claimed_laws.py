"""Whether the control laws that a problem claims give a solution's controls."""

from collections.abc import Iterator, Sequence

import numpy as np

from tbnlp.arrays import Array
from tbnlp.pmp.checks.control_minimum import ControlMinimum
from tbnlp.pmp.checks.extremal import Extremal, Extremals
from tbnlp.pmp.checks.subject import Subject
from tbnlp.pmp.checks.tolerance import COARSE_CEILING, SAFETY, judged
from tbnlp.pmp.checks.variation import FAR, Distance, near_jumps
from tbnlp.pmp.claims.comparison import ClaimTrials
from tbnlp.results.verification import Check


def claimed_law_checks(
    subject: Subject, extremals: Extremals, minima: Sequence[ControlMinimum]
) -> Iterator[Check]:
    """The laws are evaluated with this route's states and costates, in the claim's own sign convention.

    The times at which a law and the control lie on different sides of a nearby switch are left out.
    """
    trials = ClaimTrials(subject.solution.problem)
    claim = trials.claim
    convention = trials.best.reading.convention

    def by_the_laws(extremal: Extremal) -> Array:
        return claim.controls(extremal.curves, convention)

    times, weights = extremals.times, extremals.weights
    claimed = by_the_laws(extremals.fine)
    doubts = extremals.doubt(by_the_laws)
    gaps = np.abs(claimed - subject.given.controls(times))
    for minimum in minima:
        if minimum.name not in claim.laws or minimum.k in subject.levels:  # A law is for each instant.
            continue
        k = minimum.k
        variation = minimum.extent.variation
        is_far = gaps[:, k] > FAR * variation
        switches = is_far & near_jumps(claimed[:, k], times, variation, subject.resolution)
        gap = Distance.of(gaps[:, k], weights, switches).smooth
        explained = subject.allowed_gap(k, minimum.extent.size)
        if subject.tol is None:
            explained += SAFETY * Distance.of(doubts[:, k], weights, switches).smooth
        yield judged(f"claimed law of {minimum.name}", gap, explained, ceiling=COARSE_CEILING * variation)
