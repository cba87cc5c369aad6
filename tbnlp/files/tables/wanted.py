"""What is sought in a table, and by which headings: observed series, a line list, or curves of controls."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar, TypeAlias

import pandas as pd

from tbnlp import limits
from tbnlp.errors import ProblemError, suggest
from tbnlp.files.tables.cells import Cell, bare, folded, text_of
from tbnlp.files.tables.dates import is_time
from tbnlp.files.tables.timeline import TimeOptions
from tbnlp.files.tables.variables import Sought

Rows: TypeAlias = Sequence[Sequence[str]]

_TIMES = ("t", "time")
PERIODS = ("year", "years", "month", "months", "day", "days", "week", "weeks", "date", "dates", "period")
_OF_PROGRAMS = ("times", "tspan", "tout")
RARER = (*_OF_PROGRAMS, "quarter", "season", "hour", "hours")
TIME_WORDS = (*_TIMES, *PERIODS, *RARER)
"""Headings of the time. One of a later group counts only if there is none of an earlier one."""


class NotHereError(ProblemError):
    """The sheet does not hold the wanted series. Another sheet, or another separator, may."""


@dataclass(frozen=True)
class WantedSeries:
    """The `names` of observed series, that of the `time` if it was given, and in `where` their rows' cells.

    `taken` are the problem's variables, such as a state T, which head no time. With `total`, several rows may
    have one name.
    """

    names: Sequence[str]
    taken: Collection[str] = ()
    time: str | None = None
    where: Mapping[str, Cell] = field(default_factory=dict)
    decimal: str | None = None
    total: bool = False
    timing: TimeOptions = field(default_factory=TimeOptions)

    noun: ClassVar = "observations"
    how_to_name_time: ClassVar = "Name it with time= (--time)."
    fewest_cells: ClassVar = 2
    """Of a row with data: its time and a value."""
    is_by_program: ClassVar = False

    @property
    def columns(self) -> Sequence[str]:
        """The names whose values the table holds."""
        return self.names

    @property
    def sought(self) -> Sought:
        """The names of variables that could be these. A user's own name may have a unit after it."""
        times = [self.time, bare(self.time)] if self.time else TIME_WORDS
        of_entries = (spelling for name in self.names for spelling in _of_entry(name))
        return Sought([*self.names, *map(bare, self.names), *of_entries], times, self.taken)

    @property
    def needed_headings(self) -> Sequence[str]:
        return self.names

    def places(self, name: str, row: Sequence[str]) -> list[int]:
        """The cells with that very name, or else with it in another case, or else with a unit after it.

        The brackets of an entry hold no unit. MATLAB's names have none, so v[old] is also v_old.
        """
        if spellings := _of_entry(name):
            exact = [k for k, cell in enumerate(row) if cell == name]
            return exact or [k for k, cell in enumerate(row) if _words(cell) in spellings]
        others = set(self.taken) - {name} if name in self.taken else ()  # A state V is no control v.
        for spelling in (str.strip, folded, bare, lambda text: folded(bare(text))):
            meant = spelling(name)
            places = [k for k, cell in enumerate(row) if cell and spelling(cell) == meant]
            if places := [k for k in places if bare(row[k]) not in others]:
                return places
        return []

    def place(self, name: str, headings: Sequence[str]) -> int:
        if not (places := self.places(name, headings)):
            raise ProblemError(f"there is no column '{name}'. {suggest(name, filter(None, headings))}")
        first, *rivals = places
        if rivals:
            raise ProblemError(f"columns {first + 1} and {rivals[0] + 1} could both be {name}. Rename one.")
        return first

    def headers(self, top: Rows) -> Iterator[int]:
        """The rows with the needed headings. A title may be one, so of those above data the last is first."""
        named: list[int] = []
        for k, row in enumerate(top):
            if len(row) >= self.fewest_cells and all(self.places(name, row) for name in self.needed_headings):
                named.append(k)
            elif named and sum(map(is_time, row)) >= self.fewest_cells:
                yield from reversed(named)
                named = []
        yield from reversed(named)

    def unit_rows(self, untimed: Rows) -> Rows:
        """Those that give units, of the rows between the header and the first time."""
        return untimed

    def headed(self, words: Sequence[str], headings: Sequence[str]) -> list[int]:
        """The columns under any of these words."""
        return sorted(k for word in words for k in self.places(word, headings))

    def surely_time(self, headings: Sequence[str]) -> list[int]:
        """The columns whose heading leaves no doubt. Days may count from another start than the dates do."""
        of_dates = [] if self.places("day", headings) else self.places("date", headings)
        return self.headed(_TIMES, headings) or of_dates

    def only_other(self, headings: Mapping[int, str]) -> list[int]:
        """The one column that is left. It may as well be another series, so its heading must hint at time."""
        places = [k for k in headings if headings[k]] or list(headings)
        if len(places) != 1:
            return []
        words = set(re.findall(r"[^\W\d]+", folded(headings[places[0]])))
        return places if not words or words.intersection(TIME_WORDS) else []

    def absent(self, names: Sequence[str], known: Sequence[str], *, is_across: bool = False) -> NotHereError:
        """The refusal of a sheet that lacks these names, and has the `known` ones."""
        mend = suggest(names[0], dict.fromkeys(filter(None, known)))
        mend = f"For a line list, give count= (--count). {mend}" if names[0] == "count" else mend
        return NotHereError(f"there is no {self._lacking(names, is_across)}. {mend}")

    def _lacking(self, names: Sequence[str], is_across: bool) -> str:
        return f"{'column or row' if is_across else 'column'} '{names[0]}' beside a time"

    def namesakes(self, name: str, labels: pd.DataFrame, places: Sequence[str]) -> ProblemError:
        """The refusal of several rows of one name, which have these labels and places."""
        telling = ((heading, cells.iloc[0]) for heading, cells in labels.items() if cells.nunique() > 1)
        example = next((f", as in {where_text(heading, cell)}" for heading, cell in telling if heading), "")
        mend = f"Choose one by its other labels{example}. Parts of a whole are added by total=True (--total)."
        return ProblemError(f"{len(labels)} rows are named '{name}'. {mend}")


class WantedCases(WantedSeries):
    """A line list: a row for each case, of which only the time is read. Its one series is their count."""

    fewest_cells = 1

    @property
    def columns(self) -> Sequence[str]:
        return []

    @property
    def needed_headings(self) -> Sequence[str]:
        return [self.time or "date"]

    def headers(self, top: Rows) -> Iterator[int]:
        """A case without a date has words alone too, so without a named time the fullest row is first."""
        if self.time:
            return super().headers(top)
        undated = next((k for k, row in enumerate(top) if k and any(map(is_time, row))), 1)
        return iter(sorted(range(undated), key=lambda k: -sum(map(bool, top[k]))))

    def unit_rows(self, untimed: Rows) -> Rows:
        """None, since such rows are cases without a date."""
        return []


class WantedCurves(WantedSeries):
    """Controls that a program wrote. The horizon will check their times, so a likely column is taken."""

    noun = "controls"
    how_to_name_time = "Name it t or time."
    is_by_program = True

    def headed(self, words: Sequence[str], headings: Sequence[str]) -> list[int]:
        """Those under the first word that heads any."""
        return next(filter(None, (self.places(word, headings) for word in words)), [])

    def surely_time(self, headings: Sequence[str]) -> list[int]:
        return self.headed([*_TIMES, *_OF_PROGRAMS], headings)

    def only_other(self, headings: Mapping[int, str]) -> list[int]:
        places = [k for k in headings if headings[k]] or list(headings)
        return places if len(places) == 1 else [k for k in places if headings[k] == "T"]

    def _lacking(self, names: Sequence[str], is_across: bool) -> str:
        return f"{'row' if is_across else 'column'} for the control {', '.join(names)}"

    def namesakes(self, name: str, labels: pd.DataFrame, places: Sequence[str]) -> ProblemError:
        return ProblemError(f"{' and '.join(places)} could both be {name}. Rename one.")


@lru_cache(maxsize=2 * limits.VARIABLES)
def _words(heading: str) -> str:
    """Without signs, and without a unit or an argument after its subscripts."""
    return " ".join(re.findall(r"\w+", folded(re.sub(r"(?<=\])\s*[(\[].*", "", heading))))


def _of_entry(name: str) -> list[str]:
    """The `_words` for an entry: v 3 and v3 for v[3]. Any other name has none."""
    if not re.fullmatch(r".*\w\[.*\]", name):
        return []
    words = _words(name)
    return [words, words.replace(" ", "")] if words.count(" ") == 1 else [words]


def where_text(heading: str, label: Cell) -> str:
    """How a user asks for the rows with this label."""
    return f'where={{"{heading}": "{text_of(label)}"}} (--where)'
