"""Optimal control with Caputo derivatives and delays, checked against Pontryagin's principle."""

from tbnlp.direct.solve import solve, transcribe
from tbnlp.errors import AccuracyWarning, Error, ProblemError, SolveError
from tbnlp.model.problem import Problem, load
from tbnlp.results.solution import Solution, load_solution
from tbnlp.simulation.simulate import simulate
from tbnlp.pmp.sweep import sweep
from tbnlp.studies.audit import audit, derive
from tbnlp.studies.verify import verify
