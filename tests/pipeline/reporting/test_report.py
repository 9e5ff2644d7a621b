import base64
import dataclasses
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from matplotlib.image import imread

from nnsbf.bounds import Grid, System, compute_bounds, compute_kernel
from nnsbf.bounds.partition.grids import Partition
from nnsbf.models import Box, Dynamics, GaussianNoise, InputError, Specification
from nnsbf.pipeline import Outcome, Problem, run
from nnsbf.pipeline.cli.files import report
from nnsbf.pipeline.reporting import plot, write_report
from nnsbf.synthesis import BarrierResult, Certificate, DynamicProgramming, save_certificate
from nnsbf.synthesis.barriers.constant import GridBarrier, StationaryBarrier
from nnsbf.synthesis.sos.barrier import PolynomialBarrier

NAMES = (r"$\nope{$", "<b>&amp;\\</b>")
TITLE, COMMAND = "</title><script>alert(1)</script>", 'nnsbf run "<i>$x$</i>"'
RECORD = {
    "command": COMMAND,
    "stages": {"bounds": {"seconds": 0.25, "cached": True}, "synthesis": {"seconds": 2.0, "cached": False}},
    "levels": [{"cells": 40, "risk_bound": 0.5, "seconds": 1.0}, {"cells": 400, "risk_bound": 0.0123401, "seconds": 2}],
    "simulated": {"from": [0, 0], "runs": 1000, "failures": 0, "low": 0.0, "high": 0.005, "trajectory": []},
}


def layer(points, step):
    """Differs along every axis and at every step, so that a mix-up shows."""
    return 10.0 ** (points @ (0.5 / np.arange(1, points.shape[-1] + 1)) - 2 - step / 4)


def drawn(dim=2, cells=20, drift=0.0, obstacles=(), **fields):
    """A certificate to draw, not a proof: ``layer`` on the initial set at step 0, and then on [−0.8, 0.8]."""
    spec = Specification(Box([-1] * dim, [1] * dim), Box([-0.1] * dim, [0.1] * dim), obstacles, 3)
    grids = (Grid.uniform(spec.initial[0], 2), *[Grid.uniform(Box([-0.8] * dim, [0.8] * dim), cells)] * 3)
    values = np.concatenate([layer(grid.regions().mean(axis=1), step) for step, grid in enumerate(grids[:-1])])
    substeps = tuple(tuple(np.ones(count, dtype=np.int64) for count in grid.shape) for grid in grids[1:])
    barrier = GridBarrier(spec, grids, values.astype(np.float32), grids[1:], substeps, 0.0)
    result = BarrierResult("auto", barrier, np.array([0, 0.001, 0.0123401, 0.0123401]))
    dynamics = Dynamics.linear(0.1 * np.eye(dim), [drift] * dim)
    return Certificate(
        spec, GaussianNoise([0.001] * dim), result, dynamics, **({"states": tuple("abcd"[:dim])} | fields)
    )


def new_axes():
    return Figure().add_subplot()


def shown_at(ax, x, y):
    (image,) = ax.images
    left, right, bottom, top = image.get_extent()
    values = image.get_array()
    assert image.origin == "lower"
    return values[int((y - bottom) / (top - bottom) * len(values)), int((x - left) / (right - left) * values.shape[1])]


def artists(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "

    def figure_texts(self, number):
        return [text.strip() for text in ElementTree.fromstring(base64.b64decode(self.links[number][26:])).itertext()]


def page_of(certificate, folder):
    write_report(certificate, folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def page_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "new" / "report.html"
    write_report(drawn(states=NAMES, name=TITLE, record=RECORD), path)
    return path


def test_the_page_rounds_the_safe_way_and_marks_estimates(page_file):
    text = Page(page_file.read_text(encoding="utf-8")).text
    for expected in (
        "at least 0.98765.",
        "≤ 0.01235",
        "an estimate, not a proof",
        "2 of the 3 horizons",
        "does not check it",
    ):
        assert expected in text
    assert "0.01234" not in text
    assert all(value in text for value in drawn().hashes.values())


def test_the_page_stands_alone_and_keeps_text_as_text(page_file):
    page = Page(page_file.read_text(encoding="utf-8"))
    assert not page.tags & {"script", "link", "iframe", "b", "i"}
    assert len(page.links) == 5
    assert all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    assert all(text in page.text for text in (*NAMES, TITLE, COMMAND))
    assert set(NAMES) <= set(page.figure_texts(0)) & set(page.figure_texts(1))


def test_a_browser_shows_and_prints_the_page(page_file, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    flags += ["--window-size=1000,1400", "--dump-dom", f"--screenshot={tmp_path / 'page.png'}"]
    flags += [f"--print-to-pdf={tmp_path / 'page.pdf'}"]
    done = subprocess.run([browser, *flags, page_file.as_uri()], capture_output=True, timeout=120, check=True)
    page = Page(done.stdout.decode())
    assert TITLE in page.text
    assert "script" not in page.tags
    red, _, blue = np.moveaxis(imread(tmp_path / "page.png")[..., :3], -1, 0)
    assert np.count_nonzero(red - blue > 0.3) > 30_000  # the maps: without them, the page has hardly any orange
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 3


@pytest.mark.parametrize(("axes", "order"), [(None, 1), (["b", "a"], -1), ([2, "1"], -1)])
def test_the_map_shows_the_barrier_of_its_step(axes, order):
    ax = plot(drawn(obstacles=[Box([0.5, 0.5], [0.7, 0.7])]), ax=new_axes(), axes=axes, step=2)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")[::order]
    for point in ([0.36, -0.52], [-0.68, 0.2]):
        assert shown_at(ax, *point[::order]) == pytest.approx(layer(np.array(point), 2), rel=1e-6)
    assert all(shown_at(ax, *point) is np.ma.masked for point in [(0.9, 0), (0.6, 0.6), (0, 1.05)])
    assert {"Given up: counted as unsafe", "Obstacle", "Initial set", "Simulated runs"} <= artists(ax).keys()


def test_a_slice_goes_through_the_runs_and_shows_only_obstacles_that_it_cuts():
    cut, missed = Box([-0.7, -0.7, 0.4, 0.4], [-0.6, -0.6, 0.7, 0.7]), Box([0.1, 0.1, -0.7, -0.7], [0.3, 0.3, -0.6, 0])
    ax = plot(drawn(4, 4, drift=0.5, obstacles=[cut, missed]), ax=new_axes(), step=2)
    assert shown_at(ax, 0.2, 0.2) == pytest.approx(layer(np.array([0.2, 0.2, 0.6, 0.6]), 2), rel=1e-6)
    assert re.search(r"c = 0\.5[45]\d*, d = 0\.5[45]", ax.get_title())
    (outline,) = artists(ax)["Obstacle"].get_paths()
    assert outline.get_extents().extents == pytest.approx([-0.7, -0.7, -0.6, -0.6])


def test_one_state_gives_a_curve():
    ax = plot(Outcome(drawn(1, 400)), ax=new_axes(), step=1)
    x, y = artists(ax)["Step 1 (2 to go)"].get_data()
    inside = np.abs(x) <= 0.8
    assert y[inside] == pytest.approx(layer(x[inside, None], 1), rel=0.003)
    assert np.isnan(y[~inside]).all()


@pytest.mark.parametrize(
    ("goal", "risks", "expected"),
    [
        ({}, [0, 0.001, 0.01, 0.01], [0.001, np.nan, 0.01]),
        ({"target": Box([0.5, 0.5], [1, 1])}, [1, 0.1, 0.1, 0.01], [0.1, np.nan, 0.01]),
        ({"target": Box([0.5, 0.5], [1, 1])}, [1, 1, 0.1, 0.01], [0.1, 0.01]),
        ({"final": Box([0.5, 0.5], [1, 1])}, [1, 0.3, 0.1, 0.2], [0.3, 0.1, 0.2]),
    ],
)
def test_only_horizons_with_a_bound_of_their_own_are_drawn(goal, risks, expected):
    certificate = drawn()
    result = dataclasses.replace(certificate.result, risk_by_horizon=np.array(risks, dtype=float))
    certificate = dataclasses.replace(certificate, result=result, spec=dataclasses.replace(certificate.spec, **goal))
    lines = artists(plot(certificate, "horizon", ax=new_axes()))
    np.testing.assert_array_equal(lines["Certified"].get_ydata(), expected)


def test_refinement_and_stages_show_the_record():
    certificate = drawn(record=RECORD)
    line = plot(certificate, "refinement", ax=new_axes()).lines[0]
    assert line.get_xydata().tolist() == [[40, 0.5], [400, 0.0123401]]
    ax = plot(certificate, "stages", ax=new_axes())
    assert [bar.get_width() for bar in ax.patches] == [0.25, 2.0]
    assert [text.get_text() for text in ax.texts] == ["0.25 s, using the cache", "2.00 s"]


def test_a_stationary_barrier_is_not_called_a_risk():
    certificate = drawn()
    partition = Partition.from_grid(Grid.uniform(certificate.spec.safe, 2))
    barrier = StationaryBarrier(certificate.spec, partition, np.array([0.1, 0.2, 0.3, 0.0]))
    result = BarrierResult("dual", barrier, np.array([0.3, 0.4, 0.5, 0.6]), 0.3, 0.1)
    ax = plot(dataclasses.replace(certificate, result=result), ax=new_axes())
    assert shown_at(ax, -0.5, 0.5) == 0.2
    assert shown_at(ax, 0.5, 0.5) == ax.images[0].norm.vmin
    assert ax.images[0].colorbar.ax.get_ylabel() == "barrier B(x)"


def test_a_polynomial_is_written_out(tmp_path):
    certificate = drawn(1, states=("<x>",))
    evidence = {"conditions": np.zeros((0, 4), dtype=np.int64)}
    barrier = PolynomialBarrier(certificate.spec.safe.corners, 2, np.array([0.5, 0.0, 0.5]), evidence)
    result = BarrierResult("sos", barrier, np.array([0.01, 0.02, 0.03, 0.04]), 0.01, 0.01)
    certificate = dataclasses.replace(certificate, result=result)
    x, y = artists(plot(certificate, ax=new_axes()))["The barrier"].get_data()
    middle = (np.abs(x) > 0.01) & (np.abs(x) < 1)
    assert y[middle] == pytest.approx(x[middle] ** 2)
    text = page_of(certificate, tmp_path).text
    assert "B = 1.0*<x>**2" in text
    assert "no command is recorded" in text


def test_an_unsafe_system_shows_its_failing_run_where_it_fails():
    spec = Specification(Box([-1] * 3, [1] * 3), Box([0.2] * 3, [0.21] * 3), horizon=4)
    outcome = run(Problem(Dynamics.linear(np.diag([0.5, 0.5, 2])), GaussianNoise(0.001), spec), cache=False)
    ax = plot(outcome, ax=new_axes())
    (line,) = (line for name, line in artists(ax).items() if name.startswith("A failing run"))
    assert not ax.images
    assert ax.get_ylabel() == "x3"
    np.testing.assert_array_equal(line.get_xydata(), np.array(outcome.simulated.trajectory)[:, [0, 2]])
    assert 1 < line.get_ydata()[-1] < ax.get_ylim()[1]


@pytest.mark.parametrize("stored", ["bounds", "kernel"])
def test_stored_files_say_what_is_simulated(stored, tmp_path):
    spec, noise = Specification(Box([-1], [1]), Box([0], [0.1]), horizon=2), GaussianNoise([0.2])
    source = compute_bounds(Dynamics.linear([[0.5]]), Grid.uniform(spec.safe, 20))
    source = source if stored == "bounds" else compute_kernel(System(source, noise))
    page = page_of(run(Problem(source, noise, spec, method=DynamicProgramming()), cache=False), tmp_path)
    assert f"rests on the imported {stored} file" in page.text
    assert {"bounds": "simulated, for the midpoint", "kernel": "no simulated runs"}[stored] in page.text
    assert ("Simulated runs" in page.figure_texts(0)) == (stored == "bounds")


def test_a_fine_grid_gives_a_small_picture(tmp_path):
    certificate = drawn()
    grids = (certificate.result.barrier.grids[0], *[Grid.uniform(certificate.spec.safe, 2300)] * 3)
    values = np.random.default_rng(0).random(4 + 2 * 2300**2, dtype=np.float32)
    barrier = dataclasses.replace(certificate.result.barrier, grids=grids, values=values)
    result = dataclasses.replace(certificate.result, barrier=barrier)
    write_report(dataclasses.replace(certificate, result=result), tmp_path / "map.svg")
    assert (tmp_path / "map.svg").stat().st_size < 700_000


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.PDF", b"%PDF")])
def test_the_command_writes_one_figure(name, start, tmp_path):
    save_certificate(drawn(record=RECORD), tmp_path / "certificate.nc")
    arguments = [str(tmp_path / "certificate.nc"), "--figure", "stages", "--axes", "b, 1", "-o", str(tmp_path / name)]
    assert CliRunner().invoke(report, arguments).exit_code == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_the_users_settings_are_neither_used_for_files_nor_changed(tmp_path):
    write_report(drawn(), tmp_path / "plain.svg", figure="horizon")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict(dict.items(matplotlib.rcParams))
        write_report(drawn(), tmp_path / "styled.svg", figure="horizon")
        plot(drawn(), ax=new_axes())
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert (tmp_path / "plain.svg").read_bytes() == (tmp_path / "styled.svg").read_bytes()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.txt", {}, "no known ending"),
        ("a.html", {"figure": "horizon"}, "holds every figure"),
        ("a.png", {"figure": "map"}, "no figure 'map'"),
        ("a.png", {"figure": "refinement"}, "records no refinement"),
        ("a.png", {"figure": "stages"}, "records no times"),
        ("a.html", {"axes": ["a", "z"]}, "not a state: give one of a, b"),
        ("a.html", {"axes": [0, 1]}, "from 1 to 2"),
        ("a.html", {"axes": ["a", 1]}, "two different states"),
        ("a.html", {"axes": []}, "two different states"),
    ],
)
def test_bad_requests_write_nothing(name, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_report(drawn(), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_plotted_is_refused():
    with pytest.raises(InputError, match="from 0 to 2"):
        plot(drawn(), step=3)
    with pytest.raises(InputError, match="load_certificate"):
        plot("certificate.nc")
    with pytest.raises(InputError, match="damaged"):
        plot(drawn(record={"levels": [{"cells": 3}]}))
