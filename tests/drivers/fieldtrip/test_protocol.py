import struct
from contextlib import suppress

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.core.errors import ConfigError, OpmdError
from opmd.drivers.fieldtrip import FieldTripSettings
from opmd.drivers.fieldtrip.header import describe_header
from opmd.drivers.fieldtrip.protocol import (
    BufferClient,
    MalformedReply,
    parse_data,
    parse_events,
    parse_header,
)
from opmd.drivers.network.tcp import TcpConnection
from opmd.formats.mne.info import to_info
from support.fieldtrip_buffer import data_bytes, event_bytes, header_bytes, names_chunk
from support.files import helmet
from support.peers import in_pieces

VALUES = np.arange(12, dtype="<i2").reshape(4, 3)
HEADER = header_bytes(3, 1000, "<i2", {1: names_chunk("ABC"), 77: b"?", 3: np.ones(3).tobytes()})
EVENTS = event_bytes(5, "stimulus", "é") + event_bytes(-1, np.uint8(2), np.array([1.0, 2.5]))
PARSERS = [
    (lambda body: describe_header(parse_header(body), FieldTripSettings(unit="T")), HEADER),
    (lambda body: parse_data(body, 4), data_bytes(VALUES)),
    (parse_events, EVENTS),
]
DAMAGE = st.dictionaries(st.integers(0, 10**6), st.integers(1, 255), min_size=1, max_size=3)


def damaged(body, flips):
    body = bytearray(body)
    for at, flip in flips.items():
        body[at % len(body)] ^= flip
    return bytes(body)


class Replay(TcpConnection):
    """A connection whose reply arrives in the given pieces, and then no more."""

    def __init__(self, pieces):
        self._title, self._timeout_s, self.pieces = "The buffer", 5, pieces

    def send(self, message):
        pass

    def receive(self, wait_s, at_most):
        piece, rest = (
            (self.pieces[0][:at_most], self.pieces[0][at_most:]) if self.pieces else (b"", b"")
        )
        self.pieces[:1] = [rest] if rest else []
        return piece


def reply(body, size=None):
    return struct.pack("<HHI", 1, 0x204, size or len(body)) + body


@given(st.lists(st.integers(0, 300), max_size=20))
def test_replies_may_be_split_anywhere(cuts):
    stream = reply(HEADER) + reply(data_bytes(VALUES)) + reply(EVENTS)
    client = BufferClient(Replay(in_pieces(stream, cuts)))
    assert client.header().chunks[77] == b"?"
    np.testing.assert_array_equal(client.data(0, 4), VALUES)
    assert client.events(0, 2) == [(5, "stimulus", "é"), (-1, "2", "1 2.5")]


@given(st.integers(1, len(HEADER) + 7))
def test_a_reply_that_stops_short_is_a_stall(length):
    with pytest.raises(OpmdError, match="did not answer"):
        BufferClient(Replay([reply(HEADER)[:length]])).header()


def test_a_length_beyond_the_limit_is_refused_unread():
    connection = Replay([reply(HEADER, size=2**32 - 1)])
    with pytest.raises(MalformedReply, match="the limit is 16777216"):
        BufferClient(connection).header()
    assert connection.pieces == [HEADER]


@pytest.mark.parametrize(("parse", "body"), PARSERS, ids=["header", "data", "events"])
def test_a_body_that_is_cut_short_is_refused(parse, body):
    for length in set(range(1, len(body))) - {len(event_bytes(5, "stimulus", "é"))}:
        with pytest.raises(MalformedReply):
            parse(body[:length])


@given(DAMAGE)
def test_damaged_samples_and_events_are_refused_or_have_a_possible_size(flips):
    with suppress(MalformedReply):
        assert parse_data(damaged(data_bytes(VALUES), flips), 4).nbytes == VALUES.nbytes
    with suppress(MalformedReply):
        assert len(parse_events(damaged(EVENTS, flips))) <= 2


@given(DAMAGE)
def test_a_damaged_header_is_refused_or_gives_usable_scales(flips):
    with suppress(OpmdError):
        source, scale = PARSERS[0][0](damaged(HEADER, flips))
        assert len(source.layout) == len(scale) and np.isfinite(scale).all()


@pytest.fixture(scope="module")
def fif(tmp_path_factory):
    """A FIF header as MNE writes it, and as it reads it back."""
    path = tmp_path_factory.mktemp("fif") / "header.fif"
    info = to_info(helmet(), 1000.0, line_hz=60.0)
    info.rename_channels({"CH2": "a name of over 15 letters", "loose µ": "loose"})
    info["chs"][0]["cal"] = 1e-14
    info["chs"][1]["unit_mul"] = -15
    mne.io.write_info(path, info)
    return path.read_bytes(), mne.io.read_info(path, verbose="error")


def little_endian(fif):
    """As Neuromag's writer leaves it: every 4-byte word swapped, but for text."""
    swapped, at = b"", 0
    while at < len(fif):
        _, data_type, size, _ = struct.unpack_from(">4i", fif, at)
        words = 4 + {10: 0, 30: 20}.get(data_type, size // 4)
        swapped += np.frombuffer(fif, ">u4", words, at).astype("<u4").tobytes()
        swapped += fif[at + 4 * words : at + 16 + size]
        at += 16 + size
    return swapped


def describe(channels, dtype, chunks, **settings):
    header = parse_header(header_bytes(channels, 1000, dtype, chunks))
    return describe_header(header, FieldTripSettings(**settings))


@pytest.mark.parametrize("order", [bytes, little_endian])
def test_a_fif_chunk_gives_what_mne_reads_in_either_byte_order(fif, order):
    chunk, info = fif
    source, scale = describe(10, "<f4", {8: order(chunk)})
    layout = source.layout
    assert list(layout.names) == info.ch_names and source.line_hz == 60
    assert [c.kind for c in layout.channels[5:]] == [
        "primary",
        "reference",
        "primary",
        "trigger",
        "aux",
    ]
    np.testing.assert_array_equal(layout.positions[:7], [c["loc"][:3] for c in info["chs"][:7]])
    np.testing.assert_allclose(layout.orientations[:7], helmet().orientations[:7], atol=1e-6)
    np.testing.assert_array_equal(layout.device_to_head, info["dev_head_t"]["trans"])
    assert layout.fiducials["rpa"] == pytest.approx(helmet().fiducials["rpa"], abs=1e-6)
    np.testing.assert_allclose(scale[:3], [1, 1e-15, 1])


def test_integers_are_calibrated_by_the_fif_chunk_and_a_selection_is_matched_by_name(fif):
    source, scale = describe(2, "<i4", {1: names_chunk(["REF", "CH1"]), 8: fif[0]})
    assert [channel.kind for channel in source.layout.channels] == ["reference", "primary"]
    np.testing.assert_allclose(scale, [1, 1e-14], rtol=1e-6)
    with pytest.raises(MalformedReply, match="lacks its channels X"):
        describe(2, "<i4", {1: names_chunk(["REF", "X"]), 8: fif[0]})


@given(flips=DAMAGE, length=st.integers(0, 4000))
def test_a_damaged_fif_chunk_is_refused_or_gives_usable_channels(fif, flips, length):
    for chunk in (damaged(fif[0], flips), fif[0][:length]):
        with suppress(OpmdError):
            source, scale = describe(10, "<i2", {8: chunk})
            assert len(source.layout) == 10 and np.isfinite(scale).all()


def test_without_a_fif_chunk_the_unit_is_asked_for():
    with pytest.raises(ConfigError, match=r"unit of CH1, CH2. Set fieldtrip.unit"):
        describe(2, "<f4", {})
