"""The page in Chromium, on a service whose clock the test moves."""

import asyncio
import shutil
from contextlib import AsyncExitStack

import pytest

from softsensor.historian.timestamps.microseconds import MINUTE
from softsensor.live.web.app import serving

from .rig import START
from .test_page import PASSWORD, WEB

playwright = pytest.importorskip("playwright.async_api", reason="needs playwright")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on the PATH")]
expect = playwright.expect


@pytest.fixture
def page(rig, monkeypatch):
    """Give a logged-in page of a sensor that has changed its status often. ``page.stop`` ends the server."""
    monkeypatch.setenv("ADA_PASSWORD", PASSWORD)
    rig.start({"s": {"lab": {"limits": [5, 15]}}}, web=WEB | {"port": 0})
    for _ in range(12):
        for rig.plant.up in (False, True):
            rig.minutes(1)
    stack, server, errors = AsyncExitStack(), AsyncExitStack(), []

    async def cycle_when_woken():
        while await rig.service.wake.wait():
            rig.service.wake.clear()
            await rig.service.cycle()

    async def open_page():
        url = await server.enter_async_context(serving(rig.service, rig.service.settings.web))
        stack.push_async_callback(server.aclose)
        stack.callback(asyncio.create_task(cycle_when_woken()).cancel)
        driver = await stack.enter_async_context(playwright.async_playwright())
        page = await (await driver.chromium.launch(executable_path=CHROMIUM)).new_page()
        page.on("pageerror", lambda error: errors.append(error))
        await page.goto(f"{url}login?sensor=s&shown=period%3D1h")
        await page.get_by_label("User").fill("ada")
        await page.get_by_label("Password").fill(PASSWORD)
        await page.get_by_role("button", name="Log in").click()
        await page.locator("#heading").wait_for()
        page.stop = server.aclose
        return page

    try:
        yield rig.run(open_page())
    finally:
        rig.run(stack.aclose())
    assert not errors


async def fill_result(page, value):
    await page.get_by_label("New result").fill(value)
    await page.get_by_label("Sampled").fill("2024-10-27T00:20")


def test_results_are_entered_once_kept_if_refused_and_retracted_on_a_question(page, rig):
    async def visit():
        await fill_result(page, "99")
        await page.get_by_role("button", name="Enter").click()
        await expect(page.locator("#answer")).to_contain_text("outside the limits")
        await expect(page.locator("#answer")).to_be_in_viewport()
        await expect(page.get_by_label("New result")).to_have_value("99")
        await page.get_by_label("New result").fill(f"{rig.truth(START + 20 * MINUTE):.2f}")
        await page.get_by_role("button", name="Enter").dblclick()
        await expect(page.locator("#answer")).to_contain_text("is stored as H2")
        await expect(page.get_by_label("New result")).to_have_value("")
        assert len(rig.service.store.changes()) == 2
        await page.get_by_role("link", name="Correct").click()
        await page.get_by_label("Result").fill("9.1")
        await page.get_by_role("button", name="Correct it").click()
        await expect(page.locator("#answer")).to_contain_text("y = 9.1 is stored as H2")
        await page.get_by_role("link", name="Retract").click()
        assert rig.results()["H2"].stands
        await page.get_by_role("button", name="Yes, retract H2").click()
        await expect(page.locator("#results0")).to_contain_text("Retracted by hand")
        await expect(page.locator("#period [aria-current]")).to_have_text("1h")

    rig.run(visit())


def test_a_value_beside_manual_reaches_the_plant_by_the_button_or_the_enter_key(page, rig):
    async def visit():
        field = page.get_by_label("y in Manual")
        await field.fill("7.5")
        await page.get_by_role("button", name="Manual").click()
        await expect(page.locator("#answer")).to_have_text("The mode is Manual, y = 7.5.")
        await expect(field).to_have_value("")
        await field.fill("6.5")
        await field.press("Enter")
        await expect(page.locator("#answer")).to_have_text("The mode is Manual, y = 6.5.")

    rig.run(visit())
    assert rig.cycle().mode == "Manual" and rig.plant.nodes["s=s.PV"] == 6.5


def test_a_refresh_keeps_the_scrolling_the_focus_the_typing_and_the_period(page, rig):
    place = "[scrollY, document.querySelector('.scroll').scrollTop > 0, document.activeElement.textContent]"

    async def settle():
        await fill_result(page, "9.")
        await page.locator("#statuses a", has_text="00:04:00").focus()
        return await page.evaluate(place)

    async def look():
        await page.evaluate("refresh()")
        await expect(page.locator("#statuses tr[id]").first).to_contain_text("00:25:00")
        await expect(page.get_by_label("New result")).to_have_value("9.")
        await expect(page.locator("#period [aria-current]")).to_have_text("1h")
        return await page.evaluate(place)

    before = rig.run(settle())
    assert before[0] > 0 and before[1:] == [True, "2024-10-27 00:04:00"]
    rig.plant.up = False
    rig.minutes(1)
    after = rig.run(look())
    # New banners have pushed the content down, and the browser has scrolled to keep it in its place.
    assert after[0] >= before[0] and after[1:] == before[1:]


def test_dragging_across_the_trend_zooms(page, rig):
    async def visit():
        box = await page.locator(".trend > svg").bounding_box()
        await page.mouse.move(box["x"] + 0.755 * box["width"], box["y"] + 100)
        await page.mouse.down()
        await page.mouse.move(box["x"] + 0.905 * box["width"], box["y"] + 100, steps=3)
        await page.mouse.up()
        await expect(page.get_by_label("From", exact=True)).to_have_value("2024-10-27T00:09")
        await expect(page.get_by_label("To", exact=True)).to_have_value("2024-10-27T00:18")

    rig.run(visit())


def test_an_ended_login_is_shown_and_loses_nothing_that_was_typed(page, rig):
    async def visit():
        await fill_result(page, "9.5")
        [cookie] = await page.context.cookies()
        await page.context.add_cookies([cookie | {"value": "forgotten"}])
        await page.get_by_role("button", name="Enter").click()
        await expect(page.locator("#unsent")).to_contain_text("Nothing was changed")
        await page.evaluate("refresh()")
        await expect(page.get_by_text("Your login has ended")).to_be_in_viewport()
        await expect(page.get_by_role("button", name="Enter")).to_be_disabled()
        await expect(page.get_by_label("New result")).to_have_value("9.5")

    rig.run(visit())


def test_a_narrow_screen_shows_everything_and_no_good_without_contact(page, rig):
    async def visit():
        await page.set_viewport_size({"width": 390, "height": 500})
        await page.reload()
        labels = [await each.bounding_box() for each in await page.locator(".trend text:visible").all()]
        assert len(labels) > 6 and all(box["height"] >= 12 and box["x"] >= 0 for box in labels)
        rightmost = (
            "Math.max(...[...document.querySelectorAll('td')].map(e => e.getBoundingClientRect().right))"
        )
        for name in ("Sensors", "s"):
            assert await page.evaluate(rightmost) <= 390
            assert await page.evaluate("document.documentElement.scrollWidth") <= 390
            await page.get_by_role("link", name=name, exact=True).click()
            await page.wait_for_load_state()
        await page.locator("#switches").scroll_into_view_if_needed()
        await expect(page.locator("#heading .badge")).to_have_text("Good")
        await page.stop()
        await page.evaluate("refresh()")
        await expect(page.get_by_text("No contact with the service")).to_be_in_viewport()
        await expect(page.locator("#heading .badge")).to_have_text("Unknown")

    rig.run(visit())
