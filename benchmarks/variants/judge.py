"""Solve a draw as it is and in other words, and compare each pair."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np

import tbnlp

from .draws import Draw
from .wording import CHANGES, Wording

Verdict = Literal["agrees", "blurred", "warned", "refused", "verdicts", "differs", "crashed"]
"""From the best to the worst."""

_PROMISE = 3
"""The true error is at most this multiple of the estimate."""
_RESOLVED = 1e-7
"""Of quantities that are about 1. IPOPT resolves no less, so a smaller error is not held to."""
_GROSS = 30
"""Two meshes that meet one tolerance can have errors that differ by nearly this factor."""
_VERIFIED_EVERY = 4
"""So many draws apart, the verdicts of `verify` are compared too. It takes longer than a solve."""


@dataclass(frozen=True)
class Trial:
    """The worst of a draw's pairs. `pairs` has the verdict on each, by the names of its changes."""

    verdict: Verdict
    seconds: float = 0.0
    description: str = ""
    message: str = ""
    pairs: dict[str, Verdict] = field(default_factory=dict)


class _Outcome(NamedTuple):
    """The `results` are empty where the solve was refused. `complaint` has that error, or a warning."""

    results: dict[str, tuple[float, float]]
    complaint: str = ""
    of_verify: str = ""


def trial(drawn: Draw, index: int, changes: Sequence[str] = ()) -> Trial:
    """With each of these changes on its own. By default with one of them, and then with half of all at once.

    An exception that is not tbnlp's own is passed on.
    """
    started = time.process_time()
    generator = np.random.default_rng(index)
    own = drawn.plan
    possible = [name for name in CHANGES if Wording().problem(own) != _worded(drawn, [name], 0).problem(own)]
    shuffled = generator.permutation(possible).tolist()
    groups = [[name] for name in changes] or [shuffled[:1], sorted(shuffled[1 : 1 + len(shuffled) // 2])]

    verifies = index % _VERIFIED_EVERY == 0
    plain = _outcome(drawn, Wording(), verifies=verifies)
    judged = {
        "+".join(group): _compared(
            plain, _outcome(drawn, _worded(drawn, group, index), verifies=verifies), drawn
        )
        for group in groups
    }
    worst = max(judged, key=lambda name: get_args(Verdict).index(judged[name][0]))
    verdict, reason = judged[worst]
    return Trial(
        verdict=verdict,
        seconds=time.process_time() - started,
        description=", ".join(drawn.features),
        message=reason and f"{worst}: {reason}",
        pairs={name: verdict for name, (verdict, _) in judged.items()},
    )


def _worded(drawn: Draw, changes: Sequence[str], index: int) -> Wording:
    """A change takes the same numbers alone as in a group, so that a fault can be traced to it."""
    wording = Wording()
    for name in changes:
        wording = CHANGES[name](wording, drawn.plan, np.random.default_rng([index, *name.encode()]))
    return wording


def _outcome(drawn: Draw, wording: Wording, *, verifies: bool) -> _Outcome:
    with warnings.catch_warnings(record=True, action="error") as caught:
        warnings.simplefilter("always", tbnlp.AccuracyWarning)
        try:
            solution = tbnlp.solve(wording.problem(drawn.plan), **drawn.options)
        except tbnlp.Error as error:
            return _Outcome({}, str(error))
        complaint = " ".join(str(each.message) for each in caught)
        of_verify = tbnlp.verify(solution).verdict if verifies else ""
    return _Outcome(wording.results(drawn.plan, solution), complaint, of_verify)


def _compared(plain: _Outcome, other: _Outcome, drawn: Draw) -> tuple[Verdict, str]:
    complaint = other.complaint or f"as drawn, {plain.complaint}"
    if not (plain.results and other.results):
        return "refused", other.complaint if plain.results else f"as drawn, {plain.complaint}"
    if plain.complaint or other.complaint:
        return "warned", complaint
    for name, (value, error) in plain.results.items():
        its_value, its_error = other.results[name]
        if not abs(value - its_value) <= _PROMISE * (error + its_error) + _RESOLVED:
            return "differs", f"{name} is {its_value:.8g} +- {its_error:.1e}, not {value:.8g} +- {error:.1e}"
    if plain.of_verify != other.of_verify:
        return "verdicts", f"{other.of_verify}, not {plain.of_verify}"
    (cost, error), (_, its_error) = plain.results["objective"], other.results["objective"]
    least = max(min(error, its_error), drawn.options.get("tol", _RESOLVED) * abs(cost))
    if max(error, its_error) > _GROSS * least:
        return "blurred", f"the objective's error is {its_error:.1e}, not {error:.1e}"
    return "agrees", ""
