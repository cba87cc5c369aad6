"""The commands verify, derive and audit."""

import json
from functools import partial
from typing import Annotated

import typer

import tbnlp
from tbnlp.cli import options
from tbnlp.cli.option_groups import Changes, SolveOptions, with_option_groups
from tbnlp.cli.options import Control, ControlsFile, Json, Out, Source, open_problem
from tbnlp.cli.output import Output, Writer, say
from tbnlp.cli.progress import progress
from tbnlp.cli.solving import SOLUTION_FILES
from tbnlp.cli.statuses import exit_by_verdict
from tbnlp.files.disk import write_file
from tbnlp.files.text import json_ready

Strict = Annotated[bool, typer.Option("--strict", help='Exit with 1 also where the verdict is "undecided".')]


@with_option_groups
def verify(
    source: Annotated[
        str, typer.Argument(metavar="PROBLEM", help="A bundled name, a problem file or a solution.json.")
    ],
    changes: Changes,
    method: SolveOptions,
    controls: ControlsFile = None,
    control: Control = None,
    strict: Strict = False,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Check a solution, or controls from elsewhere, against Pontryagin's principle.

    For given controls and saved solutions, --tol is the gap allowed, as a share of each control's range.
    """
    saved = tbnlp.load_solution(source) if options.is_saved_solution(source) else None
    problem = changes(saved.problem if saved else tbnlp.load(source))
    given = options.given_controls(controls, control)
    output = Output(as_json, out, ["verification.json", *SOLUTION_FILES])
    if saved and not given and problem != saved.problem:
        raise tbnlp.ProblemError(
            f"{source}: a saved solution is checked against its own problem. Leave out the changes."
        )
    allowed_gap = _allowed_gap(method) if saved or given else None

    with progress("verifying") as update:
        if given:
            solution = tbnlp.simulate(problem, given)
        elif saved:
            solution = saved
        else:
            solution = tbnlp.solve(problem, progress=update, **method)
        update("verifying")
        report = tbnlp.verify(solution, tol=allowed_gap)

    data = json_ready({**report.to_dict(), "objective": solution.objective, "error": solution.error})
    writers: dict[str, Writer] = {
        "solution.json": solution.save,
        "trajectory.csv": solution.to_csv,
        "plot.png": report.plot,
        "verification.json": partial(write_file, content=json.dumps(data, indent=1)),
    }
    output.finish(report if given else f"{solution}\n{report}", data, writers)
    exit_by_verdict(report.ok, report.verdict, strict=strict)


def _allowed_gap(method: SolveOptions) -> float | None:
    """Where nothing is solved, --tol is the check's own tolerance, and no other option of `solve` applies."""
    for name in method:
        if name != "tol":
            raise tbnlp.ProblemError(f"--{name}: nothing is solved here, so it does not apply. Leave it out.")
    return method.get("tol")


@with_option_groups
def derive(
    source: Source,
    changes: Changes,
    latex: Annotated[
        bool, typer.Option("--latex", help="Print LaTeX, for a document that loads amsmath.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Print the Hamiltonian, adjoint equations, terminal conditions and control laws."""
    system = tbnlp.derive(changes(open_problem(source)))
    data = {"text": str(system), "latex": system.latex(), "claim": system.claim()}
    Output(as_json).finish(data["latex"] if latex else data["text"], data)


@with_option_groups
def audit(source: Source, changes: Changes, strict: Strict = False, as_json: Json = False) -> None:
    """Hold the problem's [claim] against the derived optimality system."""
    report = tbnlp.audit(changes(open_problem(source)))
    if as_json:
        with progress("sweeping both systems"):
            data = report.to_dict()
        Output(as_json).finish("", data)
    else:
        say(report)  # The findings come first, since the sweeps can take long.
        if report.findings:
            with progress("sweeping both systems"):
                effects = report.effects()
            say(f"\n{effects}")
    exit_by_verdict(report.ok, report.verdict, strict=strict)
