"""The live service's cost, its memory over a long run, and what kills do to it. Linux only.

    python benchmarks/live.py [cost] [memory] [kills]

The plant is asyncua's server in a process of its own, on loopback, whose time is not counted.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import sqlite3
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from asyncua import Server, ua
from asyncua.server.history import HistoryDict
from harness import report_limit
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from softsensor import BayesianFIR, SoftSensor
from softsensor.historian.timestamps.microseconds import MINUTE, SECOND
from softsensor.live.clock import SystemClock, to_datetime, to_moment
from softsensor.live.connectors.opcua import certificates
from softsensor.live.connectors.opcua.link import OpcUaLink
from softsensor.live.demo.server import mark_historizing
from softsensor.live.process import run_file
from softsensor.live.service.cycle import Service
from softsensor.live.service.keeper import JOURNAL_LENGTH
from softsensor.live.settings.file import read_settings
from softsensor.live.state.store import Store

TAGS, OUTPUTS, TRAINING = list("ABCDE"), ("estimate", "lower", "upper", "status"), 3000
# The laboratory's query starts as full as it stays, and the first cycles take all of that in.
DAYS_LISTED, WARM_UP = 4, 20
FORK = multiprocessing.get_context("fork")
NOISE = np.random.default_rng(0).standard_normal((TRAINING + 12_000, 7))
X = 50 + np.sin(np.arange(len(NOISE))[:, None] / [23, 31, 43, 59, 71]) + 0.1 * NOISE[:, :5]
Y = 10 + lfilter([0.2], [1, -0.8], (X - 50) @ [1, -0.5, 0.3, 0.8, -0.2]) + 0.05 * NOISE[:, 5]


def prepare(folder, sensors, start, every, rows, lab_every):
    """Save a BayesianFIR sensor whose training ends at ``start``, and the results for a range of ``rows``."""
    index = pd.date_range(end=to_datetime(start), periods=TRAINING, freq=pd.Timedelta(microseconds=every))
    y = pd.Series(Y[:TRAINING], index, name="y").where(np.arange(TRAINING) % 20 == 0)
    sensor = SoftSensor(BayesianFIR(), lab_timeout=3 * lab_every)
    sensor.fit(pd.DataFrame(X[:TRAINING], index, TAGS), y).save(folder / "model.json")
    with closing(sqlite3.connect(folder / "lims.db")) as connection, connection:
        connection.execute("create table results (id, analysis, sampled, value, arrived)")
        connection.execute("create table clock as select 0 as now")
        for sensor in range(sensors):
            for row in rows[sensor * lab_every // sensors :: lab_every]:
                moments = start + row * every, start + (row + 3) * every + every // 2
                sampled, arrived = (to_datetime(each).isoformat(" ", "milliseconds") for each in moments)
                values = row, f"y{sensor}", sampled, Y[TRAINING - 1 + row], arrived
                connection.execute("insert into results values (?, ?, ?, ?, ?)", values)
    os.environ["LIMS_URL"] = f"sqlite:///{folder / 'lims.db'}"


def write_settings(folder, name, url, sensors, scan, now):
    """``now`` is an SQL expression for the present time, before which the laboratory lists no result."""
    query = f"select * from results where sampled > :since and arrived <= {now}"
    tables = {
        f"s{i}": {
            "model": "model.json",
            "inputs": f"s={i}.{{tag}}",
            "write": {kind: f"s={i}.{kind}" for kind in OUTPUTS},
            "lab": {"analysis": f"y{i}"},
        }
        for i in range(sensors)
    }
    opcua = {"url": url, "namespace": "urn:plant", "watchdog": "s=Watchdog"}
    top = {"format": 1, "state": f"{name}.db", "scan": scan, "lab": {"url_env": "LIMS_URL", "query": query}}
    (folder / f"{name}.toml").write_text(tomli_w.dumps(top | {"opcua": opcua, "sensor": tables}))
    return folder / f"{name}.toml"


def reading(name, row, moment):
    return ua.DataValue(
        ua.Variant(float(X[TRAINING - 1 + row, TAGS.index(name[-1])])), SourceTimestamp=moment
    )


class SecondsHistory(HistoryDict):
    """Row k of the plant is recorded half a second before the k-th second after ``start``."""

    def __init__(self, start):
        super().__init__()
        self.start = start

    def row(self, moment):
        return (moment - self.start + SECOND // 2) // SECOND

    async def read_node_history(self, node, start, end, most):
        low, high = sorted(map(to_moment, (start, end)))
        rows = range(max(self.row(low - 1) + 1, -100), self.row(min(high, SystemClock().now())) + 1)
        rows = rows[:: 1 if start < end else -1][:most]
        return [
            reading(node.Identifier, k, to_datetime(self.start + k * SECOND - SECOND // 2)) for k in rows
        ], None


async def serve_plant(folder, sensors, row, history, ports):
    server, own, key = Server(), folder / "server.der", folder / "server.pem"
    certificates.accept(certificates.ensure_own(own, key, "plant"), folder / "pki/trusted")
    certificates.ensure_own(folder / "pki/own/softsensor.der", folder / "pki/own/softsensor.pem")
    await server.init()
    await server.load_certificate(own)
    await server.load_private_key(key)
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.iserver.history_manager.set_storage(history)
    index = await server.register_namespace("urn:plant")
    for name in ["Watchdog", *(f"{i}.{each}" for i in range(sensors) for each in (*TAGS, *OUTPUTS))]:
        node = await server.nodes.objects.add_variable(ua.NodeId(name, index), f"{index}:{name}", 0.0)
        await node.set_writable()
        if name[-1] in TAGS:
            await mark_historizing(node)
            server.set_attribute_value_callback(
                node.nodeid, lambda node, _: reading(node.Identifier, row(), to_datetime(SystemClock().now()))
            )
    await server.start()
    ports.put(server.bserver.port)
    await asyncio.Event().wait()


@contextmanager
def plant(folder, sensors, row, history):
    ports = FORK.Queue()
    process = FORK.Process(target=lambda: asyncio.run(serve_plant(folder, sensors, row, history, ports)))
    process.start()
    try:
        yield f"opc.tcp://127.0.0.1:{ports.get(timeout=300)}"
    finally:
        process.kill()


class SteppedClock(SystemClock):
    """A minute passes with each cycle, so that every sensor takes a row in every cycle."""

    speed = 0.1

    def __init__(self, start):
        self.start = start

    def now(self):
        return self.start + ROW.value * MINUTE

    elapsed = now


ROW = FORK.Value("i", 0, lock=False)


def megabytes(kind):
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[kind].split()[0]) * 1024 / 1e6


async def cycles(file, start, count):
    """Return each cycle's processor time and memory, the peak memory, the share of Good, and the peer."""
    settings, times, memory, good = read_settings(file), [], [], []
    link, clock = OpcUaLink(settings.plant), SteppedClock(start)
    with closing(Service(settings, link, write=True, clock=clock)) as service:
        service.open()
        gc.freeze()  # as softsensor live run does
        # In a long run the journals are of all lengths, so that some cycles take a snapshot.
        for place, block in enumerate(service.blocks.values()):
            block.journal_length = place * JOURNAL_LENGTH // len(service.blocks)
        async with link.connected():
            for ROW.value in range(1, count + 1):
                with closing(sqlite3.connect(file.parent / "lims.db")) as connection, connection:
                    connection.execute("update clock set now = ?", [to_datetime(clock.now()).isoformat(" ")])
                began = time.process_time()
                await service.cycle()
                times.append(time.process_time() - began)
                memory.append(megabytes("VmRSS"))
                assert not service.status.problems + service.status.notes, service.status
                good.append(np.mean([each.status == "Good" for each in service.status.sensors.values()]))
            bare = [await bare_cycle(service, link, clock) for ROW.value in range(count + 1, count + 31)]
    return np.array(times), np.array(memory), megabytes("VmHWM"), np.mean(good), np.mean(bare)


async def bare_cycle(service, link, clock):
    """Return the time of only reading, stepping and writing: no state, laboratory, limits or watchdog."""
    began, written = time.process_time(), {}
    readings = iter(await link.read([f"s={i}.{tag}" for i in range(len(service.blocks)) for tag in TAGS]))
    for i, block in enumerate(service.blocks.values()):
        found = block.models[0].sensor.step(
            {tag: next(readings).value for tag in TAGS}, to_datetime(clock.now())
        )
        values = found.estimate["y"], found.lower["y"], found.upper["y"], 192
        written |= {f"s={i}.{kind}": value for kind, value in zip(OUTPUTS, values, strict=True)}
    await link.write(written)
    return time.process_time() - began


def measure(sensors, count):
    with tempfile.TemporaryDirectory() as name:
        folder, start = Path(name), SystemClock().now() // MINUTE * MINUTE
        prepare(folder, sensors, start, MINUTE, range(-DAYS_LISTED * 1440, count), lab_every=240)
        with plant(folder, sensors, lambda: ROW.value, HistoryDict()) as url:
            file = write_settings(folder, "live", url, sensors, "1min", "(select now from clock)")
            return asyncio.run(cycles(file, start, count))


def apart(work, *arguments):
    """Run in a process of its own, so that one run's memory does not count in the next."""
    with ProcessPoolExecutor(1, FORK) as pool:
        return pool.submit(work, *arguments).result()


def cost():
    means = {}
    for sensors in (20, 200):
        times, _, peak, good, bare = apart(measure, sensors, WARM_UP + 200)
        means[sensors] = 1000 * times[WARM_UP:].mean()
        print(
            f"{sensors} sensors on {5 * sensors} tags: {means[sensors]:.0f} ms a cycle, 99% within "
            f"{1000 * np.quantile(times[WARM_UP:], 0.99):.0f} ms; {peak:.0f} MB; {good:.1%} Good. "
            f"Only reading, stepping and writing: {1000 * bare:.0f} ms"
        )
    report_limit("Processor time a cycle", means[200], 150, " ms")
    report_limit("Peak memory", peak, 600, " MB")
    report_limit("Cost of ten times the sensors", means[200] / means[20], 12, "x")


def memory():
    times, used, *_ = apart(measure, 5, 10_000)
    early, late = slice(1000, 2000), slice(9000, None)
    print("5 sensors, MB after each 1,000 cycles:", *(f"{each:.0f}" for each in used[999::1000]))
    print(f"Cycles 1,000-2,000 and the last 1,000: {times[early].mean():.3f} and {times[late].mean():.3f} s")
    report_limit("Growth between those two", 100 * (used[late].mean() / used[early].mean() - 1), 2, "%")


def start_service(file, write):
    process = FORK.Process(target=lambda: asyncio.run(run_file(read_settings(file), write=write)))
    process.start()
    return process


def stored(file, sensors, end):
    with closing(Store(read_settings(file, sensors=False).state)) as store:
        names = [f"s{i}" for i in range(sensors)]
        rows = [tuple(row) for name in names for row in store.estimates(name, "y", 0, end)]
        results = [result for name in names for result in store.results(name, 0) if result.arrived < end]
    return rows, [(each.sensor, each.sample_id, each.outcome, each.estimate) for each in results]


def kills(count=50, sensors=3):
    """Kill one service again and again, at any moment from its start on, while its twin runs unbroken."""
    logging.disable(logging.WARNING)
    random, start = np.random.default_rng(0), SystemClock().now() // SECOND * SECOND
    history = SecondsHistory(start)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prepare(folder, sensors, start, SECOND, range(1, 1000), lab_every=7)
        with plant(folder, sensors, lambda: history.row(SystemClock().now()), history) as url:
            now = "strftime('%Y-%m-%d %H:%M:%f', 'now')"
            files = [write_settings(folder, name, url, sensors, "0.25s", now) for name in ("twin", "killed")]
            processes = [start_service(files[0], write=False)]
            try:
                for _ in range(count):
                    processes.append(start_service(files[1], write=True))
                    time.sleep(random.uniform(0, 5))
                    assert processes[-1].is_alive()
                    processes[-1].kill()
                    processes[-1].join()
                    time.sleep(random.uniform(0, 2))
                processes.append(start_service(files[1], write=True))
                end = SystemClock().now()
                time.sleep(15)
            finally:
                for process in processes:
                    process.terminate()
                    process.join()
        (rows, results), (killed_rows, killed_results) = (stored(file, sensors, end) for file in files)
    expected, times = sensors * ((end - start) // SECOND), [row[:3] for row in killed_rows]
    print(f"{count} kills over {expected} rows and {len(results)} results")
    report_limit("Rows lost", expected - len(set(times)), 0)
    report_limit("Rows repeated", len(times) - len(set(times)), 0)
    report_limit("Rows that differ in any bit from the unbroken run", len(set(rows) - set(killed_rows)), 0)
    report_limit("Results lost, repeated or different", len(set(results) ^ set(killed_results)), 0)


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (cost, memory, kills):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()
