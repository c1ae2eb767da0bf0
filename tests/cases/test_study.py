"""The study file: what it stores, the model formats, and mistakes that must name their key."""

import hashlib
import pickle
import re
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import io, sparse

from softsensor import KalmanEstimator, MinimaxEstimator, cases
from softsensor.datasets import make_calibration_set
from softsensor.robust import PID, BiasUpdate, EstimatorLoop
from softsensor.soc import LocalProblem

FORMAT_1 = Path(__file__).with_name("format1")
SAMPLE = Path(__file__).resolve().parents[2] / "datasets" / "study"
STUDY = cases.load_study(FORMAT_1 / "study.toml")
MATRICES = {part: getattr(STUDY.plant.system, part) for part in "ABCD"}


@pytest.fixture
def edited(tmp_path):
    """Load the format-1 study with the first match of each pattern replaced."""
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)

    def load(*edits):
        text = (FORMAT_1 / "study.toml").read_text("utf-8")
        for pattern, new in zip(edits[::2], edits[1::2], strict=True):
            text, count = re.subn(pattern, new, text, count=1)
            assert count
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return cases.load_study(tmp_path / "study.toml")

    return load


def test_format_1_plant_and_sizes():
    plant = STUDY.plant
    assert (STUDY.name, plant.time_unit, plant.units["TI03"]) == ("Blending tanks", "s", "°C")
    assert_allclose(plant.gain("quality"), [[2, -0.5, 1, 0.1]])
    assert list(plant.operating_point) == [2, 4, 0, 0, 50, 20, -5, 20]
    assert STUDY.noise == {"TI01": 0.1, "TI02": 0.1, "TI03": 0.3}
    assert (STUDY.outputs, STUDY.disturbances) == ({"quality": 0.5}, {"supply": 0.2})
    assert STUDY.spans == plant.spans == {"quality": 2, "cold": 1, "supply": 0.4}
    assert STUDY.sources == {
        name: hashlib.sha256((FORMAT_1 / name).read_bytes()).hexdigest()
        for name in ("study.toml", "model.csv")
    }


def test_format_1_loop_is_the_one_written_in_python():
    s, study = control.tf("s"), pickle.loads(pickle.dumps(STUDY))
    loop = EstimatorLoop(
        study.plant,
        PID("hot", "quality", 0.8, 12.0, 1.0),
        outputs=0.5,
        setpoints=1.0,
        disturbances={"supply": 0.2},
        band=(0.002, 5),
        dead_time={"hot": 0.5},
        noise={"TI01": 0.1},
        sensor_uncertainty=0.02,
        input_uncertainty=(s + 0.1) / (0.5 * s + 1),
        control_weight=(0.5 * s + 0.02) / (s + 1e-4),
        estimation_weight=2.0,
    )
    assert_allclose(list(study.kalman["drifting"]["measurement_noise"].values()), [0.5, 0.01, 0.09])
    runs = make_calibration_set(study.plant)
    estimator = KalmanEstimator(study.plant, **study.kalman["drifting"]).fit(runs[study.plant.measurements])
    result = study.loop.analyze(estimator)
    assert result.stable and result.peaks == pytest.approx(loop.analyze(estimator).peaks)
    end = study.responses(estimator).iloc[-1]
    assert end.name == 300
    assert_allclose(end[["supply", "quality estimate"]], [0.2, 51], rtol=1e-6)


def test_selection_settings_pose_a_local_problem():
    assert_allclose(LocalProblem.from_plant(**STUDY.selection).Wn, [0.1, 0.1, 0.3, 0.2, 0.025])
    ours, preset = LocalProblem.from_plant(**cases.column_a_study().selection), cases.column_a_problem()
    for part in ("Gy", "Gyd", "Juu", "Wd", "Wn"):
        assert_allclose(getattr(ours, part), getattr(preset, part))


@pytest.mark.parametrize("kind", ["npz", "mat", "struct", "semicolons"])
def test_every_model_format_gives_the_same_plant(kind, edited, tmp_path):
    if kind == "npz":
        np.savez(tmp_path / "m.npz", **MATRICES | {"B": MATRICES["B"][:, ::-1], "D": MATRICES["D"][:, ::-1]})
        model = '"m.npz"\ncolumns = ["ambient", "supply", "cold", "hot"]'
    elif kind == "mat":
        io.savemat(tmp_path / "m.mat", MATRICES | {"A": sparse.csc_matrix(MATRICES["A"])})
        model = '"m.mat"'
    elif kind == "struct":
        io.savemat(tmp_path / "m.mat", {"sys": {name.lower(): value for name, value in MATRICES.items()}})
        model = '"m.mat"\nmatrices = { A = "sys.a", B = "sys.b", C = "sys.c", D = "sys.d" }'
    else:
        table = pd.read_csv(FORMAT_1 / "model.csv", index_col=0).iloc[::-1]
        table.to_csv(tmp_path / "m.csv", sep=";", decimal=",", encoding="utf-8-sig")
        model = '"m.csv"'
    system = edited('"model.csv"', model).plant.system
    assert_allclose(system.frequency_response([0, 1]), STUDY.plant.system.frequency_response([0, 1]))


def test_a_discrete_model_and_a_controller_from_a_file(edited, tmp_path):
    sampled = STUDY.plant.system.discretize(0.5)
    np.savez(tmp_path / "m.npz", A=sampled.A, B=sampled.B, C=sampled.C, D=sampled.D)
    np.savez(tmp_path / "k.npz", A=0, B=1, C=0.8 / 12, D=0.8)
    discrete = '"model.csv"', '"m.npz"\nsample_time = 0.5'
    from_file = edited(
        *discrete, r"(?s)\[\[controller.*?\n\n", '[controller]\nfile = "k.npz"\nrows = ["hot"]\n'
    )
    result = from_file.loop.analyze()
    assert result.sample_time == 0.5 and "k.npz" in from_file.sources
    assert result.peaks == pytest.approx(edited(*discrete, "derivative_time.*", "").loop.analyze().peaks)


@pytest.mark.parametrize(
    ("pattern", "new", "message"),
    [
        ("format = 1\n", "", "format: Give format = 1"),
        ("format = 1\n", "format = 2\nnew = 1\n", "format: This release reads format 1, not 2"),
        ("time_unit", "timeunit", "timeunit: .* Did you mean 'time_unit'"),
        (r"\[magnitudes", "[magnitude", "magnitude: .* Did you mean 'magnitudes'"),
        ("dead_time", "deadtime", "loop.deadtime: .* Did you mean 'dead_time'"),
        ("name =", "name", "not valid TOML.*line 3"),
        ('"hot", "cold"', '"hot", "cold", "quality"', "signals: .* 'quality' is used more than once"),
        ('inputs = .*"cold"]', 'inputs = "hot"', "signals.inputs: Expected a list"),
        ('"model.csv"', '"model.docx"', "model.file: .* not a .mat"),
        (
            '"model.csv"',
            '"model.csv"\nsample_time = -1',
            "model.sample_time: Expected a number of at least 0",
        ),
        ('"hot", "cold"', '"hot", "cool"', "signals.inputs: The model has no column named 'cool'|'cold'"),
        ("outputs = 0.5", "outputs = true", "magnitudes.outputs: Expected a number"),
        ("outputs = 0.5", "outputs = nan", "magnitudes.outputs: Expected a finite number"),
        ("outputs = 0.5", "outputs = 0", "magnitudes.outputs: Expected a number above 0"),
        (", ambient = 0", "", "magnitudes.disturbances: There is no value for 'ambient'"),
        ("TI03 = 0.3", "TI3 = 0.3", "magnitudes.noise.TI3: .* Did you mean 'TI03'"),
        ("TI02 = -5.0", 'TI02 = "-5"', "operating_point.TI02: Expected a number"),
        ('quality = "%"', "quality = 1", "units.quality: Expected text"),
        ("spans = .*", "spans = {}", "calibration.spans: "),
        ("spans = { ", "spans = { hot = 1, ", "calibration.spans: .* cannot set 'quality'"),
        ('"model.csv"', '"model.csv"\nsample_time = 0.3', "loop: .* whole multiple of its sample time"),
        ("0.002, 5.0", "5.0, 0.002", "loop: band must be"),
        (r"\[0.5, 1.0]", "[1.0]", "loop.input_uncertainty.hot: .* denominator"),
        ("numerator = .0.5", "num = [0.5", "loop.control_weight.num: .* Did you mean 'numerator'"),
        ("gain = 0.8", "gain = 0", r"controller\[1].gain: "),
        ('input = "hot"', 'input = "Hot"', r"controller\[1].input: .* Did you mean 'hot'"),
        (r"\[\[controller]]", "[controller]", "double brackets"),
        (r"\[selection]", "[tuning]\n[selection]", "tuning: The file gives a controller"),
        (r"\[kalman.drifting]", "[kalman]", "kalman: Put each filter's keys under a name"),
        ("noise = { cold = 0.2 }", "", "selection.noise: There is no value for 'cold'"),
        ('"cold", "hot/cold"', '"cold", "hot/warm"', "selection.measurements: .* 'hot/warm'"),
        ("time = 100.0", "time = 400.0", r"scenario.steps\[2].time: Give a time before the end"),
        ('signal = "supply"', 'signal = "TI01"', r"scenario.steps\[1].signal: "),
    ],
)
def test_a_mistake_names_its_key(edited, pattern, new, message):
    with pytest.raises(ValueError, match=f"(?s)study.toml.*({message})"):
        edited(pattern, new)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MATRICES | {"B": MATRICES["B"][:, :3], "D": 0}, "model.columns: B and D have 3 columns"),
        (MATRICES | {"A": np.eye(3)}, "model.file: A is"),
        (MATRICES | {"D": np.ones((2, 2))}, "model.file: D is"),
        (MATRICES | {"A": np.full((2, 2), np.nan)}, "model.file: A holds NaN"),
        (MATRICES | {"A": np.array([{}], dtype=object)}, "model.file: It cannot be read"),
        ({"a": 1}, "model.matrices.A: .* Did you mean 'a'"),
        (",u\nquality,high", "model.file: Row 'quality', column 'u' holds 'high'"),
        (",u,v\nquality,1", "model.file: The row 'quality' has 1 values"),
        ("", "model.file: It needs a header"),
        ((SAMPLE / "reactor_gains.csv").read_text(), "signals.inputs: The model has no column named 'hot'"),
    ],
)
def test_a_faulty_model_file_is_explained(edited, tmp_path, content, message):
    name = "m.csv" if isinstance(content, str) else "m.npz"
    (tmp_path / name).write_text(content) if isinstance(content, str) else np.savez(
        tmp_path / name, **content
    )
    with pytest.raises(ValueError, match=message):
        edited("model.csv", name)


def test_missing_files(edited, tmp_path):
    with pytest.raises(OSError, match="no study file"):
        cases.load_study(tmp_path / "absent.toml")
    with pytest.raises(OSError, match=r"model\.file: There is no file"):
        edited("model.csv", "absent.csv")


def test_steady_gains_give_no_loop():
    steady, full = (cases.load_study(SAMPLE / name) for name in ("steady.toml", "study.toml"))
    assert steady.loop is None and not steady.kalman
    assert_allclose(steady.plant.gain(), full.plant.gain(), rtol=2e-3)
    with pytest.raises(ValueError, match="nothing to simulate"):
        steady.responses()


@pytest.mark.slow
def test_the_sample_is_tuned_and_can_be_controlled_on_its_temperatures():
    study = cases.load_study(SAMPLE / "study.toml")
    runs = make_calibration_set(study.plant)
    estimator = MinimaxEstimator(study.loop).fit(runs[study.plant.measurements])
    assert study.loop.analyze(estimator).peaks["robust_control"] < 1
    end = study.responses(estimator).iloc[-1]
    assert_allclose(end[["A_out", "C_out"]], end[["A_out setpoint", "C_out setpoint"]], rtol=1e-4)


def test_the_sample_is_what_its_script_makes():
    system, point = runpy.run_path(str(SAMPLE.with_name("make_study.py")))["linearized"]()
    plant = cases.load_study(SAMPLE / "study.toml").plant
    assert_allclose(plant.system.A, system.A, rtol=1e-5)
    assert_allclose(plant.operating_point[list(point)], list(point.values()), rtol=3e-4)


def test_discrete_matrices_are_not_taken_for_continuous_ones(edited, tmp_path):
    sampled = STUDY.plant.system.discretize(0.5)
    np.savez(tmp_path / "m.npz", A=sampled.A, B=sampled.B, C=sampled.C, D=sampled.D)
    with pytest.raises(ValueError, match=r"model\.sample_time: The matrices look discrete"):
        edited("model.csv", "m.npz")
    assert edited('"model.csv"', '"m.npz"\nsample_time = 0').plant.sample_time is None


def test_a_tag_with_a_dot_needs_quotes(tmp_path):
    (tmp_path / "m.csv").write_text(",u\ny,1\nTI1.PV,2")
    text = (
        'format = 1\nmodel.file = "m.csv"\nsignals = {inputs=["u"], outputs=["y"], measurements=["TI1.PV"]}\n'
    )
    (tmp_path / "s.toml").write_text(text + "magnitudes = {outputs = 1, noise = {TI1.PV = 0.1}}")
    with pytest.raises(ValueError, match=r'in quotes, as "TI1\.PV"'):
        cases.load_study(tmp_path / "s.toml")
    (tmp_path / "s.toml").write_text(text + 'magnitudes = {outputs = 1, noise = {"TI1.PV" = 0.1}}')
    assert cases.load_study(tmp_path / "s.toml").noise == {"TI1.PV": 0.1}


def test_a_study_from_python_has_the_defaults_of_a_file(edited):
    filed = edited(r"(?s)\[calibration].*", "[loop]\nresponse_time = 30.0\nnoise = 0.1")
    made = cases.Study.from_plant(
        replace(STUDY.plant, spans={}),
        outputs=0.5,
        disturbances={"supply": 0.2},
        noise=STUDY.noise,
        loop={"response_time": 30, "setpoints": 1, "noise": 0.1},
    )
    assert (made.spans, made.kalman, made.held) == (filed.spans, filed.kalman, ["quality"])
    assert made.spans == {"quality": 0.5, "cold": 1.0, "supply": 0.2}
    assert vars(made.scenario) == vars(filed.scenario)
    assert made.scenario.steps == {"supply": {0: 0.2}, "quality": {150: 51}}
    assert made.selection["noise"] == filed.selection["noise"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant": "plant.mat"}, "must be a LinearPlant"),
        ({"outputs": 0}, "outputs is zero or negative"),
        ({"noise": {"TI01": 1}}, "noise has no value for 'TI02'"),
        ({"loop": {"deadtime": 1}}, "Did you mean 'dead_time'"),
        ({"tuning": {"pairing": {"hot": "quality"}}}, "no output named 'hot'"),
    ],
)
def test_mistakes_in_a_study_from_python_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        cases.Study.from_plant(**{"plant": STUDY.plant, "outputs": 1, "noise": 1} | settings)


def test_a_study_with_python_control_systems_can_go_to_other_processes():
    controller = control.tf([0.8, 0.05], [1, 0], inputs="quality", outputs="hot")
    loop = {"controller": controller, "input_uncertainty": control.ss(-1, 1, 0.1, 0.1)}
    study = cases.Study.from_plant(STUDY.plant, outputs=1, noise=1, loop=loop)
    assert pickle.loads(pickle.dumps(study)).loop.analyze().stable


def test_the_allowed_offset_the_model_error_and_the_bias_update_are_read(edited):
    assert (STUDY.model_error, STUDY.loop.bias_update) == (0.01, None)
    study = edited(
        r"\[loop]",
        "[bias_update]\nevery = 600\ndelay = 60\n[loop]\nallowed_offset = 0.1",
        r"\[model]",
        "[model]\nerror = 0.05",
    )
    assert (study.model_error, study.loop.allowed_offset) == (0.05, {"quality": 0.1})
    assert study.loop.bias_update == BiasUpdate(600, 60)
    by_output = edited(r"\[loop]", "[bias_update.quality]\nevery = 600\ngain = 0.5\n[loop]")
    assert by_output.loop.bias_update == {"quality": BiasUpdate(600, 0, 0.5)}
    with pytest.raises(ValueError, match=r"model: model_error is a share"):
        edited(r"\[model]", "[model]\nerror = 5")
