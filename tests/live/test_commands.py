"""The commands, as a user types them."""

import asyncio
import os
import re
import shlex
import shutil
import signal
import ssl
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import httpx
import numpy as np
import pytest
from asyncua import ua

from softsensor import InputError
from softsensor.historian.timestamps.microseconds import MINUTE
from softsensor.live.connectors.opcua import certificates
from softsensor.live.connectors.opcua.link import OpcUaLink
from softsensor.live.demo.launch import SENSORS
from softsensor.live.process import run_loop, serve, stop_on_signal
from softsensor.live.service.cycle import Service
from softsensor.live.settings.file import read_settings
from softsensor.live.state.store import Store
from softsensor.live.web.app import serving

from .rig import X, Y, saved_model, until, write_file
from .server import PASSWORD, TYPES, USER

UNIT = Path(__file__).parents[2] / "examples/softsensor-live.service"


def wait(condition, seconds=60):
    return asyncio.run(until(condition, seconds))


@pytest.fixture
def plant(server):
    """Give the server the nodes of the usual file, and return the keys that lead to it."""
    for tag, value, unit in [("A", 50.0, "K"), ("B", 80.0, None), ("F", 1.0, None)]:
        server.add(tag, value, TYPES.Float, unit=unit)
    server.add("s.PV", 0.0, TYPES.Float, writable=True)
    server.add("s.Q", 0, TYPES.Byte, writable=True)
    return {"url": server.url, "namespace": server.namespace}


@contextmanager
def in_process(folder, *arguments):
    """Run a command in a process of its own; give the process, and a function that returns its output."""
    log = folder / f"log{time.monotonic_ns()}"
    with log.open("w") as output:
        command = [sys.executable, "-u", "-m", "softsensor", "live", *map(str, arguments)]
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        yield process, log.read_text
    finally:
        process.kill()
        process.wait()
        print(log.read_text())


def page_of(log):
    return wait(lambda: re.search(r"The page is at (\S+)", log()), 240)[1]


def test_init_writes_a_file_whose_every_line_can_be_used(tmp_path, command):
    (tmp_path / "my model.json").write_text(saved_model())
    assert command("live", "init", "my model.json")[0] == 0
    file = tmp_path / "live.toml"
    assert read_settings(file).plant.security == "Basic256Sha256"
    assert "exists already" in command("live", "init", "my model.json")[1]
    file.write_text(re.sub(r"^# (?=\[|\w+ = )", "", file.read_text(), flags=re.M))
    assert read_settings(file).sensors["my model"].status_node == "s=my model.Status"


def test_init_names_the_conditions_that_the_model_keeps(tmp_path, command):
    X[:300].assign(y=Y.where(Y.index.minute % 5 == 0)).to_csv("data.csv", index_label="time")
    fitted = command(
        "fit", "data.csv", "--target", "y", "--estimator", "pls", "--where", "F > 0.5", "--out", "y.json"
    )
    assert fitted[0] == 0 and command("live", "init", "y.json")[0] == 0
    assert 'it runs only while "F > 0.5"' in (tmp_path / "live.toml").read_text()
    assert read_settings("live.toml").sensors["y"].run_when == {}


def test_the_page_can_be_encrypted_and_says_when_its_port_is_taken(rig):
    certificate, key = rig.folder / "page.pem", rig.folder / "key.pem"
    certificates.ensure_own(certificate, key)
    rig.start(web={"port": 0, "certificate": "page.pem", "private_key": "key.pem"}).cycle()
    web, context = rig.service.settings.web, ssl.create_default_context(cafile=certificate)
    context.check_hostname = False

    async def visit():
        async with (
            serving(rig.service, web) as url,
            httpx.AsyncClient(verify=context, trust_env=False) as client,
        ):
            with pytest.raises(InputError, match=r"web\.port: Cannot listen"):
                async with serving(rig.service, web.model_copy(update={"port": httpx.URL(url).port})):
                    pass
            return url, (await client.get(f"{url}health")).status_code

    url, code = rig.run(visit())
    assert url.startswith("https://127.0.0.1:") and code == 200


def test_check_lists_each_node_or_what_is_wrong_with_it(server, plant, tmp_path, command):
    code, said = command("live", "check", write_file(tmp_path, opcua=plant))
    assert code == 0 and re.search(r"s=A +50 Good +K +Float +read\b", said) and "the model in °C" in said
    wrong = {"run_when": "Pump = 1", "write": {"estimate": "s=s.Q", "status": "s=Locked"}}
    server.add("Locked")
    code, said = command("live", "check", write_file(tmp_path, {"s": wrong}, plant))
    assert code == 1
    for node, problem in [
        ("Pump", "no such variable"),
        ("s.Q", "needs a Float"),
        ("Locked", "may not write"),
    ]:
        assert re.search(f"s={node} .*{problem}", said)
    assert server.writes == [] and not (tmp_path / "state.db").exists()


def test_check_knows_the_names_of_states_and_shows_a_forced_input(server, plant, tmp_path, command):
    server.add("Pump", 1, TYPES.Int32, EnumStrings=[ua.LocalizedText("Stopped"), ua.LocalizedText("Running")])
    server.set("B", 80.0, "GoodLocalOverride", TYPES.Float)
    for condition, code, answer in [
        ("Pump = running", 0, "1 (Running) Good"),
        ("Pump = 1", 0, "80 Uncertain (GoodLocalOverride)"),
        ("Pump = On", 1, "its states are Stopped and Running"),
        ("F = Running", 1, "never equals Running"),
    ]:
        found, said = command("live", "check", write_file(tmp_path, {"s": {"run_when": condition}}, plant))
        assert found == code and answer in said, said


def test_check_tries_the_standby_and_asks_how_fit_each_server_is(server, other, plant, tmp_path, command):
    server.say(level=1)
    code, said = command("live", "check", write_file(tmp_path, opcua=plant | {"standby_url": other.url}))
    assert code == 1 and f"{server.url} has no data" in said
    assert re.search("standby, s: A .*no such variable", said)


def test_writing_needs_a_watchdog_or_its_refusal_in_words(server, plant, tmp_path, command):
    file = write_file(tmp_path, opcua=plant)
    code, said = command("live", "run", file, "--write")
    assert code == 1 and "opcua.watchdog: --write needs" in said and server.users.logins == []
    assert "--write needs" in command("live", "check", file)[1]
    assert (
        "watchdog"
        not in command("live", "check", write_file(tmp_path, opcua=plant | {"watchdog": "none"}))[1]
    )


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_break_and_a_signal_that_comes_twice_stop_cleanly_but_nohup_holds(monkeypatch):
    # Only Windows has SIGBREAK, so another signal stands in for it.
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGUSR1, raising=False)
    stopped = []

    async def receive(*numbers):
        with stop_on_signal() as stop:
            for number in numbers:
                assert signal.getsignal(number) != signal.SIG_DFL
                signal.raise_signal(number)
            await asyncio.sleep(0)
            stopped.append(stop.is_set())

    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    try:
        run_loop(receive(signal.SIGBREAK))
        run_loop(receive(signal.SIGHUP, signal.SIGHUP))
        run_loop(receive(signal.SIGTERM, signal.SIGTERM))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        run_loop(receive(signal.SIGHUP))
    finally:
        signal.signal(signal.SIGHUP, before)
    assert stopped == [True, True, True, False]


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_later_signal_ends_a_service_that_will_not_stop(monkeypatch):
    monkeypatch.setattr("softsensor.live.process._ECHO_SECONDS", 0)
    send, resent = signal.raise_signal, []
    monkeypatch.setattr(signal, "raise_signal", lambda number: resent.append(signal.getsignal(number)))

    async def receive():
        with stop_on_signal():
            send(signal.SIGTERM)
            assert resent == []
            await asyncio.sleep(0.01)
            send(signal.SIGTERM)

    run_loop(receive())
    assert resent == [signal.SIG_DFL]


def test_the_service_runs_on_the_selector_loop_whatever_the_default(monkeypatch):
    monkeypatch.setattr("asyncio.events.new_event_loop", asyncio.BaseEventLoop)

    async def look():
        assert isinstance(asyncio.get_running_loop(), asyncio.SelectorEventLoop)

    run_loop(look())


def test_trust_accepts_only_the_certificate_that_was_confirmed(server, plant, tmp_path, command):
    file = write_file(tmp_path, opcua=plant | {"security": "Basic256Sha256"})
    assert command("live", "trust", file, "--thumbprint", "00")[0] == 1
    assert "softsensor live trust" in command("live", "check", file)[1]
    assert command("live", "trust", file, "--thumbprint", certificates.thumbprint(server.certificate))[0] == 0
    assert command("live", "check", file)[0] == 0


def test_a_running_service_answers_the_other_commands(server, plant, tmp_path, command):
    file = write_file(tmp_path, opcua=plant, scan="0.1s", backfill="0s")
    (tmp_path / "new.json").write_text(saved_model(shift=0.1))
    assert "No service has run" in command("live", "status", file)[1]
    settings, stop, loop = read_settings(file), asyncio.Event(), asyncio.new_event_loop()
    service = Service(settings, OpcUaLink(settings.plant), write=True)
    running = threading.Thread(target=loop.run_until_complete, args=[serve(service, stop)])
    running.start()
    try:
        wait(lambda: server.get("s.Q") and command("live", "status", file)[0] == 0)
        for arguments, code, answer in [
            (["lab", "s", "-1.5", "--sampled", "now", "--id", "A1"], 0, "y = -1.5 is stored as A1"),
            (["lab", "s", "10", "--id", "A1"], 0, "y = 10 is stored as A1"),
            (["lab", "s", "--retract", "--id", "A1"], 0, "A1: Retracted by hand"),
            (["lab", "s", "10", "--id", "A2"], 1, "no result 'A2' to correct"),
            (["lab", "z", "10", "--id", "A1"], 1, "no sensor named 'z'"),
            (["swap", "s", "new.json", "--shadow"], 0, "runs in shadow"),
            (["swap", "s", "--take-over", "--ramp", "0s"], 0, "takes over without a ramp"),
            (["swap", "s", "--rollback"], 0, "model.json is back in service on a ramp of 10 min"),
            (["mode", "s", "manual", "--value", "y=3", "--no-bias-update"], 0, "Manual, y = 3"),
            (["run"], 1, "Another copy"),
        ]:
            found, said = command("live", arguments[0], file, *arguments[1:])
            assert found == code and answer in said, said
        assert server.get("s.PV") == 3 and "Manual, bias update off" in command("live", "status", file)[1]
    finally:
        loop.call_soon_threadsafe(stop.set)
        running.join()
        loop.close()
    code, said = command("live", "status", file)
    assert code == 1 and "not running" in said and server.get("s.Q") == 0
    assert "waits for its next start" in command("live", "mode", file, "s", "out-of-service")[1]


@pytest.mark.parametrize(
    "arguments", [["live"], ["live", "demo"], ["pull", "live.toml", "--start", "2024-03-01"]]
)
def test_without_the_extra_the_command_says_how_to_install_it(command, monkeypatch, arguments):
    monkeypatch.setitem(sys.modules, "asyncua", None)
    code, said = command(*arguments)
    assert code == 1 and 'pip install ".[live]"' in said


def test_the_other_commands_import_nothing_of_the_service():
    program = "import sys, softsensor.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert not {"softsensor.live", "asyncua", "sqlalchemy", "starlette", "numpy"} & set(loaded.split())


def test_the_windows_service_gives_a_command_that_exists(command):
    arguments = shlex.split(ElementTree.parse(UNIT.with_suffix(".xml")).findtext("arguments"))
    assert arguments[:2] == ["-m", "softsensor"]
    assert "There is no file" in command(*arguments[2:])[1]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_sample_unit(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(re.sub(r"ExecStart=\S+", f"ExecStart={sys.executable}", UNIT.read_text()))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_the_process_stops_cleanly_on_a_signal_and_shows_no_secret(
    server, plant, tmp_path, monkeypatch, name
):
    monkeypatch.setenv("DCS_PASSWORD", PASSWORD)
    opcua = plant | {"user": USER, "password_env": "DCS_PASSWORD", "watchdog": "none"}
    file = write_file(tmp_path, opcua=opcua, scan="0.2s", web={"port": 0})
    with ExitStack() as stack:
        # The process would inherit an ignored SIGHUP from a test run under nohup.
        stack.callback(signal.signal, signal.SIGHUP, signal.signal(signal.SIGHUP, signal.SIG_DFL))
        process, log = stack.enter_context(in_process(tmp_path, "run", file, "--write"))
        url = page_of(log)
        wait(lambda: httpx.get(f"{url}health", trust_env=False).status_code == 200 and server.get("s.Q"))
        process.send_signal(getattr(signal, name))
        assert process.wait(30) == 0
    assert url.startswith("http://127.0.0.1:") and server.get("s.Q") == 0 and server.sessions() == []
    stored = b"".join(path.read_bytes() for path in tmp_path.glob("state.db*")).decode("latin-1")
    assert "Traceback" not in log() and PASSWORD not in log() + stored


@pytest.mark.slow
def test_the_demonstration_starts_good_with_a_full_trend(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with in_process(tmp_path, "demo", "--port", 0, "--speed", 60) as (_, log):
        url = page_of(log)
        wait(lambda: httpx.get(f"{url}health", trust_env=False).status_code == 200)
        [state] = tmp_path.glob("softsensor-demo-*/plant.db")
        with closing(Store(str(state), create=False)) as store:
            wait(lambda: log().count(" is Good.") == len(SENSORS))
            trends = {name: partial(store.estimates, name, each, 0, 2**62) for name, each in SENSORS.items()}
            wait(lambda: all(len(trend()) >= 23 * 60 for trend in trends.values()))
            for name, trend in trends.items():
                rows = trend()
                assert set(np.diff([row.time for row in rows])) == {MINUTE}
                assert np.mean([row.status == "Good" for row in rows]) > 0.9
                assert len(store.results(name, 0)) >= 10
    assert "overdue" not in log()


@pytest.mark.slow
def test_a_visitor_breaks_a_thermometer_in_chromium(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")
    with in_process(tmp_path, "demo", "--port", 0) as (process, log):
        url, password = page_of(log), re.search(r"password (\w+)", log())[1]
        with playwright.sync_playwright() as driver:
            page, requested, errors = driver.chromium.launch(executable_path=chromium).new_page(), [], []
            page.on("request", lambda request: requested.append(request.url))
            page.on("console", lambda message: errors.append(message.text))
            page.on("pageerror", errors.append)
            page.set_default_timeout(120_000)
            page.goto(url)
            page.get_by_role("link", name="bottoms").click()
            page.locator("#heading .badge.Good").wait_for()
            assert page.locator("circle.result").count() > 5
            assert page.get_by_role("button", name="Break T4").is_disabled()
            page.get_by_role("link", name="Log in").first.click()
            page.get_by_label("User").fill("visitor")
            page.get_by_label("Password").fill(password)
            page.get_by_role("button", name="Log in").click()
            page.get_by_role("button", name="Break T4").click()
            page.locator("#heading .banner", has_text="T4").wait_for()
            page.get_by_role("button", name="Out of Service").click()
            page.locator("#heading .badge.Bad").wait_for()
            assert page.locator("#changes tr", has_text="visitor").count() == 1
            assert not errors and all(each.startswith(url) for each in requested)
            process.terminate()
            page.locator("#lost").wait_for()
        assert process.wait(30) == 0 and "Traceback" not in log()
