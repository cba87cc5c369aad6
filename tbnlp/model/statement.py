"""A problem as a paper states it: its equations, objective and constraints, and tables of its numbers."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tbnlp.formulas.parser import parse, parse_comparison
from tbnlp.model.data.operator_names import ATANGANA_BALEANU, CAPUTO, CAPUTO_FABRIZIO
from tbnlp.model.data.slots import START, free_ranges, start_slot
from tbnlp.model.data.unread import names_with_effect
from tbnlp.model.lettering import Lettering
from tbnlp.model.operators import Operator
from tbnlp.model.values import ProblemValues
from tbnlp.typesetting.blocks import Block, Equation, Equations, Grid, Paragraph
from tbnlp.typesetting.words import Math, Words, joined, number

_MARKS = {CAPUTO: "C", CAPUTO_FABRIZIO: "CF", ATANGANA_BALEANU: "ABC"}
"""What papers write at the upper left of D."""
_MEANINGS = {"order": "order", START: "start", "horizon": "final time"}
_DIGITS = 7
"""Of a value that a formula gives. A number that was typed has all its own."""
_NUDGE = 1e-3
"""The change by which a free constant is tried. Any change serves that rounding does not swallow."""


def statement(values: ProblemValues) -> list[Block]:
    """Formulas keep the order in which the user wrote their terms."""
    writer = _Writer(values)
    return [*writer.dynamics(), *writer.objective(), *writer.tables()]


class _Writer:
    def __init__(self, values: ProblemValues) -> None:
        self._values = values
        self._data = values.model.data
        self._lettering = Lettering(self._data)
        self._names = self._lettering.names

    def dynamics(self) -> Iterator[Block]:
        data = self._data
        equations = [
            Equation(self._derivative(state, operator), self._display(rate))
            for (state, rate), operator in zip(data["dynamics"].items(), self._values.operators, strict=True)
        ]
        span = Math(rf"{self._lettering.start} \leq t \leq {self._names['horizon']}", "start <= t <= horizon")
        unit = f" (in {data['time_unit']})" if "time_unit" in data else ""
        kinds = {operator.title for operator in self._values.operators if not operator.is_ordinary}
        derivative = "".join(f", with the {kind} derivative" for kind in kinds)
        yield Equations(("For ", span, f"{unit}{derivative}, the states obey"), equations)
        if "definitions" in data:
            named = data["definitions"].items()
            yield Equations(
                "where", [Equation(self._names[name], self._display(body)) for name, body in named]
            )
        for name, table in data.get("inputs", {}).items():
            words = f" is given at {len(table['times'])} times, and is joined by straight lines between them."
            yield Paragraph(("The input ", self._names.math(name), words))

    def objective(self) -> Iterator[Block]:
        data = self._data
        for key, verb in (("minimize", "minimise"), ("maximize", "maximise")):
            if key in data:
                equation = Equation(r"\mathcal{J}", self._display(data[key]))
                yield Equations(f"The objective is to {verb}", [equation])
        comparisons = [parse_comparison(text, "constraints") for text in data.get("constraints", {}).values()]
        if comparisons:
            yield Equations(
                "The constraints are", [Equation("", self._lettering.latex(c)) for c in comparisons]
            )

    def tables(self) -> Iterator[Block]:
        yield self._parameters()
        yield self._states().without_empty_columns()
        if "controls" in self._data:
            yield self._controls().without_empty_columns()
        if "measures" in self._data:
            rows = [[name, self._cell(formula)] for name, formula in self._data["measures"].items()]
            yield Grid(["Measure", "Formula"], rows, "Measures.")

    def _states(self) -> Grid:
        rows = [
            self._row(name, entry, ["initial", "min", "max"], usual_history=entry["initial"])
            for name, entry in self._data["states"].items()
        ]
        return Grid(["State", "Meaning", "Initial value", "Min", "Max", "History"], rows, "States.")

    def _controls(self) -> Grid:
        rows = []
        for name, stated in self._data["controls"].items():
            entry = {"baseline": 0.0} | stated
            cells = self._row(name, entry, ["min", "max", "baseline"], usual_history=entry["baseline"])
            rows.append([*cells, self._use(entry)])
        header = ["Control", "Meaning", "Min", "Max", "Baseline", "History", "Use"]
        return Grid(header, rows, "Controls. Without control, each is at its baseline.")

    def _derivative(self, state: str, operator: Operator) -> str:
        x = self._names[state]
        own_order = self._data["states"][state].get("order")
        has_free_order = own_order is None and "order" in free_ranges(self._data)
        if operator.is_ordinary and not has_free_order:
            return rf"\frac{{d{x}}}{{dt}}"
        order = self._names["order"] if own_order is None else self._cell(own_order).latex
        mark = _MARKS[self._data.get("operator", CAPUTO)]
        return rf"{{}}_{{{self._lettering.start}}}^{{\mathrm{{{mark}}}}}D_{{t}}^{{{order}}}{x}"

    def _display(self, formula: float | str) -> str:
        return self._lettering.latex(parse(_typed(formula), "latex"))

    def _cell(self, formula: float | str) -> Math:
        return self._lettering.flat().math(parse(_typed(formula), "latex"))

    def _parameters(self) -> Grid:
        data = self._data
        stated = dict(data.get("parameters", {}))
        is_listed = self._names["order"] in (self._names[name] for name in stated)
        read = names_with_effect(data)
        if (data["order"] != 1 or "order" in read) and not is_listed:
            stated["order"] = data["order"]
        if (START in data or START in read) and start_slot(data) == START:
            stated[START] = data.get(START, 0.0)
        stated["horizon"] = data["horizon"]
        rows = [[self._symbol(name), *self._value(name, entry)] for name, entry in stated.items()]
        if "normalization" in data:
            rows.append(["normalization", "", self._cell(data["normalization"])])
        return Grid(["Parameter", "Value", "Formula"], rows, "Parameters.").without_empty_columns()

    def _symbol(self, name: str) -> Words:
        symbol = self._names.math(name)
        is_explained = name in _MEANINGS and not self._names.is_users(name) and name not in symbol.latex
        return (symbol, f" ({_MEANINGS[name]})") if is_explained else symbol

    def _value(self, name: str, entry: Any) -> tuple[Words, Words]:
        """The cells of a number's value and formula. What rests on a free constant has no value yet."""
        if isinstance(entry, dict):
            ends = [(f"{side} ", self._cell(entry[side])) for side in ("min", "max") if side in entry]
            return "", joined(["free", *ends])
        if not isinstance(entry, str):
            return number(_typed(entry)), ""
        value = self._values.value_of(name)
        is_fixed = all(
            self._values.moved(free, _NUDGE).value_of(name) == value for free in self._values.chosen
        )
        return number(f"{value:.{_DIGITS}g}") if is_fixed else "", self._cell(entry)

    def _row(
        self, name: str, entry: Mapping[str, Any], keys: Sequence[str], *, usual_history: float | str
    ) -> list[Words]:
        """Of a state or control. It ends in the history, if that is stated or a delay reads it."""
        if any(lag.variable == name for lag in self._values.model.lags):
            entry = {"history": usual_history, **entry}
        cells = [self._cell(entry[key]) if key in entry else "" for key in [*keys, "history"]]
        return [self._names.math(name), entry.get("label", ""), *cells]

    def _use(self, control: Mapping[str, Any]) -> Words:
        if not control.get("active", True):
            return "not optimised"
        if "hold" not in control:
            return ""
        if isinstance(control["hold"], list):
            return ("changes only at ", joined(map(self._cell, control["hold"])))
        return ("held for periods of ", self._cell(control["hold"]))


def _typed(formula: float | str) -> str:
    """A number has all its digits but those of rounding, and an exponent only if that spares many zeros."""
    if isinstance(formula, str):
        return formula
    short = f"{formula:g}"
    return short if float(short) == formula else f"{formula:.{sys.float_info.dig}g}"
