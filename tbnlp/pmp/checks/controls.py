"""Whether a control minimises the Hamiltonian.

Where the minimum is clear, the gap is the control's distance from it, and only that can fail the check. At
the open times of `control_minimum`, any gap is explained. But it counts toward the ceiling, so too large a
one keeps the check from passing. `control_response` may then show that it is smaller than it looks.
"""

import numpy as np

from tbnlp.pmp.checks import names
from tbnlp.pmp.checks.control_minimum import ControlMinimum
from tbnlp.pmp.checks.control_response import gap_by_response
from tbnlp.pmp.checks.replay import Replays
from tbnlp.pmp.checks.subject import Subject
from tbnlp.pmp.checks.tolerance import CEILING, SAFETY, judged
from tbnlp.pmp.checks.wording import intervals_text, joined, share_text
from tbnlp.results.trajectory import control_ranges
from tbnlp.results.verification import Check

_PLAIN_ENOUGH = 0.5
"""A gap within this share of the ceiling needs no closer look."""


_OVER_PERIODS = "by the mean of dH/du over each period"


def control_check(minimum: ControlMinimum, replays: Replays, *, by_response: bool) -> Check:
    """A response tells nothing where the replay has strayed, so the caller can rule it out."""
    gaps = minimum.distance(minimum.gaps)
    own_errors = minimum.distance(minimum.best_error)
    explained = minimum.subject.allowed_gap(minimum.k, minimum.extent.size)
    explained += SAFETY * own_errors.smooth + minimum.leeway
    if gaps.smooth > explained:
        return _failed(minimum, gaps.smooth, explained)

    ceiling = CEILING * minimum.extent.variation
    gap_where_open = gaps.at_switches
    own_error = own_errors.total
    remark = ""
    is_plain = gaps.total + own_error <= _PLAIN_ENOUGH * ceiling
    if by_response and minimum.is_open.any() and not is_plain:
        equivalent = gap_by_response(minimum, replays)
        if not equivalent.gap >= gaps.at_switches + own_errors.at_switches:
            gap_where_open = equivalent.gap
            own_error = own_errors.smooth  # That of the open times is part of the equivalent gap.
            remark = equivalent.remark

    gap = gaps.smooth + gap_where_open
    detail = joined(
        share_text(gap, minimum.extent.variation, "variation"),
        remark,
        _OVER_PERIODS if minimum.k in minimum.subject.levels else "",
    )
    name = names.of_control(minimum.name)
    return judged(name, gap, explained + gap_where_open, ceiling, own_error=own_error, detail=detail)


def hold_check(subject: Subject, k: int) -> Check:
    """Whether a held control is constant in each period."""
    levels = subject.levels[k]
    allowed = max(levels.allowed_straying, (subject.stated_tol or 0) * control_ranges(subject.given)[k])
    detail = "it varies within its periods" if levels.straying > allowed else ""
    return Check(names.of_hold(subject.model.controls[k]), levels.straying, float(allowed), detail)


def _failed(minimum: ControlMinimum, gap: float, tolerance: float) -> Check:
    """It says when the control is off. The share of the range is the `tol` that would accept this gap."""
    share = share_text(gap, control_ranges(minimum.subject.given)[minimum.k], "range")
    times = minimum.extremals.times
    gaps = np.where(minimum.is_open, 0, np.nan_to_num(minimum.gaps, posinf=np.inf))
    worst = gaps.argmax()
    values = minimum.subject.given.values
    when = (
        f"off for t in {intervals_text(values, times, gaps > tolerance)}, "
        f"most by {gaps[worst]:.2g} at t = {values.time_text(times[worst], 4)}"
    )
    return Check(names.of_control(minimum.name), gap, tolerance, joined(share, when))
