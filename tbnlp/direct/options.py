"""The options of `solve`, checked, and what they rule out for a problem before any work is done."""

from dataclasses import dataclass

from tbnlp import limits
from tbnlp.direct.accuracy.gauss.first_mesh import too_many_breaks
from tbnlp.direct.accuracy.gauss.scheme import GaussScheme
from tbnlp.direct.accuracy.l1.scheme import L1Scheme
from tbnlp.direct.accuracy.registry import SCHEMES
from tbnlp.direct.accuracy.scheme import Scheme
from tbnlp.direct.answers import DEFAULT_TOL
from tbnlp.direct.ipopt.runner import Ipopt
from tbnlp.direct.outer.trial import starting_values
from tbnlp.direct.search.first_constants import within_generous_ranges
from tbnlp.direct.search.optimiser import Optimiser
from tbnlp.direct.search.starts import with_first_horizon
from tbnlp.errors import ProblemError, number_between, suggest, whole_number
from tbnlp.model.problem import Problem, values_of
from tbnlp.model.values import ProblemValues
from tbnlp.properties.breaks import breakpoint_mesh
from tbnlp.properties.posedness import refuse_unsolvable
from tbnlp.results.solution import Solution

_ROUNDING = 1e-16
"""No float has a smaller relative error."""
_ROUGHEST_MEMORY = 0.1
"""A memory with a larger error has no digit."""
_FEWEST_ELEMENTS = 24
"""About those of a first mesh that is graded and then halved once."""
_FOR_SMOOTHING = 10
"""Smoothing a kink or a root may use a tenth of the tolerance. The rest is the grid's."""


@dataclass(frozen=True)
class GridOptions:
    """The scheme with its options, and how much of that the user chose."""

    scheme: Scheme
    is_scheme_named: bool
    are_steps_named: bool
    is_default: bool
    """Whether the user named no scheme, steps or tolerance, and so asked only for a right answer."""

    @classmethod
    def checked(
        cls, scheme: str | None, steps: int | None, tol: float | None, memory_tol: float | None
    ) -> "GridOptions":
        implied = L1Scheme if tol is None else GaussScheme
        name = str(scheme or implied.name).lower()
        if name not in SCHEMES:
            raise ProblemError(f"scheme: there is no scheme '{scheme}'. {suggest(name, SCHEMES)}")
        if steps is not None:
            steps = whole_number("steps", steps, 1, limits.STEPS)
        if tol is not None:
            tol = number_between("tol", tol, _ROUNDING, 1)
        if memory_tol is not None:
            memory_tol = number_between("memory_tol", memory_tol, 0, _ROUGHEST_MEMORY)
        return cls(
            SCHEMES[name].from_options(steps, tol, memory_tol),
            is_scheme_named=scheme is not None,
            are_steps_named=steps is not None,
            is_default=scheme is None and steps is None and tol is None,
        )

    @property
    def is_grid_named(self) -> bool:
        return self.scheme.tol is None and not self.is_default

    def first_values(self, problem: Problem, guess: Solution | None) -> ProblemValues:
        """Refuse what cannot be solved. The values are those at which to start."""
        if not isinstance(guess, Solution | None):
            raise ProblemError(f"guess: got {guess!r:.60}, expected a Solution.")
        values = values_of(problem)
        refuse_unsolvable(values)
        self._refuse_too_many_steps(values)
        return (
            with_first_horizon(within_generous_ranges(values))
            if guess is None
            else starting_values(problem, guess)
        )

    def optimiser_for(
        self, problem: Problem, values: ProblemValues, ipopt: Ipopt, guess: Solution | None
    ) -> Optimiser:
        """With its first start."""
        self._refuse_too_many_breakpoints(values)
        return Optimiser.of(
            problem, values, ipopt, guess, tol=(self.scheme.tol or DEFAULT_TOL) / _FOR_SMOOTHING
        )

    def _refuse_too_many_breakpoints(self, values: ProblemValues) -> None:
        stretches = len(breakpoint_mesh(values)) - 1
        if self.scheme.fits_mesh and stretches >= self.scheme.most_steps(values):
            raise ProblemError(f"scheme: {too_many_breaks(values)}")
        if self.are_steps_named and not self.scheme.fits_mesh and stretches > (self.scheme.steps or 0):
            raise ProblemError(
                f"steps: got {self.scheme.steps}, but periods and inner times cut the horizon into "
                f"{stretches} parts, and each needs a step. Use more, or leave steps out."
            )

    def _refuse_too_many_steps(self, values: ProblemValues) -> None:
        scheme, most = self.scheme, self.scheme.most_steps(values)
        if scheme.steps is None and (lack := scheme.lack_of_memory(values, _FEWEST_ELEMENTS)):
            raise ProblemError(
                f"states: there are too many. Even a coarse mesh would need {lack}. Merge some, or leave out "
                "the constraints at all times, peaks and free constants, which take the most memory."
            )
        if scheme.steps is not None and scheme.steps > most:
            mend = (
                "Use fewer, or ask for digits with tol=."
                if scheme.tol is None
                else "With tol=, leave steps out."
            )
            lack = scheme.lack_of_memory(values, scheme.steps)
            cause = f"would need too much memory: {lack}" if lack else "are too many"
            raise ProblemError(
                f"steps: {scheme.steps:,} {cause}. The limit for this problem and scheme is {most:,}. {mend}"
            )
