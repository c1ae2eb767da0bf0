"""The page behind nginx, with the sample configuration. Each client has a loopback address of its own."""

import re
import shutil
import socket
import ssl
import subprocess
from contextlib import AsyncExitStack
from pathlib import Path

import httpx
import pytest

from softsensor.live.web.app import serving

from ..rig import until
from ..test_page import PASSWORD, WEB

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
pytestmark = pytest.mark.skipif(not NGINX, reason="needs nginx; run .ci/live-peers")
SAMPLE = (Path(__file__).parents[3] / "examples/nginx.conf").read_text()


def start_nginx(folder, port, upstream):
    names = "-subj /CN=localhost -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out certificate.pem"
    command = f"openssl req -x509 -newkey rsa:2048 -nodes -days 1 {names}"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    site = SAMPLE
    for old, new in {
        "listen 443": f"listen 127.0.0.1:{port}",
        "http://127.0.0.1:8400/": upstream,
        "/etc/ssl/certs/sensors.pem": f"{folder}/certificate.pem",
        "/etc/ssl/private/sensors.key": f"{folder}/key.pem",
    }.items():
        assert old in site
        site = site.replace(old, new)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}}\n"
        f"http {{ access_log off; {temporary}\n{site}}}"
    )
    return subprocess.Popen([NGINX, "-e", folder / "log", "-c", folder / "nginx.conf"])


@pytest.fixture
def visitor(rig, monkeypatch, request):
    """Return a function that sends a browser's request through nginx, from the address ``127.0.0.N``."""
    monkeypatch.setenv("ADA_PASSWORD", PASSWORD)
    rig.start(web=WEB | {"port": 0, "trusted_proxies": getattr(request, "param", ["127.0.0.1"])}).minutes(1)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    stack, clients, origin = AsyncExitStack(), {}, f"https://127.0.0.1:{port}"
    upstream = rig.run(stack.enter_async_context(serving(rig.service, rig.service.settings.web)))
    nginx = start_nginx(rig.folder, port, upstream)
    trust = ssl.create_default_context(cafile=rig.folder / "certificate.pem")

    def send(number, path, headers=None, **form):
        if number not in clients:
            transport = httpx.AsyncHTTPTransport(verify=trust, local_address=f"127.0.0.{number}")
            clients[number] = httpx.AsyncClient(transport=transport, follow_redirects=True, trust_env=False)
            stack.push_async_callback(clients[number].aclose)
        method, headers = "POST" if form else "GET", {"origin": origin} | (headers or {})
        url = f"{origin}/softsensor/{path}"
        return rig.run(clients[number].request(method, url, data=form, headers=headers))

    try:
        rig.run(until((rig.folder / "pid").exists))
        yield send
    finally:
        nginx.terminate()
        nginx.wait()
        rig.run(stack.aclose())


def test_a_login_and_a_change_pass_through_with_a_secure_cookie(visitor, rig):
    page = visitor(2, "login", user="ada", password=PASSWORD, sensor="s")
    assert "; secure" in page.history[0].headers["set-cookie"].lower()
    assert page.url.path == "/softsensor/sensor" and visitor(2, "static/live.js").status_code == 200
    token = re.search(r'name="token" value="(.+?)"', page.text)[1]
    form = {"token": token, "sensor": "s", "action": "mode", "mode": "Manual"}
    assert visitor(2, "change", {"origin": "https://elsewhere.invalid"}, **form).status_code == 403
    assert visitor(2, "change", **form).status_code == 200
    assert rig.cycle(2).mode == "Manual"


def test_wrong_passwords_lock_out_their_sender_alone_whoever_it_claims_to_be(visitor):
    claims = [{"x-forwarded-for": f"127.0.0.{number}"} for number in range(3, 9)]
    codes = [visitor(2, "login", claim, user="ada", password="wrong").status_code for claim in claims]
    assert codes == [401] * 5 + [429]
    assert "Log out ada" in visitor(3, "login", user="ada", password=PASSWORD).text


@pytest.mark.parametrize("visitor", [[]], indirect=True)
def test_a_proxy_that_is_not_trusted_is_told_of_the_setting(visitor):
    page = visitor(2, "login", user="ada", password=PASSWORD)
    assert page.status_code == 403 and "web.trusted_proxies" in page.text
