"""Read tables of a million rows, against pandas.read_csv of the same file: `python benchmarks/tables.py`.

Ours is all the way from the file to numbers at the problem's times. Each time is the least of five.
"""

import argparse
import csv
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import tbnlp
from tbnlp.simulation.user_controls.table import read_controls
from tbnlp.studies.fitting.table import read_tally

PROBLEM = tbnlp.Problem(time_unit="days", horizon=1, states={"x": 0}, controls={"u": {}}, dynamics={"x": "u"})
REGIONS = 1000


def tables(rows):
    """By what each is: its frame, and how tbnlp reads that from a path."""
    generator = np.random.default_rng(0)
    counts, levels = generator.poisson(300, rows), generator.random(rows)
    days = pd.date_range("2020-01-01", periods=rows // REGIONS).repeat(REGIONS)
    regions = np.tile([f"Region {k}" for k in range(REGIONS)], rows // REGIONS)
    by_region = pd.DataFrame({"date": days, "region": regions, "cases": counts, "rate": levels.round(4)})
    weekly = pd.DataFrame(
        {"year": 1990 + np.arange(rows) // 52_000, "week": np.arange(rows) // 1000 % 52 + 1}
    )
    cases = pd.DataFrame(
        {"id": range(rows), "onset": generator.permutation(days), "sex": generator.choice(["f", "m"], rows)}
    )

    def observations(name="cases", **options):
        return partial(read_tally, problem=PROBLEM, names=[name], **options)

    return {
        "Whole numbers": (pd.DataFrame({"t": range(rows), "cases": counts}), observations()),
        "A control curve": (
            pd.DataFrame({"t": np.linspace(0, 1, rows), "u": levels}),
            partial(read_controls, problem=PROBLEM, needed=["u"]),
        ),
        "A time of day in each row": (
            pd.DataFrame({"date": pd.date_range("2020", periods=rows, freq="min"), "cases": counts}),
            observations(),
        ),
        "Dates and regions, one chosen": (by_region, observations(where={"region": "Region 7"})),
        "Dates and regions, all added": (by_region, observations(total=True)),
        "The same in quotes, as R writes them": (by_region, observations(total=True)),
        "Years, weeks and regions, all added": (
            weekly.assign(region=regions, cases=counts),
            observations(total=True, weeks="iso"),
        ),
        "A line list, counted by the week": (cases, observations("count", count="week")),
        "Rates, with some NA": (
            pd.DataFrame({"t": range(rows), "cases": np.where(counts > 330, np.nan, levels)}),
            observations(),
        ),
    }


def seconds(read, path):
    began = time.process_time()
    read(path)
    return time.process_time() - began


def ratio(read, path):
    ours, theirs = np.min([(seconds(read, path), seconds(pd.read_csv, path)) for _ in range(5)], axis=0)
    return ours / theirs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--thousands", type=int, default=1000, help="the rows of each table, in thousands")
    print("| Table | Time, as a multiple of `read_csv`'s |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (frame, read) in tables(REGIONS * parser.parse_args().thousands).items():
            frame.to_csv(
                path,
                index=False,
                na_rep="NA",
                quoting=csv.QUOTE_NONNUMERIC if "quotes" in name else csv.QUOTE_MINIMAL,
            )
            print(f"| {name} | {ratio(read, path):.1f} |", flush=True)
