import contextlib
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opmd.core import wire
from opmd.core.block import Block
from opmd.core.events import Event

whole = st.integers(-(2**63), 2**63 - 1)
plain = st.none() | st.booleans() | whole | st.floats(allow_nan=False) | st.text(max_size=8)
values = plain | st.lists(plain | st.lists(plain, max_size=2), max_size=3) | st.binary(max_size=4)
BLOCK = Block(np.arange(6.0).reshape(2, 3), 7, bad=(1,), time=5, acquired=6)


def decode(frames):
    return wire.decode_block(wire.unpack(frames[1]), frames[2])


def test_the_payload_is_little_endian_float32_with_each_sample_together():
    topic, head, payload = wire.encode_data("raw", BLOCK, "r", 1000.0)
    assert topic == b"raw"
    assert struct.unpack("<6f", payload) == (0, 3, 1, 4, 2, 5)
    shape = {"first": 7, "samples": 3, "channels": 2, "rate": 1000.0}
    times = {"time": 5, "acquired": 6}
    assert msgpack.unpackb(head) == {"v": 1, "run": "r", "bad": [1], **shape, **times}


@given(st.integers(1, 9), st.integers(0, 9), st.integers(0, 2**62), st.sampled_from("CF"))
def test_a_block_survives_bit_for_bit(channels, samples, first, order):
    bits = np.random.default_rng(first).integers(0, 2**32, (channels, samples), np.uint32)
    sent = Block(np.asarray(bits.view(np.float32), order=order), first, bad=(np.int64(0),))
    received = decode(wire.encode_data("raw", sent, "r", 1.0))
    assert (received.first, received.bad) == (first, (0,))
    np.testing.assert_array_equal(received.data.view(np.uint32), bits)


@settings(max_examples=200)
@given(st.sampled_from(list(wire.block_header(BLOCK, "r", 1.0))), values, st.booleans())
def test_a_damaged_header_is_refused_or_gives_a_valid_block(key, value, drop):
    header = wire.unpack(wire.pack(wire.block_header(BLOCK, "r", 1.0))) | {key: value}
    if drop:
        del header[key]
    with contextlib.suppress(wire.WireError):
        block = wire.decode_block(header, wire.block_payload(BLOCK))
        np.testing.assert_array_equal(block.data, BLOCK.data)
        assert type(block.first) is int and block.first >= 0
        assert set(block.bad) <= {0, 1}


@given(st.binary(max_size=48).filter(lambda payload: len(payload) != 24))
def test_a_payload_of_the_wrong_length_is_refused(payload):
    with pytest.raises(wire.WireError, match="2 channels by 3 samples"):
        decode([*wire.encode_data("raw", BLOCK, "r", 1.0)[:2], payload])


@settings(max_examples=200)
@given(st.integers(0, 20), st.binary(max_size=6), st.integers(0, 20))
def test_a_damaged_request_is_refused_or_has_an_op(at, noise, cut):
    sound = wire.pack({"op": "fetch", "first": [1, 2.0]})
    with contextlib.suppress(wire.WireError):
        assert isinstance(wire.decode_request([sound[:at] + noise + sound[at + cut :]])["op"], str)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ([b""], "not valid msgpack"),
        ([b"\x91" * 5000], "not valid msgpack"),
        ([b"\xdd\xff\xff\xff\xff"], "not valid msgpack"),
        ([b"\x81\x90\x01"], "not valid msgpack"),
        ([msgpack.packb([1])], "is a list"),
        ([msgpack.packb({"op": 1})], "no `op`"),
        ([b"\x80", b"\x80"], "2 frames"),
        ([bytes(wire.MAX_REQUEST_BYTES + 1)], "the limit is"),
    ],
)
def test_a_malformed_request_is_refused_with_a_reason(body, reason):
    with pytest.raises(wire.WireError, match=reason):
        wire.decode_request(body)


@given(whole, st.text())
def test_an_event_survives_with_its_run_id_and_number(sample, text):
    frames = wire.encode_event(Event(sample, "marker", {"text": text}), "r", 3)
    expected = Event(sample, "marker", {"text": text, "run": "r", "id": 3})
    assert wire.decode_event(wire.unpack(frames[1])) == expected


@pytest.mark.parametrize("envelope", [[b"a", b""], [b"a"], [b"relay", b"a"], [b"relay", b"a", b""]])
@pytest.mark.parametrize("request_frame", [b"x", b""])
def test_the_envelope_is_found_for_req_and_dealer_and_through_a_relay(envelope, request_frame):
    assert wire.split_envelope([*envelope, request_frame]) == (envelope, [request_frame])


def test_another_protocol_version_is_named():
    with pytest.raises(wire.WireError, match="protocol 2"):
        wire.decode_block({"v": 2}, b"")
