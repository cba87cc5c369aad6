"""A range that a user gives for one number of a problem, as to fit it, draw it or follow it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from tbnlp.errors import ProblemError
from tbnlp.formulas.tree import canonical, stem
from tbnlp.model.data.misnamed import not_settable
from tbnlp.model.data.readers import entries_of_list, unexpected
from tbnlp.model.problem import Problem, statement_of, values_of
from tbnlp.model.statement import Statement

_INSIDE = 1e-9
"""An end itself may be barred, as an order of 0 is. So a range is tried this share of it inside."""


class Range(NamedTuple):
    """The values between which a named number may lie."""

    name: str
    lower: float
    upper: float


def settable_name(statement: Statement, written: object, place: str) -> str:
    """In its one spelling. What `set` does not take cannot be varied."""
    name, members = canonical(str(written)), statement.members
    family = stem(name) if stem(name) in members.families else name
    if family in members.gathered(statement.controls):
        raise ProblemError(
            f"{place}: '{name}' is a control. To vary its level, add a parameter, make that its baseline, "
            "and name the parameter here."
        )
    if family not in statement.settable:
        raise ProblemError(f"{place}: {not_settable(statement, family)}")
    entries = members.named(name, place)
    return name if name == family or members.bound_by(name) else entries[0]


def checked_name(problem: Problem, written: object, place: str) -> str:
    """The name of a number that `set` takes."""
    statement = statement_of(problem)
    name = settable_name(statement, written, place)
    if name in statement.indices:
        raise ProblemError(
            f"{place}: the count of {name} is a whole number. Try each with set, or scan them."
        )
    if (entries := statement.members.named(name, place)) != [name]:
        raise ProblemError(
            f"{place}: '{name}' stands for several numbers. Name one, such as {entries[0]}, "
            "or give them all a formula of one parameter and name that."
        )
    if name == "operator" and name not in statement.slots:
        raise ProblemError(f"{place}: the operator is no number. Try each with set, or scan them.")
    return name


def by_name(problem: Problem, given: object, place: str) -> dict[str, Any]:
    """The user's entry for each of one or more numbers. That of a family serves each of its members."""
    if not isinstance(given, Mapping) or not given:
        raise unexpected(given, place, expected="names and ranges, as in {'beta': [0, 5]}")
    statement = statement_of(problem)
    spelt = {settable_name(statement, written, place): entry for written, entry in given.items()}
    if len(spelt) < len(given):
        raise ProblemError(f"{place}: a name is given twice, in two spellings. Remove one.")
    named = {name: statement.members.named(name, place) for name in spelt}
    entries = dict.fromkeys(checked_name(problem, each, place) for own in named.values() for each in own)
    for name in sorted(spelt, key=lambda name: -len(named[name])):  # A member's own entry wins.
        entries |= dict.fromkeys(named[name], spelt[name])
    return entries


def checked_range(problem: Problem, written: object, given: Any, place: str) -> Range:
    """From a name and [min, max], which may be formulas of parameters."""
    name = checked_name(problem, written, place)
    place = f"{place}, {name}"
    ends = entries_of_list(given, place) if isinstance(given, Iterable) else []
    if len(ends) != 2:
        raise unexpected(given, place, expected="[min, max]")
    lower, upper = (values_of(problem).number(end, place) for end in ends)
    if not lower < upper:
        raise ProblemError(
            f"{place}: the range is empty, since min = {lower:g} is not below max = {upper:g}."
        )
    return Range(name, lower, upper)


def refuse_barred_ends(problem: Problem, stated: Range, place: str) -> None:
    """Refuse a range that reaches values which make no problem."""
    inset = _INSIDE * (stated.upper - stated.lower)
    for end, tried in ((stated.lower, stated.lower + inset), (stated.upper, stated.upper - inset)):
        try:
            problem.set({stated.name: tried})
        except ProblemError as error:
            raise ProblemError(f"{place}, {stated.name}: the range cannot reach {end:g}. {error}") from None
