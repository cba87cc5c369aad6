"""Round off the kinks of abs, min and max, and the infinite slope of a root at 0.

With a width w:   |a| becomes sqrt(a^2 + w^2),   and under a root, a becomes (a + sqrt(a^2 + w^2))/2.
"""

import casadi as ca
import numpy as np

from tbnlp.model.graph import operation, passes_through, rewritten
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.nodal import CLOCK, Array, column
from tbnlp.model.symbolic import Model

_KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_ROOTS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)


def is_rough(model: Model) -> bool:
    """Whether a state, control or functional passes through anything that `Smoothing` would change."""
    hamiltonian = model.derived(Hamiltonian)
    formulas = [hamiltonian.value, model.objective, *(condition.gap for condition in hamiltonian.totals)]
    formulas += [atom.body for atom in model.atoms.values()]
    unknowns = column([model.point[CLOCK:], *(atom.symbol for atom in model.atoms.values())])
    return passes_through(column(formulas), unknowns, _KINKS + _ROOTS)


class Smoothing:
    """`rows` has the expressions made smooth in the unknowns. Each rough place has an argument and a width."""

    def __init__(self, rows: ca.SX, unknowns: ca.SX) -> None:
        self._unknowns = unknowns
        self._arguments: list[ca.SX] = []
        self._widths: list[ca.SX] = []
        self._powers: list[int] = []
        self.rows = rewritten(rows, self._smooth)
        self.arguments, self.widths = column(self._arguments), column(self._widths)

    def widths_for(self, sizes: Array, share: float) -> Array:
        """Widths that change each value by about this share, for arguments of these sizes."""
        return sizes * share ** np.array(self._powers)

    def _smooth(self, code: int, operands: list[ca.SX]) -> ca.SX | None:
        if code not in _KINKS + _ROOTS:
            return None
        argument = operands[0] - operands[1] if code in (ca.OP_FMIN, ca.OP_FMAX) else operands[0]
        if not ca.depends_on(argument, self._unknowns):
            return None
        width = ca.SX.sym("width")
        self._arguments.append(argument)
        self._widths.append(width)
        self._powers.append(2 if code in _ROOTS else 1)
        magnitude = ca.sqrt(argument**2 + width**2)
        if code == ca.OP_FABS:
            return magnitude
        if code in _KINKS:
            return (operands[0] + operands[1] + (magnitude if code == ca.OP_FMAX else -magnitude)) / 2
        # Below 0 the sum would cancel, so there it is written as a quotient.
        total = magnitude + ca.if_else(argument >= 0, argument, -argument)
        smooth = operation(code, [ca.if_else(argument >= 0, total, width**2 / total) / 2, *operands[1:]])
        if code == ca.OP_SQRT:
            return smooth
        # A whole power is smooth as it is, and has a value below 0.
        whole = operands[1] == ca.floor(operands[1])
        return ca.if_else(whole, operation(code, [ca.if_else(whole, argument, 1), operands[1]]), smooth)
