"""Lines and sentences about the entries of a family, shortened so that a large one does not hide all else."""

import re
from collections.abc import Iterable, Mapping
from itertools import groupby

from tbnlp.files.text import aligned

_MOST_OF_FAMILY, _KEPT_OF_FAMILY = 24, 5
"""Lines in a terminal. More than a screen of one family would hide all else."""
_LEFT_OUT = "..."


def abridged(lines: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Labels with their texts. Of a long run of entries of one family, the first few and the last stay."""
    kept = []
    for (family, bracket), own in groupby(lines, key=lambda line: line[0].partition("[")[:2]):
        run = list(own)
        if bracket and len(run) > _MOST_OF_FAMILY:
            run[_KEPT_OF_FAMILY:-1] = [
                (_LEFT_OUT, f"{len(run) - _KEPT_OF_FAMILY - 1} more of {family}; --json has all")
            ]
        kept += run
    return kept


def indented(lines: Iterable[tuple[str, str]]) -> str:
    """Labels with their texts, `abridged`, to stand below a heading."""
    return aligned(("", *line) for line in abridged(lines))


def levels_text(state: Mapping[str, float]) -> str:
    """The level of each state, `abridged`, on one line."""
    levels = abridged((name, f"{level:.7g}") for name, level in state.items())
    return ", ".join(label if label == _LEFT_OUT else f"{label} = {level}" for label, level in levels)


def once_per_family(sentences: Iterable[str]) -> list[str]:
    """Of those that differ only in the members and numbers that they name, the first speaks for all."""
    alike: dict[str, list[str]] = {}
    for sentence in sentences:
        alike.setdefault(for_any_member(sentence), []).append(sentence)
    more = " The like holds for {} more of its family."
    return [first + more.format(len(others)) * bool(others) for first, *others in alike.values()]


def for_any_member(sentence: str) -> str:
    """Without the subscripts of its entries and, if it names any, without its numbers."""
    masked, entries = re.subn(r"(?<=\w)\[[^\]]*\]", "[]", sentence)
    return re.sub(r"-?\b[0-9][0-9.e+-]*", "0", masked) if entries else sentence
