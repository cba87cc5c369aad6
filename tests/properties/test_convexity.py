"""Convexity is claimed where the textbook rules prove it, and never where a midpoint could break it."""

import math

import casadi as ca
import numpy as np
import pytest
from known import problem

import tbnlp
from tbnlp.formulas.compiled import NO_NUMBERS, NO_SYMBOLS, RowFunction
from tbnlp.formulas.intervals import _RULES, Interval, range_of
from tbnlp.model.points import clock
from tbnlp.model.problem import values_of
from tbnlp.properties.convexity import is_convex

pytestmark = pytest.mark.filterwarnings("ignore:.*no formula of the problem reads it")

FREE = {"min": -2, "max": 2}


def regulator(cost="integral(x^2 + u^2)", **changes):
    """y is at least 0, z at most 0, and v lies between 1 and 2. x and u have no bounds."""
    stated = {
        "horizon": 4,
        "order": 0.8,
        "parameters": {"w": 2.0, "r": 0.1, **changes.pop("parameters", {})},
        "states": {"x": 1, "y": {"initial": 1, "min": 0}, "z": {"initial": -1, "max": 0}},
        "controls": {"u": {}, "v": {"min": 1, "max": 2}},
        "dynamics": {"x": changes.pop("rate", "-x + u"), "y": "v - y", "z": "-z - v"},
    }
    for table in ("states", "controls"):
        stated[table] |= changes.pop(table, {})
    goal = {} if "maximize" in changes else {"minimize": cost}
    return tbnlp.Problem(**stated, **goal, **changes)


def proved(*arguments, **changes):
    return is_convex(values_of(regulator(*arguments, **changes)))


CONVEX_INTEGRANDS = """
    x; x^2 + x*u + u^2; x^2 + 2*x*u + u^2; exp(x) + x^2 + x*u + u^2; exp(-r*t)*(x^2 - x*u + u^2)
    w*(x - sin(t))^2; (1 + t^2)*u^2; t*u^2; (1 - t + t^2)*u^2; (horizon - t)^(order - 1)*u^2; u^2/sqrt(t)
    (1 + cos(t))*x^4; step(t - 1)*u^2; step(t - 1)*sqrt(t - 1)*u^2; u^2/Gamma(order); y^3; 1/y; -1/z; -z^3
    y^1.5; y^w; -log(u); -sqrt(x); abs(x - u); max(x - 1, 0)^2; -min(x, u, 1 - x^2); cosh(x); 2^x; exp(x^2)
    (x^2 + 1)^2; -tanh(v); -v^(1 - w)/(1 - w); (x - x(t - 1))^2; (x - u)*(x - u); sin(t)*x; 1/sqrt(y)
    (w - 2)*x*u
"""
OTHER_INTEGRANDS = """
    -x^2; x*u; sin(x); abs(x^2 - 1); (x^2 - 1)^2; x^3; 1/x; 1/x^2; 1/z; z^3; x^2 + 2.000001*x*u + u^2
    (r - w)*u^2; 1e12*x^2 + 3*x*u + 1e-12*u^2; 1e12*x^2 - 1e-12*u^2; cos(t)*u^2; (t - 0.001)*u^2
    (x^2 - 1)^1.5; -log(x^2 - 1); (1 - 2*exp(-((t - 1.2345)/1e-6)^2))*u^2
    (1 - 2*step(t - 1)*step(1.000001 - t))*u^2; step(x); min(x^2, 1); sqrt(y); exp(-x^2); tanh(x); -tanh(x)
    v*x^2; y(t - 1)^3; x*x(t - 1); -abs(x); log(1 + x^2); y^v; u^2/(t - 1); sqrt(abs(x))
    (w - 2)*log(x^2 - 1); x^2 + t*x*u + u^2; max(x, -x^2); -sqrt(x^2 + 1); (-log(y))^2; sqrt(x)^-2
    (x^0.5)^-4
"""


def listed(text):
    return [each.strip() for line in text.strip().splitlines() for each in line.split(";")]


@pytest.mark.parametrize("integrand", listed(CONVEX_INTEGRANDS))
def test_convex_integrands(integrand):
    assert proved(f"integral({integrand})")
    assert proved(maximize=f"-integral({integrand})")


@pytest.mark.parametrize("integrand", listed(OTHER_INTEGRANDS))
def test_other_integrands(integrand):
    assert not proved(f"integral({integrand})")


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        ("final(x)^2 + final(x)*x(2) + x(2)^2 + w*peak(abs(u))", True),
        ("integral(u^2)^2/horizon + exp(peak(x))", True),
        ("max(integral(u^2), final(x)) - log(final(y))", True),
        ("1/integral(v) + integral(u^2)/integral(1 + t)", True),
        ("integral(u^2)/integral(v)", False),
        ("integral(u)*final(x)", False),
        ("integral(x^2 - 1)^2", False),
        ("peak(x)^2", False),
        ("-peak(x)", False),
        ("sqrt(integral(u^2) + final(y))", False),
        ("step(final(x))", False),
    ],
)
def test_functions_of_functionals(cost, expected):
    assert proved(cost) is expected


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        ("final(x) == 2*x(1) + integral(t*u)", True),
        ("x^2 + u^2 <= 4 + t", True),
        ("1 >= integral(u^2)", True),
        ("sqrt(y) >= u", True),
        ("-1 <= x + u <= 1", True),
        ("peak(x) <= 3", True),
        ("final(x)^2 == 1", False),
        ("integral(u^2) == 1", False),
        ("x^2 >= 1", False),
        ("1 <= x^2 <= 4", False),
        ("peak(x) >= 3", False),
        ("x*u <= 1", False),
    ],
)
def test_constraints(constraint, expected):
    assert proved(constraints={"c": constraint}) is expected


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("sin(t)*x(t - 1) + u(t - 0.5)/w + step(t - 1)*(x/w) + t^2", True),
        *((rate, False) for rate in ("x*u", "abs(u)", "step(x)", "x(t - 1)^2", "u*x(t - 1)", "1/y", "u^2")),
    ],
)
def test_dynamics(rate, expected):
    assert proved(rate=rate) is expected


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"rate": "u + k"}, True),
        ({"cost": "k^2 + k^4 + integral((u - k)^2)", "states": {"x": "2*k"}}, True),
        ({"controls": {"u": {"max": "3 - k^2"}}}, True),
        ({"rate": "u - k*x"}, False),
        ({"cost": "integral(k*u^2)"}, False),
        ({"cost": "k^3"}, False),
        ({"cost": "integral(s*u)", "parameters": {"s": "k"}}, False),
        ({"states": {"x": "k^2"}}, False),
        ({"controls": {"u": {"max": "k^2"}}}, False),
        ({"cost": "integral(u^3)", "controls": {"u": {"min": "k + 1"}}}, False),
        ({"rate": "u - x(t - 2 - k)"}, False),
        ({"rate": "u + step(t - 2 - k)"}, False),
    ],
)
def test_free_parameters(changes, expected):
    parameters = {"k": FREE, **changes.get("parameters", {})}
    assert proved(**changes | {"parameters": parameters}) is expected


def test_a_free_horizon_or_order_proves_nothing():
    for name in ("horizon", "order"):
        assert not is_convex(values_of(regulator().set({name: {"min": 0.5, "max": 1}})))


def test_a_control_that_is_not_chosen_is_a_constant():
    bilinear = {"cost": "integral(v*u^2)", "rate": "u - v*x"}
    assert proved(**bilinear, controls={"v": {"active": False, "baseline": 1}})
    assert not proved(**bilinear, controls={"v": {"active": False, "baseline": -1, "min": 0}})
    pinned = regulator(**bilinear, controls={"v": {"min": 2, "max": "w"}})
    assert is_convex(values_of(pinned))
    assert not is_convex(values_of(pinned.set(w=3)))


def test_the_numbers_decide_in_one_model():
    weighted = regulator("integral(x^2 + w*x*u + u^2 + (r - t)*v^2)", start=-5).set(horizon=0)
    changes = [{}, {"w": 2.1}, {"w": -1}, {"r": -0.1}, {"horizon": 1}]
    verdicts = [is_convex(values_of(weighted.set(each))) for each in changes]
    assert verdicts == [True, False, True, False, False]


def test_a_users_function_is_a_weight_or_a_forcing_at_most():
    functions = {"f": lambda a: ca.fmin(ca.sqrt(a), 2)}
    assert proved("integral(f(w)*(x - f(t))^2)", rate="u + f(t)*x", functions=functions)
    assert not proved("integral(-f(x))", functions=functions)
    assert not proved(rate="f(u)", functions=functions)


@pytest.mark.parametrize("rows", [3, 50])
def test_a_table_as_a_weight(rows):
    for last, expected in ((0.0, True), (-0.01, False)):
        table = {"times": np.linspace(0, 4, rows).tolist(), "values": [1.0] * (rows - 1) + [last]}
        assert proved("integral(price*u^2)", rate="u - price*x", inputs={"price": table}) is expected


def test_known_problems():
    convex = ["fractional-lq", "bryson-denham", "fractional-delay", "optima/log-of-unbounded-control"]
    others = ["rosa-torres", "shi", "minimum-time", "optima/two-wells-saddle", "optima/saturating-spend"]
    assert [name for name in convex + others if is_convex(values_of(problem(name)))] == convex


def drawn_formula(generator, depth):
    if depth == 0:
        return generator.choice(["x", "y", "z", "u", "v", "t", "(x - u)", "(y + 1)", "0.5", "(t - 1)"])
    shapes = "A+B A+B A-B A*B A/B -A max(A,B) min(A,B) A^2 A^2 A^3 A^4 A^1.5 A^-1 A^-2 A^-0.5 2^A"
    functions = "exp(A) log(A) sqrt(A) abs(A) cosh(A) sinh(A) tanh(A) atan(A) erf(A) sin(A)"
    shape = generator.choice(shapes.split() + functions.split())
    a, b = (drawn_formula(generator, generator.integers(depth)) for _ in "AB")
    return f"({shape.replace('A', a).replace('B', b)})"


def test_no_midpoint_breaks_a_claim():
    generator = np.random.default_rng(31)
    claims = 0
    for _ in range(250):
        formula = drawn_formula(generator, depth=4)
        try:
            values = values_of(regulator(f"peak({formula})"))
        except tbnlp.ProblemError:  # As for log(0.5 - 0.5).
            continue
        if not is_convex(values):
            continue
        claims += 1
        model = values.model
        body = RowFunction(model.point, model.p, model.atoms_of("peak")[0].body)
        times = clock(generator.uniform(0, 4, 500))
        ends = generator.uniform(np.fmax(values.lower, -3), np.fmin(values.upper, 3), (2, 500, 5))
        a, b, middle = (body(np.hstack([times, each]), values.p) for each in (*ends, ends.mean(axis=0)))
        has_values = np.isfinite(a) & np.isfinite(b)
        a, b, middle = a[has_values], b[has_values], middle[has_values]
        assert np.all(middle <= a / 2 + b / 2 + 1e-10 * (1 + abs(a) + abs(b))), formula
    assert claims > 60


@pytest.mark.parametrize("code", _RULES)
def test_a_range_holds_every_value(code):
    generator = np.random.default_rng(code)
    symbols = ca.SX.sym("a", _RULES[code].__code__.co_argcount)
    operation = (ca.SX.unary if symbols.numel() == 1 else ca.SX.binary)(code, *symbols.nonzeros())
    function = RowFunction(symbols, NO_SYMBOLS, operation)
    ends = [-math.inf, -7.0, -2.0, -1.0, -0.5, 0.0, 0.0, 0.5, 1.0, 2.0, 3.0, math.inf]
    for _ in range(150):
        lower, upper = np.sort(generator.choice(ends, (2, symbols.numel())), axis=0)
        lower, upper = np.minimum(lower, 9), np.maximum(upper, -9)
        taken = function(
            generator.uniform(lower.clip(min=-9), upper.clip(max=9), (32, len(lower))), NO_NUMBERS
        )
        taken = taken[np.isfinite(taken)]
        with np.errstate(all="ignore"):
            least, most = range_of(code, *map(Interval, lower, upper))
        rounding = 1e-14 * abs(taken)
        assert np.all((least <= taken + rounding) & (taken - rounding <= most)), (lower, upper)
