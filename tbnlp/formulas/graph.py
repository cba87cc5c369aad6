"""Walk and rewrite the graph of a CasADi expression. A call that hides its inside is a leaf."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import casadi as ca

from tbnlp.formulas.compiled import column

T = TypeVar("T")
Rule = Callable[[int, list[ca.SX]], ca.SX | None]
"""From an operation's code and its operands, what takes its place; None keeps the operation."""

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
    operands = operands_of(expression, *codes)
    return bool(operands and ca.depends_on(column(operands), symbols))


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


def kink_arguments(expression: ca.SX) -> ca.SX:
    """A column of all that passes through abs, min, max, a comparison or a call that hides its inside."""
    return column(operands_of(expression, *_KINKS))


def has_kinks(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether these symbols pass through abs, min, max, a comparison or a call that hides its inside."""
    return passes_through(expression, symbols, _KINKS)
