"""The commands that run a problem many times: scan, uncertainty, compare and reproduce."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tbnlp
from tbnlp.cli import options
from tbnlp.cli.axis import axis
from tbnlp.cli.option_groups import Changes, SolveOptions, with_option_groups
from tbnlp.cli.options import Control, ControlsFile, Json, Out, Source, open_problem, option
from tbnlp.cli.output import Output, Writer
from tbnlp.cli.progress import progress
from tbnlp.cli.workers import workers

if TYPE_CHECKING:
    from tbnlp.results.table import Table

Jobs = Annotated[int, option("--jobs", "N", "Work in this many processes.")]
Dask = Annotated[str | None, option("--dask", "ADDRESS", "Work on the Dask cluster of this scheduler.")]


@with_option_groups
def scan(
    source: Source,
    over: Annotated[
        list[str], option("--over", "NAME=VALUES", "A list a,b,c or a range first:last:count. Repeatable.")
    ],
    changes: Changes,
    method: SolveOptions,
    job: Annotated[
        str, option("--job", "JOB", "What to do at each point: solve (default), simulate, r0 or equilibria.")
    ] = "solve",
    controls: ControlsFile = None,
    control: Control = None,
    jobs: Jobs = 1,
    dask: Dask = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Solve or analyse over a grid of values. With --out, the same command resumes after an interruption."""
    problem = changes(open_problem(source))
    grid = {name: axis(problem, name, text) for name, text in options.assignments("--over", over).items()}
    given = options.given_controls(controls, control)
    if given is not None:
        method["controls"] = given
    study = partial(tbnlp.scan, problem, grid, job=job, out=out, **method)
    _run_study("scan", study, jobs=jobs, dask=dask, out=out, as_json=as_json)


@with_option_groups
def uncertainty(
    source: Source,
    vary: Annotated[
        list[str], option("--vary", "NAME=MIN:MAX", "A number that is uniform on this range. Repeatable.")
    ],
    changes: Changes,
    method: SolveOptions,
    runs: Annotated[str | None, option("--runs", "N", "The number of draws. The default is 1000.")] = None,
    job: Annotated[
        str, option("--job", "JOB", "What to do with each draw: simulate (default) or solve.")
    ] = "simulate",
    controls: ControlsFile = None,
    control: Control = None,
    jobs: Jobs = 1,
    dask: Dask = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Show how results spread over a Latin hypercube, and rank the causes by PRCC. With --out, it resumes."""
    from tbnlp.studies.draws import save_prcc

    problem = changes(open_problem(source))
    ranges = options.ranges("--vary", vary)
    method |= options.numbers(runs=runs)
    given = options.given_controls(controls, control)
    study = partial(tbnlp.uncertainty, problem, ranges, job=job, controls=given, out=out, **method)
    more = {"prcc.csv": save_prcc}
    _run_study("uncertainty", study, jobs=jobs, dask=dask, out=out, as_json=as_json, more_files=more)


@with_option_groups
def compare(
    source: Source,
    changes: Changes,
    method: SolveOptions,
    cost: Annotated[
        str | None, option("--cost", "FORMULA", "What a strategy costs, for ACER and ICER.")
    ] = None,
    burden: Annotated[str | None, option("--burden", "FORMULA", "What a strategy should avert.")] = None,
    jobs: Jobs = 1,
    dask: Dask = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Solve with every set of the controls."""
    problem = changes(open_problem(source))
    study = partial(tbnlp.compare, problem, cost=cost, burden=burden, **method)
    _run_study("compare", study, jobs=jobs, dask=dask, out=out, as_json=as_json)


def _run_study(
    name: str,
    study: Callable[..., "Table"],
    *,
    jobs: int,
    dask: str | None,
    out: Path | None,
    as_json: bool,
    more_files: Mapping[str, Callable[[Any, Path], object]] | None = None,
) -> None:
    """Call a study with `executor` and `progress`, print its table, and save that under the study's name.

    `more_files` has, by each file's name, what writes it from the table.
    """
    from tbnlp.results.table import every_row_failed

    csv_file, latex_file = f"{name}.csv", f"{name}.tex"
    more_files = more_files or {}
    output = Output(as_json, out, [csv_file, latex_file, "plot.png", *more_files])
    with workers(jobs, dask) as executor, progress("solved") as update:
        table = study(executor=executor, progress=update)
    writers: dict[str, Writer] = {csv_file: table.save, latex_file: table.save, "plot.png": table.plot}
    writers |= {file: partial(write, table) for file, write in more_files.items()}
    output.finish(table, table.to_dict(), writers)
    if every_row_failed(table):
        raise tbnlp.SolveError("Every row failed.")


def reproduce(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A bundled name.")],
    steps: Annotated[
        str | None, option("--steps", "N", "Solve by L1 on this many steps, not by Gauss.")
    ] = None,
    tol: Annotated[
        str | None, option("--tol", "X", "The relative error to reach. The default is 1e-10.")
    ] = None,
    out: Annotated[
        Path | None, option("--out", "DIR", "The report's folder. The default is NAME-report.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Recompute a paper's tables and figures, in one HTML report."""
    from tbnlp import papers

    papers.check_name(name)
    method = options.numbers(steps=steps, tol=tol)
    output = Output(as_json, out or Path(f"{name}-report"), ["report.html"])
    with progress("reproducing") as update:
        report = papers.reproduce(name, method, update)
    output.finish(report.summary(), report.to_dict(), {"report.html": report.save})
