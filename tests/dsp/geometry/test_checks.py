import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opmd.core.frames import as_transform, as_vector, rigid
from opmd.core.layout import Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.dsp.geometry.checks import geometry_warnings
from opmd.formats.readers import open_recording
from opmd.formats.tables.positions import read_positions
from opmd.offline.report.head_plot import sensors_on_head
from support.coils import with_points, with_sensors

TRUE = Simulation(SimulatorSettings(rig="wholehead", worn=True, coils="together")).true_layout()
# In the head's frame, so that each mistake below is about the head's own axes.
SOUND = with_points(with_sensors(TRUE, TRUE.head_transform()), TRUE.head_transform())
BARE = replace(SOUND, head_coils=(), head_shape=())
SWAPPED = {**SOUND.fiducials, "lpa": SOUND.fiducials["rpa"], "rpa": SOUND.fiducials["lpa"]}


def turned(*degrees, layout=SOUND):
    rotation, centre = Rotation.from_rotvec(degrees, degrees=True).as_matrix(), (0, 0, 0.04)
    return with_sensors(layout, rigid(rotation, centre - rotation @ centre))


def shifted(*metres):
    return with_sensors(SOUND, rigid(np.eye(3), metres))


def scaled(factor):
    return np.diag((factor, factor, factor, 1))


def one_at(position):
    first, *others = SOUND.channels
    return replace(SOUND, channels=(replace(first, position=as_vector(position)), *others))


MISTAKES = {
    "inside the head.*from another session": shifted(0, 0, -0.025),
    "inside the head.*unit of their positions": with_sensors(SOUND, scaled(1 / 2.54)),
    "1 of 86 channels are inside.*S01-Z. Check their rows": one_at((0, 0, 0.07)),
    "far from the head: S01-Z.*--references": one_at((0, 0, 0.3)),
    "sensors are far from the head": shifted(0, 0, 0.12),
    "m from the head. The shift.*wrong unit": shifted(0, 10, 40),
    "helmet is upside down.*wrong way round.$": turned(180, 0, 0),
    "helmet is upside down.*or a frame is mirrored": turned(0, 180, 0, layout=BARE),
    "on its side.*y upwards": turned(90, 0, 0),
    "cover the face": turned(-50, 0, 0),
    "LPA and RPA are swapped": replace(SOUND, fiducials=SWAPPED),
    "left ear is on the right": replace(
        SOUND, fiducials=SWAPPED, device_to_head=as_transform(np.eye(4))
    ),
    "digitiser's frame is mirrored": with_points(SOUND, np.diag((1, -1, 1, 1))),
    "transform is a mirror image": replace(
        SOUND, device_to_head=as_transform(np.diag((-1, 1, 1, 1)))
    ),
    "no rotation and shift": replace(SOUND, device_to_head=as_transform(scaled(1000))),
    "mirrored: negate y": with_sensors(SOUND, np.diag((1, -1, 1, 1)), np.eye(4)),
    "unit of the fiducials": with_points(SOUND, scaled(10)),
    "digitised points are .* Check their unit": replace(
        SOUND, head_shape=with_points(SOUND, scaled(100)).head_shape
    ),
    "spread over 0.0.*unit of the positions": with_sensors(SOUND, scaled(0.1)),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_gets_one_warning_with_its_cause(cause):
    (warning,) = geometry_warnings(MISTAKES[cause])
    assert re.search(cause, warning), warning


@pytest.mark.parametrize("rig", ["paper", "card32", "triaxial:64", "dual:3"])
def test_the_simulators_rigs_get_no_warning(rig):
    for more in ({}, {"worn": True, "coils": "together", "misplaced_mm": 3, "misplaced_deg": 3}):
        assert not geometry_warnings(Simulation(SimulatorSettings(rig=rig, **more)).true_layout())


def test_real_arrays_get_no_warning(real_data):
    for pattern in ("cerca/*meg.bin", "fil-hfc/*meg.bin", "squid/test*.sqd", "squid/*.bin"):
        with open_recording(next(real_data.glob(pattern))) as recording:
            assert not geometry_warnings(recording.layout)
    helmet = read_positions(real_data / "sidecars/cerca-helmets/M1p5_2YO_info.tsv")
    assert not geometry_warnings(Layout(helmet.channels))


def test_an_infant_in_an_adults_helmet_gets_no_warning():
    infant = with_points(SOUND, scaled(0.7))
    assert not geometry_warnings(with_sensors(infant, scaled(1.1)))


def drawn(figure, label):
    """In each view, the points that are labelled so."""
    found = ([c for c in axes.collections if c.get_label() == label] for axes in figure.axes)
    return [np.asarray(each[0].get_offsets()) for each in found if each]


def test_the_report_draws_three_sides_in_the_heads_frame_and_marks_what_is_inside():
    figure, caption = sensors_on_head(TRUE)
    for points, plane in zip(drawn(figure, "Sensors"), ([1, 2], [0, 2], [0, 1]), strict=True):
        assert np.allclose(points, 1e3 * SOUND.positions[:86, plane], atol=1e-6)
    assert "digitised shape" in caption and not drawn(figure, "Inside the head")
    assert drawn(sensors_on_head(one_at((0, 0, 0.07)))[0], "Inside the head")[
        0
    ].round().tolist() == [[0, 70]]
    assert "not known" in sensors_on_head(Layout(TRUE.channels))[1]
