"""What a parameter that nothing reads was probably meant to be, to judge by its name and its value."""

import re
from contextlib import suppress
from typing import Any

from tbnlp.formulas.parser import parse
from tbnlp.formulas.tree import Node, arithmetic
from tbnlp.model.data.operator_names import ORDER_NAME
from tbnlp.model.data.schema import Data
from tbnlp.model.data.slots import START

_ORDER_OF_ONE = re.compile(rf"{ORDER_NAME.pattern}_?(?P<suffix>\w+)")
_LETTER = re.compile(
    r"[a-zα-ωϑ]|(?:var)?(?:beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|xi|rho|sigma|tau|phi|chi|psi"
    r"|omega)"
)
"""Some paper has used each of these for the order, and far more have used it for a rate."""
_LEAST_USUAL_ORDER = 0.5
"""Models of epidemics hardly go below this order, while most of their rates do."""
_HORIZON_NAME = re.compile(r"T|(?i:t_?(?:f|fin|final|end|max)|(?:final|end)_?time|(?:time_?)?horizon)")
_START_NAME = re.compile(r"t_?0|(?i:t_?(?:start|init|initial)|(?:start|initial)_?(?:time|year)|start)")
_INITIAL_NAME = re.compile(r"(?!R_?0)(?P<state>\w+?)_?(?:0|init)")
"""R0 is the reproduction number, even beside a state R."""


def likely_intention(data: Data, name: str) -> str | None:
    """A sentence on how to give the parameter its role. None unless its value suits that role."""
    value = _value(data, data["parameters"][name])
    if value is None:
        return None
    initial = _INITIAL_NAME.fullmatch(name)
    if initial and initial["state"] in data["states"]:
        state = initial["state"]
        return f'If it is meant as the initial value of {state}, write {state} = "{name}" under [states].'
    if _HORIZON_NAME.fullmatch(name):
        return _as_horizon(data, name, value)
    if _START_NAME.fullmatch(name):
        return _as_start(data, name, value)
    return _as_order(data, name, value) if 0 < value <= 1 else None


def _as_order(data: Data, name: str, value: float) -> str | None:
    is_ordinary = data["order"] == 1 and not any("order" in state for state in data["states"].values())
    is_likely = is_ordinary and _LEAST_USUAL_ORDER <= value < 1
    if ORDER_NAME.fullmatch(name) or (is_likely and _LETTER.fullmatch(name)):
        return _at_top("order", name, is_stated=data["order"] != 1)
    of_one = _ORDER_OF_ONE.fullmatch(name)
    if of_one and (of_one["suffix"] in data["states"] or (is_likely and of_one["suffix"].isdecimal())):
        return f'If it is meant as the order of one state, write order = "{name}" beside its initial value.'
    return None


def _as_horizon(data: Data, name: str, value: float) -> str | None:
    start = _value(data, data.get(START, 0.0))
    return _at_top("horizon", name, is_stated=True) if start is not None and value > start else None


def _as_start(data: Data, name: str, value: float) -> str:
    if name == START:
        mend = "If it is meant as the start, move it above the first [table]."
    else:
        mend = _at_top(START, name, is_stated=START in data)
    horizon = _value(data, data["horizon"])
    if horizon is not None and horizon <= value:
        mend += f" The horizon is the final time, and would then be {value + horizon:.12g}."
    return mend


def _at_top(key: str, name: str, *, is_stated: bool) -> str:
    instead = ", in the place of the present one" if is_stated else ""
    return f'If it is meant as the {key}, write {key} = "{name}" above the first [table]{instead}.'


def _value(data: Data, entry: Any) -> float | None:
    """That of a number, or of plain arithmetic on parameters. None for anything else.

    So a parameter that reads the order is never offered as the order, which would make a circle.
    """

    def of_entry(entry: Any) -> Any:
        if isinstance(entry, dict):
            raise LookupError("A free constant has no value yet.")
        return of_node(parse(entry, place=""))

    def of_node(node: Node) -> Any:
        if node.kind == "number":
            return float(node.label)
        if node.kind == "name":
            return of_entry(data["parameters"][node.label])
        if node.kind == "call":
            raise LookupError(node.label)
        return arithmetic(node, of_node)

    with suppress(LookupError, ArithmeticError, TypeError, RecursionError):  # A power can be complex.
        return float(of_entry(entry))
    return None
