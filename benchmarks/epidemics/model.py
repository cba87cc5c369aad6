"""An optimal control problem of an epidemic, as papers state it.

With every feature, a draw minimises the integral of I + sum of (weight * control + price) * control, with
I <= cap and

    D S = mu N - infections - (mu + vaccination) S + omega R
    D E = infections - (sigma + mu) E
    D I = sigma E - (gamma + mu + treatment) I
    D R = (gamma + treatment) I + vaccination S - (omega + mu) R
    D U = nu m N - b U I(t - tau)/N - (nu + spraying) U
    D V = b U I(t - tau)/N - (nu + spraying) V
    infections = beta (1 + a cos(2 pi (t/year - phase))) (1 - distancing) S V/N.

D is the Caputo derivative, N the population, and U and V the susceptible and infected vectors. Without
vectors, I(t - tau) takes the place of V. R0 counts from host to host, at the mean season, by the rates as
written. Below order 1, a rate is written as (1/period)^order, which keeps the equations' dimensions.
"""

from dataclasses import dataclass
from typing import Any

import tbnlp

YEAR = 365.0
"""In days, the unit in which all periods are drawn."""

DAYS_IN = {"days": 1.0, "weeks": 7.0, "years": YEAR}


@dataclass(frozen=True)
class Control:
    """`name` is distancing, vaccination, treatment or spraying. It runs from 0 to `upper`.

    `weight` is the factor of its square in the cost, and `price` that of the control itself.
    """

    name: str
    upper: float
    weight: float
    price: float = 0.0

    def cost(self, level: Any) -> Any:
        """What it costs in a unit of time. The level may be a number, an array or a symbol."""
        return self.weight * level**2 + self.price * level


@dataclass(frozen=True)
class Seasons:
    """`phase` is the share of the year at which transmission is highest."""

    amplitude: float
    phase: float
    year: float


@dataclass(frozen=True)
class Vectors:
    """m, nu and b of the equations. The infected vectors start at 0."""

    per_person: float
    death: float
    transmission: float


@dataclass(frozen=True, kw_only=True)
class Draw:
    """The numbers of one problem, in its own unit of time. The defaults leave each feature out."""

    people: float
    in_shares: bool = False
    """Whether states, cap and costs are shares of the population, or else head counts."""
    infectious: float
    """The people in I at time 0 and before."""
    exposed: float = 0.0
    r0: float
    recovery: float
    incubation: float | None = None
    """The rate from E to I. None makes it an SIR model."""
    writes_recovered: bool = False
    births: float = 0.0
    waning: float = 0.0
    seasons: Seasons | None = None
    vectors: Vectors | None = None
    delay: float = 0.0
    order: float = 1.0
    horizon: float
    time_unit: str = "days"
    controls: tuple[Control, ...]
    hold: float | None = None
    """The length of the periods in which all controls stay constant."""
    cap: float | None = None
    costs_alone: bool = False

    @property
    def size(self) -> float:
        """N, the whole population in the unit of the states."""
        return 1.0 if self.in_shares else self.people

    @property
    def transmission(self) -> float:
        """The beta that gives R0."""
        beta = self.r0 * (self.recovery + self.births)
        if self.incubation is not None:
            beta *= (self.incubation + self.births) / self.incubation
        if self.vectors is not None:
            beta *= self.vectors.death / (self.vectors.transmission * self.vectors.per_person)
        return beta

    @property
    def full_cost(self) -> float:
        """What the controls cost at their upper bounds throughout."""
        return self.horizon * sum(control.cost(control.upper) for control in self.controls)

    def problem(self) -> tbnlp.Problem:
        """The problem, with no term for a feature that it lacks. Its cap is the constraint "cap"."""
        costs = [f"w_{control.name}*{control.name}^2" for control in self.controls if control.weight]
        costs += [f"p_{control.name}*{control.name}" for control in self.controls if control.price]
        held = {} if self.hold is None else {"hold": self.hold}
        terms = costs if self.costs_alone else ["I", *costs]
        keys: dict[str, Any] = {}
        if self.cap is not None:
            keys["constraints"] = {"cap": f"I <= {self.cap!r}"}
        return tbnlp.Problem(
            title=self.description(),
            time_unit=self.time_unit,
            order=self.order,
            horizon=self.horizon,
            minimize=f"integral({' + '.join(terms)})",
            parameters=self._parameters(),
            states=self._states(),
            controls={control.name: {"min": 0, "max": control.upper, **held} for control in self.controls},
            definitions=self._definitions(),
            dynamics=self._dynamics(),
            **keys,
        )

    def description(self) -> str:
        """One line."""
        days = DAYS_IN[self.time_unit]
        model = ("SI" if self.incubation is None else "SEI") + ("R" if self.writes_recovered else "(R)")
        features = {
            "births": self.births > 0,
            "waning": self.waning > 0,
            "seasons": self.seasons is not None,
            "vectors": self.vectors is not None,
            f"delay {self.delay * days:.2g} d": self.delay > 0,
            f"order {self.order:g}": self.order < 1,
            "cap": self.cap is not None,
            "held": self.hold is not None,
            "linear cost": any(control.price and not control.weight for control in self.controls),
            "mixed cost": any(control.price and control.weight for control in self.controls),
            "costs alone": self.costs_alone,
        }
        words = [
            f"{model} {self.infectious:g} in {self.people:.2g}{' as shares' if self.in_shares else ''}",
            f"R0 {self.r0:g}",
            f"ill {days * self.recovery ** (-1 / self.order):.3g} d",
            f"{self.horizon:g} {self.time_unit}",
            *(word for word, present in features.items() if present),
            " + ".join(control.name for control in self.controls),
        ]
        return ", ".join(words)

    def _has(self, name: str) -> bool:
        return any(control.name == name for control in self.controls)

    def _parameters(self) -> dict[str, float]:
        parameters = {"N": self.size, "beta": self.transmission, "gamma": self.recovery}
        optional = {"sigma": self.incubation, "mu": self.births, "omega": self.waning, "tau": self.delay}
        parameters |= {name: value for name, value in optional.items() if value}
        if (seasons := self.seasons) is not None:
            parameters |= {"a": seasons.amplitude, "phase": seasons.phase, "year": seasons.year}
        if (vectors := self.vectors) is not None:
            parameters |= {"m": vectors.per_person, "nu": vectors.death, "b": vectors.transmission}
        parameters |= {f"w_{control.name}": control.weight for control in self.controls if control.weight}
        return parameters | {f"p_{control.name}": control.price for control in self.controls if control.price}

    def _states(self) -> dict[str, float]:
        people = {"S": self.people - self.infectious - self.exposed}
        if self.incubation is not None:
            people["E"] = self.exposed
        people["I"] = self.infectious
        if self.writes_recovered:
            people["R"] = 0.0
        if self.vectors is not None:
            people |= {"U": self.vectors.per_person * self.people, "V": 0.0}
        return {name: count / (self.people if self.in_shares else 1) for name, count in people.items()}

    def _definitions(self) -> dict[str, str]:
        source = "I(t - tau)" if self.delay else "I"
        season = "*(1 + a*cos(2*pi*(t/year - phase)))" if self.seasons else ""
        contact = "*(1 - distancing)" if self._has("distancing") else ""
        definitions = {"infections": f"beta{season}{contact}*S*{'V' if self.vectors else source}/N"}
        if self.vectors is not None:
            definitions["bites"] = f"b*U*{source}/N"
        return definitions

    def _dynamics(self) -> dict[str, str]:
        states = self._states()
        recovered = "R" if "R" in states else "(N - S - E - I)" if "E" in states else "(N - S - I)"
        flows = [_Flow("infections", "S", "E" if "E" in states else "I"), _Flow("gamma*I", "I", "R")]
        if "E" in states:
            flows.append(_Flow("sigma*E", "E", "I"))
        if self.births:
            flows += [_Flow("mu*N", None, "S"), *(_Flow(f"mu*{name}", name, None) for name in "SEIR")]
        if self.waning:
            flows.append(_Flow(f"omega*{recovered}", "R", "S"))
        if self._has("vaccination"):
            flows.append(_Flow("vaccination*S", "S", "R"))
        if self._has("treatment"):
            flows.append(_Flow("treatment*I", "I", "R"))
        if self.vectors is not None:
            death = "(nu + spraying)" if self._has("spraying") else "nu"
            flows += [_Flow("nu*m*N", None, "U"), _Flow("bites", "U", "V")]
            flows += [_Flow(f"{death}*{name}", name, None) for name in "UV"]

        def balance(state: str) -> str:
            gains = " + ".join(flow.formula for flow in flows if flow.target == state)
            losses = "".join(f" - {flow.formula}" for flow in flows if flow.source == state)
            return (gains + losses).strip()

        return {state: balance(state) for state in states}


@dataclass(frozen=True)
class _Flow:
    """None stands for the world outside the model."""

    formula: str
    source: str | None
    target: str | None
