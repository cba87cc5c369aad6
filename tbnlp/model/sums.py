"""Which indices a formula reads, and over which of them each of its sums runs."""

from collections.abc import Collection, Iterator

from tbnlp.formulas.parser import parse_either
from tbnlp.formulas.tree import SUM, IndexedText, Node, stem, subscripts
from tbnlp.model.members import MisfitError, Subscript
from tbnlp.model.statement import Statement, with_formulas


def is_sum(statement: Statement, node: Node) -> bool:
    return (
        node.kind == "call" and node.label == SUM and bool(statement.indices) and not statement.is_taken(SUM)
    )


def read_subscripts(statement: Statement, node: Node) -> list[Subscript]:
    try:
        return statement.members.read(node.label)
    except MisfitError as misfit:
        raise node.error(misfit.cause, misfit.mend) from None


def summed_indices(statement: Statement, node: Node, bound: Collection[str]) -> list[str]:
    """Those that a sum names, or else those of its body that are not bound."""
    body, *named = node.parts
    for each in named:
        if each.kind != "name" or each.label not in statement.indices:
            mend = f"After its first argument, sum takes indices: {', '.join(statement.indices)}."
            raise each.error("this is no index", mend)
    unbound = [index for index in free_indices(statement, body) if index not in bound]
    return list(dict.fromkeys(each.label for each in named)) or unbound


def free_indices(statement: Statement, formula: Node, *, within_sums: bool = True) -> list[str]:
    """Those that a formula reads and its own sums do not name, in their order."""
    if is_sum(statement, formula):
        body, *named = formula.parts
        inside = free_indices(statement, body) if within_sums or named else []
        return [index for index in inside if index not in (each.label for each in named)]
    found = [formula.label] if formula.kind == "name" and formula.label in statement.indices else []
    if subscripts(formula.label) and stem(formula.label) in statement.members.families:
        found += [each.index_name for each in read_subscripts(statement, formula) if each.index_name]
    for part in formula.parts:
        found += free_indices(statement, part, within_sums=within_sums)
    return list(dict.fromkeys(found))


def bare_families(statement: Statement, formula: Node) -> Iterator[Node]:
    """Where a formula names a family without subscripts, outside its sums."""
    if formula.label in statement.members.families:
        yield formula
    for part in () if is_sum(statement, formula) else formula.parts:
        yield from bare_families(statement, part)


def read_as_numbers(written: Statement) -> set[str]:
    """The indices that stand alone in some formula, and not just as those of a sum."""
    found: set[str] = set()

    def note(formula: str, _: str) -> str:
        mentions = list(parse_either(IndexedText(formula)).mentions())
        summed = [index for node in mentions if is_sum(written, node) for index in node.parts[1:]]
        found.update(node.label for node in mentions if node.label in written.indices and node not in summed)
        return formula

    with_formulas(written, note)
    return found
