"""Flows as terms of the dynamics: each is taken from the rate of its source, and added to that of its target.

So what one state loses the other gains, and the flows into infected states are the new infections of R0.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from tbnlp.errors import ProblemError
from tbnlp.formulas.parser import parse
from tbnlp.formulas.tree import Excerpt, RewrittenText
from tbnlp.model.data.misnamed import suggest_among
from tbnlp.model.flows import OUTSIDE, Flow, stated_flows
from tbnlp.model.statement import Epidemic, Formula, Statement


class _Term(NamedTuple):
    sign: str
    formula: Formula
    place: str


def without_flows(statement: Statement) -> Statement:
    """From a statement whose indices are written out."""
    if not statement.flows:
        return statement
    flows = stated_flows(statement)
    terms = {state: [_Term("+", rate, f"dynamics.{state}")] for state, rate in statement.dynamics.items()}
    for flow in flows:
        refuse_unknown_sides(statement, flow, statement.states)
        for state, sign in ((flow.source, "-"), (flow.target, "+")):
            if state != OUTSIDE:
                terms.setdefault(state, []).append(_Term(sign, flow.rate, flow.place))
    epidemic = statement.epidemic and _with_new_infections(statement.epidemic, flows)
    dynamics = {state: _total(own) for state, own in terms.items()}
    return replace(statement, dynamics=dynamics, flows={}, epidemic=epidemic)


def refuse_unknown_sides(statement: Statement, flow: Flow, states: Iterable[str]) -> None:
    """Refuse a flow that joins anything but two of these states, or one of them and the outside."""
    for side in (flow.source, flow.target):
        if side != OUTSIDE and side not in states:
            nearest = suggest_among(statement, side, list(states))
            raise ProblemError(f"{flow.place}: there is no state '{side}'. {nearest}")


def _with_new_infections(epidemic: Epidemic, flows: list[Flow]) -> Epidemic:
    """Unless they are given, those are the flows from other states into infected ones."""
    if epidemic.new_infections:
        return epidemic
    infected = set(epidemic.infected)
    terms: dict[str, list[_Term]] = {}
    for source, target, rate, place in flows:
        if target in infected and source not in infected and source != OUTSIDE:
            terms.setdefault(target, []).append(_Term("+", rate, place))
    return replace(epidemic, new_infections={state: _total(own) for state, own in terms.items()})


def _total(terms: list[_Term]) -> RewrittenText:
    """An error in it shows the line of the term that has the fault."""
    parts: list[tuple[str, Excerpt]] = []
    for sign, formula, place in terms:
        tree = parse(formula, place)
        whole = Excerpt(tree.source, 0, len(tree.source.text))
        opening, closing = "()" if tree.kind == "sum" and (parts or sign == "-") else ("", "")
        lead = f" {sign} " if parts else sign.strip("+")
        parts += [(lead + opening, whole), (tree.source.text, whole), (closing, whole)]
    return RewrittenText.joined(parts, place=terms[0].place)
