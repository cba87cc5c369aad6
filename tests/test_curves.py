"""Control curves as people export them."""

import numpy as np
import openpyxl
import pytest
from known import problem, solved
from scipy.io import savemat

import tbnlp
from tbnlp import Problem, ProblemError

PAIR = Problem(
    horizon=2, states={"x": 0, "y": 0}, controls={"u": [0, 1], "v": [0, 1]}, dynamics={"x": "u", "y": "v"}
)
CLEAN = "t,u,v\n0,0.5,1\n0.5,0.25,0.75\n2,0,0.5\n"
ROWS = [[0, 0.5, 1], [0.5, 0.25, 0.75], [2, 0, 0.5]]
AREAS = [0.375, 1.375]


def areas(path):
    run = tbnlp.simulate(PAIR, path)
    return [run["x"][-1], run["y"][-1]]


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "u.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "u.csv"

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", "),
        "t, note, u, v\n0, 1, 0.5, 1\n0.5, 1, 0.25, 0.75\n2, 1, 0, 0.5\n",
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ",").encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        ("Contrôles, run 2\n\n" + CLEAN.replace("\n0.5", "\n,,\n0.5")).encode("cp1252"),
        "V,note,Time (years),U\n1,a,0,0.5\n0.75,,0.5,0.25\n0.5,c,2,0\n",
        CLEAN.partition("\n")[2],
        "".join("".join(f"{cell:16.7e}" for cell in row) + "\n" for row in ROWS),
        '"t","u","v"\n"0","0,5","1"\n"0,5","0,25","0,75"\n"2","0","0,5"\n',
    ],
    ids=range(13),
)
def test_an_ordinary_table_gives_the_same_result(write, content):
    assert areas(write(content)) == pytest.approx(AREAS)


def test_a_table_without_a_header_keeps_the_column_of_an_idle_control(write):
    run = tbnlp.simulate(PAIR.only("v"), write(CLEAN.partition("\n")[2]))
    assert [run["x"][-1], run["y"][-1]] == pytest.approx([0, AREAS[1]])


def test_a_repeated_time_is_a_jump(write):
    assert areas(write("t,u,v\n0,1,0\n0.7,1,0\n0.7,0,1\n2,0,1\n")) == pytest.approx([0.7, 1.3])


@pytest.mark.parametrize(
    "content", [dict(zip("tuv", np.transpose(ROWS), strict=True)), {"data": np.array(ROWS)}]
)
def test_matlab(content, tmp_path):
    savemat(tmp_path / "u.mat", content)
    assert areas(tmp_path / "u.mat") == pytest.approx(AREAS)


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Controls"], [], ["t", "u", "v"], *ROWS]:
        book.active.append(row)
    book.save(tmp_path / "u.xlsx")
    assert areas(tmp_path / "u.xlsx") == pytest.approx(AREAS)


def test_our_own_trajectory(tmp_path):
    solution = solved("rosa-torres", tol=1e-6)
    run = tbnlp.simulate(problem("rosa-torres"), solution.to_csv(tmp_path / "trajectory.csv"))
    assert run.objective == pytest.approx(solution.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", ""), "line 3 has a gap.* u is missing"),
        (CLEAN.replace("0.25", "NaN"), "line 3 has a gap.* u is 'NaN', not a number"),
        (CLEAN.replace("\n2,", "\n1.5,"), "do not cover the horizon"),
        (CLEAN.replace("0.5,0.25", "3,0.25"), "go back"),
        (CLEAN.replace("v", "w"), "no column for the control v"),
        (CLEAN.replace(".", ","), "decimal commas"),
        ("0,1,1,1\n2,1,1,1\n", "no header"),
        ("", "no rows"),
        (b"\x89PNG\0\0\x01" * 9, "not a text file"),
        ("t;u;v\n0;1,000;1\n2;1,000;1\n", "the comma in 1,000 could mark decimals or thousands"),
        ("t;u;v\n0;0,5;0.5\n2;0,5;0.5\n", "the comma in 0,5 could mark decimals or thousands"),
        (CLEAN.replace("\n0,", "\n0.1,"), "run from 0.1 to 2 and do not cover the horizon"),
    ],
    ids=range(12),
)
def test_a_doubtful_table_is_refused(write, content, message):
    with pytest.raises(ProblemError, match=message):
        areas(write(content))


@pytest.mark.parametrize("level", [2, -1])
def test_values_outside_the_bounds_are_reported_and_not_clipped(write, level):
    with pytest.warns(tbnlp.AccuracyWarning, match=f"u is outside its bounds .*: it is {level} at"):
        assert areas(write(f"t,u,v\n0,{level},0\n2,{level},0\n")) == pytest.approx([2 * level, 0])


@pytest.mark.parametrize("after", [2, 1], ids=["kink", "jump"])
def test_a_single_row_outside_the_bounds_is_reported(after):
    with pytest.warns(tbnlp.AccuracyWarning, match="it is 1.0001 at t = 1"):
        run = tbnlp.simulate(PAIR, {"u": ([0, 1, after, 2], [0, 1.0001, 0, 0])})
    assert run.sample("u", [1 - 1e-9]) == pytest.approx(1.0001)


def test_a_table_in_another_unit_of_time_warns(write):
    with pytest.warns(tbnlp.AccuracyWarning, match="from 0 to 24, and only 0 to 2 is used") as caught:
        assert areas(write("t,u,v\n0,0,1\n24,1,1\n")) == pytest.approx([1 / 12, 2])
    assert [str(warning.message).partition(":")[0] for warning in caught] == ["controls.u", "controls.v"]


def test_the_last_table_sets_a_free_horizon_that_the_others_must_cover():
    keys = {"states": {"x": 0}, "controls": {"u": {}, "v": {}}, "dynamics": {"x": "u + v"}}
    free = tbnlp.Problem(horizon={"min": 1, "max": 5}, **keys)
    long, short = ([0, 3], [1, 1]), ([0, 2], [1, 1])
    with pytest.warns(tbnlp.AccuracyWarning, match="only 0 to 2 is used"):
        assert tbnlp.simulate(free, {"u": long, "v": short}).horizon == 2
    with pytest.raises(tbnlp.ProblemError, match="its times end at 2, and those of v at 3"):
        tbnlp.simulate(free, {"u": short, "v": long})
