"""Who may use the viewer, and what it says to wrong usage. No daemon is needed."""

import asyncio
import json
import socket

import pytest
from aiohttp import CookieJar, WSServerHandshakeError
from aiohttp.test_utils import TestClient, TestServer

from opmd.clients import Control
from opmd.clients.viewer.access import token_for
from opmd.clients.viewer.connection import DaemonConnection
from opmd.clients.viewer.handlers import RpcHandlers
from opmd.clients.viewer.launcher import RecorderLauncher
from opmd.clients.viewer.server import application, listen
from opmd.core.address import Address
from opmd.core.errors import ConfigError, OpmdError
from support.daemon import free_address


@pytest.fixture
def handlers(tmp_path):
    control = Control(free_address())
    return RpcHandlers(control, DaemonConnection(control), RecorderLauncher(control, tmp_path))


def visit(handlers, token, steps):
    async def run():
        server = TestServer(application(handlers, token))
        async with TestClient(server, cookie_jar=CookieJar(unsafe=True)) as client:
            await steps(client)

    asyncio.run(run())


def test_only_this_machines_names_and_the_page_itself_are_served(handlers):
    async def steps(client):
        for host, status in (("localhost:80", 200), ("[::1]:9", 200), ("other.invalid", 403)):
            assert (await client.get("/", headers={"Host": host})).status == status
        for origin in ("http://other.invalid", "http://127.0.0.1:1", "null"):
            with pytest.raises(WSServerHandshakeError, match="403"):
                await client.ws_connect("/socket", origin=origin)
        await client.ws_connect("/socket", origin=str(client.make_url("").origin()))
        assert (await client.get("/..%2Fserver.py")).status == 404

    visit(handlers, None, steps)


def test_a_token_is_asked_for_once_and_then_leaves_the_address(handlers):
    async def steps(client):
        for path in ("/", "/main.js", "/socket", "/?token=wrong", "/?token=é"):
            assert (await client.get(path)).status == 403
        page = await client.get("/", params={"token": "sésame; 1"})
        assert (page.status, page.url.query_string) == (200, "")
        await client.ws_connect("/socket")

    visit(handlers, "sésame; 1", steps)


def test_any_address_but_loopback_gets_a_token():
    assert token_for(Address("127.0.0.1", 1), None) is None
    made = {token_for(Address(host, 1), "") for host in ("0.0.0.0", "::", "192.0.2.1")}
    assert len(made) == 3
    assert min(map(len, made)) >= 32


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[", "not understood"),
        ('{"id": 1, "op": "_ask", "fields": {}}', "not understood"),
        ('{"id": 1, "op": "calibrate", "fields": {"seconds": -1}}', "seconds"),
        ('{"id": 1, "op": "record", "fields": {"output": "elsewhere"}}', "output"),
        ('{"id": 1, "op": "sensors", "fields": {}}', "opmd serve"),
    ],
)
def test_a_wrong_request_gets_a_reason(handlers, text, complaint):
    assert complaint in handlers.answer(text)["error"]


def test_without_a_daemon_the_page_is_told_so(handlers):
    state = handlers.answer(json.dumps({"id": 1, "op": "state", "fields": {}}))["reply"]
    assert state["trouble"]["title"] == "No daemon"


def test_a_port_in_use_and_a_file_for_a_folder_are_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OpmdError, match="in use"):
        listen("127.0.0.1", taken.getsockname()[1])
    (tmp_path / "file").touch()
    with pytest.raises(ConfigError, match="is a file"):
        RecorderLauncher(Control(free_address()), tmp_path / "file" / "runs")
