"""The problem that a fit simulates: the user's own, up to the last observation, without what it never reads.

The data may end before the horizon or after it. So a target, a schedule or a table of the plan must not be
checked against that time, and a formula that reads `horizon` must keep the user's value.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from tbnlp.model.data.renaming import names_in, renamed
from tbnlp.model.data.schema import Data
from tbnlp.model.data.slots import untaken
from tbnlp.model.problem import Problem, from_dict, values_of

_KEPT_KEYS = ("operator", "normalization", "order", "start", "functions", "parameters", "states", "dynamics")
_KEPT_IF_READ = ("definitions", "inputs", "measures")
_OF_OPTIMISING = ("guess", "hold")


class Stripped(NamedTuple):
    """`data` lacks only a horizon. `slots` has the name here of each number that has been given another."""

    data: Data
    functions: Mapping[str, Any]
    slots: dict[str, str]

    def until(self, horizon: float) -> Problem:
        return from_dict(self.data | {"horizon": horizon}, self.functions)

    def formula(self, written: Any) -> Any:
        """One of the user's, for this problem."""
        return renamed(written, {"horizon": self.slots["horizon"]}) if isinstance(written, str) else written


def stripped(problem: Problem, formulas: Collection[Any], estimated: Collection[str]) -> Stripped:
    """`formulas` are further ones that will be read. The problem has no free constant."""
    whole = problem.to_dict()
    data = {key: whole[key] for key in _KEPT_KEYS if key in whole}
    data["controls"] = whole.get("controls", {})
    for entry in (*data["states"].values(), *data["controls"].values()):
        for key in _OF_OPTIMISING:
            entry.pop(key, None)

    slots = {}
    # As parameters, these can change without a change of the model.
    for key in ("horizon", *({"normalization"} & set(estimated) - set(values_of(problem).model.slots))):
        slots[key] = untaken(whole, f"{key}_")
        data["parameters"] = data.get("parameters", {}) | {slots[key]: whole.get(key, 1.0)}
        data[key] = slots[key]

    tables = [list(data.get(key, {}).values()) for key in ("parameters", "states", "controls", "dynamics")]
    texts = [formula for formula in formulas if isinstance(formula, str)]
    read = _with_all_that_they_read(names_in([*tables, *texts]), whole)
    data |= {
        key: {name: entry for name, entry in whole.get(key, {}).items() if name in read}
        for key in _KEPT_IF_READ
    }

    new_names = {"horizon": slots["horizon"]}
    for key in data.keys() & {"parameters", "states", "controls", "dynamics", *_KEPT_IF_READ}:
        data[key] = {name: renamed(entry, new_names) for name, entry in data[key].items()}
    for key in data.keys() & {"normalization", "order", "start"}:
        data[key] = renamed(data[key], new_names)
    return Stripped(data, values_of(problem).model.callables, slots)


def _with_all_that_they_read(names: set[str], data: Data) -> set[str]:
    entries = {name: entry for key in _KEPT_IF_READ for name, entry in data.get(key, {}).items()}
    while more := names_in([entries[name] for name in names & entries.keys()]) - names:
        names = names | more
    return names
