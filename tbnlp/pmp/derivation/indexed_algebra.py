"""Formulas with indices in SymPy, and their slopes in the entry X[a] of a family, for every a at once.

An entry, an index and an indicator are each a symbol, and a sum is `sum_over`. The slope of X[b + 1] in X[a]
is 1 where b + 1 is a, and else 0. So in the slope of a sum over b only the term with b = a - 1 is left:

    the slope of  sum(f[b]*X[b+1], b)  in  X[a]  is  when[a > 1]*f[a-1].
"""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from tbnlp.formulas.parser import parse_either
from tbnlp.formulas.tree import SUM, IndexedText, Node, stem, subscripted, subscripts
from tbnlp.model.family_equations import explicit_table
from tbnlp.model.lettering import typed
from tbnlp.model.members import REFLECT, WRAP, ZERO, Subscript
from tbnlp.model.reindexing import ALWAYS, NoGeneralFormError, Reindexing, Substitution
from tbnlp.model.statement import Formula, Statement
from tbnlp.pmp.derivation.algebra import TIME, Algebra, symbol, time_of
from tbnlp.pmp.derivation.functions import Expr, sum_over, summed
from tbnlp.pmp.derivation.shortening import tidy


class SlopeTerm(NamedTuple):
    """A part of a slope. Its `factor` is summed over some `indices`, and is for a value read at this `time`.

    It counts only where the two subscripts of each of the `matches` are the same member.
    """

    factor: Expr
    time: Expr = TIME
    indices: tuple[str, ...] = ()
    matches: tuple[tuple[Subscript, Subscript], ...] = ()


class IndexedAlgebra(Algebra):
    """For a plain statement, in the terms in which it was written."""

    def __init__(self, plain: Statement, costates: Iterable[str], reindexing: Reindexing) -> None:
        self._costates = set(map(stem, costates))
        super().__init__(plain, self._costates)
        self.varying = set(map(stem, self.varying))
        self.reindexing = reindexing
        self._moved_atoms: dict[tuple[Expr, str], Expr] = {}
        """Stand-ins for atoms under other indices. A slope that keeps one could not be printed."""
        written = plain.as_written
        self._tables: dict[str, dict[str, str]] = {}
        """The formulas of each definition and measure, by their keys."""
        for table in (written.definitions, written.measures):
            for key, formula in explicit_table(table, reindexing).items():
                self._tables.setdefault(stem(key), {})[key] = formula

    def stated(self, entry: Formula) -> Expr:
        """One whose sums name their indices."""
        return self.translate(parse_either(IndexedText(typed(entry))))

    def indices_in(self, expression: Expr) -> set[str]:
        """Those that it reads outside its own sums over them."""
        if isinstance(expression, sum_over):
            return self.indices_in(expression.args[0]) - set(map(str, expression.args[1:]))
        if expression in self.atoms:
            return self.indices_in(sp.Tuple(self.atoms[expression].body, self.atoms[expression].time or 0))
        is_named = expression.is_Symbol or isinstance(expression, AppliedUndef)
        own = self.reindexing.indices_in(expression.name) if is_named else set()
        return own.union(*map(self.indices_in, expression.args))

    def substituted(self, expression: Expr, by: Substitution, taken: Collection[str] = ()) -> Expr:
        """Its sums move to the first indices that are neither `taken` nor read by what stands in them."""
        if isinstance(expression, sum_over):
            outer = (by.get(index, Subscript(index)).index_name for index in self.indices_in(expression))
            body, indices = self._opened(expression, {*taken, *outer}, by)
            return summed(body, indices)
        if expression in self.atoms:
            is_moved = any(str(by.get(index, index)) != index for index in self.indices_in(expression))
            return self._moved_atoms.setdefault((expression, str(by)), sp.Dummy()) if is_moved else expression
        if isinstance(expression, sp.Dummy):
            return expression
        if expression.is_Symbol:
            return self._of_text(self.reindexing.moved(expression.name, by))
        arguments = [self.substituted(each, by, taken) for each in expression.args]
        if isinstance(expression, AppliedUndef):
            name = self.reindexing.moved(expression.name, by)
            return sp.S.Zero if name == "0" else sp.Function(name, real=True)(*arguments)
        if isinstance(expression, sp.Min | sp.Max):
            return expression.func(*arguments, evaluate=False)
        return expression.func(*arguments) if arguments else expression

    def _of_text(self, formula: str) -> Expr:
        """What `Reindexing.moved` has made of a symbol, whose name need be none that formulas can have."""
        return self.stated(formula) if formula[0] in "(0123456789" else symbol(formula)

    def _opened(
        self, total: Expr, taken: Collection[str], by: Substitution | None = None
    ) -> tuple[Expr, list[str]]:
        """The term of a sum, and its indices, which are none of those that are taken."""
        body, *old = total.args
        new: list[str] = []
        for index in old:
            spare = self.reindexing.spare(self.reindexing.members.indices[index.name], [*taken, *new])
            new.append(index.name if self.has_atoms(body) and index.name not in taken else spare)
        own = {index.name: Subscript(name) for index, name in zip(old, new, strict=True)}
        return self.substituted(body, {**(by or {}), **own}, [*taken, *new]), new

    # Definitions.

    def _name(self, name: str) -> Expr:
        family = stem(name)
        if family not in self._tables:
            return symbol(name) if subscripts(name) else super()._name(name)
        if symbol(next(iter(self._tables[family]))) in self.definitions:
            return symbol(name)
        formulas = {symbol(key): self.stated(formula) for key, formula in self._tables[family].items()}
        if any(map(self.has_atoms, formulas.values())) or family not in map(
            stem, self._statement.definitions
        ):
            return self._written(name)
        self.definitions |= formulas
        if any(
            body.has(TIME) or self._varying_symbols(body) or self.lags(body) for body in formulas.values()
        ):
            self.varying.add(family)
        return symbol(name)

    def _written(self, name: str, taken: Collection[str] = ()) -> Expr:
        """The formula for an entry of a definition or a measure."""
        reindexing, table = self.reindexing, self._tables[stem(name)]
        read = reindexing.read(name)
        if any(each.offset and reindexing.members.indices[each.index_name].ends != WRAP for each in read):
            raise NoGeneralFormError(f"{name} is a definition's neighbour")
        total = sp.S.Zero
        for key, formula in table.items():
            own = f"{reindexing.beside_own_entries(key, table)}*({formula})"
            for by, conditions in reindexing.covering(key, read):
                text = reindexing.substituted(own, by, {*taken, *reindexing.indices_in(name)})
                total += self.stated("*".join([*conditions, text]))
        return total

    def written_out(self, expression: Expr, depending_on: Expr | None = None) -> Expr:
        def is_opened(part: Expr) -> bool:
            if not (part.is_Symbol and stem(part.name) in self._tables):
                return False
            return depending_on is None or self._reads(part, stem(depending_on.name))

        while names := set(filter(is_opened, expression.free_symbols)):
            taken = {
                index for part in expression.free_symbols for index in self.reindexing.indices_in(part.name)
            }
            expression = expression.xreplace({name: self._written(name.name, taken) for name in names})
        return expression

    def _reads(self, expression: Expr, family: str) -> bool:
        """Now or at another time, directly or through definitions."""
        names = {stem(part.name) for part in expression.free_symbols | expression.atoms(AppliedUndef)}
        inner = (body for key, body in self.definitions.items() if stem(key.name) in names)
        return family in names or any(self._reads(body, family) for body in inner)

    def reads_others_of(self, variable: Expr, expression: Expr) -> bool:
        others = (
            part for part in expression.free_symbols - {variable} if stem(part.name) == stem(variable.name)
        )
        return any(True for _ in others) or any(total.has(variable) for total in expression.atoms(sum_over))

    def costates_in(self, expression: Expr) -> list[Expr]:
        return sorted(
            (part for part in expression.free_symbols if stem(part.name) in self._costates), key=str
        )

    def _call(self, node: Node) -> Expr:
        if node.label == SUM and not self._statement.is_taken(SUM):
            body, *indices = node.parts
            return summed(self.translate(body), [index.label for index in indices])
        return super()._call(node)

    # Slopes.

    def slope(self, expression: Expr, variable: Expr) -> Expr:
        """In the present value, or in a number. Each subscript of the variable is an index."""
        terms = self.slope_terms(sp.sympify(expression), variable)
        return self.total([term for term in terms if term.time == TIME], variable)

    def slope_terms(self, expression: Expr, variable: Expr, *, past_ends: bool = False) -> list[SlopeTerm]:
        """They have no matches left. With `past_ends`, a step back from a neighbour may pass an end too."""
        terms = self._terms(expression, variable, taken=set(subscripts(variable.name)))
        return [solved for term in terms for solved in self._matched(term, past_ends)]

    def _terms(self, expression: Expr, variable: Expr, taken: set[str]) -> Iterator[SlopeTerm]:
        """By the chain rule, through each sum and definition."""
        for part, outer in self._partial_slopes(expression, stem(variable.name)):
            if isinstance(part, sum_over):
                body, indices = self._opened(part, taken)
                terms: Iterable[SlopeTerm] = self._terms(body, variable, taken | set(indices))
                terms = [term._replace(indices=(*indices, *term.indices)) for term in terms]
            elif stem(part.name) == stem(variable.name):
                matches = zip(*map(self.reindexing.read, (part.name, variable.name)), strict=True)
                terms = [SlopeTerm(sp.S.One, time_of(part) if part.args else TIME, (), tuple(matches))]
            else:
                terms = self._terms_of_definition(part.name, variable, taken)
            yield from (term._replace(factor=outer * term.factor) for term in terms)

    def _terms_of_definition(self, name: str, variable: Expr, taken: set[str]) -> Iterator[SlopeTerm]:
        """f[b + 1] is the sum over c of f[c] where c is b + 1. So each step to a neighbour stays apart."""
        reindexing, matches, within = self.reindexing, [], []
        spares: list[str] = []
        for each in reindexing.read(name):
            if each.offset:
                spares.append(
                    reindexing.spare(reindexing.members.indices[each.index_name], [*taken, *spares])
                )
                matches.append((each, Subscript(spares[-1])))
            within.append(spares[-1] if each.offset else str(each))
        body = self._written(subscripted(stem(name), within), taken | set(spares))
        for term in self._terms(body, variable, taken | set(spares)):
            yield term._replace(indices=(*spares, *term.indices), matches=(*matches, *term.matches))

    def _partial_slopes(self, expression: Expr, family: str) -> Iterator[tuple[Expr, Expr]]:
        """In each sum, entry and delayed value that reads the family, with the others held."""
        for part in self._parts_of(expression):
            is_lag_of_other = isinstance(part, AppliedUndef) and stem(part.name) != family
            if self._reads(part, family) and not is_lag_of_other:
                yield part, self._partial_slope(expression, part)

    def _parts_of(self, expression: Expr) -> list[Expr]:
        """Its outermost sums and delayed values, and its symbols outside those."""
        is_lag = isinstance(expression, AppliedUndef) and self.is_varying(expression.name)
        if expression.is_Symbol or isinstance(expression, sum_over) or is_lag:
            return [expression]
        return list(dict.fromkeys(part for each in expression.args for part in self._parts_of(each)))

    def _partial_slope(self, expression: Expr, part: Expr) -> Expr:
        held = {each: sp.Dummy(real=True) for each in self._parts_of(expression)}
        return (
            expression.xreplace(held).diff(held[part]).xreplace({dummy: each for each, dummy in held.items()})
        )

    def _matched(self, term: SlopeTerm, past_ends: bool) -> Iterator[SlopeTerm]:
        """Each match fixes an index of a sum, from the innermost outward."""
        if term.factor == 0:
            return
        if not term.matches:
            yield term
            return
        *rest, (read, wanted) = term.matches
        if read.member:
            condition = self._of_text(self.reindexing.indicator(wanted, [read.member]))
            yield from self._matched(
                term._replace(factor=term.factor * condition, matches=tuple(rest)), past_ends
            )
            return
        if read.index_name not in term.indices or read.index_name == wanted.index_name:
            raise NoGeneralFormError("an entry has one index twice")
        found = list(self.reindexing.solutions(read.index_name, read.offset, wanted))
        has_rule = self.reindexing.members.indices[read.index_name].ends in (REFLECT, ZERO)
        for value, condition in (
            [(found[0][0], ALWAYS)] if past_ends and has_rule and read.offset and wanted.index_name else found
        ):
            by = {read.index_name: value}
            matches = [tuple(self.reindexing.shifted(each, by) for each in pair) for pair in rest]
            if all(map(all, matches)):
                yield from self._matched(
                    SlopeTerm(
                        factor=self._of_text(condition) * self.substituted(term.factor, by),
                        time=self.substituted(term.time, by),
                        indices=tuple(index for index in term.indices if index not in by),
                        matches=tuple(matches),  # type: ignore[arg-type]
                    ),
                    past_ends,
                )

    def total(self, terms: Iterable[SlopeTerm], variable: Expr) -> Expr:
        """With one sum for each set of indices, and before it what they do not change.

        Terms that read the variable stay apart, so that a control's law can be solved for it.
        """
        sums: dict[tuple[tuple[str, ...], bool], Expr] = {}
        for term in terms:
            if term.factor.has(*self._moved_atoms.values()):
                raise NoGeneralFormError("a free constant meets an integral or a value of each member")
            term = self._without_lone_members(term._replace(factor=self._joined(term.factor)))
            whole = summed(term.factor, term.indices)
            whole = self.substituted(whole, {}, taken=subscripts(variable.name))
            body, *indices = whole.args if term.indices and whole != 0 else [whole]
            key = tuple(map(str, indices)), body.has(variable)
            sums[key] = sums.get(key, 0) + body
        total = sp.S.Zero
        for (own, _), body in sums.items():
            factors = sp.Mul.make_args(sp.factor_terms(tidy(body, self.costates_in(body))) if own else body)
            outside = [factor for factor in factors if self.indices_in(factor).isdisjoint(own)]
            total += sp.Mul(*outside) * summed(
                sp.Mul(*(each for each in factors if each not in outside)), own
            )
        return total

    def _without_lone_members(self, term: SlopeTerm) -> SlopeTerm:
        """A sum whose indicator leaves one member is the term of that one."""
        for factor in sp.Mul.make_args(term.factor):
            index, members = self.reindexing.conditions.get(getattr(factor, "name", ""), ("", ()))
            if index in term.indices and len(members) == 1:
                own = self.substituted(term.factor, {index: Subscript(member=min(members))})
                rest = tuple(each for each in term.indices if each != index)
                return self._without_lone_members(term._replace(factor=own, indices=rest))
        return term

    def _joined(self, factor: Expr) -> Expr:
        """With one indicator for each index in each product."""

        def is_indicator(part: Expr) -> bool:
            return part.is_Symbol and part.name in self.reindexing.conditions

        def joined(product: Expr) -> Expr:
            indicators = [part.name for part in product.args if is_indicator(part)]
            others = [part for part in product.args if not is_indicator(part)]
            return sp.Mul(*map(self._of_text, self.reindexing.together(indicators)), *others)

        single = factor.replace(
            lambda part: part.is_Pow and is_indicator(part.base), lambda power: power.base
        )
        return single.replace(lambda part: part.is_Mul and sum(map(is_indicator, part.args)) > 1, joined)

    def weights_of(self, atom: Expr, functional: Expr) -> Iterator[tuple[Expr, list[str]]]:
        """The sums keep their indices here, since the atom's body reads them."""
        for part in self._parts_of(sp.sympify(functional)):
            outer = self._partial_slope(functional, part) if part.has(atom) else 0
            if outer != 0 and part == atom:
                yield outer, []
            elif outer != 0:
                body, *indices = part.args
                for weight, inner in self.weights_of(atom, body):
                    yield outer * weight, [*map(str, indices), *inner]
