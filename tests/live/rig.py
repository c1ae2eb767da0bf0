"""A service on a plant in memory and a clock that the test moves, so that hours pass in a moment."""

import asyncio
import sqlite3
from contextlib import closing
from functools import cache

import numpy as np
import pandas as pd
import tomli_w
from scipy.signal import lfilter
from sklearn.linear_model import Ridge

from softsensor import BayesianFIR, SoftSensor
from softsensor.historian.timestamps.microseconds import MINUTE, SECOND
from softsensor.live.clock import SystemClock, to_datetime, to_moment
from softsensor.live.connectors.base import NO_READING, LinkError, PlantReading
from softsensor.live.service.cycle import Service
from softsensor.live.settings.file import read_settings
from softsensor.live.state.records import Change

TAGS, TRAINING = ["A", "B", "F"], 1200
# Training ends here, three hours before Oslo's clocks go back.
START = to_moment(pd.Timestamp("2024-10-26 22:00", tz="UTC"))
QUERY = "select id, analysis, sampled, value, arrived from results where sampled > :since"


def _signals():
    random, size = np.random.default_rng(0), 4 * TRAINING
    waves = np.sin(np.arange(size)[:, None] / [11, 17, 29])
    X = [50, 80, 1] + (waves + 0.05 * random.standard_normal((size, 3))) * [2, 3, 0.1]
    y = (
        10
        + lfilter([0.7], [1, -0.3], (X - [50, 80, 1]) @ [0.5, -0.2, 1])
        + 0.05 * random.standard_normal(size)
    )
    index = pd.date_range(end=to_datetime(START + (size - TRAINING) * MINUTE), periods=size, freq="min")
    return pd.DataFrame(X, index, TAGS), pd.Series(y, index, name="y")


X, Y = _signals()
_VALUES = X.to_numpy()


def place(moment):
    return (moment - START) // MINUTE + TRAINING - 1


@cache
def saved_model(kind="static", times="UTC", shift=0.0):
    """Return the text of a sensor that was fitted up to ``START``."""
    rows, results = X[:TRAINING].copy(), (Y[:TRAINING] + shift).where(np.arange(TRAINING) % 10 == 5)
    if times == "local":
        rows.index = results.index = rows.index.tz_convert("Europe/Oslo").tz_localize(None)
    elif times is None:
        rows, results = rows.reset_index(drop=True), results.reset_index(drop=True)
    rows.attrs["units"] = {"A": "°C"}
    estimator = Ridge(1e-6) if kind == "static" else BayesianFIR(6)
    return SoftSensor(estimator, bias_gain=0.5, checks_off=["overdue"]).fit(rows, results).dumps()


def write_file(folder, sensors=None, opcua=None, **top):
    """Write a service's file. By default each sensor has the static model and writes two nodes."""
    tables = {}
    for name, given in ({"s": {}} if sensors is None else sensors).items():
        table = {"model": "model.json", "inputs": "s={tag}"}
        tables[name] = table | {"write": {"estimate": f"s={name}.PV", "status": f"s={name}.Q"}} | given
    if tables and not (folder / "model.json").exists():
        (folder / "model.json").write_text(saved_model())
    server = {"url": "opc.tcp://127.0.0.1:4840", "namespace": "urn:plant", "security": "none"} | (opcua or {})
    settings = {
        "format": 1,
        "timezone": "Europe/Oslo",
        "scan": "20s",
        "opcua": server,
        "sensor": tables,
    } | top
    (folder / "live.toml").write_text(tomli_w.dumps(settings), encoding="utf-8")
    return folder / "live.toml"


class TestClock(SystemClock):
    """``true`` is the real time, and ``error`` how far the machine's clock is ahead of it."""

    __test__ = False

    def __init__(self):
        self.true, self.error = START, 0

    def now(self):
        return self.true + self.error

    def elapsed(self):
        return self.true


class MemoryPlant:
    """A source and sink. Its tags change at each full minute; ``overrides`` replaces readings by address."""

    remark, standby = "", None

    def __init__(self, clock):
        self.clock, self.error, self.up, self.recorded = clock, 0, True, lambda moment: True
        self.overrides, self.refusals, self.nodes, self.writes = {}, {}, {}, []

    @property
    def plant_time(self):
        return self.clock.true + self.error

    def reading(self, address, moment):
        if address == "s=Counter":
            return PlantReading(float(moment // SECOND), "Good", moment)
        if (tag := address.removeprefix("s=")) in TAGS:
            return PlantReading(float(_VALUES[place(moment) % len(X), TAGS.index(tag)]), "Good", moment)
        return PlantReading(float(self.nodes[address]), "Good") if address in self.nodes else NO_READING

    def _require_link(self):
        if not self.up:
            raise LinkError("No link.")

    def fail_over(self):
        return False

    async def keep_connected(self, changed):
        changed()

    async def read(self, addresses):
        self._require_link()
        return [self.overrides.get(a) or self.reading(a, self.clock.true) for a in addresses]

    async def history(self, address, start, end):
        self._require_link()
        times = range(start + -start % MINUTE, min(end, self.clock.true) + 1, MINUTE)
        if address != "s=Counter":
            yield [self.reading(address, time) for time in times if self.recorded(time)]

    async def last_before(self, address, moment):
        return None

    async def write(self, values):
        self._require_link()
        taken = {address: value for address, value in values.items() if address not in self.refusals}
        self.nodes |= taken
        self.writes += taken.items()
        return {address: self.refusals[address] for address in values.keys() - taken.keys()}

    async def largest_count(self, address):
        return 5


class Rig:
    def __init__(self, folder, runner):
        folder.mkdir(exist_ok=True)
        self.folder, self.run, self.clock, self.service = folder, runner.run, TestClock(), None
        self.plant = MemoryPlant(self.clock)
        self.sql("create table results (id, analysis, sampled, value, arrived)")

    def start(self, sensors=None, *, write=True, **settings):
        self.file, self.write = write_file(self.folder, sensors, **settings), write
        return self.restart()

    def restart(self):
        """Start a new service on the state. The old one gets no chance to store anything, as in a kill."""
        self.close()
        self.service = Service(read_settings(self.file), self.plant, write=self.write, clock=self.clock)
        self.service.open()
        return self

    def close(self):
        if self.service:
            self.service.close()

    def cycle(self, count=1, seconds=20):
        for _ in range(count):
            self.clock.true += seconds * SECOND
            self.run(self.service.cycle())
        return self.service.status.sensors.get("s")

    def minutes(self, count):
        return self.cycle(count, 60)

    def ask(self, action, model=None, sensor="s", **arguments):
        entry = self.service.store.submit(Change(self.clock.true, "tester", sensor, action, arguments, model))
        self.cycle(2, 0)
        return self.service.store.changes(number=entry)[0]

    def rows(self, sensor="s", standby=False):
        found = self.service.store.estimates(sensor, "y", 0, 2**62)
        return [row for row in found if row.standby == standby]

    def results(self):
        return {result.sample_id: result for result in self.service.store.results("s", 0)}

    def truth(self, moment):
        return float(Y.iloc[place(moment)])

    def sql(self, statement, *parameters):
        with closing(sqlite3.connect(self.folder / "lims.db")) as connection, connection:
            connection.execute(statement, parameters)

    def analyse(self, sample_id, sampled, value):
        times = [to_datetime(moment).isoformat(" ") for moment in (sampled, self.clock.true)]
        self.sql("insert into results values (?, 'y', ?, ?, ?)", sample_id, times[0], value, times[1])

    def laboratory(self, monkeypatch):
        monkeypatch.setenv("LIMS_URL", f"sqlite:///{self.folder / 'lims.db'}")
        return {"url_env": "LIMS_URL", "query": QUERY}


async def until(condition, seconds=20):
    """Wait until a coroutine function, or a plain one, gives something true, and return that."""
    async with asyncio.timeout(seconds):
        while not (found := await condition() if asyncio.iscoroutinefunction(condition) else condition()):
            await asyncio.sleep(0.02)
    return found


def run_with_kills(rig, monkeypatch, kills, **settings):
    """Run a learning model for 90 minutes, with the service dead for a while ``kills`` times.

    Return all that it stored: the estimates, the results, and the model itself.
    """
    monkeypatch.setattr("softsensor.live.service.keeper.JOURNAL_LENGTH", 17)
    (rig.folder / "model.json").write_text(saved_model("dynamic"))
    rig.start(lab=rig.laboratory(monkeypatch), scan="30s", **settings)
    random, back = np.random.default_rng(kills), None
    deaths = set(random.choice(160, kills, replace=False))
    for scan in range(180):
        # Results come between two rows, six and a half minutes after their samples.
        if scan % 14 == 0 and scan:
            rig.clock.true += SECOND
            sampled = rig.clock.true - SECOND - 6 * MINUTE
            rig.analyse(f"S{scan}", sampled, rig.truth(sampled) + 0.1)
            rig.clock.true -= SECOND
        if scan in deaths:
            back = scan + random.integers(0, 12)
        if back is not None and scan >= back:
            rig.restart()
            back = None
        if back is None:
            rig.cycle(1, 30)
        else:
            rig.clock.true += 30 * SECOND
    results = [(result.sample_id, result.outcome, result.estimate) for result in rig.results().values()]
    model = rig.restart().service.blocks["s"].models[0].sensor
    return [tuple(row) for row in rig.rows()], results, model.peek(X.iloc[0].to_dict())
