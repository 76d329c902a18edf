"""Positions that a writer made up are no geometry."""

from dataclasses import replace

import pytest

from opmd.core.layout import Channel, Layout
from support.files import helmet, load, noise, write, write_foreign_fil

UP, ORIGIN = (0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
HELMET = helmet(16).channels[:16]
AXES = [(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), UP]


@pytest.mark.parametrize("name", ["a.fif", "a_meg.bin"])
@pytest.mark.parametrize(
    ("channels", "placed"),
    [
        ([replace(c, position=ORIGIN) for c in HELMET], 0),
        ([replace(c, position=(0.0, 0.0, 0.1), orientation=UP) for c in HELMET], 0),
        ([*HELMET, Channel("lost", "primary", "T", ORIGIN, UP)], 16),
        ([Channel(str(axis), "primary", "T", ORIGIN, axis) for axis in AXES], 3),
    ],
    ids=["all at the origin", "all at one place", "one within a helmet", "a sensor on a bench"],
)
def test_only_real_positions_count(tmp_path, caplog, name, channels, placed):
    write(tmp_path / name, Layout(tuple(channels)))
    assert load(tmp_path / name)[0].layout.placed.sum() == placed
    assert ("placeholders" in caplog.text) == (placed < len(channels))


@pytest.mark.parametrize("axis", ["0\t0\t0", "0\t0\t1"])
def test_a_table_of_zeros_does_not_keep_a_recording_from_opening(tmp_path, caplog, axis):
    path = write_foreign_fil(tmp_path, 1e15 * noise(Layout(HELMET)))
    rows = "".join(f"S{n}\t0\t0\t0\t{axis}\n" for n in range(16))
    (tmp_path / "lab_positions.tsv").write_text("name\tPx\tPy\tPz\tOx\tOy\tOz\n" + rows, "utf-8")
    assert not load(path)[0].layout.placed.any()
    assert "placeholders" in caplog.text
