"""The options that commands share, and how their texts are read."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import tbnlp
from tbnlp.errors import ProblemError
from tbnlp.files.disk import is_binary_table, is_json
from tbnlp.formulas.tree import canonical

Command = Callable[..., None]


def option(flag: str, metavar: str, text: str) -> Any:
    """An option that takes a value. `metavar` stands for that value in the help."""
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


Source = Annotated[str, typer.Argument(metavar="PROBLEM", help="A bundled name or a problem file.")]
Out = Annotated[
    str | None, option("--out", "PATH", "A folder for all results, or one file such as figure.pdf.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
ControlsFile = Annotated[
    Path | None, option("--controls", "FILE", "A table of time and the controls, or a solution.json.")
]
Control = Annotated[list[str] | None, option("--control", "NAME=VALUE", "Fix a control. Repeatable.")]
Cost = Annotated[str | None, option("--cost", "FORMULA", "What a strategy costs, for ACER and ICER.")]
Burden = Annotated[str | None, option("--burden", "FORMULA", "What a strategy should avert.")]


def numbers(**texts: str | None) -> dict[str, Any]:
    """The options that were given, as numbers.

    Commands take them as text, so that `--steps 1e4` is as good as 10000.
    """
    return {name: _number(name, text) for name, text in texts.items() if text is not None}


def _number(name: str, text: str) -> int | float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        flag = "--" + name.replace("_", "-")
        raise ProblemError(f"{flag}: got {text!r:.60}, expected a number.") from None


def split(text: str) -> list[str]:
    """At the commas that stand outside brackets, as in I,max(u,v)."""
    entries = [""]
    depth = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            entries.append("")
        else:
            entries[-1] += character
    return [entry.strip() for entry in entries if entry.strip()]


def assignments(flag: str, texts: Iterable[str] | None, *, of_cells: bool = False) -> dict[str, str]:
    """The values by their names, from the texts NAME=VALUE of a repeatable option. A cell may be any text."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and (value or of_cells)):
            raise ProblemError(f"{flag}: got {text!r:.60}, expected NAME=VALUE.")
        if "=" in value and not of_cells:
            raise ProblemError(f"{flag}: got {text!r:.60}. Repeat {flag} for each NAME=VALUE.")
        if canonical(name) in found:
            raise ProblemError(f"{flag}: the name '{name}' is used twice. Remove one.")
        found[canonical(name)] = value
    return found


def ranges(flag: str, texts: Iterable[str] | None) -> dict[str, list[str]]:
    """The two ends by their names, from the texts NAME=MIN:MAX of a repeatable option."""
    found = {name: text.split(":") for name, text in assignments(flag, texts).items()}
    for name, ends in found.items():
        if len(ends) != 2:
            raise ProblemError(f"{flag} {name}: got {':'.join(ends)!r:.60}, expected MIN:MAX, as in 0:5.")
    return found


def given_controls(file: Path | None, control: list[str] | None) -> Path | dict[str, str] | None:
    """What `simulate` takes, from --controls or --control. It is None where neither was given."""
    if file and control:
        raise ProblemError("--controls, --control: give a file or values, not both.")
    return file or assignments("--control", control) or None


def is_saved_solution(source: str) -> bool:
    """By its content. A bundled name comes first, as it does for a problem file."""
    from tbnlp.model.data.problem_file import bundled_names

    return source not in bundled_names() and (is_json(source) or is_binary_table(source))


def solution_in(run: str) -> str:
    """A folder stands for the solution that --out has written there."""
    return str(Path(run, "solution.json")) if Path(run).is_dir() else run


def open_problem(source: str) -> "tbnlp.Problem":
    """The problem of a bundled name, a problem file or a saved solution."""
    return tbnlp.load_solution(source).problem if is_saved_solution(source) else tbnlp.load(source)
