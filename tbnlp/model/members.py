"""Indices and their members, and the entries for which a key with subscripts stands.

With the index a over child and old, the key "I[a]" makes the *family* I, whose *entries* are I[child] and
I[old]. Each subscript of a key is an index, which the key *binds* to each member in turn, or it is a member.
Where several keys cover an entry, the narrowest wins, as "I[old]" does over "I[a]".
"""

import math
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError, suggest
from tbnlp.formulas.tokens import NAME
from tbnlp.formulas.tree import stem, subscripted, subscripts

WRAP, REFLECT, ZERO = ENDS = ("wrap", "reflect", "zero")
LAST = "end"
"""As in MATLAB. A member or an index of this name keeps its meaning."""

Binding: TypeAlias = Mapping[str, str]
"""The member for which each index stands."""

_SHIFTED_INDEX = re.compile(rf"(?P<index>{NAME.pattern})(?P<offset>[-+][0-9]{{1,9}})?")


class MisfitError(ProblemError):
    """Subscripts that fit no entry. Whoever knows where they stand adds that."""

    def __init__(self, cause: str, mend: str) -> None:
        super().__init__(f"{cause}. {mend}")
        self.cause, self.mend = cause, mend

    def at(self, place: str) -> ProblemError:
        return ProblemError(f"{place}: {self}")


@dataclass(frozen=True)
class Axis:
    """The members of an index in their order, and what lies past the `ends`."""

    members: tuple[str, ...]
    ends: str | None = None

    @cached_property
    def numbers(self) -> dict[str, int]:
        """That of each member, from 1."""
        return {member: number for number, member in enumerate(self.members, start=1)}

    @cached_property
    def has_numerals(self) -> bool:
        return any(member.isdecimal() for member in self.members)

    @cached_property
    def is_count(self) -> bool:
        """Whether the members are 1, 2, 3 and so on."""
        return all(member == str(number) for member, number in self.numbers.items())

    def find(self, written: str) -> str | None:
        """The member with this name or, where no name is a numeral, with this number."""
        if written in self.numbers:
            return written
        if written == LAST:
            return self.members[-1]
        is_number = re.fullmatch("[1-9][0-9]{0,8}", written) and not self.has_numerals
        return self.members[int(written) - 1] if is_number and int(written) <= len(self.members) else None

    def holds(self, other: "Axis") -> bool:
        """Whether the other has the same members, or some of them by name. A smaller count is another set."""
        is_part = not other.has_numerals and other.numbers.keys() <= self.numbers.keys()
        return is_part or other.numbers.keys() == self.numbers.keys()

    def neighbour(self, member: str, offset: int) -> str | None:
        """The member so many places on. None past an end, unless that leads to a member again."""
        place, count = self.numbers[member] - 1 + offset, len(self.members)
        if self.ends == WRAP:
            place %= count
        elif self.ends == REFLECT:
            place = min(place % (2 * count), (-1 - place) % (2 * count))
        return self.members[place] if 0 <= place < count else None


class Subscript(NamedTuple):
    """An `index` with an `offset`, as a + 1. Or else a `member`."""

    index_name: str = ""
    offset: int = 0
    member: str = ""

    def __str__(self) -> str:
        return self.member or self.index_name + f"{self.offset:+}" * bool(self.offset)


class Use(NamedTuple):
    """A key that covers an entry, under this binding of its indices."""

    key: str
    binding: Binding

    @property
    def where(self) -> str:
        return binding_words(self.binding)


class FamilyKeys(NamedTuple):
    """The `axes` of its subscripts, and its `keys`, of which the first covers the most."""

    axes: tuple[Axis, ...]
    keys: tuple[str, ...]


def bound_by(key: str, indices: Container[str]) -> list[str]:
    """The indices among a key's subscripts, each once."""
    return list(dict.fromkeys(each for each in subscripts(key) if each in indices))


class Members:
    """The `indices` of a problem, and the `families` that these keys make. Each key is given by its place."""

    def __init__(self, indices: Mapping[str, Axis], keys: Mapping[str, str]) -> None:
        self.indices = indices
        self._places = {key: place for place, key in keys.items()}
        by_stem: dict[str, list[str]] = {}
        for key in filter(self.is_indexed, keys.values()):
            by_stem.setdefault(stem(key), []).append(key)
        self.families = {name: self._family(own) for name, own in by_stem.items()}
        self._entries: dict[str, dict[str, list[Use]]] = {}

    def is_indexed(self, key: str) -> bool:
        """A title may end in square brackets by chance."""
        known = [self._is_known(written) for written in subscripts(key)]
        return bool(self.indices and known and (NAME.fullmatch(stem(key)) or all(known)))

    def bound_by(self, key: str) -> list[str]:
        return bound_by(key, self.indices)

    def count(self, indices: Iterable[str]) -> int:
        """Of the bindings of these indices."""
        return math.prod(len(self.indices[index].members) for index in indices)

    def bindings(self, indices: Sequence[str]) -> Iterator[Binding]:
        """The last index runs fastest."""
        for members in product(*(self.indices[index].members for index in indices)):
            yield dict(zip(indices, members, strict=True))

    def places(self, binding: Binding) -> list[int]:
        """Those of its members in the lists under a key."""
        return [self.indices[index].numbers[member] - 1 for index, member in binding.items()]

    def most_entries(self, name: str) -> int:
        """The size of a family, without listing it. Any other name has one entry."""
        if name not in self.families:
            return 1
        axes, keys = self.families[name]
        return min(math.prod(len(axis.members) for axis in axes), sum(map(self._size, keys)))

    def entries(self, name: str) -> dict[str, list[Use]]:
        """Those of a family in their order, each with the keys that cover it. The last of those wins."""
        if name not in self._entries:
            axes, keys = self.families[name]
            uses = self.uses({self._places[key]: key for key in keys}, declaring=True)

            def numbers(entry: str) -> list[int]:
                return [axis.numbers[member] for axis, member in zip(axes, subscripts(entry), strict=True)]

            self._entries[name] = {entry: uses[entry] for entry in sorted(uses, key=numbers)}
        return self._entries[name]

    def named(self, name: str, place: str) -> list[str]:
        """The entries for which a family's name, a key or an entry stands. Any other name is itself."""
        if name in self.families:
            return list(self.entries(name))
        return list(self.uses({place: name})) if self.is_indexed(name) else [name]

    def gathered(self, names: Iterable[str]) -> list[str]:
        """These names, with that of its family in the place of each entry."""
        return list(dict.fromkeys(stem(name) if stem(name) in self.families else name for name in names))

    def key_for(self, name: str) -> str:
        """The one key that stands for the same, as X[a] does for X, and X[old] for X[3]."""
        if name not in self.families:
            return name if self.bound_by(name) else self.named(name, name)[0]
        axes, (widest, *_) = self.families[name]
        if self._size(widest) == math.prod(len(axis.members) for axis in axes):
            return widest
        indices: list[str] = []
        for axis in axes:
            own = [index for index, each in self.indices.items() if each == axis]
            indices.append(next((index for index in own if index not in indices), own[0]))
        return subscripted(name, indices)

    def uses(self, keys: Mapping[str, str], *, declaring: bool = False) -> dict[str, list[Use]]:
        """The entries that these keys of families cover, as in `entries`. Each key is given by its place."""
        found: dict[str, list[Use]] = {}
        covered: dict[str, set[str]] = {}
        for place, key in sorted(keys.items(), key=lambda item: self._breadth(item[1]), reverse=True):
            try:
                own = self._covered(key, declaring)
            except MisfitError as misfit:
                raise misfit.at(place) from None
            covered[key] = set(own)
            for entry, binding in own.items():
                found.setdefault(entry, []).append(Use(key, binding))
        places = {key: place for place, key in keys.items()}
        rivals = {(use.key, uses[-1].key): entry for entry, uses in found.items() for use in uses[:-1]}
        for (wider, narrower), entry in rivals.items():
            if self._breadth(wider) == self._breadth(narrower) or not covered[narrower] <= covered[wider]:
                raise ProblemError(
                    f"{places[narrower]}: this and {wider} both give {entry}, and neither is a part of the "
                    f"other. Remove one, or give {entry} an entry of its own."
                )
        return found

    def read(self, name: str) -> list[Subscript]:
        """The subscripts of a name as a formula or a key writes it."""
        family, written = self.families.get(stem(name)), subscripts(name)
        if family is None:
            mend = f'Write {stem(name)} alone, with round brackets for a time, or give it the key "{name}".'
            raise MisfitError(f"'{stem(name)}' has no index", mend)
        if len(written) != len(family.axes):
            count = f"{len(family.axes)} subscript{'s' * (len(family.axes) > 1)}"
            raise MisfitError(f"'{stem(name)}' takes {count}", f"Write it as in {family.keys[0]}.")
        return [self._subscript(name, *each) for each in zip(written, family.axes, strict=True)]

    def entry(self, name: str, read: Sequence[Subscript], binding: Binding) -> str | None:
        """That for which these subscripts of a name stand. None where one leads past an end."""
        members = [
            member or self.indices[index].neighbour(binding[index], offset) for index, offset, member in read
        ]
        return subscripted(stem(name), filter(None, members)) if all(members) else None

    def refuse_missing(self, entry: str) -> None:
        """A family may have entries for some members only."""
        if entry not in self.entries(stem(entry)):
            keys = ", ".join(self.families[stem(entry)].keys[:3])
            raise MisfitError(f"there is no entry {entry}, but only {keys}", "Give it one, or leave it out.")

    def _covered(self, key: str, declaring: bool) -> dict[str, Binding]:
        read = self.read(key)
        if any(each.offset for each in read):
            raise MisfitError("a key cannot name a neighbour", "Write the index alone, or a member.")
        bindings = self.bindings(self.bound_by(key))
        covered = {str(self.entry(key, read, binding)): binding for binding in bindings}
        if declaring:
            return covered
        if not self.bound_by(key):
            self.refuse_missing(*covered)
        return {entry: binding for entry, binding in covered.items() if entry in self.entries(stem(key))}

    def _subscript(self, name: str, written: str, axis: Axis) -> Subscript:
        if written not in self.indices and (member := axis.find(written)):
            return Subscript(member=member)
        shifted = _SHIFTED_INDEX.fullmatch(written)
        if shifted and shifted["index"] in self.indices:
            index = shifted["index"]
            if not axis.holds(self.indices[index]):
                mend = f"Its subscripts are as in {self.families[stem(name)].keys[0]}."
                raise MisfitError(
                    f"the index {index} runs over other members than '{stem(name)}' has here", mend
                )
            return Subscript(index, int(shifted["offset"] or 0))
        if written.isdecimal() or not re.search(r"[*/^()]|[-+]\D", written):
            own = [index for index, each in self.indices.items() if axis.holds(each)]
            mend = suggest(written, [*own, *axis.members])
            if axis.is_count:
                mend = f"Write {' or '.join(own)}, a number from 1 to {len(axis.members)}, or {LAST}."
            if re.fullmatch("[a-z]", written):
                mend += f' For a further index, add {written} = "{own[0]}" under [indices].'
            raise MisfitError(f"'{written}' is no member of '{stem(name)}', and no index", mend)
        mend = "Write a member, an index, or an index and a whole number, as in a + 1."
        raise MisfitError(f"'{written}' cannot be a subscript", mend)

    def _is_known(self, written: str) -> bool:
        return written in self.indices or any(axis.find(written) for axis in self.indices.values())

    def _size(self, key: str) -> int:
        return self.count(self.bound_by(key))

    def _breadth(self, key: str) -> tuple[int, int]:
        """An index may have just one member."""
        return self._size(key), len(self.bound_by(key))

    def _family(self, keys: list[str]) -> FamilyKeys:
        first, *others = keys = sorted(keys, key=self._breadth, reverse=True)
        for key in others:
            if len(subscripts(key)) != len(subscripts(first)):
                raise ProblemError(f"{self._places[key]}: it must have as many subscripts as {first}.")
        columns = zip(*map(subscripts, keys), strict=True)
        return FamilyKeys(tuple(self._axis(column, self._places[first]) for column in columns), tuple(keys))

    def _axis(self, written: Sequence[str], place: str) -> Axis:
        """That of the widest index among one subscript of all keys, or else one that has these members."""
        if named := [self.indices[each] for each in written if each in self.indices]:
            return max(named, key=lambda axis: len(axis.members))
        axes = list(self.indices.values())
        by_name = [axis for axis in axes if all(each in axis.numbers for each in written)]
        by_number = [axis for axis in axes if axis.find(written[0])]
        if not (by_name or by_number):
            known = [
                *self.indices,
                *(member for axis in axes if not axis.has_numerals for member in axis.members),
            ]
            raise ProblemError(
                f"{place}: '{written[0]}' is no index, and no member of one. {suggest(written[0], known)}"
            )
        return max(by_name or by_number, key=lambda axis: len(axis.members))


def binding_words(binding: Binding) -> str:
    """As in "for a = old, b = child"."""
    return "for " + ", ".join(f"{index} = {member}" for index, member in binding.items()) if binding else ""


class ByEntry(dict[str, Any]):
    """Numbers or curves by name. The name of a family, which is no key, gives all those of its entries."""

    def __missing__(self, name: str) -> Array:
        entries = [key for key in self if subscripts(key) and stem(key) == name]
        if not entries:
            raise KeyError(name)
        values = np.stack([self[entry] for entry in entries], axis=-1)
        shape = [len(set(members)) for members in zip(*map(subscripts, entries), strict=True)]
        return values.reshape(shape) if values.shape == (math.prod(shape),) else values
