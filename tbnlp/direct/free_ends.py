"""Problems in which a spike of an unbounded control moves a final or inner value at no cost.

Whatever is asked of that value is then met for nothing, by ever shorter spikes. So the least cost is that of
the *relaxed* problem, which asks nothing of it. An optimum exists only if that problem's own needs no spike:
it meets the constraints on the value, and no change of the value would better the objective.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from tbnlp.direct.accuracy.estimate import PROMISE
from tbnlp.errors import Error
from tbnlp.formulas.compiled import column
from tbnlp.formulas.parser import parse
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.problem import Problem, from_statement, statement_of
from tbnlp.model.statement import with_formulas
from tbnlp.model.values import ProblemValues
from tbnlp.properties.posedness import Spike, costless_spikes
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory

_ROUNDING = 1e-8
"""A state's error counts as at least this share of its largest value, which is IPOPT's tolerance."""


def refuse_needed_spikes(problem: Problem, start: Trajectory, solve: Callable[[Problem], Solution]) -> None:
    """Refuse a problem that has no optimum for that reason. `start` is any fair trajectory of it."""
    spikes = list(costless_spikes(start.values, start.points(start.t[-1:])[0]))
    if not spikes:
        return
    try:
        relaxed = solve(_relaxed(problem, start, spikes))
    except Error:
        relaxed = None
    if relaxed is None or _needs_spike(start.values, relaxed, spikes):
        raise spikes[0].refusal


def _relaxed(problem: Problem, start: Trajectory, spikes: list[Spike]) -> Problem:
    """Without the constraints on the moved values, and with those as constants in the objective."""
    values, model = start.values, start.values.model
    statement = statement_of(problem.set({name: values.chosen[name] for name in values.freedom.outer}))
    moved = column(spike.atom.symbol for spike in spikes)
    dropped = {each.name for each in model.conditions if ca.depends_on(model.written_out(each.gap), moved)}
    at_start = dict(zip(model.derived(Hamiltonian).atoms, start.problem_atoms.tolist(), strict=True))
    numbers = {spike.atom.node.text.replace(" ", ""): at_start[spike.atom] for spike in spikes}
    frozen = with_formulas(replace(statement, constraints={}), lambda text, _: _with_numbers(text, numbers))
    relaxed = replace(
        frozen,
        constraints={name: text for name, text in statement.constraints.items() if name not in dropped},
        measures={
            **frozen.measures,
            **{_reading(values, spike): _reading(values, spike) for spike in spikes},
        },
    )
    return from_statement(relaxed, model.callables)


def _with_numbers(formula: str, numbers: Mapping[str, float]) -> str:
    """`numbers` has one for some calls, by their text without blanks."""
    for call in reversed(list(parse(formula, place="").mentions())):
        if (number := numbers.get(call.text.replace(" ", ""))) is not None:
            formula = f"{formula[: call.start]}({number!r}){formula[call.end :]}"
    return formula


def _reading(values: ProblemValues, spike: Spike) -> str:
    """The formula of the moved state's own value, at the time when it counts."""
    state = values.model.states[spike.state]
    return f"final({state})" if spike.atom.kind == "final" else f"{state}({spike.atom.node.parts[0].text})"


def _needs_spike(values: ProblemValues, relaxed: Solution, spikes: list[Spike]) -> bool:
    """Whether the relaxed optimum would have to be moved, by more than its error."""
    hamiltonian = values.model.derived(Hamiltonian)
    run = replace(relaxed.trajectory, values=values.with_chosen(relaxed.trajectory.values.chosen))
    here = run.functionals()
    room = np.zeros(len(here.gaps))
    for spike in spikes:
        size = np.abs(run.states.values[:, spike.state]).max() or 1.0
        error = PROMISE * max(relaxed.errors[_reading(values, spike)], _ROUNDING * size)
        is_moved = [atom is spike.atom for atom in hamiltonian.atoms]
        changes = []
        for shift in (-error, error):
            atoms = np.where(is_moved, _shifted(run, spike.state, shift).problem_atoms, run.problem_atoms)
            there = hamiltonian.functionals.once(atoms, run.values.p)
            # Where the best value is within the error, the cost no longer falls at either side of that.
            if not values.model.sense * there.slopes[0] @ (atoms - run.problem_atoms) >= 0:
                return True
            changes.append(np.abs(there.gaps - here.gaps))
        room += np.fmax(*changes)
    kept = statement_of(relaxed.problem).constraints
    gaps = zip(hamiltonian.functional_constraints, here.gaps, room, strict=True)
    return not all(each.name in kept or each.excess(gap) <= allowed for each, gap, allowed in gaps)


def _shifted(run: Trajectory, state: int, shift: float) -> Trajectory:
    rows = run.states.values.copy()
    rows[:, state] += shift
    return replace(run, states=replace(run.states, values=rows, limits=None))
