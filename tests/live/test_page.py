"""The page, through its application and without a socket."""

import asyncio
import re

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from starlette.exceptions import HTTPException

from softsensor.historian.timestamps.microseconds import HOUR, MINUTE
from softsensor.live.connectors.base import PlantReading
from softsensor.live.settings.values import Secret
from softsensor.live.web.app import make_app
from softsensor.live.web.security import Logins

from .rig import START

PASSWORD, MARKUP = "open-sesame-42", "<img src=x>&\"'/"
WEB = {"users": {"ada": {"password_env": "ADA_PASSWORD"}}}


class Browser:
    def __init__(self, rig):
        self.rig = rig
        transport = httpx.ASGITransport(make_app(rig.service, rig.service.settings.web))
        self.client = httpx.AsyncClient(
            transport=transport, base_url="http://127.0.0.1", follow_redirects=True
        )

    def get(self, path, **options):
        return self.rig.run(self.client.get(path, **options))

    def post(self, path, headers=None, **form):
        """Send a form, and cycle whenever the service is woken meanwhile."""

        async def send():
            sending = asyncio.create_task(self.client.post(path, data=form, headers=headers))
            while not (await asyncio.wait([sending], timeout=0.01))[0]:
                if self.rig.service.wake.is_set():
                    self.rig.service.wake.clear()
                    await self.rig.service.cycle()
            return sending.result()

        return self.rig.run(send())

    def log_in(self):
        page = self.post("/login", user="ada", password=PASSWORD)
        self.token = re.search(r'name="token" value="(.+?)"', page.text)[1]
        return page

    def change(self, action, **form):
        return self.post("/change", **{"token": self.token, "sensor": "s", "action": action} | form)


@pytest.fixture
def browser(rig, monkeypatch):
    monkeypatch.setenv("ADA_PASSWORD", PASSWORD)
    rig.start({"s": {}, MARKUP: {"run_when": "Pump = 1"}}, web=WEB).minutes(4)
    return Browser(rig)


def test_the_troubled_come_first_and_names_stay_text(browser):
    page = browser.get("/")
    assert page.text.index("&lt;img src=x&gt;") < page.text.index("sensor?name=s")
    browser.log_in()
    browser.change("result", id=MARKUP, value="10", sampled="2024-10-27T00:02")
    others = [browser.get("/sensor", params={"name": name}) for name in ("s", MARKUP)]
    for each in (page, *others, browser.get("/audit")):
        assert each.status_code == 200 and "<img" not in each.text and "&lt;img" in each.text
        assert "://" not in each.text and "default-src 'self'" in each.headers["content-security-policy"]


def test_a_result_is_entered_corrected_and_retracted_and_each_is_logged(browser, rig):
    browser.log_in()
    value = rig.truth(START + 2 * MINUTE)
    page = browser.change("result", id="A1", value="0", sampled="2024-10-27T00:02")
    assert "stored as A1: implausible" in page.text and 'class="result doubted"' in page.text
    assert "stored as A1: used" in browser.change("correct", id="A1", value=str(value)).text
    assert (rig.results()["A1"].sampled, rig.results()["A1"].value) == (START + 2 * MINUTE, value)
    assert (
        "Refused: &#39;1,5&#39; is not a number"
        in browser.change("correct", id="A1", target="y", value="1,5").text
    )
    assert "<circle" not in browser.change("retract", id="A1").text
    log = [(each.who, each.time, each.done) for each in rig.service.store.changes()]
    assert log == [("ada", rig.clock.true, done) for done in (True, False, True, True)]


def test_the_switches_reach_the_plant(browser, rig):
    browser.log_in()
    browser.change("mode", mode="Manual", value0="7.5")
    assert "bias update off" in browser.change("bias update", on="0").text or not rig.cycle().bias_update
    assert (rig.plant.nodes["s=s.PV"], rig.plant.nodes["s=s.Q"]) == (7.5, 64)


def test_nothing_changes_without_a_login_its_token_and_our_own_origin(browser, rig):
    form = {"sensor": "s", "action": "mode", "mode": "Out of Service"}
    assert [browser.post(path, **form).status_code for path in ("/change", "/press")] == [401, 401]
    cookie = browser.log_in().history[0].headers["set-cookie"].lower()
    assert "httponly" in cookie and "samesite=strict" in cookie
    assert browser.post("/change", **form).status_code == 403
    form["token"] = browser.token
    for headers in ({"origin": "http://127.0.0.1:9"}, {"origin": "null"}, {"sec-fetch-site": "cross-site"}):
        assert browser.post("/change", headers, **form).status_code == 403
    assert browser.post("/change", {"host": "elsewhere.invalid"}, **form).status_code == 400
    assert browser.post("/change", padding="x" * 20_000, **form).status_code == 413
    assert browser.get("/change", params=form).status_code == 405
    assert browser.change("swap").status_code == 400
    browser.post("/logout", token=browser.token)
    assert browser.post("/change", **form).status_code == 401
    assert rig.service.store.changes() == []


def test_failed_logins_are_limited_and_no_password_is_kept(browser, rig, caplog):
    browser.log_in()
    codes = [browser.post("/login", user=PASSWORD, password="é").status_code for _ in range(6)]
    assert codes == [401] * 5 + [429]
    assert (page := browser.post("/login", user="ada", password=PASSWORD)).status_code == 429
    stored = b"".join(path.read_bytes() for path in rig.folder.glob("state.db*"))
    assert PASSWORD not in caplog.text + page.text + stored.decode("latin-1")


def test_a_lockout_and_a_login_both_expire(monkeypatch):
    monkeypatch.setenv("ADA_PASSWORD", PASSWORD)
    now = 0
    logins = Logins({"ada": Secret("key", "ADA_PASSWORD")}, lambda: now)
    for address in range(50):
        with pytest.raises(HTTPException, match="401"):
            logins.log_in("ada", "", str(address))
    with pytest.raises(HTTPException, match="429"):
        logins.log_in("ada", PASSWORD, "new")
    now = 301
    cookie = logins.log_in("ada", PASSWORD, "new")
    assert logins.find(cookie).user == "ada"
    now += 13 * 3600
    assert logins.find(cookie) is None


def test_health_is_200_only_while_cycles_succeed(browser, rig):
    codes = [browser.get("/health").status_code]
    for up in (False, True):
        rig.plant.up = up
        rig.cycle()
        codes.append(browser.get("/health").status_code)
    rig.clock.true += HOUR
    assert [*codes, browser.get("/health").status_code] == [200, 503, 200, 503]
    assert "Good" not in browser.get("/").text


def test_a_sensor_without_an_estimate_is_null_in_json_and_has_no_metric(browser, rig):
    rig.plant.overrides["s=Pump"] = PlantReading(0.0, "Good")
    estimate = rig.cycle().values["y"][0]
    sensors = browser.get("/status").json()["sensors"]
    assert [each["targets"]["y"]["estimate"] for each in sensors.values()] == [estimate, None]
    families = {
        each.name: each.samples for each in text_string_to_metric_families(browser.get("/metrics").text)
    }
    assert {each.labels["sensor"]: each.value for each in families["softsensor_status"]} == {
        "s": 192,
        MARKUP: 0,
    }
    assert [each.value for each in families["softsensor_estimate"]] == [estimate]


@pytest.mark.parametrize("period", ["1h", "7d"])
def test_the_trend_is_broken_where_there_is_no_estimate(browser, rig, period):
    rig.plant.recorded = lambda moment: False
    rig.cycle(1, 1800)
    rig.minutes(2)
    page = browser.get("/sensor", params={"name": "s", "period": period}).text
    assert re.search(r'class="line" d="(.*?)"', page)[1].count("M") == 2


@pytest.mark.parametrize("path", ["/sensor", "/sensor?name=s&period=x", "/static/absent.css", "/absent"])
def test_what_does_not_exist_is_404(browser, path):
    assert browser.get(path).status_code == 404
