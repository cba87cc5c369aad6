"""Bring a warm start to the NLP's optimum without its KKT matrix, so that IPOPT has only to confirm it.

Where the rows only define unknowns from the controls, their Jacobian is square and block triangular in time,
and one LU of it costs less than one iteration of IPOPT. Each pass corrects the states, then the multipliers,
then takes a projected step in the controls on the diagonal of the Hessian. So it is a forward-backward sweep
on the NLP's own equations, which Anderson's mixing speeds up.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tbnlp.anderson import Anderson
from tbnlp.arrays import Array, Mask
from tbnlp.direct.nlp.blocks import Layout, Square
from tbnlp.direct.nlp.program import Program, Stationarity
from tbnlp.direct.nlp.vectors import Arguments, Multipliers
from tbnlp.model.values import Bounds

INSIDE = 1e-13
"""How far inside its bounds a polished control stays.

IPOPT needs some room, and this is just above rounding.
"""

_TOL = 2e-9
"""A fifth of IPOPT's tolerance, so that it accepts the point as it is."""
_MOST_PASSES = 60
_PATIENCE = 8
"""Passes that do not halve the residual within this many will not reach the tolerance within the limit."""
_LONGEST_STEP = 0.3
"""As a share of a control's size. A small curvature would otherwise throw it far from the start."""
_MIXED_PASSES, _DAMPING = 12, 0.7
"""Anderson's memory, and the share of each step that is taken.

The diagonal ignores coupling, and overshoots.
"""
_PIVOT_THRESHOLD = 1e-3
"""Rows are swapped only for a very small pivot, since a swap fills the triangle in."""
_TINY = 1e-300


def applies(program: Program) -> bool:
    """Whether every row only defines an unknown, and every other unknown is a control at one node.

    A state's bound may still bind, and the polish then fails.
    """
    inventory = program.inventory
    has_constraints = inventory.paths or inventory.hamiltonian.functional_constraints
    return not (
        has_constraints or program.equations.kinks_per_node or inventory.free_constants or inventory.held
    )


def polished(program: Program, warm: Arguments) -> Arguments | None:
    """The arguments with a start that is optimal, or None where the passes do not settle."""
    assert warm.multipliers is not None
    x, multipliers = warm.x, warm.multipliers.of_rows
    controls = program.layout.unknowns.controls.T.ravel()
    hessian = program.hessian(x, warm.p, multipliers)
    is_concave = np.any(hessian.diagonal()[controls] < 0)
    is_flat = not np.all(np.diff(hessian.indptr)[controls])
    if is_concave or is_flat:
        return None
    try:
        sweep = _Sweep(program, warm, hessian)
    except RuntimeError:  # The rows do not determine the states here.
        return None

    residuals: list[float] = []
    for _ in range(_MOST_PASSES):
        here = program.stationarity(x, warm.p, multipliers)
        residuals.append(sweep.residual(x, here))
        if residuals[-1] <= _TOL:
            is_inside = np.all((warm.x_bounds.lower < x) & (x < warm.x_bounds.upper))
            at_optimum = Multipliers(multipliers, sweep.bound_multipliers(x, here))
            return replace(warm, x=x, multipliers=at_optimum) if is_inside else None
        if _has_stalled(residuals):
            return None
        x, multipliers = sweep.next_point(x, multipliers, here)
    return None


def _has_stalled(residuals: list[float]) -> bool:
    recent, earlier = residuals[-_PATIENCE:], residuals[:-_PATIENCE]
    return not (min(recent) < min(earlier, default=np.inf) / 2 and np.isfinite(residuals[-1]))


def _definitions(layout: Layout) -> Square:
    """All rows, with all unknowns but the controls, such that few depend on a later one."""
    dynamics = layout.dynamics_in_time()
    rows, unknowns = layout.rows.scalars, layout.unknowns.scalars
    return Square(
        rows=np.r_[dynamics.rows, rows.denominators, rows.integrals],
        unknowns=np.r_[dynamics.unknowns, unknowns.integrals, unknowns.denominators],
    )


class _Sweep:
    """The passes. The Jacobian and the Hessian stay those of the start."""

    def __init__(self, program: Program, warm: Arguments, hessian: sparse.csr_array) -> None:
        places = program.layout.unknowns.controls
        self._controls = places.T.ravel()
        lower, upper = (bound[self._controls] for bound in warm.x_bounds)
        self._bounds = Bounds(lower + _room_at(lower), upper - _room_at(upper))
        cell_sizes = np.tile(program.cell_sizes, places.shape[1])
        self._weights = np.minimum(cell_sizes, 1)
        self._mix = Anderson(_MIXED_PASSES, _DAMPING, np.sqrt(cell_sizes))

        self._hessian = hessian
        self._defined = _definitions(program.layout)
        jacobian = program.jacobian(warm.x, warm.p)
        square = jacobian[:, self._defined.unknowns][self._defined.rows]
        self._factors = splu(square, "NATURAL", diag_pivot_thresh=_PIVOT_THRESHOLD, options={"Equil": False})
        self._in_controls = jacobian[:, self._controls].T

    def residual(self, x: Array, here: Stationarity) -> float:
        """The largest defect or gradient.

        A control in a short cell has a small gradient, so that is scaled up.
        """
        of_controls = (here.gradient[self._controls] / self._weights)[~self._is_held(x, here)]
        return np.abs(np.r_[here.rows, here.gradient[self._defined.unknowns], of_controls]).max()

    def bound_multipliers(self, x: Array, here: Stationarity) -> Array:
        multipliers = np.zeros(len(x))
        multipliers[self._controls] = np.where(self._is_held(x, here), -here.gradient[self._controls], 0)
        return multipliers

    def next_point(self, x: Array, multipliers: Array, here: Stationarity) -> tuple[Array, Array]:
        """The unknowns and the rows' multipliers after one pass."""
        rows, unknowns = self._defined
        forward = np.zeros(len(x))
        forward[unknowns] = -self._factors.solve(here.rows[rows])
        gradient = here.gradient + self._hessian @ forward

        backward = np.zeros(len(multipliers))
        backward[rows] = -self._factors.solve(gradient[unknowns], "T")
        slopes = gradient[self._controls] + self._in_controls @ backward

        u = x[self._controls]
        newton = slopes / np.maximum(here.curvatures[self._controls], _TINY)
        stepped = np.clip(u - np.clip(newton, -_LONGEST_STEP, _LONGEST_STEP), *self._bounds)
        is_at_bound = (stepped == self._bounds.lower) | (stepped == self._bounds.upper)
        x = x + forward
        x[self._controls] = np.where(is_at_bound, stepped, np.clip(self._mix(u, stepped), *self._bounds))
        return x, multipliers + backward

    def _is_held(self, x: Array, here: Stationarity) -> Mask:
        """For each control, whether its gradient presses it against a bound."""
        u, slopes = x[self._controls], here.gradient[self._controls]
        return ((u <= self._bounds.lower) & (slopes > 0)) | ((u >= self._bounds.upper) & (slopes < 0))


def _room_at(bounds: Array) -> Array:
    return INSIDE * (1 + np.abs(np.nan_to_num(bounds)))
