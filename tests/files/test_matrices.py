"""Vectors and matrices, as people and programs save them."""

import numpy as np
import pandas as pd
import pytest
from known import HERE
from scipy.io import savemat

import tbnlp

THREE_AGES = tbnlp.load(HERE / "cases" / "three-ages.toml")
AGES = ["child", "adult", "old"]
CONTACTS = pd.DataFrame([[9, 5, 1.5], [2, 8, 1], [1, 3, 2]], index=AGES, columns=AGES)
EXPECTED = THREE_AGES.set(C=CONTACTS.to_numpy())
SHUFFLED = CONTACTS.loc[["old", "child", "adult"], ["adult", "old", "child"]]


def from_text(tmp_path, name, text, **options):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return THREE_AGES.set({name: {"file": tmp_path / "table.csv", **options}})


@pytest.mark.parametrize(
    "text",
    [
        SHUFFLED.to_csv(),
        SHUFFLED.to_csv(sep=";", decimal=",", index_label="who"),
        SHUFFLED.to_csv(sep="\t"),
        SHUFFLED.to_csv(sep=" ", index_label=False, quoting=2),  # As R's write.table.
        "\ufeffDaily contacts,,,\r\n\r\n"
        + SHUFFLED.to_csv().upper().replace("\n", "\r\n")
        + "Source: none,,,\r\n",
        SHUFFLED.assign(who=SHUFFLED.index, remarks="from a survey").to_csv(index=False),
        "9,5,1.5\n2,8,1\n1,3,2\n",
        "9.0e+00 5.0e+00 1.5e+00\n2 8 1\n1 3 2",
        "old,child,adult\n2,1,3\n1.5,9,5\n1,2,8\n",
        "# old,child,adult\n2,1,3\n1.5,9,5\n1,2,8\n",
        "old,2,1,3\nchild,1.5,9,5\nadult,1,2,8\n",
    ],
)
def test_a_matrix_is_matched_to_the_members(tmp_path, text):
    assert from_text(tmp_path, "C", text) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "0.3\n0.5\n0.2\n",
        "N\n0.3\n0.5\n0.2\n",
        "0.3,0.5,0.2",
        "old,child,adult\n0.2,0.3,0.5\n",
        "old;0,2\nchild;0,3\nadult;0,5\n",
        "age,share\nold,0.2\nchild,0.3\nadult,0.5\n",
        "AGE,HARM,n,DEATHS\nold,4,0.2,1\nchild,1,0.3,1\nadult,1,0.5,1\n",
        "harm,N\n4,0.3\n1,0.5\n1,0.2\n",
        "number,age,N\n1,old,0.2\n2,child,0.3\n3,adult,0.5\n",
    ],
)
def test_a_vector_is_matched_to_the_members(tmp_path, text):
    assert from_text(tmp_path, "N", text) == THREE_AGES.set(N=[0.3, 0.5, 0.2])


def test_frames_workbooks_and_matlab_files(tmp_path):
    for frame in (SHUFFLED, SHUFFLED.reset_index(), pd.DataFrame(CONTACTS.to_numpy())):
        assert THREE_AGES.set(C=frame) == EXPECTED
    assert THREE_AGES.set(N=pd.Series({"old": 1, "adult": 2, "child": 3})) == THREE_AGES.set(N=[3, 2, 1])
    with pd.ExcelWriter(tmp_path / "c.xlsx") as book:
        (2 * SHUFFLED).to_excel(book, sheet_name="Chad")
        SHUFFLED.to_excel(book, sheet_name="Peru", startrow=2, startcol=1)
    savemat(tmp_path / "c.mat", {"Chad": np.eye(3), "Peru": CONTACTS.to_numpy()})
    for file in (tmp_path / "c.xlsx", tmp_path / "c.mat"):
        assert THREE_AGES.set(C={"file": file, "sheet": "Peru"}) == EXPECTED
        with pytest.raises(tbnlp.ProblemError, match=r"several tables fit.*Chad"):
            THREE_AGES.set(C={"file": file})


def test_the_file_lies_beside_the_problem_and_is_not_needed_once_that_is_saved(tmp_path):
    folder = tmp_path / "model"
    folder.mkdir()
    text = (HERE / "cases" / "three-ages.toml").read_text(encoding="utf-8")
    (folder / "p.toml").write_text(
        text.replace("[[9, 5, 1], [2, 8, 1], [1, 3, 2]]", '{ file = "c.csv" }'), "utf-8"
    )
    SHUFFLED.to_csv(folder / "c.csv")
    saved = tbnlp.load(folder / "p.toml").save(tmp_path / "saved.toml")
    (folder / "c.csv").unlink()
    assert tbnlp.load(saved) == EXPECTED


def test_counted_members_a_long_vector_and_a_matrix_that_lies_the_other_way(tmp_path):
    pd.Series(np.arange(1200.0), index=range(1200, 0, -1)).to_csv(tmp_path / "v.csv", header=["w"])
    wide = pd.DataFrame([[1, 2], [3, 4], [5, 6]], index=AGES, columns=[2, 1])
    problem = THREE_AGES.replace(
        indices={"k": 1200, "p": 2},
        parameters={"w[k]": {"file": tmp_path / "v.csv"}, "M[a,p]": wide},
        measures={"m": "sum(w) + sum(M)"},
    )
    assert [problem.parameters[name] for name in ("w[1]", "w[1200]", "M[old,1]")] == [1199, 0, 6]
    with pytest.raises(tbnlp.ProblemError, match="members of the other index"):
        problem.set(M=wide.T)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("C", CONTACTS.to_csv().replace("old", "elderly", 1), "column heading 'elderly' is no member"),
        ("C", CONTACTS.to_csv().replace("\nold", "\nadult"), "row heading 'adult' stands twice"),
        ("C", CONTACTS.iloc[:2].to_csv(), "no row is headed 'old'"),
        ("C", pd.DataFrame(CONTACTS.to_numpy()).to_csv(), "column heading '0' is no member"),
        ("C", "X1,X2,X3\n1,2,3\n1,2,3\n1,2,3", "'X1' is no member"),
        ("C", "1,2,3,4\n" * 4, "4 rows of 4 numbers, expected 3 rows of 3"),
        ("C", "1,2,3\n4,5,6\n", "2 rows of 3 numbers, expected 3 rows of 3"),
        ("C", "1,2,3\n4,,6\n7,8,9", r"a number is missing \(line 2"),
        ("C", "1,,3\n4,5,6\n7,8,9", r"a number is missing \(line 1"),
        ("C", "1,2,3\n4,five,6\n7,8,9", r"'five' \(line 2.* is not a number"),
        ("C", "", "no numbers"),
        ("N", "1\n2\n", "2 numbers, expected 3"),
        ("N", "age,x,y\nchild,1,2\nadult,1,2\nold,1,2", "none is headed N"),
        ("N", "child,1\nadult,2\nold,3\ntotal,6", "'total' is no member"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, name, text, message):
    with pytest.raises(tbnlp.ProblemError, match=message):
        from_text(tmp_path, name, text)
