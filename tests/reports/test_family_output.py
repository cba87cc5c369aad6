"""A family has one panel, one equation and one table."""

import numpy as np
import pytest
from indexed_models import Drawn
from known import HERE
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from tex import article_faults, needs_pdflatex

import tbnlp

THREE_AGES = tbnlp.load(HERE / "cases" / "three-ages.toml")
LINE = tbnlp.load("diffusion").set(horizon=1)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_few_members_are_lines_in_one_panel():
    run = tbnlp.simulate(THREE_AGES, {"v": [0.1, 0.05, 0]})
    figure = run.plot()
    assert [panel.get_ylabel() for panel in figure.axes] == ["$v_{a}$", "$S_{a}$", "$I_{a}$"]
    assert legend(figure) == ["child", "adult", "old"]
    assert [line.get_ydata()[-1] for line in figure.axes[2].lines] == pytest.approx(run["I"][-1])
    both = tbnlp.plot({"some": run, "none": tbnlp.simulate(THREE_AGES)}, show="I/N")
    assert legend(both)[2:4] == ["old, some", "child, none"]
    assert len(run.plot(show=["I[old]", "sum(I)"]).axes[0].lines) == 1


def test_many_members_are_a_heat_map_and_many_runs_their_totals():
    run = tbnlp.simulate(LINE, {"u": "0.01*x"})
    (mesh,) = run.plot(show="I", log=True).findobj(QuadMesh)[:1]
    assert np.asarray(mesh.get_array())[:, -1] == pytest.approx(run["I"][-1])
    assert isinstance(mesh.norm, LogNorm)
    total, mean = tbnlp.plot([run, tbnlp.simulate(LINE)], show=["I", "u"]).axes
    assert (
        total.lines[0].get_ydata()[-1] == pytest.approx(run["sum(I)"][-1]) and "Sigma" in total.get_ylabel()
    )
    assert mean.lines[0].get_ydata()[-1] == pytest.approx(0.105) and "mean" in mean.get_ylabel()


def test_the_equations_keep_their_indices():
    latex = THREE_AGES.latex()
    assert r"D_{t}^{\alpha}I_{a} &= \mathrm{force}_{a} \, S_{a} - \gamma I_{a}" in latex
    assert r"\beta \sum_{b}\frac{C_{a,b} I_{b}}{N_{b}}" in latex
    assert r"adult & $2$ & $8$ & $1$ \\" in latex and "with a row for each ${a}$" in latex
    assert latex.count("D_{t}") == 2


def test_ageing_and_migration_are_terms_of_one_equation():
    flows = {"S[a] -> S[a+1]": "beta*S[a]", "I[a] -> I[b]": "C[a,b]*I[a]", "-> S[1]": "sum(S)"}
    latex = " ".join(
        THREE_AGES.replace(flows=flows).latex().replace(r"\\", "").replace(r"&\quad", "").split()
    )
    assert r"\mathbf{1}_{a\neq{\mathrm{child}}} \beta S_{a-1}" in latex
    assert r"- \mathbf{1}_{a\neq{\mathrm{old}}} \beta S_{a}" in latex
    assert r"\mathbf{1}_{a={\mathrm{child}}} \sum_{b}S_{b}" in latex
    assert r"+ \sum_{b}C_{b,a} I_{b}" in latex and r"- \sum_{b}C_{a,b} I_{a}" in latex


@needs_pdflatex
@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 4])
def test_a_drawn_model_compiles(seed, tmp_path):
    names = ["Côte d'Ivoire", "<5", "x_1 (a/b)"]
    for problem in (Drawn(seed).problems()[0], tbnlp.Problem(**odd_members(names))):
        body = problem.latex() + tbnlp.derive(problem).latex()
        assert article_faults(body, tmp_path, r"\usepackage{amsmath}") == []
        tbnlp.simulate(problem).plot(tmp_path / "figure.png", show=problem.states[:3])


def odd_members(names):
    return {
        "horizon": 1,
        "indices": {"a": names},
        "states": {"x[a]": 1, **{f"x[{name}]": 2 for name in names}},
        "controls": {"u[a]": [0, 1]},
        "flows": {"x[a] -> x[a+1]": "u[a]*x[a]"},
        "minimize": f"integral(x[{names[0]}] + sum(u^2))",
    }


def test_a_deep_exponential_is_set_at_once():
    deep = tbnlp.Problem(horizon=1, states={"x": 1}, dynamics={"x": "exp(-" * 40 + "x" + ")" * 40})
    latex = deep.latex()
    assert latex.count(r"\exp") + latex.count(r"\mathrm{e}") == 40
