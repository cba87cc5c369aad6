"""Find and change the names in the formulas of a problem's plain data."""

from collections.abc import Mapping
from typing import Any

from tbnlp.formulas.tokens import Token, tokens_of
from tbnlp.formulas.tree import Source

_WORDS = "label"
"""The one key within a table whose text is no formula."""


def names_in(entry: Any) -> set[str]:
    """Those that a formula reads, or that any formula of a list, a state, a control or a range reads."""
    if isinstance(entry, str):
        return {token.text for token in _name_tokens(entry)}
    if isinstance(entry, Mapping):
        entry = [value for key, value in entry.items() if key != _WORDS]
    return set().union(*map(names_in, entry)) if isinstance(entry, list) else set()


def renamed(entry: Any, new_names: Mapping[str, str]) -> Any:
    """The same kinds of entry, with these names replaced. All else stays as it was written."""
    if isinstance(entry, Mapping):
        return {key: value if key == _WORDS else renamed(value, new_names) for key, value in entry.items()}
    if isinstance(entry, list):
        return [renamed(value, new_names) for value in entry]
    if isinstance(entry, str):
        for token in reversed(_name_tokens(entry)):
            if token.text in new_names:
                entry = entry[: token.start] + new_names[token.text] + entry[token.end :]
    return entry


def _name_tokens(formula: str) -> list[Token]:
    return [token for token in tokens_of(Source(formula, place="")) if token.kind == "name"]
