import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from opmd.core.block import Block
from opmd.core.errors import ConfigError, OpmdError
from opmd.core.layout import Channel, Layout
from opmd.formats.export import export_file
from opmd.formats.inputs import protecting_inputs
from opmd.formats.readers import open_recording
from opmd.formats.writers import open_writer
from support.commands import opmd
from support.files import cmeg_bytes, helmet, load, noise, write


@pytest.mark.parametrize("name", ["gap_meg.bin", "gap.fif"])
def test_skipped_indices_are_zeros_and_a_gap_that_blocks_skip(tmp_path, name):
    data = noise(helmet(), 30)
    with open_writer(tmp_path / name, helmet(), 1000.0, first=100) as writer:
        writer.write(Block(data, 100))
        writer.write(Block(data, 150))
        writer.pad(185)
    with open_recording(tmp_path / name) as recording:
        assert recording.samples == 85
        assert not recording.read(130, 20).any()
        blocks = list(recording.blocks(20))
    assert [(b.first, b.stop) for b in blocks] == [(100, 120), (120, 130), (150, 170), (170, 180)]
    assert_array_equal(blocks[3].data, data[:, 20:])


@pytest.mark.parametrize("name", ["half_meg.bin", "half.fif"])
def test_a_failure_leaves_nothing_behind(tmp_path, name):
    with pytest.raises(KeyboardInterrupt), open_writer(tmp_path / name, helmet(), 1e3) as writer:
        writer.write(Block(noise(helmet()), 0))
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_overwriting_leaves_no_part_sidecar_or_chain_of_the_old_recording(tmp_path):
    raw = mne.io.RawArray(np.zeros((2, 200_000)), mne.create_info(2, 1e3, "mag"), verbose="error")
    assert len(raw.save(tmp_path / "a.fif", split_size="2MB", verbose="error")) == 2
    write(tmp_path / "a_meg.bin")
    for name in ("a.fif", "a_meg.bin"):
        (tmp_path / f"{name}.chain").mkdir()
        (tmp_path / f"{name}.chain/run-01_config.toml").touch()
        write(tmp_path / name, Layout((Channel("A"),)), overwrite=True)
    left = sorted(path.name for path in tmp_path.iterdir())
    assert left == ["a.fif", "a_channels.tsv", "a_events.tsv", "a_meg.bin", "a_meg.json"]


def test_an_output_cannot_replace_a_sidecar_of_its_input(tmp_path):
    (tmp_path / "a_meg_001.cMEG").write_bytes(cmeg_bytes(np.zeros((1, 20))))
    (table := tmp_path / "a_channels.tsv").write_bytes(b"name\ttype\nA\tMEGMAG\n")
    with (
        protecting_inputs(),
        open_recording(tmp_path / "a_meg_001.cMEG") as recording,
        pytest.raises(ConfigError, match=r"a_channels\.tsv is an input"),
    ):
        export_file(recording, tmp_path / "a_meg.bin", overwrite=True)
    assert table.read_bytes() == b"name\ttype\nA\tMEGMAG\n"


def test_a_command_cannot_write_over_its_input_under_another_name(tmp_path):
    write(tmp_path / "a_meg.bin")
    (tmp_path / "b.fif").hardlink_to(tmp_path / "a_meg.bin")
    done = opmd("export", "a_meg.bin", "-o", "b.fif", "--overwrite", status=2, cwd=tmp_path)
    assert "is an input" in done.stderr


def test_no_name_or_unit_stands_in_a_table_as_a_formula(tmp_path):
    names = ["=1+1", "-x", "'@y", "+z"]
    placed = [
        Channel(n, "primary", "T", (-0.1, 0, at / 50), (0, 0, 1)) for at, n in enumerate(names)
    ]
    layout = Layout((*placed, Channel("@a", "aux", "=b")))
    write(tmp_path / "a_meg.bin", layout)
    for table in tmp_path.glob("*.tsv"):
        cells = table.read_text("utf-8").split()
        assert {cell for cell in cells if cell[0] in "=+-@"} <= {"-100"}
    assert load(tmp_path / "a_meg.bin")[0].layout.channels == layout.channels


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a (pT)\n0,1\n0.000001,2\n0.000002,3\n", "beyond the limits of 0.001 to 100,000 Hz"),
        (",".join(f"c{n}" for n in range(5000)) + "\n" + "0.5," * 5000, "limit of 4,096"),
    ],
    ids=["rate", "channels"],
)
def test_what_lies_beyond_the_limits_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    with pytest.raises(OpmdError, match=message):
        load(tmp_path / "a.csv")
