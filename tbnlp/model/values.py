"""The numbers of a problem: parameters, orders, bounds and delays, evaluated and checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from tbnlp.errors import ProblemError
from tbnlp.model.nodal import Array, Nodal, clock, column
from tbnlp.model.schema import Data, scalar
from tbnlp.model.symbolic import Model
from tbnlp.model.translate import Lag, slots

NO_POINT = np.empty(0)


@dataclass(frozen=True, eq=False)
class Values:
    """`lower` and `upper` run over the states and then the controls. `p` ends with order and horizon."""

    model: Model
    p: Array
    slots: Array
    orders: Array
    lower: Array
    upper: Array
    baseline: Array
    delays: Array
    horizon_range: Array
    knots: Array

    @property
    def horizon(self) -> float:
        return float(self.slots[-1])

    @property
    def free_horizon(self) -> bool:
        return len(self.horizon_range) > 0

    @property
    def stated_initial(self) -> Array:
        """The initial values as the user gave them."""
        return self.slots[-2 - len(self.orders) : -2]

    @cached_property
    def initial(self) -> Array:
        """The states at time 0, as the model holds them."""
        initial = self.stated_initial.copy()
        for name, logarithm in self.model.logarithms.items():
            k = self.model.states.index(name)
            initial[k] = logarithm.of(initial[k], np.zeros(()))
        return initial

    @property
    def control_box(self) -> tuple[Array, Array]:
        """The controls' bounds. Where a side has none, one unit or the baseline's own size stands in."""
        lower, upper = self.lower[len(self.orders) :], self.upper[len(self.orders) :]
        middle = np.clip(self.baseline, lower, upper)
        size = np.where(middle == 0, 1, np.abs(middle))
        return (
            np.where(np.isfinite(lower), lower, middle - size),
            np.where(np.isfinite(upper), upper, middle + size),
        )

    def users_states(self, states: Array, times: Array) -> Array:
        """Rows of states as the model holds them, without their logarithms."""
        states = states.copy()
        for name, logarithm in self.model.logarithms.items():
            k = self.model.states.index(name)
            states[:, k] = logarithm.state(states[:, k], times)
        return states

    def in_model(self, model: Model) -> "Values":
        """The same numbers, for a model that differs only in its logarithms and shifts."""
        return self if model is self.model else _evaluate(model, self.p)

    def moved(self, slot: int, change: float) -> "Values":
        """The values after a change of one entry of p, unchecked."""
        p = self.p.copy()
        p[slot] += change
        return _evaluate(self.model, p)

    def with_horizon(self, horizon: float) -> "Values":
        """The values once a free horizon is known."""
        return _evaluate(self.model, np.r_[self.p[:-1], horizon]) if self.free_horizon else self

    def number(self, given: object, place: str) -> float:
        """A number, or the value of a formula of parameters."""
        if isinstance(value := scalar(given, place), float):
            return value
        formula = self.model.translator.constant(value, place)
        return float(scalar(Nodal(ca.SX(0, 1), self.model.p, formula).once(NO_POINT, self.p)[0][0], place))

    def history(self, name: str, times: Array) -> Array:
        """A state or control before time 0, as the model holds it."""
        model = self.model
        if name in model.histories:
            past = model.histories[name](clock(times), self.p)[0][:, 0]
        else:
            past = np.full(len(times), np.r_[self.stated_initial, self.baseline][model.variables.index(name)])
        return model.logarithms[name].of(past, times) if name in model.logarithms else past


class _Formulas:
    """Every number of a model as a function of p, with the place where each is written."""

    def __init__(self, model: Model) -> None:
        data, translator = model.data, model.translator
        entries = {
            f"{t}.{name}": entry for t in ("states", "controls") for name, entry in data.get(t, {}).items()
        }

        def of(key: str, default: ca.SX | float, table: str = "") -> dict[str, ca.SX]:
            return {
                f"{place}.{key}": translator.constant(entry[key], f"{place}.{key}")
                if key in entry
                else ca.SX(default)
                for place, entry in entries.items()
                if place.startswith(table)
            }

        def place(slot: str) -> str:
            return next((f"{t}.{slot}" for t in ("parameters", "states") if slot in data.get(t, ())), slot)

        free = data["horizon"] if isinstance(data["horizon"], dict) else {}
        groups = [
            {place(name): translator.slot(name) for name in translator.slots},
            of("order", translator.slot("order"), "states"),
            of("min", -math.inf),
            of("max", math.inf),
            of("baseline", 0, "controls"),
            {f"{lag.node.source.place}, delay {k + 1}": lag.delay for k, lag in enumerate(model.lags)},
            {
                f"horizon.{k}": translator.constant(free[k], f"horizon.{k}")
                for k in ("min", "max", "guess")
                if k in free
            },
            {
                f"inputs.{name}.times, entry {k + 1}": translator.constant(time, f"inputs.{name}.times")
                for name, table in data.get("inputs", {}).items()
                for k, time in enumerate(table["times"])
            },
        ]
        self.places = [list(group) for group in groups]
        self.absent = {
            f"{place}.{k}" for place, entry in entries.items() for k in ("min", "max") if k not in entry
        }
        self.function = Nodal(ca.SX(0, 1), model.p, *(column(group.values()) for group in groups))
        if free:
            fixed = {place: value for group in groups for place, value in group.items()}
            for where, value in fixed.items():
                if where.startswith(("states", "controls", "horizon.", "order")) and ca.depends_on(
                    value, model.p[-1]
                ):
                    raise ProblemError(f"{where}: this cannot depend on a free horizon. Use a constraint.")


def _evaluate(model: Model, p: Array) -> Values:
    values = Values(model, p, *model.plain.derived(_Formulas).function.once(NO_POINT, p))
    values.lower[model.floored] = np.maximum(values.lower[model.floored], 0)
    logarithmic = np.flatnonzero(model.logarithmic)
    values.lower[logarithmic], values.upper[logarithmic] = -np.inf, np.inf
    return values


def evaluate(model: Model, data: Data) -> Values:
    """The checked numbers of `data`, which may differ from the model's own data in its numbers alone."""
    p = np.array([value if isinstance(value, float) else 0.0 for value in slots(data).values()])
    values = _evaluate(model, p)
    if values.free_horizon:
        least, most, *guess = values.horizon_range
        start = guess[0] if guess else (least + most) / 2
        if not (0 <= least <= start <= most and start > 0):
            raise ProblemError("horizon: a free horizon needs 0 <= min <= guess <= max, and max above 0.")
        values = values.with_horizon(start)
    _check_finite(values)
    _check_ranges(values)
    check_delays(model.lags, values.delays)
    check_delays(model.measures.lags, model.measures.delays.once(NO_POINT, values.p)[0])
    _check_inputs(values)
    return values


def check_delays(lags: Sequence[Lag], delays: Array) -> None:
    """Refuse a look into the future."""
    for lag, delay in zip(lags, delays, strict=True):
        if not 0 <= delay < math.inf:
            cause = f"the delay is {delay:g}; a negative delay would read the future"
            raise lag.node.error(cause, f"Write {lag.variable}(t - delay) with a finite delay of 0 or more.")


def _check_finite(values: Values) -> None:
    formulas = values.model.derived(_Formulas)
    for places, numbers in zip(formulas.places, formulas.function.once(NO_POINT, values.p), strict=True):
        for k in np.flatnonzero(~np.isfinite(numbers)):
            if places[k] not in formulas.absent:
                raise ProblemError(
                    f"{places[k]}: its formula gives {numbers[k]}, not a finite number. "
                    "Check the values it uses."
                )


def _check_ranges(values: Values) -> None:
    model = values.model
    places = ["order", *(f"states.{name}.order" for name in model.states)]
    for place, order in zip(places, [values.slots[-2], *values.orders], strict=True):
        if not 0 < order <= 1:
            raise ProblemError(
                f"{place}: got {order:g}, expected a Caputo order in (0, 1]. "
                "Write an equation of higher order as several states."
            )
    if values.horizon <= 0:
        raise ProblemError(f"horizon: got {values.horizon:g}, expected a final time above 0.")
    for name, lower, upper in zip(model.variables, values.lower, values.upper, strict=True):
        if lower > upper:
            table = "states" if name in model.states else "controls"
            raise ProblemError(
                f"{table}.{name}: the bounds are crossed: min = {lower:g} is above max = {upper:g}. "
                "Swap or change them."
            )
    for k, (name, initial) in enumerate(zip(model.states, values.initial, strict=True)):
        if not values.lower[k] <= initial <= values.upper[k]:
            raise ProblemError(
                f"states.{name}: the initial value {initial:g} is outside its bounds "
                f"[{values.lower[k]:g}, {values.upper[k]:g}]. Change one of them."
            )


def _check_inputs(values: Values) -> None:
    end, first = values.horizon_range[1] if values.free_horizon else values.horizon, 0
    for name, table in values.model.data.get("inputs", {}).items():
        times = values.knots[first : first + len(table["times"])]
        first += len(times)
        if np.any(np.diff(times) <= 0):
            raise ProblemError(
                f"inputs.{name}.times: the times must increase. For a jump, use step(t - when)."
            )
        if times[0] > 1e-9 * end or times[-1] < end * (1 - 1e-9):
            raise ProblemError(
                f"inputs.{name}.times: the table runs from {times[0]:g} to {times[-1]:g} and does not cover "
                f"the horizon, 0 to {end:g}. Add rows for the rest."
            )
