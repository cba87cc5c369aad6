"""What commands print, their signs of life, and the files that they write."""

import codecs
import io
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from tbnlp.errors import ProblemError
from tbnlp.files.disk import KINDS, all_or_none, check_writer, either, prepare_folder, suffix_of, write_file
from tbnlp.files.text import json_ready

Writer = Callable[[Path], object]
"""Writes one file to the path that it is given."""

_DATA = "data.json"
"""Stands for what --json prints. It is written only where --out names a .json file, and there is no other."""
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
"""All of them but the tab and the newline."""
_LAST_SHORT_ESCAPE = 0xFFFF
"""The highest character that four hexadecimal digits can name."""
_QUIET_SECONDS = 2
"""The least time between two lines of progress in a log, and before the first."""


def say(text: object, file: TextIO | None = None) -> None:
    """Print text as it is, but for the control characters that would steer a terminal."""
    try:
        print(_CONTROL_CHARACTERS.sub(" ", str(text)), file=file, flush=True)
    except OSError as error:
        if file is not None or isinstance(error, BrokenPipeError):
            raise
        raise ProblemError(f"standard output: cannot be written: {error.strerror}.") from None


def drop_unwritten() -> None:
    """Discard what a stream cannot take. Python would try again as it exits, and change the exit status."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def caution(text: object) -> None:
    """A warning about a command's input, which changes nothing else."""
    say(f"Warning: {text}", file=sys.stderr)


@contextmanager
def progress(task: str) -> Iterator[Callable[..., None]]:
    """A function that takes a few words, or the work done and its total, and shows them on standard error.

    A terminal gets a live bar. A log gets a line now and then, and nothing from a short run.
    """
    last_line = time.monotonic()

    def words(state: str | int, total: int | None) -> str:
        return str(state) if total is None else f"{task}: {state} of {total}"

    def log(state: str | int, total: int | None = None) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _QUIET_SECONDS:
            last_line = time.monotonic()
            say(words(state, total), file=sys.stderr)

    def move_bar(state: str | int, total: int | None = None) -> None:
        done = None if total is None else int(state)
        bar.update(row, description=words(state, total), completed=done, total=total)

    if not sys.stderr.isatty():
        yield log
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = [TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()]
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        row = bar.add_task(task, total=None)
        yield move_bar


def spell_out_missing_characters() -> None:
    """Let a console that lacks a character print an escape for it. A problem file reads these back."""
    codecs.register_error("tbnlp", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="tbnlp")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """What a codec asks of an error handler: the replacement, and the place at which to go on."""
    assert isinstance(error, UnicodeEncodeError)
    code = ord(error.object[error.start])
    escape = f"\\u{code:04x}" if code <= _LAST_SHORT_ESCAPE else f"\\U{code:08x}"
    return ("+/-" if code == ord("±") else escape), error.start + 1


class Output:
    """Where a command's results go. Making it proves that the files can be written, before any work is done.

    `files` names all that the command may write into the folder `out`. If `out` has a known suffix, it is the
    one file of that kind instead. Without `out`, nothing is written.
    """

    def __init__(self, as_json: bool, out: str | None = None, files: Sequence[str] = ()) -> None:
        self._as_json = as_json
        self.is_one_file = out is not None and _names_a_file(out)
        self.folder: Path | None = None
        self._paths: dict[str, Path] = {}
        if out is not None and self.is_one_file:
            path = Path(out)
            self._paths = {_of_its_kind(path, files): path}
            prepare_folder(path.parent, path.name)
            check_writer(path)
        elif out is not None:
            self.folder = prepare_folder(out, *files)
            self._paths = {name: self.folder / name for name in files}

    def wants(self, file: str) -> bool:
        return file in self._paths

    def finish(
        self, text: object, data: Mapping[str, Any], writers: Mapping[str, Writer] | None = None
    ) -> list[str]:
        """Write each file by the writer under its name, all or none. Then print the text or the data.

        It returns the paths that were written.
        """
        data = json_ready(dict(data))
        writers = {**(writers or {}), _DATA: lambda path: write_file(path, json.dumps(data, indent=1) + "\n")}
        wanted = [name for name in writers if self.wants(name)]
        with all_or_none():
            for name in wanted:
                writers[name](self._paths[name])
        written = [str(self._paths[name]) for name in wanted]
        if self._as_json:
            say(json.dumps({**data, "written": written}, allow_nan=False))
        else:
            wrote = f"Wrote {', '.join(written)}" if written else ""
            say("\n".join(filter(None, [str(text), wrote])))
        return written


def _names_a_file(out: str) -> bool:
    """A folder that exists, or a name that ends in a slash, is a folder whatever its suffix."""
    has_known_suffix = any(suffix_of(out) in kind for kind in KINDS)
    return has_known_suffix and not out.endswith(("/", os.sep)) and not Path(out).is_dir()


def _of_its_kind(path: Path, files: Sequence[str]) -> str:
    """The first of a command's files that can have this one's suffix."""
    by_suffix: dict[str, str] = {}
    for name in [*files, _DATA]:
        (kind,) = (kind for kind in KINDS if suffix_of(name) in kind)
        by_suffix = {**dict.fromkeys(kind, name), **by_suffix}
    if suffix_of(path) not in by_suffix:
        raise ProblemError(
            f"--out {path}: this command writes no {suffix_of(path)} file. "
            f"Name a folder, or a file that ends in {either(sorted(by_suffix))}."
        )
    return by_suffix[suffix_of(path)]
