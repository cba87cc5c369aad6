"""Any formula of states and controls, along a trajectory."""

from tbnlp.arrays import Array
from tbnlp.errors import ProblemError
from tbnlp.formulas.parser import parse
from tbnlp.formulas.tree import Node
from tbnlp.model.symbolic import Query
from tbnlp.results.trajectory import Trajectory


def sampled(run: Trajectory, formula: str, times: Array, place: str = "solution") -> Array:
    """At these times, which count from the start. `place` is what an error calls the formula."""
    if not isinstance(formula, str):
        raise ProblemError(f"{place}: got {formula!r:.60}, expected a name or a formula in quotes.")
    node = parse(formula, place)
    model = run.values.model
    if node.kind == "name" and node.label in model.variables:
        return run.variable(node.label, times)
    # Queries take functionals, so the formula is wrapped in peak(...), whose one body it is.
    wrapped = Node("call", node.source, start=0, end=len(node.source.text), label="peak", parts=(node,))
    return run.bodies(Query(model, {"asked": wrapped}), times).ravel()
