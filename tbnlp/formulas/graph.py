"""Walk, rewrite and multiply out the graph of a CasADi expression. A call that hides its inside is a leaf."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise, product
from typing import TypeVar

import casadi as ca

from tbnlp.formulas.compiled import column

T = TypeVar("T")
Rule = Callable[[int, list[ca.SX]], ca.SX | None]
"""From an operation's code and its operands, what takes its place; None keeps the operation."""
Terms = dict[tuple[int, ...], ca.SX]
"""The coefficient of each product. A product lists the numbers of its factors, in order and with repeats."""

_NO_FACTORS = ()
_MOST_TERMS = 1000
"""A product of sums that would have more terms stays a coefficient. One force of infection has far fewer."""
_FEW_SYMBOLS = 8
"""A term that reads no more symbols is evaluated for so few that opening it would save little."""
_SIGNS = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,)}
_KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_LE, ca.OP_LT, ca.OP_SIGN, ca.OP_CALL)
_POLYNOMIAL = (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE)


def _operands(node: ca.SX) -> list[ca.SX]:
    return [] if node.is_output() or node.is_call() else [node.dep(k) for k in range(node.n_dep())]


def fold(expressions: ca.SX, combine: Callable[[ca.SX, list[T]], T]) -> Iterator[T]:
    """For each entry, `combine(node, results of its operands)`. A shared node is visited once."""
    done: dict[int, T] = {}
    for entry in ca.densify(expressions).nonzeros():
        # A long sum is a deep graph, too deep for recursion.
        stack = [(entry, _operands(entry))]
        while stack:
            node, operands = stack[-1]
            waiting = next((part for part in operands if part.element_hash() not in done), None)
            if waiting is None:
                done[node.element_hash()] = combine(node, [done[part.element_hash()] for part in operands])
                stack.pop()
            else:
                stack.append((waiting, _operands(waiting)))
        yield done[entry.element_hash()]


def rewritten(expressions: ca.SX, rule: Rule) -> ca.SX:
    """A column of the expressions, with the rule applied from the leaves upward."""

    def rebuild(node: ca.SX, operands: list[ca.SX]) -> ca.SX:
        if not operands:
            return node
        replacement = rule(node.op(), operands)
        return operation(node.op(), operands) if replacement is None else replacement

    return column(fold(expressions, rebuild))


def operation(code: int, operands: list[ca.SX]) -> ca.SX:
    """The operation with this code, on one or two operands."""
    return ca.SX.unary(code, *operands) if len(operands) == 1 else ca.SX.binary(code, *operands)


def operands_of(expression: ca.SX, *codes: int) -> list[ca.SX]:
    """Those of every operation in the expression that has one of these codes."""
    graph = ca.Function("graph", ca.symvar(expression), [expression])
    found = [k for k in range(graph.n_instructions()) if graph.instruction_id(k) in codes]
    if not found:
        return []
    nodes = graph.instructions_sx()
    return [nodes[k].dep(j) for k in found for j in range(nodes[k].n_dep())]


def passes_through(expression: ca.SX, symbols: ca.SX, codes: tuple[int, ...]) -> bool:
    """Whether any of these symbols reaches the expression through an operation with one of these codes."""
    return bool(ca.depends_on(column(operands_of(expression, *codes)), symbols))


def divisors(expression: ca.SX, symbols: ca.SX) -> ca.SX | None:
    """A column of all that holds these symbols and is divided by. It is empty for a polynomial.

    None where they pass through anything but sums, products and quotients.
    """
    graph = ca.Function("graph", ca.symvar(expression), [expression])
    nodes = graph.instructions_sx()
    below, in_functions = [], []
    for k in range(graph.n_instructions()):
        code = graph.instruction_id(k)
        if code in (ca.OP_DIV, ca.OP_INV):
            below.append(_operands(nodes[k])[-1])
        elif code not in (*_POLYNOMIAL, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST):
            in_functions += [nodes[k].dep(j) for j in range(nodes[k].n_dep())]
    if ca.depends_on(column(in_functions), symbols):
        return None
    return column(each for each in below if ca.depends_on(each, symbols))


def is_affine(expressions: ca.SX, symbols: ca.SX) -> bool:
    """Whether they are so in these symbols. CasADi's own test passes a step, and fails a table of time."""
    keys = {symbol.element_hash() for symbol in symbols.nonzeros()}

    def degree(node: ca.SX, of_operands: list[float]) -> float:
        if node.is_output():
            return math.inf if ca.depends_on(node, symbols) else 0
        if not any(of_operands):
            return float(node.element_hash() in keys)
        left, right = of_operands[0], of_operands[-1]
        match node.op():
            case ca.OP_ADD | ca.OP_SUB | ca.OP_NEG | ca.OP_TWICE:
                return max(left, right)
            case ca.OP_MUL:
                return left + right
            case ca.OP_DIV if not right:
                return left
            case ca.OP_IF_ELSE_ZERO if not left:
                return right
        return math.inf

    return all(each <= 1 for each in fold(expressions, degree))


def kink_arguments(expression: ca.SX) -> ca.SX:
    """A column of all that passes through abs, min, max, a comparison or a call that hides its inside."""
    return column(operands_of(expression, *_KINKS))


def terms_by_symbol(expression: ca.SX, symbols: ca.SX) -> list[ca.SX]:
    """For each symbol, a part of the expression whose difference from the whole does not read that symbol.

    Sums are opened, also inside a product with a factor that reads none, until each term reads few symbols.
    """
    terms, waiting = [], [(ca.SX(1), expression)]
    while waiting:
        read = ca.jacobian_sparsity(column(node for _, node in waiting), symbols)
        counts, opened = Counter(read.row()), []
        for k, (factor, node) in enumerate(waiting):
            parts = _opened(factor, node, symbols) if counts[k] > _FEW_SYMBOLS else []
            opened += parts
            if counts[k] and not parts:
                terms.append(factor * node)
        waiting = opened
    read = ca.jacobian_sparsity(column(terms), symbols)
    rows = read.row()
    return [sum((terms[k] for k in rows[first:after]), ca.SX(0)) for first, after in pairwise(read.colind())]


def _opened(factor: ca.SX, node: ca.SX, symbols: ca.SX) -> list[tuple[ca.SX, ca.SX]]:
    """Smaller pairs of a factor and a node, whose products add up to that of these. There may be none."""
    operands = _operands(node)
    match node.op() if operands else None:
        case ca.OP_ADD | ca.OP_SUB | ca.OP_NEG:
            return list(_summands(factor, node))
        case ca.OP_TWICE:
            return [(2 * factor, operands[0])]
        case ca.OP_DIV if not ca.depends_on(operands[1], symbols):
            return [(factor / operands[1], operands[0])]
        case ca.OP_MUL:
            for outer, inner in (operands, operands[::-1]):
                if not ca.depends_on(outer, symbols):
                    return [(factor * outer, inner)]
    return []


def _summands(factor: ca.SX, node: ca.SX) -> Iterator[tuple[ca.SX, ca.SX]]:
    """Each term of a sum, with the factor and its own sign."""
    factors, stack = {1: factor, -1: -factor}, [(1, node)]
    while stack:
        sign, node = stack.pop()
        operands = _operands(node)
        signs = _SIGNS.get(node.op()) if operands else None
        if signs is None:
            yield factors[sign], node
        else:
            stack += [(sign * own, operand) for own, operand in zip(signs, operands, strict=True)]


def multiplied_out(expressions: ca.SX, number_of: Callable[[ca.SX], int | None]) -> list[Terms]:
    """Each entry as a sum of coefficients times products of chosen factors.

    `number_of` numbers the nodes that are factors, and gives None for the rest.
    Denominators and the arguments of functions stay inside the coefficients.
    """

    def combine(node: ca.SX, operands: list[Terms]) -> Terms:
        number = number_of(node)
        if number is not None:
            return {(number,): ca.SX(1)}
        if node.is_zero():
            return {}
        has_factors = any(factors for terms in operands for factors in terms)
        expanded = _expanded(node, operands) if has_factors else None
        return {_NO_FACTORS: node} if expanded is None else expanded

    return list(fold(expressions, combine))


def _expanded(node: ca.SX, operands: list[Terms]) -> Terms | None:
    """The terms of an operation from those of its operands, or None if it cannot be multiplied out."""
    # CasADi writes x + x and x * x with one operand, which is then both the left and the right.
    left, right = operands[0], operands[-1]
    match node.op():
        case ca.OP_ADD | ca.OP_TWICE:
            return _sum(left, right.items())
        case ca.OP_SUB:
            return _sum(left, _negated(right).items())
        case ca.OP_NEG:
            return _negated(left)
        case ca.OP_DIV:
            denominator = node.dep(1)
            return {factors: coefficient / denominator for factors, coefficient in left.items()}
        case ca.OP_MUL | ca.OP_SQ if len(left) * len(right) <= _MOST_TERMS:
            products = ((tuple(sorted(a + b)), left[a] * right[b]) for a, b in product(left, right))
            return _sum({}, products)
    return None


def _negated(terms: Terms) -> Terms:
    return {factors: -coefficient for factors, coefficient in terms.items()}


def _sum(first: Terms, more: Iterable[tuple[tuple[int, ...], ca.SX]]) -> Terms:
    total = dict(first)
    for factors, coefficient in more:
        total[factors] = total[factors] + coefficient if factors in total else coefficient
    return total
