"""The outcome of a point whose worker died."""

from dataclasses import dataclass

from tbnlp.studies.outcome import Outcome


@dataclass(frozen=True, kw_only=True)
class Lost(Outcome):
    """It may tell only of the cluster. So no folder keeps it, and a resumed study tries again."""

    failure: str | None = (
        "The Dask worker died at this point, perhaps for lack of memory. "
        "Run the study again, with more memory for each worker or with fewer steps."
    )
