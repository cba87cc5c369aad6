"""The Hamiltonian H = sum c L + costate . f + sum m g, and the terminal cost, of any problem.

L runs over the integrands. g runs over what holds at all times: constraints, bounds and the bodies of
peaks, each with a multiplier m. The weights c are the derivatives of the objective, plus the other
constraints times their multipliers, with respect to the integrals; for a plain integral, c = 1.
"""

from functools import cached_property

import casadi as ca

from tbnlp.model.nodal import Nodal, column
from tbnlp.model.symbolic import Model, Query


class Hamiltonian:
    """Pointwise functions take the rows [point, costates, m] and the constants [p, c]."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.integrals, self.finals = model.atoms_of("integral"), model.atoms_of("final")
        peaks = {key: atom.body for key, atom in model.atoms.items() if atom.kind == "peak"}
        self.paths = {**{c.key: c.gap for c in model.conditions if c.at_all_times}, **peaks}
        self.totals = [condition for condition in model.conditions if not condition.at_all_times]
        self.senses = [c.sense for c in model.conditions if c.at_all_times] + [1] * len(peaks)
        bounds = {c.key for c in model.conditions if c.variable in model.controls}
        self.constraining = [key not in bounds for key in self.paths]
        """For each path, whether it is more than a control's bound."""
        self.peaks = model.atoms_of("peak")
        self.atoms = [*self.integrals, *self.finals, *self.peaks]
        self.costate = ca.SX.sym("costate", len(model.states))
        self.integrands = column(atom.body for atom in self.integrals)
        m, c = ca.SX.sym("m", len(self.paths)), ca.SX.sym("c", len(self.integrals))
        self.value = ca.dot(c, self.integrands) + ca.dot(self.costate, model.dynamics)
        self.value += ca.dot(m, column(self.paths.values()))
        self.inputs = ca.vertcat(model.point, self.costate, m), ca.vertcat(model.p, c)

    def nodal(self, *outputs: ca.SX, matrices: int = 0) -> Nodal:
        """Expressions of a point, its costates and its multipliers."""
        return Nodal(*self.inputs, *outputs, matrices=matrices)

    @cached_property
    def parts(self) -> Nodal:
        """f, L, g and the bodies of the final values, from points and p."""
        finals = column(atom.body for atom in self.finals)
        outputs = self.model.dynamics, self.integrands, column(self.paths.values()), finals
        return Nodal(self.model.point, self.model.p, *outputs)

    @cached_property
    def slopes(self) -> Nodal:
        """H, its gradients in x, u and z, and the diagonal of its Hessian in u."""
        model = self.model
        in_x, in_u, in_z = (ca.jacobian(self.value, v).T for v in (model.x, model.u, model.z))
        return self.nodal(
            self.value,
            in_x,
            in_u,
            in_z,
            column(ca.jacobian(in_u[k], model.u[k]) for k in range(in_u.numel())),
        )

    @cached_property
    def final_slopes(self) -> Nodal:
        """The Jacobians in x of the final values' bodies and of g, from points and p."""
        bodies = column(atom.body for atom in self.finals), column(self.paths.values())
        return Nodal(
            self.model.point, self.model.p, *(ca.jacobian(b, self.model.x) for b in bodies), matrices=2
        )

    @cached_property
    def query(self) -> Query:
        """The query whose atoms are `atoms`."""
        return Query(self.model, {str(k): atom.node for k, atom in enumerate(self.atoms)})

    @cached_property
    def functionals(self) -> Nodal:
        """The objective and the gaps of `totals`; the denominators; and the first's Jacobian in `atoms`."""
        model, symbols = self.model, column(atom.symbol for atom in self.atoms)
        values = model.written_out(ca.vertcat(model.objective, *(c.gap for c in self.totals)))
        below = model.written_out(column(atom.body for atom in model.atoms_of("denominator")))
        return Nodal(symbols, model.p, values, below, ca.jacobian(values, symbols), matrices=1)
