"""The variables of a MATLAB or Octave file as tables.

Vectors of one length are the columns of a table. Each *scope*, which is the top level or one struct, gives a
table if it has a column that is sought. What it lacks it borrows from the others, as the times from the top
level. So two runs in one file give two tables, and neither hides the other.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tbnlp.arrays import Array

Variables: TypeAlias = dict[str, "Array | Variables | list[Variables] | None"]
"""By name: a real array, a struct, an array of structs, or None for any other kind."""
_Scope: TypeAlias = tuple[str, ...]
"""The way to a struct, such as ("runs(2)", "result"). That to the top level is empty."""


class Sought(NamedTuple):
    """The `names` of the wanted columns, and the usual names of their `times`.

    `taken` are names that mean something else, such as a state Day, and so head no time.
    """

    names: Collection[str]
    times: Collection[str]
    taken: Collection[str]

    def is_wanted(self, name: str) -> bool:
        return folded(name) in map(folded, self.names)

    def is_time(self, name: str) -> bool:
        """T is as often something else, unless it is asked for."""
        is_usual = folded(name) in map(folded, self.times) and name not in ("T", *self.taken)
        return (name in self.times or is_usual) and not self.is_wanted(name)


class VariableTable(NamedTuple):
    """`name` tells a user which variables these are. A bare matrix has no `header`."""

    name: str
    header: list[str] | None
    rows: list[list[float]]


class _Variable(NamedTuple):
    """One that `is_slice` is a column of a matrix, named by its number."""

    scope: _Scope
    name: str
    values: Array
    is_slice: bool = False

    @property
    def full_name(self) -> str:
        return ".".join([*self.scope, self.name])


_Columns: TypeAlias = dict[str, _Variable]


def folded(name: str) -> str:
    """A name without its letter case, and with a blank for an underscore."""
    return " ".join(name.casefold().replace("_", " ").split())


def tables_of(variables: Variables, sought: Sought) -> list[VariableTable]:
    """Each table that has a sought column. If none has, the bare matrices, or else what vectors there are."""
    arrays = list(_arrays_in(variables, scope=()))
    lengths = sorted({len(array.values) for array in arrays if array.values.ndim == 1}, reverse=True)
    groups = [_Group(arrays, length, sought) for length in lengths]
    tables = [table for group in groups for table in group.tables()]
    if tables:
        return tables
    # Beside a vector as long as itself, a matrix is more likely the states than a table with its own times.
    matrices = [array for array in arrays if max(array.values.shape) > max(lengths, default=0)]
    bare = [VariableTable(matrix.full_name, None, matrix.values.tolist()) for matrix in matrices]
    return bare or [group.whole() for group in groups[:1]]


def _arrays_in(variables: Variables, scope: _Scope) -> Iterator[_Variable]:
    """The vectors and matrices at any depth. Sides of length 1 do not count."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _arrays_in(value, (*scope, name))
        elif isinstance(value, list):
            for k, struct in enumerate(value, start=1):
                yield from _arrays_in(struct, (*scope, f"{name}({k})"))
        elif value is not None and value.size > 1 and value.squeeze().ndim <= 2:
            yield _Variable(scope, name, value.squeeze().astype(float))


class _Group:
    """The columns of one length. A matrix u with a side of this length adds u1, u2 and so on."""

    def __init__(self, arrays: list[_Variable], length: int, sought: Sought) -> None:
        self._sought = sought
        self._scopes: dict[_Scope, _Columns] = defaultdict(dict)
        for array in arrays:
            if array.values.shape == (length,):
                self._scopes[array.scope][array.name] = array
            elif length in array.values.shape:
                vectors = array.values.T if len(array.values) == length else array.values
                for k, vector in enumerate(vectors, start=1):
                    column = _Variable(array.scope, f"{array.name}{k}", vector, is_slice=True)
                    self._scopes[array.scope].setdefault(column.name, column)
        self._times = {
            scope: times
            for scope, columns in self._scopes.items()
            if (times := {name: column for name, column in columns.items() if sought.is_time(name)})
        }
        # A square matrix of weights would add as many columns as rows to the table of every run.
        self._to_lend = {
            name: column
            for columns in self._scopes.values()
            for name, column in columns.items()
            if not (column.is_slice and self._times) or sought.is_wanted(name)
        }

    def tables(self) -> Iterator[VariableTable]:
        for scope, own in self._scopes.items():
            if any(map(self._sought.is_wanted, own)):
                others = self._all_but_times(scope)
                for times in self._choices_of_times(scope):
                    yield self._table(times | others)

    def whole(self) -> VariableTable:
        """A table that lacks what is sought, so that a message can say what the file has."""
        return self._table({name: each for own in self._scopes.values() for name, each in own.items()})

    def _all_but_times(self, scope: _Scope) -> _Columns:
        """A scope's own columns, then those of the structs around it, then any others."""
        own = self._scopes[scope]
        own_wanted = {folded(name) for name in own if self._sought.is_wanted(name)}
        around = [self._scopes[outer] for outer in _outward(scope) if outer in self._scopes]
        borrowed = {
            name: next((columns[name] for columns in around if name in columns), column)
            for name, column in self._to_lend.items()
            if folded(name) not in own_wanted
        }
        return {name: column for name, column in (borrowed | own).items() if not self._sought.is_time(name)}

    def _choices_of_times(self, scope: _Scope) -> list[_Columns]:
        """The times of a scope and of each around it, or else of any. Equal ones count once."""
        around = [self._times[outer] for outer in _outward(scope) if outer in self._times]
        nearest, *further = around or list(self._times.values()) or [{}]
        choices: dict[Any, _Columns] = {}
        for times in [nearest, *(nearest | each for each in further)]:
            content = tuple((name, column.values.tobytes()) for name, column in times.items())
            choices.setdefault(content, times)
        return list(choices.values())

    def _table(self, columns: _Columns) -> VariableTable:
        names = [
            column.full_name
            for name, column in columns.items()
            if self._sought.is_time(name) or self._sought.is_wanted(name)
        ]
        rows = np.column_stack([column.values for column in columns.values()]).tolist()
        return VariableTable(f"[{', '.join(names)}]" if names else "", list(columns), rows)


def _outward(scope: _Scope) -> list[_Scope]:
    """A scope, and each one around it up to the top level."""
    return [scope[:depth] for depth in range(len(scope), -1, -1)]
