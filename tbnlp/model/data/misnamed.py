"""What to say of a name of the wrong kind, such as a control given to `set`. It is no misspelt one."""

import numbers
import re
from collections.abc import Collection

from tbnlp.errors import QUOTED, choices, flag_with, suggest
from tbnlp.formulas.tokens import NAME
from tbnlp.model.data.several import is_formula, literal
from tbnlp.model.statement import Statement, names_in

ORDER_NAME = re.compile(r"(?i:alpha|alfa|α|q|nu|ν|ord|(?:frac|fractional|caputo|derivative)?_?order)")
"""What papers and scripts call the order."""

_OBJECTIVE = re.compile(r"m(?:in|ax)imi[sz]e|objective")
_OPTIONS_OF_SOLVE = ("scheme", "steps", "tol", "memory_tol", "starts", "seed")


def suggest_among(statement: Statement, name: str, known: Collection[str]) -> str:
    """`suggest`, for a name that is not among the `known` ones but may be elsewhere in the problem."""
    if kind := _what_it_is(statement, name):
        return f"{kind} {_in_other_case(name, known) or choices(known)}"
    return name_a_member(statement, name) or suggest(name, known)


def name_a_member(statement: Statement, name: str) -> str:
    """The mend for a name that a rewrite has replaced. It is empty for any other."""
    members = statement.successors(name)
    return f"'{name}' stands for several here. {choices(members)}" if members else ""


def not_settable(statement: Statement, name: str, value: object = None) -> str:
    """Why `set` does not take a name. `value` is what was given for it, if that is one value."""
    settable = statement.settable
    if kind := _what_it_is(statement, name):
        return (
            f"{kind} {_instead_of_setting(statement, name, value)} {_in_other_case(name, settable)}".strip()
        )
    if mend := name_a_member(statement, name):
        return mend
    cause = f"'{name}' is not a parameter, a state, order, start, horizon or operator."
    if ORDER_NAME.fullmatch(name) and not _in_other_case(name, settable):
        return f"{cause} The order of the derivative is called 'order'."
    if _OBJECTIVE.fullmatch(name):
        return f"{cause} For another objective, use --minimize or --maximize, or replace in Python."
    if name in _OPTIONS_OF_SOLVE:
        return f"{cause} It is an option of solve: use --{name.replace('_', '-')}, or {name}= in Python."
    return f"{cause} {suggest(name, settable)}"


def no_such_control(statement: Statement, name: str, value: object) -> str:
    """For a name that is given a level or a curve."""
    cause = f"there is no control '{name}'."
    kind = _what_it_is(statement, name)
    if name not in statement.slots and (kind or name != "start"):
        return f"{cause} {suggest_among(statement, name, statement.controls)}"
    written = _written(value)
    if _varies(statement, written):
        mend = "To let it vary in time, move it to [definitions]." if name in statement.parameters else ""
    else:
        what = "its initial value" if name in statement.states else "it"
        in_python = f'problem.set({{"{name}": {literal(written)}}})'
        mend = f"To change {what}, use {flag_with('--set', name, written)}, or {in_python}."
    return " ".join(filter(None, [cause, kind, mend]))


def not_optimised(statement: Statement, name: str) -> str:
    """For a name in `only`."""
    message = f"there is no control '{name}'. {suggest_among(statement, name, statement.controls)}"
    if name not in statement.parameters:
        return message
    if name in statement.free:
        return f"{message} A free parameter is optimised without being named."
    return f"{message} To optimise a parameter, give it {{ min = ..., max = ... }}."


def _what_it_is(statement: Statement, name: str) -> str:
    """A sentence, which is empty unless the problem has this name. A constraint's may be another's too."""
    table = statement.tables.get(name, "constraints" if name in statement.constraints else "")
    return f"'{name}' is {'an' if table == 'inputs' else 'a'} {table.removesuffix('s')}." if table else ""


def _in_other_case(name: str, known: Collection[str]) -> str:
    """A "did you mean", which is empty unless a known name differs only in its letter case."""
    alike = [other for other in known if other.lower() == name.lower()]
    return suggest(name, alike) if alike else ""


def _instead_of_setting(statement: Statement, name: str, value: object) -> str:
    table, written = statement.tables.get(name, "constraints"), _written(value)
    if table == "controls":
        in_python = f'tbnlp.simulate(problem, {{"{name}": {literal(written)}}})'
        mend = f"To prescribe it, use simulate {flag_with('--control', name, written)}, or {in_python}."
        to_fix = f"To fix it in a solve, give it baseline = {literal(written)} and leave it out of --only."
        return mend if _varies(statement, written) else f"{mend} {to_fix}"
    if table == "measures":
        quantity = name if NAME.fullmatch(name) else statement.measures[name]
        return f'It is a result. To demand a value of it, use --subject-to "{quantity} == {written}".'
    if table in ("definitions", "constraints", "inputs"):
        read = ", ".join(filter(names_in(getattr(statement, table)[name]).__contains__, statement.parameters))
        by_parameter = f" Or name a parameter that it reads: {read}." if read else ""
        return f'Change it under [{table}], or with problem.replace({table}={{"{name}": ...}}).{by_parameter}'
    return "Name a parameter instead."


def _written(value: object) -> str:
    """A user's number or formula as a mend repeats it, or else a placeholder."""
    text = str(value).strip()
    is_one = isinstance(value, numbers.Real | str) and len(text) <= QUOTED and is_formula(text)
    return text if is_one else "VALUE"


def _varies(statement: Statement, written: str) -> bool:
    return not names_in(written).isdisjoint(["t", *statement.inputs])
