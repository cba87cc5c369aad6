"""What to do instead, for one who sets what is no number of the problem, or gives what is no control."""

import numbers
import re
from collections.abc import Collection

from tbnlp.errors import flag_with, suggest
from tbnlp.formulas.tokens import NAME
from tbnlp.model.data.kinds import suggest_among, table_of_name, what_it_is
from tbnlp.model.data.operator_names import ORDER_NAME
from tbnlp.model.data.renaming import names_in
from tbnlp.model.data.schema import Data
from tbnlp.model.data.several import is_formula

_PLACEHOLDER = "VALUE"
_SHOWN_CHARACTERS = 60
"""A mend repeats a user's value only up to about half a line."""
_OBJECTIVE = re.compile(r"m(?:in|ax)imi[sz]e|objective")
_OPTIONS_OF_SOLVE = ("scheme", "steps", "tol", "memory_tol", "starts", "seed")


def not_settable(data: Data, name: str, settable: Collection[str], value: object = None) -> str:
    """Why `set` does not take a name. `value` is what was given for it, if that is one value."""
    kind = what_it_is(data, name)
    if kind is not None:
        but_for_case = [other for other in settable if other.lower() == name.lower()]
        alike = f" {suggest(name, but_for_case)}" if but_for_case else ""
        return f"{kind} {_instead_of_setting(data, name, _written(value))}{alike}"
    cause = f"'{name}' is not a parameter, a state, order, start, horizon or operator."
    if ORDER_NAME.fullmatch(name) and name.lower() not in map(str.lower, settable):
        return f"{cause} The order of the derivative is called 'order'."
    if _OBJECTIVE.fullmatch(name):
        return f"{cause} For another objective, use --minimize or --maximize, or replace in Python."
    if name in _OPTIONS_OF_SOLVE:
        return f"{cause} It is an option of solve: use --{name.replace('_', '-')}, or {name}= in Python."
    return f"{cause} {suggest(name, settable)}"


def no_such_control(data: Data, name: str, value: object) -> str:
    """For a name that is given a level or a curve."""
    cause = f"there is no control '{name}'."
    table = table_of_name(data, name)
    if table == "states":
        what = "its initial value"
    elif table == "parameters" or (table is None and name in ("order", "start", "horizon")):
        what = "it"
    else:
        return f"{cause} {suggest_among(data, name, data.get('controls', ()))}"
    written = _written(value)
    if _varies(data, written):
        mend = "To let it vary in time, move it to [definitions]." if table == "parameters" else ""
    else:
        in_python = f'problem.set({{"{name}": {_quoted(written)}}})'
        mend = f"To change {what}, use {flag_with('--set', name, written)}, or {in_python}."
    return " ".join(filter(None, [cause, what_it_is(data, name), mend]))


def not_optimised(data: Data, name: str) -> str:
    """For a name in `only`."""
    message = f"there is no control '{name}'. {suggest_among(data, name, data.get('controls', ()))}"
    if name not in data.get("parameters", ()):
        return message
    if isinstance(data["parameters"][name], dict):
        return f"{message} A free parameter is optimised without being named."
    return f"{message} To optimise a parameter, give it {{ min = ..., max = ... }}."


def _instead_of_setting(data: Data, name: str, written: str) -> str:
    table = table_of_name(data, name)
    if table == "controls":
        return _for_control(data, name, written)
    if table == "measures":
        quantity = name if NAME.fullmatch(name) else data["measures"][name]
        return f'It is a result. To demand a value of it, use --subject-to "{quantity} == {written}".'
    if table in ("definitions", "constraints", "inputs"):
        entry = data[table][name]
        read = [parameter for parameter in data.get("parameters", ()) if parameter in names_in(entry)]
        by_parameter = f" Or name a parameter that it reads: {', '.join(read)}." if read else ""
        return f'Change it under [{table}], or with problem.replace({table}={{"{name}": ...}}).{by_parameter}'
    return "Name a parameter instead."


def _for_control(data: Data, name: str, written: str) -> str:
    in_python = f'tbnlp.simulate(problem, {{"{name}": {_quoted(written)}}})'
    mend = f"To prescribe it, use simulate {flag_with('--control', name, written)}, or {in_python}."
    if _varies(data, written):
        return mend
    return f"{mend} To fix it in a solve, give it baseline = {_quoted(written)} and leave it out of --only."


def _written(value: object) -> str:
    """A user's number or formula as a mend repeats it, or else a placeholder."""
    text = str(value).strip()
    is_one = isinstance(value, numbers.Real | str) and len(text) <= _SHOWN_CHARACTERS and is_formula(text)
    return text if is_one else _PLACEHOLDER


def _varies(data: Data, written: str) -> bool:
    return not names_in(written).isdisjoint(["t", *data.get("inputs", ())])


def _quoted(written: str) -> str:
    """As Python and TOML take it."""
    is_plain = re.fullmatch(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?", written)
    return written if is_plain or written == _PLACEHOLDER else f'"{written}"'
