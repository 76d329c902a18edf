from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opmd.core.errors import OpmdError
from opmd.core.events import Event
from opmd.core.frames import as_vector, rigid
from opmd.dsp.coils.matching import match_coils
from opmd.dsp.geometry.displacement import DISPLACEMENT, as_motion
from opmd.formats.tables.points import write_points
from opmd.offline.coils.data import from_file
from opmd.offline.coils.head import locate_head, read_head
from support.coils import coil_run, scalp_error_mm, with_points
from support.files import write

HZ = (19, 26, 37, 43)
ELSEWHERE = rigid(Rotation.from_rotvec((2.0, -0.7, 1.0)).as_matrix(), (0.3, -0.2, 0.1))


def together():
    return coil_run(4, coils="together", misplaced_mm=1)


@pytest.mark.parametrize(
    "coils, hz, rig",
    [
        ("in_turn", (33,), "card32"),
        ("together", (8, 11, 14), "wholehead"),
        ("in_turn", HZ, "card32"),
    ],
)
def test_coils_place_a_worn_head_within_two_millimetres(coils, hz, rig):
    data, truth = coil_run(8, rig=rig, coils=coils, coils_hz=hz, worn=True, misplaced_mm=1, room=1)
    fit = locate_head(data, hz)
    errors = [
        np.linalg.norm(c.position - at) for c, at in zip(fit.coils, truth.head_coils, strict=True)
    ]
    assert np.median(errors) < 0.002
    assert scalp_error_mm(fit.layout, truth) < 2 < 5 < scalp_error_mm(data.layout, truth)


def test_points_may_come_in_any_order_and_frame(tmp_path):
    data, truth = together()
    head = with_points(data.layout, ELSEWHERE)
    write_points(tmp_path / "a.tsv", replace(head, head_coils=head.head_coils[::-1]))
    fit = locate_head(data, HZ, read_head(tmp_path / "a.tsv"))
    assert [coil["digitised"] for coil in fit.facts()["coils"]] == [4, 3, 2, 1]
    assert scalp_error_mm(fit.layout, truth) < 2
    assert len(fit.layout.head_shape) == 120 and not fit.warnings


def test_a_coil_that_has_moved_is_left_out_and_its_errors_are_shown():
    data, truth = together()
    first, *others = data.layout.head_coils
    head = replace(data.layout, head_coils=(as_vector(np.multiply(first, (1.2, 1.2, 1))), *others))
    fit = locate_head(data, HZ, head)
    assert "Digitised coil 1 was left out" in fit.warnings[0]
    assert max(abs(d["fitted"] - d["digitised"]) for d in fit.facts()["distances"][:3]) > 0.005
    assert scalp_error_mm(fit.layout, truth) < 3


@pytest.mark.parametrize("scale, cause", [(1.2, "may have moved"), (10, "Check their unit")])
def test_points_that_do_not_match_are_refused(scale, cause):
    data, _ = together()
    fit = locate_head(data, HZ, with_points(data.layout, np.diag((scale, scale, scale, 1))))
    assert fit.layout is None and cause in fit.refusal


def test_a_mirrored_digitiser_never_passes_unremarked():
    data, _ = together()
    fit = locate_head(data, HZ, with_points(data.layout, np.diag((-1, 1, 1, 1))))
    assert "mirror" in (fit.refusal or " ".join(fit.warnings))


def test_the_rooms_lines_and_a_wrong_layout_give_no_transform():
    data, _ = together()
    assert "fit well" in locate_head(data, (30, 60, 120, 90)).refusal
    shuffled = np.random.default_rng(0).permutation(28)
    fit = locate_head(replace(data, samples=data.samples[[*shuffled, *range(28, 33)]]), HZ)
    assert fit.layout is None and "fit well" in fit.refusal


def test_faulty_channels_and_bad_stretches_do_not_move_the_head(tmp_path):
    data, truth = coil_run(4, rig="dual:24", coils="together", misplaced_mm=1)
    samples = data.samples.astype(float)
    samples[2] *= -1
    samples[5], samples[9] = 0, np.nan
    samples[12] = samples[20]
    samples[:, 3000:] = samples[::-1, 3000:]
    events = [
        Event(0, "channel", {"channel": data.layout.names[12], "bad": True, "reason": "operator"}),
        Event(3000, "marker", {"text": "BAD_cable", "duration_s": 1.0}),
    ]
    write(tmp_path / "a_raw.fif", data.layout, samples, events=events)
    read = from_file(tmp_path / "a_raw.fif", None, 0, 60)
    assert read.samples.shape[1] == 3000 and np.isnan(read.samples[12]).all()
    fit = locate_head(read, HZ)
    assert scalp_error_mm(fit.layout, truth) < 2
    assert fit.warnings[0].startswith(f"{data.layout.names[2]} disagreed")


def test_with_a_track_the_head_is_placed_where_that_counts_from():
    data, truth = together()
    away = np.array((0.01, 0, -0.005, 0, 0.1, 0))
    layout = replace(data.layout, channels=(*data.layout.channels, *DISPLACEMENT))
    samples = np.vstack((data.samples, np.tile(away[:, None], 4000)))
    found = locate_head(replace(data, layout=layout, samples=samples), HZ).layout
    now = found.with_head_at(found.head_transform() @ np.linalg.inv(as_motion(away)))
    assert scalp_error_mm(now, truth) < 2


def test_symmetric_coils_are_paired_by_their_order_or_refused():
    square = np.array([(0.06, 0, 0.08), (0, 0.06, 0.08), (-0.06, 0, 0.08), (0, -0.06, 0.08)])
    sensors = np.array([(0, 0, 0.14)])
    assert match_coils(square, square, sensors, [0, 1, 2, 3], 0.005).pairs[1] == 1
    with pytest.raises(OpmdError, match="more than one way"):
        match_coils(square[[0, 2, 1, 3]], square, sensors, [0, 1, 2, 3], 0.005)


def test_the_real_phantoms_coils_are_where_mne_finds_them(real_data):
    path = next((real_data / "squid").glob("Artemis*.bin"))
    theirs = mne.io.read_raw_artemis123(path, verbose="error").info["hpi_results"][0]["dig_points"]
    # The file states four frequencies, and the last coil was off.
    fit = locate_head(from_file(path, None, 0, 60))
    assert [bool(fault) for fault in fit.faults] == [False, False, False, True]
    apart = [np.linalg.norm(c.position - p["r"]) for c, p in zip(fit.coils, theirs, strict=False)]
    assert np.median(apart) < 0.001 and max(apart) < 0.003


def test_a_fif_file_of_points_alone_is_read_and_coils_may_be_at_the_fiducials(tmp_path):
    fiducials = {"nasion": (0, 0.1, 0), "lpa": (-0.07, 0, 0), "rpa": (0.07, 0, 0)}
    mne.channels.make_dig_montage(**fiducials, coord_frame="head").save(tmp_path / "a-dig.fif")
    assert np.allclose(read_head(tmp_path / "a-dig.fif").head_coils, [*fiducials.values()])
    (tmp_path / "a.txt").write_text("coil1 0 90 0\ncoil2 70 0 0\ncoil3 -70 0 9\n")
    with pytest.raises(OpmdError, match="lacks the three fiducials"):
        read_head(tmp_path / "a.txt")
