"""States that are exactly 0 for a time under any control, such as the infected before an imported case.

Where such a state would grow fast from any seed, rounding seeds it, and its costate grows as fast backward in
time. IPOPT survives neither. So the state is fixed at 0 and its equations are dropped, which changes no
optimum. Their multipliers are found afterwards, by substitution.
"""

from dataclasses import replace

import numpy as np

from tbnlp.algebra.eigenvalues import largest_real_parts
from tbnlp.arrays import Array, Mask
from tbnlp.direct.nlp.discrete import FIRST, NODES, DiscreteSolution
from tbnlp.direct.nlp.scaled import ScaledNlp
from tbnlp.direct.nlp.sizes import Sizes
from tbnlp.direct.nlp.vectors import Multipliers, NlpArguments, NlpPoint
from tbnlp.model.linearised import affordable, linearised_rates

_HARMLESS_GROWTH = 10
"""A seed of rounding that grows by a factor exp(10) stays below IPOPT's tolerances."""
_PROBES = 3
"""One random point shows a smooth rate that is not 0.

The others are for one that a kink has cut off there.
"""
_LARGEST_MULTIPLIER = 1e120
"""In the user's units its square must still be finite."""


class Dormancy:
    """The unknowns of one NLP that are fixed at 0, and their equations."""

    def __init__(self, nlp: ScaledNlp) -> None:
        states = nlp.blocks.unknowns.states
        is_dormant = _dormant(nlp.start, nlp.sizes)
        self.fixes_any = bool(is_dormant.any())
        self._program = nlp.program
        self._places = states.places[is_dormant]
        self._zeros = states.scaled(np.zeros(is_dormant.shape))[is_dormant]
        self._rows = nlp.blocks.rows.dynamics.places[is_dormant]

    def fix_in(self, arguments: NlpArguments) -> None:
        for vector in (arguments.x, *arguments.x_bounds):
            vector[self._places] = self._zeros
        # The equations now hold of themselves, so any bounds around 0 drop them.
        arguments.g_bounds.lower[self._rows] = -1
        arguments.g_bounds.upper[self._rows] = 1
        if arguments.multipliers:
            arguments.multipliers.of_rows[self._rows] = 0

    def released(self, point: NlpPoint, p: Array) -> NlpPoint:
        """IPOPT's result, with the multipliers that it would have had with nothing fixed."""
        if not self.fixes_any:
            return point
        of_rows, of_bounds = (vector.copy() for vector in point.multipliers)
        forces = np.zeros(len(point.x))
        forces[self._places] = of_bounds[self._places]
        of_bounds[self._places] = 0
        multipliers = self._program.adjoint(point.x, p, forces)
        if multipliers is None:
            of_rows[self._rows] = _LARGEST_MULTIPLIER
        else:
            finite = np.nan_to_num(multipliers[self._rows], nan=_LARGEST_MULTIPLIER)
            of_rows[self._rows] = finite.clip(-_LARGEST_MULTIPLIER, _LARGEST_MULTIPLIER)
        return replace(point, multipliers=Multipliers(of_rows, of_bounds))


def _dormant(solution: DiscreteSolution, sizes: Sizes) -> Mask:
    """For each node and state, whether to fix it."""
    values, grid = solution.values, solution.grid
    none = np.full(solution.states.shape, False)
    starts_at_zero = (values.initial == 0) & (solution.states[FIRST] == 0) & ~values.model.logarithmic
    starts_at_zero &= ~values.freedom.moves_initial
    if not starts_at_zero.any():
        return none
    # The nodes of an element share one polynomial, so they wake together. A free horizon moves all nodes in
    # time.
    stretches = 1 if values.freedom.stretches_time else grid.element_count
    dormant = np.tile(starts_at_zero, (grid.node_count, 1))
    while True:
        wakes = dormant & _is_fed(solution, dormant, sizes.free_constants)
        if not wakes.any():
            return dormant if _growth(solution, dormant) > _HARMLESS_GROWTH else none
        has_woken = np.logical_or.accumulate(wakes.reshape(stretches, -1, len(starts_at_zero)).any(axis=1))
        dormant &= ~np.repeat(has_woken, grid.node_count // stretches, axis=0)


def _is_fed(solution: DiscreteSolution, dormant: Mask, constant_sizes: dict[str, float]) -> Mask:
    """Whether each rate differs from 0, with the dormant states at 0 and all else at random."""
    values, columns = solution.values, solution.values.model.columns
    generator = np.random.default_rng(0)
    no_control = np.full(solution.controls.shape, False)
    reads_dormant = np.hstack([dormant, no_control])[:, columns.owners]
    # The lag of a dormant state still reads its history.
    while_dormant = np.hstack([np.zeros(solution.variables.shape), solution.history_terms])
    sizes = np.abs(solution.states).max(axis=0)
    points = solution.points[NODES].copy()
    is_fed = np.full(dormant.shape, False)
    for _ in range(_PROBES):
        states = np.where(sizes > 0, sizes, 1) * generator.uniform(0, 2, dormant.shape)
        controls = generator.uniform(*values.control_box, solution.controls.shape)
        at_random = np.hstack([states, controls])[:, columns.owners]
        points[:, columns.inputs] = np.where(reads_dormant, while_dormant, at_random)
        p = values.p.copy()
        for constant in values.free_in_nlp:
            if constant.name != "horizon":
                p[constant.slot] += constant_sizes[constant.name] * generator.uniform(0, 1)
        is_fed |= solution.hamiltonian.terms(points, p).rates != 0
    return is_fed


def _growth(solution: DiscreteSolution, dormant: Mask) -> float:
    """How many times a seed among the dormant states would grow by a factor e."""
    values = solution.values
    states = np.asarray(dormant.any(axis=0))
    if not states.any():
        return 0.0
    grid = solution.grid
    nodes = affordable(grid.node_count, len(values.initial))
    jacobians = values.model.derived(linearised_rates)(solution.points[NODES][nodes], values.p).jacobian
    among_dormant = jacobians.only(dormant[nodes], dormant[nodes]).block(states, states)
    rates = values.operators.of(states).roughest.growth_rates(largest_real_parts(among_dormant))
    return float(values.duration * grid.weights @ np.interp(grid.t, grid.t[nodes], rates))
