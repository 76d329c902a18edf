"""The viewer's web server: the page's files, and its requests over a WebSocket."""

import asyncio
import errno
import json
import math
import socket
import struct
import threading
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from aiohttp import WSMsgType, web

from ...core.address import Address
from ...core.errors import ConfigError, OpmdError
from ..control import Control
from . import access
from .connection import DaemonConnection
from .handlers import RpcHandlers
from .launcher import RecorderLauncher

DEFAULT_PORT = 5580

_PORTS_TRIED = 20
_MAX_IN_FLIGHT = 16
_MAX_REQUEST_BYTES = 1 << 18
# Given outright, because Windows takes its guesses from the registry, often wrongly for scripts.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def pack(message: dict[str, Any]) -> bytes:
    """The length of the JSON, the JSON, and then the arrays as float32. link.js reads this."""
    floats = bytearray()

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            reference = {"$floats": [len(floats), value.size]}
            floats.extend(value.astype("<f4").tobytes())
            return reference
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    text = json.dumps(plain(message)).encode()
    text += b" " * (-len(text) % 4)  # A Float32Array must start at a multiple of four.
    return struct.pack("<I", len(text)) + text + floats


def application(handlers: RpcHandlers, token: str | None) -> web.Application:
    served = {path.name: path for path in Path(__file__).with_name("static").iterdir()}
    served["plotly.js"] = Path(str(files("plotly") / "package_data" / "plotly.min.js"))

    async def send_file(request: web.Request) -> web.StreamResponse:
        path = served.get(request.match_info.get("name", "index.html"))
        if path is None or path.suffix not in _TYPES:
            raise web.HTTPNotFound
        kind = f"{_TYPES[path.suffix]}; charset=utf-8"
        return web.FileResponse(path, headers={**access.HEADERS, "Content-Type": kind})

    async def converse(request: web.Request) -> web.StreamResponse:
        tab = web.WebSocketResponse(compress=False, max_msg_size=_MAX_REQUEST_BYTES)
        await tab.prepare(request)
        answers: set[asyncio.Task[None]] = set()
        async for message in tab:
            if message.type != WSMsgType.TEXT:
                break
            answers = {task for task in answers if not task.done()}
            if len(answers) >= _MAX_IN_FLIGHT:  # A tab that stopped reading holds up only itself.
                await asyncio.wait(answers, return_when=asyncio.FIRST_COMPLETED)
            answers.add(asyncio.create_task(answer(tab, message.data)))
        return tab

    async def answer(tab: web.WebSocketResponse, request: str) -> None:
        reply = await asyncio.to_thread(lambda: pack(handlers.answer(request)))
        try:
            await tab.send_bytes(reply)
        except ConnectionError:
            await tab.close()

    app = web.Application(middlewares=[access.guard(token)])
    app.router.add_get("/", send_file)
    app.router.add_get("/socket", converse)
    app.router.add_get("/{name}", send_file)
    return app


def listen(host: str, port: int | None) -> socket.socket:
    """Open the listening socket. Without a port, use the first that is free from the default on."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for candidate in range(DEFAULT_PORT, DEFAULT_PORT + _PORTS_TRIED) if port is None else [port]:
        try:
            return socket.create_server((host, candidate), family=family)
        except (OSError, TypeError) as error:
            if getattr(error, "errno", None) != errno.EADDRINUSE:
                raise ConfigError(
                    f"Cannot listen on {Address(host, candidate)}: {error}. "
                    "Give an address of this machine as --host, and a free --port."
                ) from error
    raise OpmdError(
        f"Port {port or DEFAULT_PORT} on {host} is in use, perhaps by another viewer. "
        "Choose another with --port; 0 takes any that is free."
    )


def serve(
    control: Control,
    folder: Path,
    host: str,
    port: int | None,
    token: str | None,
    ready: Callable[[str], None],
    stop: threading.Event,
) -> None:
    """Call `ready` with the page's address, and serve until `stop` is set."""
    recorders = RecorderLauncher(control, folder)
    with listen(host, port) as listener, DaemonConnection(control) as connection, control:
        bound = Address(*listener.getsockname()[:2])
        token = access.token_for(bound, token)
        everywhere = bound.host in ("0.0.0.0", "::")
        named = Address(socket.gethostname(), bound.port) if everywhere else bound
        url = f"http://{named}/" + (f"?token={quote(token, safe='')}" if token else "")
        app = application(RpcHandlers(control, connection, recorders), token)

        async def run() -> None:
            runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
            await runner.setup()
            try:
                await web.SockSite(runner, listener).start()
                ready(url)
                while not stop.is_set():
                    await asyncio.sleep(0.1)
            finally:
                await runner.cleanup()

        asyncio.run(run())
