"""Whether a claimed control law minimises the Hamiltonian.

The minimum need not be unique, and the one found by search has few digits where H is flat. So a law whose
value differs from it is judged by what that value costs.
"""

import numpy as np

from tbnlp.arrays import TINY, Array
from tbnlp.pmp.claims.agreement import Agreement
from tbnlp.pmp.claims.jumps import Jump, Lines, find_jumps, spread_over
from tbnlp.pmp.claims.operations import LongFloat, is_finite
from tbnlp.pmp.claims.trial import SAME_CONTROL, Trial, with_costates

_SETTLED = 8
"""The samples of each kind that are settled with many digits. A law that agrees in value needs none, so
more can be afforded than for an equation."""


class LawCheck:
    """Of one law in one trial. `rows` are the claim's, in this convention and at the best controls."""

    def __init__(self, trial: Trial, name: str, convention: int, rows: Array) -> None:
        self._trial = trial
        self._convention = convention
        self._rows = rows
        self._law = trial.claim.laws.index(name)
        self._control = trial.model.controls.index(name)

    def agreement(self) -> Agreement:
        if not self._trial.is_settled.any():
            return Agreement.UNJUDGED
        if all(map(self._is_no_worse, self._suspects())) and self._switches_rightly():
            return Agreement.AGREES
        return Agreement.DIFFERS

    def _suspects(self) -> list[int]:
        """Some samples at which the law is not the best control that was found."""
        claimed = self._values(self._rows)
        best = self._trial.best_controls[:, self._control]
        gaps = np.nan_to_num(np.abs(claimed - best) / (np.abs(claimed) + np.abs(best) + TINY), nan=1)
        differing = np.flatnonzero(self._trial.is_settled & (gaps > SAME_CONTROL))
        # The widest gaps show a fault soonest, unless they are all ties. So some others are tried too.
        widest = differing[np.argsort(-gaps[differing])[:_SETTLED]]
        return [*widest, *spread_over(differing, _SETTLED)]

    def _is_no_worse(self, sample: int) -> bool:
        """Whether the law's value, or one right beside it, is admissible and costs no more than the best."""
        trial = self._trial
        row = trial.best_rows[sample]
        least_cost = self._cost(trial.best_controls[sample, self._control], row)
        if not is_finite(least_cost):
            return True
        claimed = self._exact_value(self._rows[sample])
        if not is_finite(claimed):
            return False
        lower, upper = trial.bounds.lower[self._control], trial.bounds.upper[self._control]
        nearby = [claimed * (1 + share) for share in (0, -SAME_CONTROL, SAME_CONTROL)]
        return any(lower <= level <= upper and self._cost(level, row) <= least_cost for level in nearby)

    def _switches_rightly(self) -> bool:
        """Whether the law jumps just where it should. Few samples fall between two thresholds."""
        trial = self._trial
        if trial.derived.is_coupled(self._control):
            return True  # The law may hold only for the other controls' best values.
        # Each sample gets a second, unrelated set of costates. On the line between the two, a law can switch.
        assert trial.run.costates is not None
        other = with_costates(trial.run, trial.run.costates.values[::-1])
        other_rows = trial.with_best_controls(trial.claims_rows(trial.signs(self._convention), other))
        claims_lines = Lines(self._rows, other_rows)
        derived_lines = Lines(trial.best_rows, trial.best_rows_along(other))
        jumps = find_jumps(self._values, claims_lines, height=trial.bounds.span[self._control])
        return not any(self._is_misplaced(jump, claims_lines, derived_lines) for jump in jumps)

    def _is_misplaced(self, jump: Jump, claims_lines: Lines, derived_lines: Lines) -> bool:
        """Whether, on one side of the jump, the law's value on the other side would cost less."""
        before = self._exact_value(claims_lines.at(jump.sample, jump.before))
        after = self._exact_value(claims_lines.at(jump.sample, jump.after))
        row_before = derived_lines.at(jump.sample, jump.before)
        row_after = derived_lines.at(jump.sample, jump.after)
        is_late = self._cost(before, row_before) > self._cost(after, row_before)
        is_early = self._cost(after, row_after) > self._cost(before, row_after)
        return bool(is_late or is_early)

    def _values(self, claims_rows: Array) -> Array:
        return self._trial.claimed.laws(claims_rows)[:, self._law]

    def _exact_value(self, claims_row: Array) -> LongFloat:
        return self._trial.claimed.laws.exactly(self._law, claims_row)

    def _cost(self, level: LongFloat, derived_row: Array) -> LongFloat:
        derived = self._trial.derived
        row = derived_row.tolist()  # An array would round the level to a double.
        for column in derived.control_columns[self._control]:
            row[column] = level
        return derived.costs.exactly(self._control, row)
