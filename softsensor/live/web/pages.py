"""What each address of the page answers."""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping
from datetime import UTC
from typing import Any, NamedTuple
from urllib.parse import urlencode

import jinja2
import prometheus_client
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response

from softsensor.core.display.text import counted, number, printable
from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import DAY, HOUR
from softsensor.live.clock import show_moment, to_datetime
from softsensor.live.service.block import MODES, Block
from softsensor.live.service.cycle import Service
from softsensor.live.service.jobs import in_thread
from softsensor.live.service.signals import Value
from softsensor.live.service.status import against_holding, at_precision, describe_arguments
from softsensor.live.settings.schema import WebSettings
from softsensor.live.state.records import Change, Result
from softsensor.live.web import forms, trend
from softsensor.live.web.metrics import ServiceCollector
from softsensor.live.web.security import Logins, read_form

log = logging.getLogger(__name__)

_PERIODS = {"1h": HOUR, "8h": 8 * HOUR, "24h": DAY, "7d": 7 * DAY}
# How far back results are looked for, and how many results, tags and changes a page shows.
_RECENT, _RESULTS, _TAGS, _CHANGES, _AUDIT_PAGE = 30 * DAY, 6, 8, 5, 100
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
        # Browsers share cookies between the ports of a host.
        self._logins, self._cookie = Logins(settings.users), f"softsensor_{port}"
        self._registry = prometheus_client.CollectorRegistry()
        self._registry.register(ServiceCollector(service))
        prometheus_client.ProcessCollector(registry=self._registry)
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
        )
        self._templates.filters |= {"number": number, "moment": lambda time: show_moment(time, self._zone)}
        self._templates.filters |= {"precise": at_precision}
        self._templates.globals |= {"counted": counted, "frame": trend}
        self._templates.globals |= {"describe": lambda change: describe_arguments(change, self._zone)}

    async def overview(self, request: Request) -> Response:
        units = {name: block.models[0].sensor.units_ for name, block in self._service.blocks.items()}
        return self._render(request, "overview.html", units=units, answer=await self._answer(request))

    async def sensor(self, request: Request) -> Response:
        block, period = (
            self._block(request.query_params.get("name", "")),
            request.query_params.get("period", "24h"),
        )
        if period not in _PERIODS:
            raise HTTPException(404, "There is no such period.")
        now = self._service.time.now()
        results = await in_thread(self._store.results, block.name, now - _RECENT)
        targets = [
            await self._target(block, name, results, now - _PERIODS[period], now)
            for name in block.settings.targets
        ]
        return self._render(
            request,
            "sensor.html",
            name=block.name,
            targets=targets,
            periods=_PERIODS,
            period=period,
            modes=MODES,
            shadow=block.controls.shadow,
            changes=await in_thread(lambda: self._store.changes(sensor=block.name, most=_CHANGES)),
            answer=await self._answer(request),
        )

    async def audit(self, request: Request) -> Response:
        before = _whole(request.query_params.get("before"))
        changes = await in_thread(lambda: self._store.changes(before=before, most=_AUDIT_PAGE))
        older = changes[-1].id if len(changes) == _AUDIT_PAGE else None
        return self._render(request, "audit.html", changes=changes, older=older)

    async def login(self, request: Request) -> Response:
        if request.method != "POST":
            return self._render(
                request, "login.html", problem="", back=request.query_params.get("sensor", "")
            )
        form, address = await read_form(request), request.client.host if request.client else ""
        try:
            cookie = self._logins.log_in(form.get("user", ""), form.get("password", ""), address)
        except HTTPException as error:
            return self._render(
                request, "login.html", error.status_code, problem=error.detail, back=form.get("sensor", "")
            )
        response = self._back(form)
        response.set_cookie(
            self._cookie, cookie, httponly=True, samesite="strict", secure=bool(self._settings.certificate)
        )
        return response

    async def logout(self, request: Request) -> Response:
        form, _ = await self._signed_form(request)
        self._logins.log_out(request.cookies[self._cookie])
        return self._back(form)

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
            if (await in_thread(lambda: self._store.changes(number=entry)))[0].done is not None:
                break
            await asyncio.sleep(_LOOK_SECONDS)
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

    async def _target(
        self, block: Block, name: str, results: list[Result], start: int, end: int
    ) -> dict[str, Any]:
        own, model = [result for result in results if result.target == name], block.models[0]

        def draw() -> trend.Trend:
            return trend.draw(
                self._store.estimates(block.name, name, start, end), own, start, end, model.every, self._zone
            )

        return {
            "name": name,
            "unit": model.sensor.units_.get(name, ""),
            "coverage": model.sensor.coverage,
            "learns": model.learns,
            "moves": self._moves(block, name),
            "errors": against_holding(own),
            "results": own[: -_RESULTS - 1 : -1],
            "trend": await in_thread(draw),
        }

    @staticmethod
    def _moves(block: Block, target: str) -> list[tuple[str, float, float]]:
        """Return the tags that move the estimate most, each with its move and its share of the largest."""
        model = block.models[0]
        if not model.output.values:
            return []
        moves = sorted(model.contributions(target).items(), key=lambda item: -abs(item[1]))[:_TAGS]
        largest = max((abs(move) for _, move in moves), default=0) or math.inf
        return [(tag, move, move / largest) for tag, move in moves]

    async def _answer(self, request: Request) -> Change | None:
        entry = _whole(request.query_params.get("change"))
        found = await in_thread(lambda: self._store.changes(number=entry)) if entry else []
        return found[0] if found else None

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
            return RedirectResponse(f"sensor?{urlencode({'name': name, **query})}", 303)
        return RedirectResponse("./", 303)

    def _render(self, request: Request, template: str, code: int = 200, **values: object) -> Response:
        service = self._service
        common = {
            "status": service.status,
            "login": self._logins.find(request.cookies.get(self._cookie, "")),
            "has_users": bool(self._settings.users),
            "panel": self._panel,
            "zone": self._zone,
            "refresh": min(max(service.clock.seconds(service.settings.scan), 1), 10),
            "name": "",
            "answer": None,
        }
        return HTMLResponse(self._templates.get_template(template).render(common | values), code)


def _whole(text: str | None) -> int | None:
    return int(text) if text and text.isascii() and text.isdecimal() and len(text) < 16 else None
