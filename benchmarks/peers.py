"""Rosa and Torres's problem for other packages. maptor and rockit take it at order 1, with scaled states."""

import numpy as np

X0 = np.array([7779.28, 43511.9, 175.267, 78.4299])
LAMBDA, BETA, MU, K, DELTA, EPSILON, ALPHA1, ALPHA2 = 792.8571, 5e-4, 1 / 70, 0.15, 1.5, 0.00368, 0.3, 0.05
WEIGHT, HORIZON = 0.15 * 452.758, 5.0


def rates(S, L, I, T, u, beta=BETA):
    return (
        LAMBDA - beta * I * S - MU * S,
        beta * I * S + (1 - K) * DELTA * T - (MU + EPSILON) * L,
        EPSILON * L + K * DELTA * T - (MU + u + ALPHA1) * I,
        u * I - (MU + DELTA + ALPHA2) * T,
    )


def rates_and_cost(scaled, u):
    S, L, I, T = (size * x for size, x in zip(X0.tolist(), scaled, strict=True))
    of_scaled = [rate / size for rate, size in zip(rates(S, L, I, T, u), X0.tolist(), strict=True)]
    return of_scaled, I + WEIGHT * u**2


def by_odeint(u, beta):
    """LSODA by SciPy's fastest way to it, which stays in compiled code between the rates."""
    from scipy.integrate import odeint

    return odeint(lambda x, _: rates(*x, u, beta), X0, [0, HORIZON], rtol=1e-6)[-1]


def by_solve_ivp(u, beta):
    """The same LSODA, which returns to Python after each step."""
    from scipy.integrate import solve_ivp

    return solve_ivp(lambda _, x: rates(*x, u, beta), [0, HORIZON], X0, "LSODA", rtol=1e-6).y[:, -1]


def by_pycaputo(u, order, steps):
    """The final states. Of its methods of second order, this one is the fastest here for its error."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import ExplicitTrapezoidal
    from pycaputo.stepping import evolve

    method = ExplicitTrapezoidal(
        ds=(CaputoDerivative(order),) * len(X0),
        control=make_fixed_controller(HORIZON / steps, tstart=0, tfinal=HORIZON),
        source=lambda _, x: np.array(rates(*x, u)),
        y0=(X0,),
    )
    *_, last = evolve(method, dtinit=HORIZON / steps)
    return last.y


def by_maptor(tol, cap=None):
    import maptor

    problem = maptor.Problem("rosa-torres")
    phase = problem.set_phase(1)
    phase.time(initial=0.0, final=HORIZON)
    states, u = [phase.state(name, initial=1.0) for name in "SLIT"], phase.control("u", boundary=(0.0, 1.0))
    rates, cost = rates_and_cost(states, u)
    phase.dynamics(dict(zip(states, rates, strict=True)))
    problem.minimize(phase.add_integral(cost))
    if cap is not None:
        infectious = "SLIT".index("I")
        phase.path_constraints(states[infectious] <= cap / X0[infectious])
    phase.mesh([4, 4, 4], np.linspace(-1, 1, 4))
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
    solution = maptor.solve_adaptive(problem, error_tolerance=tol, nlp_options=options, show_summary=False)
    return solution.status["objective"]


def by_rockit(intervals):
    import rockit

    ocp = rockit.Ocp(T=HORIZON)
    states, u = [ocp.state() for _ in X0], ocp.control(order=1)
    rates, cost = rates_and_cost(states, u)
    for state, rate in zip(states, rates, strict=True):
        ocp.set_der(state, rate)
        ocp.subject_to(ocp.at_t0(state) == 1)
        ocp.set_initial(state, 1)
    ocp.subject_to(u >= 0)
    ocp.subject_to(u <= 1)
    ocp.add_objective(ocp.integral(cost))
    ocp.solver("ipopt", {"print_time": False, "expand": True, "ipopt": {"print_level": 0, "sb": "yes"}})
    ocp.method(rockit.DirectCollocation(N=intervals))
    return float(ocp.solve().value(ocp.objective))
