"""How one problem's names and formulas are set. Figures, tables and equations share it, and so agree."""

from tbnlp.formulas.parser import parse
from tbnlp.formulas.tokens import NAME
from tbnlp.model.data.schema import NAMED_TABLES, Data, costate_names
from tbnlp.model.data.slots import SHADOWED_START, START, start_slot
from tbnlp.typesetting.formulas import Formulas
from tbnlp.typesetting.names import Names
from tbnlp.typesetting.words import Words


class Lettering(Formulas):
    def __init__(self, data: Data) -> None:
        named = [*(name for table in NAMED_TABLES for name in data.get(table, ())), *costate_names(data)]
        users = [name for name in named if NAME.fullmatch(name)]  # That of a measure may be any text.
        order = (
            data["order"]
            if isinstance(data["order"], str) and data["order"] in data.get("parameters", ())
            else None
        )
        names = Names(users, order=order)
        self.order_name = order or "order"
        """What to change for another order. Rates may read a parameter that is the order, and must follow."""
        start = "0"
        if START in data:
            is_shadowed = start_slot(data) != START
            start = Formulas(names).flat().latex(parse(data[START], START)) if is_shadowed else names[START]
        super().__init__(names, start)
        self._data = data

    def variable(self, name: str) -> Words:
        """A state or control, after its label if it has one."""
        entry = self._data["states"].get(name) or self._data["controls"][name]
        symbol = self.names.math(name)
        return (entry["label"], ", ", symbol) if entry.get("label") else symbol

    def quantity(self, formula: str) -> Words:
        """What an axis calls a state, a control or a formula of them."""
        node = parse(formula, "show")
        is_variable = node.label in self._data["states"] or node.label in self._data.get("controls", ())
        return self.variable(node.label) if node.kind == "name" and is_variable else self.flat().math(node)

    def heading(self, name: str) -> Words:
        """A number of the problem, or a variable, is mathematics. A measure, or other words, stay text."""
        is_apart_from_its_parameter = name == "order" and self.order_name != "order"
        if is_apart_from_its_parameter or name == SHADOWED_START or name in self._data.get("measures", ()):
            return name
        is_symbol = self.names.is_users(name) or name in ("order", "horizon", START)
        return self.names.math(name) if is_symbol else name
