"""Give the things of a statement other names."""

from collections.abc import Mapping
from typing import TypeVar

from tbnlp.formulas.tokens import tokens_of
from tbnlp.formulas.tree import Piece, RewrittenText, source_of, stem
from tbnlp.model.statement import with_formulas

T = TypeVar("T")


def renamed(part: T, new_names: Mapping[str, str], place: str = "", *, where: str = "") -> T:
    """The part of a statement at this place, with these names replaced in its formulas.

    An error in one of them shows the old text at its old place, followed by `where`.
    """

    def change(text: str, own_place: str) -> str:
        source = source_of(text, own_place)
        pieces, done = [], 0
        for token in tokens_of(source):
            old = text[token.start : token.end]
            new = renamed_key(token.text, new_names) if token.kind == "name" else old
            new = old if new == token.text else new
            pieces += [Piece(text[done : token.start], done, token.start), Piece(new, token.start, token.end)]
            done = token.end
        rewritten = RewrittenText.of(source, pieces, where=where)
        return text if rewritten == text else rewritten

    return with_formulas(part, change, place)


def renamed_key(name: str, new_names: Mapping[str, str]) -> str:
    """A name, or a key such as I[a], whose family may have a new one."""
    family = stem(name)
    return new_names[family] + name[len(family) :] if family in new_names else new_names.get(name, name)
