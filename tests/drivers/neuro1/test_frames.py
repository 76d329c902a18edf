import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmd.drivers.neuro1.frames import Frame, FrameParser, sample_bytes, samples_of, text_bytes
from opmd.drivers.neuro1.status import parse_status
from support.neuro1_system import ABSENT, COLD, frame, status_frame
from support.peers import in_pieces

CUTS = st.lists(st.integers(0, 10_000), max_size=30)
# Payloads hold the marks of a frame too.
FRAMES = [
    Frame(n, 1, 375, (b"KCLBDNEB" + np.random.default_rng(n).bytes(56)) * 4) for n in range(5)
]
SENT = [frame(*each) for each in FRAMES]


def parse(stream, cuts=()):
    parser = FrameParser(sample_bytes)
    return [f for piece in in_pieces(stream, cuts) for f in parser.process(piece)], parser.fault


@given(CUTS)
def test_frames_may_be_split_anywhere(cuts):
    assert parse(b"".join(SENT), cuts) == (FRAMES, "")


def test_a_frame_that_is_cut_short_at_any_byte_costs_no_other():
    for kept in range(len(SENT[2])):
        frames, _ = parse(b"".join([*SENT[:2], SENT[2][:kept], *SENT[3:]]))
        assert [f for f in frames if f != FRAMES[2]] == FRAMES[:2] + FRAMES[3:], kept


@given(st.integers(1, len(SENT[0]) - 1), CUTS)
def test_a_connection_may_begin_in_the_middle_of_a_frame(start, cuts):
    assert parse(b"".join(SENT)[start:], cuts)[0] == FRAMES[1:]


@given(st.binary(min_size=1, max_size=400), CUTS)
def test_noise_between_frames_costs_none(noise, cuts):
    assert parse(b"".join([*SENT[:2], noise, *SENT[2:]]), cuts)[0] == FRAMES


@given(
    st.sampled_from([*range(4), *range(8, 16), *range(-12, -8), *range(-4, 0)]),
    st.integers(1, 255),
    CUTS,
)
def test_a_frame_with_a_damaged_mark_or_size_is_dropped_alone(at, flip, cuts):
    damaged = bytearray(SENT[2])
    damaged[at] ^= flip
    frames, fault = parse(b"".join([*SENT[:2], damaged, *SENT[3:]]), cuts)
    assert frames == FRAMES[:2] + FRAMES[3:] and fault


def test_a_length_beyond_the_limit_is_refused_and_nothing_is_kept_for_it():
    parser, filler = FrameParser(sample_bytes), bytes(100_000)
    tracemalloc.start()
    parser.process(b"KCLB" + struct.pack("<4I", 0, sample_bytes(1024, 1_500_000), 1024, 1_500_000))
    for _ in range(50):
        parser.process(filler)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500_000 and "the limit is 4194304" in parser.fault
    assert parser.process(SENT[0]) == FRAMES[:1]


@pytest.mark.parametrize(("rate", "samples"), [(375, 16), (750, 32), (1500, 64)])
def test_the_payload_is_channel_after_channel(rate, samples):
    values = np.arange(256 * samples, dtype="<f4")
    ((parsed,), _) = parse(frame(7, 64, rate, values.tobytes()))
    assert samples_of(parsed)[3].tolist() == list(range(3 * samples, 4 * samples))


def statuses(*sensors):
    (parsed,) = FrameParser(text_bytes).process(status_frame(0, sensors))
    return parse_status(parsed)


@pytest.mark.parametrize(
    ("changes", "summary"),
    [
        ({}, ""),
        (ABSENT, "absent"),
        ({"DIS": 1}, "absent"),
        (COLD, "unlocked"),
        ({"CBS": 0}, "uncalibrated"),
        ({"CBX": 15.9, "CBY": 0.1}, "X, Y uncalibrated"),
        ({"BFY": -75.37}, "saturated"),
        ({"BFY": -70.0}, ""),
        ({"STS": 30635 | 16}, "zeroing"),
    ],
)
def test_the_status_names_a_sensors_fault(changes, summary):
    running = {"CNT": 1, "DIS": 0, "LLS": 1, "CBS": 1, "CBX": 2.3, "BFY": 1.5, "STS": 30635}
    found = statuses(running, running | changes, {})
    assert [status.summary() for status in found.values()] == ["", summary, ""]


@given(st.sampled_from(["", " ", ",", "\t", ";\x00\xff"]))
def test_the_pairs_of_a_status_are_found_whatever_separates_them(separator):
    line = separator.join(["LLS1", "BFX-68.1", "STS30635"]).encode("latin-1")
    (status,) = parse_status(Frame(0, 1, 128, bytes(64) + line.ljust(64))).values()
    assert status.values == {"LLS": 1, "BFX": -68.1, "STS": 30635}


@given(st.lists(st.sampled_from([b"STS", b"BFX", b"-", b".", b"9" * 30, b"1", b"\xfe"])))
def test_a_damaged_status_is_still_read(words):
    (status,) = parse_status(Frame(0, 1, 1024, bytes(512) + b"".join(words))).values()
    assert np.isfinite(list(status.values.values())).all()
    assert isinstance(status.summary(), str) and status.readings().gain is None
