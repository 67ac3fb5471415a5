import shutil

import jupytext
import pytest

from tutorials.build import SOURCES, execute

EACH = pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.stem)


@EACH
def test_the_notebook_is_its_source_with_plots(source):
    notebook = jupytext.read(path := source.with_suffix(".ipynb"))
    assert [cell.source for cell in notebook.cells] == [
        c.source for c in jupytext.read(source).cells
    ]
    assert "image/png" in path.read_text("utf-8") and path.stat().st_size < 300_000


@pytest.mark.slow
@EACH
def test_it_runs_in_smoke_mode(source, monkeypatch):
    if "ngspice" in source.read_text("utf-8") and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed.")
    monkeypatch.setenv("SMOKE_TEST", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert "image/png" in str(execute(source))
