"""The named numbers of a problem: its parameters, initial values, order, horizon and start.

Each has a slot in one vector p. All formulas read p as symbols, so a change of numbers needs no new model.

- A slot that is given a number holds that number.
- One that is given a formula holds a shift of 0, which is added to the formula. So the derivative with
  respect to any slot is total.
- One that is given a range is a free constant. The optimiser chooses what it holds.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

from tbnlp.model.data.schema import NAMED_TABLES, Data, costate_names

START = "start"
SHADOWED_START = "the start"
"""The start's slot where a user has taken its name. No formula can spell this."""


@dataclass(frozen=True, kw_only=True)
class FreeConstant:
    """A number that the optimiser chooses. `slot` is its place in p, and `value` what stands there now."""

    name: str
    slot: int
    value: float
    lower: float
    upper: float
    origin: float
    """From where it counts. That is the start for the horizon, and 0 for any other."""
    size: float
    """What a change in it is small beside."""
    is_outer: bool
    """Whether a loop around the NLP chooses it, and not the NLP itself: see `tbnlp.model.freedom`."""


def is_taken(data: Data, name: str) -> bool:
    """Whether a user has given this name to something."""
    return name in _users_names(data)


def _users_names(data: Data) -> set[str]:
    return {name for table in NAMED_TABLES for name in data.get(table, ())}.union(costate_names(data))


def own_name(name: str, taken: Container[str]) -> str:
    """A name for something of tbnlp's own. It gains underscores while a user has taken it."""
    while name in taken:
        name += "_"
    return name


def untaken(data: Data, name: str) -> str:
    """`own_name` among all the names of this problem."""
    return own_name(name, _users_names(data))


def start_slot(data: Data) -> str:
    """The name of the start's slot."""
    return SHADOWED_START if is_taken(data, START) else START


def slots(data: Data) -> dict[str, float | str]:
    """The number or formula of each slot, in the order of p. A free constant is 0 until it has a guess."""
    return {name: 0.0 if isinstance(entry, dict) else entry for name, entry in _stated(data).items()}


def free_ranges(data: Data) -> dict[str, Mapping[str, float | str]]:
    """The `min`, `max` and `guess` of each free constant, as the user wrote them."""
    return {name: entry for name, entry in _stated(data).items() if isinstance(entry, dict)}


def place_of(data: Data, slot: str) -> str:
    """Where the user wrote a slot's value, such as `parameters.beta`."""
    for table in ("parameters", "states"):
        if slot in data.get(table, ()):
            return f"{table}.{slot}"
    return START if slot == start_slot(data) else slot


def _stated(data: Data) -> dict[str, Any]:
    initial = {name: state["initial"] for name, state in data["states"].items()}
    stated = {**data.get("parameters", {}), **initial, "order": data["order"], "horizon": data["horizon"]}
    if START in data:
        stated[start_slot(data)] = data[START]
    return stated
