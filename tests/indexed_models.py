"""Seeded models with indices and flows, each beside its equations written out by loops that use no index."""

import warnings
from itertools import product

import numpy as np

import tbnlp

AGES = ["child", "15-64", "75+", "New York"]


def name(family, *members):
    """That of an entry in the model that is written out, by the places of its members."""
    return "_".join([family, *map(str, members)])


def neighbour(place, count, ends):
    """None where there is none."""
    if 0 <= place < count:
        return place
    if ends == "wrap":
        return place % count
    return min(max(place, 0), count - 1) if ends == "reflect" else None


class Drawn:
    """S and I over ages a and patches p. Each method adds one feature to both forms."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.ages, self.patches = int(rng.integers(2, 4)), int(rng.integers(2, 4))
        self.names = AGES[: self.ages] if rng.random() < 0.6 else [str(k + 1) for k in range(self.ages)]
        self.ends = str(rng.choice(["wrap", "reflect", "zero"]))
        self.cells = list(product(range(self.ages), range(self.patches)))
        indices = {"a": self.names if self.names[0] == AGES[0] else self.ages, "b": "a"}
        indices |= {"p": {"count": self.patches, "ends": self.ends}, "q": "p"}
        common = {"order": float(rng.choice([0.8, 1])), "horizon": 2}
        tables = ("parameters", "states", "controls", "definitions", "dynamics", "constraints", "measures")
        self.indexed = common | {table: {} for table in tables} | {"indices": indices, "flows": {}}
        self.plain = common | {table: {} for table in tables}
        self.terms = {name(state, *cell): [] for state in "SI" for cell in self.cells}
        self.core()
        features = [self.ageing, self.births, self.travel, self.diffusion, self.drift, self.own_recovery]
        features += [self.delay, self.smoothed, self.crowding, self.cap, self.own_equation]
        for feature in features:
            if rng.random() < 0.5:
                feature()
        self.plain["dynamics"] = {state: " ".join(terms) for state, terms in self.terms.items()}

    def problems(self):
        indexed = tbnlp.Problem(**self.indexed)
        with warnings.catch_warnings(
            action="ignore", category=tbnlp.ProblemWarning
        ):  # The oldest do not age.
            return indexed, tbnlp.Problem(**self.plain)

    def entry(self, written_out):
        """The name that an entry has in the indexed model."""
        family, *places = written_out.split("_")
        are_ages = {"C": (True, True), "M": (False, False)}.get(family, (True, False))
        members = [
            self.names[int(k)] if is_age else str(int(k) + 1)
            for k, is_age in zip(places, are_ages, strict=False)
        ]
        return f"{family}[{','.join(members)}]" if places else family

    def numbers(self, key, *shape, low=0.2, high=1.0):
        values = self.rng.uniform(low, high, shape).round(3)
        self.indexed["parameters"][key] = values if self.rng.random() < 0.5 else values.tolist()
        for places in np.ndindex(shape):
            self.plain["parameters"][name(key.split("[")[0], *places)] = float(values[places])

    def flow(self, source, target, rate):
        for state, sign in ((source, "-"), (target, "+")):
            if state:
                self.terms[state].append(f"{sign} ({rate})")

    def core(self):
        self.numbers("C[a,b]", self.ages, self.ages)
        self.numbers("N[a,p]", self.ages, self.patches)
        self.indexed["states"] = {"S[a,p]": "0.9*N[a,p]", "I[a,p]": {"initial": "0.02*(a + p)"}}
        self.indexed["controls"] = {"u[a]": [0, 0.6], f"u[{self.names[-1]}]": {"max": 0.3}}
        self.indexed["definitions"]["force[a,p]"] = "(1 - u[a])*sum(C[a,b]*I[b,p]/N[b,p])"
        self.indexed["flows"] |= {"S[a,p] -> I[a,p]": "force[a,p]*S[a,p]", "I[a,p] ->": "0.5*I[a,p]"}
        self.indexed["minimize"] = "integral(sum(a*I[a,p]) + sum(u^2)) + sum(final(I[a,1])^2)"
        self.indexed["measures"] = {"left[a]": "final(sum(S[a,p]))"}
        self.indexed["epidemic"] = {"infected": ["I"], "disease_free": {"S[a,p]": "N[a,p]"}}
        for state, (a, p) in product("SI", self.cells):
            start = f"0.9*N_{a}_{p}" if state == "S" else 0.02 * (a + p + 2)
            self.plain["states"][name(state, a, p)] = start
        for a, p in self.cells:
            contacts = " + ".join(f"C_{a}_{b}*I_{b}_{p}/N_{b}_{p}" for b in range(self.ages))
            self.plain["definitions"][f"force_{a}_{p}"] = f"(1 - u_{a})*({contacts})"
            self.flow(f"S_{a}_{p}", f"I_{a}_{p}", f"force_{a}_{p}*S_{a}_{p}")
            self.flow(f"I_{a}_{p}", None, f"0.5*I_{a}_{p}")
        ages = range(self.ages)
        self.plain["controls"] = {f"u_{a}": [0, 0.3 if a == ages[-1] else 0.6] for a in ages}
        running = [f"{a + 1}*I_{a}_{p}" for a, p in self.cells] + [f"u_{a}^2" for a in ages]
        at_end = " + ".join(f"final(I_{a}_0)^2" for a in ages)
        self.plain["minimize"] = f"integral({' + '.join(running)}) + {at_end}"
        for a in ages:
            self.plain["measures"][f"left_{a}"] = (
                f"final({' + '.join(f'S_{a}_{p}' for p in range(self.patches))})"
            )

    def ageing(self):
        self.numbers("r[a]", self.ages)
        self.indexed["flows"]["S[a,p] -> S[a + 1,p]"] = "r[a]*S[a,p]"
        for a, p in self.cells:
            if a + 1 < self.ages:
                self.flow(f"S_{a}_{p}", f"S_{a + 1}_{p}", f"r_{a}*S_{a}_{p}")

    def births(self):
        self.indexed["flows"]["-> S[1,p]"] = ["0.1*sum(S[a,p])", "0.01*p"]
        for p in range(self.patches):
            parents = " + ".join(f"S_{a}_{p}" for a in range(self.ages))
            self.flow(None, f"S_0_{p}", f"0.1*({parents}) + 0.01*{p + 1}")

    def travel(self):
        self.numbers("M[p,q]", self.patches, self.patches, high=0.4)
        self.indexed["flows"]["I[a,p] -> I[a,q]"] = "M[p,q]*I[a,p]"
        for (a, p), q in product(self.cells, range(self.patches)):
            self.flow(f"I_{a}_{p}", f"I_{a}_{q}", f"M_{p}_{q}*I_{a}_{p}")

    def at(self, family, a, p):
        place = neighbour(p, self.patches, self.ends)
        return "0" if place is None else name(family, a, place)

    def diffusion(self):
        self.indexed["dynamics"]["I[a,p]"] = "0.3*(I[a,p-1] - 2*I[a,p] + I[a,p+1])"
        for a, p in self.cells:
            self.flow(
                None, f"I_{a}_{p}", f"0.3*({self.at('I', a, p - 1)} - 2*I_{a}_{p} + {self.at('I', a, p + 1)})"
            )

    def drift(self):
        self.indexed["flows"]["S[a,p] -> S[a,p+1]"] = "0.1*p*S[a,p]"
        for a, p in self.cells:
            target = self.at("S", a, p + 1)
            self.flow(f"S_{a}_{p}", None if target == "0" else target, f"0.1*{p + 1}*S_{a}_{p}")

    def own_recovery(self):
        """It takes the place of the general flow."""
        own = f"I[{self.names[0]},2]"
        self.indexed["flows"][f"{own} ->"] = f"0.9*{own}^2"
        self.flow("I_0_1", None, "0.9*I_0_1^2 - 0.5*I_0_1")

    def delay(self):
        self.numbers("tau[a]", self.ages)
        self.indexed["flows"]["I[a,p] -> S[a,p]"] = "0.2*u[a](t - 0.5)*I[a,p](t - tau[a])"
        for a, p in self.cells:
            self.flow(f"I_{a}_{p}", f"S_{a}_{p}", f"0.2*u_{a}(t - 0.5)*I_{a}_{p}(t - tau_{a})")

    def smoothed(self):
        """A neighbour of a definition that reads neighbours."""
        self.indexed["definitions"]["near[a,p]"] = "I[a,p]*I[a,p+1] + p*I[a,p-1]"
        self.indexed["flows"]["S[a,p] ->"] = "0.2*near[a,p+1]*S[a,p]"
        for a, p in self.cells:
            near = f"I_{a}_{p}*{self.at('I', a, p + 1)} + {p + 1}*{self.at('I', a, p - 1)}"
            self.plain["definitions"][f"near_{a}_{p}"] = near
            self.flow(f"S_{a}_{p}", None, f"0.2*{self.at('near', a, p + 1)}*S_{a}_{p}")

    def crowding(self):
        """Sums within a sum, and within a function."""
        self.indexed["dynamics"]["S[a,p]"] = "-0.1*S[a,p]*tanh(sum(C[a,b]*sum(I[b,q], q)/sum(S)))"
        everyone = " + ".join(f"S_{a}_{p}" for a, p in self.cells)
        for a, p in self.cells:
            met = " + ".join(f"C_{a}_{b}*I_{b}_{q}" for b, q in self.cells)
            self.flow(f"S_{a}_{p}", None, f"0.1*S_{a}_{p}*tanh(({met})/({everyone}))")

    def cap(self):
        self.indexed["constraints"]["doses[a]"] = "integral(u[a]) <= 0.1*a"
        self.plain["constraints"] |= {
            f"doses_{a}": f"integral(u_{a}) <= 0.1*{a + 1}" for a in range(self.ages)
        }

    def own_equation(self):
        """It takes the place of the general entry of the dynamics, and keeps the flows."""
        self.indexed["dynamics"][f"S[{self.names[-1]},1]"] = "0.05*sum(I)"
        state = f"S_{self.ages - 1}_0"
        self.terms[state] = [term for term in self.terms[state] if "tanh" not in term]
        self.flow(None, state, f"0.05*({' + '.join(f'I_{a}_{p}' for a, p in self.cells)})")
