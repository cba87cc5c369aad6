"""The variables of a MATLAB or Octave file as tables.

Vectors of one length are the columns of a table. Each *scope*, which is the top level or one struct, gives a
table if it has a column that is sought. What it lacks it borrows from the others, as the times from the top
level. So two runs in one file give two tables, and neither hides the other.
"""

import io
import warnings
from collections import ChainMap, defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.tables.cells import folded

Variables: TypeAlias = dict[str, "Array | Variables | list[Variables] | None"]
"""By name: a real array, a struct, an array of structs, or None for any other kind."""
_Scope: TypeAlias = tuple[str, ...]
"""The way to a struct, such as ("runs(2)", "result"). That to the top level is empty."""
_REAL_KINDS = "fiub"
"""NumPy's codes for floats, integers and booleans."""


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
    """`name` tells a user which variables these are. A bare matrix has no `headings`."""

    name: str
    headings: list[str]
    values: Array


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


def matlab_variables(content: bytes) -> Variables:
    """Those of a binary file, of the formats 4 to 7. Of two with one name, the later counts."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy has no one class for a damaged file.
        raise ProblemError(f"this MATLAB file is damaged or cut short ({error}). Save it again.") from None
    return {name: _value(value) for name, value in loaded.items() if not name.startswith("__")}


def _value(loaded: Any) -> Any:
    """SciPy gives objects and function handles as subclasses of an array, and a cell as one of objects."""
    if type(loaded) is not np.ndarray:
        return None
    if fields := loaded.dtype.names:
        structs = [{field: _value(each[field]) for field in fields} for each in loaded.ravel(order="F")]
        return structs[0] if len(structs) == 1 else structs
    if loaded.dtype == object and loaded.size == 1:
        return _value(loaded.item())
    return loaded if loaded.dtype.kind in _REAL_KINDS else None


def tables_of(variables: Variables, sought: Sought) -> list[VariableTable]:
    """Each table that has a sought column. If none has, the bare matrices, or else what vectors there are."""
    arrays = list(_arrays_in(variables, scope=()))
    lengths = sorted({len(array.values) for array in arrays if array.values.ndim == 1}, reverse=True)
    groups = [[column for array in arrays for column in _columns_of(array, length)] for length in lengths]
    if tables := [_table(columns, sought) for group in groups for columns in _choices(group, sought)]:
        return tables
    # Beside a vector as long as itself, a matrix is more likely the states than a table with its own times.
    matrices = [array for array in arrays if max(array.values.shape) > max(lengths, default=0)]
    bare = [VariableTable(f"the matrix {matrix.full_name}", [], matrix.values) for matrix in matrices]
    return bare or [_table({column.name: column for column in group}, sought) for group in groups[:1]]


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


def _columns_of(array: _Variable, length: int) -> list[_Variable]:
    """Those of this length. A matrix u with such a side gives u1, u2 and so on."""
    if array.values.ndim == 1 or length not in array.values.shape:
        return [array] if array.values.shape == (length,) else []
    vectors = enumerate(array.values.T if len(array.values) == length else array.values, start=1)
    return [_Variable(array.scope, f"{array.name}{k}", vector, is_slice=True) for k, vector in vectors]


def _choices(columns: list[_Variable], sought: Sought) -> Iterator[_Columns]:
    """For each scope with a wanted column, its table under its own times and under those around it."""
    times: dict[_Scope, _Columns] = defaultdict(dict)
    others: dict[_Scope, _Columns] = defaultdict(dict)
    for column in sorted(columns, key=lambda column: column.is_slice):
        (times if sought.is_time(column.name) else others)[column.scope].setdefault(column.name, column)
    # A square matrix of weights would add as many columns as rows to the table of every run.
    rest = (column for own in others.values() for column in own.values())
    lent = {each.name: each for each in rest if not (each.is_slice and times) or sought.is_wanted(each.name)}
    for scope, own in others.items():
        if wanted := {folded(name) for name in own if sought.is_wanted(name)}:
            outward = [scope[:depth] for depth in range(len(scope), -1, -1)]
            near = ChainMap(*(others.get(outer, {}) for outer in outward), lent)
            borrowed = {name: near[name] for name in lent if folded(name) not in wanted}
            around = [times[outer] for outer in outward if outer in times]
            nearest, *further = around or list(times.values()) or [{}]
            yield from (nearest | rival | borrowed | own for rival in [{}, *further])


def _table(columns: _Columns, sought: Sought) -> VariableTable:
    names = [columns[name].full_name for name in columns if sought.is_time(name) or sought.is_wanted(name)]
    values = np.column_stack([column.values for column in columns.values()])
    return VariableTable(f"[{', '.join(names)}]" if names else "", list(columns), values)
