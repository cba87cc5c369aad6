"""What IPOPT's return statuses mean. The names are CasADi's, for IPOPT's ApplicationReturnStatus."""

from collections.abc import Mapping
from typing import Any

from tbnlp.errors import OutOfMemoryError, ProblemError, SolveError

FEASIBLE = "Feasible_Point_Found"
"""Of an NLP with no freedom left. It says that the constraints hold to `constr_viol_tol`, by default 1e-4."""
SOLVED = "Solve_Succeeded"
SETTLED = "Settled_In_Flat_Valley"
"""Our own, for a run that is out of iterations but has long stopped gaining."""
CONVERGED = (SOLVED, "Solved_To_Acceptable_Level", FEASIBLE, SETTLED)

LOCALLY_INFEASIBLE = "Infeasible_Problem_Detected"
OVERDETERMINED = "Not_Enough_Degrees_Of_Freedom"
INFEASIBLE = (LOCALLY_INFEASIBLE, "Restoration_Failed", OVERDETERMINED)

OUT_OF_ITERATIONS = "Maximum_Iterations_Exceeded"
NO_STEP = "Error_In_Step_Computation"
TINY_STEP = "Search_Direction_Becomes_Too_Small"
LOST = (OUT_OF_ITERATIONS, NO_STEP, TINY_STEP)

DIVERGING = "Diverging_Iterates"
NOT_FINITE = "Invalid_Number_Detected"

FALSE_ROOT = "Negative_States"
"""Our own, for an iterate that solves the discrete equations but not the dynamics."""

OTHER_ROOT = "Other_Root"
"""Our own too, for one whose instant states are not on the root that continues their initial values."""

TIME_LIMITS = {"Maximum_CpuTime_Exceeded": "max_cpu_time", "Maximum_WallTime_Exceeded": "max_wall_time"}

_FAULTS = {
    "User_Requested_Stop": "IPOPT was asked to stop.",
    "Invalid_Problem_Definition": "IPOPT refuses the NLP's bounds. Look for a min or max of extreme size.",
    "NonIpopt_Exception_Thrown": "A function raised an exception while IPOPT evaluated it. Check functions=.",
    "Unrecoverable_Exception": "IPOPT met an error that it could not recover from.",
    "Internal_Error": "IPOPT reports an internal error.",
}


class HaltedError(SolveError):
    """A failure that no other start or grid would mend."""


class RunawayError(SolveError):
    """The objective kept gaining as the unknowns grew."""


def raise_if_fatal(status: str, options: Mapping[str, Any]) -> None:
    """Raise for a status that leaves no iterate. `options` are the user's."""
    if status == "Insufficient_Memory":
        raise OutOfMemoryError
    if status == "Invalid_Option":
        raise ProblemError(
            f"ipopt: IPOPT refuses the options {dict(options)}. One has a value that this build lacks, "
            "such as a linear solver that is not installed, or does not fit the others."
        )
    if status in _FAULTS:
        mend = " Try without the options in ipopt=." if options else ""
        raise HaltedError(f"{_FAULTS[status]}{mend} (IPOPT: {status}.)")
