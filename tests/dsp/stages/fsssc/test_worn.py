"""FSSSC on a worn helmet. Each scene needs one part of the method, which its name tells.

Each bound lies about a quarter above the measured score; for the error, above its excess over 1.
"""

from functools import cache

import pytest

from support.scenes import Scene

QUIET = {"worn": True, "heartbeat_bpm": 0, "rubs_per_minute": 0}
SECONDS, SETTLED_S = 21, 12


@cache
def scene_of(name):
    return Scene("dual:16", SECONDS, down=4, **(QUIET | SCENES[name][0]))


SCENES = {
    "sources-and-pooling": ({}, 1.04, 0.18),
    "curvature": ({"turn_deg": 10}, 1.22, 0.27),
    "calibrated-patterns": ({"worn": False}, 1.01, 0.055),
    "chest": ({"heartbeat_bpm": 70}, 1.04, 0.18),
    "floor": ({"broadband_ft": 500}, 1.15, 0.18),
    "sensor-transients": ({"rubs_per_minute": 15}, 1.04, 0.185),
    "outside-transients": ({"bursts_s": [13, 17]}, 1.04, 0.2),
    "brain-transients": ({"spikes_per_minute": 20, "seizures": {"start_s": 15}}, 1.19, 0.045),
    "axes": (
        {"askew": [{"channel": "S03-Z", "degrees": 25}, {"channel": "S07-Y", "gain": -1}]},
        1.04,
        0.18,
    ),
}


@pytest.mark.parametrize("name", SCENES)
def test_the_room_goes_the_brain_stays_and_no_trial_is_lost(name):
    scene, (_, max_error, max_distortion) = scene_of(name), SCENES[name]
    error, distortion = scene.scores(SETTLED_S)
    assert error < max_error
    assert distortion < max_distortion
    assert not scene.events("burst")
    askew = [note for note in scene.notes() if "differ from the layout" in note]
    if name == "axes":
        assert "S03-Z (2" in askew[0]
        assert "S07-Y (inverted)" in askew[0]
        assert askew[0].count("(") == 2
    else:
        assert not askew


def test_fast_does_nearly_as_well():
    error, distortion = scene_of("sources-and-pooling").scores(SETTLED_S, stream="fast")
    assert error < 1.32
    assert distortion < 0.195


def test_with_no_empty_room_it_finds_the_faulty_sensor_and_the_electronics_line():
    scene = Scene("dual:16", SECONDS, down=4, calibrated=False, **QUIET)
    error, distortion = scene.scores(SETTLED_S)
    assert error < 1.04
    assert distortion < 0.255
    sensors = {part["sensor"] for part in scene.runner.chain.components()}
    assert scene.layout.names[scene.simulation.intrinsic_row] in sensors
