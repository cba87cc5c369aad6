"""A draw's cost as a function of stepwise controls, by single shooting. No code is shared with tbnlp.

The march is a predictor-corrector product rule for x = x0 + I^a f, after Diethelm, Ford and Freed. With the
rates f- and f+ at the two ends of a step of length h, and their mean m,

    x[n + 1] = x0 + sum over j >= 1 of b[j] m[n - j] + h^a (a f-[n] + f+[n])/Gamma(a + 2),
    b[j] = h^a ((j + 1)^a - j^a)/Gamma(a + 1),

where f+ is taken at the x that f+ = f- would give. At order 1 this is Heun's method. The b[j] are fitted by a
few exponentials, and a delay reads the line between two steps. CasADi gives the discrete adjoint.

What is minimised is the augmented Lagrangian of log(cost), for g = log(I/cap) <= 0 at the end of each step:

    merit = log(cost) + mean of (max(0, multiplier + penalty g)^2 - multiplier^2)/(2 penalty).
"""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import optimize

from ..epidemics.costs import Controls, stepwise
from ..epidemics.integrator import Array
from ..epidemics.model import Draw

_MODES = 8
"""The exponentials of the memory. Over 3,000 steps they give each b[j] to 0.1%."""

_STOPS = {"ftol": 1e-10, "gtol": 1e-6}
"""With looser ones a descent stalls where the timing of a wave hardly matters, and passes for an optimum."""


@dataclass(frozen=True)
class Descent:
    """Where a descent stopped. `shares` are of the upper bounds, by control and piece.

    `cost` is exp(merit), so it counts what is still missing to the cap. `infectious` is I after each step.
    """

    shares: Array
    cost: float
    infectious: Array
    multipliers: Array


class Shooting:
    """A draw on a grid of equal pieces, each of `substeps` steps."""

    def __init__(self, draw: Draw, pieces: int, substeps: int) -> None:
        self._draw = draw
        self.pieces = pieces
        steps = pieces * substeps
        self.times = np.linspace(0, draw.horizon, steps + 1)[1:]

        shares = ca.SX.sym("shares", pieces, len(draw.controls))
        levels = [shares[piece, :].T * self._uppers for piece in range(pieces)]
        infectious = _march(draw, [level for level in levels for _ in range(substeps)])
        burden = draw.horizon * (ca.sum1(infectious[1:]) + ca.sum1(infectious[:-1])) / (2 * steps)
        efforts = (each.cost(each.upper * shares[:, column]) for column, each in enumerate(draw.controls))
        merit = ca.log(burden + draw.horizon * ca.sum1(sum(efforts)) / pieces)

        multipliers, caps, penalty = ca.SX.sym("multipliers", steps), ca.SX.sym("caps", steps), ca.SX.sym("r")
        updated = multipliers
        if draw.cap is not None:
            updated = ca.fmax(0, multipliers + penalty * ca.log(ca.fmax(infectious[1:] / caps, 1e-9)))
            merit += (ca.sumsqr(updated) - ca.sumsqr(multipliers)) / (2 * penalty * steps)
        inputs = [ca.vec(shares), multipliers, caps, penalty]
        self._merit = ca.Function("merit", inputs, [merit, ca.densify(ca.gradient(merit, inputs[0]))])
        self._outcome = ca.Function("outcome", inputs, [ca.exp(merit), infectious[1:], updated])

    @property
    def _uppers(self) -> Array:
        return np.array([control.upper for control in self._draw.controls])

    def controls(self, shares: Array) -> Controls:
        """The curves of these shares, for the accurate integrator."""
        edges = np.linspace(0, self._draw.horizon, self.pieces + 1)
        return stepwise(self._draw, edges, shares * self._uppers[:, None])

    def descend(
        self, shares: Array, iterations: int, multipliers: Array, caps: Array, penalty: float
    ) -> Descent:
        """Minimise the merit by L-BFGS-B, and update the multipliers. Each step has its own cap."""
        point, value, gradient = np.empty(shares.size), np.empty(1), np.empty(shares.size)
        inputs = [point, multipliers, caps, np.array([penalty], dtype=float)]
        # An ordinary call would spend more on converting its arguments than on the march.
        buffer, evaluate = self._merit.buffer()
        for position, array in enumerate(inputs):
            buffer.set_arg(position, memoryview(array))
        for position, array in enumerate([value, gradient]):
            buffer.set_res(position, memoryview(array))

        def merit(trial: Array) -> tuple[float, Array]:
            point[:] = trial
            evaluate()
            return value[0], gradient.copy()

        point[:] = optimize.minimize(
            merit,
            shares.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(0, 1),
            options={"maxiter": iterations, **_STOPS},
        ).x
        cost, infectious, updated = (each.full().ravel() for each in self._outcome(*inputs))
        return Descent(point.reshape(shares.shape), float(cost[0]), infectious, updated)


def _march(draw: Draw, levels: list[ca.SX]) -> ca.SX:
    """I at the start and after each step, in the problem's units, given the controls in each step."""
    order, length = draw.order, draw.horizon / len(levels)
    seed, exposed = draw.infectious / draw.people, draw.exposed / draw.people
    initial = ca.DM([1 - seed - exposed, seed, *([] if draw.incubation is None else [exposed])])
    decays, weights = _memory(order, len(levels))
    rates, gain = _rates(draw), length**order / math.gamma(order + 1)

    # One step, as a function. The modes hold the faded sums of the finished steps' mean rates.
    state, modes = ca.SX.sym("state", initial.numel()), ca.SX.sym("modes", initial.numel(), len(decays))
    level, season, delayed = ca.SX.sym("level", len(draw.controls)), ca.SX.sym("season", 2), ca.SX.sym("I", 2)
    base = state if order == 1 else initial + modes @ ca.DM(gain * weights)
    left = rates(state, level, season[0], delayed[0])
    right = rates(base + gain * left, level, season[1], delayed[1])
    after = base + gain / (order + 1) * (order * left + right)
    faded = modes @ ca.diag(ca.DM(decays)) + ca.repmat(left + right, 1, len(decays))
    step = ca.Function("step", [state, modes, level, season, delayed], [after, faded])

    seasons = np.ones(len(levels) + 1)
    if draw.seasons is not None:
        years = length * np.arange(len(seasons)) / draw.seasons.year
        seasons += draw.seasons.amplitude * np.cos(2 * np.pi * (years - draw.seasons.phase))
    whole, part = divmod(draw.delay / length, 1)
    state, modes, delayed = ca.SX(initial), ca.SX.zeros(modes.shape), ca.SX([seed, seed])
    infectious = [state[1]]
    for count, level in enumerate(levels, start=1):
        if draw.delay:  # It is at least a step long.
            later, earlier = (infectious[max(count - int(whole) - back, 0)] for back in (0, 1))
            delayed = ca.vertcat(delayed[1], later + part * (earlier - later))
        state, modes = step(state, modes, level, seasons[count - 1 : count + 1], delayed)
        infectious.append(state[1])
    return draw.size * ca.vertcat(*infectious)


def _memory(order: float, steps: int) -> tuple[Array, Array]:
    """Decays and weights for which the sum of weight * decay^(j - 1) is ((j + 1)^order - j^order)/2."""
    lags = np.arange(1, steps)
    wanted = ((lags + 1) ** order - lags**order) / 2
    decays = np.exp(-np.geomspace(0.1 / steps, 1, _MODES))
    basis = decays ** (lags[:, None] - 1) / wanted[:, None]
    return decays, np.linalg.lstsq(basis, np.ones(len(lags)))[0]


def _rates(draw: Draw) -> ca.Function:
    """The rates of S, I and any E as shares, from those, the controls, the season and the delayed I."""
    state = ca.SX.sym("state", 2 if draw.incubation is None else 3)
    level, season, delayed = ca.SX.sym("level", len(draw.controls)), ca.SX.sym("season"), ca.SX.sym("delayed")
    levels = {control.name: level[row] for row, control in enumerate(draw.controls)}
    susceptible, infectious = state[0], state[1]
    contact = draw.transmission * season * (1 - levels.get("distancing", 0))
    infections = contact * susceptible * (delayed if draw.delay else infectious)
    returns = draw.waning * (1 - ca.sum1(state)) - levels.get("vaccination", 0) * susceptible
    removals = (draw.recovery + levels.get("treatment", 0)) * infectious
    if draw.incubation is None:
        rates = [returns - infections, infections - removals]
    else:
        onsets = draw.incubation * state[2]
        rates = [returns - infections, onsets - removals, infections - onsets]
    return ca.Function("rates", [state, level, season, delayed], [ca.vertcat(*rates)])
