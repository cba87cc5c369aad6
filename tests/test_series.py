"""Tables of observations, as agencies and people lay them out."""

from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pytest
from known import IN_BED, problem

import tbnlp
from tbnlp import ProblemError
from tbnlp.files.layouts import Wanted
from tbnlp.files.series import read_series
from tbnlp.studies.fitting.timeline import timeline

SCHOOL = problem("boarding-school")
DAYS = [date(1978, 1, 22) + timedelta(days=k) for k in range(14)]


@pytest.fixture
def read(tmp_path):
    def from_text(text, names=("cases",), *, time=None, where=None, date_order=None, decimal=None):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        wanted = Wanted(names, time, where or {}, taken=["T"])
        return read_series(tmp_path / "data.csv", wanted, date_order=date_order, decimal=decimal)

    return from_text


def table(times, cells=None, separator=";", heading="date"):
    rows = zip(times, cells or range(len(times)), strict=True)
    return "\n".join(f"{time}{separator}{cell}" for time, cell in [(heading, "cases"), *rows])


@pytest.mark.parametrize(
    "spelling",
    [
        *(
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%m/%d/%y",
            "%d-%b-%y",
            "%d%b%Y",
        ),
        *("%d %B %Y", "%b %d, %Y", "%A, %B %dth %Y", "%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00:00 AM"),
    ],
)
def test_spellings_of_a_day(spelling, read):
    assert [time.date() for time in read(table([day.strftime(spelling) for day in DAYS])).times] == DAYS


@pytest.mark.parametrize(
    ("cells", "last"),
    [
        (["2020-11", "2020-12"], "2020-12-01"),
        (["Dec-20", "Jan-21"], "2021-01-01"),
        (["11/2020", "December 2020"], "2020-12-01"),
        (["2020M11", "2020M12"], "2020-12-01"),
        (["2020-Q1", "Q2 2020"], "2020-04-01"),
        (["2020-W01", "2020W02"], "2020-01-06"),
        (["2020-12", "2020-13"], "2020-03-23"),
        (["2001-02", "2002/03"], "2002-01-01"),
        (["43830", "43831"], "2020-01-01"),
    ],
)
def test_spellings_of_a_period(cells, last, read):
    assert read(table(cells)).times[-1] == datetime.fromisoformat(last)


def test_a_date_that_can_be_read_two_ways(read):
    text = table(["01/01/2024", "01/02/2024", "01/03/2024"])
    with pytest.raises(
        ProblemError, match=r"'01/02/2024' \(line 3\).*1 February 2024.*2 January 2024.*date_order"
    ):
        read(text)
    assert [read(text, date_order=order).times[1].month for order in ("dmy", "mdy")] == [2, 1]


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (['"1,234"', '"12,345"'], ",", [1234, 12345]),
        (["987", "1,234"], ";", [987, 1234]),
        (["987", "1.234"], ";", [987, 1234]),
        (["1.234,5", "2.000"], ";", [1234.5, 2000]),
        (["1,5", "1,234"], "\t", [1.5, 1.234]),
        (["1.234", "2"], ",", [1.234, 2]),
        (["1 234", "1\u202f234\u00a0567", "1'234", "12,34,567"], "|", [1234, 1234567, 1234, 1234567]),
        (["1 200 [1 000-1 400]", "1.5e3"], ",", [1200, 1500]),
        (["", "NA", "n/a", "..", "–", "#N/A", "7"], ",", [np.nan] * 6 + [7]),
    ],
)
def test_spellings_of_a_number(cells, separator, expected, read):
    values = read(table(range(len(cells)), cells, separator, heading="t")).values
    assert values.ravel() == pytest.approx(expected, nan_ok=True)


WORLD_BANK = """\
"Data Source","World Development Indicators",

"Country Name","Country Code","Indicator Name","1999","2000","2001 [YR2001]","2002",
"Peru","PER","Incidence","","183","","160",
"Peru","PER","Deaths","","9","8","7",
"Chad","TCD","Incidence","","151","152","153",
"""
WHO = "Country,Year,Cases\nPeru,2001,170\nChad,2001,152\nPeru,2000,183\nChad,2000,151\n"


def test_years_across_the_top(read):
    peru = read(WORLD_BANK, ["incidence", "Deaths"], where={"country code": "per"})
    assert peru.values.T.ravel() == pytest.approx([np.nan, 183, np.nan, 160, np.nan, 9, 8, 7], nan_ok=True)
    assert (
        read(WORLD_BANK, ["Chad"]).values[-1]
        == read(WORLD_BANK, where={"Country Name": "Chad"}).values[-1]
        == 153
    )
    in_years = SCHOOL.replace(time_unit="years")
    assert list(timeline(peru, in_years, None, None).times) == [-1, 0, 1, 2]
    assert list(timeline(peru, in_years.set(start=1995, horizon=2030), None, None).times) == [
        1999,
        2000,
        2001,
        2002,
    ]


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("Week,Year,cases\n53,2020,5\n1,2021,6", datetime(2021, 1, 4)),
        ("year,month,cases\n2020,Dec,5\n2021,1,6", datetime(2021, 1, 1)),
        ("year,date,cases\n2020,2020-12-31,5\n2021,2021-01-02,6", datetime(2021, 1, 2)),
        ("Period,cases,Modified\n2020,5,2024-01-01\n2021,6,2024-01-01", 2021),
    ],
)
def test_several_columns_that_tell_the_time(text, last, read):
    assert read(text).times[-1] == last


def test_labels_may_follow_the_years(read):
    assert read("2001,2000,series\n5,6,cases").values.ravel().tolist() == [6, 5]


def test_one_country_of_many(read):
    chad = read(WHO, where={"Country": "Chad"})
    assert (chad.times, chad.values.ravel().tolist()) == ([2000, 2001], [151, 152])


def test_what_stands_around_the_numbers(read):
    above = "Cases, by week\n\nT,Week,Cases (n),note\n,weeks,people\n"
    series = read(above + '9,1,5,"two\nlines"\n9,2,6\n#9,3,7\n,Total,11\nSource: a clinic')
    assert (series.times, series.values.ravel().tolist(), series.places) == (
        [1, 2],
        [5, 6],
        ["line 5", "line 7"],
    )
    assert list(timeline(series, SCHOOL, None, None).times) == [7, 14]


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        (WORLD_BANK, ["Peru"], '2 rows are named .*where={"Indicator Name": "Incidence"}'),
        (WORLD_BANK, ["Preu"], "Did you mean 'Peru'"),
        (WHO, ["cases"], 'another Country.*where={"Country": "Peru"}'),
        ("day,date,cases\n1,2020-01-01,5", ["cases"], "'day' and 'date' could each be the time"),
        ("week,cases\n51,5\n52,6\n1,7", ["cases"], "as at a new year"),
        ("deaths,cases\n1,5\n2,6", ["cases"], "no time column"),
        ("t,cases,Cases\n1,5,6", ["CASES"], "could both be"),
        ("t,cases\n1,1,234\n2,5", ["cases"], "line 2 has more cells"),
        ("t,cases\n1,<5\n2,5", ["cases"], r"'<5' \(line 2, cases\) is not a number"),
        ("t;cases\n1;1,234\n2;2,345", ["cases"], "as 1234 or as 1.234"),
        ("t,cases\n1,987\n2,1.234", ["cases"], "as 1.234 or as 1234"),
        ("t;cases\n1;1.5\n2;2,5", ["cases"], "does not fit the decimal mark"),
        (table(["2024-02-28", "2024-02-30"]), ["cases"], "'2024-02-30' .* is no time"),
        (table(["13/01/2024", "01/14/2024"]), ["cases"], "another order"),
        (table(["20-01-13", "20-01-14"]), ["cases"], "20 January 2013.*13 January 2020"),
        (table(["Jan 22", "Jan 23"]), ["cases"], "without its year"),
        ("id,t,cases\n1,1,5\n2,1,6", ["cases"], "another id"),
        ("", ["cases"], "it is empty"),
    ],
)
def test_refusals(text, names, message, read):
    with pytest.raises(ProblemError, match=message):
        read(text, names)


@pytest.mark.parametrize(
    ("cells", "unit", "origin", "expected"),
    [
        (["2020-01-01", "2020-01-15"], "Weeks", None, [0, 2]),
        (["2020-01-31", "2020-02-29"], "months", None, [0, 1]),
        (["2020-01", "2021-07"], "years", 2019, [1, 2.5]),
        (["2020-01-01", "2020-01-02"], "years", date(2019, 12, 31), [1 / 365.25, 2 / 365.25]),
        (["2000", "2001"], "years", "1998", [2, 3]),
    ],
)
def test_times(cells, unit, origin, expected, read):
    line = timeline(read(table(cells)), SCHOOL.replace(time_unit=unit), origin, None)
    assert line.times == pytest.approx(expected, abs=1e-12)


def test_times_that_do_not_fit_the_problem(read):
    with pytest.raises(ProblemError, match="time_unit: dates need"):
        timeline(read(table(DAYS)), SCHOOL.replace(time_unit=None), None, None)
    with pytest.raises(ProblemError, match="long after the problem's start"):
        timeline(read(table([44000, 44001], heading="t")), SCHOOL, None, None)


def test_every_form_gives_the_same_fit(tmp_path):
    counts = [None, *(1000 * boys for boys in IN_BED)]
    days = [date(1978, 1, 21), *DAYS]
    sources = [{"Date": np.array(days, dtype="datetime64[ns]"), "in_bed": counts}]
    for k, (encoding, separator, gap) in enumerate(
        [("utf-16", "\t", ","), ("cp1252", ";", " "), ("utf-8-sig", ",", "")]
    ):
        cells = [f"{count:,}".replace(",", gap) if count else "NA" for count in counts]
        rows = [
            ("Grippe à l'école",),
            ("DATE", "IN BED"),
            *zip((f"{day:%d/%m/%Y}" for day in days), cells, strict=True),
        ]
        sources.append(tmp_path / f"{k}.csv")
        sources[-1].write_text("\n".join(map(separator.join, rows)), encoding=encoding, newline="\r\n")
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet()
    for row in [("date", "in_bed"), *zip(days, counts, strict=True)]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    for source in [*sources, tmp_path / "book.xlsx"]:
        fitted = tbnlp.fit(
            SCHOOL.set(gamma=0.44345),
            source,
            observe={"in_bed": "1000*I"},
            estimate={"beta": [0, 5]},
            starts=1,
        )
        assert (fitted.parameters["beta"], fitted.left_out) == (pytest.approx(1.66923, abs=1e-5), 1)
        assert "1 blank or missing cell is left out." in fitted.notes
