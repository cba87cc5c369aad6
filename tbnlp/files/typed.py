"""What is typed as one text in place of a value: a list with commas, or the name of a file."""

import re
from itertools import accumulate
from typing import Any

FILE_NAME = re.compile(r".*\.[A-Za-z]{3,4}")
"""No formula ends so."""


def split(text: str) -> list[str]:
    """At the commas that stand outside brackets, as in I,max(u,v)."""
    entries = [""]
    depth = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            entries.append("")
        else:
            entries[-1] += character
    return [entry.strip() for entry in entries if entry.strip()]


def as_list(text: str) -> Any:
    """1,1,2 and [[9,5],[2,8]] as lists of texts. Any other text stays as it is."""
    depths = list(accumulate((character in "([{") - (character in ")]}") for character in text))
    is_bracketed = text.startswith("[") and text.endswith("]") and all(depths[:-1])
    entries = split(text[1:-1] if is_bracketed else text)
    return list(map(as_list, entries)) if len(entries) > 1 else text
