"""Whatever happens to a file, a parser reads it or gives one clear error."""

import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from opmd.core.changes import Calibration, Model
from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.dsp.plausibility import plausibility_warnings
from opmd.formats.describe import describe
from opmd.formats.describe_text import as_text
from opmd.formats.recording import ReadOptions
from opmd.formats.store.calibration import save_calibration
from opmd.formats.store.models import model_to_bytes
from support.files import MOTIVE, cmeg_bytes, helmet, lvm_text, noise, write, write_foreign_fil

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# The file to damage, and the one to open.
TARGETS = {
    "a.csv": "a.csv",
    "a.lvm": "a.lvm",
    "a.cMEG": "a.cMEG",
    "a_SessionInfo.txt": "a.cMEG",
    "take.csv": "take.csv",
    "helmet.tsv": "helmet.tsv",
    "room.npz": "room.npz",
    "model.npz": "model.npz",
    "lab_meg.bin": "lab_meg.bin",
    "own_meg.json": "own_meg.bin",
    "own_channels.tsv": "own_meg.bin",
    "own_positions.tsv": "own_meg.bin",
    "own_events.tsv": "own_meg.bin",
}
TOKENS = [b"\t", b"\n", b",", b'"', b"-", b"0", b"nan", b"1e999", b"9" * 30, b"\xff" * 4, b"[", b""]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 999),
        st.sampled_from([0, 1, 4, 40, 1 << 20]),
        st.sampled_from(TOKENS) | st.binary(max_size=8),
    ),
    min_size=1,
    max_size=3,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    values = np.random.default_rng(0).normal(size=(4, 40))
    texts = {
        "a.csv": "time,x (pT)\n" + "".join(f"{n / 100},{x}\n" for n, x in enumerate(values[0])),
        "a.lvm": lvm_text(values[:, :8]),
        "a_SessionInfo.txt": "OPM Gain: 1.00x\nSensor Names: A, B, C, D\n",
        "take.csv": MOTIVE,
    }
    for name, text in texts.items():
        (folder / name).write_text(text, "utf-8")
    (folder / "a.cMEG").write_bytes(cmeg_bytes(values, block=2))
    write_foreign_fil(folder, values)
    events = [
        Event(3, "gap", {"samples": 2}),
        Event(9, "channel", {"channel": "CH1", "bad": True}),
        Event(9, "marker", {"text": "a\tb"}),
    ]
    write(folder / "own_meg.bin", data=noise(helmet(), 40), events=events, start_ns=10**18)
    (folder / "helmet.tsv").write_bytes((folder / "own_positions.tsv").read_bytes())
    save_calibration(folder / "room.npz", Calibration(("A",), 1e3, 1, 0, {"ssp": {"u": values[0]}}))
    (folder / "model.npz").write_bytes(model_to_bytes(Model(5, "fsssc", 5, {"u": values[0]})))
    for opened in TARGETS.values():
        describe(folder / opened, ReadOptions(), plausibility_warnings)
    return folder


@pytest.mark.parametrize("name", TARGETS)
@given(edits=EDITS)
@example(edits=[(0, 1 << 20, b"\0")])
def test_a_damaged_file_is_read_or_refused_in_bounded_memory(folder, name, edits):
    whole = content = (folder / name).read_bytes()
    for thousandths, removed, inserted in edits:
        at = len(content) * thousandths // 1000
        content = content[:at] + inserted + content[at + removed :]
    (folder / name).write_bytes(content)
    tracemalloc.start()
    try:
        with suppress(OpmdError):
            as_text(describe(folder / TARGETS[name], ReadOptions(), plausibility_warnings))
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
        (folder / name).write_bytes(whole)
