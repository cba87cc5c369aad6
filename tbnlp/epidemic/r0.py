"""The basic reproduction number R0 and its sensitivity indices, as a user asks for them.

`tbnlp.epidemic.next_generation` defines R0. The index of a parameter or control q is

    (q / R0) * dR0/dq,

the share by which R0 changes for each share by which q does. It is taken by a central difference.
"""

import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from tbnlp.epidemic.reproduction_number import ReproductionNumber
from tbnlp.epidemic.steady import SteadySystem, constant_controls
from tbnlp.errors import AccuracyWarning, ProblemError
from tbnlp.files.disk import PathLike
from tbnlp.model.lettering import Lettering
from tbnlp.model.problem import Problem, values_of
from tbnlp.results.frame import Frame, Width
from tbnlp.typesetting.words import R0, Words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP = 1e-5
"""The share by which q is moved. A central difference errs by about its square, and by rounding over it."""
_DECIMALS = 9
"""Further decimals are the errors of that difference. Without them, an index of 0 or 1 is exact."""


def r0(problem: Problem, controls: Mapping[str, Any] | None = None) -> float:
    """The spectral radius of F V^-1 at the stable disease-free state. Controls are constants, or at baseline.

    It comes with an AccuracyWarning where the [epidemic] table does not fit the dynamics.
    """
    system = SteadySystem(values_of(problem), constant_controls(problem, controls))
    number = ReproductionNumber(system)
    _warn_of_doubts(number)
    return number.value


class Indices(dict[str, float]):
    """(value / R0) * d R0 / d value, by name."""

    _labels: Mapping[str, Words] = MappingProxyType({})

    def plot(self, path: PathLike | None = None, *, width: Width = None, title: str = "") -> "Figure":
        """A bar for each index that is not 0."""
        from tbnlp.reports import bars, plots  # Matplotlib is slow to load.

        names = [name for name, index in self.items() if index != 0]
        names.sort(key=lambda name: -abs(self[name]))
        made = bars.panels({"index": ("Sensitivity index of ", R0)}, len(names), Frame.of(title, width))
        labels = [self._labels.get(name, name) for name in names]
        bars.draw(made.axes[0], labels, [self[name] for name in names], made.width)
        return plots.finish(made.figure, path)


def r0_indices(problem: Problem, controls: Mapping[str, Any] | None = None) -> Indices:
    """The normalised forward index of R0 for each parameter and control, good to about 1e-8.

    They are total: a parameter carries along those defined from it, and a control whose baseline it is.
    """
    values = values_of(problem)
    given = constant_controls(problem, controls)
    system = SteadySystem(values, given)
    number = ReproductionNumber(system)
    _warn_of_doubts(number)
    if number.value == 0:
        raise ProblemError("r0_indices: R0 is 0 here, so its relative change is not defined.")

    indices = Indices()
    for name, value in problem.parameters.items():
        raised = SteadySystem(values.moved(name, _STEP * value), given)
        lowered = SteadySystem(values.moved(name, -_STEP * value), given)
        indices[name] = _index(number, raised, lowered)
    for name, level in system.controls.items():
        raised = SteadySystem(values, given | {name: level * (1 + _STEP)})
        lowered = SteadySystem(values, given | {name: level * (1 - _STEP)})
        indices[name] = _index(number, raised, lowered)
    lettering = Lettering(values.model.data)
    indices._labels = {name: lettering.heading(name) for name in indices}
    return indices


def _index(number: ReproductionNumber, raised: SteadySystem, lowered: SteadySystem) -> float:
    change = number.continued_to(raised) - number.continued_to(lowered)
    index = round(change / (2 * _STEP * number.value), _DECIMALS)
    return index + 0.0  # This turns -0.0 into 0.0.


def _warn_of_doubts(number: ReproductionNumber) -> None:
    """The warnings point at the line that called `r0` or `r0_indices`."""
    for doubt in number.doubts():
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
