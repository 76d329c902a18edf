"""A channel to NI's gRPC device server on which no call can wait for ever."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from nidaqmx.errors import RpcError

from ...core.errors import ConfigError
from .settings import NiSettings

try:
    import grpc
except ImportError as error:
    raise ConfigError(
        "Reaching NI's gRPC device server needs an extra: pip install 'opmd[grpc]'."
    ) from error

_SLICE_S = 0.25
_OPTIONS = [
    # A catch-up read of many inputs exceeds the default of 4 MiB.
    ("grpc.max_receive_message_length", 2**28),
    # Otherwise a new channel inherits the back-off of an old one, which grows to two minutes.
    ("grpc.use_local_subchannel_pool", 1),
    # The server is a lab instrument: a web proxy in the environment is not meant for it.
    ("grpc.enable_http_proxy", 0),
]


class TimeoutChannel:
    """A gRPC channel whose calls time out, as `nidaqmx`'s own never do on a hung server.

    It counts slices of waiting. A deadline would also pass while this process is suspended, and
    cost the samples that the device has buffered meanwhile.
    """

    def __init__(self, channel: grpc.Channel, timeout_s: float) -> None:
        self._channel, self._timeout_s = channel, timeout_s
        self.unary_stream, self.close = channel.unary_stream, channel.close

    def unary_unary(self, *arguments: Any, **options: Any) -> Callable[..., Any]:
        method = self._channel.unary_unary(*arguments, **options)

        def call(request: Any, metadata: Any = None) -> Any:
            future = method.future(request, metadata=metadata)
            # A read may take as long as its own time-out.
            limit_s = self._timeout_s + getattr(request, "timeout", 0.0)
            for _ in range(math.ceil(limit_s / _SLICE_S)):
                with suppress(grpc.FutureTimeoutError):
                    return future.result(_SLICE_S)
            future.cancel()
            raise RpcError(grpc.StatusCode.DEADLINE_EXCEEDED, "No reply.")

        return call


def open_channel(settings: NiSettings) -> TimeoutChannel:
    target = str(settings.server)
    if settings.server_certificate:
        files = settings.server_certificate, settings.client_key, settings.client_certificate
        credentials = grpc.ssl_channel_credentials(*map(_read_pem, files))
        channel = grpc.secure_channel(target, credentials, _OPTIONS)
    else:
        channel = grpc.insecure_channel(target, _OPTIONS)
    return TimeoutChannel(channel, settings.timeout_s)


def _read_pem(path: Path | None) -> bytes | None:
    if path is None:
        return None
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}. Check [ni].") from error
    if b"-----BEGIN" not in content:
        raise ConfigError(f"{path} is not in PEM format. Convert it with `openssl`.")
    return content
