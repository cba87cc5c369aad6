"""The endings of the files that tbnlp writes. A known one decides the format."""

from collections.abc import Sequence
from importlib.util import find_spec

from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike, suffix_of

FIGURES = (".pdf", ".png", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
TABLES = (".csv", ".xlsx", ".mat")
KINDS = (FIGURES, TABLES, (".json",), (".tex",), (".toml",), (".html",))
"""What writes one ending of a kind writes them all."""


def check_writer(path: PathLike) -> None:
    """Refuse a file whose library is not installed."""
    if suffix_of(path) == ".xlsx" and find_spec("openpyxl") is None:
        raise ProblemError(f"{path}: .xlsx needs the extra 'excel' (openpyxl). Install that, or use .csv.")


def either(suffixes: Sequence[str]) -> str:
    """For a message."""
    *others, last = suffixes
    return f"{', '.join(others)} or {last}" if others else last
