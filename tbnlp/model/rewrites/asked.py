"""Formulas and controls that a user gives for a finished problem, with its indices written out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tbnlp.errors import ProblemError
from tbnlp.files.typed import as_list
from tbnlp.formulas.parser import parse
from tbnlp.formulas.tree import IndexedText, Node, RewrittenText, canonical, stem, subscripted, subscripts
from tbnlp.model.data.indexed import MemberValues
from tbnlp.model.data.readers import scalar
from tbnlp.model.data.several import is_list
from tbnlp.model.members import Binding
from tbnlp.model.rewrites.subscripts import Template, entry_bindings
from tbnlp.model.statement import Formula, Statement, value_for
from tbnlp.model.sums import free_indices


def plain_formula(statement: Statement, given: object, place: str, binding: Binding | None = None) -> Formula:
    """A number or formula that a user gives for a problem, as to fit it, with its sums written out."""
    if isinstance(given, RewrittenText):
        return given
    value = scalar(IndexedText(given) if statement.indices and isinstance(given, str) else given, place)
    if isinstance(value, float) or not statement.indices:
        return value
    return Template(statement, parse(value, place), binding or {}).filled(binding or {})


def member_formulas(statement: Statement, formula: str, place: str) -> dict[str, Node]:
    """The tree for each member, of a formula that stands for a family, as I and I[a]/N[a] do.

    The one tree of any other formula is under "".
    """
    if not statement.indices or not isinstance(formula, str):
        return {"": parse(formula, place)}
    tree = parse(IndexedText(formula), place)
    indices = free_indices(statement, tree, within_sums=False)
    of_entries = [] if indices else entry_bindings(statement, tree)
    bindings = of_entries or list(statement.members.bindings(indices))
    template = Template(statement, tree, bound=bindings[0])
    return {",".join(each.values()): parse(template.filled(each), place) for each in bindings}


def by_control(statement: Statement, given: Mapping[Any, Any]) -> dict[Any, Any]:
    """What a user gives for each control. A family takes one value for all its members, or a list.

    Times with a column of values for each member are a curve for each.
    """
    members = statement.members
    if not statement.indices:
        return dict(given)
    names = {canonical(str(name)): value for name, value in given.items()}
    families = {stem(name) for name in statement.controls} & members.families.keys()
    keyed = {members.key_for(name): value for name, value in names.items() if stem(name) in families}
    found = {name: value for name, value in names.items() if stem(name) not in families}
    for name, value in found.items():
        found[name] = plain_formula(statement, value, f"controls.{name}") if isinstance(value, str) else value
    for entry, (*_, (key, binding)) in members.uses({f"controls.{key}": key for key in keyed}).items():
        value, place = keyed[key], f"controls.{key}"
        if binding and isinstance(value, str):
            value = as_list(value)
        if binding and (isinstance(value, Mapping) or (is_list(value) and not any(map(np.ndim, value)))):
            value = value_for(
                MemberValues(statement.indices).of_each(key, value, place), members.places(binding)
            )
        elif binding and is_list(value) and len(value) == 2 and np.ndim(value[1]) == 2:
            value = _own_curve(value[0], value[1], members.named(key, place), entry, place)
        found[entry] = plain_formula(statement, value, place, binding) if isinstance(value, str) else value
    return found


def _own_curve(times: Any, columns: Any, entries: list[str], entry: str, place: str) -> tuple[Any, Any]:
    if np.shape(columns)[1] != len(entries):
        raise ProblemError(
            f"{place}: got {np.shape(columns)[1]} columns, expected one for each of {len(entries)} members."
        )
    return times, np.asarray(columns)[:, entries.index(entry)]


def by_column(statement: Statement, observed: Mapping[Any, Any]) -> dict[str, str]:
    """The plain formula for each column of a fit. "cases[a]" stands for a column for each member."""
    members, formulas = statement.members, {}
    for column, given in observed.items():
        key = canonical(str(column))
        for binding in members.bindings(members.bound_by(key)):
            own = subscripted(stem(key), (binding.get(each, each) for each in subscripts(key)))
            formula = plain_formula(statement, given, f"observe.{column}", binding)
            formulas[own if binding else str(column)] = formula if isinstance(formula, str) else str(formula)
    return formulas
