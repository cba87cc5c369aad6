"""Where to start a free horizon of which the problem gives neither a max nor a guess."""

from tbnlp.direct.search.starts import Starts
from tbnlp.model.conditions import EQUAL
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.values import ProblemValues
from tbnlp.simulation.adaptive.integrator import Integrator

_STRETCHES = (1, 4, 16, 64, 256)
"""Multiples of the default guess. They reach from a year to a life, or from a day to a season."""


def with_first_horizon(values: ProblemValues) -> ProblemValues:
    """The shortest of a few in which a simple control meets the constraints, if there is such a one.

    An epidemic rises before it falls. So from too short a horizon, IPOPT seeks a target in a shorter one.
    """
    model = values.model
    stated = model.data["horizon"]
    is_open = model.has_free_horizon and not {"max", "guess"} & set(stated)
    constraints = [condition for condition in model.conditions if condition.variable is None]
    if not is_open or not constraints or any(condition.sense == EQUAL for condition in constraints):
        return values
    for stretch in _STRETCHES:
        longer = values.with_duration(stretch * values.duration)
        starts = Starts(Integrator(longer), FixedControls.of(longer))
        if starts.simple and starts.has_admissible:  # Asking for the first runs what the second judges.
            return longer
    return values
