"""Whether each control minimises the Hamiltonian within the pulses of a problem's formulas.

A control's own check takes a root mean square over the horizon. A pulse can be too brief to show in that, and
yet be all that the control can gain from. So the gap is measured again over each pulse alone.
"""

from collections.abc import Iterator

import numpy as np

from tbnlp.pmp.checks.controls import ControlMinimum
from tbnlp.pmp.checks.tolerance import FAR, FLOOR, SAFETY
from tbnlp.properties.features import features_of, moved_places
from tbnlp.results.verification import Check


def pulse_checks(minimum: ControlMinimum) -> Iterator[Check]:
    """A failed check for the pulse in which the control is furthest off, if it is far off in any."""
    subject, extremals = minimum.subject, minimum.extremals
    values = subject.given.values
    features = features_of(values)
    if not len(features.pulses):
        return
    # A delayed control acts on a pulse from before it.
    earlier = (moved_places(features.pulses, lag.earlier) for lag in values.lags)
    middles, widths = np.vstack([features.pulses, *earlier]).T
    allowed = np.full(len(widths), max(FAR, subject.tol or 0) * minimum.extent.size)
    # The errors that a solver states excuse nothing in a pulse that its nodes have missed.
    is_missed = features.slips_between(subject.given.t)
    slope_errors = (extremals.own_error if is_missed else extremals.uncertainty)(minimum.switching_along)
    if not (is_missed or subject.is_only_controls):
        allowed += SAFETY * subject.solution.errors[minimum.name] * np.sqrt(values.duration / widths)

    is_clear = minimum.steepness > SAFETY * slope_errors + FLOOR * np.abs(minimum.switching).mean()
    clear_gaps = np.where(is_clear, np.fmax(minimum.gaps - SAFETY * minimum.best_error, 0), 0)
    firsts, afters = extremals.times.searchsorted([middles - widths / 2, middles + widths / 2])
    squares = extremals.weights * clear_gaps**2
    gaps = np.sqrt([squares[first:after].sum() for first, after in zip(firsts, afters, strict=True)] / widths)
    worst = (gaps / allowed).argmax()
    if gaps[worst] > allowed[worst]:
        detail = f"over the {widths[worst]:.2g} around t = {values.time_text(middles[worst])}"
        yield Check(f"control {minimum.name} in a pulse", float(gaps[worst]), float(allowed[worst]), detail)
