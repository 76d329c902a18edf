import mne
import numpy as np
import pytest
from scipy import signal

from opmd.core.changes import Mask
from opmd.core.errors import ConfigError, OpmdError
from opmd.core.layout import Channel, Layout
from opmd.core.spans import bad_channels
from opmd.dsp.chain.calibration import fit_calibration
from opmd.dsp.chain.chain import Chain
from opmd.formats.mne.info import to_info
from opmd.formats.readers import open_recording
from support.chains import make_chain, make_spec, run

RATE = 200
LAYOUT = Layout(
    tuple(Channel(f"C{row}", "primary" if row < 5 else "reference") for row in range(8))
)


def room(seconds, seed, sources=2, lag=0, low_gain=1.0):
    """Distant sources of 10 pT on sensors with 10 fT of noise and offsets of their own."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    courses = rng.standard_normal((sources, round(seconds * RATE)))
    data = 1e-11 * fixed.standard_normal((8, sources)) @ courses
    spectrum = np.fft.rfft(np.roll(data[:5], lag, axis=1))
    spectrum[:, : round(20 * seconds)] *= low_gain
    data[:5] = np.fft.irfft(spectrum, data.shape[1])
    return data + 1e-14 * rng.standard_normal(data.shape) + 1e-10 * fixed.standard_normal((8, 1))


def left(data, empty=None, masks=(), stream="clean", layout=LAYOUT, **settings):
    """The RMS that stays in the primaries, in fT."""
    spec = make_spec(layout, RATE, "gradiometer", gradiometer=settings)
    output = run(make_chain(spec, empty, stream), data, masks=masks)
    return 1e15 * np.sqrt((output[:5, 2 * RATE : -2 * RATE] ** 2).mean())


def test_half_a_second_of_empty_room_removes_interference_and_offsets():
    assert left(room(6, 1), room(0.5, 2)) < 30
    with pytest.raises(OpmdError, match="too short"):
        left(room(6, 1), room(0.3, 2))


def test_it_refits_without_a_reference_that_goes_bad():
    data = room(6, 1)
    data[6, RATE:] = 5e-9
    assert left(data, room(5, 2)) > 1e5
    assert left(data, room(5, 2), [Mask(RATE, (6,))]) < 100


def test_identical_references_do_no_harm():
    data, empty = room(6, 1), room(5, 2)
    data[7], empty[7] = data[6], empty[6]
    assert left(data, empty) < 100


def test_a_calibration_is_matched_by_name():
    spec = make_spec(LAYOUT, RATE, "gradiometer")
    backwards = make_spec(Layout(LAYOUT.channels[::-1]), RATE, "gradiometer")
    calibration, data = fit_calibration(spec, room(5, 2)), room(2, 1)
    one = run(Chain(spec, "clean", calibration), data)
    other = run(Chain(backwards, "clean", calibration), data[::-1])
    np.testing.assert_allclose(other[::-1], one, atol=1e-19)


@pytest.mark.parametrize(
    ("lag", "stream", "follows"), [(2, "fast", True), (-2, "fast", False), (-2, "clean", True)]
)
def test_shifts_follow_a_lag_and_only_clean_looks_ahead(lag, stream, follows):
    data, empty = room(6, 1, lag=lag), room(20, 2, lag=lag)
    assert left(data, empty) > 5000
    assert (left(data, empty, stream=stream, shifts=3) < 500) == follows


def test_windows_beat_the_fixed_fit_when_the_coupling_drifts():
    data = room(30, 1)
    data[:5] *= np.linspace(1, 1.2, data.shape[1])
    assert left(data, window_s=2) < left(data, room(5, 2)) / 20


def test_bands_follow_a_coupling_that_changes_with_frequency():
    data = room(20, 1, low_gain=-1.0)
    assert left(data, window_s=4, bands_hz=[20]) < left(data, window_s=4) / 8
    with pytest.raises(ConfigError, match="below 100 Hz"):
        left(data, bands_hz=[150])


def test_it_agrees_with_mne():
    data = room(3, 1)
    raw = mne.io.RawArray(data.copy(), to_info(LAYOUT, RATE), verbose="error")
    theirs = mne.preprocessing.regress_artifact(
        raw, np.arange(5), picks_artifact=np.arange(5, 8), verbose="error"
    )[0].get_data()[:5]
    ours = run(make_chain(make_spec(LAYOUT, RATE, "gradiometer"), data), data)
    np.testing.assert_allclose(ours[:5], theirs - theirs.mean(axis=1, keepdims=True), atol=1e-18)
    assert np.array_equal(ours[5:], data[5:])


@pytest.mark.parametrize("pattern", ["Artemis*.bin", "test_2s.sqd"])
def test_real_references_of_the_first_half_clean_the_second_as_mne_does(real_data, pattern):
    with open_recording(next((real_data / "squid").glob(pattern))) as recording:
        data, layout = recording.read(recording.first, recording.samples), recording.layout
        bad = bad_channels(recording.events, recording.first, recording.stop)
    kept = [row for row, name in enumerate(layout.names) if name not in bad]
    data, layout = data[kept], Layout(tuple(layout.channels[row] for row in kept))
    data = signal.sosfiltfilt(signal.butter(4, (1, 150), "bandpass", fs=1000, output="sos"), data)
    first, second = np.array_split(data, 2, axis=1)
    cleaned = run(make_chain(make_spec(layout, 1000, "gradiometer"), first), second)
    rows, references = layout.rows("primary"), layout.rows("reference")
    raw = mne.io.RawArray(first, to_info(layout, 1000), verbose="error")
    weights = mne.preprocessing.regress_artifact(
        raw, picks=rows, picks_artifact=references, verbose="error"
    )[1]
    theirs = second[rows] - weights @ second[references]
    np.testing.assert_allclose(cleaned[rows].std(axis=1), theirs.std(axis=1), rtol=1e-3)
    assert np.median(cleaned[rows].std(axis=1) / second[rows].std(axis=1)) < 1
