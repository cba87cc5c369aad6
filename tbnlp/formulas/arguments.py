"""How many arguments a call takes, and what the writer of more or fewer has probably meant."""

from collections.abc import Callable
from dataclasses import dataclass

from tbnlp.errors import NUMBER_WITH_COMMAS, comma_mend
from tbnlp.formulas.tree import Node

NO_LIMITS = "integral has no limits: it covers the whole horizon."

_IN_WORDS = {1: "one", 2: "two", 3: "three"}
_SHOWN_CHARACTERS = 120
"""A mend repeats a part of a formula only up to about a line."""


def _remove_the_rest(call: Node) -> str:
    return "Remove the extra arguments."


@dataclass(frozen=True)
class Arguments:
    """How many arguments a call takes.

    `if_too_few` is the advice for a call with fewer, and `if_too_many` makes that for one with more.
    """

    count: int
    or_more: bool = False
    if_too_few: str = ""
    if_too_many: Callable[[Node], str] = _remove_the_rest

    def check(self, call: Node) -> None:
        """Refuse a call with the wrong number of arguments."""
        given = len(call.parts)
        if given == self.count or (self.or_more and given > self.count):
            return
        number = _IN_WORDS.get(self.count, str(self.count))
        if self.or_more:
            number += " or more"
        noun = "argument" if number == "one" else "arguments"
        mend = self.if_too_few if given < self.count else self._for_too_many(call)
        raise call.error(f"{call.label} takes {number} {noun}", mend)

    def _for_too_many(self, call: Node) -> str:
        as_decimals = decimal_mend(call, self.count)
        if as_decimals is None:
            return self.if_too_many(call)
        could_be_both = call.label == "log" and call.parts[-1].kind == "number"  # As in log(8,2).
        return f"{as_decimals} {self.if_too_many(call)}" if could_be_both else as_decimals


ONE_ARGUMENT = Arguments(1)


def decimal_mend(call: Node, count: int) -> str | None:
    """The advice on commas within numbers, if those could explain all the arguments beyond `count`."""
    text = call.source.text
    commas = [text.index(",", part.end) for part in call.parts[:-1]]
    mends = []
    for number in NUMBER_WITH_COMMAS.finditer(text, call.start, call.end):
        own = [position for position in commas if number.start() < position < number.end()]
        if own and (mend := comma_mend(number.group())):
            mends += [mend] * len(own)
    surplus = len(call.parts) - count
    if not 0 < surplus <= len(mends):
        return None
    link = " " if surplus == len(mends) else " Or else: "
    return link.join(dict.fromkeys(mends))


def for_log(call: Node) -> str:
    argument, base, *_ = call.parts
    return f"For another base, write log({_shown(argument)})/log({_shown(base)})."


def for_atan(call: Node) -> str:
    return "For the angle of a point, write atan2(y, x)."


def for_step(call: Node) -> str:
    return "For a switch at the time a, write step(t - a), and for one from a to b, step(t - a)*step(b - t)."


def _for_integral(call: Node) -> str:
    integrand, *others = call.parts
    whole = f"{NO_LIMITS} Write integral({_shown(integrand)})"
    return f"{whole}, or for a part of it integral({_within(integrand, others)})."


def _for_peak(call: Node) -> str:
    body, *others = call.parts
    if len(others) == 1 and others[0].kind != "number" and others[0].label != "t":
        return f"For the larger of two, write peak(max({_shown(body)}, {_shown(others[0])}))."
    whole = f"peak has no limits: it covers the whole horizon. Write peak({_shown(body)})"
    return f"{whole}, or for a part of it, if the peak there is above 0, peak({_within(body, others)})."


def _for_an_end(call: Node) -> str:
    body, other, *_ = call.parts
    alone = f"Write {call.label}({_shown(body)})"
    if other.kind == "number" and body.kind == "name":
        return f"{alone}, or for the value at that time {body.label}({_shown(other)})."
    if other.kind == "number" or other.label in ("t", "start", "horizon"):
        return f"{alone}, which needs no time."
    return f"{alone}, or for a sum {call.label}({' + '.join(_shown(part) for part in call.parts)})."


OF_FUNCTIONALS = {
    "integral": Arguments(1, if_too_many=_for_integral),
    "peak": Arguments(1, if_too_many=_for_peak),
    "final": Arguments(1, if_too_many=_for_an_end),
    "initial": Arguments(1, if_too_many=_for_an_end),
}


def _within(body: Node, others: list[Node]) -> str:
    """The body, switched off outside the limits among the other arguments, or else outside a and b."""
    limits = [part for part in others if part.label not in ("t", "dt")]
    first, last = map(_as_factor, limits) if len(limits) == 2 else ("a", "b")
    return f"{_as_factor(body)}*step(t - {first})*step({last} - t)"


def _as_factor(node: Node) -> str:
    return f"({_shown(node)})" if node.kind == "sum" else _shown(node)


def _shown(node: Node) -> str:
    return node.text if len(node.text) <= _SHOWN_CHARACTERS else "..."
