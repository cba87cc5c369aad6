"""The few times at which a run must be kept, so that straight lines between them draw it faithfully."""

import numpy as np

from tbnlp.arrays import Array
from tbnlp.results.schedule import drawn_times
from tbnlp.results.trajectory import Trajectory

_VISIBLE = 5e-4
"""Of a curve's range: a tenth of a line's width in a panel."""
_LEAST_TIMES = 60
"""A formula of the curves may bend where they do not."""
_WIDE_RATIO = 100
"""A positive curve that spans this ratio may get a logarithmic axis, so its logarithm is kept as closely."""


def outline_times(run: Trajectory) -> Array:
    """Each line that strays visibly is cut where it strays most, as Ramer, Douglas and Peucker do."""
    times = np.unique(drawn_times(run, run.around_jumps()).read)
    curves = run.as_stated(times).T
    wide = [np.log(curve) for curve in curves if 0 < _WIDE_RATIO * curve.min() < curve.max()]
    scaled = [curve / np.ptp(curve) for curve in [*curves, *wide] if np.ptp(curve) > 0]

    is_kept = np.zeros(len(times), dtype=bool)
    is_kept[np.searchsorted(times, np.linspace(0, times[-1], _LEAST_TIMES))] = True
    while scaled:
        kept = np.flatnonzero(is_kept)
        straying = np.max(
            [abs(curve - np.interp(times, times[kept], curve[kept])) for curve in scaled], axis=0
        )
        worst_of_its_line = np.maximum.reduceat(straying, kept)[np.cumsum(is_kept) - 1]
        is_added = (straying > _VISIBLE) & (straying == worst_of_its_line)
        if not is_added.any():
            break
        is_kept |= is_added
    return times[is_kept]
