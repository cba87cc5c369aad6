"""R0 for many sets of values of one problem, in far less time than one by one.

Most of a single R0's time goes into the search for disease-free states. But in most models the uninfected
obey linear equations while nobody is infected, and then one linear system gives the only such state. That is
solved for all sets at once. A set about which there could be anything to say gets the whole search.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from tbnlp.arrays import TINY, Array, Mask
from tbnlp.epidemic.autonomous import AutonomousFormulas
from tbnlp.epidemic.reproduction_number import ReproductionNumber
from tbnlp.epidemic.steady import AT_REST, SteadySystem, constant_controls
from tbnlp.errors import ProblemError
from tbnlp.formulas.compiled import NO_NUMBERS, NO_SYMBOLS, RowFunctions
from tbnlp.model.problem import Problem, values_of
from tbnlp.model.symbolic import Model

R0_ERROR = 1e-10
"""As a share of R0. Its equations are met to 1e-14, and may lose four digits to their condition."""

_FEWEST_SETS = 4
"""With fewer, little is saved, since one gets the whole search in any case."""
_MOST_STATES = 50
"""With more, the matrices of all sets would fill much memory, and save little."""
_REGULAR = 1e-8
"""A matrix whose least singular value or rate of decay is below this share of its largest needs a look."""


class Reproduction(NamedTuple):
    """R0, and the reasons to doubt it."""

    value: float
    doubts: tuple[str, ...] = ()


def r0_of_each(
    problems: Sequence[Problem], controls: Mapping[str, object] | None
) -> list[Reproduction | ProblemError]:
    """What `r0` gives for each, or else its error. The problems differ only in their numbers."""
    results: dict[int, Reproduction | ProblemError] = {}
    systems: dict[int, SteadySystem] = {}
    for row, problem in enumerate(problems):
        try:
            systems[row] = SteadySystem(values_of(problem), constant_controls(problem, controls))
        except ProblemError as error:
            results[row] = error
    if len(systems) >= _FEWEST_SETS:
        # The doubts that `_together` does not look for are about the formulas, and so show in any set.
        last = max(systems)
        results[last] = _alone(systems[last])
        if _is_beyond_doubt(results[last]):
            results = {**_together(systems), **results}
    return [results.get(row) or _alone(systems[row]) for row in range(len(problems))]


def _is_beyond_doubt(result: Reproduction | ProblemError) -> bool:
    """With an R0 of 0, the terms of infection may have vanished, and their faults with them."""
    return isinstance(result, Reproduction) and result.value > 0 and not result.doubts


def _alone(system: SteadySystem) -> Reproduction | ProblemError:
    try:
        number = ReproductionNumber(system)
        return Reproduction(number.value, tuple(number.doubts()))
    except ProblemError as error:
        return error


class _Terms(NamedTuple):
    """f, its Jacobian, that of the new infections, and the levels under `disease_free`."""

    rates: Array
    jacobian: Array
    infections: Array
    stated_levels: Array


def _linear_terms(model: Model) -> RowFunctions[_Terms] | None:
    """From rows of the states and then the constants. None unless the disease-free equations are linear."""
    formulas = model.derived(AutonomousFormulas)
    states = formulas.states
    infected = states[np.flatnonzero(formulas.is_infected).tolist()]
    without_disease = ca.substitute(formulas.rates, infected, ca.SX.zeros(infected.shape))
    if ca.depends_on(ca.jacobian(without_disease, states), states):
        return None
    terms = _Terms(
        formulas.rates,
        ca.jacobian(formulas.rates, states),
        ca.jacobian(formulas.new_infections, states),
        formulas.stated_levels,
    )
    row = ca.vertcat(states, formulas.constants)
    return RowFunctions(row, NO_SYMBOLS, terms, matrices=["jacobian", "infections"])


def _together(systems: Mapping[int, SteadySystem]) -> dict[int, Reproduction]:
    """Those of the sets that are plain."""
    first = next(iter(systems.values()))
    model = first.values.model
    function = model.derived(_linear_terms) if len(model.states) <= _MOST_STATES else None
    if function is None or any(system.values.model is not model for system in systems.values()):
        return {}
    # Asking a set for its transit finds its own laws, so the sets are asked only where one can have any.
    has_laws_and_lags = len(first.conservation_laws) and model.lags
    if has_laws_and_lags and any(system.transit for system in systems.values()):
        return {}
    constants = np.array([system.constants for system in systems.values()])
    initial = np.array([system.values.initial for system in systems.values()])

    def terms_at(states: Array) -> _Terms:
        return function(np.hstack([states, constants]), NO_NUMBERS)

    is_stated = first.formulas.has_disease_free_level
    laws = (first.without_conservation() if is_stated.any() else first).conservation_laws
    unknowns = first.is_kept & ~first.is_infected & ~is_stated
    rows = unknowns & first.is_read
    try:
        with np.errstate(all="ignore"):
            states = np.where(is_stated, terms_at(initial).stated_levels, first.sizes * unknowns)
            is_plain = np.ones(len(states), dtype=bool)
            if unknowns.any():
                near = terms_at(states)
                slopes = np.hstack([near.jacobian[:, rows], np.tile(laws, (len(states), 1, 1))])
                residuals = np.hstack([near.rates[:, rows], (states - initial) @ laws.T])
                changes, is_plain = _solved((slopes * first.sizes)[..., unknowns], residuals)
                states[:, unknowns] -= changes * first.sizes[unknowns]
            terms = terms_at(states)
            is_plain &= _is_stable_without_disease(first, states, terms, laws)
            radii, keeps_signs = _radii(terms, first.is_infected)
    except np.linalg.LinAlgError:
        return {}
    plain = zip(systems, radii.tolist(), is_plain & keeps_signs, strict=True)
    return {row: Reproduction(radius) for row, radius, is_sure in plain if is_sure}


def _solved(matrices: Array, right_sides: Array) -> tuple[Array, Mask]:
    """By least squares, and whether each solution is the only one."""
    sizes = np.abs(matrices).max(axis=2, keepdims=True) + TINY
    singular_values = np.linalg.svd(matrices / sizes, compute_uv=False)
    is_regular = singular_values[:, -1] > _REGULAR * singular_values[:, 0]
    solutions = np.linalg.pinv(matrices / sizes) @ (right_sides[..., None] / sizes)
    return solutions[..., 0], is_regular & (singular_values.shape[1] == matrices.shape[2])


def _is_stable_without_disease(system: SteadySystem, states: Array, terms: _Terms, laws: Array) -> Mask:
    """Whether each state is an admissible equilibrium, from which no disturbance of the uninfected grows."""
    term_sizes = np.abs(terms.jacobian) @ system.sizes
    is_at_rest = np.all((np.abs(terms.rates) <= AT_REST * term_sizes)[:, system.is_read], axis=1)
    is_populated = np.all(states >= -AT_REST * system.sizes, axis=1) & np.any(states > 0, axis=1)
    keeps_laws = np.abs(laws @ terms.jacobian) <= AT_REST * (np.abs(laws) @ np.abs(terms.jacobian))
    uninfected = system.is_read & ~system.is_infected
    jacobians = terms.jacobian[:, uninfected][..., uninfected]
    growth = np.linalg.eigvals(jacobians).real.max(axis=1, initial=0)
    is_stable = growth <= AT_REST * np.abs(jacobians).max(axis=(1, 2), initial=0)
    return is_at_rest & is_populated & keeps_laws.all(axis=(1, 2)) & is_stable


def _radii(terms: _Terms, infected: Mask) -> tuple[Array, Mask]:
    """R0 as in `tbnlp.epidemic.next_generation`, and whether F and V clearly meet its conditions."""
    infections = terms.infections[:, infected][..., infected]
    transitions = infections - terms.jacobian[:, infected][..., infected]
    sizes = np.abs(transitions).max(axis=(1, 2))
    between_states = transitions * (1 - np.eye(transitions.shape[-1]))
    keeps_signs = np.maximum(between_states, -infections).max(axis=(1, 2)) <= AT_REST * sizes
    dies_out = np.linalg.eigvals(transitions).real.min(axis=1) > _REGULAR * sizes
    radii = np.abs(np.linalg.eigvals(np.linalg.solve(transitions, infections))).max(axis=1)
    return radii, keeps_signs & dies_out & ~terms.rates[:, infected].any(axis=1)
