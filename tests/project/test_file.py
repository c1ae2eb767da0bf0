"""Reading, changing and writing a project file."""

import tomllib
from pathlib import Path

import pytest

from softsensor import InputError, Project

from .conftest import HEAD

EDITED = """# Crude unit 2
format = 1

[data]
files = "data/tags.csv"   # from the historian
lab = ["data/lab.csv"]
end = 2025-02-04
limits = { T1 = [90, inf] }

# The laboratory is slow at night.
[target.Top]
lab_delay = "3h"

# Agreed with operations.
[[exclude]]
period = "2025-02-02"   # the whole day
reason = "Trial"
"""


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('evry = "5min"', r"data\.evry: .*Did you mean 'every'"),
        ('every = "fast"', r"data\.every: .*duration"),
        ("every = 5", r"data\.every: Expected text"),
        ('end = "01/02/2025"', r"data\.end: .*not a time"),
        ('limits = { T1 = "5-9" }', r"data\.limits\.T1: .*LOW\.\.HIGH"),
        ('limits = { T1 = "9..5" }', r"data\.limits\.T1: .*low, then high"),
        ('limits = { T1.PV = "5..9" }', "name with a dot in quotes"),
        ('start = "2025-01-03/05"', r"data\.start: .*not a time"),
        ('timezone = "Oslo"', r"data\.timezone: "),
        ('lab_reading = { shet = "Lab" }', r"data\.lab_reading\.shet: .*'sheet'"),
        ('[[exclude]]\nreason = "x"', r"exclude\[1\]: Give either"),
        ('[[exclude]]\nsample = "S1"\ntags = ["T1"]', r"exclude\[1\]: tags goes with period"),
        ('[[exclude]]\nperiod = "2025-02-02"\ntags = []', r"exclude\[1\]: tags is empty"),
        ('[target.Top]\nestimator = "magic"', r"target\.Top\.estimator: Expected 'adaptive'"),
        ("[target.Top]\ncoverage = 90", r"target\.Top\.coverage: "),
        ('[target.Top]\nchecks_off = ["frozn"]', r"target\.Top\.checks_off: .*'frozen'"),
        ('[target.AI1.PV]\nlab_delay = "1h"', r'as \[target\."AI1\.PV"\]'),
    ],
)
def test_a_mistake_names_its_key(site, rest, message):
    with pytest.raises(InputError, match=f"project.toml: .*{message}"):
        Project.load(site.project(rest))


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('[target.Top]\ntags = ["T3"]', "target.Top: .*no tag named 'T3'"),
        ('[target.Top]\n[[exclude]]\nsample = "S1234"', "Cannot exclude sample S1234.*Did you mean"),
        ('[target.Top]\n[[exclude]]\nsample = "2025-02-01 00:35"', "The nearest: '2025-02-01 00:30:00'"),
        ('[target.Top]\n[[exclude]]\nsample = "2025-02-01"', "Several samples"),
        ('[target.Top]\n[[exclude]]\nperiod = "2025-02-02"\ntags = ["T7"]', "Cannot exclude T7 in"),
        ("[target.Top]\ncomponents = 2", "is for --estimator pls or pcr"),
        ("", "Say what to estimate.*'Top'"),
    ],
)
def test_a_name_that_the_files_lack_is_refused(site, rest, message):
    with pytest.raises(InputError, match=message):
        Project.load(site.project(rest)).fit()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_saving_changes_only_what_was_changed(site, encoding):
    Path("project.toml").write_text(EDITED, encoding=encoding)
    project = Project.load("project.toml")
    assert repr(project) == EDITED
    project = project.with_options("top", estimator="pls", signs={"T1": "+"}).with_options(
        end=None, where="Pump == ON"
    )
    project.excluding(sample="S3", reason='A "wrong" bottle').with_options("Bottom", bounds=(0, None)).save(
        "project.toml"
    )
    text = Path("project.toml").read_text()
    for kept in (
        "# Crude unit 2\n",
        "# from the historian",
        "# The laboratory is slow at night.\n[target.Top]",
    ):
        assert kept in text
    assert '# Agreed with operations.\n[[exclude]]\nperiod = "2025-02-02"   # the whole day' in text
    assert tomllib.loads(text) == {
        "format": 1,
        "data": {
            "files": "data/tags.csv",
            "lab": ["data/lab.csv"],
            "limits": {"T1": [90, float("inf")]},
            "where": ["Pump == ON"],
        },
        "target": {
            "Top": {"lab_delay": "3h", "estimator": "pls", "signs": {"T1": 1}},
            "Bottom": {"bounds": "0.."},
        },
        "exclude": [
            {"period": "2025-02-02", "reason": "Trial"},
            {"sample": "S3", "reason": 'A "wrong" bottle'},
        ],
    }


@pytest.mark.parametrize(
    "layout",
    [
        'format = 1\ndata = { files = ["a.csv"] }\n'
        'target = { Top = { lab_delay = "1h" } }\nexclude = [{ sample = "S1" }]\n',
        'format = 1\ndata.files = ["a.csv"]\ntarget.Top.lab_delay = "1h"\n',
        'format = 1\n[target.Top]\nlab_delay = "1h"\n[data]\nfiles = ["a.csv"]\n'
        '[target.Other]\n[data.limits]\nT1 = "1..2"',
        'format = 1\r\n[[exclude]]\r\nsample = "S1"\r\n[data]\r\nfiles = ["a.csv"]\r\n'
        '[[exclude]]\r\nsample = "S2"\r\n',
    ],
)
def test_any_layout_of_toml_can_be_changed(tmp_path, layout):
    (tmp_path / "p.toml").write_bytes(layout.encode())
    project = Project.load(tmp_path / "p.toml").with_options(
        ["Top", "A.PV"], estimator="pls", limits={"T2": "0..1"}
    )
    project = project.with_options(lab_reading={"sheet": "Lab"}).excluding(sample="S9", reason="Spilt")
    project.save(tmp_path / "p.toml")
    saved = (tmp_path / "p.toml").read_bytes()
    assert saved.count(b"\r\n") == (saved.count(b"\n") if "\r" in layout else 0)
    assert Project.load(tmp_path / "p.toml").tables.values() == project.tables.values()


def test_paths_are_relative_to_the_file_wherever_it_is_saved_or_run(site, tmp_path, monkeypatch):
    Project.load(site.project("[target.Top]")).save("plans/next/moved.toml")
    assert '"../../data/tags.csv"' in Path("plans/next/moved.toml").read_text()
    monkeypatch.chdir("plans")
    assert len(Project.load("next/moved.toml").prepare().X) == 720
    assert "Top" in site.run("inspect", "next/moved.toml", "--lab", "../data/lab.csv")


def test_init_writes_what_was_given_and_overwrites_nothing(site):
    options = [
        "--lab",
        "data/lab.csv",
        "--limit",
        "T1=90..110",
        "--lab-delay",
        "2",
        "--lab-timezone",
        "UTC",
        "--timezone",
        "UTC",
    ]
    assert "for Top and Bottom" in site.run("init", "data/tags.csv", *options)
    written = tomllib.loads(Path("project.toml").read_text())
    assert written["data"] == tomllib.loads(HEAD)["data"] | {
        "limits": {"T1": "90..110"},
        "timezone": "UTC",
        "lab_reading": {"timezone": "UTC"},
    }
    assert written["target"] == {"Top": {"lab_delay": 2}, "Bottom": {"lab_delay": 2}}
    assert "exists already" in site.run("init", "data/tags.csv", status=1)
