"""One adjoint equation for a family must be that of each member, which is derived from the entries alone."""

import math
import zlib
from itertools import product

import pytest
import sympy as sp
from indexed_models import Drawn, neighbour
from known import HERE
from sympy.core.function import AppliedUndef

import tbnlp
from tbnlp.formulas.tree import stem, subscripted, subscripts
from tbnlp.pmp.derivation.families import FamilySystem
from tbnlp.pmp.derivation.functions import sum_over
from tbnlp.pmp.derivation.system import OptimalitySystem

THREE_AGES = tbnlp.load(HERE / "cases" / "three-ages.toml")
NOW = 0.7


class Curves:
    """Gives each entry a curve of its own, and evaluates formulas with or without indices along those."""

    def __init__(self, problem, by_family, by_member):
        self.parameters = problem.parameters | {"horizon": problem.horizon}
        self.reindexing = by_family.lettering.reindexing
        self.definitions = {name.name: body for name, body in by_member.algebra.definitions.items()}

    def member(self, subscript, binding):
        for index, member in binding.items():
            offset = subscript.removeprefix(index)
            if subscript.startswith(index) and (not offset or offset[0] in "+-"):
                axis = self.reindexing.members.indices[index]
                place = neighbour(axis.members.index(member) + int(offset or 0), len(axis.members), axis.ends)
                return axis.ends if place is None else axis.members[place]
        return subscript

    def named(self, name, binding, time):
        if name in self.reindexing.conditions:
            index, members = self.reindexing.conditions[name]
            return float(binding[index] in members)
        if name in binding:
            return self.reindexing.members.indices[name].members.index(binding[name]) + 1
        if name.startswith(("nu_", "eta_", "c_")):
            return 0.6
        members = [self.member(each, binding) for each in subscripts(name)]
        if "zero" in members or None in members:
            return 0 if "zero" in members else math.nan
        entry = subscripted(stem(name), members)
        if entry in self.definitions:
            return self.value(self.definitions[entry], {}, time)
        phase = zlib.crc32(entry.encode()) % 1000
        return time if name == "t" else self.parameters.get(entry, 1 + math.sin(phase + time) / 2)

    def value(self, expression, binding, time=NOW):
        expression = sp.sympify(expression)
        if expression.is_Symbol:
            return self.named(expression.name, binding, time)
        if isinstance(expression, sum_over):
            body, *indices = expression.args
            axes = [self.reindexing.members.indices[index.name].members for index in indices]
            bindings = (binding | dict(zip(map(str, indices), each, strict=True)) for each in product(*axes))
            return sum(self.value(body, each, time) for each in bindings)
        parts = [self.value(each, binding, time) for each in expression.args]
        if isinstance(expression, AppliedUndef):
            return 0 if math.isnan(parts[0]) else self.named(expression.name, binding, parts[0])
        if expression.is_Mul and 0 in parts:
            return 0
        if expression.func.__name__ in ("step", "mod"):
            return float(parts[0] >= 0) if len(parts) == 1 else parts[0] % parts[1]
        return float(expression.func(*parts)) if parts else float(expression)


def assert_each_member_has_its_familys(problem):
    by_family, by_member = FamilySystem(problem), OptimalitySystem(problem)
    curves = Curves(problem, by_family, by_member)
    assert curves.value(by_family.hamiltonian, {}) == pytest.approx(curves.value(by_member.hamiltonian, {}))

    def formulas(system):
        found = {("adjoint", key): each for key, each in zip(system.states, system.state_slopes, strict=True)}
        found |= {
            ("final", key): each for key, each in zip(system.states, system.terminal_values, strict=True)
        }
        return found | {("slope", key): law.slope for key, law in system.laws.items()}

    general = {(kind, stem(key)): (key, formula) for (kind, key), formula in formulas(by_family).items()}
    for (kind, entry), own in formulas(by_member).items():
        key, formula = general[kind, stem(entry)]
        binding = dict(zip(subscripts(key), subscripts(entry), strict=True))
        assert curves.value(formula, binding) == pytest.approx(curves.value(own, {}), abs=1e-12), (
            kind,
            entry,
        )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_a_drawn_model(seed):
    indexed, _ = Drawn(seed).problems()
    assert_each_member_has_its_familys(indexed)


@pytest.mark.parametrize("ends", ["wrap", "reflect", "zero"])
def test_diffusion_needs_no_indicator_and_a_drift_against_a_wall_does(ends):
    line = tbnlp.load("diffusion").replace(indices={"x": {"count": 6, "ends": ends}})
    assert_each_member_has_its_familys(line)
    assert "when[" not in str(tbnlp.derive(line))
    drifting = line.replace(dynamics={"I[x]": "z[x]*(I[x-1] - I[x])"})
    assert_each_member_has_its_familys(drifting)
    assert ("when[" in str(tbnlp.derive(drifting))) == (ends == "reflect")


def test_the_contact_matrix_is_transposed_in_the_adjoint():
    text = str(tbnlp.derive(THREE_AGES))
    assert "beta*sum(C[b,a]*S[b]*(lambda_I[b] - lambda_S[b]), b)/N[a]" in text
    assert "v[a] = min(0.15, max(0, S[a]*lambda_S[a]/(10*N[a])))" in text
    assert text.count("D^0.9") == 2


def test_constraints_peaks_and_free_constants_keep_their_index():
    problem = THREE_AGES.replace(
        parameters={"k[a]": {"min": 0, "max": 1}},
        states={"S[a]": {"min": 0}, "I[old]": {"max": 0.1}},
        flows={"I[a] ->": "(gamma + k[a])*I[a]"},
        constraints={"cap[a]": "I[a] <= 0.1*N[a]", "v[a]*S[a] <= 0.1": "v[a]*S[a] <= 0.1"},
        minimize="sum(peak(I[a]) + k[a]^2 + I[a](5)) + integral(sum(v^2))",
    )
    assert_each_member_has_its_familys(problem)
    text = str(tbnlp.derive(problem))
    for line in [
        "eta_cap[a]*(I[a] - 0.1*N[a]) = 0",
        "2*k[a] + integral(-I[a]*lambda_I[a]) = 0",
        "eta_peak[a]",
    ]:
        assert line in text


def test_a_law_that_reads_other_members_has_no_closed_form():
    coupled = THREE_AGES.replace(minimize="integral(sum(I) + sum(v)^2)")
    assert_each_member_has_its_familys(coupled)
    assert "No closed form" in str(tbnlp.derive(coupled))


def test_members_of_different_orders_get_their_own_equations_unless_they_are_many():
    text = str(tbnlp.derive(THREE_AGES.replace(states={"S[old]": {"order": 0.5}})))
    assert "differ in their orders" in text and "D^0.5 lambda_S[old]" in text
    many = tbnlp.load("diffusion").set(x=40).replace(states={"S[1]": {"order": 0.5}})
    with pytest.raises(tbnlp.ProblemError, match="members of S differ in their orders"):
        tbnlp.derive(many)


@pytest.mark.slow
def test_the_derived_claim_passes_the_audit_and_a_transposed_one_does_not():
    assert not tbnlp.audit(THREE_AGES.replace(claim=tbnlp.derive(THREE_AGES).claim())).findings
    claim = {
        "derivative": "right",
        "costates": {"S[a]": "p[a]", "I[a]": "q[a]"},
        "adjoint": {
            "p[a]": "force[a]*(q[a] - p[a]) - v[a]*p[a]",
            "q[a]": "harm[a] - gamma*q[a] + beta*sum(C[b,a]*S[b]*(q[b] - p[b]))/N[a]",
        },
        "control": {"v[a]": "min(0.15, max(0, S[a]*p[a]/(10*N[a])))"},
    }
    assert not tbnlp.audit(THREE_AGES.replace(claim=claim)).findings
    claim["adjoint"]["q[a]"] = claim["adjoint"]["q[a]"].replace("C[b,a]", "C[a,b]")
    (finding,) = tbnlp.audit(THREE_AGES.replace(claim=claim)).findings
    assert finding.affects == ("q[child]", "q[adult]", "q[old]")
