"""Random curves on which to compare two optimality systems. They solve no equation.

A term can be negligible at the start and rule later on, as reinfection does. So each variable is drawn from
the whole range that it can take, and the parameters are moved off their values in one of two trials.
"""

import numpy as np

from tbnlp.arrays import Array
from tbnlp.model.fixed_controls import FixedControls
from tbnlp.model.values import Bounds, ProblemValues
from tbnlp.results.piecewise import Piecewise
from tbnlp.results.resampling import in_users_states
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.adaptive import SimulationError
from tbnlp.simulation.adaptive.integrator import Integrator
from tbnlp.simulation.forcing import Controls
from tbnlp.simulation.trapezoid.mesh import trapezoid_weights

_CELLS = 20_011
"""Each curve is constant on this many cells, so two forms of one delay read the very same number."""
_DECADES = 10
"""One case among the people of the world is this many powers of ten below the population."""
_COSTATE_DECADES = 14
"""The costates' size wanders this far on both sides of 1, so that each law is seen off its bounds."""
_RARITY = 6
"""Each costate is lowered by `_DECADES` * r^`_RARITY` powers of ten, for a random share r. So two thirds lose
less than one, and are alike in size. The few that are far smaller let the others' terms show."""
_HEADROOM = 2
"""Controls that vary can take a state further than constant ones do."""
_UNKNOWN_REACH = 1000
"""The factor by which a variable may exceed its usual size, where no simulation or bound tells."""
_ROUGH_TOL = 1e-3
"""A simulation has only to show the sizes of the states."""
_MOST_TRIES = 2000
"""The steps after which a simulation is given up, since it must not keep the findings waiting."""
_PARAMETER_SHIFTS = (0.02, 0.1)
"""Parameters rise by a random share in this range: it parts equal ones, but keeps the states' sizes."""


def with_moved_parameters(values: ProblemValues, generator: np.random.Generator) -> ProblemValues:
    """Each parameter that is a plain number is moved, unless the problem would not stay valid."""
    for name, given in values.model.data.get("parameters", {}).items():
        if isinstance(given, float):
            size = values.value_of(name) or 1
            moved = values.moved(name, size * generator.uniform(*_PARAMETER_SHIFTS))
            if _is_valid(moved) and moved.operators == values.operators:
                values = moved
    return values


def _is_valid(values: ProblemValues) -> bool:
    return bool(
        np.isfinite(values.slot_values).all()
        and np.all(values.lower <= values.upper)
        and values.duration > 0
        and np.all(values.delays >= 0)
    )


class RandomCurves:
    """Draws from what a problem's variables can be. Two rough simulations show how large the states get."""

    def __init__(self, values: ProblemValues, fixed: FixedControls) -> None:
        self._fixed = fixed
        integrator = Integrator(values)
        self.is_nonnegative = integrator.nonnegative
        """Whether the dynamics keep each state from turning negative."""

        runs = [_state_peaks(integrator, fixed.imposed_on(side)) for side in values.control_box]
        finished = [peaks for peaks in runs if peaks is not None]
        has_unbounded_control = np.any(np.isinf(values.control_bounds.span) & fixed.is_free)
        is_reach_known = len(finished) == len(runs) and not has_unbounded_control
        reach = _HEADROOM if is_reach_known else _UNKNOWN_REACH

        peaks = np.max([np.abs(values.initial), *finished], axis=0)
        population = np.abs(values.initial).sum()
        self._ceiling = reach * (max(population, peaks.max()) or 1)
        """What any one state may reach."""
        self._usual_states = np.where(peaks != 0, peaks, self._ceiling / reach)

    def draw(self, values: ProblemValues, generator: np.random.Generator, samples: int) -> Trajectory:
        """States, controls and costates, with this many nodes at random times, and one at the horizon."""
        states = self._states(values, generator)
        controls = self._fixed.imposed_on(self._controls(values, generator))
        costates = _costates(generator, len(values.model.states))
        nodes = np.r_[np.sort(generator.uniform(0, values.duration, samples)), values.duration]

        mesh = np.linspace(0, values.duration, _CELLS + 1)
        middle = np.array([0.5])
        curves = (Piecewise(mesh, middle, rows) for rows in (states, controls, costates))
        return Trajectory(values, nodes, trapezoid_weights(nodes), *curves)

    def _states(self, values: ProblemValues, generator: np.random.Generator) -> Array:
        magnitudes = _magnitudes(generator, self._usual_states, self._ceiling)
        states = np.where(self.is_nonnegative, magnitudes, _with_random_signs(generator, magnitudes))
        return _within(generator, states, values.state_bounds)

    def _controls(self, values: ProblemValues, generator: np.random.Generator) -> Array:
        bounds = values.control_bounds
        usual = np.abs(values.control_box).max(axis=0, initial=0)
        ceilings = np.where(
            np.isfinite(bounds.span), usual, _UNKNOWN_REACH * np.maximum(usual, self._ceiling)
        )
        magnitudes = _magnitudes(generator, usual, ceilings)
        controls = np.where(bounds.lower >= 0, magnitudes, _with_random_signs(generator, magnitudes))
        return _within(generator, controls, bounds)


def _state_peaks(integrator: Integrator, levels: Array) -> Array | None:
    """The largest magnitude of each state under constant controls, or None if the simulation fails."""
    controls = Controls(lambda times: np.tile(levels, (len(times), 1)))
    try:
        run = in_users_states(integrator.run(controls, _ROUGH_TOL, most_tries=_MOST_TRIES))
    except SimulationError:
        return None
    return np.abs(run.states.values).max(axis=0)


def _costates(generator: np.random.Generator, count: int) -> Array:
    common_sizes = 10 ** (_COSTATE_DECADES * generator.uniform(-1, 1, (_CELLS, 1)))
    alike = common_sizes * generator.normal(size=(_CELLS, count))
    return alike * 10 ** (-_DECADES * generator.random(alike.shape) ** _RARITY)


def _magnitudes(generator: np.random.Generator, usual: Array, ceiling: Array | float) -> Array:
    """A third each: evenly up to `usual`, evenly up to `ceiling`, and over the decades below that."""
    shares = generator.random((_CELLS, len(usual)))
    least = usual / 10**_DECADES
    with np.errstate(all="ignore"):
        choices = [usual * shares, ceiling * shares, least * (ceiling / least) ** shares]
    return np.choose(generator.integers(len(choices), size=shares.shape), choices)


def _with_random_signs(generator: np.random.Generator, rows: Array) -> Array:
    return rows * generator.choice([-1, 1], rows.shape)


def _within(generator: np.random.Generator, rows: Array, bounds: Bounds) -> Array:
    """Values outside their bounds are drawn anew between them, or mirrored at the one bound that there is."""
    with np.errstate(invalid="ignore"):
        between = bounds.lower + bounds.span * generator.random(rows.shape)
        mirrored = 2 * np.clip(rows, bounds.lower, bounds.upper) - rows
        is_outside = (rows < bounds.lower) | (rows > bounds.upper)
        return np.where(is_outside, np.where(np.isfinite(bounds.span), between, mirrored), rows)
