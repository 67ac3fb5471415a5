"""Run tutorials and save them as notebooks: `python tutorials/build.py [SOURCE ...]`."""

import sys
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
SOURCES = sorted(FOLDER.glob("[0-9]_*.py"))


def execute(source: Path) -> nbformat.NotebookNode:
    notebook = jupytext.read(source)
    resources = {"metadata": {"path": FOLDER}}
    NotebookClient(
        notebook, kernel_name="python3", resources=resources, record_timing=False
    ).execute()
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        if cell.cell_type == "code":  # Warnings name the paths of whoever built the notebook.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
    }
    return notebook


if __name__ == "__main__":
    for source in map(Path, sys.argv[1:] or SOURCES):
        nbformat.write(execute(source), source.with_suffix(".ipynb"))
