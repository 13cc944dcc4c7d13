"""Run the manual's notebook and check that its saved text is current; --write saves it afresh."""

import sys
from copy import deepcopy
from pathlib import Path

import nbformat
from nbclient import NotebookClient

PATH = Path(__file__).parents[1] / "docs" / "orthodont.ipynb"


def text_of(cell):
    """Return what a cell shows, without its pictures, whose bytes depend on the fonts."""
    shown = (
        output.get("text") or output.get("data", {}).get("text/plain", "")
        for output in cell.get("outputs", [])
    )
    return "".join(shown).split()


saved = nbformat.read(PATH, as_version=4)
fresh = NotebookClient(deepcopy(saved), record_timing=False).execute()
for cell in fresh.cells:  # Progress and warnings name paths on the machine that ran it.
    if "outputs" in cell:
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
fresh.metadata = saved.metadata
if "--write" in sys.argv:
    nbformat.write(fresh, PATH)
else:
    for old, new in zip(saved.cells, fresh.cells, strict=True):
        if text_of(old) != text_of(new):
            sys.exit(f"Run .ci/notebook.py --write. This cell's output is stale:\n{old.source}")
