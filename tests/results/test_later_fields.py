"""What a solution has gained since the released formats: it is saved, and an older file opens without it."""

import pickle
from dataclasses import replace
from pathlib import Path

import pytest

import tbnlp

RELEASED = sorted((Path(__file__).parents[1] / "fixtures").glob("version-*/*.json"))


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_search_is_saved_and_unknown_in_a_released_file(path, tmp_path):
    released = tbnlp.load_solution(path)
    assert released.search == ""
    searched = replace(released, search="Eight starts were tried.")
    assert tbnlp.load_solution(searched.save(tmp_path / "run.json")).search == searched.search
    assert pickle.loads(pickle.dumps(searched)).search == searched.search


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_file_has_sensitivities_whose_errors_are_unknown(path, tmp_path):
    released = tbnlp.load_solution(path)
    for solution in (released, tbnlp.load_solution(released.save(tmp_path / "run.json"))):
        assert solution.sensitivity()
        with pytest.raises(tbnlp.ProblemError, match="unknown"):
            solution.sensitivity_errors()
