"""One call of IPOPT through CasADi, from a solver that is built once for each program and set of options."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from tbnlp.direct.ipopt.options import FEASIBLE, Options, needs_hessian
from tbnlp.direct.ipopt.progress import Progress
from tbnlp.direct.nlp.program import Program
from tbnlp.direct.nlp.vectors import Multipliers, NlpArguments, NlpPoint
from tbnlp.errors import ProblemError, is_out_of_memory
from tbnlp.formulas.compiled import Buffered
from tbnlp.interrupts import raise_swallowed

_QUIET = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
"""CasADi's check of inputs would print a warning of more equations than unknowns, which a status tells."""
_NO_UNUSED_DERIVATIVES = {"calc_lam_p": False, "no_nlp_grad": True}
_RUNAWAY = 1e10
"""An objective that gains this multiple of its own size is taken to be unbounded."""
_WANDERING, _SETTLED = 50, 1e-9
"""Over so many iterations, an objective that keeps within this share of its size gains less than noise."""
_NEARLY_STATIONARY = 1e-4
"""What a gradient leaves of the objective is of the order of its square, which is then IPOPT's tolerance."""


class History:
    """What the record of its iterations says about a run, from the `stats()` of a casadi.nlpsol."""

    def __init__(self, statistics: Mapping[str, Any]) -> None:
        self.status: str = statistics["return_status"]
        self.iterations: int = statistics["iter_count"]
        self._by_iteration: Mapping[str, list[float]] = statistics.get("iterations", {})

    def last_barrier(self, at_most: float) -> float:
        """Where no iteration was needed, IPOPT's last barrier is only its first guess, and so too large."""
        return min(self._by_iteration.get("mu", [at_most])[-1], at_most)

    @property
    def has_run_away(self) -> bool:
        """IPOPT tests only the unknowns for divergence, and a logarithm stays small."""
        objectives = self._by_iteration.get("obj", [0])
        return bool(objectives[-1] < -_RUNAWAY * (1 + abs(objectives[0])))

    def has_settled(self, nodes: int) -> bool:
        """Whether the last iterations only wandered along the floor of a flat valley.

        Such is the timing of a transition that can come at any time. Each long step along the valley spoils
        the gradient a little, so IPOPT's own test is never met.
        """
        last = {key: np.array(numbers[-_WANDERING:]) for key, numbers in self._by_iteration.items()}
        if self.iterations < 2 * _WANDERING or "obj" not in last:
            return False
        is_flat = max(last["obj"][-1], np.median(last["obj"])) - last["obj"].min() <= _SETTLED * nodes
        is_near = last["inf_pr"][-1] <= FEASIBLE and np.median(last["inf_du"]) <= _NEARLY_STATIONARY
        return bool(is_flat and is_near and last["mu"][-1] <= _SETTLED)

    @property
    def ended_unregularised(self) -> bool:
        """IPOPT reads the inertia of each KKT matrix, and regularises one that is not a minimum's."""
        return bool(self._by_iteration["regularization_size"][-1] == 0)


class Result(NamedTuple):
    """Where IPOPT stopped, the f there, and how it got there."""

    point: NlpPoint
    objective: float
    history: History


def call_ipopt(
    program: Program, arguments: NlpArguments, ours: Options, users: Options, progress: Progress
) -> Result:
    """The user's options go on top of ours."""
    options = {**ours, **users}
    key = repr(options), progress.is_shown
    solvers = program.symbolic.solvers
    # It is taken out while it runs, from other threads, and for good if an exception stops it.
    solver = solvers.pop(key, None)
    if solver is None:
        try:
            solver = _Solver(program, options, has_reporter=progress.is_shown)
        except RuntimeError as error:
            raise_swallowed()
            if not users or is_out_of_memory(error):
                raise
            raise ProblemError(f"ipopt: IPOPT refuses the options {users}. {_reason_in(error)}") from None
    result = solver(arguments, progress)
    solvers[key] = solver
    return result


def _reason_in(error: RuntimeError) -> str:
    """CasADi's message ends with a line of the form `file.cpp:123: reason`."""
    last_line = str(error).strip().splitlines()[-1]
    *_, after_file = last_line.split(".cpp:")
    _line_number, _, reason = after_file.partition(" ")
    return reason


class _Solver:
    def __init__(self, program: Program, options: Options, *, has_reporter: bool) -> None:
        symbolic = program.symbolic
        of_casadi: dict[str, Any] = {**symbolic.first_derivatives, **_QUIET, **_NO_UNUSED_DERIVATIVES}
        if needs_hessian(options):
            of_casadi |= symbolic.second_derivatives
        self._reporter = _Reporter() if has_reporter else None
        if self._reporter is not None:
            of_casadi["iteration_callback"] = self._reporter
        self._buffered = Buffered(ca.nlpsol("ipopt", "ipopt", symbolic.nlp, {**of_casadi, "ipopt": options}))

    def __call__(self, arguments: NlpArguments, progress: Progress) -> Result:
        if self._reporter is not None:
            self._reporter.begin(progress)
        given = arguments.for_casadi()
        outputs = self._buffered(*(given.get(name, np.zeros(1)) for name in ca.nlpsol_in()))
        raise_swallowed()
        if self._reporter is not None:
            self._reporter.end()
        found = dict(zip(ca.nlpsol_out(), outputs, strict=True))
        point = NlpPoint(found["x"], found["g"], Multipliers(found["lam_g"], found["lam_x"]))
        return Result(point, found["f"].item(), History(self._buffered.statistics()))


class _Reporter(ca.Callback):
    """IPOPT calls this after each iteration. It takes f alone, so that no vector is copied."""

    def __init__(self) -> None:
        super().__init__()
        self.begin(Progress(None))
        self.construct("reporter")

    def begin(self, progress: Progress) -> None:
        self._progress = progress
        self._count = 0
        self._error: BaseException | None = None

    def end(self) -> None:
        """Raise what the user's function raised. CasADi would have dropped it."""
        error = self._error
        self.begin(Progress(None))
        if error is not None:
            raise error

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.scalar() if ca.nlpsol_out(k) == "f" else ca.Sparsity(0, 0)

    def eval(self, arguments: list[ca.DM]) -> list[int]:
        """1 stops IPOPT."""
        try:
            self._progress.iteration(self._count, float(arguments[ca.nlpsol_out().index("f")]))
        except BaseException as error:
            self._error = error
        self._count += 1
        return [int(self._error is not None)]
