"""The natural size of every quantity of a problem, so that no result depends on the user's units.

A variable's size is the largest value that it takes. A formula's size is how much it moves when the variables
move by their own sizes. That ignores a constant added to the objective. It is taken from finite nudges, which
also see a formula that is flat at the start.

So the sizes are found in turn: the variables, the terms at one time, the atoms, and the functionals. If I
reaches 200, its size is 256. Over a horizon of 5, integral(I) + 1000 then has the size 5 * 256.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, finite_or_zero, joined
from tbnlp.direct.nlp.discrete import LAST, NODES, DiscreteSolution
from tbnlp.direct.nlp.inventory import Inventory
from tbnlp.formulas.compiled import RowFunction
from tbnlp.model.hamiltonian import Functionals, Terms
from tbnlp.model.symbolic import Model
from tbnlp.properties.features import features_of
from tbnlp.properties.positivity import nonnegative
from tbnlp.properties.troughs import in_logarithms
from tbnlp.results.scales import NUDGE, per_nudge, size_of, term_sizes

_SAMPLES = 120
"""The times at which formulas are nudged. A size need only be right to a factor of two."""
_SPIKE = 10
"""A control that exceeds this multiple of its root mean square has a spike, which must not set its size."""
_LEAST_OF_RANGE = 1e-2
"""A bounded control that starts near 0 will move. So it has at least this share of its range, or of 1."""
_LEAST_OF_REACH = 1e-3
"""A small state may grow. So it has at least this share of the size to which the others could take it."""
_LOGARITHM = 8
"""A logarithm's scale. At a scale of 1, the rounding of a deep trough's equations nears IPOPT's tolerance."""
_BRIEF = 4
"""A state counts as brief where its peak is over this multiple of its mean."""
_DEEPEST = 1e-15
"""A final value below this share of its usual size is truly near 0: of 1e12 cells, not one is left."""
_SMALLEST = 1e-200
"""A smaller size is taken for none, since dividing by it could overflow."""


@dataclass(frozen=True, eq=False)
class Sizes:
    """These run over all of the model's variables, and all of the Hamiltonian's paths and atoms.

    `functionals` are the sizes of the objective and of the constraints on functionals.
    """

    variables: Array
    paths: Array
    atoms: Array
    functionals: Array
    denominators: Array
    free_constants: dict[str, float]

    @property
    def objective(self) -> float:
        return self.functionals[0]

    @property
    def constraints(self) -> Array:
        return self.functionals[1:]


class _FunctionalSizes(NamedTuple):
    values: Array
    denominators: Array


def sizes_at(solution: DiscreteSolution, inventory: Inventory, *, as_seen: bool = False) -> Sizes:
    """The sizes at this solution. Those of variables are powers of two, so bounds scale without rounding.

    With `as_seen`, a state that is not 0 has its own size, however large the others could make it.
    """
    values, hamiltonian = solution.values, solution.hamiltonian
    logarithmic = np.flatnonzero(values.model.logarithmic)
    seen_states = np.abs(solution.points[:, values.model.columns.states]).max(axis=0)
    seen_states[logarithmic] = 1
    controls = _control_sizes(solution)
    states = _state_sizes(solution, inventory, seen_states, controls, as_seen=as_seen)
    variables = 2.0 ** np.round(np.log2(_or_one(joined(states, controls))))

    changes = _changes(solution, inventory, variables)
    typical = _typical_sizes(solution, seen_states, variables)
    typical_changes = changes if typical is None else _changes(solution, inventory, typical)
    atoms = _atom_sizes(solution, changes, typical_changes)

    constants = _constant_sizes(solution)
    functionals, denominators = _functional_sizes(solution, atoms, constants)
    if hamiltonian.finals and (len(logarithmic) or as_seen):
        own_atoms = _with_own_finals(solution, variables[inventory.states], atoms)
        own = _functional_sizes(solution, own_atoms, constants).values
        # At a start, a constraint's final value may be far from where it must go. So only the objective
        # follows.
        chosen = slice(None) if as_seen else slice(1)
        functionals[chosen] = own[chosen]

    # A nudge moved a logarithm by a share of 1, and so its state by that share. Its scale is larger.
    variables[logarithmic] = _LOGARITHM
    return Sizes(
        variables,
        _or_one(changes.paths),
        _or_one(atoms),
        _or_one(functionals),
        _or_one(denominators),
        constants,
    )


def _constant_sizes(solution: DiscreteSolution) -> dict[str, float]:
    if not solution.values.free:
        return {}
    with np.errstate(all="ignore"):
        run = solution.curves()
    return {name: size_of(run, name) for name in solution.values.chosen}


def _atom_sizes(solution: DiscreteSolution, changes: Terms, typical_changes: Terms) -> Array:
    """An integral moves with the states' typical sizes. An atom that no nudge moves has its own value."""
    sizes = solution.hamiltonian.atom_values(
        integrals=solution.values.duration * typical_changes.integrands,
        finals=changes.finals,
        inners=changes.inners,
        path_maxima=changes.paths,
    )
    return np.where(sizes > 0, sizes, np.abs(solution.atoms))


def _control_sizes(solution: DiscreteSolution) -> Array:
    controls = solution.controls
    root_mean_square = np.sqrt(solution.grid.weights @ controls**2)
    seen = np.minimum(np.abs(controls).max(axis=0), _SPIKE * root_mean_square)
    spans = solution.values.control_bounds.span
    least = np.where(np.isfinite(spans), _LEAST_OF_RANGE * np.minimum(spans, 1), 0)
    return _or_one(np.maximum(seen, least))


def _state_sizes(
    solution: DiscreteSolution, inventory: Inventory, seen: Array, controls: Array, *, as_seen: bool
) -> Array:
    """A state that stays near 0 is as large as the others could make it."""
    values = solution.values
    passes = 2 if np.any(seen == 0) else 1  # The second follows a chain of states that are 0.
    sizes = seen
    for _ in range(passes):
        rates = _changes(solution, inventory, joined(sizes, controls)).rates
        reach = rates * values.operators.stretch(values.duration)
        least = 0 if as_seen else _LEAST_OF_REACH * _within_decay(solution, reach)
        sizes = np.where(seen > 0, np.maximum(seen, least), reach)
        sizes[values.model.logarithmic] = 1
    return sizes


def _within_decay(solution: DiscreteSolution, reach: Array) -> Array:
    """A stiff state is not as large as its rate times the horizon, since its own decay holds it down."""
    values = solution.values
    points = solution.points[NODES][:: 1 + len(solution.points) // _SAMPLES]
    decay = NUDGE * per_nudge(values.model.derived(_own_slopes)(points, values.p))
    return reach / np.maximum(1, _LEAST_OF_REACH * decay * values.operators.stretch(values.duration))


def _own_slopes(model: Model) -> RowFunction:
    return RowFunction(model.point, model.p, ca.diag(ca.jacobian(model.dynamics, model.x)))


def _typical_sizes(solution: DiscreteSolution, peaks: Array, variables: Array) -> Array | None:
    """An outbreak that is short beside the horizon moves an integral far less than its peak would.

    None where no state is that brief.
    """
    means = solution.grid.weights @ np.abs(solution.states)
    brief = np.flatnonzero((_BRIEF * means < peaks) & (means > 0) & ~solution.values.model.logarithmic)
    if not len(brief):
        return None
    typical = variables.copy()
    typical[brief] *= _BRIEF * means[brief] / peaks[brief]
    return typical


def _with_own_finals(solution: DiscreteSolution, state_sizes: Array, atoms: Array) -> Array:
    """The sizes of the atoms, where a state that can sink into a trough has its own size at the horizon.

    What is left of a tumour or an epidemic has digits, though it may be 1e-10 of the peak.
    """
    values, hamiltonian = solution.values, solution.hamiltonian
    if not values.model.logarithms:
        can_sink = in_logarithms(values, nonnegative(values)).model.logarithmic
        state_sizes = np.where(can_sink, np.abs(solution.final_states), state_sizes)
    one_at_a_time = np.vstack([np.diag(state_sizes), -np.diag(state_sizes)])
    points = np.tile(solution.points[LAST], (len(one_at_a_time), 1))
    points[:, values.model.columns.states] += NUDGE * one_at_a_time
    nudged = hamiltonian.terms(points, values.p).finals
    with np.errstate(all="ignore"):
        changes = len(state_sizes) * per_nudge(nudged - solution.terms.finals[LAST])
    finals = hamiltonian.atom_places.finals
    own = atoms.copy()
    own[finals] = np.clip(changes, _DEEPEST * atoms[finals], atoms[finals])
    return own


def _changes(solution: DiscreteSolution, inventory: Inventory, variable_sizes: Array) -> Terms:
    """The size of each term, where the unknown variables have these sizes."""
    if len(features_of(solution.values).pulses):  # Even samples would see only their far tails.
        weights = solution.grid.weights
        samples = NODES.start + np.arange(len(weights))
    else:
        weights, evenly_spread = None, (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        samples = NODES.start + np.searchsorted(np.cumsum(solution.grid.weights), evenly_spread)
    of_unknowns = np.zeros(len(variable_sizes))
    of_unknowns[inventory.variables] = variable_sizes[inventory.variables]
    unmoved = Terms(*(term[samples] for term in solution.terms))
    return term_sizes(solution.values, solution.points[samples], unmoved, of_unknowns, weights)


def _functional_sizes(
    solution: DiscreteSolution, atom_sizes: Array, constant_sizes: dict[str, float]
) -> _FunctionalSizes:
    """From nudges of each atom to both sides, and of each free constant."""
    values, atoms = solution.values, solution.atoms
    functionals = solution.hamiltonian.functionals
    steps = NUDGE * np.diag(finite_or_zero(atom_sizes))
    up = functionals(atoms + steps, values.p)
    down = functionals(atoms - steps, values.p)
    moved: list[Functionals] = []
    for constant in values.free:
        p = values.p.copy()
        p[constant.slot] += NUDGE * constant_sizes[constant.name]
        moved.append(functionals.once(atoms, p))

    def size(here: Array, up: Array, down: Array, moved: list[Array]) -> Array:
        by_atoms = per_nudge(np.array([up - here, down - here])).sum(axis=0)
        return by_atoms + sum(per_nudge(np.array([there - here])) for there in moved)

    here = solution.functionals
    with np.errstate(all="ignore"):
        return _FunctionalSizes(
            size(here.values, up.values, down.values, [there.values for there in moved]),
            size(
                here.denominators, up.denominators, down.denominators, [there.denominators for there in moved]
            ),
        )


def _or_one(sizes: Array) -> Array:
    return np.where((sizes > _SMALLEST) & np.isfinite(sizes), sizes, 1.0)
