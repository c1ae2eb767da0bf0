import base64
import html
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

from softsensor import PCR, PLS, compare
from softsensor.report.drawing import extremes

NAMES = ["<script>alert(1)</script>", "$x_1$", '_a & "b"', "温度\x1b[31m", "$\\frac{$"]


def awkward():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.normal(size=(90, 5)), pd.date_range("2025-03-29", periods=90, freq="h", tz="Europe/Oslo"), NAMES
    )
    y = (X.sum(axis=1) + 0.1 * rng.normal(size=90)).rename("<b>$y$</b>")
    y.attrs["units"] = {y.name: "<i>%</i>"}
    return compare({"<img src=x>": PLS(2), "$m$": PCR(1)}, X, y)


@pytest.fixture(scope="module")
def report():
    return awkward()


class Elements(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.addresses = set(), []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]


def figures(page):
    images = [address.split(",")[1] for address in Elements(page).addresses if address.startswith("data:")]
    return [ElementTree.fromstring(base64.b64decode(image)) for image in images]


def test_names_stay_text_in_the_page_and_the_figures(report):
    assert not Elements(report.html).tags & {"script", "b", "i", "link", "iframe"}
    assert "\x1b" not in report.html
    drawn = {text for figure in figures(report.html) for text in figure.itertext()}
    for name in [*NAMES[:3], NAMES[4], "<img src=x>"]:
        assert name in html.unescape(report.html)
        assert name in drawn


def test_the_page_needs_no_network(report):
    assert all(address.startswith(("data:", "#")) for address in Elements(report.html).addresses)
    assert "url(" not in report.html


@pytest.mark.slow
def test_the_same_input_gives_the_same_page_whatever_the_users_style(report):
    with matplotlib.rc_context({"lines.linewidth": 9, "axes.facecolor": "black"}):
        assert awkward().html == report.html
        assert matplotlib.rcParams["lines.linewidth"] == 9


def test_jupyter_gets_the_whole_page_in_a_frame(report):
    assert html.unescape(re.search(r'srcdoc="([^"]*)"', report._repr_html_())[1]) == report.html


def test_thinning_keeps_spikes_and_gaps():
    values = np.sin(np.arange(525_600) / 999)
    values[[1234, 400_001]], values[200_000:203_000] = (9, -9), np.nan
    kept = extremes(values)
    assert len(kept) < 2500
    assert {1234, 400_001} < set(kept)
    assert np.isnan(values[kept]).any()


@pytest.mark.slow
def test_a_year_of_minutes_stays_under_5_megabytes():
    rng, index = np.random.default_rng(0), pd.date_range("2025-01-01", periods=525_600, freq="min")
    X = pd.DataFrame(rng.normal(size=(len(index), 3)), index, list("abc"))
    y = (X.a + 0.3 * rng.normal(size=len(index))).where(np.arange(len(index)) % 60 == 0).rename("y")
    assert len(compare([PLS(2)], X, y).html.encode()) < 5e6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "heading"),
    [
        (["compare"], "Closed-loop responses"),
        (["select", "--sensors", "4"], "To repeat this run"),
        (["reproduce", "--paper", "hori"], "Hori and Skogestad"),
    ],
)
def test_chromium_shows_each_report(command, heading, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    subprocess.run([sys.executable, "-m", "softsensor", *command, "--out", tmp_path], check=True)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    flags += ["--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def browse(page, *options):
        call = [browser, *flags, "--window-size=1100,2400", *options, page.as_uri()]
        return subprocess.run(call, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout

    # A copy with a probe in it reports what the browser made of the page.
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    probe = """<script>onload = () => document.title = 'broken ' +
        [...document.images].filter(image => !image.naturalWidth).length + ' of ' + document.images.length +
        ', overflow ' + (document.documentElement.scrollWidth > innerWidth)</script>"""
    allowed = page.replace("default-src 'none';", "default-src 'none'; script-src 'unsafe-inline';")
    (tmp_path / "probed.html").write_text(allowed + probe, encoding="utf-8")
    seen = browse(tmp_path / "probed.html", "--dump-dom")
    assert re.search(r"<title>broken 0 of [1-9]\d*, overflow false</title>", seen)
    assert heading in seen
    browse(tmp_path / "report.html", f"--screenshot={tmp_path / 'page.png'}")
    assert matplotlib.image.imread(tmp_path / "page.png")[..., :3].std() > 0.05


def test_a_trace_impurity_has_its_power_of_ten_on_the_ticks():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 2)))
    overview, _, parity, *_ = figures(compare([PLS(1)], X, 1e-6 * X[0] + 1e-7 * X[1] ** 2).html)
    for figure in (overview, parity):
        assert {"2e−6", "0"} <= {text.strip() for text in figure.itertext()}
