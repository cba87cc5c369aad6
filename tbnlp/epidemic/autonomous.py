"""A model's formulas for states that stay where they are, so that each delayed value is the present one.

They are functions of rows that hold the states and then the constants. Those are p, followed by the level of
each control. So one call can take many sets of values.
"""

from collections.abc import Mapping
from functools import cached_property

import casadi as ca
import numpy as np

from tbnlp.arrays import Mask
from tbnlp.errors import ProblemError
from tbnlp.formulas.compiled import NO_SYMBOLS, RowFunction, RowFunctions, column
from tbnlp.formulas.parser import parse
from tbnlp.model.linearised import Linearised
from tbnlp.model.statement import Epidemic
from tbnlp.model.symbolic import Model
from tbnlp.model.translation.translate import Translator


class AutonomousFormulas:
    """The rates f and the new infections, with an entry for each state. Get them with `model.derived`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._translator = translator = Translator(model.statement, model.callables)
        epidemic = model.statement.epidemic or Epidemic(infected=(), new_infections={})

        self.states = column(translator.variables[name] for name in model.states)
        controls = column(translator.variables[name] for name in model.controls)
        self.constants = ca.vertcat(translator.p, controls)

        self.rates = self._at_rest(model.statement.dynamics, "dynamics")
        self.new_infections = self._at_rest(epidemic.new_infections, "epidemic.new_infections")
        self._row = ca.vertcat(self.states, self.constants)
        self.linearised_rates = self._linearised(self.rates)
        self.linearised_new_infections = self._linearised(self.new_infections)

        stated = epidemic.disease_free
        levels = column(
            translator.constant(stated.get(name, 0.0), f"epidemic.disease_free.{name}")
            for name in model.states
        )
        self.disease_free_levels = RowFunction(self.constants, NO_SYMBOLS, levels)
        """From rows of constants, the values under `disease_free`. A state that has none gets 0."""
        self.has_disease_free_level: Mask = np.isin(model.states, list(stated))

        self.is_infected: Mask = np.isin(model.states, epidemic.infected)
        self.is_read: Mask = np.array(ca.which_depends(ca.densify(self.rates), self.states, 1, False))
        """Whether any equation reads each state. One that only counts, such as total cases, is not read."""
        self.state_lags = [
            k
            for k, lag in enumerate(model.lags)
            if lag.variable in model.states and ca.depends_on(model.dynamics, lag.symbol)
        ]
        """The places, among the model's lags, of the delayed states in the dynamics."""

    @cached_property
    def is_linear_without_disease(self) -> bool:
        """Whether the uninfected obey linear equations while nobody is infected, as in most models."""
        infected = self.states[np.flatnonzero(self.is_infected).tolist()]
        without_disease = ca.substitute(self.rates, infected, ca.SX.zeros(infected.shape))
        return not ca.depends_on(ca.jacobian(without_disease, self.states), self.states)

    def _at_rest(self, table: Mapping[str, float | str], place: str) -> ca.SX:
        """A table's formula for each state, or 0 where it has none."""
        entries = column(self._entry(table.get(name, 0), f"{place}.{name}") for name in self._model.states)
        lags = self._translator.lags.values()
        present = column(self._translator.variables[lag.variable] for lag in lags)
        return ca.substitute(entries, column(lag.symbol for lag in lags), present)

    def _entry(self, formula: float | str, place: str) -> ca.SX:
        translator = self._translator
        entry = translator.translate(parse(formula, place), "pointwise")
        if ca.depends_on(entry, translator.clock):
            raise ProblemError(
                f"{place}: it depends on t, so R0 and equilibria are not defined. "
                "Put a constant in the place of what varies."
            )
        return entry

    def _linearised(self, rates: ca.SX) -> RowFunctions[Linearised]:
        expressions = Linearised(rates, ca.jacobian(rates, self.states))
        return RowFunctions(self._row, NO_SYMBOLS, expressions, sparse=["jacobian"])
