"""Check how the named formulas of a problem refer to each other, before any is evaluated."""

from collections.abc import Collection, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from tbnlp import limits
from tbnlp.errors import ProblemError, nearest, suggest
from tbnlp.formulas.functions import FUNCTIONS
from tbnlp.formulas.parser import parse, parse_comparison
from tbnlp.formulas.tree import CONSTANTS, RESERVED, Node
from tbnlp.model.data.schema import NAMED_TABLES, Data, costate_names
from tbnlp.model.data.slots import START, slots, start_slot

_WRITTEN_OTHERWISE = {
    "e": "exp(x) for e^x",
    "log2": "log(x)/log(2)",
    "heaviside": "step(x)",
    "sign": "2*step(x) - 1",
    "power": "x^y",
    "arcsin": "asin(x)",
    "arccos": "acos(x)",
    "arctan": "atan(x)",
    "ceil": "-floor(-x)",
    "rem": "mod(x, y)",
}
"""What to write for a name that other languages have, and `FUNCTIONS` has not."""
_LONGEST_FACTOR = 40
"""An unknown name is cut in two only within its first characters, so that a huge one costs no time."""
_SHOWN_NAMES = 20
"""A message lists this many names of a circle."""


def named_formulas(data: Data) -> dict[str, Node]:
    """Everything that a name in a formula can stand for, and that is a formula itself."""
    stated = slots(data)
    named = {name: parse(stated[name], f"parameters.{name}") for name in data.get("parameters", ())}
    for table in ("definitions", "measures"):
        named |= {name: parse(formula, f"{table}.{name}") for name, formula in data.get(table, {}).items()}
    if START in data:
        named[start_slot(data)] = parse(stated[start_slot(data)], START)
    return named | {name: parse(stated[name], name) for name in ("order", "horizon")}


def known_names(data: Data) -> Collection[str]:
    """Every name that a formula of this problem may use."""
    names = [name for table in NAMED_TABLES for name in data.get(table, ())]
    return dict.fromkeys([*names, *RESERVED, *CONSTANTS, *FUNCTIONS, START])


def check_references(data: Data) -> None:
    """Refuse unknown names, circles, and definitions that would grow past the limits when written out."""
    named = named_formulas(data)
    known = known_names(data)
    extents: dict[str, _Extent] = {}
    for name in _used_before_users(named):
        extents[name] = _checked_extent(named[name], known, extents)
    known_to_claim = [*known, *costate_names(data)]
    for formula in _other_formulas(data):
        is_claimed = formula.source.place.startswith("claim")
        _checked_extent(formula, known_to_claim if is_claimed else known, extents)
    if "operator" in data and "normalization" not in data:
        _refuse_misplaced_normalization(data, named)


def _refuse_misplaced_normalization(data: Data, named: Mapping[str, Node]) -> None:
    """TOML files a key under the last table above it. There it would be a name that nothing reads."""
    for name in named.keys() & {"normalization", "normalisation"}:
        formulas = [*named.values(), *_other_formulas(data)]
        if not any(node.label == name for formula in formulas for node in formula.mentions()):
            raise ProblemError(
                f"{named[name].source.place}: this stands below a [table], so it is not the operator's "
                "normalization. Move it above the first [table], or choose another name."
            )


def unknown_name(node: Node, known: Collection[str]) -> ProblemError:
    """The error for a name or call that the problem does not define."""
    name = node.label
    return node.source.error(node.start, node.start + len(name), f"unknown name '{name}'", _mend(name, known))


def _mend(name: str, known: Collection[str]) -> str:
    """The advice for an unknown name, from the likeliest slip to the least."""
    if name.lower() in ("nan", "inf", "infinity"):
        return "It is not a finite number. Give a finite value."
    if name in ("linspace", "arange", "range"):
        return "A formula is one value. To try several, use scan --over NAME=first:last:count."
    if name.lower() in _WRITTEN_OTHERWISE and name.swapcase() not in known:
        return f"Write {_WRITTEN_OTHERWISE[name.lower()]}."
    has_near_name = nearest(name, known) is not None
    product = _as_product(name, known)
    if product and has_near_name:
        return f"Write a product with '*': {product}. {suggest(name, known)}"
    if product:
        return f"Write a product with '*': {product}"
    if has_near_name:
        return suggest(name, known)
    return "Define it under [parameters], and write a product with '*'."


def _as_product(name: str, known: Collection[str]) -> str | None:
    """beta*S for betaS, if both are known."""
    for cut in range(1, min(len(name), _LONGEST_FACTOR)):
        left, right = name[:cut], name[cut:]
        if left in known and right in known:
            return f"{left}*{right}"
    return None


def _used_before_users(named: Mapping[str, Node]) -> list[str]:
    """The names, each after all that its formula uses."""
    uses = {
        name: [mention.label for mention in formula.mentions() if mention.label in named]
        for name, formula in named.items()
    }
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        _message, each_used_by_next = error.args
        circle = each_used_by_next[::-1]
        raise ProblemError(
            f"{named[circle[0]].source.place}: these names are defined in a circle: "
            f"{' -> '.join(circle[:_SHOWN_NAMES])}. "
            "Give one of them a value that does not depend on the others."
        ) from None


def _other_formulas(data: Data) -> Iterator[Node]:
    """The formulas that no name stands for."""
    for key in ("minimize", "maximize", "normalization"):
        if key in data:
            yield parse(data[key], key)
    for name, text in data.get("constraints", {}).items():
        yield parse_comparison(text, f"constraints.{name}")
    tables = {"dynamics": data["dynamics"]}
    for key in ("adjoint", "control", "final"):
        tables[f"claim.{key}"] = data.get("claim", {}).get(key, {})
    for key in ("new_infections", "disease_free"):
        tables[f"epidemic.{key}"] = data.get("epidemic", {}).get(key, {})
    for place, table in tables.items():
        for name, value in table.items():
            yield parse(value, f"{place}.{name}")


class _Extent(NamedTuple):
    """The number of nodes and of levels in a tree, with all its definitions written out."""

    size: int
    depth: int

    @classmethod
    def of(cls, node: Node, of_names: Mapping[str, "_Extent"]) -> "_Extent":
        below = [cls.of(part, of_names) for part in node.parts]
        if node.label in of_names:
            below.append(of_names[node.label])
        size = 1 + sum(extent.size for extent in below)
        depth = 1 + max((extent.depth for extent in below), default=0)
        return cls(size, depth)


def _checked_extent(formula: Node, known: Collection[str], of_names: Mapping[str, _Extent]) -> _Extent:
    """The extent of a formula that has only known names, and is within the limits."""
    for node in formula.mentions():
        if node.label not in known:
            raise unknown_name(node, known)
    extent = _Extent.of(formula, of_names)
    if extent.size > limits.EXPANDED_SIZE or extent.depth > limits.EXPANDED_DEPTH:
        raise ProblemError(
            f"{formula.source.place}: with its definitions written out, this formula has {extent.size:,} "
            f"terms in {extent.depth} levels; the limits are {limits.EXPANDED_SIZE:,} and "
            f"{limits.EXPANDED_DEPTH}. Simplify it."
        )
    return extent
