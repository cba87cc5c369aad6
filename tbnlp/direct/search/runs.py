"""Runs of IPOPT from one start: again in another manner if one fails, and never to a false root."""

from dataclasses import dataclass, replace

import numpy as np

from tbnlp.arrays import Array, Mask
from tbnlp.direct.ipopt.runner import Ipopt
from tbnlp.direct.nlp import statuses
from tbnlp.direct.nlp.discrete import NODES
from tbnlp.direct.nlp.equations import Equations
from tbnlp.direct.nlp.iterate import Iterate
from tbnlp.direct.nlp.kinks import KinkTreatment, is_kinked
from tbnlp.direct.nlp.scaled import ScaledNlp
from tbnlp.direct.nlp.starting_point import Manner, StartingPoint
from tbnlp.direct.search.effort import Effort
from tbnlp.direct.search.failure import failure
from tbnlp.direct.search.starts import Starts
from tbnlp.model.problem import Problem
from tbnlp.model.values import ProblemValues
from tbnlp.properties.instant import first_past_limit
from tbnlp.results.resampling import in_users_states
from tbnlp.schemes.grid import Grid

_OVERSIZED = 1e-2
"""An objective whose size at the optimum is below this share of that at the start has lost two digits."""
_RESCALINGS_IN_LOGARITHMS = 3
"""In logarithms an objective can fall without end, by about IPOPT's tolerance of 1e-8 in each run."""
_NEGATIVE = 1e-2
"""A state that dips below 0 by more than this share of its size does not do so by a coarse grid's ripple."""
_ROUNDED = 1e-9
"""A simulation keeps a nonnegative state's sign, but for rounding below this share of its size."""


@dataclass(eq=False)
class Runs:
    """`guarded` marks the states that cannot turn negative.

    One loses its mark if a simulation shows that it can.
    """

    problem: Problem
    ipopt: Ipopt
    starts: Starts
    effort: Effort
    denominator_signs: Array
    guarded: Mask

    def scaled_nlp(
        self, grid: Grid, values: ProblemValues, start: StartingPoint, kinks: KinkTreatment | None = None
    ) -> ScaledNlp:
        """The NLP on a grid, scaled at a start."""
        fixed = self.starts.fixed
        equations = values.model.derived(Equations, tuple(fixed.free), kinks is not None)
        program = self.ipopt.programs.on_grid(equations, grid, values)
        return ScaledNlp(program, start.on_grid(program.grid, values, fixed), self.denominator_signs, kinks)

    def persist(
        self, grid: Grid, values: ProblemValues, start: StartingPoint, kinks: KinkTreatment | None = None
    ) -> Iterate:
        """Solve from one start, and in other manners if its own fails. At a kink, patience does not help."""

        def run(start: StartingPoint) -> Iterate:
            return self._run(self.scaled_nlp(grid, values, start, kinks), start)

        iterate = run(start)
        # A grid damps chatter only under refinement, and work is limited only where another try can follow.
        has_other_grids = grid.damps_chatter or self.effort.is_limited
        if iterate.is_creeping and start.is_warm and has_other_grids and not values.model.derived(is_kinked):
            return iterate  # A better grid will do more than patience.
        if not iterate.converged and (start.is_warm or start.manner is Manner.LOCAL):
            iterate = run(start.cold(Manner.BOLD))
        if iterate.status in statuses.LOST and (kinks or not values.model.derived(is_kinked)):
            iterate = run(start.cold(Manner.CAUTIOUS))
        if start.is_warm:
            return iterate

        # A start of the wrong size gives scales, and so tolerances, that mean little.
        for _ in range(_RESCALINGS_IN_LOGARITHMS if values.model.logarithms else 1):
            if iterate.converged and iterate.sizes.objective < _OVERSIZED * iterate.objective_size:
                iterate = run(iterate.as_start.cold(start.manner))
        return iterate

    def _run(self, nlp: ScaledNlp, start: StartingPoint) -> Iterate:
        self.effort.raise_if_spent()
        iterate = self.ipopt.run(nlp, start, self.guarded)
        self.effort.add(iterate)
        if iterate.status in statuses.TIME_LIMITS:
            error = failure(self.problem, iterate, self.starts.integrator)
            raise statuses.HaltedError(str(error), error.solution)
        if not iterate.converged:
            return self._run(nlp, start) if self._drops_false_guards(iterate) else iterate

        if first_past_limit(iterate.values, iterate.solution.points[NODES]) is not None:
            return replace(iterate, status=statuses.OTHER_ROOT)

        states = iterate.trajectory.states.values
        negative = self.guarded & (states.min(axis=0) < -_NEGATIVE * np.abs(states).max(axis=0))
        if negative.any():
            if self._is_false_root(iterate, negative):
                return replace(iterate, status=statuses.FALSE_ROOT)
            self.guarded &= ~negative
        return iterate

    def _drops_false_guards(self, failed: Iterate) -> bool:
        """Whether a state has lost its mark because a delayed outflow takes it below 0, as in x' = -x(t - 1).

        Its guard then leaves the dynamics no solution.
        """
        if not (self.guarded.any() and failed.values.delays.any()):
            return False
        states = self._simulated_states(failed)
        if states is None:
            return False
        negative = self.guarded & (states.min(axis=0) < -_ROUNDED * np.abs(states).max(axis=0))
        self.guarded &= ~negative
        return bool(negative.any())

    def _is_false_root(self, iterate: Iterate, negative: Mask) -> bool:
        """Whether a simulation of the same controls keeps one of these negative states from being so."""
        states = self._simulated_states(iterate)
        if states is None:
            return True
        stays_positive = states.min(axis=0) > _NEGATIVE * iterate.trajectory.states.values.min(axis=0)
        leaves_zero = states.any(axis=0)  # One that stays at 0 is negative only by rounding.
        return bool(np.any(negative & leaves_zero & stays_positive))

    def _simulated_states(self, iterate: Iterate) -> Array | None:
        """Rows of states under the iterate's controls, or None if that simulation fails."""
        simulated = next(self.starts.under_controls_of(iterate.trajectory), None)
        return None if simulated is None else in_users_states(simulated.trajectory).states.values
