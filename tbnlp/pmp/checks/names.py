"""What the checks are called. The report prints these names, and a second opinion finds a check by them."""

OBJECTIVE = "objective"
ALL_STATES = "states"
"""It stands for the checks of all states where those cannot be made. So do the next two for theirs."""
ALL_COSTATES = "costates"
ALL_CONTROLS = "controls"

_CONSTRAINT = "constraint "


def of_state(state: str) -> str:
    return f"state {state}"


def of_costate(state: str) -> str:
    return f"costate {state}"


def of_control(control: str) -> str:
    return f"control {control}"


def of_hold(control: str) -> str:
    return f"hold of {control}"


def of_free_constant(name: str) -> str:
    return name if name in ("horizon", "order") else f"parameter {name}"


def of_constraint(key: str) -> str:
    return _CONSTRAINT + key


def is_of_constraint(name: str) -> bool:
    return name.startswith(_CONSTRAINT)
