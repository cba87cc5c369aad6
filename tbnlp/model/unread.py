"""The parameters that no formula of a problem reads, and what each was probably meant to be.

Such a parameter changes no result. So `alpha = 0.9`, meant as the order, gives a plausible answer at order 1.
An index whose number is not the one that its members' names suggest gets a warning too.
"""

import re
from dataclasses import replace

from tbnlp.errors import ProblemWarning
from tbnlp.formulas.tree import stem
from tbnlp.model.data.misnamed import ORDER_NAME
from tbnlp.model.statement import START, Statement, names_in, reached
from tbnlp.model.sums import read_as_numbers
from tbnlp.model.values import ProblemValues

_ORDER_OF_ONE = re.compile(rf"{ORDER_NAME.pattern}_?(?P<suffix>\w+)")
_LETTER = re.compile(
    r"[a-zα-ωϑ]|(?:var)?(?:beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|xi|rho|sigma|tau|phi|chi|psi"
    r"|omega)"
)
"""Some paper has used each of these for the order, and far more have used it for a rate."""
_LEAST_USUAL_ORDER = 0.5
"""Models of epidemics hardly go below this order, while most of their rates do."""
_HORIZON_NAME = re.compile(r"T|(?i:t_?(?:f|fin|final|end|max)|(?:final|end)_?time|(?:time_?)?horizon)")
_START_NAME = re.compile(r"t_?0|(?i:t_?(?:start|init|initial)|(?:start|initial)_?(?:time|year)|start)")
_INITIAL_NAME = re.compile(r"(?!R_?0)(?P<state>\w+?)_?(?:0|init)")
"""R0 is the reproduction number, even beside a state R."""


def names_with_effect(written: Statement) -> set[str]:
    """All that the problem's formulas read, directly or through parameters and definitions."""
    return reached(names_in(replace(written, parameters={}, definitions={})), _reads(written))


def unread_warnings(plain: Statement, values: ProblemValues, lead: str = "") -> dict[str, ProblemWarning]:
    """One for each parameter or family that nothing reads, in their order. Each begins with `lead`."""
    statement = plain.as_written
    with_effect = names_with_effect(statement)
    keys = {stem(key): key for key in statement.general_keys("parameters")}
    if with_effect.issuperset(keys):
        return {}
    reads = _reads(statement)
    readers: dict[str, list[str]] = {name: [] for name in reads if name not in with_effect}
    for reader in readers:
        for name in reads[reader] & readers.keys():
            readers[name].append(reader)

    # One that reads the order, or anything else but fixed parameters, cannot be meant as the order.
    not_fixed = {START, *statement.slots}.difference(statement.parameters).union(statement.free)

    def warning(name: str) -> ProblemWarning:
        cause, mend = "no formula of the problem reads it", "Use it or remove it."
        if readers[name]:
            cause = f"it is read only by {', '.join(readers[name])}, which the problem does not use"
            mend = "Use or remove them together."
        is_number = name in statement.parameters and not_fixed.isdisjoint(reached([name], reads))
        if is_number and (role := _likely_role(statement, values, name)):
            mend = f"If it is meant as the {role} Otherwise use it or remove it."
        message = f"{lead}parameters.{keys[name]}: {cause}, so it has no effect. {mend}"
        return ProblemWarning(message, names=reached([name], readers))

    return {name: warning(name) for name in keys if name in readers}


def numeral_warnings(written: Statement, lead: str = "") -> dict[str, ProblemWarning]:
    """One for each index with members such as 0, 1 and 2, which a formula takes as a number."""
    found = {}
    for index, axis in written.members.indices.items():
        if not axis.is_count and all(map(str.isdecimal, axis.members)) and index in read_as_numbers(written):
            found[index] = ProblemWarning(
                f"{lead}indices.{index}: alone in a formula, {index} is its member's place, 1 to "
                f"{len(axis.members)}, and not its name, {axis.members[0]} to {axis.members[-1]}. "
                f'For the names as numbers, list them under a parameter such as "level[{index}]".'
            )
    return found


def _reads(statement: Statement) -> dict[str, set[str]]:
    """The names in each parameter and definition. Those have an effect only through what reads them."""
    reads: dict[str, set[str]] = {}
    for key, part in {**statement.parameters, **statement.definitions}.items():
        reads.setdefault(stem(key), set()).update(names_in(part))
    return reads


def _likely_role(statement: Statement, values: ProblemValues, name: str) -> str | None:
    """The role that a parameter's name and value suggest, if any, and how to give it that role."""

    def at_top(key: str) -> str:
        how = "move it" if name == key else f'write {key} = "{name}"'
        return f"{key}, {how} above the first [table]."

    value, horizon = values.value_of(name), values.value_of("horizon")
    initial = _INITIAL_NAME.fullmatch(name)
    if initial and (state := initial["state"]) in statement.states:
        return f'initial value of {state}, write {state} = "{name}" under [states].'
    if _HORIZON_NAME.fullmatch(name):
        return at_top("horizon") if value > values.start else None
    if _START_NAME.fullmatch(name):
        if "horizon" in statement.free or horizon > value:
            return at_top(START)
        return f"{at_top(START)} The horizon is the final time, and would then be {value + horizon:.12g}."
    if not 0 < value <= 1:
        return None
    is_ordinary = statement.order == 1 and all(state.order is None for state in statement.states.values())
    is_likely = is_ordinary and _LEAST_USUAL_ORDER <= value < 1
    if ORDER_NAME.fullmatch(name) or (is_likely and _LETTER.fullmatch(name)):
        return at_top("order")
    of_one = _ORDER_OF_ONE.fullmatch(name)
    if of_one and (of_one["suffix"] in statement.states or (is_likely and of_one["suffix"].isdecimal())):
        return f'order of one state, write order = "{name}" beside its initial value.'
    return None
