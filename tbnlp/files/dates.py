"""Dates as tables spell them. A week, a month, a quarter or a season stands for its first day.

A spelling such as 01/02/2024 has a reading for each order of day, month and year. One column has one order,
so a single 13/02/2024 decides for all its dates. Where nothing does, the column is refused.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from tbnlp.errors import ProblemError
from tbnlp.files.numerals import Cell

ORDERS = ("dmy", "mdy", "ymd")
YEARS = range(1600, 2301)
"""A number outside these is not taken for a year."""

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_ORDINAL = re.compile(r"(?<=[0-9])(?:st|nd|rd|th)\b|\bof\b")
_CLOCK = re.compile(
    r"[t ](?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:\.[0-9]+)?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|[-+][0-9]{2}:?[0-9]{2})?$"
)
_WORDS = re.compile(r"[a-z]+|[0-9]+")
_BETWEEN_WORDS = re.compile(r"[-–/.,'’_ ]*")
_LONGEST = 60
"""Characters. No date has more."""
_CENTURY_TURNS = 69
"""A year of two digits is in the 1900s from this on, as in POSIX."""
_WEEKS = "weeks"
_SEASONS = "seasons"
"""Two more ways to read a column, beside the orders: 2020-13 is a week, and 2020/21 a season."""


def is_date(text: str) -> bool:
    return bool(_readings(text))


def dates_of(cells: Sequence[Cell], order: str | None) -> list[datetime]:
    """Those of one column. `order` is the user's own word."""
    read = [_readings(cell.text) for cell in cells]
    ways = [order, _WEEKS, _SEASONS] if order else [*ORDERS, _WEEKS, _SEASONS]
    for cell, found in zip(cells, read, strict=True):
        ways = [way for way in ways if way in found]
        if not ways:
            fault = (
                "is written in another order than the dates above it" if found and not order else "is no date"
            )
            raise ProblemError(
                f"{cell} {fault}{f' in the order {order}' if order else ''}. Write it as 2024-02-01."
            )
    columns = {way: [found[way] for found in read] for way in ways}
    if _SEASONS in columns and len(cells) > 1:
        return columns[_SEASONS]
    _refuse_days_without_year(cells)
    by_order = {way: columns[way] for way in ORDERS if way in columns}
    if not by_order:
        return columns[ways[0]]
    # Few write a year of two digits first. That reading counts only where it brings the rows closer together.
    year_last = [_span(dates) for way, dates in by_order.items() if way != "ymd"]
    if year_last and "ymd" in by_order and _span(by_order["ymd"]) >= min(year_last):
        del by_order["ymd"]
    _refuse_two_readings(cells, by_order)
    return next(iter(by_order.values()))


def date_text(date: datetime) -> str:
    return f"{date.day} {_MONTHS[date.month - 1].title()} {date.year}"


def _span(dates: list[datetime]) -> timedelta:
    return max(dates) - min(dates)


def _refuse_two_readings(cells: Sequence[Cell], by_order: dict[str, list[datetime]]) -> None:
    for row, cell in enumerate(cells):
        distinct = {dates[row]: order for order, dates in reversed(by_order.items())}
        if len(distinct) > 1:
            choices = [
                f"{date_text(date)} ({date:%Y-%m-%d}, {order})" for date, order in reversed(distinct.items())
            ]
            raise ProblemError(
                f"{cell} can be read as {' or as '.join(choices)}. "
                f'Say which, as in date_order="{next(iter(by_order))}" (--date-order), '
                "or write dates as 2024-02-01."
            )


def _refuse_days_without_year(cells: Sequence[Cell]) -> None:
    """Jan-22 is January 2022, unless the next row is Jan-23."""
    short = [re.fullmatch(r"([A-Za-z]+)\W*[0-9]{2}", cell.text) for cell in cells[:3]]
    months = [match[1].lower() for match in short if match]
    if len(set(months)) < len(months):
        raise ProblemError(
            f"{cells[0]} can be read as a month of a year, or as a day without its year. "
            "Write the year in full."
        )


def _readings(text: str) -> dict[str, datetime]:
    """By each way of reading under which the text is a date."""
    if len(text) > _LONGEST:
        return {}
    text = " ".join(text.lower().split())
    time_of_day = timedelta()
    if clock := _CLOCK.search(text):
        text, time_of_day = text[: clock.start()], _time_of_day(clock)
    text = _ORDINAL.sub(" ", _WEEKDAY.sub(" ", text))
    if not _BETWEEN_WORDS.fullmatch(_WORDS.sub("", text)) or re.fullmatch(r"[0-9]*[.,][0-9]*", text):
        return {}
    found = {}
    for way, make in _makers(_WORDS.findall(text)).items():
        with suppress(ValueError, OverflowError):
            if (date := make()).year in YEARS:
                found[way] = date + time_of_day
    return found


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    return timedelta(hours=hour, minutes=int(clock["minute"]), seconds=int(clock["second"] or 0))


def _makers(words: list[str]) -> dict[str, Callable[[], datetime]]:
    """What would make the date under each way of reading. It raises ValueError where there is no such day."""

    def in_any_order(make: Callable[[], datetime]) -> dict[str, Callable[[], datetime]]:
        return dict.fromkeys(ORDERS, make)

    shape = " ".join(map(_shape, words))
    numbers = [word for word in words if word.isdigit()]
    year = next((word for word in numbers if len(word) == 4), "")
    rest = [int(word) for word in numbers if len(word) != 4]
    named = next(filter(None, map(_month, words)), 0)
    match shape:
        case "year n n":
            return in_any_order(lambda: datetime(int(year), rest[0], rest[1]))
        case "n n year":
            return {
                "dmy": lambda: datetime(int(year), rest[1], rest[0]),
                "mdy": lambda: datetime(int(year), rest[0], rest[1]),
            }
        case "n n n":
            first, second, third = numbers
            return {
                "dmy": lambda: datetime(_full_year(third), int(second), int(first)),
                "mdy": lambda: datetime(_full_year(third), int(first), int(second)),
                "ymd": lambda: datetime(_full_year(first), int(second), int(third)),
            }
        case "n month year" | "month n year" | "year month n":
            return in_any_order(lambda: datetime(int(year), named, rest[0]))
        case "n month n" | "month n n":
            return in_any_order(lambda: datetime(_full_year(numbers[1]), named, rest[0]))
        case "month year" | "year month" | "month n":
            return in_any_order(lambda: datetime(_full_year(numbers[0]), named, 1))
        case "year n" | "n year":
            makers = in_any_order(lambda: datetime(int(year), rest[0], 1))
            makers[_WEEKS] = lambda: datetime.fromisocalendar(int(year), rest[0], 1)
            if rest[0] == (int(year) + 1) % 100:
                makers[_SEASONS] = lambda: datetime(int(year), 1, 1)
            return makers
        case "year year" if int(numbers[1]) == int(year) + 1:
            return {_SEASONS: lambda: datetime(int(year), 1, 1)}
        case "year m n":
            return in_any_order(lambda: datetime(int(year), rest[0], 1))
        case "year q n" | "q n year":
            return in_any_order(lambda: datetime(int(year), 3 * rest[0] - 2, 1))
        case "year w n" | "w n year" | "year week n" | "week n year":
            return {_WEEKS: lambda: datetime.fromisocalendar(int(year), rest[0], 1)}
        case "digits" if len(words[0]) in (6, 8):
            return _makers(list(filter(None, [words[0][:4], words[0][4:6], words[0][6:]])))
    return {}


def _shape(word: str) -> str:
    if word.isdigit():
        return {1: "n", 2: "n", 4: "year"}.get(len(word), "digits")
    if word in ("m", "q", "w", "week"):
        return word
    return "month" if _month(word) else "other"


def _month(word: str) -> int:
    """Its number, from its name or three letters or more of that. It is 0 for any other word."""
    return next((k for k, name in enumerate(_MONTHS, 1) if len(word) >= 3 and name.startswith(word)), 0)


def _full_year(digits: str) -> int:
    if len(digits) == 1:
        raise ValueError("A year has two digits or four.")
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= _CENTURY_TURNS else 2000)
