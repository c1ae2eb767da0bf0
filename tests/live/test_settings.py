"""Each mistake in the file names its key, and nothing connects."""

import re
from pathlib import Path

import pytest

from softsensor import InputError
from softsensor.historian.timestamps.microseconds import MINUTE, SECOND
from softsensor.live.connectors.sql import LabSource, LinkError
from softsensor.live.settings.file import read_settings

from .rig import QUERY, START, saved_model, write_file

MANUAL = Path(__file__).parents[2] / "docs/reference/live-settings.md"


def test_the_manuals_file_is_read_as_it_says(tmp_path):
    text = re.search(r"```toml\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.S)[1]
    (tmp_path / "xB.json").write_text(saved_model())
    (tmp_path / "live.toml").write_text(text, encoding="utf-16")
    settings = read_settings(tmp_path / "live.toml")
    assert (settings.scan, settings.state) == (5 * SECOND, str(tmp_path / "plant.db"))
    assert (settings.plant.security, settings.web.host) == ("Basic256Sha256", "127.0.0.1")
    sensor = settings.sensors["bottoms"]
    assert sensor.inputs.of(["A"]) == ["s=A.PV"] and [*sensor.run_when.values()] == ["s=F.PV"]
    assert sensor.targets["y"].max_rate * MINUTE == pytest.approx(0.001)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"format": 2}, "live.toml: format: This release reads format 1"),
        ({"scan": 5}, "scan: Expected a duration"),
        ({"scan": "5min"}, "scan: sensor.s needs a row every 1 min"),
        ({"scann": "5s"}, "scann: .*Did you mean 'scan'"),
        ({"timezone": "Oslo"}, "timezone: 'Oslo' is not a time zone"),
        ({"opcua": {"url": "127.0.0.1"}}, "opcua.url: Expected a host and a port"),
        ({"opcua": {"namespace": "2"}}, "opcua.namespace: Give the namespace's URI"),
        ({"opcua": {"security": "off"}}, "opcua.security: "),
        ({"opcua": {"user": "me"}}, "opcua: Give user and password_env together"),
        ({"opcua": {"heartbeat": "ns=2;s=A"}}, "opcua.heartbeat: .*by index"),
        ({"opcua": {"watchdog": "s=s.Q"}}, "sensor.s.write: s=s.Q is also the node of opcua.watchdog"),
        ({"lab": {"url_env": "X", "query": "select 1"}}, "lab.query: It must use :since"),
        ({"web": {"port": "80"}}, "web.port: Expected a whole number"),
        ({"web": {"trusted_proxies": ["proxy"]}}, "web.trusted_proxies: Expected an address or a network"),
        ({"scan": "fast"}, "scan: Expected a duration above zero in quotes, as .30s.*, not 'fast'"),
        ({"scan": "0s", "retention": 1}, "There are 2 mistakes:\n  scan: .*\n  retention: "),
        ({"state": "a.db", "state_env": "STATE"}, "state_env: Give state or state_env, not both"),
        ({"opcua": {"stale_after": "20s"}}, "opcua.stale_after: It must be longer than scan"),
        ({"sensors": {"s": {"clamp": {"x": [0, 1]}}}}, "sensor.s.clamp.x: There is no target named 'x'"),
        ({"sensors": {"s": {"write": {"estimate": {"y": "PV"}}}}}, "sensor.s.write.estimate.y: 'PV' is not"),
        ({"sensors": {"s": {"model": "absent.json"}}}, "sensor.s.model: Cannot read"),
        ({"sensors": {"s": {"inputs": "s=A"}}}, "sensor.s.inputs: A pattern needs {tag}"),
        ({"sensors": {"s": {"inputs": {"A": "s=A"}}}}, "sensor.s.inputs: There is no node for"),
        ({"sensors": {"s": {"run_when": "F"}}}, "sensor.s.run_when: "),
        ({"sensors": {"s": {"run_when": "F > 1 and A > 2"}}}, "sensor.s.run_when: "),
        ({"sensors": {"s": {"clamp": [1, 0]}}}, "sensor.s.clamp: Expected the lowest and then"),
        ({"sensors": {"s": {"max_rate": 0.1}}}, "sensor.s.max_rate: Expected a change in a length of time"),
        ({"sensors": {"s": {"write": {"estimate": "s=A"}}}}, "sensor.s.write: 's=A' is an input"),
        ({"sensors": {"s": {"write": {"value": "s=X"}}}}, "sensor.s.write.value: There is no key"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, given, message):
    with pytest.raises(InputError, match=f"^{message}"):
        read_settings(write_file(tmp_path, **given))


@pytest.mark.parametrize(
    "given",
    [
        {"opcua": {"password": "hunter2"}},
        {"opcua": {"url": "opc.tcp://me:hunter2@127.0.0.1:4840"}},
        {"opcua": {"user": "me", "password_env": "hunter2"}},
        {"lab": {"url": "postgresql://me:hunter2@127.0.0.1/lims"}},
        {"web": {"users": {"me": "hunter2"}}},
    ],
)
def test_a_secret_in_the_file_is_refused_without_being_repeated(tmp_path, given):
    with pytest.raises(InputError) as refusal:
        read_settings(write_file(tmp_path, {}, **given)).require_secrets()
    assert "hunter2" not in str(refusal.value)


def test_times_without_a_zone_demand_one(rig, monkeypatch):
    file = write_file(rig.folder, {}, lab=rig.laboratory(monkeypatch))
    rig.sql("insert into results values ('A1', 'y', '2024-10-27 00:02', 1, null)")
    source = LabSource(read_settings(file).lab, None)
    assert 'timezone = "Europe/Oslo"' in source.results(START)[0].problem
    source.close()
    (rig.folder / "model.json").write_text(saved_model(times="local"))
    file = write_file(rig.folder)
    file.write_text(re.sub("timezone.*", "", file.read_text()))
    with pytest.raises(InputError, match=r"^timezone: sensor.s was fitted on times without a zone"):
        read_settings(file)


def test_a_query_gets_its_time_as_a_parameter_and_can_change_nothing(rig, monkeypatch):
    lab = rig.laboratory(monkeypatch)
    rig.analyse("A1", START, 1.0)
    deleting = "delete from results where sampled > :since returning id, analysis, sampled, value"
    for query in (deleting, QUERY):
        source = LabSource(read_settings(write_file(rig.folder, {}, lab=lab | {"query": query})).lab, None)
        assert len(source.results(START)) == 1
        source.close()
    monkeypatch.setenv("LIMS_URL", f"sqlite:///{rig.folder / 'typo.db'}")
    with pytest.raises(LinkError, match=r"lab.url_env"):
        LabSource(source.query, None).results(START)
    assert not (rig.folder / "typo.db").exists()
