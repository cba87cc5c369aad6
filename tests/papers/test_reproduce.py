import json
import re
from pathlib import Path

import pytest
from tex import HAS_PDFLATEX, tex_faults

# Table, the cells that pick a row, its published value and the independently recomputed one.
ROWS = {
    "rosa-torres": [
        ("table-2", ["alpha2"], -0.0872783, -0.00872783),
        ("table-4", ["1", "averted"], 88.6409, 87.79765),
        ("table-4", ["0.9", "ACER"], 8.28956, 8.192012),
        ("table-4-printed-adjoint", ["total_cost"], 617.147, 617.1473),
        ("figure-5-crossings", ["objective"], None, 0.2797),
        ("figure-5-crossings", ["effectiveness"], None, 0.8814),
    ],
    "yildiz": [
        ("table-2", ["0.9", "I"], 8.6547e5, 865511.5),
        ("table-3-infectious", ["u1", "0.9"], 79264, 83154.3),
        ("table-3-susceptible", ["u2, u3", "0.9"], 5.1875e7, 5.046545e7),
    ],
    "elhia": [
        ("table-2", ["v2, v3"], 416072, 441317.2),
        ("table-2", ["v1, v2, v3"], 129592, 137664.0),
        ("bound", ["v2, v3"], 416072, 425580.1),
    ],
    "shi": [
        ("example-3.4", ["R0"], 0.3141, 0.3141186),
        ("example-4.3", ["order 1, with control"], None, 862624.68),
    ],
}
FIGURES = {"rosa-torres": 6, "yildiz": 5, "elhia": 10, "shi": 8}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROWS)
def test_reproduce(cli, name):
    tables = json.loads(cli("reproduce", name, "--out", "report", "--json").stdout)["tables"]
    for table, cells, published, recomputed in ROWS[name]:
        (row,) = (row for row in tables[table] if set(cells) <= set(row.values()))
        assert row["published"] == published
        assert row["computed"] == pytest.approx(recomputed, rel=1e-6)
    page = Path("report/report.html").read_text(encoding="utf-8")
    assert re.findall(r'src="([^,"]*)', page) == ["data:image/png;base64"] * FIGURES[name]
    assert len(list(Path("report").glob("*.png"))) == FIGURES[name]
    assert {path.stem for path in Path("report").glob("*.csv")} == set(tables)
    assert "Verified against" in page
    for part in ("The model", "The optimality system", "Method and accuracy"):
        assert f"<h2>{part}</h2>" in page
    assert len(list(Path("report").glob("*.pdf"))) == FIGURES[name]
    if HAS_PDFLATEX:
        assert tex_faults(Path("report/report.tex")) == []
    if name == "yildiz":
        excess = [row["published"] / row["computed"] - 1 for row in tables["bound"]]
        assert (len(excess), round(min(excess), 3), round(max(excess), 3)) == (21, 0.013, 0.027)
