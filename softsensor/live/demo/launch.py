"""Putting the demonstration together: fit the sensors, start the plant, and run the service on it."""

import asyncio
import math
import os
import secrets
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from softsensor.estimators import PLS, BayesianFIR
from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE
from softsensor.live.clock import SystemClock, to_datetime
from softsensor.live.connectors.opcua.link import OpcUaLink
from softsensor.live.demo.column import RunningColumn
from softsensor.live.demo.server import LAB_DELAY, LAB_EVERY, NAMESPACE, SimulatedPlant
from softsensor.live.process import run_loop, serve, start_logging, stop_on_signal
from softsensor.live.service.cycle import Service
from softsensor.live.settings.file import read_settings
from softsensor.live.web.pages import Panel
from softsensor.online import SoftSensor

SENSORS = {"bottoms": "xB", "distillate": "yD"}
USER, PASSWORD_VARIABLE = "visitor", "SOFTSENSOR_DEMO_PASSWORD"
# The sensors are fitted on the first period. The plant then runs on, so that the trend starts full.
_TRAINING, _HEAD_START = 7 * DAY, 23 * HOUR
_FILE = """\
format = 1
state = "plant.db"
timezone = "UTC"
scan = "1min"

[opcua]
url = "{url}"
namespace = "{namespace}"
heartbeat = "s=DCS.Counter"
stale_after = "10min"
watchdog = "s=SS.Watchdog"

[lab]
url_env = "SOFTSENSOR_DEMO_LIMS"
query = "select id, analysis, sampled, value, arrived from results where sampled > :since"

[web]
port = {port}
users = {{ {user} = {{ password_env = "{variable}" }} }}
"""
_SENSOR = """
[sensor.{name}]
model = "{target}.json"
inputs = "s={{tag}}.PV"
run_when = "F > 0.3"
write = {{ estimate = "s={name}.PV", status = "s={name}.Q" }}
clamp = [0, 1]
lab = {{ limits = [0, 1] }}
"""


class FastClock(SystemClock):
    """A clock that starts at ``start`` and runs ``speed`` times as fast as the machine's."""

    def __init__(self, start: int, speed: float) -> None:
        self.speed, self._start, self._began = speed, start, super().elapsed()

    def elapsed(self) -> int:
        return round((super().elapsed() - self._began) * self.speed)

    def now(self) -> int:
        return self._start + self.elapsed()


def run_demo(port: int, speed: float, say: Callable[[str], None]) -> None:
    """Run until Ctrl-C, in a folder that is removed afterwards."""
    say("Simulating a week of a distillation column, and fitting two sensors to it.")
    with tempfile.TemporaryDirectory(prefix="softsensor-demo-") as name:
        folder, column, now = Path(name), RunningColumn(seed=0), SystemClock().now() // MINUTE * MINUTE
        fit_sensors(column, now - _HEAD_START, folder)
        password = os.environ.setdefault(PASSWORD_VARIABLE, chosen := secrets.token_hex(4))
        shown = password if password == chosen else f"in {PASSWORD_VARIABLE}"
        say(f"To change anything on the page, log in as {USER} with the password {shown}\nCtrl-C stops it.")
        start_logging()
        run_loop(_run(SimulatedPlant(column, folder), folder, now, port, speed))


def fit_sensors(column: RunningColumn, end: int, folder: Path) -> None:
    """Run the column up to ``end``, and save a sensor for each product."""
    times, rows, samples = range(end - _TRAINING + MINUTE, end + 1, MINUTE), [], []
    for time in times:
        column.advance()
        rows.append(column.readings())
        samples.append(column.sample() if time % LAB_EVERY < MINUTE else {})
    index = pd.date_range(to_datetime(times[0]), periods=len(times), freq="min")
    X, y = pd.DataFrame(rows, index), pd.DataFrame(samples, index)
    X.attrs["units"] = y.attrs["units"] = column.plant.units
    for target, estimator in {"xB": BayesianFIR(), "yD": PLS()}.items():
        sensor = SoftSensor(estimator, lab_delay=LAB_DELAY // MINUTE, bounds=(0, 1))
        sensor.fit(X, y[[target]]).save(folder / f"{target}.json")


async def _run(plant: SimulatedPlant, folder: Path, now: int, port: int, speed: float) -> None:
    with stop_on_signal() as stop:
        url = await plant.start(list(SENSORS))
        try:
            for time in range(now - _HEAD_START + MINUTE, now + 1, MINUTE):
                await plant.advance(time)
            os.environ["SOFTSENSOR_DEMO_LIMS"] = f"sqlite:///{plant.laboratory}"
            head = _FILE.format(
                url=url, namespace=NAMESPACE, port=port, user=USER, variable=PASSWORD_VARIABLE
            )
            tables = [_SENSOR.format(name=name, target=target) for name, target in SENSORS.items()]
            (folder / "live.toml").write_text("".join([head, *tables]), encoding="utf-8")
            settings, clock = read_settings(folder / "live.toml"), FastClock(now, speed)
            service = Service(settings, OpcUaLink(settings.plant), write=True, clock=clock)
            running = asyncio.create_task(_keep_running(plant, clock, now))
            try:
                await serve(service, stop, _panel(plant.column, speed))
            finally:
                running.cancel()
        finally:
            await plant.stop()


async def _keep_running(plant: SimulatedPlant, clock: SystemClock, time: int) -> None:
    while True:
        time += MINUTE
        # Half a minute early, so that the scan at the full minute finds the new readings.
        await asyncio.sleep(clock.seconds(time - MINUTE // 2 - clock.now()))
        await plant.advance(time)


def _panel(column: RunningColumn, speed: float) -> Panel:
    upsets: dict[str, str] = {}

    def spoil(tag: str, offset: float, words: str) -> Callable[[], str]:
        def press() -> str:
            column.offsets[tag], upsets[tag] = offset, words
            return words

        return press

    def feed(place: int, change: float, words: str) -> Callable[[], str]:
        def press() -> str:
            column.feed[place], upsets[f"feed {place}"] = change, words
            return words

        return press

    def mend() -> str:
        column.offsets, column.feed[:] = {}, 0
        upsets.clear()
        return "The plant is back to normal."

    def describe() -> str:
        truth = column.truth()
        facts = f"The true xB is {truth['xB']:.4f}, and the true yD {truth['yD']:.4f}."
        return " ".join([facts, *upsets.values()])

    buttons = {
        "Break T4": spoil("T4", math.nan, "T4 is broken."),
        "Make T8 read 3 °C high": spoil("T8", 3.0, "T8 reads 3 °C high."),
        "Raise the feed by 10%": feed(0, 0.1, "The feed is 10% higher."),
        "Make the feed heavier": feed(1, -0.05, "The feed is heavier."),
        "Put everything right": mend,
    }
    return Panel(f"The simulated column, at {speed:g} times real speed", describe, buttons)
