"""Readers of the single entries of a problem, from which `tbnlp.model.data.schema` builds its table of keys.

A reader takes what the user gave and the place where it stands, such as `states.S.initial`. It returns the
value as a `Statement` holds it, or None for one that says nothing, or raises an error that names that place.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import MISSING
from typing import Any

import numpy as np

from tbnlp.errors import ProblemError, suggest
from tbnlp.formulas.parser import parse, parse_comparison
from tbnlp.formulas.tokens import ENTRY, NAME
from tbnlp.formulas.tree import IndexedText, canonical
from tbnlp.model.data.several import is_list, refuse_several
from tbnlp.model.statement import Entry, Formula, PerMember

Reader = Callable[[Any, str], Any]


def unexpected(value: Any, place: str, *, expected: str) -> ProblemError:
    """The error for a value of the wrong kind."""
    return ProblemError(f"{place}: got {value!r:.60}, expected {expected}.")


def scalar(value: Any, place: str) -> Formula:
    """A finite float, or the text of a formula that parses. A number in quotes is a float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        refuse_several(value, place)
        raise unexpected(value, place, expected="a number, or a formula in quotes")
    if not _is_finite(value):
        raise ProblemError(f"{place}: {value!s:.30} is not a finite number. Give a finite value.")
    if not isinstance(value, str):
        return float(value)
    formula = _stripped(value)
    try:
        tree = parse(formula, place)
    except ProblemError:
        refuse_several(formula, place)
        raise
    if tree.signs == ("-",) and tree.parts[0].kind == "number":
        return -float(tree.parts[0].label)
    return float(tree.label) if tree.kind == "number" else formula


def _stripped(value: str) -> str:
    return IndexedText(value.strip()) if isinstance(value, IndexedText) else str(value).strip()


def _is_finite(value: Any) -> bool:
    if isinstance(value, str):  # The words inf and nan are names, which a user may have defined.
        return value.strip().lstrip("+-−") != "∞"
    try:
        return math.isfinite(value)
    except OverflowError:  # An integer can be too large for a float.
        return False


def bound(*, absent: float) -> Reader:
    """The reader of a bound, for which the infinity on its own side means that there is none."""

    def read(value: Any, place: str) -> Formula | None:
        return None if isinstance(value, numbers.Real) and value == absent else scalar(value, place)

    return read


def text(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise unexpected(value, place, expected="text in quotes")
    return str(value)


def flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise unexpected(value, place, expected="true or false")
    return bool(value)


def one_of(*choices: str) -> Reader:
    """The reader of a word from a fixed set."""

    def read(value: Any, place: str) -> str:
        if value not in choices:
            raise unexpected(value, place, expected=" or ".join(f'"{choice}"' for choice in choices))
        return str(value)

    return read


def comparison(value: Any, place: str) -> str:
    """The text of a constraint that parses."""
    text(value, place)
    constraint = _stripped(value)
    parse_comparison(constraint, place)
    return constraint


def name(value: Any, place: str) -> str:
    """A name that formulas can use, in its one spelling. In a problem with indices it may have subscripts."""
    if ENTRY.fullmatch(text(value, place)):
        if not isinstance(value, IndexedText):
            raise ProblemError(
                f"{place}: {value[:60]!r} has subscripts, but there are no [indices]. Add them."
            )
        return IndexedText(canonical(value))
    if not NAME.fullmatch(value):
        mend = "A name starts with a letter, and has only letters, digits and underscores."
        raise ProblemError(f"{place}: {value[:60]!r} cannot be a name. {mend}")
    return canonical(value)


def title(value: Any, place: str) -> str:
    """The name of a measure or constraint, which may be any text."""
    if not text(value, place).strip():
        raise ProblemError(f"{place}: a name is empty. Give it one.")
    is_name = NAME.fullmatch(value) or (isinstance(value, IndexedText) and ENTRY.fullmatch(value))
    return canonical(value) if is_name else str(value)


def for_each_member(read: Reader, value: Any, place: str) -> Any:
    """What a reader makes of a value, or of each member's own."""
    if isinstance(value, PerMember):
        return PerMember(for_each_member(read, each, place) for each in value)
    return read(value, place)


def entries_of_list(value: Any, place: str) -> list[Any]:
    """The entries of a list, tuple or vector, not yet read."""
    if not is_list(value):
        raise unexpected(value, place, expected="a list in square brackets")
    return list(value)


def list_of(read_entry: Reader) -> Reader:
    """The reader of a list, which it gives as a tuple."""

    def read(value: Any, place: str) -> tuple[Any, ...]:
        return tuple(read_entry(entry, place) for entry in entries_of_list(value, place))

    return read


def table_of(read_entry: Reader, *, read_key: Reader = name) -> Reader:
    """The reader of a table whose keys the user chooses, such as [parameters]."""

    def read(value: Any, place: str) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise unexpected(value, place, expected="a table of names and values")
        table: dict[str, Any] = {}
        for written, entry in value.items():
            key = read_key(written, place)
            if key in table:
                raise ProblemError(f"{place}.{key}: this name is used twice, in two spellings. Remove one.")
            table[key] = for_each_member(read_entry, entry, f"{place}.{key}")
        return table

    return read


def fields(readers: Mapping[str, Reader], value: Any, place: str) -> dict[str, Any]:
    """A table with fixed keys, each read by its own reader. The top level has the place ""."""
    if not isinstance(value, Mapping):
        raise unexpected(value, place, expected=f"a table with the keys {', '.join(readers)}")
    prefix = f"{place}." if place else ""
    table = {}
    for key, entry in value.items():
        if key not in readers:
            raise ProblemError(f"{prefix}{key}: unknown key '{key}'. {suggest(str(key), readers)}")
        table[key] = None if entry is None else for_each_member(readers[key], entry, prefix + key)
    return {key: entry for key, entry in table.items() if entry is not None}


def entry_of(kind: type[Entry], **readers: Reader) -> Reader:
    """The reader of such a table as an `Entry` of this kind, whose fields without a default it must have."""
    required = [
        each.name for each in dataclasses.fields(kind) if each.default is each.default_factory is MISSING
    ]

    def read(value: Any, place: str) -> Entry:
        table = fields(readers, value, place)
        for key in required:
            if key not in table:
                raise ProblemError(f"{place}: the key '{key}' is missing. Add it.")
        return kind(**table, written=tuple(map(str, table)))

    return read
