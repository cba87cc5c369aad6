"""What kind of thing a name stands for, so that a name in the wrong place is not taken for a misspelt one."""

from collections.abc import Collection, Mapping
from typing import Any

from tbnlp.errors import choices, suggest

_KINDS = {
    "parameters": "a parameter",
    "states": "a state",
    "controls": "a control",
    "definitions": "a definition",
    "inputs": "an input",
    "measures": "a measure",
    "functions": "a function",
    "constraints": "a constraint",
}
"""By their tables. Constraints come last, since one may have the name of something else."""


def table_of_name(data: Mapping[str, Any], name: str) -> str | None:
    return next((table for table in _KINDS if name in data.get(table, ())), None)


def what_it_is(data: Mapping[str, Any], name: str) -> str | None:
    """A sentence, if the problem has this name."""
    table = table_of_name(data, name)
    return None if table is None else f"'{name}' is {_KINDS[table]}."


def suggest_among(data: Mapping[str, Any], name: str, known: Collection[str]) -> str:
    """`suggest`, for a name that is not among the `known` ones but may be elsewhere in the problem."""
    kind = what_it_is(data, name)
    if kind is None:
        return suggest(name, known)
    but_for_case = [other for other in known if other.lower() == name.lower()]
    return f"{kind} {suggest(name, but_for_case) if but_for_case else choices(known)}"
