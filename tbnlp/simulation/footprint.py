"""About how much memory a march through time takes. docs/performance.md has what was measured.

An adaptive run holds its states at each node, and the Jacobian of a few steps. The trapezoid rule serves
`sweep` and the adjoint of `verify`, which hold a row of the Hamiltonian and a Jacobian at each node.
"""

from dataclasses import dataclass

from tbnlp.files.machine import fitting_nodes, require_memory
from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.model.linearised import entries_of_rates
from tbnlp.model.symbolic import Model
from tbnlp.model.values import ProblemValues

# Bytes, as fitted to measurements. An entry is one of the Jacobian. All but the first are for each node.
_PER_ENTRY_ONCE = 8000
_PER_NUMBER_OF_POINT = 110
_PER_NUMBER_OF_ROW = 80
_PER_ENTRY = 32
_PER_STATE_AND_DELAY = 16


@dataclass(frozen=True)
class MarchFootprint:
    """Of one model."""

    model: Model
    bytes_per_node: float

    @classmethod
    def of_states(cls, model: Model) -> "MarchFootprint":
        return cls(model, _PER_NUMBER_OF_POINT * model.columns.width)

    @classmethod
    def with_costates(cls, values: ProblemValues) -> "MarchFootprint":
        model = values.model
        of_rows = _PER_NUMBER_OF_ROW * model.derived(Hamiltonian).row.numel()
        of_delays = _PER_STATE_AND_DELAY * len(model.states) * len(set(values.lags))
        return cls(model, of_rows + _PER_ENTRY * model.derived(entries_of_rates) + of_delays)

    def bytes_on(self, nodes: int) -> float:
        return _PER_ENTRY_ONCE * self.model.derived(entries_of_rates) + nodes * self.bytes_per_node

    def fitting(self, nodes: int) -> int:
        """So many nodes, or the most that fit."""
        return fitting_nodes(nodes, self.bytes_on)

    def require(self, nodes: int, purpose: str, mend: str) -> None:
        """Raise WouldNotFitError unless so many nodes fit."""
        on_nodes = f"for {purpose} on {nodes:,} nodes"
        require_memory(self.bytes_on(nodes), len(self.model.states), purpose=on_nodes, mend=mend)
