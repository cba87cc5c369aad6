"""The code and commands of the manual, and the notebooks."""

import re
import shlex
from pathlib import Path

import pytest
from known import HERE, PAPERS

import tbnlp

ROOT = HERE.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_line(line, cli, python):
    if line.startswith("python3 -m venv"):  # These install the project, so .ci/run runs them.
        return
    words, status = shlex.split(line, comments=True), re.search(r"# exits with (\d+)", line)
    if words[0] == "python":  # A benchmark takes minutes, so only its options are checked.
        assert python(ROOT / words[1], *words[2:], "--help").wait() == 0
        return
    assert words[0] == "tbnlp"
    if words[1] == "reproduce":  # test_reproduce runs these very commands.
        assert (words[2] in PAPERS, words[3:]) == (True, ["--out", "report"])
        return
    arguments, target = (words[1:-2], words[-1]) if ">" in words else (words[1:], "output.txt")
    result = cli(*arguments)
    assert result.exit_code == (int(status[1]) if status else 0), (line, result.output)
    Path(target).write_text(result.stdout, encoding="utf-8")


# test_extending runs the page on extending.
WITH_CODE = [page for page in PAGES if blocks(page) and page.name != "extending.md"]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_page(page, cli, python):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            path = Path(code.partition("\n")[0].removeprefix("# "))
            path.write_text(code, encoding="utf-8")
            assert tbnlp.load(path).states
        elif language != "powershell":  # test_the_commands_for_windows reads those.
            for line in code.splitlines():
                run_line(line, cli, python)


def test_the_commands_for_windows_are_those_that_ci_runs():
    by_language = dict(reversed(blocks(ROOT / "README.md")))
    steps = {step for line in by_language["sh"].splitlines() for step in line.split(" && ")}
    translated = by_language["powershell"].replace("\\Scripts\\", "/bin/").replace("py -m", "python3 -m")
    assert set(translated.splitlines()) == steps


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links():
    for page in PAGES:
        prose = re.sub(r"`[^`\n]*`", "code", page.read_text(encoding="utf-8"))  # I[a](t - 1) is no link.
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)


def test_the_files_that_the_developers_pages_name():
    for name in ("architecture.md", "extending.md"):
        paths = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", (ROOT / "docs" / name).read_text(encoding="utf-8"))
        assert len(paths) > 10
        assert [
            path for path in paths if not ((ROOT / "tbnlp" / path).exists() or (ROOT / path).exists())
        ] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, python, tmp_path):
    process = python(HERE / "run_notebook.py", path, IPYTHONDIR=str(tmp_path), PYTHONIOENCODING="utf-8")
    output = b"".join(process.communicate()).decode()
    assert process.returncode == 0, output
    assert "image/png" in output
    assert "Traceback" not in output  # A slider's function prints its error, and does not raise it.
