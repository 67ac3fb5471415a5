"""The `python` blocks of each page run in order, as one script."""

import re
from pathlib import Path

import pytest
from scipy import stats

ROOT = Path(__file__).parents[1]
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text("utf-8")]


def run(page):
    names = {"__name__": "page"}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        exec(compile(block, page.name, "exec"), names)
    return names


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme_finds_what_it_says():
    names = run(ROOT / "README.md")
    best = names["ptr"].recommend(names["measure"], names["bounds"])
    x, reach = best.x.item(), ((3 * best.x).sin().item() - 0.4) ** 0.5
    truth = stats.norm(0, 0.4).cdf(x / 2 + reach) - stats.norm(0, 0.4).cdf(x / 2 - reach)
    assert x == pytest.approx(0.45, abs=0.06) and truth == pytest.approx(0.9, abs=0.015)
    assert best.probability.item() == pytest.approx(truth, abs=0.02)
    answer = names["study"].recommend()
    assert answer.design["width"] == pytest.approx(5.2, abs=0.05)
    assert answer.probability == pytest.approx(stats.norm.cdf(2), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page):
    assert len(run(page)) > 2


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
