"""Run a notebook's cells in IPython and print the kinds of output. A kernel's sockets can hang a test."""

import json
import sys
import warnings
from pathlib import Path

from IPython.core.interactiveshell import InteractiveShell

import tbnlp

warnings.simplefilter("error", tbnlp.AccuracyWarning)
shell = InteractiveShell.instance()
for cell in json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))["cells"]:
    if cell["cell_type"] == "code":
        result = shell.run_cell("".join(cell["source"]))
        result.raise_error()
        print(*shell.display_formatter.format(result.result)[0])
