"""The report of a check against Pontryagin's principle."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from tbnlp.arrays import Array
from tbnlp.files import text
from tbnlp.files.disk import PathLike
from tbnlp.model.problem import statement_of
from tbnlp.results.frame import Frame, Width
from tbnlp.results.methods import METHODS
from tbnlp.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("check", "gap", "tolerance", "result", "")
OTHER_OPTIMA = "other optima"
"""The name of the check that searches for a cheaper optimum."""
_STATUSES = {True: "passed", False: "failed", None: "not checked"}
_CLAIM_STATUSES = {True: "agrees", False: "differs", None: "not checked"}
"""A claimed law has other words, since it has no say in the verdict."""
_SUBSCRIPTS = re.compile(r"\[[^\[\]]*\]")
_MOST_NAMED = 3
"""Of the members of one family, in a headline."""


@dataclass(frozen=True)
class Check:
    """One condition that `verify` has checked.

    Attributes
    ----------
    name : str
        What was checked, such as `"costate I"`.
    gap : float or None
        By how much the condition is missed; between curves, as a root mean square.
    tolerance : float or None
        The gap that the known errors allow. Without one, the gap decides nothing.
    detail : str
        More in words, such as why there is no gap.
    decisive : bool
        Whether the verdict `"verified"` needs this check.

    Examples
    --------
    >>> import tbnlp
    >>> report = tbnlp.verify(tbnlp.solve(tbnlp.load("rosa-torres"), tol=1e-6))
    >>> {check.name: check.status for check in report.checks}["control u"]
    'passed'
    """

    name: str
    gap: float | None = None
    tolerance: float | None = None
    detail: str = ""
    decisive: bool = False

    @property
    def ok(self) -> bool | None:
        """None where the check does not apply, or decides nothing."""
        if self.gap is None or self.tolerance is None or not math.isfinite(self.tolerance):
            return None
        return bool(self.gap <= self.tolerance)

    @property
    def status(self) -> str:
        """One of "passed", "failed" and "not checked"."""
        return _STATUSES[self.ok]


class CalledFor(NamedTuple):
    """The controls that minimise the Hamiltonian, a row for each time. NaN leaves a hole in their line."""

    times: Array
    controls: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification:
    """The result of `verify`: each check against Pontryagin's principle, and the verdict.

    Attributes
    ----------
    solution : Solution
        What was checked.
    checks : tuple of Check
        Those that decide `ok` and `verdict`.
    claim : tuple of Check
        Comparisons with the claimed control laws. They have no say in the verdict.
    cost : float
        The objective of the controls, simulated anew.
    optimum : Solution or None
        The NLP's, where one was solved for: always for a sweep and for controls from elsewhere. If a cheaper
        optimum has refuted the solution, it is that one.
    notes : tuple of str
        What else a reader should know.

    Examples
    --------
    >>> import tbnlp
    >>> report = tbnlp.verify(tbnlp.solve(tbnlp.load("rosa-torres"), tol=1e-6))
    >>> report.verdict, report.ok
    ('verified', True)
    """

    solution: Solution
    checks: tuple[Check, ...]
    claim: tuple[Check, ...] = ()
    cost: float = math.nan
    optimum: Solution | None = None
    notes: tuple[str, ...] = ()
    _called_for: CalledFor | None = None
    _is_convex: bool = False

    @property
    def ok(self) -> bool:
        """Whether a check ran and none failed."""
        return any(check.gap is not None for check in self.checks) and self.verdict != "refuted"

    @property
    def verdict(self) -> str:
        """One of "refuted" if a check failed, "verified" if all that decide passed, and "undecided"."""
        if any(check.ok is False for check in self.checks):
            return "refuted"
        decisive = [check for check in self.checks if check.decisive]
        if decisive and all(check.ok for check in decisive):
            return "verified"
        return "undecided"

    @property
    def is_global(self) -> bool:
        """Whether it is verified, and the formulas prove that no better optimum lies elsewhere."""
        return self._is_convex and self.verdict == "verified"

    def plot(
        self, path: PathLike | None = None, *, width: Width = None, title: str | None = None
    ) -> "Figure":
        """The solution's controls, and over them those that the principle calls for.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to. Its suffix, such as `.pdf` or `.png`, decides the format.
        width, title
            As for `tbnlp.plot`. The default title is the problem's.
        """
        from tbnlp.reports import curves

        frame = Frame.of(self.solution.problem.title if title is None else title, width)
        optimum = None if self.optimum is None else self.optimum.trajectory
        label = METHODS[self.solution.method].curve_label
        return curves.of_check(self.solution.trajectory, label, self._called_for, optimum, frame).finish(path)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data."""
        return {
            "ok": self.ok,
            "verdict": self.verdict,
            "is_global": self.is_global,
            "checks": [{**vars(check), "status": check.status} for check in self.checks],
            "claim": [{**vars(check), "status": check.status} for check in self.claim],
            "cost": self.cost,
            "optimum": None if self.optimum is None else self.optimum.objective,
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        indented = [("", *row) for row in [COLUMNS, *printed_checks(self)]]
        return text.plain_summary(indented, headline(self), self.notes)

    def _repr_html_(self) -> str:
        return text.html_summary([COLUMNS, *printed_checks(self)], headline(self), self.notes)


def headline(verification: Verification) -> str:
    """The verdict in words, with the checks that led to it."""
    if verification.verdict == "verified":
        return f"Verified against Pontryagin's principle: {_kind_of_optimum(verification)}"
    failed = [check.name for check in verification.checks if check.ok is False]
    if failed:
        return f"Refuted: {_listed(failed)} failed"
    unchecked = [check.name for check in verification.checks if check.decisive and not check.ok]
    if unchecked:
        return f"Undecided: {_listed(unchecked)} could not be checked"
    return "Undecided: no control is optimised. To decide it, make one active"


def _by_family(names: Iterable[str]) -> dict[str, list[str]]:
    """The names of checks, gathered under such ones as "state I[]"."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(_SUBSCRIPTS.sub("[]", name), []).append(name)
    return families


def _listed(names: Sequence[str]) -> str:
    return ", ".join(
        ", ".join(own) if len(own) <= _MOST_NAMED else f"{family.replace('[]', '')} in {len(own)} members"
        for family, own in _by_family(names).items()
    )


def _kind_of_optimum(verification: Verification) -> str:
    if verification.is_global:
        return "a global optimum, since the problem is convex"
    was_searched = any(check.name == OTHER_OPTIMA and check.ok for check in verification.checks)
    return "a local optimum, and the best that was found" if was_searched else "a local optimum"


def printed_checks(verification: Verification) -> list[tuple[str, ...]]:
    """The cells under `COLUMNS`, for the checks and then for the claim. A family shows its worst member."""
    is_indexed = statement_of(verification.solution.problem).indices
    rows: list[tuple[str, ...]] = []
    for checks, statuses in ((verification.checks, _STATUSES), (verification.claim, _CLAIM_STATUSES)):
        for check in _worst_of_each_family(checks) if is_indexed else checks:
            numbers = _two_digits(check.gap), _two_digits(check.tolerance)
            rows.append((check.name, *numbers, statuses[check.ok], check.detail))
    return rows


def _worst_of_each_family(checks: Sequence[Check]) -> Iterator[Check]:
    def badness(check: Check) -> tuple[bool, bool, float]:
        used = (check.gap or 0) / check.tolerance if check.tolerance else 0
        return check.ok is False, check.ok is None and check.decisive, used

    by_name = {check.name: check for check in checks}
    for names in _by_family(by_name).values():
        own = [by_name[name] for name in names]
        worst = max(own, key=badness)
        counts = Counter(check.status for check in own)
        tally = ", ".join(f"{count} {status}" for status, count in counts.items())
        words = f"the worst of {len(own)}" + (f" ({tally})" if len(counts) > 1 else "")
        yield (
            worst if len(own) == 1 else replace(worst, detail="; ".join(filter(None, [words, worst.detail])))
        )


def _two_digits(number: float | None) -> str:
    return "" if number is None else f"{number:.2g}"
