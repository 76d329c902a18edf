"""The messages of wire protocol version 1, and their limits."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgpack
import numpy as np

from .block import Block
from .errors import OpmdError
from .events import Event

VERSION = 1
STREAMS = ("raw", "fast", "clean")
ASKED_TO_STOP = "it was asked to stop"
SOURCE_ENDED = "the source ended"
"""The `reason` of a last status after which no restart is to be expected."""

MAX_CHANNELS = 4096
MAX_MARKER_CHARACTERS = 1000
MAX_REQUEST_BYTES = 64 * 1024
"""A longer request is refused with a reason."""
MAX_FRAME_BYTES = 16 * 1024 * 1024
"""A client that sends a longer frame is disconnected before the frame is read."""
MAX_SUBSCRIPTION_BYTES = 4096
MAX_FETCH_BYTES = 16 * 1024 * 1024
"""Of samples in one reply."""

Message = dict[str, Any]

_SAMPLE_BYTES = 4


class WireError(OpmdError):
    """A message that breaks the protocol."""


def fetch_limit(channels: int) -> int:
    """The most samples that one `fetch` may ask for."""
    return MAX_FETCH_BYTES // (_SAMPLE_BYTES * channels)


def pack(message: Mapping[str, Any]) -> bytes:
    return msgpack.Packer(default=_plain).pack(message)


def unpack(frame: bytes) -> Message:
    try:
        message = msgpack.unpackb(frame)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise WireError("The message is not valid msgpack. Send one msgpack map.") from error
    if not isinstance(message, dict):
        raise WireError(f"The message is a {type(message).__name__}. Send one msgpack map.")
    return message


def block_header(block: Block, run_id: str, rate: float) -> Message:
    """The map of a data message. With `ok`, it is also the reply to `fetch`."""
    channels, samples = block.data.shape
    return {
        "v": VERSION,
        "run": run_id,
        "first": block.first,
        "samples": samples,
        "channels": channels,
        "rate": rate,
        "time": block.time,
        "acquired": block.acquired,
        "bad": block.bad,
    }


def block_payload(block: Block) -> bytes:
    """Little-endian float32, all channels of one sample together."""
    return block.data.T.astype("<f4", order="C", copy=False).tobytes()


def encode_data(stream: str, block: Block, run_id: str, rate: float) -> list[bytes]:
    return [stream.encode(), pack(block_header(block, run_id, rate)), block_payload(block)]


def encode_event(event: Event, run_id: str, number: int) -> list[bytes]:
    """An event message. `number` becomes its `id`: 0 for a daemon's first, then rising by one."""
    return [b"event", pack({**event.to_map(), "run": run_id, "id": number})]


def encode_status(status: Mapping[str, Any]) -> list[bytes]:
    return [b"status", pack(status)]


def decode_event(message: Message) -> Event:
    if type(message.get("sample")) is not int or not isinstance(message.get("kind"), str):
        raise WireError("An event needs a whole `sample` and a `kind`.")
    return Event.from_map(message)


def split_envelope(frames: Sequence[bytes]) -> tuple[list[bytes], list[bytes]]:
    """Split what a ROUTER received into the frames to send back before the reply, and the request.

    The envelope ends at the empty frame of a REQ socket. A DEALER may send none, and then the last
    frame is the request, after the identities of the client and of any relays.
    """
    at = frames.index(b"") + 1 if b"" in frames[:-1] else len(frames) - 1
    return list(frames[:at]), list(frames[at:])


def decode_request(body: Sequence[bytes]) -> Message:
    """Check a control request as far as the protocol can: one small map, with `op` as text."""
    if len(body) != 1:
        raise WireError(f"The request has {len(body)} frames. Send one msgpack map.")
    if len(body[0]) > MAX_REQUEST_BYTES:
        raise WireError(
            f"The request has {len(body[0])} bytes, and the limit is {MAX_REQUEST_BYTES}."
        )
    request = unpack(body[0])
    if not isinstance(request.get("op"), str):
        raise WireError("The request has no `op`. Send a map such as {'op': 'describe'}.")
    return request


def encode_reply(fields: Mapping[str, Any], payload: bytes | None = None) -> list[bytes]:
    head = pack({**fields, "ok": True})
    return [head] if payload is None else [head, payload]


def encode_error(reason: str, **fields: Any) -> list[bytes]:
    return [pack({**fields, "ok": False, "error": reason})]


def decode_block(header: Message, payload: Any) -> Block:
    """The block of a data message or of a `fetch`. Its data is a view of the buffer `payload`."""
    if header.get("v") != VERSION:
        raise WireError(
            f"The daemon speaks protocol {header.get('v')!r}, and this client speaks {VERSION}. "
            "Install the same release of opmd on both machines."
        )
    try:
        first, samples, channels = header["first"], header["samples"], header["channels"]
        time, acquired, bad = header["time"], header["acquired"], header["bad"]
    except KeyError as error:
        raise WireError(f"The data header lacks {error}.") from error
    if not (type(first) is type(samples) is type(channels) is type(time) is type(acquired) is int):
        raise WireError("The data header's indices, sizes and times must be whole numbers.")
    if first < 0 or samples < 0 or not 0 < channels <= MAX_CHANNELS:
        raise WireError(f"The data header gives {channels} channels by {samples} from {first}.")
    if len(payload) != _SAMPLE_BYTES * samples * channels:
        raise WireError(f"{len(payload)} bytes are not {channels} channels by {samples} samples.")
    if type(bad) is not list or (
        bad and any(type(r) is not int or not 0 <= r < channels for r in bad)
    ):
        raise WireError("The data header's `bad` must list rows of the block.")
    data = np.ndarray((channels, samples), "<f4", payload, order="F")
    return Block(data, first, tuple(bad), (), (), time, acquired)


def _plain(value: Any) -> Any:
    """NumPy's scalars and arrays, and mappings that are not dicts, as msgpack knows them."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"msgpack cannot hold {value!r:.40}")
