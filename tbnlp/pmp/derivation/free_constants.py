"""The slope of the Lagrangian in a free constant k, in symbols. It is 0 unless a bound holds k.

    outside  +  the sum of costate(start) * d x(start)/dk  +  integral of dH/dk

`outside` is the slope of the objective and the constraints on functionals, with their curves held. dH/dk
follows k through other parameters, delays, histories, the controls' bounds and baselines, the orders and the
normalization.
"""

import sympy as sp

from tbnlp.model.data.references import named_formulas
from tbnlp.model.statement import Formula, State
from tbnlp.pmp.derivation.algebra import HORIZON, TIME, symbol, time_of
from tbnlp.pmp.derivation.functions import Expr, step
from tbnlp.pmp.derivation.shortening import tidy
from tbnlp.pmp.derivation.system import OptimalitySystem

ORDER_SLOPE = sp.Function("dD", real=True)
"""Of a state: the slope of its derivative in the order, with its curve held."""


class ConstantCondition:
    """That of the free constant with this name, but for the terms of the times that it moves.

    `of_initial_values` has d x(start)/dk for each state. Each method gives a slope in k.
    """

    def __init__(self, system: OptimalitySystem, name: str) -> None:
        self._system = system
        self._algebra = system.algebra
        self._statement = system.statement
        self._constant = symbol(name)
        formulas = named_formulas(system.statement)
        numbers = [*system.statement.parameters, "order", "horizon", system.statement.start_slot]
        self._formulas = {
            symbol(number): self._algebra.translate(formulas[number])
            for number in numbers
            if number in formulas and number != name
        }
        """What each other named number stands for."""

        self.outside = self.total(system.lagrangian)
        for time, cost in [(HORIZON, system.terminal_cost), *system.inner_costs.items()]:
            self.outside += self._algebra.at(self.total(cost), time)
        integrand = self.total(system.hamiltonian) + self.through_lags() + self.through_controls()
        integrand += self.through_normalization()
        self.of_initial_values = [self.of_stated(state.initial) for state in self._statement.states.values()]
        self.integrand = tidy(integrand, system.costates) + self.through_orders()

    def total(self, expression: Expr) -> Expr:
        """With every curve held, now and at other times."""
        algebra = self._algebra
        expression = algebra.written_out(expression)
        held = {lag: sp.Dummy(real=True) for lag in algebra.lags(expression)}
        expression = expression.xreplace(held)
        total = expression.diff(self._constant)
        for part in sorted(expression.free_symbols, key=str):
            if part in self._formulas:
                total += expression.diff(part) * self.total(self._formulas[part])
            elif part in algebra.atoms and algebra.atoms[part].kind == "initial":
                total += expression.diff(part) * self.total(self._at_start(algebra.atoms[part].body))
        return total.xreplace({dummy: lag for lag, dummy in held.items()})

    def of_stated(self, stated: float | str) -> Expr:
        """Of an entry of the problem."""
        return self.total(self._algebra.stated(stated))

    def through_lags(self) -> Expr:
        """A longer delay reads a curve earlier. Before the start it reads the history."""
        algebra, variables = self._algebra, self._statement.variables
        hamiltonian = algebra.written_out(self._system.hamiltonian)
        total = sp.S.Zero
        for lag in algebra.lags(hamiltonian):
            then = time_of(lag)
            rate = sp.Function(f"{lag.name}'", real=True)(then)
            # An input has no history, since its table goes on before the start.
            history = variables[lag.name].past if lag.name in variables else 0
            of_history = self.of_stated(history).xreplace({TIME: then})
            total += hamiltonian.diff(lag) * (
                rate * self.total(then) + step(algebra.start - then) * of_history
            )
        return total

    def through_controls(self) -> Expr:
        """A control moves with a bound that it is at, and an inactive one with its baseline."""
        total = sp.S.Zero
        for name, control in self._statement.controls.items():
            motion = self.of_stated(control.baseline)
            if control.active:
                motion = sum(
                    step(side * (symbol(name) - self._algebra.stated(bound))) * self.of_stated(bound)
                    for bound, side in ((control.min, -1), (control.max, 1))
                    if bound is not None
                )
            if motion != 0:
                total += self._system.whole_slope(name) * motion
        return total

    def through_orders(self) -> Expr:
        states = zip(self._statement.states.items(), self._system.costates, strict=True)
        return -sum(
            costate * ORDER_SLOPE(symbol(name)) * self.of_stated(_order_of(state))
            for (name, state), costate in states
        )

    def through_normalization(self) -> Expr:
        """A larger one is as if each rate were smaller. Its change with the order is in `ORDER_SLOPE`."""
        if self._statement.normalization is None:
            return sp.S.Zero
        own_order = sp.Dummy(real=True)
        factor = self._algebra.stated(self._statement.normalization)
        while read := factor.free_symbols & (set(self._formulas) - {symbol("order")}):
            factor = factor.xreplace({name: self._formulas[name] for name in read})
        factor = factor.xreplace({symbol("order"): own_order})
        relative_slope = factor.diff(self._constant) / factor

        total = sp.S.Zero
        for state, term in zip(self._statement.states.values(), self._system.rate_terms, strict=True):
            order = self._algebra.stated(_order_of(state))
            total -= term * relative_slope.xreplace({own_order: order})
        return total

    def _at_start(self, body: Expr) -> Expr:
        initial = {
            symbol(name): self._algebra.stated(state.initial)
            for name, state in self._statement.states.items()
        }
        return self._algebra.written_out(body).xreplace({**initial, TIME: self._algebra.start})


def _order_of(state: State) -> Formula:
    return "order" if state.order is None else state.order
