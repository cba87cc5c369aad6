"""A simulation under simple controls, ranked as a start."""

from dataclasses import dataclass, field

import numpy as np

from tbnlp.model.hamiltonian import Hamiltonian
from tbnlp.results.resampling import in_users_states
from tbnlp.results.trajectory import Trajectory


@dataclass(frozen=True, order=True)
class Trial:
    """A better one sorts first, by its fields in turn. `cost` is the objective, negated under `maximize`."""

    is_undefined: bool
    negative_denominators: int
    broken_constraints: int
    cost: float
    run: Trajectory = field(compare=False)

    @classmethod
    def of(cls, run: Trajectory) -> "Trial":
        plain = in_users_states(run)
        model = plain.values.model
        hamiltonian = model.derived(Hamiltonian)
        functionals = plain.functionals()

        # No simple control meets an equality, so those do not count.
        constraints = zip(hamiltonian.functional_constraints, functionals.gaps, strict=True)
        is_broken = [gap * condition.sense > 0 for condition, gap in constraints]
        if hamiltonian.path_constraints:
            gaps = hamiltonian.by_path(hamiltonian.terms(plain.points(plain.t), plain.values.p).paths)
            is_broken += [np.any(gaps[each.key] * each.sense > 0) for each in hamiltonian.path_constraints]
        cost = model.sense * float(functionals.objective)
        return cls(
            is_undefined=not np.isfinite(cost),
            negative_denominators=int(np.sum(functionals.denominators <= 0)),
            broken_constraints=int(sum(is_broken)),
            cost=cost,
            run=run,
        )
