"""Small problems, each written in several ways that must give one answer.

`draws` says what a problem is, `wording` writes it in some units, and `judge` compares the solutions.
"""

from .draws import draw
from .judge import Trial, trial
from .wording import CHANGES

__all__ = ["CHANGES", "Trial", "draw", "trial"]
