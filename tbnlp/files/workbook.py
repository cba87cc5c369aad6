"""The sheets of an Excel workbook."""

import io
import warnings
from typing import Any

from tbnlp.errors import ProblemError


def workbook_sheets(content: bytes) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of each sheet, by its title. A formula gives the value that it had when it was saved."""
    try:
        import openpyxl
    except ImportError:
        raise ProblemError(
            "an .xlsx workbook needs the extra 'excel' (openpyxl). Or save it as CSV."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # The size that a sheet states may be wrong.
            return {sheet.title: list(sheet.values) for sheet in book.worksheets}
    except Exception as error:  # openpyxl has no one class for a damaged file.
        raise ProblemError(
            f"this is an archive but no Excel workbook, or it is cut short ({error}). "
            "Save the table as .xlsx or CSV."
        ) from None
