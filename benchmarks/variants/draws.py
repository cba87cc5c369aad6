"""Random small problems that combine features, in units in which everything is about 1.

Their formulas name the states x, y and z, the control u and the free constants in braces. `{s}` is the time
since the start. `wording` fills those in.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np

import tbnlp

from .wording import Plan, Wording

_MODELS = {
    "decay": ({"x": 1.0, "y": 0.0}, {"x": "{a} - {b}*{past} - {effort}*{x}", "y": "{x} - {y}"}),
    "sir": (
        {"x": 0.1, "y": 0.9},
        {"x": "3*{a}*{past}*{y} - ({b} + {effort})*{x}", "y": "0.1*(1 - {y}) - 3*{a}*{x}*{y}"},
    ),
    "tumour": (
        {"x": 0.5, "y": 0.0},
        {"x": "2*{a}*{x}*(1 - {past}) - {y}*{x}", "y": "2*({effort}) - (1 + {b})*{y}"},
    ),
    "spring": ({"x": 1.0, "y": 0.0}, {"x": "{y}", "y": "2*{a} - {past} - 2*{b}*{y} - ({effort})"}),
}
"""The initial values and the rates. In each, an effort lowers x, which is what costs."""

_CHANCES = {
    "fractional": 0.5,
    "delay": 0.25,
    "hold": 0.3,
    "cap": 0.2,
    "budget": 0.2,
    "end": 0.25,
    "parameter": 0.3,
    "horizon": 0.12,
    "day": 0.1,
    "inner": 0.2,
    "peak": 0.15,
    "step": 0.25,
    "maximize": 0.25,
    "linear": 0.2,
    "resting": 0.2,
    "unbounded": 0.25,
}
"""That of each feature. A free day takes a loop of solves, and so is rare."""

_WITNESS = 0.6
"""This constant control meets every constraint, whose levels are taken from its simulation."""


@dataclass
class Draw:
    """A `plan` with the names of its `features`, and the options with which to solve it."""

    plan: Plan
    features: list[str]
    options: dict[str, float] = field(default_factory=dict)


def draw(index: int, seed: int = 0) -> Draw:
    generator = np.random.default_rng([seed, index])

    def between(lower: float, upper: float) -> float:
        return round(generator.uniform(lower, upper), 2)

    model = str(generator.choice(list(_MODELS)))
    has = {feature for feature, chance in _CHANCES.items() if generator.random() < chance}
    plan = Plan(duration=between(2, 5), initial=dict(_MODELS[model][0]))
    if "fractional" in has:
        plan.operator = str(generator.choice(["caputo", "caputo", "caputo", "cf", "ab"]))
        plan.order = between(0.6 if plan.operator == "caputo" else 0.85, 0.98)
        has ^= {"fractional", f"{plan.operator} {plan.order}"}
    if plan.operator != "caputo" and has & {"end", "inner"}:  # A state at one time then needs a held control.
        has.add("hold")
    if "horizon" in has:  # tbnlp refuses a free one together with a delay.
        has.discard("delay")
    if "linear" in has:
        has.discard("unbounded")
    plan.has_max = "unbounded" not in has
    if "hold" in has:
        plan.hold = round(plan.duration / between(2, 7), 2)
    if "delay" in has:
        plan.delay = between(0.1, 0.6)

    effort, running, plan.once = "{u}", "{x}^2" if model == "spring" else "{x}", "0"
    running += f" + {between(0.1, 1)}*{{u}}" + ("" if "linear" in has else "^2")
    if "parameter" in has:
        plan.free["k"] = _WITNESS
        effort = str(generator.choice(["{u} + {k}", "{u}*(1 + {k})"]))
        plan.once += f" + {between(0.5, 3)}*{{k}}" + str(generator.choice(["^2", "^2", "*(1 + {k})"]))
    if "day" in has:  # The later a measure begins, the less its start costs.
        plan.free["day"] = plan.duration / 2
        effort += " + 0.3*step({s} - {day})"
        plan.once += f" + {between(0.1, 0.5)}*({{day}} - {0.7 * plan.duration:.2f})^2"
    if "horizon" in has:
        plan.free["horizon"] = plan.duration
        plan.once += f" + {between(1, 3)}*({{horizon}} - {plan.duration})^2"
    if "inner" in has:
        plan.inner_time = round(between(0.2, 0.45) * plan.duration, 2)
        plan.once += " + {inner}^2"
    if "peak" in has:
        plan.once += f" + {between(0.3, 2)}*peak({{y}})" if model == "decay" else " + peak({x}*{s})/2"
    inflow = str(between(0.3, 0.8))
    if "step" in has:
        inflow = f"({inflow} + 0.2*step({{s}} - {between(0.2, 0.8) * plan.duration:.2f}))"
    parts = {"a": inflow, "b": between(0.2, 0.6), "effort": effort, "x": "{x}", "y": "{y}", "past": "{past}"}
    plan.rates = {state: rate.format(**parts) for state, rate in _MODELS[model][1].items()}
    if "resting" in has:  # Its own control keeps it at 0.
        plan.initial["z"], plan.rates["z"] = 0.0, "{w} - {z}*{x}"
        running += " + {w}^2 + {z}^2"
    plan.running, plan.is_maximised = running, "maximize" in has
    _constrain(plan, has, ends_exactly=generator.random() < 0.4)
    options = {"tol": 1e-5} if generator.random() < 0.25 else {}
    return Draw(plan, [model, *sorted(has), *options], options)


def _constrain(plan: Plan, has: set[str], *, ends_exactly: bool) -> None:
    if "budget" in has:
        plan.budget = round(1.05 * _WITNESS * plan.duration, 2)
    if not has & {"cap", "end"}:
        return
    problem = Wording().problem(plan).set(plan.free)
    with warnings.catch_warnings(action="ignore", category=tbnlp.AccuracyWarning):
        witness = tbnlp.simulate(problem, {"u": _WITNESS})
    if "cap" in has:
        plan.constraints["cap"] = f"{{x}} <= {1.05 * max(witness['x'].max(), plan.initial['x']):.4g}"
    if "end" in has:
        relation = "==" if ends_exactly else "<="
        plan.constraints["end"] = f"final({{x}}) {relation} {witness.evaluate('final(x)') + 0.005:.4g}"
