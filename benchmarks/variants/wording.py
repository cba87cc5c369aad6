"""A plan as a problem, in one of many wordings that all mean the same."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import tbnlp

_IDLE = 1e9
"""In a quantity's own unit. No optimum comes near it."""


@dataclass
class Plan:
    """A problem whose cost is the integral of `running`, plus `once`.

    `free` has a value of each free constant at which the constraints can be met. `{past}` is x, after any
    `delay`, and `{inner}` is x at the `inner_time`.
    """

    duration: float
    initial: dict[str, float]
    rates: dict[str, str] = field(default_factory=dict)
    running: str = ""
    once: str = ""
    is_maximised: bool = False
    has_max: bool = True
    operator: str = "caputo"
    order: float = 1.0
    hold: float | None = None
    delay: float | None = None
    inner_time: float | None = None
    budget: float | None = None
    free: dict[str, float] = field(default_factory=dict)
    constraints: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Wording:
    """`units` has what a plan's 1 is written as, for states, controls and k. `time` is the same for time."""

    units: dict[str, float] = field(default_factory=dict)
    time: float = 1.0
    start: float = 0.0
    factor: float = 1.0
    constant: float = 0.0
    is_reversed: bool = False
    has_idle_bounds: bool = False
    has_idle_constraints: bool = False
    guess_of_k: float | None = None
    copies: int = 1

    def problem(self, plan: Plan) -> tbnlp.Problem:
        tables: dict[str, dict[str, Any]] = {
            key: {} for key in ("parameters", "states", "controls", "dynamics", "constraints")
        }
        costs = [self._add_copy(plan, suffix, tables) for suffix in ("", "2")[: self.copies]]
        if self.is_reversed:
            tables = {key: dict(reversed(table.items())) for key, table in tables.items()}
        cost = f"{self.factor}*({' + '.join(costs)} + {self.constant})"
        goal = {"maximize": f"-{cost}"} if plan.is_maximised else {"minimize": cost}
        horizon: Any = self._date(plan.duration)
        if "horizon" in plan.free:
            horizon = {"min": self._date(plan.duration / 2)} | self._idle(self.time, "max")
        return tbnlp.Problem(
            operator=plan.operator,
            order=plan.order,
            horizon=horizon,
            measures={"burden": f"integral({self._names(plan, '')['x']})/{self.time}"},
            **({"start": self.start} if self.start else {}),
            **goal,
            **tables,
        )

    def results(self, plan: Plan, solution: tbnlp.Solution) -> dict[str, tuple[float, float]]:
        """The cost, a measure and the free constants in the plan's own units, each with its error."""
        cost = solution.objective / self.factor * (-1 if plan.is_maximised else 1) - self.constant
        results = {
            "objective": (cost / self.copies, solution.error / self.factor / self.copies),
            "burden": (solution.measures["burden"], solution.errors["burden"]),
        }
        for name in plan.free:
            value = solution.horizon if name == "horizon" else solution.parameters[name]
            origin, unit = (0, self.units.get(name, 1)) if name == "k" else (self.start, self.time)
            results[name] = (value - origin) / unit, solution.errors[name] / unit
        return results

    def _add_copy(self, plan: Plan, suffix: str, tables: dict[str, dict[str, Any]]) -> str:
        """Put the plan's names, with this suffix, into the tables. The result is its cost."""
        names = self._names(plan, suffix)
        for state, initial in plan.initial.items():
            unit = self.units.get(state, 1)
            tables["states"][state + suffix] = {"initial": initial * unit} | self._idle(unit, "min", "max")
            rate = plan.rates[state].format(**names)
            tables["dynamics"][state + suffix] = f"{unit / self.time**plan.order}*({rate})"
        hold = {"hold": plan.hold * self.time} if plan.hold else {}
        most = {"max": self.units.get("u", 1)} if plan.has_max else self._idle(self.units.get("u", 1), "max")
        tables["controls"][f"u{suffix}"] = {"min": 0} | most | hold
        if "z" in plan.initial:
            tables["controls"][f"w{suffix}"] = self._idle(self.units.get("w", 1), "min", "max") | hold
        if "k" in plan.free:
            unit = self.units.get("k", 1)
            guess = {"guess": self.guess_of_k * unit} if self.guess_of_k else {}
            tables["parameters"][f"k{suffix}"] = {"min": 0} | self._idle(unit, "max") | guess
        if "day" in plan.free:
            tables["parameters"][f"day{suffix}"] = self._idle(self.time, "max")

        constraints = dict(plan.constraints)
        if plan.budget:
            constraints["budget"] = f"integral({{u}})/{self.time} <= {plan.budget}"
        if self.has_idle_constraints:
            constraints["idle_sum"] = f"integral({{x}} + {{u}})/{self.time} <= {_IDLE}"
            constraints["idle_path"] = "{x} + {y} + {u} <= 1000"
        tables["constraints"] |= {name + suffix: text.format(**names) for name, text in constraints.items()}
        return f"integral({plan.running})/{self.time} + {plan.once}".format(**names)

    def _names(self, plan: Plan, suffix: str) -> dict[str, str]:
        """The formula that stands for each name of the plan."""

        def in_unit(name: str, when: str = "") -> str:
            written = name + suffix + when
            return f"({written}/{self.units[name]})" if name in self.units else written

        def since_start(time: str) -> str:
            return f"(({time} - {self.start})/{self.time})"

        return {
            **{name: in_unit(name) for name in "xyzuwk"},
            "past": in_unit("x", f"(t - {plan.delay * self.time})" if plan.delay else ""),
            "inner": in_unit("x", f"({self._date(plan.inner_time or 0)})"),
            "s": since_start("t"),
            "day": since_start(f"day{suffix}"),
            "horizon": since_start("horizon"),
        }

    def _date(self, time: float) -> float:
        return self.start + time * self.time

    def _idle(self, unit: float, *sides: str) -> dict[str, float]:
        bounds = {"min": -_IDLE * unit, "max": self.start + _IDLE * unit}
        return {side: bounds[side] for side in sides} if self.has_idle_bounds else {}


Change = Callable[[Wording, Plan, np.random.Generator], Wording]


def _power_of_ten(generator: np.random.Generator, lowest: float, highest: float) -> float:
    return float(f"{10 ** generator.uniform(lowest, highest):.2g}")


def _other_units(names: str, lowest: float, highest: float) -> Change:
    def change(wording: Wording, _plan: Plan, generator: np.random.Generator) -> Wording:
        units = {name: _power_of_ten(generator, lowest, highest) for name in names}
        return replace(wording, units=wording.units | units)

    return change


def _other_time(wording: Wording, plan: Plan, generator: np.random.Generator) -> Wording:
    """An operator with an instant term has a unit of time of its own."""
    units = [1 / 365, 1 / 12, 7, 365, 86400] if plan.operator == "caputo" else [1]
    return replace(wording, time=float(generator.choice(units)))


CHANGES: dict[str, Change] = {
    "state-units": _other_units("xyz", -6, 9),
    "control-units": _other_units("uwk", -4, 4),
    "time-unit": _other_time,
    "start": lambda wording, _, generator: replace(wording, start=float(generator.choice([2025, -30]))),
    "factor": lambda wording, _, generator: replace(wording, factor=_power_of_ten(generator, -9, 9)),
    "constant": lambda wording, _, generator: replace(wording, constant=_power_of_ten(generator, 2, 8)),
    "state-order": lambda wording, *_: replace(wording, is_reversed=True),
    "idle-bounds": lambda wording, *_: replace(wording, has_idle_bounds=True),
    "idle-constraints": lambda wording, *_: replace(wording, has_idle_constraints=True),
    "guess": lambda wording, _, generator: replace(wording, guess_of_k=_power_of_ten(generator, -9, 4)),
    "copies": lambda wording, *_: replace(wording, copies=2),
}
"""By name. One that a plan has nothing for, as a guess without k, leaves its problem as it is."""
