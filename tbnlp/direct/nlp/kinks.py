"""The kinks of abs, min and max, in a form that IPOPT can solve.

All three follow from a magnitude |a|. With a width w it is smoothed to sqrt(a^2 + w^2), which serves to get
near an optimum. Newton's method fails as w goes to 0, though. So at a node with a side s of 1 or -1 the
magnitude is s a, under the constraint s a >= 0. That is smooth and exact. We call a the kink's argument, and
s a its margin.
"""

from dataclasses import dataclass, replace

import casadi as ca

from tbnlp.arrays import Array
from tbnlp.formulas.compiled import NO_SYMBOLS, RowFunction, column
from tbnlp.formulas.graph import passes_through, rewritten
from tbnlp.model.freedom import freedom_of
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.symbolic import Model

_KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)


@dataclass(frozen=True, eq=False)
class KinkTreatment:
    """How one run treats the kinks. Each is smoothed over the share `smoothing` of its size.

    If the run `holds_sides`, the kinks at the nodes are held to `sides` instead, which has a row for each
    node. By default each keeps the side that it has at the start.
    """

    smoothing: float
    holds_sides: bool = False
    sides: Array | None = None


@dataclass(frozen=True, eq=False)
class Kinks:
    """`rows` are expressions without kinks in the unknowns.

    Each kink has an entry in `arguments`, and new symbols in `sizes` and `sides`. It is smoothed where its
    side is 0.
    """

    rows: ca.SX
    arguments: ca.SX
    sizes: ca.SX
    sides: ca.SX

    @classmethod
    def taken_out(cls, rows: ca.SX, unknowns: ca.SX, smoothing: ca.SX) -> "Kinks":
        """Rewrite the rows. The width of each kink is `smoothing` times its size."""
        arguments, sizes, sides = [], [], []

        def without_kink(code: int, operands: list[ca.SX]) -> ca.SX | None:
            if code not in _KINKS:
                return None
            argument = operands[0] if code == ca.OP_FABS else operands[0] - operands[1]
            if not ca.depends_on(argument, unknowns):
                return None
            size = ca.SX.sym("size")
            side = ca.SX.sym("side")
            arguments.append(argument)
            sizes.append(size)
            sides.append(side)
            smoothed = size * ca.sqrt(
                (argument / size) ** 2 + smoothing**2
            )  # A tiny size squared underflows.
            magnitude = side * argument + (1 - side**2) * smoothed
            if code == ca.OP_FABS:
                return magnitude
            left, right = operands
            return (left + right + (magnitude if code == ca.OP_FMAX else -magnitude)) / 2

        rewritten_rows = rewritten(rows, without_kink)
        return cls(rewritten_rows, column(arguments), column(sizes), column(sides))

    @classmethod
    def left_in(cls, rows: ca.SX, unknowns: ca.SX, smoothing: ca.SX) -> "Kinks":
        """The rows as they are."""
        return cls(rows, NO_SYMBOLS, NO_SYMBOLS, NO_SYMBOLS)

    @property
    def count(self) -> int:
        return self.arguments.numel()

    @property
    def margins(self) -> ca.SX:
        """What must not be negative, as a share of each kink's size."""
        return self.sides * self.arguments / self.sizes

    def smoothed(self) -> "Kinks":
        """The same with every side 0."""
        if not self.count:
            return self
        zeros = ca.SX.zeros(self.count)
        rows = ca.substitute(self.rows, self.sides, zeros)
        return replace(
            self, rows=rows, arguments=ca.substitute(self.arguments, self.sides, zeros), sides=zeros
        )


def is_kinked(model: Model) -> bool:
    """Whether a state, control, functional or free parameter passes through abs, min or max."""
    return passes_through(_formulas(model), _unknowns(model), _KINKS)


def kink_arguments(model: Model) -> RowFunction:
    """The argument of each kink, from p and from rows of a point followed by a vector of atoms."""
    kinks = Kinks.taken_out(_formulas(model), _unknowns(model), smoothing=ca.SX(0))
    # A kink inside another has a size and a side, which play no part without smoothing.
    arguments = ca.substitute(kinks.arguments, kinks.sizes, ca.SX.ones(kinks.count))
    arguments = ca.substitute(arguments, kinks.sides, ca.SX.zeros(kinks.count))
    atoms = column(atom.symbol for atom in model.derived(Hamiltonian).atoms)
    return RowFunction(ca.vertcat(model.point, atoms), model.p, model.written_out(arguments))


def _formulas(model: Model) -> ca.SX:
    hamiltonian = model.derived(Hamiltonian)
    gaps = (condition.gap for condition in hamiltonian.functional_constraints)
    return column([hamiltonian.value, model.objective, *gaps, *(atom.body for atom in model.atoms.values())])


def _unknowns(model: Model) -> ca.SX:
    atoms = (atom.symbol for atom in model.atoms.values())
    return column([model.point[model.columns.inputs], *atoms, freedom_of(model).parameter_symbols(model)])
