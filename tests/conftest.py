import gc
import os
import subprocess
import sys

import pytest
from hypothesis import settings
from known import HERE
from typer.testing import CliRunner

from tbnlp.cli import app
from tbnlp.cli.statuses import FAULT, TRACEBACK

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For the workers, which would crowd each other.
gc.set_threshold(10_000)  # At the default of 700, collecting takes 6% of the time.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder. Any fault of tbnlp fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(TRACEBACK, "1")

    def run(*words):
        result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code != FAULT, result.stderr
        return result

    return run


@pytest.fixture
def python(tmp_path):
    """Start Python in a process of its own, in an empty folder."""
    started = []

    def start(*words, **variables):
        environment = {**os.environ, "PYTHONPATH": str(HERE.parent), **variables}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(
            subprocess.Popen([sys.executable, *map(str, words)], cwd=tmp_path, env=environment, **pipes)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
