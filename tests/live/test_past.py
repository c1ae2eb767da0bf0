"""What the page says of the past, and what its forms do to the laboratory's results."""

import html
import re
from itertools import pairwise

import pytest
from sklearn.linear_model import Ridge

from softsensor import SoftSensor
from softsensor.historian import prepare
from softsensor.historian.timestamps.microseconds import DAY, HOUR, MINUTE, SECOND
from softsensor.live.state.history import History, Window
from softsensor.live.state.store import StateError

from .rig import START, TRAINING, X, Y
from .test_page import PASSWORD, WEB, Browser


@pytest.fixture
def visit(rig, monkeypatch):
    monkeypatch.setenv("ADA_PASSWORD", PASSWORD)

    def start(sensor=None, minutes=4, **settings):
        rig.start({"s": sensor or {}}, web=WEB, **settings).minutes(minutes)
        (browser := Browser(rig)).log_in()
        return browser

    return start


def table(page, section):
    """Return the text of the cells in each row of a section's table."""
    body = re.search(rf'<section id="{section}".*?</section>', page.text, re.S)[0]
    rows = (re.findall(r"<td.*?>(.*?)</td>", row, re.S) for row in re.findall(r"<tr id.*?</tr>", body, re.S))
    return [[" ".join(html.unescape(re.sub("<.*?>", "", cell)).split()) for cell in row] for row in rows]


def statuses(browser, **query):
    """Return each stretch's status, its start and end as times of day, and its reason; the oldest first."""
    rows = table(browser.get("/sensor", params={"name": "s"} | query), "statuses")
    return [(status, start[-8:], end[-8:], reason) for status, start, end, _, reason in rows[::-1]]


def link(page, label):
    return "/" + html.unescape(re.search(rf'<a href="([^"]*)"[^>]*>{label}</a>', page.text)[1])


def test_the_strip_and_the_list_follow_what_the_plant_was_sent(visit, rig):
    browser = visit()
    browser.change("mode", mode="Manual", value0="7.5")
    rig.minutes(2)
    browser.change("mode", mode="Manual", value0="6.125")
    rig.minutes(2)
    browser.change("mode", mode="Auto")
    rig.minutes(2)
    rig.plant.up = False
    rig.minutes(2)
    rig.plant.up = True
    rig.minutes(2)
    assert {row.status for row in rig.rows()} == {"Good"}
    assert statuses(browser) == [
        ("Good", "00:01:00", "00:04:00", ""),
        ("Uncertain", "00:04:00", "00:06:00", "In Manual: the value was set by hand. y = 7.5."),
        ("Uncertain", "00:06:00", "00:08:00", "In Manual: the value was set by hand. y = 6.125."),
        ("Good", "00:08:00", "00:11:00", ""),
        ("Bad", "00:11:00", "00:13:00", "No link. Not written to the plant."),
        ("Good", "00:13:00", "now", ""),
    ]
    page = browser.get("/sensor?name=s&start=2024-10-27T00:00&end=2024-10-27T00:20").text
    strip = re.findall(r'class="stretch (\w+)" x="([\d.]+)%" y="\d+" width="([\d.]+)%"', page)
    assert [each for each in strip if each[0] != "Good"] == [
        ("Uncertain", "20.0", "10.0"),
        ("Uncertain", "30.0", "10.0"),
        ("Bad", "55.0", "10.0"),
    ]
    # The manual value is drawn at its level on the axis, and nothing is drawn while nothing was sent.
    axis = {
        float(level): float(y) - 4 for y, level in re.findall(r'y="([\d.]+)" text-anchor="end">(\d+)<', page)
    }
    sent = re.search(r'class="sent" d="(.*?)"', page)[1]
    assert float(re.search(r" 25.0,([\d.]+)", sent)[1]) == pytest.approx((axis[7] + axis[8]) / 2, abs=0.11)
    assert sent.count("M") == 2


def test_a_clamp_is_one_stretch_and_each_new_reason_starts_another(visit, rig):
    browser = visit({"clamp": [0, 5]}, write=False)
    rig.plant.overrides["s=A"] = rig.plant.reading("s=absent", 0)
    rig.minutes(2)
    (_, *first), (_, *second) = found = statuses(browser)
    assert [each[:3] for each in found] == [
        ("Uncertain", "00:01:00", "00:05:00"),
        ("Uncertain", "00:05:00", "now"),
    ]
    assert re.fullmatch(r"y is clamped; its estimate is [\d.]+ Not written to the plant.", first[2])
    assert "A is of Bad quality" in second[2]


@pytest.mark.parametrize(
    ("how", "since", "reason"),
    [
        ("kill", "00:04:20", "ended without warning"),
        ("stop", "00:04:00", "not running"),
        ("stall", "00:04:20", "stalled"),
    ],
)
def test_a_time_without_the_service_is_not_green_although_its_rows_were_filled(
    visit, rig, how, since, reason
):
    visit()
    if how == "stop":
        rig.run(rig.service.finish())
    rig.clock.true += 20 * MINUTE
    (rig if how == "stall" else rig.restart()).minutes(2)
    assert len(rig.rows()) == 26
    _, outage, after = statuses(Browser(rig))
    assert outage[:3] == ("Bad", since, "00:25:00") and reason in outage[3] and after[0] == "Good"


def test_any_stored_period_can_be_reached_and_zoomed(visit, rig):
    browser = visit()
    browser.change("mode", mode="Manual", value0="7.5")
    rig.minutes(1)
    browser.change("mode", mode="Auto")
    rig.plant.recorded = lambda moment: False
    rig.cycle(1, 40 * DAY // SECOND)
    browser.log_in()
    assert not any("Manual" in each[3] for each in statuses(browser, period="30d"))
    page = browser.get(link(browser.get("/sensor?name=s&period=all"), "2024-10-27 00:04:00"))

    def shown(page):
        ends = re.search(r'data-start="(\d+)" data-end="(\d+)"', page.text).groups()
        return [(1000 * int(end) - START) / MINUTE for end in ends]

    assert shown(page) == [-6, 15] and "y = 7.5." in page.text
    moved = {
        label: shown(browser.get(link(page, label))) for label in ("Earlier", "Later", "Zoom in", "Zoom out")
    }
    assert moved == {
        "Earlier": [-16.5, 4.5],
        "Later": [4.5, 25.5],
        "Zoom in": [-0.75, 9.75],
        "Zoom out": [-16.5, 25.5],
    }
    # The hour from two to three came twice that night.
    twice = browser.get("/sensor?name=s&start=2024-10-27T02:00&end=2024-10-27T02:30")
    assert shown(twice) == [120, 210] and twice.text.count(">02:00<") == 2
    for query in ("start=soon", "start=2024-10-28&end=2024-10-27", "end=9999-01-01"):
        assert browser.get(f"/sensor?name=s&{query}").status_code == 400
    assert browser.get("/sensor?name=s&start=1900-01-02&end=2199-01-01").status_code == 200


def test_a_change_keeps_the_period_that_was_shown(visit):
    page = visit().change("bias update", on="0", shown="period=8h&name=other")
    assert dict(page.url.params) == {"name": "s", "period": "8h", "change": "1"}


def test_a_result_of_any_age_can_be_seen_and_retracted_after_a_question(visit, rig, monkeypatch):
    monkeypatch.setattr("softsensor.live.web.pages._PAGE", 8)
    browser = visit(minutes=14)
    for minute in range(1, 12):
        value = rig.truth(START + minute * MINUTE) + 0.2 * (minute == 1)
        browser.change("result", id=f"A{minute}", value=f"{value:.3f}", sampled=f"2024-10-27T00:{minute:02}")
    rig.plant.recorded = lambda moment: False
    rig.cycle(1, 10 * DAY // SECOND)
    rig.restart().minutes(1)
    (browser := Browser(rig)).log_in()
    assert ("y", "A1") not in rig.service.blocks["s"].ledger.results
    assert (
        "belongs to another sample"
        in browser.change("result", id="A1", value="9", sampled="2024-11-05T23:10").text
    )
    older = browser.get(
        link(browser.get(link(browser.get("/sensor?name=s"), "All results")), "Older results")
    )
    assert [row[1] for row in table(older, "results")] == ["A3", "A2", "A1"]
    question = browser.get("/" + html.unescape(re.findall(r'href="([^"]*)">Retract', older.text)[-1]))
    assert "Yes, retract A1" in question.text and rig.results()["A1"].outcome != "retracted"
    browser.change("retract", id="A1")
    held = rig.restart().service.blocks["s"].models[0].sensor.results_
    assert set(held.sample_id[held.outcome != "retracted"]) == {f"A{minute}" for minute in range(2, 12)}


def test_refused_results_are_shown_whatever_their_dates(visit, rig, monkeypatch):
    browser = visit({"lab": {"limits": [5, 15], "max_age": "1h"}}, 14, lab=rig.laboratory(monkeypatch))
    for minute in range(1, 12):
        rig.analyse(f"A{minute}", START + minute * MINUTE, rig.truth(START + minute * MINUTE))
    rig.analyse("late", START - 2 * HOUR, 10.0)
    rig.minutes(2)
    browser.change("result", value="99", sampled="2024-10-27T00:02")
    assert "1 laboratory result refused" in browser.get("/").text
    [row] = [row for row in table(browser.get("/sensor?name=s"), "results0") if row[1] == "late"]
    assert row[4].startswith("refused It was sampled more than 1 h ago")
    assert "outside the limits" in table(browser.get("/results?name=s&target=y"), "refused")[0][-1]


@pytest.mark.parametrize("named", [{}, {"id": "A1"}])
def test_a_result_that_is_sent_twice_counts_once(visit, rig, named):
    browser, form = visit(), {"value": f"{rig.truth(START + 2 * MINUTE):.2f}", "sampled": "2024-10-27T00:02"}
    browser.change("result", **form, **named)
    bias = rig.cycle().values["y"][3]
    assert "is stored already" in browser.change("result", **form, **named).text
    assert len(rig.results()) == 1 and rig.cycle().values["y"][3] == bias


def test_an_id_in_use_replaces_nothing_and_a_correction_logs_the_old_value(visit, rig):
    browser = visit()
    browser.change("result", id="A1", value="10.0875", sampled="2024-10-27T00:02")
    page = browser.change("result", target="y", id="A1", value="10.02", sampled="2024-10-27T00:03")
    assert "Refused: The id A1 belongs to another sample: 10.0875, sampled 2024-10-27 00:02:00" in page.text
    assert all(f'value="{text}"' in page.text for text in ("10.02", "2024-10-27T00:03", "A1"))
    assert "Refused" in browser.change("result", id="A1", value="10.02").text
    assert (rig.results()["A1"].value, rig.results()["A1"].sampled) == (10.0875, START + 2 * MINUTE)
    browser.change(
        "correct", id="A1", value="10.02", sampled="2024-10-27T00:03", was_sampled="2024-10-27T00:02"
    )
    assert (rig.results()["A1"].value, rig.results()["A1"].sampled) == (10.02, START + 3 * MINUTE)
    assert table(browser.get("/audit"), "changes")[0][-1].endswith(
        "It was 10.0875, sampled 2024-10-27 00:02:00."
    )


def test_a_value_is_never_dropped_in_silence(visit, rig):
    page = visit().change("mode", mode="Auto", value0="7.5")
    assert "Refused: A value can only be set in Manual" in page.text and 'value="7.5"' in page.text


def test_an_answer_goes_when_someone_else_acts_or_time_passes(visit, rig):
    browser = visit()
    page = browser.change("mode", mode="Auto")
    assert re.search('id="answer".*The mode is Auto', page.text)
    rig.ask("mode", mode="Out of Service")
    assert 'id="answer"' not in browser.get(page.url).text
    page = browser.change("mode", mode="Auto")
    rig.minutes(1)
    assert 'id="answer"' not in browser.get(page.url).text


def test_the_overview_sets_the_recent_error_beside_that_of_holding(visit, rig, monkeypatch):
    browser, values = visit(minutes=0), []
    for minute in (1, 4, 7):
        rig.minutes(3)
        values.append(rig.truth(START + minute * MINUTE))
        rig.ask("result", value=values[-1], sampled=START + minute * MINUTE)
    estimates = [row.estimate for row in rig.rows()][3::3]
    ours = sum((a - b) ** 2 / 2 for a, b in zip(estimates, values[1:], strict=True)) ** 0.5
    held = sum((a - b) ** 2 / 2 for a, b in pairwise(values)) ** 0.5
    [row] = table(browser.get("/"), "sensors")
    assert [float(cell.split()[0]) for cell in row[5:7]] == pytest.approx([ours, held], rel=0.05)

    def away(*_):
        raise StateError("It is away.")

    monkeypatch.setattr(History, "latest_results", away)
    [row] = table(browser.get("/"), "sensors")
    assert (row[0], row[5]) == ("Good", "–")


def test_forwarded_headers_count_for_nothing_without_a_trusted_proxy(visit):
    browser = visit()
    claims = [{"x-forwarded-for": f"127.0.0.{n}", "x-forwarded-proto": "https"} for n in range(2, 9)]
    page = browser.post("/login", claims[0], user="ada", password=PASSWORD)
    assert "secure" not in page.history[0].headers["set-cookie"].lower()
    codes = [browser.post("/login", claim, user="ada", password="wrong").status_code for claim in claims[1:]]
    assert codes == [401] * 5 + [429]


def test_a_result_outside_the_sensors_own_limits_is_pointed_out_and_never_held(visit, rig):
    data = prepare(X[:TRAINING], Y[5:TRAINING:10].to_frame(), targets="y", limits={"y": (5, 15)})
    SoftSensor(Ridge()).fit(data).save(rig.folder / "model.json")
    browser = visit()
    browser.change("result", value="99", sampled="2024-10-27T00:02")
    rig.minutes(3)
    page = browser.change("result", value=f"{rig.truth(START + 6 * MINUTE):.2f}", sampled="2024-10-27T00:06")
    assert table(page, "results0")[1][4] == "rejected The sensor's own limits or exclusions leave it out."
    [row] = table(browser.get("/"), "sensors")
    assert row[6] == "–" and "1 laboratory result refused" in row[-1]


def test_lengths_of_time_are_plain_and_a_value_by_hand_claims_no_interval_or_bias(visit, rig):
    browser = visit(minutes=1)
    rig.cycle(1, 11)
    rig.minutes(4)
    assert "prediction interval" in browser.get("/sensor?name=s").text
    browser.change("mode", mode="Manual", value0="7.5")
    rig.minutes(61)
    page = browser.get("/sensor?name=s")
    assert [row[3] for row in table(page, "statuses")] == ["1 h 1 min", "4 min 11 s"]
    assert "prediction interval" not in page.text
    assert table(browser.get("/"), "sensors")[0][2:5] == ["y = 7.5", "", ""]


def test_a_refusal_quotes_the_value_with_the_digits_that_decide(visit, rig):
    visit({"lab": {"limits": [5, 15]}})
    assert rig.ask("result", value=15.001, sampled=START).outcome.startswith("15.001 is outside")


def test_a_step_of_the_output_is_stored_as_a_step(visit, rig):
    visit(minutes=1)
    before = rig.cycle(1, 40).values["y"][0]
    rig.service.blocks["s"].controls.mode, rig.service.blocks["s"].controls.manual = "Manual", {"y": 7.5}
    rig.cycle(1, 10)
    stored = History(rig.service.store).outputs("s", "y", Window(START + 61 * SECOND, rig.clock.true), 1)
    assert [((each.first - START) // SECOND, each.mean) for each in stored] == [(100, before), (110, 7.5)]
