"""A bound on the objective's error from its own changes, for where the indicator cannot tell."""

import math
from typing import NamedTuple

from tbnlp.direct.nlp.iterate import Iterate

_TRUSTED_ELEMENTS = 100
"""Fewer elements can agree by chance, with the same switch hidden between the nodes of each mesh."""
_TRUSTED_MESHES = 5
"""The first few meshes are still finding the arcs, so their changes say little of what is left."""
_LATER_MESHES = 2
"""The changes are taken since a mesh that has at least so many after it. Two alone can agree by chance."""
_GROWTH = 2.5
"""That mesh must be this many times smaller than the last.

A mere doubling may have cut only where nothing moves.
"""
_SAFETY = 3
"""An error that falls as the root of the elements is 1.7 times its change over that growth.

This leaves a margin.
"""
_SAFETY_BY_HALVING = 2
"""An error of first order or better is at most its change by a halving. This leaves a margin."""


class _Seen(NamedTuple):
    elements: int
    objective: float


class Convergence:
    """The objectives on all meshes so far. A bound is infinite until they are enough to give one."""

    def __init__(self) -> None:
        self._seen: list[_Seen] = []

    def add(self, iterate: Iterate) -> None:
        self._seen.append(_Seen(iterate.grid.element_count, iterate.objective_in_limit))

    def bound_after_many_rounds(self) -> float:
        """For the last mesh, once many rounds have more than doubled a large one.

        On a singular arc the control chatters on every mesh, and the indicator stays high at no cost in
        objective.
        """
        last = self._seen[-1]
        if last.elements < _TRUSTED_ELEMENTS or len(self._seen) < _TRUSTED_MESHES:
            return math.inf
        earlier = enumerate(self._seen[:-_LATER_MESHES])
        much_coarser = [k for k, seen in earlier if _GROWTH * seen.elements <= last.elements]
        if not much_coarser:
            return math.inf
        return _SAFETY * max(abs(seen.objective - last.objective) for seen in self._seen[max(much_coarser) :])

    def bound_by_halving(self) -> float:
        """For the last mesh, if it has twice the elements of the one before."""
        if len(self._seen) < 2:
            return math.inf
        before, last = self._seen[-2:]
        if last.elements < 2 * before.elements:
            return math.inf
        return _SAFETY_BY_HALVING * abs(last.objective - before.objective)
