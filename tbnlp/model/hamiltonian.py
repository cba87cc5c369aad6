"""The Hamiltonian of any problem, and the numbers for the whole horizon that go with it.

    H = c . L  +  costate . f  +  m . g

f are the rates of the states, and L the integrands of all integrals that the objective and constraints use.
g are the paths: the quantities that are bounded at all times, each with a multiplier m. The weights c are the
derivatives, with respect to the integrals, of the objective plus the constraints on functionals times their
multipliers. For an objective that is one plain integral, c = 1.

The objective and those constraints are formulas of atoms: the integrals, the values at the horizon and at
inner times, and the peaks.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from tbnlp.algebra.matrices import SparseMatrices
from tbnlp.arrays import Array, Mask, joined
from tbnlp.formulas.compiled import RowFunctions, column
from tbnlp.model.conditions import AT_MOST, EQUAL, Condition
from tbnlp.model.symbolic import Model, Query


@dataclass(frozen=True, eq=False)
class Path:
    """A quantity that is bounded at all times: sense * (body - level) <= 0, or equal to 0 where sense is 0.

    A constraint or bound has a `condition`, whose gap is the body, and a level of 0. A peak has no condition,
    and its level is the peak's own value. Multipliers are stored under `key`.
    """

    key: str
    body: ca.SX
    sense: int
    condition: Condition | None
    of_states_alone: bool

    @property
    def bounded_variable(self) -> str | None:
        """The state or control of which this is the min or max, if it is no more than that."""
        return self.condition.variable if self.condition else None


class Terms(NamedTuple):
    """f, L, the bodies of the paths, and those of the final and inner values."""

    rates: Array
    integrands: Array
    paths: Array
    finals: Array
    inners: Array


class Slopes(NamedTuple):
    """H, and its gradients in the states and in the lags."""

    value: Array
    in_states: Array
    in_lags: Array


class InstantSlopes(NamedTuple):
    """Jacobians in the states, of the bodies that can count at a single instant."""

    of_finals: SparseMatrices
    of_inners: SparseMatrices
    of_paths: SparseMatrices


class Functionals(NamedTuple):
    """The `values` of the objective, and of the gap of each constraint on functionals.

    `slopes` is their Jacobian in the atoms. `denominators` are what those formulas divide by.
    """

    values: Array
    denominators: Array
    slopes: Array

    @property
    def objective(self) -> float:
        return self.values[0]

    @property
    def gaps(self) -> Array:
        return self.values[1:]

    @property
    def gap_slopes(self) -> Array:
        return self.slopes[1:]

    def lagrangian(self, multipliers: Array) -> float:
        """The objective, plus each gap times its multiplier."""
        return np.r_[1, multipliers] @ self.values

    def lagrangian_slopes(self, multipliers: Array) -> Array:
        """The gradient of `lagrangian` in the atoms. Its entries for the integrals are the weights c."""
        return joined(1, multipliers) @ self.slopes


class AtomPlaces(NamedTuple):
    """Where each kind stands in a vector of atoms."""

    integrals: slice
    finals: slice
    inners: slice
    peaks: slice


class Hamiltonian:
    """A model's H, as a function of `row` and `constants`, and its functionals.

    A row is a point followed by the costates and by m. The constants are p followed by c.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.functional_constraints = [c for c in model.conditions if not c.at_all_times]

        self.integrals = model.atoms_of("integral")
        self.finals = model.atoms_of("final")
        self.inners = model.atoms_of("inner")
        self.peaks = model.atoms_of("peak")
        kinds = (self.integrals, self.finals, self.inners, self.peaks)
        self.atoms = [atom for atoms in kinds for atom in atoms]
        offsets = accumulate(map(len, kinds), initial=0)
        self.atom_places = AtomPlaces(*(slice(first, after) for first, after in pairwise(offsets)))

        self.paths = _paths_of(model)
        self.peak_paths = [k for k, path in enumerate(self.paths) if path.condition is None]
        """The place among the paths of each peak."""
        self.path_senses = np.array([path.sense for path in self.paths])
        self.constraining: Mask = np.array(
            [path.bounded_variable not in model.controls for path in self.paths], dtype=bool
        )
        """For each path, whether it is more than a control's bound."""
        self.path_constraints = [
            c for c in model.conditions if c.at_all_times and c.variable not in model.controls
        ]
        """The conditions of those paths: all that must hold at all times, but the controls' bounds."""
        self.has_path_equality = any(path.sense == EQUAL for path in self.paths)

        self.integrands = column(atom.body for atom in self.integrals)
        self._final_bodies = column(atom.body for atom in self.finals)
        self._inner_bodies = column(atom.body for atom in self.inners)
        self.path_bodies = column(path.body for path in self.paths)
        self.costate = ca.SX.sym("costate", len(model.states))
        multipliers = ca.SX.sym("m", len(self.paths))
        self.weights = ca.SX.sym("c", len(self.integrals))
        self.value = (
            ca.dot(self.weights, self.integrands)
            + ca.dot(self.costate, model.dynamics)
            + ca.dot(multipliers, self.path_bodies)
        )
        self.row = ca.vertcat(model.point, self.costate, multipliers)
        self.constants = ca.vertcat(model.p, self.weights)
        self.costate_columns = slice(model.columns.width, model.columns.width + len(model.states))
        self.multiplier_columns = slice(self.costate_columns.stop, self.row.numel())

    def atom_values(self, *, integrals: Array, finals: Array, inners: Array, path_maxima: Array) -> Array:
        """A vector of atoms. The peaks are among the largest values that the paths' bodies take."""
        return joined(integrals, finals, inners, path_maxima[self.peak_paths])

    def path_levels(self, atoms: Array) -> Array:
        """What each path's body is compared with: its peak's value, or 0."""
        levels = np.zeros(len(self.paths))
        levels[self.peak_paths] = atoms[self.atom_places.peaks]
        return levels

    def by_path(self, rows: Array) -> dict[str, Array]:
        """The columns of a table that has one for each path, by their keys."""
        return {path.key: entries for path, entries in zip(self.paths, rows.T, strict=True)}

    @cached_property
    def terms(self) -> RowFunctions[Terms]:
        """From points and p."""
        model = self.model
        terms = Terms(
            model.dynamics, self.integrands, self.path_bodies, self._final_bodies, self._inner_bodies
        )
        return RowFunctions(model.point, model.p, terms)

    @cached_property
    def slopes(self) -> RowFunctions[Slopes]:
        """From rows and constants."""
        in_states, in_lags = (ca.jacobian(self.value, each).T for each in (self.model.x, self.model.z))
        return RowFunctions(self.row, self.constants, Slopes(self.value, in_states, in_lags))

    @cached_property
    def instant_slopes(self) -> RowFunctions[InstantSlopes]:
        """From points and p."""
        model = self.model
        bodies = InstantSlopes(self._final_bodies, self._inner_bodies, self.path_bodies)
        slopes = InstantSlopes(*(ca.jacobian(each, model.x) for each in bodies))
        return RowFunctions(model.point, model.p, slopes, sparse=InstantSlopes._fields)

    @cached_property
    def functionals(self) -> RowFunctions[Functionals]:
        """From a vector of atoms and p."""
        model = self.model
        atoms = column(atom.symbol for atom in self.atoms)
        gaps = (condition.gap for condition in self.functional_constraints)
        values = model.written_out(ca.vertcat(model.objective, *gaps))
        denominators = model.written_out(column(atom.body for atom in model.atoms_of("denominator")))
        functionals = Functionals(values, denominators, slopes=ca.jacobian(values, atoms))
        return RowFunctions(atoms, model.p, functionals, matrices=["slopes"])

    @cached_property
    def query(self) -> Query:
        """What evaluates the atoms on a trajectory."""
        return Query(self.model, {str(k): atom.node for k, atom in enumerate(self.atoms)})


def _paths_of(model: Model) -> list[Path]:
    conditions = [
        Path(condition.key, condition.gap, condition.sense, condition, model.of_states_alone(condition.gap))
        for condition in model.conditions
        if condition.at_all_times
    ]
    peaks = [
        Path(key, atom.body, sense=AT_MOST, condition=None, of_states_alone=model.of_states_alone(atom.body))
        for key, atom in model.atoms.items()
        if atom.kind == "peak"
    ]
    return [*conditions, *peaks]
