"""The report of one fitted sensor, drawn from the record that it keeps."""

import hashlib
from typing import Any

from softsensor.comparison.record import Provenance
from softsensor.core.display.text import counted, joined, titled
from softsensor.historian.timestamps.microseconds import show_duration
from softsensor.online import SoftSensor
from softsensor.report.on_data.model import MOST_TAGS, gains_table, model_tables
from softsensor.report.page import Block, Bullets, Page, Paragraph, Section, Table, provenance_section


def fit_summary(sensor: SoftSensor) -> list[str]:
    """Say what was fitted to what."""
    spacing = "" if sensor.every_ is None else f", {show_duration(sensor.every_.value // 1000)} apart"
    offered, used = len(sensor.tags_), sensor.used_tags_
    rows = counted(sensor.record_["rows"], "row")
    sentences = [
        f"Fitted {type(sensor.estimator_).__name__} to {counted(offered, 'tag')} on {rows}{spacing}."
    ]
    return sentences + [f"It needs only {counted(len(used), 'tag')}: {joined(used, 12)}."] * (
        len(used) < offered
    )


def fit_tables(sensor: SoftSensor, most_tags: int = MOST_TAGS) -> list[Table]:
    """Return the size of each target's interval, and the model's gains."""
    widths, targets = sensor.state_.half_width, sensor.record_["targets"]
    rows = [
        (name, sensor.units_.get(name, ""), about["results"], about["deviation"], widths[name])
        for name, about in targets.items()
    ]
    header = ["Target", "Unit", "Results", "Their deviation", f"{sensor.coverage:.0%} interval, ±"]
    gains = model_tables(sensor, most_tags) or [
        gains_table(sensor, name, about["gains"]) for name, about in targets.items()
    ]
    return [Table(header, rows), *gains]


def fit_page(sensor: SoftSensor, file: str, text: str) -> Page:
    """Return the page for a sensor that was saved as ``text`` under the name ``file``."""
    record = sensor.record_
    model: list[Block] = [Paragraph(" ".join(fit_summary(sensor))), *fit_tables(sensor, len(sensor.tags_))]
    sections = [Section("What to watch", [Bullets(record["cautions"])])] * bool(record["cautions"])
    sections += [Section("The model", model), Section("The worst samples", _worst(sensor))]
    settings = {"estimator": record["estimator"], **record["settings"], **record["options"]}
    saved = Table(["Saved as", "SHA-256"], [[file, hashlib.sha256(text.encode()).hexdigest()]])
    sections += [
        Section("What was left out", _left_out(sensor)),
        provenance_section(Provenance(settings, record["sources"], record["versions"])),
        Section(
            "Sign-off",
            [Paragraph(_SIGN_OFF), saved, Table(["Checked by", "Date", "Signature"], [[_BLANK] * 3])],
        ),
    ]
    first, last = record["period"]
    return Page(
        f"{joined(sensor.targets_, 3)}: the record of a fit", f"{file}, from {first} to {last}", [], sections
    )


_BLANK = "\N{NO-BREAK SPACE}"
_SIGN_OFF = (
    "This page shows what the model is and what it was made from. It does not test it: softsensor compare "
    "gives the error on later samples. The checksum is that of the file as it was saved, before any update."
)


def _worst(sensor: SoftSensor) -> list[Block]:
    blocks: list[Block] = []
    for name, about in sensor.record_["targets"].items():
        unit, samples = sensor.units_.get(name), about["worst_samples"]
        columns = {"sample_id": "Sample", "sampled": "Drawn", "value": titled(f"Result of {name}", unit)}
        columns |= {"estimate": "Estimate", "error": "Result less estimate", "learnt": "Learnt from"}
        if not any(sample["sample_id"] for sample in samples):
            del columns["sample_id"]
        rows = [[_cell(sample, key) for key in columns] for sample in samples]
        blocks.append(Table(list(columns.values()), rows, digits=4))
    advice = (
        "These results lie furthest from the fitted model, once its drift is allowed for by the samples "
        "round each. Ask the laboratory about any that stand out. To leave one out, add [[exclude]] to the "
        "project, with its id or time as sample, and the reason."
    )
    return [*blocks, Paragraph(advice)]


def _cell(sample: dict[str, Any], key: str) -> Any:
    return str(sample[key]) if key == "sampled" else sample[key]


def _left_out(sensor: SoftSensor) -> list[Block]:
    record, preparation = sensor.record_, sensor.preparation_
    rows = [[each["what"], each["reason"] or "None given", each["left_out"]] for each in record["exclusions"]]
    blocks: list[Block] = [
        Table(["Excluded", "Reason", "Left out"], rows) if rows else Paragraph("Nothing was excluded.")
    ]
    if record["left_out"]:
        blocks += [Paragraph("The fit itself found these:"), Bullets(record["left_out"])]
    if rules := preparation and preparation.rules():
        blocks += [Paragraph("These rules held in training, and hold in service:"), Bullets(rules)]
    return blocks
