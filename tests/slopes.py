"""Problems of one state and one control, and the check of sensitivities that are known."""

import pytest

import tbnlp

schemes = pytest.mark.parametrize("options", [{}, {"tol": 1e-6}], ids=["default", "gauss"])


def steered(rate, minimize, *, x=0, u=None, horizon=1, **keys):
    return tbnlp.Problem(
        horizon=horizon,
        states={"x": x},
        controls={"u": u or {}},
        dynamics={"x": rate},
        minimize=minimize,
        **keys,
    )


def assert_slopes(solution, right, *, share=None):
    """No error is above `share` of the largest slope. The default is what the scheme should reach."""
    slopes, errors = solution.sensitivity(), solution.sensitivity_errors()
    assert list(errors) == list(slopes)
    most = (share or (0.05 if solution.method == "l1" else 1e-4)) * max(map(abs, right.values()))
    for name, slope in right.items():
        assert abs(slopes[name] - slope) <= 3 * errors[name] + 1e-15, name
        assert errors[name] <= most, name
