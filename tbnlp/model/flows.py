"""Flows: what leaves one state and enters another, in people per time. The key of one is "S -> E"."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from tbnlp.errors import ProblemError
from tbnlp.formulas.tokens import ENTRY, NAME
from tbnlp.formulas.tree import canonical, stem, subscripts
from tbnlp.model.members import ZERO, Binding, Members, Subscript
from tbnlp.model.statement import Formula, Statement

OUTSIDE = ""
"""Where births come from and deaths go."""
PAST_END = "[]"

_SIDE = rf"\s*({ENTRY.pattern}|{NAME.pattern})?\s*"
_KEY = re.compile(rf"{_SIDE}(?:[-−–]+>|→|⟶){_SIDE}")


class Flow(NamedTuple):
    """From a `source` to a `target`, of which one may be `OUTSIDE`. `place` is where the user wrote it."""

    source: str
    target: str
    rate: Formula
    place: str

    def indices(self, members: Members) -> list[str]:
        """Those that its key binds."""
        names = (
            re.split("[-+]", each)[0] for side in (self.source, self.target) for each in subscripts(side)
        )
        return list(dict.fromkeys(name for name in names if name in members.indices))

    def named_members(self, members: Members) -> int:
        """How many its key names. Of the flows between the same two entries, those with the most win."""
        return sum(bool(each.member) for side in (self.source, self.target) for each in _read(side, members))

    def pattern(self, members: Members) -> object:
        """Its key, with each index as its place and its members, and not as its name."""
        indices = {index: (k, members.indices[index]) for k, index in enumerate(self.indices(members))}
        return tuple(
            (
                stem(side),
                *((indices.get(index), offset, member) for index, offset, member in _read(side, members)),
            )
            for side in (self.source, self.target)
        )

    def joined(self, members: Members) -> Iterator[tuple[Binding, tuple[str, str]]]:
        """The entries that it joins under each binding. Past an end that is "zero" lies X[], outside."""
        sides = [(side, _read(side, members)) for side in (self.source, self.target)]
        for binding in members.bindings(self.indices(members)):
            source, target = (_entry_at(side, read, binding, members) for side, read in sides)
            if source is not None and target is not None:
                yield binding, (source, target)


def _read(side: str, members: Members) -> list[Subscript]:
    return members.read(side) if subscripts(side) or side in members.families else []


def _entry_at(side: str, read: list[Subscript], binding: Binding, members: Members) -> str | None:
    """None past an end of an index without `ends`, where there is no flow."""
    if not read:
        return side
    if entry := members.entry(side, read, binding):
        members.refuse_missing(entry)
        return entry
    shifted = [(members.indices[index], binding[index], offset) for index, offset, _ in read if offset]
    is_open = all(axis.ends == ZERO or axis.neighbour(member, offset) for axis, member, offset in shifted)
    return f"{stem(side)}{PAST_END}" if is_open else None


def key_of(source: str, target: str) -> str:
    return f"{source} -> {target}".strip()


def sides_of(key: Any, place: str = "flows") -> tuple[str, str]:
    """The source and the target of a key, in their one spelling."""
    sides = _KEY.fullmatch(key) if isinstance(key, str) else None
    if sides is None or not any(sides.groups()):
        raise ProblemError(
            f'{place}: {key!r:.60} names no flow. Write "S -> E" for one from S to E, "-> S" for one that '
            'enters from outside, and "I ->" for one that leaves.'
        )
    source, target = (canonical(side or OUTSIDE) for side in sides.groups())
    return source, target


def stated_flows(statement: Statement) -> list[Flow]:
    """Those under `flows`, in their order. A list under a key gives one for each of its rates."""
    return [
        Flow(*sides_of(key), rate, f"flows.{key}")
        for key, rates in statement.flows.items()
        for rate in (rates if isinstance(rates, tuple) else [rates])
    ]
