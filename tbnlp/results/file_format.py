"""What all our JSON files share: a format's name, its version, and a spelling for NaN and infinity."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbnlp import limits
from tbnlp.errors import ProblemError
from tbnlp.files.disk import PathLike, read_text

Document = dict[str, Any]
"""Plain data, as a JSON file holds it."""


@dataclass(frozen=True)
class FileFormat:
    """A kind of file. `version` is the one that is written, and every earlier one can be read."""

    name: str
    version: int

    @property
    def header(self) -> Document:
        """The keys with which a file starts."""
        return {"format": self.name, "version": self.version}

    def read(self, path: PathLike) -> Document:
        """The content of a file, if it is of this format and of no later version."""
        try:
            document = json.loads(read_text(path, limits.DATA_BYTES))
        except (ValueError, RecursionError):
            raise ProblemError(
                f"{path}: this is not complete JSON: the file is truncated or damaged, or of another kind."
            ) from None
        return self.checked(document, path)

    def checked(self, document: Any, path: PathLike) -> Document:
        if not isinstance(document, dict) or document.get("format") != self.name:
            raise ProblemError(f"{path}: this is not a {self.name} file.")
        version = document.get("version")
        if not isinstance(version, int) or version < 1:
            raise ProblemError(f"{path}: the file is damaged: it has no format version.")
        if version > self.version:
            raise ProblemError(
                f"{path}: the file has the newer format version {version}, and this tbnlp reads "
                f"up to version {self.version}. Upgrade tbnlp."
            )
        return document


def encode(value: Any) -> Any:
    """Plain data for strict JSON. That has no NaN or infinity, so they become strings that float() reads."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else encode(value.tolist())
    if isinstance(value, Mapping):
        return {key: encode(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [encode(entry) for entry in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(float(value))
    return value


def decode_numbers(table: Mapping[str, Any]) -> dict[str, float]:
    """Named numbers, back from what `encode` made of them."""
    return {name: float(value) for name, value in table.items()}
