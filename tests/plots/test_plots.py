import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import botorch_ptr as ptr
from botorch_ptr import plots
from tests.support import beam, oracles
from tests.support.examples import BOUNDS, THRESHOLD, environment, gp, tensor

NAME, LABEL = r"$\bad{ $", "<script>document.title='run'</script>"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture(scope="module")
def study():
    def simulate(run):
        return beam.simulate(run | {"width": run["width"] * (0.9 if run[NAME] == LABEL else 1)})[
            "sag"
        ]

    question = {"design": beam.DESIGN | {NAME: [LABEL, "b"]}, "specs": {"sag": ptr.Below(2.5)}}
    return beam.filled(20, simulate, goal=ptr.MinimizeCost("width", 0.9), **question)


def drawn(plot, *arguments, **options):
    ax = Figure().add_subplot()
    assert plot(*arguments, **options, ax=ax) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_the_probability_curve_is_the_truth(study):
    ax = drawn(plots.probability, study)
    widths, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, beam.LOAD.cdf(2.5 * np.array(widths)), atol=0.03)
    assert ax.get_xlabel() == "width"


def test_the_maps_show_where_designs_pass(study):
    verdicts = drawn(plots.design_space, study, n=5).collections[0].get_array()
    assert verdicts.tolist() == [[0, 0, 0, 2, 2], [0, 0, 2, 2, 2]]
    ax = drawn(plots.pass_map, study)
    chances, passed, failed = ax.collections
    assert chances.get_array()[0, -1] > 0.99 and chances.get_array()[-1, 0] < 0.01
    runs = study.to_dataframe()
    in_the_slice = runs[NAME] == study.recommend().design[NAME]
    assert len(passed.get_offsets()) == (in_the_slice & (runs["sag"] < 2.5)).sum()
    assert ax.get_title().startswith(f"{(~in_the_slice).sum()} of 20 runs lie in other slices")
    assert ax.get_xlim() == pytest.approx((2, 8), abs=0.1) and len(failed.get_offsets()) > 0


def test_categories_are_ranked_under_their_own_names(study):
    ax = drawn(plots.categories, study)
    assert [label.get_text() for label in ax.get_yticklabels()] == [LABEL, "b"]


def test_a_bare_measure_is_plotted_with_the_given_names():
    measure = ptr.PTRMeasure(gp(), environment(), THRESHOLD)
    given = {"bounds": BOUNDS, "names": list("abw")}
    values, curve = (
        drawn(plots.probability, measure, "b", at={"a": 2.0}, **given).lines[0].get_data()
    )
    expected, _ = oracles.moments(
        gp(), environment(), ptr.Above(THRESHOLD), tensor([[2, b] for b in values])
    )
    np.testing.assert_allclose(curve, expected, atol=1e-6)
    assert drawn(plots.design_space, measure, alpha=0.5, n=4, **given).get_ylabel() == "b"
    at = {"b": ptr.PTRMeasure(gp(), environment(), THRESHOLD).belief.snapshot.training_rows[0, 1]}
    assert 0 < len(drawn(plots.pass_map, measure, at=at, **given).collections[1].get_offsets()) < 4


@pytest.mark.parametrize("inches", [2.5, 8])
def test_a_title_stays_clear_of_the_legend(study, inches):
    ax = Figure((inches, 3)).add_subplot()
    plots.design_space(study, n=3, ax=ax)
    ax.title.set_text("a held setting")
    ax.figure.draw_without_rendering()
    assert ax.title.get_window_extent().y0 >= ax.get_legend().get_window_extent().y1


def test_mistakes_are_named(study):
    with pytest.raises(ptr.InputError, match="Did you mean 'width'"):
        drawn(plots.probability, study, "widht")
    with pytest.raises(ptr.InputError, match="needs bounds"):
        drawn(plots.probability, ptr.PTRMeasure(gp(), environment(), THRESHOLD))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed.")
def test_the_report_opens_offline_and_prints(study, tmp_path):
    ptr.write_report(study, path := tmp_path / "report.html", title=LABEL)
    command = [CHROMIUM, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    command += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", f"--print-to-pdf={tmp_path / 'r.pdf'}"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = Page(
        subprocess.check_output([*command, "--dump-dom", path.as_uri()], text=True, timeout=120)
    )
    sources = [
        value for _, given in page.tags for key, value in given.items() if key in ("src", "href")
    ]
    assert len(sources) == 8 and all(source.startswith("data:image/svg") for source in sources)
    assert "script" not in dict(page.tags) and LABEL in page.text
    assert page.text.index("The cheapest reliable design is") < page.text.index("Warnings")
    assert (tmp_path / "r.pdf").read_bytes().count(b"/Type /Page\n") in range(2, 7)
