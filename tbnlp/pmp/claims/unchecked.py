"""The parts of an optimality system that a claim cannot state, or that could not be compared."""

from collections.abc import Iterator

from tbnlp.arrays import Mask
from tbnlp.model.values import ProblemValues
from tbnlp.pmp.claims.comparison import ClaimTrials, Comparison

NOT_COMPARABLE = (
    "The objective is not linear in its integrals, so the Hamiltonian has weights that a claim "
    "has no names for. Nothing was compared. To decide it, make each integral a state."
)


def unchecked_parts(values: ProblemValues, trials: ClaimTrials, comparison: Comparison) -> Iterator[str]:
    """A sentence on each part that was not compared, with what would decide it."""
    for equation in comparison.unjudged:
        yield (
            f"The derived formula of {equation.name} had no finite value at any sample. Bound what it reads."
        )

    for k in trials.fixed.held:
        yield (
            f"A claim has no condition for the periods of the held control {values.model.controls[k]}. "
            "To decide that, verify its schedule."
        )
    for atom in values.model.atoms_of("inner"):
        yield (
            f"A claim has no jump of the costates for {atom.node.text}. "
            "To decide that, verify its control curve."
        )

    free_controls = [values.model.controls[k] for k in trials.fixed.instantaneous]
    lawless = [name for name in free_controls if name not in trials.claim.laws]
    if lawless:
        yield f"It has no law for {', '.join(lawless)}. To decide it, add each under [claim.control]."

    with_multipliers = _with_multipliers(values, trials.curves.is_nonnegative)
    if with_multipliers:
        yield (
            "It is judged where no constraint binds, with the multipliers of "
            f"{', '.join(with_multipliers)} at 0. To decide the rest, verify the control curve that the "
            "claim gives."
        )

    for constant in values.free:
        yield (
            f"A claim has no condition for the free {constant.name}. "
            "To decide that, verify its control curve."
        )


def _with_multipliers(values: ProblemValues, is_nonnegative: Mask) -> list[str]:
    """The names of the constraints and states' bounds that can bind, and the peaks."""
    model = values.model
    # The dynamics alone keep such a state from passing a min of 0 or less.
    has_idle_min = is_nonnegative & (values.state_bounds.lower <= 0)
    idle = {f"{name}.min" for name, is_idle in zip(model.states, has_idle_min, strict=True) if is_idle}
    constraints = dict.fromkeys(
        condition.name
        for condition in model.conditions
        if condition.variable not in model.controls and condition.key not in idle
    )
    return [*constraints, *(atom.node.text for atom in model.atoms_of("peak"))]
