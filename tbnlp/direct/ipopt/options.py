"""IPOPT's options, for each way in which a run can start. Their names are explained in IPOPT's own manual."""

from collections.abc import Mapping
from typing import Any

from tbnlp.direct.ipopt import reduced_space
from tbnlp.direct.ipopt.guards import COLD_GUARD
from tbnlp.direct.nlp.program import Program
from tbnlp.direct.nlp.starting_point import Manner

Options = Mapping[str, Any]

FEASIBLE = 1e-8
"""How closely the scaled rows must hold."""

_COMMON: Options = {
    "print_level": 0,
    "sb": "yes",  # No banner.
    "option_file_name": "",  # A stray ipopt.opt must not change a result.
    "nlp_scaling_method": "none",  # The NLP is scaled already.
    "bound_relax_factor": 0.0,  # sqrt(u) and u^1.5 need u to stay inside its bounds.
    "mumps_pivot_order": 0,  # Minimum degree: METIS costs more than it saves over a few iterations.
    "mumps_mem_percent": 100,  # The default reserves ten times the estimate.
    "diverging_iterates_tol": 1e13,  # The unknowns start at about 1, so no digit of the start is left.
    "max_iter": 500,
    "tol": 1e-8,
    "constr_viol_tol": FEASIBLE,
    # A run that stalls near the optimum may stop early, but only at a point that is as feasible.
    "acceptable_tol": 1e-6,
    "acceptable_iter": 8,
    "acceptable_constr_viol_tol": FEASIBLE,
    "acceptable_compl_inf_tol": 1e-8,
}

_COLD: Options = {
    # IPOPT must not push a state that is 0 off its guard, which would seed an outbreak.
    "bound_push": COLD_GUARD / 10,
    "bound_frac": COLD_GUARD / 10,
    "bound_mult_init_method": "mu-based",
}
FOR_COLD_START: Mapping[Manner, Options] = {
    # Where the adaptive barrier is lost, the cautious manner follows. So it gets fewer iterations.
    Manner.BOLD: {**_COLD, "mu_strategy": "adaptive", "max_iter": 200},
    Manner.CAUTIOUS: _COLD,
    # The usual first barrier pulls every control to the middle of its range, so all starts would end alike.
    Manner.LOCAL: {**_COLD, "mu_init": 1e-5},
    # From far off, this barrier takes half the iterations of the last, and ends in as many different optima.
    Manner.ROUGH: {**_COLD, "mu_init": 1e-3, "max_iter": 150, "tol": 1e-5, "constr_viol_tol": 1e-6},
}


def _near_optimum(push: float, multiplier_push: float, barrier: float, iterations: int) -> Options:
    """The start is pushed off its bounds by no more than its own error, and the barrier starts as small."""
    return {
        "warm_start_init_point": "yes",
        "warm_start_bound_push": push,
        "warm_start_bound_frac": push,
        "warm_start_slack_bound_push": push,
        "warm_start_slack_bound_frac": push,
        "warm_start_mult_bound_push": multiplier_push,
        "mu_init": barrier,
        "max_iter": iterations,
    }


_BARRIER_AT_OPTIMUM = 1e-11
"""No barrier has pulled on the reduced-space iteration, and it meets its bounds to rounding."""

FOR_WARM_START = _near_optimum(push=1e-5, multiplier_push=1e-7, barrier=1e-7, iterations=150)
FOR_OPTIMAL_START: Options = {
    **_near_optimum(
        push=reduced_space.INSIDE / 10,
        multiplier_push=reduced_space.INSIDE / 10,
        barrier=_BARRIER_AT_OPTIMUM,
        iterations=20,
    ),
    # The multiplier of a constraint on functionals grows with the nodes. Times its slack, it must stay small.
    "warm_start_slack_bound_push": 1e-20,
}
FOR_CONFIRMATION: Options = {
    **FOR_OPTIMAL_START,
    "max_iter": 0,
    "hessian_approximation": "limited-memory",  # With no step to take, no Hessian need be built.
    "mu_strategy": "monotone",  # The option above would change this default, and so drop `mu_init`.
}

_ROUGH_BARRIER = 1e-6
"""It leaves the objective five digits, which tell two optima apart."""
_BARRIER_ON_EQUAL_CELLS = 1e-10
"""Equal cells are those of a first-order scheme, whose own error is far larger."""
_BARRIER_PER_CELL = 1e-11
_LEAST_BARRIER = 1e-15
"""Rounding lets IPOPT reach no smaller one."""


def final_barrier(program: Program, for_start: Options) -> float:
    """The barrier is not weighted, so it pulls hardest on the controls of the shortest cells."""
    if for_start is FOR_COLD_START[Manner.ROUGH]:
        return _ROUGH_BARRIER
    if program.grid.has_equal_cells:
        return _BARRIER_ON_EQUAL_CELLS
    is_at_optimum = for_start is FOR_OPTIMAL_START or for_start is FOR_CONFIRMATION
    return max(
        _BARRIER_PER_CELL * program.cell_sizes.min(), _BARRIER_AT_OPTIMUM if is_at_optimum else _LEAST_BARRIER
    )


def needs_hessian(options: Options) -> bool:
    return options.get("hessian_approximation", "exact") == "exact"


def all_options(program: Program, for_start: Options) -> dict[str, Any]:
    """Ours, for one run. The user's own go on top."""
    inventory = program.inventory
    options = {**_COMMON, **for_start, "compl_inf_tol": final_barrier(program, for_start)}
    # An equality at all times may repeat an end condition, and then stall MUMPS for minutes.
    options["perturb_always_cd"] = "yes" if inventory.hamiltonian.has_path_equality else "no"
    # MUMPS scales by a weighted matching. Along exponential growth those scales explode, and it stalls for
    # minutes. They are kept only where they help: with a fractional memory, and near a root.
    if not (any(form.has_memory for form in program.forms) or inventory.model.translator.roots):
        options["mumps_permuting_scaling"] = 0
    # Along a curved state constraint, IPOPT's line search refuses good steps for their second-order breach.
    if for_start is FOR_WARM_START and program.grid.damps_chatter and inventory.paths_at_end:
        options["accept_after_max_steps"] = 2
    return options
