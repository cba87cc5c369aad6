"""What a formula reads beyond one instant. Each such thing has a symbol of its own."""

from dataclasses import dataclass

import casadi as ca

from tbnlp.formulas.tree import Node


@dataclass(frozen=True, eq=False)
class Lag:
    """A state or control, a constant delay ago. `node` is where a formula first reads it."""

    variable: str
    delay: ca.SX
    symbol: ca.SX
    node: Node


@dataclass(frozen=True, eq=False)
class Atom:
    """One number for the whole horizon, for which `symbol` stands in functionals.

    It is the "integral", "final", "initial" or "peak" of a pointwise `body`, or its value at an "inner"
    `time`, which is the user's own. Or it is a "denominator", whose body is a formula of other atoms.
    """

    kind: str
    body: ca.SX
    symbol: ca.SX
    node: Node
    time: ca.SX | None = None
