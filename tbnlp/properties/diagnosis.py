"""Find the formula that gives NaN at a point, and say so in the user's names."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from tbnlp.arrays import Array, leading
from tbnlp.errors import QUOTED
from tbnlp.formulas.compiled import RowFunction
from tbnlp.formulas.parser import parse, parse_comparison, parse_table
from tbnlp.formulas.tree import FUNCTIONALS, Node
from tbnlp.model.symbolic import Model
from tbnlp.model.values import ProblemValues

_SHOWN_NAMES = 8
"""So many values keep the message to a few lines."""
_TABLES_OF_VALUES = ("parameters", "states", "controls", "definitions", "inputs")


def explain_not_finite(values: ProblemValues, points: Array, *, slopes: bool = False) -> str | None:
    """A sentence on the first formula that has no finite value (or slope) at one of these points."""
    model, statement = values.model, values.model.statement
    points = points[np.isfinite(points).all(axis=1)]

    def first_fault(node: Node, rows: Array) -> int:
        """The first of the rows at which it is not finite, or else their count."""
        return leading(np.isfinite(_evaluated(values, node, rows, slopes=slopes)).all(axis=1))

    faults = {formula: first_fault(formula, points) for formula in _pointwise_formulas(model)}
    formula = min(faults, key=faults.__getitem__)
    if faults[formula] == len(points):
        return None
    point = points[[faults[formula]]]

    def innermost_fault(node: Node) -> Node:
        """The part of a faulty formula, or of a definition that it uses, whose own parts are all sound."""
        if node.kind == "name" and node.label in statement.definitions:
            return innermost_fault(parse(statement.definitions[node.label], f"definitions.{node.label}"))
        for part in () if node.label in FUNCTIONALS else node.parts:
            if first_fault(part, point) == 0:
                return innermost_fault(part)
        return node

    culprit = innermost_fault(formula)
    what = "gives NaN" if np.isnan(_evaluated(values, culprit, point).item()) else "gives infinity"
    if slopes:
        what = "has no finite derivative"
    where = f"at t = {values.time_text(point[0, model.columns.time])}"
    read = {n.written: n for n in culprit.mentions() if statement.tables.get(n.label) in _TABLES_OF_VALUES}
    shown = [
        f"{text} = {_evaluated(values, read[text], point).item():.6g}" for text in [*read][:_SHOWN_NAMES]
    ]
    if shown:
        where += f", where {', '.join(shown)}"
    return f"{culprit.place}: {culprit.written[:QUOTED]} {what} {where}."


def _evaluated(values: ProblemValues, node: Node, points: Array, *, slopes: bool = False) -> Array:
    """For each point, a row with the formula's value, or with its first and second derivatives."""
    model = values.model
    expression = model.translator.translate(node, "pointwise")
    if slopes:
        inputs = model.point[model.columns.inputs]
        gradient = ca.jacobian(expression, inputs)
        expression = ca.vertcat(gradient.T, ca.vec(ca.jacobian(gradient, inputs)))
    return RowFunction(model.point, model.p, expression)(points, values.p)


def _pointwise_formulas(model: Model) -> Iterator[Node]:
    """The rates, the bodies of integrals and peaks, and each side of the constraints that always hold."""
    yield from parse_table(model.statement.dynamics, "dynamics").values()
    yield from (atom.node.parts[0] for atom in model.atoms.values() if atom.kind in ("integral", "peak"))
    at_all_times = {condition.name for condition in model.conditions if condition.at_all_times}
    for name, text in model.statement.constraints.items():
        if name in at_all_times:
            yield from parse_comparison(text, f"constraints.{name}").parts
