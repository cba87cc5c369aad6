"""The variables of a file in Octave's text format, which its `save` writes by default.

    # name: u
    # type: matrix
    # rows: 1
    # columns: 3
     0.5 0.25 0

Structs, cells and function handles hold further variables of this form. Only counts tell where they end, so
each is walked through, also where its value is of no use. The length of a string counts bytes.
"""

import math
import re
import sys
from typing import Any

import numpy as np

from tbnlp import limits
from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.files.tables.variables import Variables

_FIRST_VARIABLE = re.compile(
    rb"(?:[ \t\r]*(?:[#%][^\n]*)?\n)*?"
    rb"(?:[#%] Created by Octave [^\n]*\n\s*[#%] name:"
    rb"|[#%] name: \w+\s+[#%] type: [\w ]*(?:matrix|scalar|range|bool|string|struct|cell|handle)\s*\n)"
)
"""Only comments stand before it. A table may have its own notes on a name and a type, but not these types."""
_HEAD_BYTES = 10_000
"""The first variable is sought in so many. Octave writes one line above it."""
_LINE = re.compile(rb"\s*(.*)")
_KEYWORD = re.compile(r"[#%] *(\w+): *(.*)")
_REAL = re.compile(r"(?:(?:float|bool|u?int\d+) )?(?:matrix|scalar)|bool")
_ROUNDED_LIMIT = 3 * sys.float_info.epsilon
"""Octave lets a range reach a limit that it misses by this share, so that 0:0.1:0.3 has four entries."""
_LONGEST_RANGE = 10 * limits.STEPS
"""A longer range is no grid of times. It takes one line in the file, but would fill the memory."""
_QUOTED = 40
"""A message quotes at most so many characters of a line."""


def is_octave_text(content: bytes) -> bool:
    return _FIRST_VARIABLE.match(content[:_HEAD_BYTES]) is not None


def octave_variables(content: bytes) -> Variables:
    """Of two variables with one name, as after `save -append`, the later counts."""
    lines = _Lines(content)
    lines.skip_to_name()
    variables: Variables = {}
    while lines.peek() is not None:
        variables |= _variables(lines, count=1, depth=0)
    return variables


class _Lines:
    """A place in the file that only moves forward. `variable` is the last one begun at the top level.

    A whole file `ends_in_blank_line`, as each of its variables does.
    """

    def __init__(self, content: bytes) -> None:
        has_windows_endings = content.partition(b"\n")[0].endswith(b"\r")
        self._content = content.replace(b"\r\n", b"\n") if has_windows_endings else content
        self.ends_in_blank_line = self._content.endswith(b"\n\n")
        self._start = self._last_seen = 0
        self.variable = "its first variable"

    def peek(self) -> str | None:
        """The next line that is not blank, if there is one."""
        match = _LINE.match(self._content, self._start)
        assert match is not None
        self._start, self._last_seen = match.start(1), match.start(1) if match[1] else self._last_seen
        return match[1].strip().decode(errors="replace") or None

    def take(self) -> str:
        """A line without its ending may have lost the last digits of a number."""
        line = self.peek() or ""
        self.skip_bytes(0)
        return line

    def next_keyword(self) -> str | None:
        match = _KEYWORD.fullmatch(self.peek() or "")
        return match[1] if match else None

    def take_keyword(self, keyword: str) -> str:
        """What follows it, in a line such as `# type: matrix`."""
        match = _KEYWORD.fullmatch(self.take())
        if match is None or match[1] != keyword:
            raise self.damaged(f"'# {keyword}:'")
        return match[2]

    def take_count(self, keyword: str) -> int:
        return self.as_count(self.take_keyword(keyword))

    def as_count(self, word: str) -> int:
        if not re.fullmatch("[0-9]{1,18}", word):
            raise self.damaged("a count")
        return int(word)

    def take_numbers(self, count: int) -> list[float]:
        """One line of so many. Octave writes a missing number as NA."""
        words = self.take().replace("NA", "NaN").split()
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = []
        if len(numbers) != count:
            raise self.damaged("a number" if count == 1 else f"{count} numbers")
        return numbers

    def skip_bytes(self, count: int) -> None:
        """Those of a string, and the rest of the line in which it ends."""
        end = self._content.find(b"\n", min(self._start + count, len(self._content)))
        if end < 0:
            raise self.cut_short()
        self._start = end + 1

    def skip_to_name(self) -> dict[str, str]:
        """Go on to the next variable, and give the keywords on the way."""
        keywords = {}
        while self.peek() is not None and self.next_keyword() != "name":
            if match := _KEYWORD.fullmatch(self.take()):
                keywords[match[1]] = match[2]
        return keywords

    def cut_short(self) -> ProblemError:
        return ProblemError(f"this Octave file is cut short: it ends within {self.variable}. Save it again.")

    def damaged(self, expected: str) -> ProblemError:
        number = self._content.count(b"\n", 0, self._last_seen) + 1
        line = self._content[self._last_seen :].partition(b"\n")[0].strip().decode(errors="replace")
        return ProblemError(
            f"this Octave file is damaged in line {number}, at {self.variable}: "
            f"got {line[:_QUOTED]!r}, expected {expected}. Save it again."
        )


def _variables(lines: _Lines, count: int, depth: int) -> Variables:
    return dict(_variable(lines, depth) for _ in range(count))


def _variable(lines: _Lines, depth: int) -> tuple[str, Any]:
    """Its name and its value."""
    while lines.next_keyword() is None and (lines.peek() or "").startswith(("#", "%")):
        lines.take()  # A comment, such as the first line of a file that was joined to this one.
    name = lines.take_keyword("name")
    if depth == 0:
        lines.variable = f"the variable {name[:_QUOTED]}"
    if depth > limits.NESTING:
        raise ProblemError(f"{lines.variable} is nested over {limits.NESTING} deep. Leave it out.")
    kind = lines.take_keyword("type").removeprefix("global ")
    return name, _value(lines, kind, depth + 1)


def _value(lines: _Lines, kind: str, depth: int) -> Any:
    if _REAL.fullmatch(kind):
        numbers = _matrix(lines) if kind.endswith("matrix") else np.array(lines.take_numbers(1))
        with np.errstate(over="ignore"):
            return numbers.astype(np.float32) if kind.startswith("float") else numbers
    if kind in ("range", "double_range"):  # Octave 7 brought the second name.
        return _range(lines)
    if kind == "scalar struct":
        _shape(lines)
        return _variables(lines, lines.take_count("length"), depth)
    if kind == "struct":
        return _struct_array(lines, depth)
    if kind == "cell":  # One around a single value stands for that value.
        return entries[0] if len(entries := _cell(lines, depth)) == 1 else None
    if kind == "lazy_index":  # What find() returns.
        _, indices = _variable(lines, depth)
        return indices
    if kind in ("string", "sq_string", "null_string", "null_sq_string"):
        _skip_string(lines)
    else:
        _skip_other(lines, kind, depth)
    return None


def _shape(lines: _Lines) -> list[int]:
    if lines.next_keyword() != "ndims":
        return [lines.take_count("rows"), lines.take_count("columns")]
    dimensions = lines.take_count("ndims")
    words = lines.take().split()
    if len(words) != dimensions:
        raise lines.damaged(f"{dimensions} sizes")
    return [lines.as_count(word) for word in words]


def _matrix(lines: _Lines) -> Array:
    """After `rows` and `columns` a line is a row. After `ndims` it is one entry, column by column."""
    is_by_entry = lines.next_keyword() == "ndims"
    shape = _shape(lines)
    if 0 in shape:
        return np.empty(0)
    if is_by_entry:
        entries = [lines.take_numbers(1) for _ in range(math.prod(shape))]
        return np.reshape(entries, [side for side in shape if side > 1], order="F")
    rows, columns = shape
    return np.array([lines.take_numbers(columns) for _ in range(rows)])


def _range(lines: _Lines) -> Array | None:
    """A range whose step is 0 has its length in place of its limit."""
    if not lines.take().startswith(("# base", "% base")):
        raise lines.damaged("'# base, limit, increment'")
    base, limit, step = lines.take_numbers(3)
    steps = (limit - base) / step if step else limit - 1
    if not 0 <= steps < _LONGEST_RANGE:
        return None
    if step == 0:
        return np.full(int(limit), base)
    count = math.floor((steps + 1) * (1 + _ROUNDED_LIMIT))
    if math.isclose(base + count * step, limit, rel_tol=_ROUNDED_LIMIT):
        count += 1
    with np.errstate(invalid="ignore"):
        return np.clip(base + step * np.arange(count), min(base, limit), max(base, limit))


def _cell(lines: _Lines, depth: int) -> list[Any]:
    entries = (_variable(lines, depth) for _ in range(math.prod(_shape(lines))))
    return [value for _, value in entries]


def _struct_array(lines: _Lines, depth: int) -> Variables | list[Variables]:
    """Each field is a cell, with an entry for each struct."""
    if lines.next_keyword() == "ndims":
        _shape(lines)
    fields = {}
    for _ in range(lines.take_count("length")):
        name = lines.take_keyword("name")
        if lines.take_keyword("type") != "cell":
            raise lines.damaged("'# type: cell'")
        fields[name] = _cell(lines, depth)
    if len({len(entries) for entries in fields.values()}) > 1:
        raise lines.damaged("as many entries in each field")
    structs = [dict(zip(fields, entries, strict=True)) for entries in zip(*fields.values(), strict=True)]
    return structs[0] if len(structs) == 1 else structs


def _skip_string(lines: _Lines) -> None:
    if lines.next_keyword() == "ndims":
        lines.skip_bytes(math.prod(_shape(lines)))
        return
    rows = lines.take_count("elements") if lines.next_keyword() == "elements" else 1
    for _ in range(rows):
        lines.skip_bytes(lines.take_count("length"))


def _skip_other(lines: _Lines, kind: str, depth: int) -> None:
    """An object holds its fields, and a handle the variables that it uses or a cell of its parents' names."""
    keywords = lines.skip_to_name()
    if lines.peek() is None and not lines.ends_in_blank_line:
        raise lines.cut_short()
    if kind in ("function handle", "class"):
        sizes = [keywords[each] for each in ("length", "rows", "columns") if each in keywords]
        if sizes:
            _variables(lines, math.prod(map(lines.as_count, sizes)), depth)
