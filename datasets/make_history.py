"""Write three weeks of column A as a historian and a laboratory system would export them."""

from pathlib import Path

import pandas as pd

from softsensor.datasets import make_historian

history = make_historian(days=21, every="5min", lab_every="3h", random_state=0)
folder = Path(__file__).parent
MINUTES = "%Y-%m-%d %H:%M"

# Wide, with a row of units, and the historian's error text where a sensor was out.
places = {"°C": 2, "kmol/min": 3, "kPa": 2}
tags = pd.DataFrame(
    {
        name: values.map(f"{{:.{places[history.units[name]]}f}}".format).where(values.notna(), "Comm Fail")
        for name, values in history.tags.items()
    }
).set_axis(history.tags.index.strftime(MINUTES))
units = pd.DataFrame(history.units, index=[""])[tags.columns]
pd.concat([units, tags]).to_csv(folder / "historian.csv", index_label="Time", lineterminator="\n")

# Long, a row for each result. The last sample is still in the laboratory.
rows = []
for sampled, sample in history.lab.iterrows():
    done = sampled != history.lab.index[-1]
    for point, analysis in (("Distillate", "yD"), ("Bottoms", "xB")):
        result = f"{sample[analysis]:.5f}" if done else "PENDING"
        reported = sample["result time"].strftime(MINUTES) if done else ""
        rows.append((sampled.strftime(MINUTES), point, analysis, result, history.units[analysis], reported))
headings = ["Sample time", "Sample point", "Analysis", "Result", "Unit", "Result time"]
pd.DataFrame(rows, columns=headings).to_csv(folder / "lab.csv", index=False, lineterminator="\n")
