"""The equation that instant states obey at each time, and the one root of it that counts.

    x = y + c f(x)

y is x0 plus the integral of the past, which does not jump, and c is the operator's instant weight: see
`tbnlp.model.operators`. Unless f is linear this has several roots. The one that counts is the one into which
y turns as the term c f is switched on. It is y itself at order 1, and it moves on continuously with time.

The feedback of a root is the largest real eigenvalue of c df/dx. It is below 1 all along that way. Where it
reaches 1, the root meets another and ends, or goes to infinity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tbnlp.algebra.eigenvalues import real_part_bounds
from tbnlp.algebra.systems import IdentityMinus
from tbnlp.arrays import TINY, Array, Mask, batches
from tbnlp.model.linearised import Linearised, linearised_rates
from tbnlp.model.points import SAME_TIME
from tbnlp.model.values import ProblemValues
from tbnlp.properties.singular_ends import instant_ends

Linearise = Callable[[Array], Linearised]
"""f and df/dx at one time, given the states."""

_SETTLED = 1e-13
"""Newton's method ends at a defect of this share of an equation's terms, somewhat above their rounding."""
_MOST_ITERATIONS = 12
_CONTRACTION = 0.5
"""Each change must be at most this share of the last. Otherwise it may be on its way to another root."""
_LEAST_STRIDE = 1e-12
"""Of the way from y to the root. A seed of 1e-20 of a population makes a bend about this sharp."""
_MOST_STRIDES = 400
"""Closing in on the sharpest bend takes about 80 tries, and so does leaving it."""
_REAL = 1e-6
"""Rounding splits a double eigenvalue by 1e-8 of its size. Within this share of the axis, one is real."""
_MOST_ENTRIES = 4_000_000
"""Of the full matrices that are held at once."""
_NEAR_LIMIT = 0.95
"""The states steepen without bound as the feedback nears 1, so a run stops a little short of it."""

_MEND = 'Raise the order, or use operator = "caputo".'


class Root(NamedTuple):
    """The `states` that solve the equation of an instant. If none is found, they are the last on the way."""

    states: Array
    is_found: bool


def has_feedback(limit: float, weights: Array, states: Array, linearised: Linearised) -> Mask:
    """Whether the feedback reaches a limit, at one row of states or at each of many.

    A state that rests at 0 has nothing to feed back.
    """
    counts = (weights > 0) & ((states != 0) | (linearised.rates != 0))
    used = linearised.jacobian.finite().only(counts, counts).rows_times(weights)
    matrices = used.with_entries(np.atleast_2d(used.entries))

    reaches = real_part_bounds(matrices, limit) >= limit  # This spares most of the eigenvalues.
    unsure = np.flatnonzero(reaches)
    for batch in batches(len(unsure), numbers_each=states.shape[-1] ** 2, most_numbers=_MOST_ENTRIES):
        some = unsure[batch]
        eigenvalues = np.linalg.eigvals(matrices[some].full())
        is_real = np.abs(eigenvalues.imag) <= _REAL * np.abs(eigenvalues)
        reaches[some] = np.any(is_real & (eigenvalues.real >= limit), axis=-1)
    return reaches.reshape(states.shape[:-1])


def continued_root(before: Array, y: Array, weights: Array, linearise: Linearise) -> Root:
    """The root that continues the states just `before` this time. At the start, those are y itself.

    It is followed along  x = before + s (y + c f(x) - before),  as the share s goes from 0 to 1.
    """
    states, share, stride = before, 0.0, 1.0
    for _ in range(_MOST_STRIDES):
        next_share = min(share + stride, 1.0)
        found = _newton(states, before + next_share * (y - before), next_share * weights, linearise)
        if found is None:
            stride = (next_share - share) / 2
        else:
            states, share, stride = found, next_share, 2 * stride
        if share == 1 or stride < _LEAST_STRIDE:
            break
    return Root(states, is_found=share == 1)


def _newton(x: Array, y: Array, weights: Array, linearise: Linearise) -> Array | None:
    """The root near x. None unless the iteration contracts, with a feedback below 1 throughout."""
    last_size = np.inf
    for _ in range(_MOST_ITERATIONS):
        here = linearise(x)
        if not np.isfinite(here.rates).all() or has_feedback(1, weights, x, here):
            return None

        matrix = here.jacobian.finite().rows_times(weights)
        defects = y + weights * here.rates - x
        terms = np.abs(y) + np.abs(x) + weights * np.abs(here.rates) + matrix.magnitudes().times(np.abs(x))
        if np.all(np.abs(defects) <= _SETTLED * terms):
            return x

        # Each row is divided by its terms, so that the rounding of a large state cannot swamp a small one.
        scales = np.where(terms > 0, terms, terms[terms > 0].min())
        change = IdentityMinus(matrix[None], scales[None]).solve(0, defects[:, None])[:, 0]
        size = np.abs(change).max()
        if not size <= max(_CONTRACTION * last_size, _SETTLED * terms.max()):
            return None
        x, last_size = x + change, size + TINY
    return None


def after_first_jump(values: ProblemValues, first_point: Array) -> Root:
    """The states just after the start, under the controls and the lags of this point."""
    model = values.model
    columns = model.columns
    ages = np.r_[np.zeros(len(model.variables)), [lag.longest for lag in values.lags]]
    # A lag whose delay is 0 holds the present state too.
    holds_state = (ages <= SAME_TIME * values.duration) & (columns.owners < len(model.states))

    def linearise(states: Array) -> Linearised:
        moved = first_point.copy()
        moved[columns.inputs][holds_state] = states[columns.owners[holds_state]]
        return model.derived(linearised_rates).once(moved, values.p)

    with np.errstate(all="ignore"):
        return continued_root(values.initial, values.initial, values.operators.instant_weights, linearise)


def first_past_limit(values: ProblemValues, points: Array, limit: float = 1.0) -> Array | None:
    """The first of these points whose feedback reaches a limit. At 1, its states are some other root."""
    if not (values.operators.any_instant and len(points)):
        return None
    states = points[:, values.model.columns.states]
    linearised = values.model.derived(linearised_rates)(points, values.p)
    is_past = has_feedback(limit, values.operators.instant_weights, states, linearised)
    return points[is_past.argmax()] if is_past.any() else None


def explain_lost_root(values: ProblemValues, points: Array) -> str | None:
    """The reason why a run stopped at these points, if its root was about to end."""
    point = first_past_limit(values, points[np.isfinite(points).all(axis=1)], _NEAR_LIMIT)
    return None if point is None else no_root_text(values, point)


def no_root_text(values: ProblemValues, point: Array) -> str:
    """Why there are no states at the time of a point."""
    has_switch = values.model.translator.jumps.of_variables
    if has_switch and first_past_limit(values, point[None], _NEAR_LIMIT) is None:
        return (
            f"Under the {values.operators.roughest.title} derivative a state follows its rate at once. "
            f"At t = {values.time_text(point[values.model.columns.time], 4)} it has no value, since the "
            "rates on both sides of a step(...) push it across. Use a smooth switch, such as tanh."
        )
    return (
        f"{_equation_text(values, point)} That equation has no solution here which continues the states, "
        f"and any other would be false. {_MEND}"
    )


def several_roots_text(values: ProblemValues, first_point: Array) -> str | None:
    """A warning, where growth is so fast at the initial values that the nearest root is a false one."""
    stated = first_point.copy()
    stated[values.model.columns.states] = values.initial
    if first_past_limit(values, stated[None]) is None:
        return None
    return (
        f"{_equation_text(values, stated)} That equation then has several solutions. This is the one that "
        f"continues the initial values, and it skips the early growth. {_MEND}"
    )


def _equation_text(values: ProblemValues, point: Array) -> str:
    """The equation, and the state whose growth is to blame."""
    model, operators = values.model, values.operators
    jacobian = model.derived(linearised_rates).once(point, values.p).jacobian.finite().full()
    matrix = operators.instant_weights[:, None] * jacobian
    eigenvalues, vectors = np.linalg.eig(matrix)
    leading = eigenvalues.real.argmax()
    # The product of both eigenvectors is each state's part in the eigenvalue, whatever its units are.
    parts = np.abs(vectors[:, leading] * np.linalg.pinv(vectors)[leading]) * operators.instant
    state = int(parts.argmax() if parts.any() else operators.instant.argmax())
    operator = operators[state]
    elapsed = point[model.columns.time]
    time = elapsed if elapsed > SAME_TIME * values.duration else 0.0
    growth = "its rate of growth, with its weight," if any(instant_ends(values)) else "its rate of growth"
    return (
        f"Under the {operator.title} derivative of order {operator.order:g}, each state obeys x = y + c*f(x) "
        f"at every instant, where y sums its past and c = {operator.instant_weight:.4g}. "
        f"At t = {values.time_text(time, 4)}, {model.states[state]} grows too fast for "
        f"that: {growth} reaches 1/c = {1 / operator.instant_weight:.4g}."
    )
