"""The optimality system of a problem, in symbols.

    Lagrangian = objective + nu . (gaps of the constraints on functionals)
    H          = c . L  +  eta . g  +  p . f

f are the rates and p the costates. L are the integrands, and their weights c the slopes of the Lagrangian in
the integrals. g are the gaps of the constraints that hold at all times, and the bodies of the peaks. The
final values, weighted alike, make up the terminal cost. `tbnlp.model.hamiltonian` is the same in CasADi.

The adjoint equations and terminal conditions have dH/dx and the slope of the terminal cost on their right.
What stands on their left depends on the operator: see `tbnlp.pmp.derivation.costates`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from tbnlp.formulas.parser import parse, parse_comparison
from tbnlp.model.conditions import SENSE_OF_SIGN, Condition
from tbnlp.model.data.references import known_names
from tbnlp.model.data.slots import own_name
from tbnlp.model.problem import Problem, values_of
from tbnlp.pmp.derivation.algebra import HORIZON, TIME, Algebra, symbol, time_of
from tbnlp.pmp.derivation.functions import Expr, step
from tbnlp.pmp.derivation.shortening import tidy
from tbnlp.properties.posedness import require_objective

_ORDER_DECIMALS = 12
"""An order is rounded to these before it is read as a fraction, since a formula for it leaves rounding."""


class Constraint(NamedTuple):
    """One side of a constraint or of a state's bound: sense * gap <= 0, or gap == 0 where sense is 0."""

    multiplier: Expr
    gap: Expr
    sense: int
    at_all_times: bool


class Peak(NamedTuple):
    """The multiplier holds `body` below `value`, which is the peak. Its integral is the peak's `weight`."""

    multiplier: Expr
    body: Expr
    value: Expr
    weight: Expr


class HorizonCondition(NamedTuple):
    """A free horizon inside its bounds makes `outside` plus the mean over time of `integrand` zero."""

    outside: Expr
    integrand: Expr


class OptimalitySystem:
    """The Hamiltonian with its multipliers, and its slopes. Costates have the names that a claim gives."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.values = values_of(problem)
        self.model = self.values.model
        self.data = problem.to_dict()

        self._taken_names = set(known_names(self.data))
        self.costate_names = self._name_costates()
        """The name of each state's costate."""
        self.costates = [symbol(self.costate_names[state]) for state in problem.states]
        self.algebra = Algebra(self.data, self.costate_names.values())
        self.rates = [self.algebra.translate(parse(f, "dynamics")) for f in self.data["dynamics"].values()]

        self.constraints: list[Constraint] = []
        self.peaks: list[Peak] = []
        self.weights: dict[Expr, Expr] = {}
        """The formula of each weight that has a name."""
        self.lagrangian = self.algebra.translate(require_objective(self.model))
        self._path_terms = sp.S.Zero
        self._running_cost = sp.S.Zero
        self.terminal_cost = sp.S.Zero
        self.inner_costs: dict[Expr, Expr] = {}
        """The like of the terminal cost, by each inner time."""
        self._add_constraints()
        self._add_atoms()

        dynamics = sum(costate * rate for costate, rate in zip(self.costates, self.rates, strict=True))
        self.hamiltonian = self._running_cost + self._path_terms + dynamics
        self.terminal_values = [
            self.algebra.slope(self.terminal_cost, symbol(state)) for state in problem.states
        ]

    @cached_property
    def state_slopes(self) -> list[Expr]:
        """The whole slope of H in each state."""
        return [self.whole_slope(state) for state in self.problem.states]

    def whole_slope(self, variable: str) -> Expr:
        """The derivative of H in a state or control, and in each of its delayed values a delay later."""
        total = self._tidy_slope(symbol(variable))
        for lag in self.algebra.lags(self.algebra.written_out(self.hamiltonian)):
            if lag.name == variable:
                total += self._later_slope(lag)
        return total

    def horizon_condition(self) -> HorizonCondition:
        """The slope of the Lagrangian in the horizon T, with time scaled to [0, 1].

        That scaling multiplies the running cost by T, and each rate by T^b for a kernel of order b.
        """
        slope = self.algebra.slope
        # No state is instant here, since the horizon would then be an outer constant.
        orders = np.round(self.values.operators.kernel_orders, _ORDER_DECIMALS).tolist()
        stretching = sum(
            sp.nsimplify(order) * costate * rate
            for order, costate, rate in zip(orders, self.costates, self.rates, strict=True)
        )
        elapsed, duration = TIME - self.algebra.start, HORIZON - self.algebra.start
        explicit = elapsed * slope(self.hamiltonian, TIME) + duration * slope(self.hamiltonian, HORIZON)
        at_end = slope(self.terminal_cost, TIME) + slope(self.terminal_cost, HORIZON)
        return HorizonCondition(
            outside=self.lagrangian.diff(HORIZON) + at_end,
            integrand=self._running_cost + stretching + explicit,
        )

    def _tidy_slope(self, variable: Expr) -> Expr:
        return tidy(self.algebra.slope(self.hamiltonian, variable), self.costates)

    def _later_slope(self, lag: Expr) -> Expr:
        """The slope in a delayed value, at t + delay. It counts only until that time passes the horizon."""
        delay = TIME - time_of(lag)
        slope = self._tidy_slope(lag)
        later = self.algebra.at(slope, TIME + delay)
        # Costates are 0 past the horizon, so only a term without one needs a step to end it.
        without_costates = sp.expand(slope.xreplace(dict.fromkeys(self.costates, 0)))
        return later if without_costates == 0 else later * step(HORIZON - delay - TIME)

    def _name_costates(self) -> dict[str, str]:
        claimed = self.data.get("claim", {}).get("costates")
        if not claimed:
            return {state: self._fresh_name(f"lambda_{state}") for state in self.problem.states}
        self._taken_names.update(claimed.values())
        return claimed

    def _add_constraints(self) -> None:
        """A control's bounds need no multiplier, since H is optimised within them."""
        for condition in self.model.conditions:
            if condition.variable in self.model.controls:
                continue
            gap = self._gap(condition)
            label = condition.key.replace(".", "_")
            if not label.isidentifier():
                label = str(len(self.constraints) + 1)
            if condition.at_all_times:
                multiplier = self._path_multiplier(label)
                self._path_terms += multiplier * gap
            else:
                multiplier = symbol(self._fresh_name(f"nu_{label}"))
                self.lagrangian += multiplier * gap
            self.constraints.append(Constraint(multiplier, gap, condition.sense, condition.at_all_times))

    def _gap(self, condition: Condition) -> Expr:
        """As in the model, the gap is the constrained quantity less its bound."""
        comparison = parse_comparison(condition.text, "constraints")
        sides = [self.algebra.translate(part) for part in comparison.parts]
        bound_is_on_the_right = condition.sense == SENSE_OF_SIGN[comparison.signs[-1]]
        if len(sides) == 3:
            left, quantity, right = sides
            return quantity - (right if bound_is_on_the_right else left)
        left, right = sides
        return left - right if bound_is_on_the_right else -(left - right)

    def _add_atoms(self) -> None:
        """Each integral, final or inner value and peak enters with the slope of the Lagrangian in it."""
        for atom, functional in self.algebra.atoms.items():
            weight = self.lagrangian.diff(atom)
            if functional.kind == "integral":
                self._running_cost += self._named_weight(weight) * functional.body
            elif functional.kind == "final":
                self.terminal_cost += self._named_weight(weight) * functional.body
            elif functional.kind == "inner" and weight != 0:
                earlier = self.inner_costs.get(functional.time, 0)
                self.inner_costs[functional.time] = earlier + self._named_weight(weight) * functional.body
            elif functional.kind == "peak" and weight != 0:
                multiplier = self._path_multiplier("peak")
                self._path_terms += multiplier * functional.body
                self.peaks.append(Peak(multiplier, functional.body, atom, weight))

    def _named_weight(self, weight: Expr) -> Expr:
        """A weight that depends on the whole trajectory gets a name."""
        if not self.algebra.has_atoms(weight):
            return weight
        name = symbol(self._fresh_name(f"c_{len(self.weights) + 1}"))
        self.weights[name] = weight
        return name

    def _path_multiplier(self, label: str) -> Expr:
        name = self._fresh_name(f"eta_{label}")
        self.algebra.varying.add(name)
        return symbol(name)

    def _fresh_name(self, name: str) -> str:
        name = own_name(name, self._taken_names)
        self._taken_names.add(name)
        return name
