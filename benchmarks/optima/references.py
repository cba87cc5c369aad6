"""The stored references of the default seed, each under a checksum of its draw's numbers."""

import csv
import zlib
from collections.abc import Mapping
from pathlib import Path

from ..epidemics.model import Draw
from .multistart import Reference

FILE = Path(__file__).with_name("references.csv")


def stored(draw: Draw, file: Path = FILE) -> Reference | None:
    """The reference of exactly this draw. There is none for another seed's, or for one that has changed."""
    checksum = _checksum(draw)
    for row in _rows(file):
        if row["checksum"] == checksum:
            return Reference(float(row["cost"]), int(row["optima"]), int(row["hits"]))
    return None


def store(index: int, draw: Draw, reference: Reference, file: Path = FILE) -> None:
    """Put a reference in the place of the one with this index."""
    rows: list[Mapping[str, object]] = [row for row in _rows(file) if int(row["index"]) != index]
    rows.append(
        {"index": index, "checksum": _checksum(draw), **vars(reference), "cost": f"{reference.cost:.7g}"}
    )
    with file.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[-1]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(sorted(rows, key=lambda row: int(row["index"])))


def _rows(file: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(file.read_text().splitlines())) if file.exists() else []


def _checksum(draw: Draw) -> str:
    return f"{zlib.crc32(repr(draw).encode()):08x}"
