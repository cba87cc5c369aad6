"""What users call the kinds of derivative, and their order."""

import re
from typing import Any

from tbnlp.model.data.readers import unexpected
from tbnlp.model.data.several import refuse_several

CAPUTO = "caputo"
CAPUTO_FABRIZIO = "caputo-fabrizio"
ATANGANA_BALEANU = "atangana-baleanu"

ORDER_NAME = re.compile(r"(?i:alpha|alfa|α|q|nu|ν|ord|(?:frac|fractional|caputo|derivative)?_?order)")
"""What papers and scripts call the order."""

_BY_LETTERS = {
    "caputo": CAPUTO,
    "caputofabrizio": CAPUTO_FABRIZIO,
    "cf": CAPUTO_FABRIZIO,
    "cfc": CAPUTO_FABRIZIO,
    "atanganabaleanu": ATANGANA_BALEANU,
    "atanganabaleanucaputo": ATANGANA_BALEANU,
    "ab": ATANGANA_BALEANU,
    "abc": ATANGANA_BALEANU,
}

_BETWEEN_WORDS = re.compile(r"[\s_\-\u2010-\u2014]")
"""Blanks, underscores, and the dashes that come with a name copied from a paper."""


def spelt_as(value: Any) -> str | None:
    """The name that a text spells, in any letter case. None if it spells none."""
    return _BY_LETTERS.get(_BETWEEN_WORDS.sub("", value).lower()) if isinstance(value, str) else None


def operator_name(value: Any, place: str) -> str:
    """The reader of such a name."""
    name = spelt_as(value)
    if name is None:
        refuse_several(value, place, is_value=spelt_as)
        expected = f'"{CAPUTO}", "{CAPUTO_FABRIZIO}" (or "cf") or "{ATANGANA_BALEANU}" (or "ab")'
        raise unexpected(value, place, expected=expected)
    return name
