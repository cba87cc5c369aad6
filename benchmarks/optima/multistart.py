"""The separate optimiser: 50 descents on a coarse grid, the best few on a fine one, and the true cost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..epidemics.costs import survey, truth
from ..epidemics.integrator import Array, JudgeError
from ..epidemics.model import Draw
from .shooting import Descent, Shooting

STARTS = 50

SAME_COST = 0.005
"""Costs within this share of each other count as the same."""

_SAME_SHAPE = 0.1
"""Controls are alike if their root mean square distance is below this share of their range."""

_PIECES = 60
"""Of a control that is not held, on the coarse grid: a dozen for each of five waves."""

_STEP = 0.4
"""The coarse step times the fastest rate. Heun's method is stable up to 2, and here errs by about 2%."""

_FINER = 4
"""The fine grid's steps, and pieces unless they are held, for each coarse one. Its errors are a sixteenth."""

_ITERATIONS = 400
"""For one start. Under a cap they are shared among the penalties."""

_PENALTIES = (30, 100, 300, 1000)
"""The first lets I pass its cap by up to a quarter, so that a start is not thrown. The last leaves 1%."""

_FINALISTS, _FINALIST_MARGIN = 3, 0.03
"""So many different descents are refined, if they are this near the best: a coarse grid can misrank."""

_CAP_KEPT = 0.001
"""The share by which a reference's true peak may pass the cap."""

_LAST_PENALTIES = (1e3, 3e3, 1e4, 1e4, 3e4, 3e4, 1e5, 1e5)
"""One for each correction of the caps. Two or three bring the true peak to the cap."""

_SETTLED = 2e-4
"""The corrections end when one changes the true cost by less than this share, far below `SAME_COST`."""


@dataclass(frozen=True)
class Reference:
    """The best control's true cost, the distinct optima seen, and the starts that reached the best."""

    cost: float
    optima: int
    hits: int


def reference(draw: Draw) -> Reference:
    """The best of `STARTS` local optima. It depends on nothing but the draw."""
    pieces = _PIECES if draw.hold is None else round(draw.horizon / draw.hold)
    substeps = math.ceil(draw.horizon / pieces / _longest_step(draw))
    coarse = Shooting(draw, pieces, substeps)
    descents = [_from_start(draw, coarse, start) for start in _starts(len(draw.controls), pieces)]
    descents.sort(key=lambda descent: descent.cost)
    near = [each for each in descents if each.cost <= (1 + _FINALIST_MARGIN) * descents[0].cost]

    if draw.hold is None:
        fine = Shooting(draw, _FINER * pieces, substeps)
    else:
        fine = Shooting(draw, pieces, _FINER * substeps)
    refined = [_refined(draw, fine, each) for each in _distinct(near, 0)[:_FINALISTS]]
    best = min(refined, key=lambda descent: descent.cost)
    return Reference(
        cost=_true_cost(draw, fine, best),
        optima=len(_distinct(descents, SAME_COST)),
        hits=sum(each.cost <= (1 + SAME_COST) * descents[0].cost for each in descents),
    )


def _longest_step(draw: Draw) -> float:
    """From the fastest rate at which the infected grow or decline."""
    transmission = draw.transmission * (1 + (draw.seasons.amplitude if draw.seasons else 0))
    removal = draw.recovery + sum(each.upper for each in draw.controls if each.name == "treatment")
    fastest = max(transmission - draw.recovery, removal)
    if draw.incubation is not None:
        # E and I settle to their ratio at about this rate. That needs less accuracy, so it counts half.
        settling = (draw.incubation + removal) / 2 + math.sqrt(draw.incubation * transmission)
        fastest = max(removal, settling / 2)
    return min((_STEP / fastest) ** (1 / draw.order), draw.delay or math.inf)


def _starts(controls: int, pieces: int) -> Iterator[Array]:
    """Constants, and then in turn a window, a periodic switch and a random curve for each control."""
    random = np.random.default_rng(0)
    times = (np.arange(pieces) + 0.5) / pieces

    def window() -> Array:
        start, end = np.sort(random.uniform(-0.3, 1.3, 2).clip(0.0, 1.0)) + np.array([-0.05, 0.05])
        return random.uniform(0.5, 1) * ((start < times) & (times < end))

    def periodic() -> Array:
        phases = (random.uniform(1.5, 6) * times + random.random()) % 1
        return random.uniform(0.5, 1) * (phases < random.uniform(0.3, 0.8))

    def rough() -> Array:
        knots = random.integers(4, 16)
        return np.interp(times, np.linspace(0, 1, knots), random.uniform(-0.3, 1.3, knots)).clip(0, 1)

    constants = np.linspace(0, 1, 5)
    yield from (np.full((controls, pieces), share) for share in constants)
    for count in range(STARTS - len(constants)):
        yield np.array([(window, periodic, rough)[count % 3]() for _ in range(controls)])


def _caps(draw: Draw, grid: Shooting) -> Array:
    return np.full(len(grid.times), draw.cap or math.inf)


def _from_start(draw: Draw, grid: Shooting, shares: Array) -> Descent:
    penalties = (0,) if draw.cap is None else _PENALTIES
    multipliers = np.zeros(len(grid.times))
    for penalty in penalties:
        descent = grid.descend(shares, _ITERATIONS // len(penalties), multipliers, _caps(draw, grid), penalty)
        shares, multipliers = descent.shares, descent.multipliers
    return descent


def _distinct(descents: list[Descent], gap: float) -> list[Descent]:
    """Of descents in order of cost, those that differ from all before in shape, and by this share in cost."""
    kept: list[Descent] = []
    for descent in descents:
        distances = (np.sqrt(np.mean((descent.shares - each.shares) ** 2)) for each in kept)
        if not kept or (descent.cost >= (1 + gap) * kept[-1].cost and min(distances) > _SAME_SHAPE):
            kept.append(descent)
    return kept


def _refined(draw: Draw, fine: Shooting, coarse: Descent) -> Descent:
    shares = np.repeat(coarse.shares, fine.pieces // coarse.shares.shape[1], axis=1)
    multipliers = np.repeat(coarse.multipliers, _FINER)
    return fine.descend(shares, _ITERATIONS, multipliers, _caps(draw, fine), _PENALTIES[-2])


def _true_cost(draw: Draw, fine: Shooting, descent: Descent) -> float:
    """By the accurate integrator. Under a cap, each step's cap is first moved by the march's error there."""
    if draw.cap is None:
        return truth(draw, fine.controls(descent.shares)).cost
    outcome = survey(draw, fine.controls(descent.shares))
    costs = []
    for penalty in _LAST_PENALTIES:
        true = outcome.infectious(fine.times)
        between_steps = outcome.peak / true.max()
        caps = draw.cap / between_steps * descent.infectious / true
        descent = fine.descend(descent.shares, _ITERATIONS, descent.multipliers, caps, penalty)
        outcome = survey(draw, fine.controls(descent.shares))
        if outcome.peak <= (1 + _CAP_KEPT) * draw.cap:
            costs.append(truth(draw, fine.controls(descent.shares)).cost)
            if len(costs) > 1 and math.isclose(*costs[-2:], rel_tol=_SETTLED):
                break
    if not costs:
        raise JudgeError(f"the reference's peak stays at {outcome.peak / draw.cap:.4g} times the cap.")
    return costs[-1]
