"""Formulas with indices, moved to other indices and still in symbols. That serves to print them.

The flow "S[a] -> S[a+1]" with the rate r[a]*S[a] adds to the equation of S[a] the same rate with a - 1 in the
place of a, but only where there is such a member:

    when[a > 1]*r[a-1]*S[a-1]

when[...] is an *indicator*. It is 1 for the members that meet its condition, and 0 for the others.
"""

import copy
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import count, pairwise
from typing import NamedTuple, TypeAlias

from tbnlp.formulas.parser import parse_either
from tbnlp.formulas.tokens import tokens_of
from tbnlp.formulas.tree import SUM, IndexedText, Node, canonical, source_of, stem, subscripted, subscripts
from tbnlp.model.members import REFLECT, WRAP, Axis, Binding, FamilyKeys, Subscript
from tbnlp.model.statement import Statement
from tbnlp.model.sums import bare_families, free_indices, is_sum, summed_indices

Substitution: TypeAlias = Mapping[str, Subscript]
"""What takes the place of some indices."""

ALWAYS, NEVER = "1", "0"
"""The indicators of a condition that all members meet, and of one that none does."""

_SPARE_LETTERS = "jklmnpqr"


class NoGeneralFormError(Exception):
    """What was asked can be written only member by member. The message says why."""


class MemberCondition(NamedTuple):
    """That an index is at one of these members."""

    index_name: str
    members: frozenset[str]


class _Scope(NamedTuple):
    """The indices that are `taken` at a place in a formula, and those for a family without subscripts."""

    by: Substitution
    taken: tuple[str, ...] = ()
    bare: tuple[str, ...] = ()


class Reindexing:
    """For a statement as it was written. It has spare indices too, which take no name of the user's."""

    def __init__(self, written: Statement) -> None:
        self._written = written
        self._indices = dict(written.members.indices)
        self.members = copy.copy(written.members)
        self.members.indices, self.members.families = self._indices, dict(written.members.families)
        self.when = written.untaken("when")
        self.conditions: dict[str, MemberCondition] = {}
        """That of each indicator that was made."""

    def spare(self, axis: Axis, taken: Collection[str]) -> str:
        """An index over these members that is not `taken`. The user's own come first."""
        names = (f"{letter}{k or ''}" for k in count() for letter in _SPARE_LETTERS)
        own = (index for index, each in self._indices.items() if each == axis and index not in taken)
        unused = (name for name in names if name not in self._indices and not self._is_users(name))
        index = next(own, None) or next(unused)
        self._indices[index] = axis
        return index

    def _is_users(self, name: str) -> bool:
        return self._written.is_taken(name) or any(name in axis.numbers for axis in self._indices.values())

    def read(self, name: str) -> list[Subscript]:
        """The subscripts of an entry. Any other name has none."""
        return self.members.read(name) if subscripts(name) and stem(name) in self.members.families else []

    def declare(self, key: str) -> None:
        """Make a further family, such as that of a costate. All subscripts of its key are indices."""
        if subscripts(key):
            axes = tuple(self._indices[index] for index in subscripts(key))
            self.members.families.setdefault(stem(key), FamilyKeys(axes, (key,)))

    def indices_in(self, name: str) -> set[str]:
        """Those that an entry, an indicator or an index reads."""
        if name in self.conditions:
            return {self.conditions[name].index_name}
        return {name, *(each.index_name for each in self.read(name))} & self._indices.keys()

    def explicit(self, formula: str, bound: Iterable[str] | None) -> IndexedText:
        """Each sum then names its indices, which are not yet bound, and each family has its subscripts."""
        tree = parse_either(IndexedText(formula))
        outer = free_indices(self._written, tree, within_sums=False) if bound is None else list(bound)
        scope = self._with_bare(tree, _Scope({index: Subscript(index) for index in outer}, tuple(outer)))
        return IndexedText(self._explicit(tree, 0, len(formula), scope))

    def outer_indices(self, formula: str) -> list[str]:
        """Those outside the sums of a formula, or else those that `explicit` gives its families."""
        tree = parse_either(IndexedText(formula))
        return free_indices(self._written, tree, within_sums=False) or list(
            self._with_bare(tree, _Scope({})).bare
        )

    def _with_bare(self, node: Node, scope: _Scope) -> _Scope:
        first = next(bare_families(self._written, node), None)
        bare: tuple[str, ...] = ()
        for axis in self.members.families[first.label].axes if first else ():
            bare += (self.spare(axis, scope.taken + bare),)
        return _Scope(scope.by, scope.taken + bare, bare)

    def _explicit(self, top: Node, start: int, end: int, scope: _Scope) -> str:
        text, waiting, pieces = top.source.text, [top], []
        while waiting:
            node = waiting.pop()
            if is_sum(self._written, node):
                pieces += [self._renamed(text[start : node.start], scope), self._explicit_sum(node, scope)]
                start = node.end
            else:
                waiting += node.parts[::-1]
        return "".join([*pieces, self._renamed(text[start:end], scope)])

    def _explicit_sum(self, node: Node, outer: _Scope) -> str:
        body, scope = node.parts[0], outer
        for index in summed_indices(self._written, node, outer.by):
            new = self.spare(self._indices[index], scope.taken) if index in scope.taken else index
            scope = _Scope({**scope.by, index: Subscript(new)}, (*scope.taken, new))
        scope = self._with_bare(body, scope)
        indices = scope.taken[len(outer.taken) :]
        return f"{SUM}({self._explicit(body, body.start, body.end, scope)}, {', '.join(indices)})"

    def substituted(self, formula: str, by: Substitution, taken: Collection[str]) -> IndexedText:
        """An `explicit` formula. Its sums leave the indices that are `taken` for others."""
        names = [
            token.text for token in tokens_of(source_of(IndexedText(formula), "")) if token.kind == "name"
        ]
        summed = dict.fromkeys(
            index for name in names for index in sorted(self.indices_in(name)) if index not in by
        )
        by, in_use = dict(by), {*taken, *(each.index_name for each in by.values())}
        for index in summed:
            by[index] = Subscript(self.spare(self._indices[index], in_use))
            in_use.add(by[index].index_name)
        return IndexedText(self._renamed(formula, _Scope(by)))

    def _renamed(self, text: str, scope: _Scope) -> str:
        pieces, done = [], 0
        for token, following in pairwise(tokens_of(source_of(IndexedText(text), ""))):
            if token.kind == "name":
                is_bare = token.text in self.members.families
                new = subscripted(token.text, scope.bare) if is_bare else self.moved(token.text, scope.by)
                pieces += [text[done : token.start], new, "*" * (new == "0" and following.kind == "(")]
                done = token.end
        return "".join([*pieces, text[done:]])

    def moved(self, name: str, by: Substitution) -> str:
        """The formula for an entry, an indicator or an index, with these in the place of its indices.

        An entry past an end is 0.
        """
        if self.indices_in(name).isdisjoint(by):
            return name
        if name in self.conditions:
            index, members = self.conditions[name]
            return self.indicator(by[index], members)
        if name in by:
            return self._number(by[name], self._indices[name])
        within = [self.shifted(each, by) for each in self.read(name)]
        return subscripted(stem(name), map(str, within)) if all(within) else "0"

    def shifted(self, subscript: Subscript, by: Substitution) -> Subscript | None:
        """The same for one subscript. None past an end."""
        if subscript.index_name not in by:
            return subscript
        new, axis = by[subscript.index_name], self._indices[subscript.index_name]
        if new.index_name:
            return new._replace(offset=new.offset + subscript.offset)
        neighbour = axis.neighbour(new.member, subscript.offset)
        return Subscript(member=neighbour) if neighbour else None

    def _number(self, subscript: Subscript, axis: Axis) -> str:
        index, offset, member = subscript
        if not offset:
            return index or str(axis.numbers[member])
        return (
            f"(mod({index}{offset - 1:+}, {len(axis.members)}) + 1)"
            if axis.ends == WRAP
            else f"({subscript})"
        )

    def indicator(self, subscript: Subscript, members: Collection[str]) -> str:
        """That this subscript is one of these members. Past an end that does not wrap, it is none."""
        index, offset, member = subscript
        if member:
            return ALWAYS if member in members else NEVER
        axis = self._indices[index]
        line = Axis(axis.members, WRAP if axis.ends == WRAP else None)
        meeting = [each for each in axis.members if line.neighbour(each, offset) in members]
        if len(meeting) in (0, len(axis.members)):
            return ALWAYS if meeting else NEVER
        name = canonical(subscripted(self.when, [f"{index} {_in_words(axis, meeting)}"]))
        self.conditions[name] = MemberCondition(index, frozenset(meeting))
        return name

    def together(self, indicators: Iterable[str]) -> list[str]:
        """The factors of their product: one for each index, and none that always holds."""
        by_index: dict[str, frozenset[str]] = {}
        factors = []
        for name in indicators:
            if name in self.conditions:
                index, members = self.conditions[name]
                by_index[index] = by_index.get(index, members) & members
            else:
                factors.append(name)
        factors += [self.indicator(Subscript(index), members) for index, members in by_index.items()]
        return [factor for factor in factors if factor != ALWAYS]

    def none_of(self, bindings: Sequence[Binding]) -> str:
        """The indicator that some indices have none of these bindings."""
        sides = {index: {binding[index] for binding in bindings} for index in bindings[0]}
        if math.prod(map(len, sides.values())) != len(bindings):
            return "*".join(self.none_of([binding]) for binding in bindings)
        narrow = {index: own for index, own in sides.items() if len(own) < len(self._indices[index].members)}
        if len(narrow) == 1:
            ((index, own),) = narrow.items()
            return self.indicator(Subscript(index), self._indices[index].numbers.keys() - own)
        inside = [self.indicator(Subscript(index), own) for index, own in narrow.items()]
        return f"(1 - {'*'.join(inside)})" if inside else NEVER

    def beside_own_entries(self, key: str, keys: Iterable[str]) -> str:
        """The indicator of those members of a key that none of the narrower keys of its table takes."""
        members = self.members
        rivals = [each for each in keys if stem(each) == stem(key)]
        uses = members.uses({each: each for each in rivals}).values() if len(rivals) > 1 else ()
        lost = [use.binding for each in uses for use in each[:-1] if use.key == key]
        return self.none_of(lost) if lost else ALWAYS

    def covering(self, key: str, target: Sequence[Subscript]) -> Iterator[tuple[Substitution, list[str]]]:
        """Each way in which the subscripts of a key or a flow's side can be these, with its indicators."""
        ways: list[tuple[dict[str, Subscript], list[str]]] = [({}, [])]
        for (index, offset, member), wanted in zip(self.read(key), target, strict=True):
            if member:
                ways = [(by, [*conditions, self.indicator(wanted, [member])]) for by, conditions in ways]
            elif any(index in by for by, _ in ways):
                raise NoGeneralFormError(f"{key} has an index twice")
            else:
                found = list(self.solutions(index, offset, wanted))
                ways = [(by | {index: value}, [*old, new]) for by, old in ways for value, new in found]
        return ((by, conditions) for by, conditions in ways if NEVER not in conditions)

    def solutions(self, index: str, offset: int, target: Subscript) -> Iterator[tuple[Subscript, str]]:
        """Each value from which an index leads, with this offset, to the target. Each has its indicator."""
        axis = self._indices[index]
        if target.member:
            for member in axis.members:
                if axis.neighbour(member, offset) == target.member:
                    yield Subscript(member=member), ALWAYS
            return
        if offset and axis != self._indices[target.index_name]:
            raise NoGeneralFormError(f"{index} and {target.index_name} differ in their members or ends")
        value = target._replace(offset=target.offset - offset)
        yield value, self.indicator(value, axis.numbers)
        for member in axis.members if axis.ends == REFLECT else ():
            if not Axis(axis.members).neighbour(member, offset):
                yield Subscript(member=member), self.indicator(target, [str(axis.neighbour(member, offset))])


def _in_words(axis: Axis, meeting: list[str]) -> str:
    """The shortest condition that just these members meet."""
    others = sorted(axis.numbers.keys() - meeting, key=axis.numbers.__getitem__)
    if len(meeting) == 1:
        return f"= {meeting[0]}"
    if len(others) == 1 and not axis.is_count:
        return f"!= {others[0]}"
    if tuple(meeting) == axis.members[: len(meeting)]:
        return f"< {others[0]}"
    if tuple(others) == axis.members[: len(others)]:
        return f"> {others[-1]}"
    if len(others) == 1:
        return f"!= {others[0]}"
    return f"in {','.join(meeting)}" if len(meeting) <= len(others) else f"not in {','.join(others)}"
