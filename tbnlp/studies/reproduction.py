"""The basic reproduction number, by the next-generation matrix, and its sensitivity indices."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tbnlp.errors import ProblemError
from tbnlp.model.files import PathLike
from tbnlp.model.nodal import Array
from tbnlp.model.problem import Problem, values_of
from tbnlp.studies.steady import Steady, constant_controls

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP = 1e-5
_MEND = "Give the state at which to take R0, as in disease_free = { S = 1, R = 0 } under [epidemic]."


def r0(problem: Problem, controls: Mapping[str, Any] | None = None) -> float:
    """The spectral radius of F V^-1 at the disease-free state. Controls are constants, or at baseline."""
    return _r0(Steady(values_of(problem), constant_controls(problem, controls)))


class Indices(dict[str, float]):
    """(value / R0) * d R0 / d value, by name."""

    def plot(self, path: PathLike | None = None) -> "Figure":
        """A bar for each index that is not 0."""
        from tbnlp.results import charts, plots

        names = sorted((name for name in self if self[name]), key=lambda name: -abs(self[name]))
        figure = charts.bar_figure(names, {"Sensitivity index of R0": [self[name] for name in names]}, "")
        return plots.finish(figure, path)


def r0_indices(problem: Problem, controls: Mapping[str, Any] | None = None) -> Indices:
    """The normalised forward index of R0 for each parameter and control, good to about 1e-8.

    They are total: a parameter carries along those defined from it, and a control whose baseline it is.
    """
    values, given = values_of(problem), constant_controls(problem, controls)
    steady = Steady(values, given)
    if (number := _r0(steady)) == 0:
        raise ProblemError("r0_indices: R0 is 0 here, so its relative change is not defined.")

    def index(up: Steady, down: Steady) -> float:
        return round((_r0(up) - _r0(down)) / (2 * _STEP * number), 9) + 0.0

    indices = Indices()
    for k, (name, value) in enumerate(problem.parameters.items()):
        indices[name] = index(*(Steady(values.moved(k, step * value), given) for step in (_STEP, -_STEP)))
    for name, chosen in zip(problem.controls, np.eye(len(given)), strict=True):
        indices[name] = index(
            *(Steady(values, steady.controls * (1 + step * chosen)) for step in (_STEP, -_STEP))
        )
    return indices


def _r0(steady: Steady) -> float:
    if not steady.infected.any():
        raise ProblemError(
            'epidemic: R0 needs this table. Add [epidemic] with infected = ["E", "I"] and '
            'new_infections = { E = "beta*S*I" }, in your own names.'
        )
    if (found := steady.disease_free()) is None:
        raise ProblemError(f"epidemic: no disease-free equilibrium was found. {_MEND}")
    x, open_directions = found
    number = _radius(steady, x)
    for direction in open_directions:
        if abs(_radius(steady, x + 1e-3 * direction) - number) > 1e-9 * number:
            raise ProblemError(
                f"epidemic: there are many disease-free equilibria, and R0 differs among them. {_MEND}"
            )
    return number


def _radius(steady: Steady, x: Array) -> float:
    block, names = np.ix_(steady.infected, steady.infected), np.array(steady.values.model.states)
    (f,), (jacobian,) = steady.rates(x[None])
    new = steady.functions.new.once(x, steady.constants)[0][block]
    transitions = new - jacobian[block]
    if not np.isfinite(transitions).all():
        raise ProblemError(f"epidemic: the dynamics have no finite slope at the disease-free state. {_MEND}")
    if (
        inflow := steady.infected & (np.abs(f) > 1e-12 * np.nan_to_num(np.abs(jacobian)) @ steady.sizes)
    ).any():
        raise ProblemError(
            f"epidemic.infected: {names[inflow][0]} changes though nobody is infected, so R0 is not defined. "
            "List every infected state, and set any inflow of infected to 0."
        )
    between = transitions - np.diag(np.diag(transitions))
    if between.max() > 1e-10 * np.abs(jacobian[block]).max() or new.min() < 0:
        raise ProblemError(
            "epidemic.new_infections: these terms do not fit the dynamics, for what is left of the dynamics "
            "would have one infected state drain another. Give each term as it stands in its equation."
        )
    if np.linalg.eigvals(transitions).real.min() <= 1e-12 * np.abs(transitions).max():
        raise ProblemError(
            "epidemic: without the new infections the infected do not die out, so R0 is not defined. "
            "List every term of infection in new_infections, and only transient states in infected."
        )
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(transitions, new))).max())
