"""Solve one grid's NLP with IPOPT."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from tbnlp.direct import polish
from tbnlp.direct.formulation import Formulation
from tbnlp.direct.packing import Packing
from tbnlp.direct.program import Program
from tbnlp.direct.sample import Iterate, Start
from tbnlp.errors import ProblemError
from tbnlp.model.nodal import Array
from tbnlp.model.values import Values
from tbnlp.schemes.grid import Grid

_COMMON = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # A stray ipopt.opt must not change a result.
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # sqrt(u) and u^1.5 need u to stay inside its bounds.
    "mumps_pivot_order": 0,  # Minimum degree: METIS costs more than it saves over a few iterations.
    "mumps_mem_percent": 100,
    "diverging_iterates_tol": 1e13,
    "max_iter": 500,
    "acceptable_tol": 1e-6,
    "acceptable_iter": 8,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_compl_inf_tol": 1e-8,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-7,
    "max_iter": 150,
    **{
        f"warm_start_{name}": 1e-5
        for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    },
    "warm_start_mult_bound_push": 1e-7,
}
_POLISHED = {
    **{name: polish.INSIDE / 10 for name in _WARM if name.endswith(("push", "frac"))},
    "warm_start_init_point": "yes",
    "mu_init": 1e-11,
    "max_iter": 20,
}
# The usual first barrier pulls every control to the middle of its range, so all starts would end alike.
_LOCAL = {"mu_init": 1e-5, "bound_push": 1e-3, "bound_frac": 1e-3, "bound_mult_init_method": "mu-based"}
_STARTS: dict[str, Mapping[str, Any]] = {"cold": {}, "local": _LOCAL, "warm": _WARM, "polished": _POLISHED}
_KEPT_PROGRAMS = 8


class Runner:
    """Runs IPOPT on grids. It keeps the last programs it built, so that a scan builds each only once."""

    def __init__(self, options: Mapping[str, Any] | None, progress: Callable[[str], object] | None) -> None:
        if not isinstance(options, Mapping | None):
            raise ProblemError(f"ipopt: got {options!r:.60}, expected options such as {{'max_iter': 100}}.")
        self.options, self.progress = dict(options or {}), progress or (lambda _: None)
        self._programs: dict[tuple[Any, ...], Program] = {}

    def prepare(self, values: Values, fixed: Array, sides: Array, grid: Grid, start: Start) -> Packing:
        """The NLP on a grid, scaled at a start. `fixed` is NaN for each free control."""
        formulation = values.model.derived(Formulation, tuple(np.flatnonzero(np.isnan(fixed)).tolist()))
        delays = values.delays / values.horizon
        key = (
            formulation,
            grid.name,
            grid.memory_tol,
            *(part.tobytes() for part in (grid.mesh, values.orders, delays)),
        )
        program = self._programs.pop(key, None) or Program(formulation, grid, values.orders, delays)
        self._programs = dict([*self._programs.items(), (key, program)][-_KEPT_PROGRAMS:])
        return Packing(program, start.sample(program.grid, values, fixed), sides)

    def run(self, packing: Packing, start: Start) -> Iterate:
        """The iterate at which IPOPT stops, converged or not."""
        grid = packing.program.grid
        unit = "steps" if grid.ends_on_node else "elements"
        self.progress(f"solving on {len(grid.lengths)} {unit}")
        # The barrier is not weighted, so it pulls hardest on the controls of short elements.
        barrier = 1e-10 if grid.ends_on_node else max(1e-11 * packing.program.row_factors.min(), 1e-15)
        arguments, kind = packing.arguments(), "local" if start.local else "cold"
        if start.warm:
            arguments, kind = arguments | packing.multipliers(start), "warm"
            with np.errstate(all="ignore"):
                if polish.applies(packing.program) and (
                    polished := polish.polish(packing.program, arguments)
                ):
                    arguments, kind = polished, "polished"
        solver = self._solver(packing.program, kind, barrier)
        result = solver(**arguments)
        statistics = solver.stats()
        if statistics["return_status"] == "NonIpopt_Exception_Thrown":  # This is how Ctrl-C comes back.
            raise KeyboardInterrupt
        arrays = {name: value.full().ravel() for name, value in result.items()}
        barrier = statistics.get("iterations", {}).get("mu", [barrier])[-1]
        with np.errstate(all="ignore"):
            return packing.iterate(arrays, barrier, statistics["return_status"], statistics["iter_count"])

    def _solver(self, program: Program, kind: str, barrier: float) -> ca.Function:
        if kind not in program.solvers:
            ipopt = {
                **_COMMON,
                **_STARTS[kind],
                "tol": 1e-8,
                "compl_inf_tol": barrier,
                **self.options,
            }
            quiet = {
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
            }
            options = {**program.derivatives, **quiet, "ipopt": ipopt}
            try:
                program.solvers[kind] = ca.nlpsol("ipopt", "ipopt", program.nlp, options)
            except RuntimeError as error:
                if "KeyboardInterrupt" in str(error):
                    raise KeyboardInterrupt from None
                if not self.options:
                    raise
                reason = str(error).strip().splitlines()[-1].rpartition(".cpp:")[2].partition(" ")[2]
                raise ProblemError(f"ipopt: IPOPT refuses the options {self.options}. {reason}") from None
        return program.solvers[kind]
