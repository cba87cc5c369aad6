"""The equation of each family of states, with its flows in it and its indices kept, for people to read.

A flow that leaves S[a] is a term with a minus, summed over any index that only its target has. One that comes
from a neighbour is read at that neighbour. Where a term holds only for some members, it has an indicator.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from tbnlp.formulas.parser import parse_either
from tbnlp.formulas.tree import SUM, IndexedText, stem
from tbnlp.model.flows import Flow, stated_flows
from tbnlp.model.lettering import typed
from tbnlp.model.members import REFLECT, Members, Subscript
from tbnlp.model.reindexing import NEVER, Reindexing
from tbnlp.model.statement import PerMember, Statement, value_for


def explicit_table(table: Mapping[str, Any], reindexing: Reindexing) -> dict[str, str]:
    """The `explicit` formula under each key. Each value of a list has a key of its own."""
    members, found = reindexing.members, {}
    for key, value in table.items():
        if not members.indices:
            found[key] = typed(value)
        elif not isinstance(value, PerMember):
            found[key] = reindexing.explicit(typed(value), None if key == value else members.bound_by(key))
        else:
            rivals = Members(members.indices, {each: each for each in table if stem(each) == stem(key)})
            for entry, (*_, (winner, binding)) in rivals.entries(stem(key)).items():
                if winner == key:
                    formula = reindexing.explicit(typed(value_for(value, members.places(binding))), binding)
                    by = {index: Subscript(member=member) for index, member in binding.items()}
                    found[entry] = reindexing.substituted(formula, by, taken=())
    return found


def family_equations(written: Statement, reindexing: Reindexing) -> dict[str, str]:
    """The right side under each key. A member's own entry in the dynamics has its own, after its family's."""
    members, flows = written.members, stated_flows(written)
    own = explicit_table(written.dynamics, reindexing)
    equations = {}
    for general in written.general_keys("states"):
        keys = [key for key in own if stem(key) == stem(general)]
        covered = {entry for key in keys for entry in members.named(key, key)}
        if not covered.issuperset(members.named(stem(general), general)):
            keys.append(general)
        for key in sorted(keys, key=lambda key: -members.count(members.bound_by(key))):
            terms = [("+", own[key])] if key in own else []
            terms += [term for flow in flows for term in _FlowTerms(flow, flows, reindexing).under(key)]
            equations[key] = IndexedText(_total(terms)) if written.indices else _total(terms)
    return equations


def _total(terms: list[tuple[str, str]]) -> str:
    """What enters comes first."""
    if not terms:
        return "0"
    (sign, first), *others = sorted(terms, key=lambda term: term[0] == "-")
    opening = f"-{_as_factor(first)}" if sign == "-" else first
    return "".join([opening, *(f" {sign} {_as_factor(formula)}" for sign, formula in others)])


def _as_factor(formula: str) -> str:
    return f"({formula})" if parse_either(formula).kind == "sum" else formula


class _FlowTerms:
    """What one flow adds to equations."""

    def __init__(self, flow: Flow, flows: list[Flow], reindexing: Reindexing) -> None:
        self._flow, self._reindexing = flow, reindexing
        self._indices = flow.indices(reindexing.members)
        self._rate = typed(flow.rate)
        if reindexing.members.indices:
            self._rate = reindexing.explicit(self._rate, self._indices)
        self._conditions = [*self._at_ends(), *self._beside_own_entries(flows)]

    def under(self, key: str) -> Iterator[tuple[str, str]]:
        """Its terms in the equation under this key, with their signs."""
        reindexing = self._reindexing
        for sign, side in (("+", self._flow.target), ("-", self._flow.source)):
            if stem(side) != stem(key):
                continue
            for by, conditions in reindexing.covering(side, reindexing.read(key)):
                if term := self._term(dict(by), conditions, taken=reindexing.members.bound_by(key)):
                    yield sign, term

    def _term(self, by: dict[str, Subscript], conditions: list[str], taken: list[str]) -> str | None:
        """The rate, summed over the indices that are not fixed `by` the key. None if no member has it."""
        reindexing = self._reindexing
        if not reindexing.members.indices:
            return self._rate
        summed: list[str] = []
        for index in self._indices:
            if index not in by:
                summed.append(reindexing.spare(reindexing.members.indices[index], [*taken, *summed]))
                by[index] = Subscript(summed[-1])
        own = [reindexing.substituted(each, by, taken) for each in self._conditions]
        factors = reindexing.together([*conditions, *own])
        if NEVER in factors:
            return None
        rate = reindexing.substituted(self._rate, by, taken)
        term = "*".join([*factors, _as_factor(rate)]) if factors else rate
        return IndexedText(f"{SUM}({term}, {', '.join(summed)})" if summed else term)

    def _at_ends(self) -> Iterator[str]:
        """There is no flow past an end that the index does not have, and none from an end to itself."""
        flow, reindexing = self._flow, self._reindexing
        for index, offset, _ in (*reindexing.read(flow.source), *reindexing.read(flow.target)):
            axis = reindexing.members.indices.get(index)
            if axis and offset and (axis.ends is None or (axis.ends == REFLECT and self._returns(offset))):
                yield reindexing.indicator(Subscript(index, offset), axis.numbers)

    def _returns(self, offset: int) -> bool:
        """Whether the two sides differ by this one step alone."""
        source, target = (self._reindexing.read(side) for side in (self._flow.source, self._flow.target))
        if stem(self._flow.source) != stem(self._flow.target) or abs(offset) != 1:
            return False
        differing = [(one, other) for one, other in zip(source, target, strict=True) if one != other]
        (one, other), *more = differing
        return not more and one.index_name == other.index_name and 0 in (one.offset, other.offset)

    def _beside_own_entries(self, flows: list[Flow]) -> Iterator[str]:
        """A flow whose key names more members takes the place of this one, between the same two entries."""
        flow, members = self._flow, self._reindexing.members
        rivals = [
            other
            for other in flows
            if (stem(other.source), stem(other.target)) == (stem(flow.source), stem(flow.target))
            and other.named_members(members) > flow.named_members(members)
        ]
        if not rivals:
            return
        theirs = {sides for other in rivals for _, sides in other.joined(members)}
        lost = [binding for binding, sides in flow.joined(members) if sides in theirs]
        if lost:
            yield self._reindexing.none_of(lost)
