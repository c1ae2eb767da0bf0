"""What each address of the page answers."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from datetime import UTC
from itertools import dropwhile
from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode

import jinja2
import prometheus_client
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response

from softsensor.core.display.text import counted, number, printable
from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import SECOND
from softsensor.live.clock import show_moment, to_datetime
from softsensor.live.connectors.sql import as_id
from softsensor.live.service.block import MODES, Block
from softsensor.live.service.cycle import Service
from softsensor.live.service.jobs import in_thread
from softsensor.live.service.signals import Value
from softsensor.live.service.status import at_precision, describe_arguments
from softsensor.live.settings.schema import WebSettings
from softsensor.live.state.history import History
from softsensor.live.state.records import Change
from softsensor.live.state.store import StateError
from softsensor.live.web import forms, period, trend, views
from softsensor.live.web.metrics import ServiceCollector
from softsensor.live.web.security import Logins, read_form

log = logging.getLogger(__name__)

# How many changes a sensor's page shows, and how many rows a page of a list has.
_CHANGES, _PAGE = 5, 100
# The answer to a change that was made is shown for this long. What was typed is kept for so many forms.
_SHOWN_SECONDS, _FORMS_KEPT = 30, 100
# The errors of many sensors take time from the cycle, so the overview works them out at this pace at most.
_SENSORS_A_SECOND = 5
# A form's answer waits this long for the change to be made, and then leaves it to the page to show.
_ANSWER_SECONDS, _LOOK_SECONDS = 2.0, 0.05


class Panel(NamedTuple):
    """Extra buttons on the page, each of which acts and says what it did. The demonstration has them."""

    title: str
    describe: Callable[[], str]
    buttons: Mapping[str, Callable[[], str]]


class Pages:
    """The handlers run in the service's event loop, so they see its state only between two of its steps."""

    def __init__(self, service: Service, settings: WebSettings, panel: Panel | None, port: int) -> None:
        self._service, self._settings, self._panel = service, settings, panel
        self._store, self._zone = service.store, service.settings.zone or UTC
        self._history, self._standing = History(service.store), views.Standing({}, [])
        self._reading: asyncio.Task[None] | None = None
        self._next_reading = 0
        self._typed: dict[int, tuple[str, Mapping[str, str]]] = {}
        # Browsers share cookies between the ports of a host.
        self._logins, self._cookie = Logins(settings.users), f"softsensor_{port}"
        self._registry = prometheus_client.CollectorRegistry()
        self._registry.register(ServiceCollector(service))
        prometheus_client.ProcessCollector(registry=self._registry)
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
        )
        self._templates.filters |= {"number": number, "moment": lambda time: show_moment(time, self._zone)}
        self._templates.filters |= {"precise": at_precision, "duration": _duration}
        self._templates.globals |= {
            "counted": counted,
            "frame": trend,
            "periods": period.LATEST,
            "modes": MODES,
        }
        self._templates.globals |= {"describe": lambda change: describe_arguments(change, self._zone)}

    async def overview(self, request: Request) -> Response:
        # The present must be shown even while the database is slow or away.
        now = self._service.clock.elapsed()
        if self._reading is None or (self._reading.done() and now >= self._next_reading):
            self._next_reading = now + len(self._service.blocks) // _SENSORS_A_SECOND * SECOND
            self._reading = asyncio.create_task(self._read_standing())
        await asyncio.wait([self._reading], timeout=_ANSWER_SECONDS)
        blocks = self._service.blocks.items()
        units = {name: block.models[0].sensor.units_ for name, block in blocks}
        targets = {name: list(block.settings.targets) for name, block in blocks}
        return self._render(request, "overview.html", units=units, targets=targets, standing=self._standing)

    async def sensor(self, request: Request) -> Response:
        block, query = self._block(request.query_params.get("name", "")), request.query_params
        about = block.name, list(block.settings.targets), block.models[0].every
        past = await in_thread(views.past, self._history, *about, query, self._service.time.now(), self._zone)
        changes = await in_thread(lambda: self._store.changes(sensor=block.name, most=_CHANGES))
        return self._render(
            request,
            "sensor.html",
            name=block.name,
            targets=views.present(block),
            shadow=block.controls.shadow,
            changes=changes,
            answer=self._answer(request, changes),
            **past,
        )

    async def results(self, request: Request) -> Response:
        name, target = self._target(request)
        skip = _whole(request.query_params.get("skip")) or 0
        found = await in_thread(lambda: self._history.results(name, target, skip=skip, most=_PAGE + 1))
        return self._render(
            request,
            "results.html",
            name=name,
            target=target,
            results=found[:_PAGE],
            older=skip + _PAGE if found[_PAGE:] else None,
            refused=await in_thread(self._history.refused_entries, name, _PAGE),
        )

    async def result(self, request: Request) -> Response:
        """Show one result with the form that corrects it, or with the question whether to retract it."""
        (name, target), query = self._target(request), request.query_params
        found = await in_thread(self._store.sample, name, as_id(query.get("id", "")))
        if not (own := [result for result in found if result.target == target]):
            raise HTTPException(404, "There is no such result.")
        changes = await in_thread(lambda: self._store.changes(sensor=name, most=_CHANGES))
        answer, retract = self._answer(request, changes), "retract" in query
        return self._render(request, "result.html", name=name, result=own[0], retract=retract, answer=answer)

    async def audit(self, request: Request) -> Response:
        before = _whole(request.query_params.get("before"))
        changes = await in_thread(lambda: self._store.changes(before=before, most=_PAGE))
        older = changes[-1].id if len(changes) == _PAGE else None
        return self._render(request, "audit.html", changes=changes, older=older)

    async def login(self, request: Request) -> Response:
        if request.method != "POST":
            return self._render(request, "login.html", problem="", back=request.query_params)
        form, address = await read_form(request), request.client.host if request.client else ""
        try:
            cookie = self._logins.log_in(form.get("user", ""), form.get("password", ""), address)
        except HTTPException as error:
            return self._render(request, "login.html", error.status_code, problem=error.detail, back=form)
        response = self._back(form)
        response.set_cookie(
            self._cookie, cookie, httponly=True, samesite="strict", secure=request.url.scheme == "https"
        )
        return response

    async def logout(self, request: Request) -> Response:
        form, _ = await self._signed_form(request)
        self._logins.log_out(request.cookies[self._cookie])
        response = self._back(form)
        response.delete_cookie(self._cookie)
        return response

    async def change(self, request: Request) -> Response:
        form, user = await self._signed_form(request)
        block = self._block(form.get("sensor", ""))
        if form.get("action") not in forms.ACTIONS:
            raise HTTPException(400, "There is no such change.")
        change = Change(self._service.time.now(), user, block.name, form["action"])
        try:
            change.arguments = forms.read_arguments(form, list(block.settings.targets), self._zone)
        except InputError as error:
            change.done, change.outcome = False, str(error)
        entry = await in_thread(self._store.submit, change)
        self._service.wake.set()
        for _ in range(round(_ANSWER_SECONDS / _LOOK_SECONDS)):
            if (done := (await in_thread(lambda: self._store.changes(number=entry)))[0].done) is not None:
                break
            await asyncio.sleep(_LOOK_SECONDS)
        if done is False:
            self._typed = dict([*self._typed.items(), (entry, (user, form))][-_FORMS_KEPT:])
            if change.action == "correct":
                about = {"name": block.name, "target": form.get("target", ""), "id": form.get("id", "")}
                return RedirectResponse(f"result?{urlencode(about | _kept_period(form))}&change={entry}", 303)
        return self._back(form, change=entry)

    async def press(self, request: Request) -> Response:
        form, user = await self._signed_form(request)
        if self._panel is None or (button := form.get("button", "")) not in self._panel.buttons:
            raise HTTPException(404, "There is no such button.")
        outcome = self._panel.buttons[button]()
        log.info("%s: %s", printable(user), outcome)
        await in_thread(
            self._store.submit, Change(self._service.time.now(), user, "", button, {}, None, True, outcome)
        )
        return self._back(form)

    async def health(self, _: Request) -> Response:
        problems = self._service.status.problems
        return JSONResponse({"healthy": not problems, "problems": problems}, 503 if problems else 200)

    async def status(self, _: Request) -> Response:
        """JSON has no NaN, so the values of a sensor that is Bad are null."""
        status, sensors = self._service.status, {}
        for name, sensor in status.sensors.items():
            targets = {
                target: dict(
                    zip(Value._fields, sensor.values.get(target, [None] * len(Value._fields)), strict=True)
                )
                for target in self._service.settings.sensors[name].targets
            }
            sensors[name] = {
                "status": sensor.status,
                "reason": sensor.reason,
                "mode": sensor.mode,
                "targets": targets,
            }
        time = to_datetime(status.time).isoformat()
        return JSONResponse(
            {"time": time, "problems": status.problems, "notes": status.notes, "sensors": sensors}
        )

    async def metrics(self, _: Request) -> Response:
        return Response(
            prometheus_client.generate_latest(self._registry), media_type="text/plain; version=0.0.4"
        )

    async def refusal(self, request: Request, error: Exception) -> Response:
        code, problem = (
            (error.status_code, error.detail) if isinstance(error, HTTPException) else (503, str(error))
        )
        return self._render(request, "refusal.html", code, problem=problem)

    async def _read_standing(self) -> None:
        try:
            self._standing = await in_thread(views.Standing.read, self._history, self._service.time.now())
        except StateError:
            self._standing = views.Standing({}, [])

    def _answer(self, request: Request, latest: list[Change]) -> Change | None:
        """Return the change that the browser has asked for, as long as its answer is still true."""
        entry = _whole(request.query_params.get("change"))
        for change in latest:
            if change.id == entry:
                age = self._service.clock.seconds(self._service.time.now() - change.time)
                overtaken = any(other.done for other in latest[: latest.index(change)])
                return None if change.done and (overtaken or age > _SHOWN_SECONDS) else change
        return None

    def _target(self, request: Request) -> tuple[str, str]:
        block = self._block(request.query_params.get("name", ""))
        if (target := request.query_params.get("target", "")) not in block.settings.targets:
            raise HTTPException(404, "There is no such target.")
        return block.name, target

    async def _signed_form(self, request: Request) -> tuple[dict[str, str], str]:
        form = await read_form(request)
        return form, self._logins.require(request.cookies.get(self._cookie, ""), form).user

    def _block(self, name: str) -> Block:
        if name not in self._service.blocks:
            raise HTTPException(404, "There is no such sensor.")
        return self._service.blocks[name]

    def _back(self, form: Mapping[str, str], **query: int) -> Response:
        """Send the browser to the page of the form's sensor, or else to the overview."""
        if (name := form.get("sensor")) in self._service.blocks:
            return RedirectResponse(f"sensor?{urlencode({'name': name, **_kept_period(form), **query})}", 303)
        return RedirectResponse("./", 303)

    def _render(self, request: Request, template: str, code: int = 200, **values: object) -> Response:
        service, cookie = self._service, request.cookies.get(self._cookie, "")
        login, query = self._logins.find(cookie), request.query_params
        user, typed = self._typed.get(_whole(query.get("change")) or 0, ("", {}))
        common = {
            "status": service.status,
            "login": login,
            "login_ended": bool(cookie) and login is None,
            "typed": typed if login and login.user == user else {},
            "shown_period": {key: query[key] for key in period.KEYS if key in query},
            "has_users": bool(self._settings.users),
            "panel": self._panel,
            "zone": self._zone,
            "refresh": min(max(service.clock.seconds(service.settings.scan), 1), 10),
            "name": "",
            "answer": None,
        }
        return HTMLResponse(self._templates.get_template(template).render(common | values), code)


def _kept_period(form: Mapping[str, str]) -> dict[str, str]:
    """Return the query of the period that was shown when a form was sent."""
    return {key: value for key, value in parse_qsl(form.get("shown", "")) if key in period.KEYS}


def _duration(length: int) -> str:
    """Write a length of time in its two largest units, as 4 min 11 s."""
    minutes, seconds = divmod(round(max(length, 0) / SECOND), 60)
    parts = {"d": minutes // 1440, "h": minutes // 60 % 24, "min": minutes % 60, "s": seconds}
    largest = list(dropwhile(lambda unit: not parts[unit], parts))[:2]
    return " ".join(f"{parts[unit]} {unit}" for unit in largest if parts[unit]) or "0 s"


def _whole(text: str | None) -> int | None:
    return int(text) if text and text.isascii() and text.isdecimal() and len(text) < 16 else None
