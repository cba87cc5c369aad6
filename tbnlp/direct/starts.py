"""Starting points: coarse simulations under simple controls, a user's guess, or random controls."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tbnlp.direct.sample import Start
from tbnlp.errors import SolveError
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.nodal import Array, clock
from tbnlp.model.values import Values
from tbnlp.results.solution import Solution
from tbnlp.results.trajectory import Trajectory, root_mean_square
from tbnlp.simulation.forward import Forward
from tbnlp.simulation.mesh import halved

Controls = Callable[[Array], Array]

_STEPS = (48, 768)
_MOST_STEPS = 6200
_INSIDE = 0.01


class Starts:
    """Starting points for one problem. `fixed` is NaN for each free control."""

    def __init__(self, values: Values, fixed: Array) -> None:
        self.values, self.fixed, self.count = values, fixed, len(values.initial)
        lower, upper = values.lower[self.count :], values.upper[self.count :]
        middle = np.clip(values.baseline, lower, upper)
        size = np.where(middle == 0, 1, np.abs(middle))
        # Where a side has no bound, one unit or the baseline's own size stands in for it.
        self.low = np.where(np.isfinite(lower), lower, middle - size)
        self.high = np.where(np.isfinite(upper), upper, middle + size)
        self._bounded = np.isfinite(lower) | np.isfinite(upper)
        self._forwards: dict[int, Forward] = {}

    def simulated(self) -> Iterator[Start]:
        """The best of a few simulations first, then the others, and last of all constant states."""
        baseline, span = self.values.baseline, self.high - self.low
        levels = [
            baseline,
            *(np.where(self._bounded, self.low + share * span, baseline) for share in (0.5, 0, 1)),
        ]
        inside = [self._inside(level) for level in levels]
        controls = [self._guessed(level) for level in {level.tobytes(): level for level in inside}.values()]
        for steps in _STEPS:
            runs = [(run, given) for given in controls if (run := self._run(given, steps)) is not None]
            if runs:
                break
        for run, given in sorted(runs, key=lambda pair: _merit(pair[0])):
            yield self._with_guessed_states(self._resolved(run, given))
        forward = self._forward(_STEPS[0])
        x = np.tile(self.values.initial, (len(forward.mesh), 1))
        yield self._with_guessed_states(forward.trajectory(x, controls[0](forward.mesh)))

    def random(self, count: int, seed: int) -> Iterator[Start]:
        """Simulations under random controls: constant, or a few straight pieces."""
        generator, values = np.random.default_rng(seed), self.values
        for _ in range(count):
            knots = np.linspace(0, values.horizon, generator.integers(1, 7))
            shares = generator.beta(0.5, 0.5, (len(knots), len(self.fixed)))
            rows = self._inside(self.low + shares * (self.high - self.low))
            yield from self._under(partial(_interpolate, knots=knots, rows=rows))

    def guessed(self, guess: Solution) -> Iterator[Start]:
        """A solution of this problem or a neighbour. Of another model, only the controls of the same name."""
        model, other = self.values.model, guess.trajectory.values.model
        if (model.states, model.controls) == (other.states, other.controls):
            alike = all(
                model.data.get(k) == other.data.get(k) for k in ("minimize", "maximize", "constraints")
            )
            yield Start(
                guess.trajectory, guess.multipliers, warm=alike and guess.trajectory.costates is not None
            )
        times = guess.trajectory.dense_times()
        rows = np.tile(self.values.baseline, (len(times), 1))
        for k, name in enumerate(model.controls):
            if name in other.controls:
                rows[:, k] = guess.sample(name, times)
        yield from self._under(lambda t: _interpolate(t / t[-1], times / times[-1], self._inside(rows)))

    def _under(self, controls: Controls) -> Iterator[Start]:
        if (run := self._run(controls, _STEPS[0]) or self._run(controls, _STEPS[1])) is not None:
            yield Start(self._resolved(run, controls), manner="local")

    def _inside(self, u: Array) -> Array:
        """Off the bounds, where a slope may be infinite."""
        margin = _INSIDE * np.minimum(self.high - self.low, np.maximum(np.abs(u), 1))
        lower, upper = self.values.lower[self.count :], self.values.upper[self.count :]
        return np.where(np.isnan(self.fixed), np.clip(u, lower + margin, upper - margin), self.fixed)

    def _guess(self, name: str, times: Array) -> Array:
        return self.values.model.guesses[name](clock(times), self.values.p)[0][:, 0]

    def _guessed(self, level: Array) -> Controls:
        def controls(times: Array) -> Array:
            rows = np.tile(level, (len(times), 1))
            for k, name in enumerate(self.values.model.controls):
                if name in self.values.model.guesses:
                    rows[:, k] = self._guess(name, times)
            return self._inside(rows)

        return controls

    def _with_guessed_states(self, run: Trajectory) -> Start:
        x = run.states.values.copy()
        for k, name in enumerate(self.values.model.states):
            if name in self.values.model.guesses:
                x[:, k] = self._guess(name, run.t)
        return Start(replace(run, states=replace(run.states, values=x)))

    def _forward(self, steps: int) -> Forward:
        if steps not in self._forwards:
            self._forwards[steps] = Forward(self.values, np.linspace(0, self.values.horizon, steps + 1))
        return self._forwards[steps]

    def _run(self, controls: Controls, steps: int, guess: Trajectory | None = None) -> Trajectory | None:
        forward = self._forward(steps)
        u = controls(forward.mesh)
        try:
            return forward.trajectory(forward(u, guess.states(forward.mesh) if guess else None), u)
        except SolveError:
            return None

    def _resolved(self, run: Trajectory, controls: Controls) -> Trajectory:
        """Halve the step until the states settle to a few percent: fast rates mislead a coarse grid."""
        while len(run.t) < _MOST_STEPS and (finer := self._run(controls, len(halved(run.t)) - 1, run)):
            x = finer.states.values
            change, run = root_mean_square(x - run.states(finer.t), finer.weights), finer
            if np.all(change <= 0.02 * root_mean_square(x, finer.weights)):
                break
        return run


def _interpolate(times: Array, knots: Array, rows: Array) -> Array:
    return np.array([np.interp(times, knots, column) for column in rows.T]).reshape(-1, len(times)).T


def _merit(run: Trajectory) -> tuple[float, ...]:
    """Lower is better: finite, with positive denominators, few broken constraints, and a good objective."""
    values = run.values
    hamiltonian = values.model.derived(Hamiltonian)
    (objective, *gaps), denominators, _ = run.functionals()
    paths = hamiltonian.parts(run.points(run.t), values.p)[2][
        :, : len(hamiltonian.paths) - len(hamiltonian.peaks)
    ]
    broken = [gap * c.sense > 0 for gap, c in zip(gaps, hamiltonian.totals, strict=True)]
    broken += [np.any(column * sense > 0) for column, sense in zip(paths.T, hamiltonian.senses, strict=False)]
    return (
        not np.isfinite(objective),
        int(np.sum(denominators <= 0)),
        sum(broken),
        values.model.sense * objective,
    )
