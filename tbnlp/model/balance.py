"""The flows of any problem: those that it states, and those that its `dynamics` imply.

For each state x, the flows that are found satisfy

    the rate of x = (what arrives at x) - (what leaves x).

A right-hand side is a sum of *gains* and *losses*. A gain of one state that equals a loss of another is a
flow between the two, and what finds no partner comes from outside or goes there. Each step rewrites terms
into others with the same sum, so a poor pairing makes a clumsy diagram, but never a false one.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from graphlib import TopologicalSorter
from itertools import chain
from typing import NamedTuple

from tbnlp.errors import ProblemError
from tbnlp.formulas.parser import parse, parse_table
from tbnlp.formulas.tree import IndexedText, Node, stem, subscripts
from tbnlp.model.family_equations import explicit_table
from tbnlp.model.flows import OUTSIDE, stated_flows
from tbnlp.model.lettering import typed
from tbnlp.model.members import Subscript
from tbnlp.model.reindexing import Reindexing
from tbnlp.model.statement import Statement, names_in, reached

_MOST_STATES = 30
"""With a family as one. A page has no room for more boxes."""
_MOST_NODES = 3000
"""In the trees of all rates together. That is some ten pages of equations."""
_MOST_PRODUCTS = 64
"""A formula that multiplies out to more is compared as it stands. Each bracket can double them."""
_MOST_MULTIPLICATIONS = 500_000
"""Of monomials, in all. They take a few seconds, and a paper's model needs under a thousand."""
_MOST_WORK = 1_000_000
"""The terms and factors that a way of pairing looks at: enough for 100 flows. The rest stays unpaired."""
_DIGITS = 12
"""To which two coefficients agree if they are the same, but for rounding."""
_TOO_LONG = "diagram: the rates are too long to be drawn."


class Transfer(NamedTuple):
    """A flow that leaves its `source` at this `rate`. If it takes time, its `target` gets `arrival`.

    One that `is_exception` names members, and for those takes the place of a more general one.
    """

    source: str
    target: str
    rate: Node
    arrival: Node | None = None
    is_exception: bool = False


class Balance(NamedTuple):
    """The `transfers` add up to the rate of each state, but for the members that stand `apart`.

    Those have an entry of `dynamics` beside their family's. `definitions` has those that the transfers read.
    """

    transfers: list[Transfer]
    apart: list[str]
    definitions: dict[str, Node]


def balance(written: Statement) -> Balance:
    """Of a statement as it was written."""
    count = len(set(map(stem, written.states)))
    if count > _MOST_STATES:
        raise ProblemError(
            f"diagram: the model has {count} states, and a diagram has room for {_MOST_STATES}. "
            'Write those that are alike as a family with [indices], such as "S[a]", which is one box.'
        )
    reindexing = Reindexing(written)
    rates = parse_table(explicit_table(written.dynamics, reindexing), "dynamics")
    entries = {key: set(written.members.named(key, key)) for key in rates}
    apart = [key for key, own in entries.items() if any(own < others for others in entries.values())]
    rates = {key: rate for key, rate in rates.items() if key not in apart}
    stated = list(_stated(written, reindexing))
    if sum(map(_size, [*rates.values(), *(flow.rate for flow in stated)])) > _MOST_NODES:
        raise ProblemError(f"{_TOO_LONG} Name their parts under [definitions].")
    transfers = stated + (_Pairing(written, rates, reindexing).transfers() if rates else [])
    read = _read_by(written, (tree for flow in transfers for tree in (flow.rate, flow.arrival) if tree))
    named = {key: formula for key, formula in written.definitions.items() if stem(key) in read}
    return Balance(transfers, apart, parse_table(explicit_table(named, reindexing), "definitions"))


def has_compartments(written: Statement) -> bool:
    """Whether its states hold something that moves between them. Those of x' = v, v' = u do not."""
    if written.flows or written.epidemic:
        return True
    between = (flow for flow in balance(written).transfers if flow.source and flow.target)
    return any(stem(flow.source) in _read_by(written, [flow.rate]) for flow in between)


def _stated(written: Statement, reindexing: Reindexing) -> Iterator[Transfer]:
    """The more general come first."""
    members = written.members
    fewest_named: dict[tuple[str, str], int] = {}
    for flow in sorted(stated_flows(written), key=lambda flow: flow.named_members(members)):
        named = flow.named_members(members)
        rivals = [fewest_named.setdefault(sides, named) for _, sides in flow.joined(members)]
        rate = typed(flow.rate)
        if written.indices:
            rate = reindexing.explicit(rate, flow.indices(members))
        is_exception = min(rivals, default=named) < named
        yield Transfer(flow.source, flow.target, parse(rate, flow.place), is_exception=is_exception)


def _read_by(written: Statement, trees: Iterable[Node]) -> set[str]:
    """The names and families that these read, also through definitions."""
    reads: dict[str, set[str]] = defaultdict(set)
    for key, formula in written.definitions.items():
        reads[stem(key)] |= names_in(formula)
    return reached((stem(part.label) for tree in trees for part in tree.mentions()), reads)


def _size(node: Node) -> int:
    return sum(1 for _ in node.walk())


# Terms.


class _Factor(NamedTuple):
    sign: str
    """Either * or /."""
    node: Node


@dataclass(frozen=True, eq=False)
class _Summand:
    """A product that the rate of a `state` gains or loses."""

    state: str
    is_gain: bool
    factors: tuple[_Factor, ...]

    def without(self, factors: Iterable[_Factor]) -> "_Summand":
        dropped = set(factors)
        return replace(self, factors=tuple(each for each in self.factors if each not in dropped))

    @property
    def text(self) -> str:
        return _product_text(self.factors)


def _terms(node: Node, state: str, *, is_gain: bool = True) -> Iterator[_Summand]:
    """Those of a sum. No bracket within a product is opened."""
    if node.kind == "sum":
        for sign, part in node.signed_parts():
            yield from _terms(part, state, is_gain=is_gain == (sign != "-"))
        return
    factors, unread = [], [_Factor("*", node)]
    while unread:
        sign, part = unread.pop()
        if part.signs == ("-",):
            is_gain = not is_gain
            unread.append(_Factor(sign, part.parts[0]))
        elif part.kind == "product":
            inner = [
                _Factor("/" if (own == "/") != (sign == "/") else "*", p) for own, p in part.signed_parts()
            ]
            unread += reversed(inner)
        elif not _is_one(part):
            factors.append(_Factor(sign, part))
    yield _Summand(state, is_gain, tuple(factors))


def _is_one(node: Node) -> bool:
    return node.kind == "number" and float(node.label) == 1


def _product_text(factors: Sequence[_Factor]) -> str:
    text = "".join(
        f"{sign}({node.text})" if node.kind == "sum" else sign + node.text for sign, node in factors
    )
    return text[1:] if text.startswith("*") else f"1{text}"


def _edited(node: Node, new_text: Callable[[Node], str | None]) -> str:
    """The text of a formula, with a new one for each part for which there is one."""
    if (text := new_text(node)) is not None:
        return text
    text, position = "", node.start
    for part in node.parts:
        text += node.source.text[position : part.start] + _edited(part, new_text)
        position = part.end
    return text + node.source.text[position : node.end]


# Formulas multiplied out, by which two spellings are seen to be the same.

_Monomial = frozenset[tuple[int, int]]
"""The number of each atom in a product, with its power. An atom is what cannot be multiplied out."""
_Polynomial = Mapping[_Monomial, float]
_ONE: _Polynomial = {frozenset(): 1.0}


class _Expansions:
    """Formulas multiplied out, through the `meanings` of their names."""

    def __init__(self, meanings: Mapping[str, Node]) -> None:
        self._meanings = meanings
        self._atoms: dict[object, int] = {}
        self._multiplications = 0
        self.of = cache(self._of)
        self.of_term = cache(self._of_term)
        self.key = cache(self._key)
        reads = {name: {part.label for part in tree.mentions()} for name, tree in meanings.items()}
        for name in TopologicalSorter(reads).static_order():  # So a long chain makes no deep recursion.
            if name in meanings:
                self.of(meanings[name])

    def _key(self, factor: _Factor) -> _Monomial:
        """The same for factors that are the same."""
        return frozenset([(self._number(self.of(factor.node)), 1 if factor.sign == "*" else -1)])

    def _of(self, node: Node) -> _Polynomial:
        if node.kind == "number":
            return {frozenset(): float(node.label)} if float(node.label) else {}
        if node.kind == "name" and node.label in self._meanings:
            return self.of(self._meanings[node.label])
        if node.kind not in ("sum", "product"):
            return self._atom((node.kind, node.label, *(self._number(self.of(part)) for part in node.parts)))
        total: dict[_Monomial, float] = defaultdict(float)
        for term in _terms(node, OUTSIDE):
            for monomial, coefficient in self.of_term(term).items():
                total[monomial] += coefficient if term.is_gain else -coefficient
        return self._bounded({monomial: c for monomial, c in total.items() if c})

    def _of_term(self, term: _Summand) -> _Polynomial:
        """Without its sign."""
        return reduce(self._times, map(self._of_factor, term.factors), _ONE)

    def _of_factor(self, factor: _Factor) -> _Polynomial:
        value = self.of(factor.node)
        if factor.sign == "*":
            return value
        if len(value) != 1:
            return {self.key(factor): 1.0}
        return {frozenset((atom, -power) for atom, power in m): 1 / c for m, c in value.items()}

    def _times(self, first: _Polynomial, second: _Polynomial) -> _Polynomial:
        if len(first) * len(second) > _MOST_PRODUCTS:
            return self._atom(("product", self._number(first), self._number(second)))
        self._multiplications += len(first) * len(second)
        if self._multiplications > _MOST_MULTIPLICATIONS:
            raise ProblemError(f"{_TOO_LONG} State them under [flows], which are not multiplied out.")
        total: dict[_Monomial, float] = defaultdict(float)
        for one, a in first.items():
            for other, b in second.items():
                powers = Counter(dict(one))
                powers.update(dict(other))
                total[frozenset(each for each in powers.items() if each[1])] += a * b
        return {monomial: c for monomial, c in total.items() if c}

    def _bounded(self, value: _Polynomial) -> _Polynomial:
        return value if len(value) <= _MOST_PRODUCTS else self._atom(("sum", self._number(value)))

    def _atom(self, name: object) -> _Polynomial:
        return {frozenset([(self._atoms.setdefault(name, len(self._atoms)), 1)]): 1.0}

    def _number(self, value: _Polynomial) -> int:
        return self._atoms.setdefault(frozenset(value.items()), len(self._atoms))

    def leading(self, term: _Summand) -> list[_Monomial]:
        """Its monomials that have the term's own sign: those of f in (1 - p)*f."""
        return [monomial for monomial, coefficient in self.of_term(term).items() if coefficient > 0]

    def ratio(self, part: _Summand, whole: _Summand) -> float:
        """The number by which one is a multiple of the other, or else 0."""
        above, below = self.of_term(part), self.of_term(whole)
        if above.keys() != below.keys():
            return 0
        ratios = {float(f"{above[monomial] / below[monomial]:.{_DIGITS}g}") for monomial in below}
        return ratios.pop() if len(ratios) == 1 else 0


def _meanings(written: Statement, reindexing: Reindexing) -> dict[str, Node]:
    """The definitions, and the parameters that are formulas of others, where they hold for all members."""
    named = {**written.parameters, **written.definitions}
    keys = Counter(map(stem, named))
    general = {key: f for key, f in named.items() if isinstance(f, str) and keys[stem(key)] == 1}
    trees = parse_table(explicit_table(general, reindexing), "definitions")
    return {key: tree for key, tree in trees.items() if any(tree.mentions()) and _size(tree) <= _MOST_NODES}


# The pairing.


class _Departure(NamedTuple):
    """A `gain` as the `term` that its source would have lost, and what that source calls its `target`."""

    gain: _Summand
    term: _Summand
    target: str
    is_delayed: bool = False


_Pairs = Sequence[tuple[_Departure, _Summand]]
"""Departures, each with a loss with which it has a monomial in common."""


class _Pairing:
    """The terms of all rates, from which flows are taken until no gain fits a loss."""

    def __init__(self, written: Statement, rates: Mapping[str, Node], reindexing: Reindexing) -> None:
        self._written, self._reindexing = written, reindexing
        self._states = set(map(stem, written.states))
        self._curves = {stem(name) for name in (*written.variables, *written.definitions, *written.inputs)}
        self._meanings = _meanings(written, reindexing)
        self._expansions = _Expansions(self._meanings)
        self._rates = {state: self._expansions.of(rate) for state, rate in rates.items()}
        self._found: list[_Departure] = []
        self._terms = [
            part
            for state, rate in rates.items()
            for term in _terms(rate, state)
            for part in self._gains_and_losses(term)
            if self._expansions.of_term(part)
        ]
        # A state that no rate reads may only count the cases, and must not take the flow that it counts.
        read = {
            stem(part.label) for tree in (*rates.values(), *self._meanings.values()) for part in tree.walk()
        }
        self._terms.sort(key=lambda term: stem(term.state) not in read)

    def transfers(self) -> list[Transfer]:
        steps = (self._pair_equals, self._open_bracket, self._pair_share, self._pair_part, self._open_share)
        for view in map(cache, (self._at_once, self._from_neighbour, self._after_delay)):
            work = 0
            while True:
                pairs = self._pairs(view)
                seen = chain(self._terms, *((departure.term, loss) for departure, loss in pairs))
                work += sum(1 + len(term.factors) for term in seen)
                if work > _MOST_WORK or not any(step(pairs) for step in steps):
                    break
        at_once: dict[tuple[str, str], list[_Summand]] = defaultdict(list)
        delayed = []
        for gain, term, target, is_delayed in self._found:
            if is_delayed:
                delayed.append(Transfer(term.state, target, self._tree(term.text), self._tree(gain.text)))
            else:
                at_once[term.state, target].append(term)
        for term in self._terms:
            at_once[(OUTSIDE, term.state) if term.is_gain else (term.state, OUTSIDE)].append(term)
        sums = {ends: self._tree(self._sum_text(terms)) for ends, terms in at_once.items()}
        return [*(Transfer(*ends, rate) for ends, rate in sums.items()), *delayed]

    # The ways in which a gain can have left another state.

    def _at_once(self, gain: _Summand) -> _Departure | None:
        return _Departure(gain, gain, gain.state)

    def _from_neighbour(self, gain: _Summand) -> _Departure | None:
        """What S[a] gains from S[a-1], it passes on to S[a+1]."""
        reindexing, own = self._reindexing, self._written.members.bound_by(gain.state)
        curves = (
            part for _, node in gain.factors for part in node.mentions() if stem(part.label) in self._curves
        )
        read = (each for part in curves for each in reindexing.read(part.label) if each.index_name in own)
        neighbour = next((each for each in read if each.offset), None)
        if neighbour is None:
            return None
        by = {index: Subscript(index) for index in own}
        by[neighbour.index_name] = neighbour._replace(offset=-neighbour.offset)
        term = self._term(reindexing.substituted(gain.text, by, own), gain)
        return _Departure(gain, term, reindexing.moved(gain.state, by))

    def _after_delay(self, gain: _Summand) -> _Departure | None:
        """A factor exp(...) is the share that survives the delay."""

        def at_present(node: Node) -> str | None:
            return node.label if node.kind == "call" and stem(node.label) in self._curves else None

        def has_delay(node: Node) -> bool:
            return any(map(at_present, node.walk()))

        def written_out(node: Node) -> str | None:
            meaning = self._meanings.get(node.label) if node.kind == "name" else None
            return f"({meaning.text})" if meaning and has_delay(meaning) else None

        term = self._term(_edited(self._tree(gain.text), written_out), gain)
        if not any(has_delay(node) for _, node in term.factors):
            return None
        survival = [f for f in term.factors if self._meaning(f.node).label == "exp" and not has_delay(f.node)]
        present = _edited(self._tree(term.without(survival).text), at_present)
        return _Departure(gain, self._term(present, gain), gain.state, is_delayed=True)

    def _pairs(self, view: Callable[[_Summand], _Departure | None]) -> _Pairs:
        """Those come first in which the loss is in proportion to its own state."""
        losses: dict[_Monomial, list[_Summand]] = defaultdict(list)
        for loss in (term for term in self._terms if not term.is_gain):
            for monomial in self._expansions.leading(loss):
                losses[monomial].append(loss)
        pairs = []
        for departure in filter(None, (view(term) for term in self._terms if term.is_gain)):
            monomials = self._expansions.leading(departure.term)
            near = dict.fromkeys(loss for monomial in monomials for loss in losses[monomial])
            # Births of mu*(S + I) make up for the deaths of both, and are no flow from I to S.
            if all(loss.state != departure.target for loss in near):
                own = subscripts(departure.gain.state)
                pairs += [(departure, loss) for loss in near if subscripts(loss.state) == own]
        return sorted(pairs, key=lambda pair: all(node.label != pair[1].state for _, node in pair[1].factors))

    # The steps. Each makes one change if it can, and says whether it has.

    def _pair_equals(self, pairs: _Pairs) -> bool:
        for departure, loss in pairs:
            if self._expansions.ratio(departure.term, loss) == 1:
                shorter = min(departure.term, loss, key=lambda term: (len(term.factors), len(term.text)))
                return self._pair(departure._replace(term=shorter), loss, left=[])
        return False

    def _pair_share(self, pairs: _Pairs) -> bool:
        """A gain of (1 - p)*f leaves p*f of the loss f."""
        for departure, loss in pairs:
            whole, left = departure.term, []
            for share in filter(self._is_share, self._unlike(whole, loss)):
                whole, *others = self._opened(whole, share)
                left += [replace(other, state=loss.state) for other in others]
            if self._expansions.ratio(whole, loss) == 1:
                return self._pair(departure, loss, left)
        return False

    def _pair_part(self, pairs: _Pairs) -> bool:
        """A gain of 0.3*f leaves 0.7*f of the loss f."""
        for departure, loss in pairs:
            if 0 < (ratio := self._expansions.ratio(departure.term, loss)) < 1:
                numbers = [factor for factor in loss.factors if factor.node.kind == "number"]
                whole = self._expansions.of_term(replace(loss, factors=tuple(numbers))).get(frozenset(), 0)
                if 0 < whole < math.inf:
                    rest = f"{(1 - ratio) * whole:.{_DIGITS - 1}g}*{loss.without(numbers).text}"
                    return self._pair(departure, loss, left=[self._term(rest, loss)])
        return False

    def _open_bracket(self, pairs: _Pairs) -> bool:
        return self._open(pairs, lambda factor: not self._is_share(factor))

    def _open_share(self, pairs: _Pairs) -> bool:
        return self._open(pairs, self._is_share)

    def _open(self, pairs: _Pairs, may_open: Callable[[_Factor], bool]) -> bool:
        """A bracket or a definition in which the two differ, and first of the one that has more in it."""
        for departure, loss in pairs:
            sides = [(loss, departure.term), (departure.gain, loss)]
            for term, other in sorted(sides, key=lambda side: -len(self._expansions.of_term(side[0]))):
                closed = [factor for factor in self._unlike(term, other) if self._is_closed(factor)]
                for factor in sorted(filter(may_open, closed), key=lambda factor: factor.node.kind != "sum"):
                    self._replace(term, self._opened(term, factor))
                    return True
        return False

    def _pair(self, departure: _Departure, loss: _Summand, left: Sequence[_Summand]) -> bool:
        self._found.append(departure._replace(term=replace(departure.term, state=loss.state)))
        self._replace(departure.gain, [])
        self._replace(loss, left)
        return True

    def _replace(self, term: _Summand, parts: Sequence[_Summand]) -> None:
        place = self._terms.index(term)
        self._terms[place : place + 1] = parts

    # Brackets.

    def _meaning(self, node: Node) -> Node:
        return self._meanings.get(node.label, node) if node.kind == "name" else node

    def _is_closed(self, factor: _Factor) -> bool:
        """Whether it is a bracket or a definition that can be opened."""
        sign, node = factor
        return sign == "*" and (node.kind == "sum" or self._meaning(node) is not node)

    def _is_share(self, factor: _Factor) -> bool:
        """Such as 1 - p - q."""
        node = self._meaning(factor.node)
        is_difference = node.kind == "sum" and node.signs[0] == "" and set(node.signs[1:]) == {"-"}
        return factor.sign == "*" and is_difference and _is_one(node.parts[0])

    def _opened(self, term: _Summand, factor: _Factor) -> list[_Summand]:
        place = term.factors.index(factor)
        before, after = term.factors[:place], term.factors[place + 1 :]
        parts = _terms(self._meaning(factor.node), term.state, is_gain=term.is_gain)
        return [replace(part, factors=(*before, *part.factors, *after)) for part in parts]

    def _unlike(self, term: _Summand, other: _Summand) -> list[_Factor]:
        """The factors of a term that the other lacks."""
        others = Counter(map(self._expansions.key, other.factors))
        unlike = []
        for factor in term.factors:
            others[self._expansions.key(factor)] -= 1
            if others[self._expansions.key(factor)] < 0:
                unlike.append(factor)
        return unlike

    def _gains_and_losses(self, term: _Summand) -> list[_Summand]:
        """A bracket that holds terms of the other sign is opened, if those are flows of their own.

        They are if another state has them, or if they are linear in their own, as in mu*(N - S). A bracket
        such as N - S - I stays whole, since it stands for a state that the model leaves out.
        """

        def states_in(factors: Iterable[_Factor]) -> list[str]:
            read = (each.label for _, node in factors for each in self._meaning(node).mentions())
            return [name for name in read if stem(name) in self._states]

        def has_partner(part: _Summand) -> bool:
            sign = -1 if part.is_gain else 1
            others = [rate for state, rate in self._rates.items() if state != part.state]
            return any(sign * rate.get(m, 0) > 0 for m in self._expansions.leading(part) for rate in others)

        for factor in filter(self._is_closed, term.factors):
            parts = self._opened(term, factor)
            contrary = [part for part in parts if part.is_gain != term.is_gain]
            is_share = self._is_share(factor) and not states_in([factor])
            if is_share or not contrary or len(parts) > _MOST_PRODUCTS:
                continue
            are_linear = all(states_in(part.factors) == [term.state] for part in parts if not part.is_gain)
            if contrary == parts or are_linear or any(map(has_partner, contrary)):
                return parts
        return [term]

    # Texts.

    def _sum_text(self, terms: Sequence[_Summand]) -> str:
        """Terms that end in the same factor are gathered, unless all have one in common."""
        alike: dict[object, list[_Summand]] = defaultdict(list)
        for term in terms:
            alike[self._expansions.key(term.factors[-1]) if term.factors else term].append(term)
        return " + ".join(map(self._gathered, [terms] if self._common(terms).factors else alike.values()))

    def _common(self, terms: Sequence[_Summand]) -> _Summand:
        return terms[0].without(factor for other in terms for factor in self._unlike(terms[0], other))

    def _gathered(self, terms: Sequence[_Summand]) -> str:
        """With what they have in common around a bracket, as in (mu + d)*I."""
        common = self._common(terms)
        if len(terms) == 1:
            return terms[0].text
        bracket = self._tree(" + ".join(_product_text(self._unlike(term, common)) for term in terms))
        own = (k for k, factor in enumerate(terms[0].factors) if factor not in common.factors)
        place = next(own, len(common.factors) - 1)
        return _product_text([*common.factors[:place], _Factor("*", bracket), *common.factors[place:]])

    def _tree(self, text: str) -> Node:
        return parse(IndexedText(text) if self._written.indices else text, "diagram")

    def _term(self, text: str, like: _Summand) -> _Summand:
        """One with the state and the sign of another. A sum stays in its bracket."""
        tree = self._tree(f"1*({text})")
        (term,) = _terms(tree, like.state, is_gain=like.is_gain)
        return term if term.is_gain == like.is_gain else replace(like, factors=(_Factor("*", tree.parts[1]),))
