"""Pontryagin's conditions on one mesh, by automatic differentiation of the Hamiltonian H.

    r, the costates' right-sided derivative = dH/dx (t)  +  sum over the lags z of dH/dz (t + delay)
    terminal values of the costates         = d Lagrangian / d x(T)
    their jumps at an inner time s          = -d Lagrangian / d x(s)
    the controls at t minimise                H(t), plus H(t + delay) where they are read with a delay

A lag z is a state a delay ago, and its term belongs to that state's costate. Terms past the horizon T are 0.
See Agrawal (2004) for fractional derivatives, and Göllmann, Kern and Maurer (2009) for delays.
`tbnlp.model.hamiltonian` defines H, and `tbnlp.pmp.multipliers` the Lagrangian. docs/methods.md has the
sign convention.

A cost on the states at one time s, such as T, adds its gradient to r as a Dirac pulse. The costates are
marched backward by the integral form

    costate(t) = c r(t)  +  d * integral from t to T of k(s - t) r(s) ds,

where c, d and the kernel k are those of the state's operator. In the time T - t this is the equation that the
simulator solves for a state, so the same trapezoid rule serves (Garrappa 2018).
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from tbnlp.algebra.matrices import SparseMatrices, summed_at
from tbnlp.algebra.systems import solutions
from tbnlp.arrays import TINY, Array, Mask
from tbnlp.errors import SolveError
from tbnlp.formulas.compiled import RowFunctions
from tbnlp.minimiser import ControlCost
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.linearised import Linearised, in_states, linearised_in_inputs
from tbnlp.model.points import SAME_TIME
from tbnlp.model.symbolic import Model
from tbnlp.model.values import ProblemValues
from tbnlp.pmp.multipliers import ContinuousMultipliers
from tbnlp.results.trajectory import Trajectory
from tbnlp.simulation.forcing import Feedback
from tbnlp.simulation.trapezoid.forward import Forward
from tbnlp.simulation.trapezoid.march import Marcher, Rates, StalledError
from tbnlp.simulation.trapezoid.mesh import BESIDE, Shift, trapezoid_weights
from tbnlp.simulation.trapezoid.weights import kernel_means

_BEFORE = 2 * BESIDE
"""Of the horizon. A state and its lags may jump at the time of a pulse, which belongs to the side before."""
_FADED = 1e-10
"""An echo below this share of the largest gradient is dropped. No check sees so many digits."""
_MOST_ECHOES = 200
"""Echoes fade unless the delayed feedback is near 1. This bounds the work where it is."""


class Transversality(NamedTuple):
    """What the Lagrangian's slopes in its integrals and in the states at single times decide.

    `constants` are those that H takes: p, and the weight of each integral. `terminal` is for the costates:
    it has a row for the horizon, and then one for each inner value.
    """

    constants: Array
    terminal: Array


def transversality(run: Trajectory, multipliers: ContinuousMultipliers) -> Transversality:
    """The constants of H along a trajectory, and the terminal values of the costates."""
    values = run.values
    hamiltonian = values.model.derived(Hamiltonian)
    in_atoms = run.functionals().lagrangian_slopes(multipliers.of_functionals)
    (last_point,) = run.points(run.t[-1:])
    jacobians = hamiltonian.instant_slopes.once(last_point, values.p)

    from_finals = jacobians.of_finals.transposed().times(in_atoms[hamiltonian.atom_places.finals])
    binds = multipliers.end_masses != 0
    from_paths = (
        jacobians.of_paths.block(binds, slice(None)).transposed().times(multipliers.end_masses[binds])
    )
    constants = np.r_[values.p, in_atoms[hamiltonian.atom_places.integrals]]
    inners = hamiltonian.instant_slopes(run.points(run.before_jumps(values.inner_times)), values.p).of_inners
    weights = in_atoms[hamiltonian.atom_places.inners]
    from_inners = [weight * inners[k].full()[k] for k, weight in enumerate(weights)]
    return Transversality(constants, terminal=np.array([from_finals + from_paths, *from_inners]))


class Extremal:
    """A trajectory with costates, and multipliers: all that Pontryagin's conditions speak of.

    It is read at `times`, which have these quadrature `weights`. By default those are the run's own.
    """

    def __init__(
        self,
        run: Trajectory,
        multipliers: ContinuousMultipliers | None = None,
        times: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        assert run.costates is not None
        self.run = run
        self.costates = run.costates
        self.multipliers = multipliers or ContinuousMultipliers.of(run.values.model)
        self.times = run.t if times is None else times
        self.weights = run.weights if weights is None else weights

    @cached_property
    def transversality(self) -> Transversality:
        return transversality(self.run, self.multipliers)

    def rows(self, times: Array) -> Array:
        """The rows that `Hamiltonian` takes. The caller may write to them."""
        densities = self.multipliers.densities_at(times, self.run.t[-1])
        return np.hstack([self.run.points(times), self.costates(times), densities])

    def control_cost(self, controls: Array | None = None) -> ControlCost:
        """H as a function of the controls, starting from these or else from the run's."""
        constants = self.transversality.constants
        cost = ControlCost(self.run.values, constants, self.rows, self.times, self.weights, self._pulse_rows)
        if controls is not None:
            cost.controls[:] = controls
        return cost

    @cached_property
    def _pulse_rows(self) -> Array | None:
        """A row of `Hamiltonian` for each Dirac pulse of the costates, with its weights as the costates."""
        operators = self.run.values.operators
        if not (operators.any_instant and self.run.values.holds):  # Only a held control may feel one.
            return None
        times, sources = _pulses_of(self.run, self.transversality.terminal)
        no_densities = np.zeros((len(times), len(self.multipliers.end_masses)))
        return np.hstack([_points_before(self.run, times), operators.instant_weights * sources, no_densities])


class _Gradient(NamedTuple):
    """The gradient of H in the states and then the lags. It is `source` + `matrix` @ costates."""

    source: Array
    matrix: SparseMatrices


def _gradient_function(model: Model) -> RowFunctions[_Gradient]:
    """From rows whose costates are 0, and constants."""
    hamiltonian = model.derived(Hamiltonian)
    gradient = ca.gradient(hamiltonian.value, ca.vertcat(model.x, model.z))
    expressions = _Gradient(source=gradient, matrix=ca.jacobian(gradient, hamiltonian.costate))
    return RowFunctions(hamiltonian.row, hamiltonian.constants, expressions, sparse=["matrix"])


class Adjoint:
    """The derived optimality system on the mesh of `forward`. `feedback` pulls the costates to its curve."""

    def __init__(
        self,
        forward: Forward,
        multipliers: ContinuousMultipliers | None = None,
        feedback: Feedback | None = None,
    ) -> None:
        values = forward.values
        self._forward = forward
        self._multipliers = multipliers or ContinuousMultipliers.of(values.model)
        self._feedback = feedback
        self._backward = Backward(values, forward.mesh)
        count = len(values.model.states)
        self._owners = np.r_[:count, values.model.lagged].astype(int)
        """For each entry of the gradient, the variable in which it is, now or delayed."""
        delays = np.r_[np.full(count, np.nan), values.constant_delays("the adjoint")]
        self._present = np.isnan(delays)
        of_states = ~self._present & (self._owners < count)
        self._by_delay = {delay: of_states & (delays == delay) for delay in np.unique(delays[of_states])}

    def costates(self, x: Array, u: Array, guess: Array | None) -> Array:
        """The costates along these states and controls. All have a row for each node."""
        run = self._forward.trajectory(x, u)
        constants, terminal = transversality(run, self._multipliers)
        pulses = _pulses_of(run, terminal)
        gradient = self._gradient(x, u, constants)
        sources, matrices = self._under_feedback(self._through(gradient, self._present))
        delayed_terms = []
        for delay, entries in self._by_delay.items():  # A costate gains its lags' entries at t + delay.
            later, (source, matrix) = Shift(run.t, -delay), self._through(gradient, entries)
            sources += later(source, 0)
            factors = matrix.with_entries(later(matrix.entries, 0))
            delayed_terms.append((factors, self._backward.reader(pulses, delay)))

        def rates(nodes: slice, costates: Array) -> Linearised:
            rate = sources[nodes] + matrices[nodes].times(costates[nodes])
            for factors, read_later in delayed_terms:
                rate += factors[nodes].times(read_later(costates, nodes))
            return Linearised(rate, matrices[nodes])

        return self._backward(pulses, rates, guess)

    def law(self, run: Trajectory, free: list[int]) -> Array:
        """The controls at the nodes, with those at the places `free` chosen to minimise H.

        Where H is linear in one, it switches between its bounds. A node then has its mean over its cell.
        """
        bounds = run.values.control_bounds
        cost = Extremal(run, self._multipliers).control_cost()
        cost.minimise(free, bounds.lower, bounds.upper)
        u = cost.controls.copy()
        for k in free:
            span = bounds.upper[k] - bounds.lower[k]
            if cost.linear[k] and np.isfinite(span) and k not in run.values.holds:
                switching = cost.along(k, u[:, k]).slope
                u[:, k] = bounds.lower[k] + span * _share_negative(run.t, switching)
        return u

    def _gradient(self, x: Array, u: Array, constants: Array) -> _Gradient:
        """At each node."""
        forward = self._forward
        densities = self._multipliers.densities_at(forward.mesh, forward.mesh[-1])
        rows = np.hstack([forward.points(x, u), np.zeros_like(x), densities])
        gradient = forward.values.model.derived(_gradient_function)(rows, constants)
        # A speed that starts or ends at 0 has no slope there, since it is a root. The next node's stands in.
        ends, neighbours = [0, -1], [1, -2]
        for part in (gradient.source, gradient.matrix.entries):
            part[ends] = np.where(np.isfinite(part[ends]), part[ends], part[neighbours])
        return gradient

    def _through(self, gradient: _Gradient, entries: Mask) -> _Gradient:
        """These entries of the gradient, each added to that of its state."""
        count = len(self._forward.values.model.states)
        source = summed_at(self._owners[entries], gradient.source[:, entries], count)
        places = np.where(entries, self._owners, -1)
        return _Gradient(source, gradient.matrix.moved(places, np.arange(count), (count, count)))

    def _under_feedback(self, gradient: _Gradient) -> _Gradient:
        if self._feedback is None:
            return gradient
        gain = self._feedback.strength
        source = gradient.source + gain * self._feedback.curve(self._forward.mesh)
        return _Gradient(source, gradient.matrix.plus_diagonal(np.full(source.shape[1], -gain)))


def _share_negative(times: Array, values: Array) -> Array:
    """The share of each node's cell in which the line through these values is below zero.

    A cell reaches from its node to the middle of the step on either side.
    """
    at_middles = (values[:-1] + values[1:]) / 2
    half_steps = np.diff(times) / 2

    def time_below_zero(at_nodes: Array) -> Array:
        depth = np.maximum(-at_nodes, 0) + np.maximum(-at_middles, 0)
        return half_steps * depth / (np.abs(at_nodes) + np.abs(at_middles) + TINY)

    after_nodes = np.r_[time_below_zero(values[:-1]), 0]
    before_nodes = np.r_[0, time_below_zero(values[1:])]
    return (after_nodes + before_nodes) / trapezoid_weights(times)


class Pulses(NamedTuple):
    """The Dirac pulses in r. `sources` has their weights, with a row for each of the `times`."""

    times: Array
    sources: Array


def _pulses_of(run: Trajectory, terminal: Array) -> Pulses:
    """Those along a run. `terminal` has the gradient g of the cost at the horizon, and at each inner time.

    Where c = 0, each g is a pulse, and that is all. Otherwise a pulse R in r gives the costate one of its
    own, P = c R. And r holds the costate, through dH/dx. So R = g + (df/dx)' P, and each lag z of a state
    passes the echo (df/dz)' P on to the time one delay earlier, as a further g.
    """
    values = run.values
    times = np.r_[run.duration, values.inner_times]
    if not (values.operators.any_instant and terminal.any()):
        return Pulses(times, terminal)

    margin = SAME_TIME * run.duration
    waiting = [(time, gradient) for time, gradient in zip(times, terminal, strict=True) if time > margin]
    found = {run.duration: np.zeros(terminal.shape[1])}
    while waiting and len(found) < len(times) + _MOST_ECHOES:
        time = max(when for when, _ in waiting)
        gradient = np.sum([each for when, each in waiting if when >= time - margin], axis=0)
        waiting = [(when, each) for when, each in waiting if when < time - margin]

        by_delay = _jacobians_by_delay(run, time)
        weights = values.operators.instant_weights
        present = by_delay.pop(0.0).transposed().columns_times(weights)
        found[time] = solutions(present[None], gradient[None, :, None]).ravel()
        for delay, jacobian in by_delay.items():
            echo = jacobian.transposed().times(weights * found[time])
            if time - delay > margin and np.abs(echo).max() > _FADED * np.abs(terminal).max():
                waiting.append((time - delay, echo))
    return Pulses(np.array(list(found)), np.array(list(found.values())))


def _points_before(run: Trajectory, times: Array) -> Array:
    """The points to which pulses at these times belong."""
    return run.points(times - _BEFORE * run.duration)


def _jacobians_by_delay(run: Trajectory, time: float) -> dict[float, SparseMatrices]:
    """df/dx for the present states, under the delay 0, and for those of each delay."""
    values = run.values
    model = values.model
    (point,) = _points_before(run, np.array([time]))
    in_inputs = model.derived(linearised_in_inputs).once(point, values.p).jacobian
    delays = np.r_[np.zeros(len(model.variables)), values.constant_delays("the adjoint")]
    of_states = np.unique(delays[model.columns.owners < len(model.states)]).tolist()
    return {delay: in_states(model, in_inputs, delays == delay) for delay in of_states}


class Backward:
    """The march of costates from the horizon to the start: the simulator's rule, on the mirrored mesh.

    A pulse at s adds its weight times d k(s - t) before s. Without memory that is a jump. With memory it is
    unbounded at s, so a node holds its mean around that node.
    """

    def __init__(self, values: ProblemValues, mesh: Array) -> None:
        self._values = values
        self._operators = values.operators
        self._mesh = mesh
        self._marcher = Marcher(np.diff(mesh)[::-1], values.operators)
        self._kernels_before = cache(self._kernel_means)

    def __call__(self, pulses: Pulses, rates: Rates, guess: Array | None) -> Array:
        """The costates, a row for each node. `rates` sees nodes and costates in the order of time."""
        count = len(self._mesh)

        def mirrored_rates(mirrored_nodes: slice, mirrored_costates: Array) -> Linearised:
            nodes = slice(count - mirrored_nodes.stop, count - mirrored_nodes.start)
            rate, jacobian = rates(nodes, mirrored_costates[::-1])
            return Linearised(rate[::-1], jacobian[::-1])

        terminal_term = self._term_of(pulses, advance=0)
        mirrored_guess = None if guess is None else guess[::-1]
        try:
            mirrored = self._marcher(terminal_term[::-1], mirrored_rates, mirrored_guess)
        except StalledError as stall:
            time = self._values.time_text(self._mesh[::-1][stall.node])
            raise SolveError(f"The adjoint has no finite value at t = {time}.") from None
        return mirrored[::-1]

    def reader(self, pulses: Pulses, advance: float) -> Callable[[Array, slice], Array]:
        """From the costates at all nodes, and some nodes: the costates at t + advance, or 0 past T.

        The unbounded term is averaged anew, since straight lines between the nodes would miss its mass.
        """
        shift = Shift(self._mesh, -advance)
        missed = self._term_of(pulses, advance) - shift(self._term_of(pulses, advance=0), 0)
        correction = np.where(self._operators.with_memory, missed, 0)
        return lambda costates, nodes: shift(costates, 0, nodes) + correction[nodes]

    def _term_of(self, pulses: Pulses, advance: float) -> Array:
        """What the pulses add to the costates at t + advance, as a mean around each node."""
        terms = [source * self._kernels_before(time - advance) for time, source in zip(*pulses, strict=True)]
        return self._operators.integral_weights * np.sum(terms, axis=0)

    def _kernel_means(self, end: float) -> Array:
        """The mean of k(end - t) around each node, for each state."""
        means = {operator: kernel_means(self._mesh, operator, end) for operator in set(self._operators)}
        return np.column_stack([means[operator] for operator in self._operators])
