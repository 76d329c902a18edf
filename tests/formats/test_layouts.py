from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from opmd.core.errors import OpmdError
from opmd.core.layout import Channel, Layout
from opmd.formats.layouts import apply_layout
from support.files import FIDUCIALS, helmet, write

PLACED = Layout(helmet(12).channels[:12])
BARE = Layout(tuple(Channel(name) for name in PLACED.names))
HEADER = "name\tPx\tPy\tPz\tOx\tOy\tOz"


def rows(scale=1.0, layout=PLACED):
    return [
        "\t".join([c.name, *(f"{scale * x:.9f}" for x in c.position), *map(str, c.orientation)])
        for c in layout.channels
    ]


def applied(tmp_path, lines, layout=BARE):
    (tmp_path / "helmet.tsv").write_text("\n".join(lines), "utf-8")
    return apply_layout(layout, tmp_path / "helmet.tsv")


@pytest.mark.parametrize(("unit", "scale"), [("m", 1), ("cm", 100), ("mm", 1000)])
def test_the_unit_that_fits_a_head_is_inferred_and_reported(tmp_path, caplog, unit, scale):
    caplog.set_level("INFO")
    layout = applied(tmp_path, [HEADER, *rows(scale)[::-1]])
    assert_allclose(layout.positions, PLACED.positions, atol=1e-9)
    assert_allclose(layout.orientations, PLACED.orientations)
    assert f"read as {unit}," in caplog.text


def patch(height_mm):
    corners = [(x, y) for x in (-10, 10) for y in (-10, 10)]
    return [f"CH{n}\t{x}\t{y}\t{height_mm}\t0\t0\t2" for n, (x, y) in enumerate(corners, 1)]


def test_a_small_patch_on_a_head_is_not_taken_for_centimetres(tmp_path):
    layout = applied(tmp_path, [HEADER, *patch(95)])
    assert layout.channels[0] == Channel(
        "CH1", position=(-0.01, -0.01, 0.095), orientation=(0, 0, 1)
    )


def test_a_patch_that_fits_in_two_units_needs_the_unit_stated(tmp_path):
    with pytest.raises(OpmdError, match=r"in cm and in mm.*Units"):
        applied(tmp_path, [HEADER, *patch(0)])
    layout = applied(tmp_path, [HEADER + "\tUnits", *(row + "\tmm" for row in patch(0))])
    assert layout.channels[0].position == (-0.01, -0.01, 0)


@pytest.mark.parametrize("scale", [100, 1000])
def test_five_sensors_round_a_head_are_not_taken_for_a_patch(tmp_path, scale):
    axes = np.array([[2, 4, 9], [-7, -3, 7], [8, -2, 5], [-5, 8, 3], [-2, -10, 0]])
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    sparse = Layout(
        tuple(
            Channel(f"CH{n}", position=tuple(0.09 * axis), orientation=tuple(axis))
            for n, axis in enumerate(axes)
        )
    )
    layout = applied(tmp_path, [HEADER, *rows(scale, sparse)], sparse)
    assert_allclose(layout.positions, sparse.positions, atol=1e-9)


def test_a_reference_above_a_patch_does_not_make_it_a_helmet(tmp_path):
    with pytest.raises(OpmdError, match="in cm and in mm"):
        applied(tmp_path, [HEADER, *patch(0), "REF\t0\t0\t25\t1\t0\t0"])


def test_unused_and_repeated_columns_and_remarks_are_ignored(tmp_path):
    lines = ["Helmet 3", HEADER.upper() + "\tLayx\tname", *(f"{r}\t7\tx" for r in rows()), "End"]
    assert_allclose(applied(tmp_path, lines).positions, PLACED.positions, atol=1e-9)


def test_names_match_word_for_word_and_the_rest_are_listed(tmp_path, caplog):
    names = ["LJ [Y]", "CH1", "CH12"]
    renamed = [replace(c, name=n) for c, n in zip(PLACED.channels, ["LJ-Y", "CH12"], strict=False)]
    lines = [HEADER, *rows(layout=Layout(tuple(renamed)))]
    layout = applied(tmp_path, lines, Layout(tuple(map(Channel, names))))
    assert layout.placed.tolist() == [True, False, True]
    assert "no position for CH1." in caplog.text


def test_a_table_with_no_header_goes_in_order_and_says_so(tmp_path, caplog):
    lines = [row.partition("\t")[2] + f"\tslot{n}" for n, row in enumerate(rows(1000))]
    assert_allclose(applied(tmp_path, lines).positions, PLACED.positions, atol=1e-9)
    assert "rows go in order" in caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, *(row.replace("CH", "Slot") for row in rows())], "places none of the channels"),
        ([HEADER, *rows(), "CH1\t0\t0\t0.1\t0\t0\t1"], "line 14: 'CH1' has a second position"),
        ([HEADER, *rows(), "CH0\t0\t0\t0.1\t0\t0\t0"], "line 14: .*orientation not zero"),
        ([HEADER, *rows(), "CH0\t0\t0"], "line 14: '' in column 'Pz'"),
        ([HEADER, *rows(1e5)], "none of m, cm and mm"),
        (["name\tx\ty\tz", "CH1\t1\t2\t3"], "no header with the columns"),
    ],
)
def test_a_table_that_cannot_be_right_is_refused(tmp_path, lines, message):
    with pytest.raises(OpmdError, match=message):
        applied(tmp_path, lines)


def test_a_fif_file_gives_positions_and_fiducials(tmp_path):
    write(tmp_path / "raw.fif", helmet(12))
    layout = apply_layout(BARE, tmp_path / "raw.fif")
    assert_allclose(layout.positions, PLACED.positions, atol=1e-8)
    assert_allclose(layout.fiducials["nasion"], FIDUCIALS["nasion"], atol=1e-7)
    assert not np.allclose(layout.device_to_head, np.eye(4))
