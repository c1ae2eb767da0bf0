"""Models in spreadsheets: transfer tables, step responses and steady gains, as people save them."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor import cases
from softsensor.core.errors import DataWarning, InputError

STUDY = """format = 1
signals = { inputs = ["steam"], disturbances = ["feed"], outputs = ["purity"], measurements = ["T1"] }
magnitudes = { outputs = 1, disturbances = 1, noise = 0.1 }
"""
GAINS = [[2.5, -1.25], [8, -0.5]]
LAGS, DELAYS = np.array([[15, 10], [12, 8]]), np.array([[6, 4], [0, 2]])
ELEMENTS = ["purity,steam,2.5,15,6", "purity,feed,-1.25,10,4", "T1,steam,8,12,0", "T1,feed,-0.5,8,2"]
TRANSFER = "\n".join(["output,input,gain,time_constant,dead_time", *ELEMENTS])
MATRIX = ",steam,feed\npurity,2.5,-1.25\nT1,8,-0.5"


@pytest.fixture
def plant_of(tmp_path):
    def load(content, name="m.csv", keys=""):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        (tmp_path / "s.toml").write_text(f'{STUDY}[model]\nfile = "{name}"\n{keys}')
        return cases.load_study(tmp_path / "s.toml").plant

    return load


def european(text):
    return text.replace(",", ";").replace(".", ",")


def with_column(text, heading, cell):
    first, *rest = text.split("\n")
    return "\n".join([f"{first},{heading}", *(f"{line},{cell}" for line in rest)])


DIALECTS = {
    "plain": str,
    "semicolons": european,
    "declared separator": lambda text: "sep=;\n" + european(text),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "titles and a footer": lambda text: f"Step tests, March; unit 4\nBy:,J. Doe\n\n{text}\n\nChecked, twice",
    "remarks": lambda text: with_column(text, "Remarks", '"from test 3, poor fit"'),
    "trailing separator": lambda text: text.replace("\n", ",\r\n") + ",",
    "empty first column": lambda text: "," + text.replace("\n", "\n,"),
    "upper case": str.upper,
    "Unicode minus": lambda text: text.replace("-", "\N{MINUS SIGN}"),
    "quoted decimal commas": lambda text: (
        '"' + european(text).replace(";", '","').replace("\n", '"\n"') + '"'
    ),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_steady_gains_in_any_dialect(plant_of, dialect):
    assert_allclose(plant_of(DIALECTS[dialect](MATRIX)).gain(), GAINS)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_transfer_table_in_any_dialect(plant_of, dialect):
    response = plant_of(DIALECTS[dialect](TRANSFER)).frequency_response([0.7])[0]
    assert_allclose(response, GAINS * np.exp(-0.7j * DELAYS) / (0.7j * LAGS + 1))


@pytest.mark.parametrize(
    "text",
    [
        "Tag,Unit,steam,feed\nUnit,,t/h,m3/h\npurity,%,2.5,-1.25\nT1,°C,8,-0.5",
        ",Steam (t/h),Feed [m3/h]\nPurity (%),2.5,-1.25\nT1,8,-0.5\nT2,1,1",
        ",purity,T1\nsteam,2.5,8\nfeed,-1.25,-0.5",
        "feed,,steam\n-1.25,purity,2.5\n-0.5,T1,8",
    ],
    ids=["units row and column", "units in the names", "transposed", "names in the middle"],
)
def test_other_layouts_of_steady_gains(plant_of, text):
    assert_allclose(plant_of(text).gain(), GAINS)


def test_a_units_row_converts_times_and_makes_errors_relative(plant_of):
    lines = ["CV,MV,Gain,Time constant,Dead time,Gain error", ",,-,h,s,%"]
    plant = plant_of("\n".join([*lines, "purity,steam,2.5,0.25,360,10", ",feed,1,1,0,", "T1,steam,8,0.2,0,"]))
    assert_allclose(plant.frequency_response([0.1])[0, 0], [2.5 * np.exp(-0.6j) / (1.5j + 1), 1 / (6j + 1)])
    assert_allclose(plant.gain_errors(), [[0.25, 0], [0, 0]])


def test_a_sheet_of_a_workbook(plant_of, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Cover page"])
    sheet = book.create_sheet("Model")
    for line in ["Step tests", *TRANSFER.split("\n")]:
        sheet.append(
            [float(cell) if cell[-1].isdigit() and cell != "T1" else cell for cell in line.split(",")]
        )
    book.save(tmp_path / "m.xlsx")
    assert_allclose(plant_of(None, "m.xlsx", 'sheet = "Model"').gain(), GAINS)


TIMES = 2.0 * np.arange(1, 61)
STEPS = pd.DataFrame(
    (GAINS * (1 - np.exp(-np.maximum(TIMES[:, None, None] - DELAYS, 0) / LAGS))).reshape(-1, 4),
    pd.Index(TIMES, name="time"),
    pd.MultiIndex.from_product([["purity", "T1"], ["steam", "feed"]], names=["output", "input"]),
)
STEP_LAYOUTS = {
    "a column each": STEPS.set_axis(STEPS.columns.map("/".join), axis=1).to_csv(),
    "two heading rows": "time,purity,,T1,\n,steam,feed,steam,feed\n" + STEPS.to_csv(header=False),
    "times last": STEPS.set_axis(STEPS.columns.map("/".join), axis=1).assign(time=TIMES).to_csv(index=False),
    "a row each": STEPS.set_axis(range(1, 61)).T.to_csv(),
    "long": STEPS.unstack().rename("value").to_csv(),
}


@pytest.mark.parametrize("dialect", ["plain", "semicolons", "titles and a footer", "upper case"])
@pytest.mark.parametrize("layout", STEP_LAYOUTS)
def test_step_response_coefficients(plant_of, layout, dialect):
    plant = plant_of(DIALECTS[dialect](STEP_LAYOUTS[layout].strip()), keys="sample_time = 2")
    for k, step in enumerate(np.eye(2)):
        response = plant.system.simulate(np.tile(step, (61, 1)))[0]
        assert_allclose(response[1:], STEPS.iloc[:, k::2], atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [TRANSFER, f"{TRANSFER.strip()}\nTotal,,8,30,17", *STEP_LAYOUTS.values()],
    ids=["transfer", "with a total", *STEP_LAYOUTS],
)
def test_the_other_signals_of_a_table_need_no_naming(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    brief = STUDY.replace('disturbances = ["feed"], ', "").replace(', measurements = ["T1"]', "")
    (tmp_path / "s.toml").write_text(brief + 'model = { file = "m.csv", sample_time = 2 }')
    plant = cases.load_study(tmp_path / "s.toml").plant
    assert (plant.disturbances, plant.measurements) == (["feed"], ["T1"])
    assert_allclose(plant.gain(), GAINS, rtol=1e-3)


def test_a_misspelt_name_is_not_silently_a_zero(plant_of):
    with pytest.warns(DataWarning, match="from 'fed' to 'T1'.* counts as zero"):
        plant_of(TRANSFER.replace("T1,feed", "T1,fed"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATRIX.replace(".", ","), "more values than there are headings"),
        (TRANSFER.replace(".", ","), "more values than there are headings"),
        (MATRIX.replace("8", "8 or so"), "Row 'T1', column 'steam' holds '8 or so'"),
        (f"{MATRIX}\nTime constants\n{MATRIX}", "A response has two rows"),
        (TRANSFER.replace("2.5", "high"), "gain.* 'high'"),
        (TRANSFER.replace("8,12,0", ",,"), "gain.* empty"),
        (TRANSFER.replace("T1", "T7"), "'T1'"),
        ("\n".join(ELEMENTS), "needs a header"),
    ],
)
@pytest.mark.filterwarnings("ignore::softsensor.core.errors.DataWarning")
def test_a_faulty_table_is_refused(plant_of, text, message):
    with pytest.raises(InputError, match=f"model.file: .*{message}"):
        plant_of(text)


def test_the_shell_sample_has_the_published_model():
    plant = cases.load_study(Path(__file__).resolve().parents[2] / "datasets" / "study" / "shell.toml").plant
    assert_allclose(plant.gain(plant.outputs, plant.inputs), [[4.05, 1.77, 5.88], [5.39, 5.72, 6.90]])
    assert_allclose(plant.gain_errors().loc["T_bottom_reflux"], [3.11, 0.73, 1.33, 0.18, 0.10])
    assert_allclose(plant.frequency_response([0.1])[0, 0, 0], 4.05 * np.exp(-2.7j) / (5j + 1))
    assert len(plant.uncertainty) == 5
