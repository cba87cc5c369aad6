"""Check the shape of a problem's data, and bring it to one plain form.

In that form every state and control is a table, every scalar is a float or formula text, and empty
tables and absent bounds are left out. So two ways to write one problem compare equal.

`_KEYS` has every key of a problem file with its reader. To add a key, add it there.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tbnlp import limits
from tbnlp.errors import ProblemError
from tbnlp.formulas.tree import RESERVED
from tbnlp.model.data import readers
from tbnlp.model.data.kinds import suggest_among
from tbnlp.model.data.operator_names import (
    ATANGANA_BALEANU,
    CAPUTO,
    CAPUTO_FABRIZIO,
    ORDER_NAME,
    operator_name,
    spelt_as,
)
from tbnlp.model.data.readers import Reader, fields, list_of, scalar, table_of

Data = dict[str, Any]
"""A problem in its plain form: the tables of its file."""

NAMED_TABLES = ("parameters", "states", "controls", "definitions", "inputs", "functions", "measures")
"""The tables whose keys are names that formulas can use."""

_AMERICAN = {"minimise": "minimize", "maximise": "maximize", "normalisation": "normalization"}
_REQUIRED = {"horizon": "horizon = 10", "states": "a table [states] of initial values"}
"""The keys that no problem is without, each with an example."""
_MAY_BE_FREE = ("order", "horizon")
"""For these an empty table says something: that the optimiser chooses the number, with no bounds."""

_ONLY_AT_TOP = ("minimize", "maximize", "order", "horizon", "minimise", "maximise")
_PROSE_AT_TOP = ("title", "time_unit", "source")
"""These may also be a user's own names, so only a value of plain words shows that one is misplaced."""


def normalise(raw: Mapping[str, Any]) -> Data:
    """The plain form of a problem given as keywords or read from a file."""
    given = respell(raw)
    _refuse_misplaced(given)
    for key in given:
        if key not in _KEYS and ORDER_NAME.fullmatch(str(key)):
            raise ProblemError(f"{key}: unknown key '{key}'. Did you mean 'order'?")
    data = fields(_KEYS)(given, "")
    data = {key: value for key, value in data.items() if value not in ({}, [], "") or key in _MAY_BE_FREE}
    data.setdefault("order", 1.0)
    if data.get("operator", CAPUTO) == CAPUTO:  # That is the default, which the plain form leaves out.
        data.pop("operator", None)
        _refuse_normalization(data)

    for key, example in _REQUIRED.items():
        if key not in data:
            raise ProblemError(f"{key}: this key is missing. Add {example}.")
    if "minimize" in data and "maximize" in data:
        raise ProblemError("minimize, maximize: a problem has one objective. Remove one of the two.")
    if len(data["states"]) + len(data.get("controls", ())) > limits.VARIABLES:
        raise ProblemError(f"states: with the controls there are more than the limit of {limits.VARIABLES}.")
    _refuse_names_used_twice(data)
    _match_equations(data)

    data["dynamics"] = {state: data["dynamics"][state] for state in data["states"]}
    return {key: data[key] for key in _KEYS if key in data}


def respell(raw: Mapping[str, Any]) -> Data:
    """The same keys, with British spellings replaced."""
    for british, american in _AMERICAN.items():
        if british in raw and american in raw:
            raise ProblemError(f"{american}: it is given twice, also as '{british}'. Remove one.")
    return {_AMERICAN.get(key, key): value for key, value in raw.items()}


class Stated(NamedTuple):
    """What the user gave under some key of one state or control, and the place where it stands."""

    variable: str
    value: float | str
    place: str


def stated_for_variables(data: Data, key: str) -> Iterator[Stated]:
    """The entry of each state and control that has this key, such as "min" or "history"."""
    for table in ("states", "controls"):
        for variable, entry in data.get(table, {}).items():
            if key in entry:
                yield Stated(variable, entry[key], f"{table}.{variable}.{key}")


def costate_names(data: Data) -> list[str]:
    """What a claim calls the costates."""
    return list(data.get("claim", {}).get("costates", {}).values())


# The keys, and their readers.


def expand_state(value: Any, place: str) -> Any:
    """The table for a state that is given by its initial value alone."""
    return value if isinstance(value, Mapping) else {"initial": scalar(value, place)}


def expand_control(value: Any, place: str) -> Any:
    """The table for a control that is given as [min, max]."""
    if isinstance(value, Mapping):
        return value
    bounds = readers.entries_of_list(value, place) if np.iterable(value) else []
    if len(bounds) != 2:
        hint = " (write decimals with a point, not a comma)" if _could_be_cut(bounds) else ""
        raise readers.unexpected(value, place, expected=f"[min, max]{hint}, or {{}} for no bounds")
    lower, upper = bounds
    return {"min": lower, "max": upper}


def _could_be_cut(entries: list[Any]) -> bool:
    """Whether a list of too many entries may hold a number with a decimal comma, as [0, 0,5] does."""
    return len(entries) > 2 and any(
        isinstance(whole, int) and isinstance(decimals, int) and decimals >= 0
        for whole, decimals in pairwise(entries)
    )


def _hold(value: Any, place: str) -> list[float | str] | float | str:
    """The length of a period, or the times at which the control may change."""
    if isinstance(value, str | Mapping) or not np.iterable(value):
        return scalar(value, place)
    times = list_of(scalar)(value, place)
    if not times:
        raise ProblemError(
            f"{place}: the list is empty. Give the times at which the control may change, "
            "or the length of a period."
        )
    return times


_FORMULAS = table_of(scalar)
_BOUNDS = {"min": readers.bound(absent="-inf"), "max": readers.bound(absent="inf")}
_OF_ANY_VARIABLE = {**_BOUNDS, "history": scalar, "guess": scalar, "label": readers.text}
_STATE = fields({"initial": scalar, "order": scalar, **_OF_ANY_VARIABLE}, required=["initial"])
_CONTROL = fields({**_OF_ANY_VARIABLE, "baseline": scalar, "active": readers.flag, "hold": _hold})
_RANGE = fields({**_BOUNDS, "guess": scalar})
_INPUT = fields({"times": list_of(scalar), "values": list_of(scalar)}, required=["times", "values"])
_EPIDEMIC = fields(
    {"infected": list_of(readers.name), "new_infections": _FORMULAS, "disease_free": _FORMULAS},
    required=["infected", "new_infections"],
)


def _state(value: Any, place: str) -> Data:
    table = expand_state(value, place)
    if isinstance(table.get("initial"), Mapping):
        raise ProblemError(
            f"{place}.initial: an initial value takes no range. To optimise it, name a free parameter: "
            'initial = "x0", with x0 = { min = ..., max = ... } under [parameters].'
        )
    return _STATE(table, place)


def _control(value: Any, place: str) -> Data:
    table = _CONTROL(expand_control(value, place), place)
    if table.get("active"):  # That is the default, which the plain form leaves out.
        del table["active"]
    return table


def number_or_range(value: Any, place: str) -> Data | float | str:
    """A range leaves the number to the optimiser."""
    return _RANGE(value, place) if isinstance(value, Mapping) else scalar(value, place)


def _input(value: Any, place: str) -> Data:
    table = _INPUT(value, place)
    times, values = table["times"], table["values"]
    if len(times) != len(values) or len(times) < 2:
        raise ProblemError(
            f"{place}: there are {len(times)} times and {len(values)} values. "
            "Give two or more times and one value for each, with decimal points."
        )
    return table


def _claimed_derivative(value: Any, place: str) -> str:
    """Caputo's adjoint has the right-sided derivative of Riemann and Liouville, which is called "right"."""
    name = spelt_as(value)
    if name is not None:
        return "right" if name == CAPUTO else name
    return readers.one_of("right", "time", CAPUTO_FABRIZIO, ATANGANA_BALEANU)(value, place)


_CLAIM = fields(
    {
        "derivative": _claimed_derivative,
        "costates": table_of(readers.name),
        "adjoint": _FORMULAS,
        "control": _FORMULAS,
        "final": _FORMULAS,
    },
    required=["derivative", "costates", "adjoint"],
)


def _function_names(value: Any, place: str) -> list[str]:
    """Python gives a table of callables, and a file their names. Plain data keeps only the names."""
    names = list(value) if isinstance(value, Mapping) else value
    return list_of(readers.name)(names, place)


_KEYS: dict[str, Reader] = {
    "title": readers.text,
    "source": readers.text,
    "time_unit": readers.text,
    "operator": operator_name,
    "normalization": scalar,
    "order": number_or_range,
    "start": scalar,
    "horizon": number_or_range,
    "minimize": scalar,
    "maximize": scalar,
    "functions": _function_names,
    "parameters": table_of(number_or_range),
    "states": table_of(_state),
    "controls": table_of(_control),
    "definitions": _FORMULAS,
    "inputs": table_of(_input),
    "dynamics": _FORMULAS,
    "constraints": table_of(readers.comparison, read_key=readers.title),
    "measures": table_of(scalar, read_key=readers.title),
    "epidemic": _EPIDEMIC,
    "claim": _CLAIM,
}
"""In the order in which a file is written."""


# What no reader of one key can see.


def _refuse_misplaced(given: Data) -> None:
    """TOML files a key under the last table above it, so a late `minimize` lands in the wrong place."""
    tables = _tables_in(given)
    tables |= {f"claim.{key}": table for key, table in _tables_in(tables.get("claim", {})).items()}
    for place, table in tables.items():
        for key, value in table.items():
            could_be_prose = key in _PROSE_AT_TOP and key not in given and place != "constraints"
            names_operator = key == "operator" and spelt_as(value) and not _is_users_name(value, tables)
            if key in _ONLY_AT_TOP or names_operator or (could_be_prose and _is_prose(value)):
                raise ProblemError(
                    f"{place}.{key}: '{key}' is reserved for the top level, but stands below [{place}], "
                    "so it belongs to that table. Move it above the first [table], or choose another name."
                )


def _tables_in(table: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    return {key: value for key, value in table.items() if isinstance(value, Mapping)}


def _is_users_name(text: str, tables: Mapping[str, Mapping[str, Any]]) -> bool:
    """Whether a text is a formula that begins with a name of the user's, as `cf` or `ab` may be."""
    return any(text.split("-")[0].strip() in tables.get(table, ()) for table in NAMED_TABLES)


def _refuse_normalization(data: Data) -> None:
    if "normalization" in data:
        raise ProblemError(
            f'normalization: Caputo\'s derivative has none. Remove it, or add operator = "{CAPUTO_FABRIZIO}" '
            f'or "{ATANGANA_BALEANU}".'
        )


def _is_prose(value: Any) -> bool:
    """Several words with nothing between them, which no formula is."""
    return isinstance(value, str) and " " in value and value.replace(" ", "").isalpha()


def _refuse_names_used_twice(data: Data) -> None:
    names_by_table = {table: data.get(table, ()) for table in NAMED_TABLES}
    names_by_table["claim.costates"] = costate_names(data)
    first_seen_in: dict[str, str] = {}
    for table, names in names_by_table.items():
        for name in names:
            if name in RESERVED:
                raise ProblemError(f"{table}.{name}: the name '{name}' is reserved. Choose another.")
            if name in first_seen_in:
                raise ProblemError(
                    f"{table}.{name}: the name '{name}' is used twice, also in {first_seen_in[name]}. "
                    "Rename one."
                )
            first_seen_in[name] = table


class _Known(NamedTuple):
    """The names of one kind of thing, such as "state", in a problem's `data`."""

    data: Data
    kind: str
    names: Collection[str]

    def refuse_others(self, place: str, table: Collection[str]) -> None:
        for name in table:
            if name not in self.names:
                nearest = suggest_among(self.data, name, self.names)
                raise ProblemError(f"{place}.{name}: there is no {self.kind} '{name}'. {nearest}")

    def require_one_each(self, place: str, table: Collection[str], *, entry: str) -> None:
        self.refuse_others(place, table)
        for name in self.names:
            if name not in table:
                raise ProblemError(
                    f"{place}: the {self.kind} '{name}' has no {entry}. Add {name} = \"...\" there."
                )


def _match_equations(data: Data) -> None:
    """Every table that is keyed by states, controls or costates must name real ones."""
    states = _Known(data, "state", data["states"])
    states.require_one_each("dynamics", data.get("dynamics", {}), entry="equation")
    if "claim" in data:
        claim = data["claim"]
        costates = _Known(data, "costate", costate_names(data))
        controls = _Known(data, "control", data.get("controls", {}))
        states.require_one_each("claim.costates", claim["costates"], entry="costate")
        costates.require_one_each("claim.adjoint", claim["adjoint"], entry="equation")
        costates.refuse_others("claim.final", claim.get("final", {}))
        controls.refuse_others("claim.control", claim.get("control", {}))
    if "epidemic" in data:
        epidemic = data["epidemic"]
        infected = _Known(data, "infected state", epidemic["infected"])
        states.refuse_others("epidemic.infected", epidemic["infected"])
        states.refuse_others("epidemic.disease_free", epidemic.get("disease_free", {}))
        infected.refuse_others("epidemic.new_infections", epidemic["new_infections"])
