"""Random compartment models, with their optimality systems derived in SymPy and apart from tbnlp's own."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

import tbnlp


@dataclass
class Model:
    """`adjoint` has the terms of dp/dt for each costate, and `laws` those of each control before clipping."""

    problem: tbnlp.Problem
    adjoint: dict
    laws: dict

    def claimed(self, form=lambda formula: formula, **changed):
        """The problem with its claim, in which some lists of terms are changed and all are given a form."""

        def text(name, terms):
            return str(form(sp.Add(*changed.get(name, terms)))).replace("**", "^")

        claim = {
            "derivative": "time",
            "costates": {state: f"p{state}" for state in self.problem.states},
            "adjoint": {name: text(name, terms) for name, terms in self.adjoint.items()},
            "control": {name: f"min(0.9, max(0, {text(name, terms)}))" for name, terms in self.laws.items()},
        }
        return self.problem.replace(claim=claim)


def random_model(seed, population):
    """A chain from S through some infected stages to R, with random further flows. One case starts it."""
    generator, parameters = np.random.default_rng(seed), {}

    def rate(low, high):
        name = f"k{len(parameters)}"
        parameters[name] = float(np.exp(generator.uniform(np.log(low), np.log(high))))
        return sp.Symbol(name)

    def maybe():
        return generator.random() < 0.5

    states = S, *stages, R = sp.symbols(["S", *["E", "A", "I"][generator.integers(3) :], "R"])
    u, v, size = sp.symbols("u v size")
    first, last, total = stages[0], stages[-1], sum(states) if maybe() else size
    force = sum(rate(0.1, 1) * stage for stage in stages if stage is last or maybe()) / total
    force /= 1 + rate(0.5, 5) * last / size if maybe() else 1
    flows = [(S, first, (1 - u) * force * S), (last, R, v * last)]
    flows += [(a, b, rate(0.05, 0.5) * a) for a, b in zip(stages, [*stages[1:], R], strict=True)]
    flows += [(R, S, rate(1e-3, 1e-2) * R)] if maybe() else []
    flows += [(R, first, rate(0.05, 0.5) * R**2 * last / size**2)] if maybe() else []
    if maybe():
        death = rate(1e-5, 1e-4)
        flows += [(None, S, death * size), *((state, None, death * state) for state in states)]
    rates = {x: sum(f * ((b == x) - (a == x)) for a, b, f in flows) for x in states}
    weights = {u: rate(0.1, 10) * size, v: rate(0.1, 10) * size}
    running = last + sum(weight * control**2 / 2 for control, weight in weights.items())

    costates = {x: sp.Symbol(f"p{x}") for x in states} | {None: 0}
    parts = [running, *((costates[b] - costates[a]) * f for a, b, f in flows)]
    adjoint = {f"p{x}": [-term for part in parts if (term := part.diff(x)) != 0] for x in states}
    laws = {
        str(c): [-term / weight for part in parts[1:] if (term := part.diff(c)) != 0]
        for c, weight in weights.items()
    }
    seed_share = 1 / population if population > 1 else 1e-6
    problem = tbnlp.Problem(
        horizon=100,
        parameters={**parameters, "size": population},
        states={str(x): population * {S: 1 - seed_share, last: seed_share}.get(x, 0) for x in states},
        controls={"u": [0, 0.9], "v": [0, 0.9]},
        dynamics={str(x): str(f).replace("**", "^") for x, f in rates.items()},
        minimize=f"integral({running})".replace("**", "^"),
    )
    return Model(problem, adjoint, laws)
