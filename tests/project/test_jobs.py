"""``fit`` and ``compare`` on a project, and the record that they leave."""

import hashlib
import html
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from softsensor import Project, SoftSensor
from softsensor.comparison import candidates
from softsensor.historian import prepare

from .conftest import GAINS

PLS = 'estimator = "pls"\ncomponents = 3\nlab_delay = "1h"\n'


def spoil(site, sample, analysis, by):
    site.lab.loc[(site.lab["Sample ID"] == sample) & (site.lab["Analysis"] == analysis), "Result"] += by
    site.write()


def test_each_target_gets_its_own_model_and_the_command_line_overrides_the_file(site):
    project = site.project(
        f'[target.Top]\n{PLS}bounds = "0..20"\n[target.Bottom]\nestimator = "sparse"\ntags = ["T2", "F*"]'
    )
    site.run("fit", project)
    top, bottom = (SoftSensor.load(f"sensor-{name}.json") for name in GAINS)
    assert (top.targets_, top.lab_delay, top.bounds_, top.tags_) == (
        ["Top"],
        "1h",
        {"Top": (0, 20)},
        ["T1", "T2", "Feed"],
    )
    assert (type(bottom.estimator).__name__, bottom.tags_) == ("SparseLinear", ["T2", "Feed"])
    site.run("fit", project, "--target", "top", "--lab-delay", "2h", "--end", "2025-02-04")
    again = SoftSensor.load("sensor.json")
    assert (again.lab_delay, again.state_.time, again.bounds_) == (
        "2h",
        pd.Timestamp("2025-02-04 23:50"),
        top.bounds_,
    )
    assert Project.load(project).fit()["Top"].dumps() == top.dumps()


def test_the_record_is_of_the_very_model_that_was_saved(site):
    spoil(site, "S40", "Top", 0.3)
    rest = '[[exclude]]\nperiod = "2025-02-03"\ntags = ["T1"]\nreason = "<b>Loose</b> wire"'
    site.run("fit", site.project(f"[target.Top]\n{PLS}{rest}"))
    record, page = SoftSensor.load("sensor.json").record_, Path("sensor.report.html").read_text()
    assert record["sources"] == {
        name: hashlib.sha256(Path("data", name).read_bytes()).hexdigest() for name in ("tags.csv", "lab.csv")
    }
    assert record["exclusions"] == [
        {"what": "T1 in 2025-02-03", "reason": "<b>Loose</b> wire", "left_out": "144 values"}
    ]
    assert html.escape("<b>Loose</b> wire") in page and "<b>Loose" not in page
    for fact in (*record["sources"].values(), hashlib.sha256(Path("sensor.json").read_bytes()).hexdigest()):
        assert fact in page
    for sample in record["targets"]["Top"]["worst_samples"]:
        assert f">{sample['sample_id']}<" in page


@pytest.mark.parametrize("estimator", ["pls", "fir", "sparse", "adaptive"])
def test_the_record_has_the_true_gains_and_names_the_wrong_sample(site, estimator):
    spoil(site, "S40", "Top", 0.6)
    site.lab["Result"] += np.linspace(0, 0.2, len(site.lab))
    site.write()
    sensor = Project.start("data/tags.csv", "data/lab.csv", "Top", estimator=estimator).fit()["Top"]
    about = sensor.record_["targets"]["Top"]
    assert {tag: about["gains"].get(tag, 0) for tag in GAINS["Top"]} == pytest.approx(GAINS["Top"], abs=0.05)
    worst = about["worst_samples"][0]
    assert (worst["sample_id"], worst["error"]) == ("S40", pytest.approx(0.6, abs=0.12))


@pytest.mark.parametrize("name", ["s40", "2025-02-02 16:30"])
def test_one_analysis_of_one_sample_is_left_out_for_good(site, name):
    spoil(site, "S40", "Top", 0.05)
    project = Project.load(site.project(f"[target.Top]\n{PLS}[target.Bottom]"))
    whole = project.prepare().y
    without = project.excluding(sample=name, target="Top", reason="Wrong bottle")
    lost = whole.notna() & without.prepare().y.isna()
    assert lost.stack()[lambda each: each].index.tolist() == [(pd.Timestamp("2025-02-02 16:30"), "Top")]
    assert project.excluding(sample=name).prepare().y.count().tolist() == [119, 119]

    # The laboratory's file still lists it when the sensor is in service.
    without.with_options(end="2025-02-02 16:50").fit("Top", "sensor.json")
    site.run("predict", "sensor.json", "data/tags.csv", "--lab", "data/lab.csv", "--update")
    sensor = SoftSensor.load("sensor.json")
    assert {"S40", "S41"} & set(sensor.results_["sample_id"]) == {"S41"}
    assert sensor.add_result(10.0, "2025-02-02 16:30", sample_id="S40").outcome == "rejected"


def test_an_open_period_does_not_reach_into_service(site):
    rest = '[[exclude]]\nperiod = "2025-02-03.."\nreason = "Trial"'
    sensor = Project.load(site.project(f'end = "2025-02-04"\n[target.Top]\n{PLS}{rest}')).fit()["Top"]
    run = sensor.replay(site.X["2025-02-04":])
    assert set(run.reason[:"2025-02-04"]) == {"The period 2025-02-03.. is left out (Trial)"}
    assert run.estimate["2025-02-05":].notna().all().all()


@pytest.fixture
def quick(monkeypatch):
    everything = candidates.for_history()
    monkeypatch.setattr(candidates, "for_history", lambda: {"PLS": everything["PLS"]})


def test_compare_hands_its_choice_to_fit_as_a_project(site, quick):
    rest = '# Why\n[[exclude]]\nperiod = "2025-02-02"\nreason = "Trial"'
    project = site.project(
        f'[target.Top]\nlab_delay = "1h"\n'
        f'[target.Bottom]\nestimator = "sparse"\nmax_tags = 2\ntags = ["T2", "Feed"]\n{rest}'
    )
    before = Path(project).read_text()
    said = site.run("compare", project, "--out", "my job", "--where", "Pump == ON")
    assert Path(project).read_text() == before
    assert (
        "Trial" in Path("my job/report.html").read_text()
        and "# Why\n[[exclude]]" in Path("my job/chosen.toml").read_text()
    )
    assert said.count("taken to be known on the next row") == 1
    for command in [line.strip() for line in said.splitlines() if line.startswith("  softsensor fit")]:
        site.run(*shlex.split(command)[1:])
    top, bottom = (SoftSensor.load(f"sensor-{name}.json") for name in GAINS)
    assert (type(bottom.estimator).__name__, bottom.raw_tags_, top.lab_delay) == (
        "PLS",
        ["T2", "Feed", "Pump"],
        "1h",
    )
    assert top.record_["exclusions"][0]["reason"] == "Trial"


def test_an_edited_choice_is_not_overwritten(site, quick):
    result = Project.load(site.project("[target.Top]")).compare()
    assert result.project.tables.target["Top"].estimator == "pls"
    for _ in range(2):
        result.save("job")
    assert not Path("job/chosen.old1.toml").exists()
    edited = Path("job/chosen.toml").read_text() + "# Mine\n"
    Path("job/chosen.toml").write_text(edited)
    result.save("job")
    assert Path("job/chosen.old1.toml").read_text() == edited


def test_the_best_sensor_of_a_comparison_keeps_the_conditions(site, quick):
    best = Project.load(site.project('where = "Pump == ON"\n[target.Top]')).compare().best["Top"]
    assert best.step(site.X.iloc[-1].to_dict() | {"Pump": "OFF"}).status == "Bad"


def test_a_period_takes_the_samples_that_were_drawn_in_it_and_makes_no_new_ones(site):
    held = site.truth["Top"].round(3).where(np.arange(720) % 6 == 0).ffill()
    table, day = site.X.assign(Top=held), "2025-02-02"
    cut = {"period": f"{day} 03:00..{day} 03:20", "tags": ["Top"]}
    whole, without = (prepare(table, targets="Top", exclusions=each).y["Top"].dropna() for each in ([], cut))
    assert without.index.equals(whole.index.drop(f"{day} 03:00"))
    lab = pd.DataFrame({"Top": [10.0, 10.1]}, pd.to_datetime([f"{day} 03:06", f"{day} 05:00"]))
    data = prepare(site.X, lab, targets="Top", exclusions={"period": f"{day} 03:05..{day} 03:30"})
    assert (data.y["Top"].dropna().tolist(), data.exclusions[0]["left_out"]) == (
        [10.1],
        "3 rows and 1 sample",
    )


def test_an_exclusion_that_takes_nothing_is_pointed_out(site):
    project = site.project(f'[target.Top]\n{PLS}[[exclude]]\nperiod = "2052-02-02"')
    assert "Excluding 2052-02-02 left nothing out" in site.run("fit", project)


def test_a_flag_changes_only_what_it_names(site):
    project = site.project(f'limits = {{ T2 = "90..110" }}\n[target.Top]\n{PLS}')
    site.run("fit", project, "--estimator", "sparse", "--limit", "T1=80..120")
    assert SoftSensor.load("sensor.json").preparation_.limits == {"T2": (90, 110), "T1": (80, 120)}


def test_a_star_means_every_analysis(site):
    files = "data/tags.csv", "--lab", "data/lab.csv", "--target", "*"
    site.run("fit", *files, "--estimator", "pls")
    assert SoftSensor.load("sensor.json").targets_ == list(GAINS)
    site.run("inspect", *files)


def test_a_glob_is_the_files_own_and_what_it_finds_is_never_overwritten(site, tmp_path):
    (tmp_path / "unit [2]").mkdir()
    Path("data").rename("unit [2]/data")
    Path("unit [2]/p.toml").write_text('format = 1\n[data]\nfiles = "data/t*.csv"\nlab = "data/lab.csv"')
    assert "overwrite an input" in site.run(
        "fit", "unit [2]/p.toml", "--out", "unit [2]/data/tags.csv", status=1
    )
    assert len(Project.load("unit [2]/p.toml").prepare().X) == 720


@pytest.mark.parametrize("wrong", ["S40", "S40b"])
def test_one_of_two_samples_that_were_drawn_together_can_be_left_out(site, wrong):
    first = site.lab.query("`Sample ID` == 'S40' and Analysis == 'Top'")
    site.lab = pd.concat([site.lab, first.assign(**{"Sample ID": "S40b"})], ignore_index=True)
    spoil(site, wrong, "Top", 0.1)
    project = Project.load(site.project(f'[target.Top]\n{PLS}[[exclude]]\nsample = "{wrong}"'))
    data = project.prepare()
    assert (data.y["Top"]["2025-02-02 16:30"], data.exclusions[0]["left_out"]) == (
        first["Result"].item(),
        "1 result",
    )
    project.with_options(end="2025-02-02 12:00").fit(out="sensor.json")
    site.run("predict", "sensor.json", "data/tags.csv", "--lab", "data/lab.csv", "--update")
    taken = SoftSensor.load("sensor.json").results_.set_index("sampled")["value"]
    assert taken["2025-02-02 16:30"] == first["Result"].item()
