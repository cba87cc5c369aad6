"""How far two runs differ in the measures that read a curve at one time: a peak, or an inner value.

The error of a polynomial changes its sign several times in each element. So at one time two runs can agree
by chance, however wrong both are. What they usually differ by in that element cannot vanish so.

This matters most for an instant state. Its error is that of its rate's polynomial, which no integral smooths.
"""

import numpy as np

from tbnlp.arrays import Array
from tbnlp.results.between_nodes import peak
from tbnlp.results.trajectory import Trajectory

_SHARES = (np.arange(9) + 0.5) / 9
"""Where an element is sampled. They are more than twice the zeros of a cubic's error."""
_USUAL = 0.75
"""The quantile of those gaps that counts. The largest may be at a switch that the two runs place apart."""


def changes_nearby(run: Trajectory, other: Trajectory) -> dict[str, float]:
    """For each measure, what it would change by if each such atom moved by the gap that is usual there."""
    measures, p = run.values.model.measures, run.values.p
    times = dict(zip(measures.inner_atoms, run.inner_times(measures), strict=True))
    gaps = np.zeros(len(measures.atoms))
    for k, atom in enumerate(measures.atoms):
        if atom.kind in ("peak", "inner"):
            time = times[atom] if atom in times else peak(run.body_of(measures, k), run.states.mesh).time
            gaps[k] = _usual_gap(run, other, k, time)
    if not gaps.any():
        return {}
    atoms = run.atoms(measures)
    with np.errstate(invalid="ignore"):
        changes = np.abs(measures.combine(atoms + np.diag(gaps), p) - measures.combine.once(atoms, p))
    return dict(zip(measures.names, np.nansum(changes, axis=0).tolist(), strict=True))


def _usual_gap(run: Trajectory, other: Trajectory, atom: int, time: float) -> float:
    """In an atom's body, over the longer of the two elements that hold this time."""
    # A stated value is exact, and an integral is far more accurate at an element's end than inside it.
    exact_times = [0] if run.values.operators.any_instant else run.states.mesh
    if run.on_mesh(np.array([time])).item() in exact_times:
        return 0.0
    around = (_element_at(each.states.mesh / each.duration, time / run.duration) for each in (run, other))
    left, right = max(around, key=np.ptp)
    shares = left + (right - left) * _SHARES
    own, others = (
        each.body_of(each.values.model.measures, atom)(shares * each.duration) for each in (run, other)
    )
    with np.errstate(invalid="ignore"):
        return float(np.quantile(np.abs(own - others), _USUAL))


def _element_at(mesh: Array, time: float) -> Array:
    """Its two ends. A point of the mesh belongs to the element that it ends."""
    element = mesh[1:-1].searchsorted(time)
    return mesh[element : element + 2]
