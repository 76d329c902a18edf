from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opmd.core.errors import ConfigError, OpmdError
from opmd.core.frames import fit_rigid, rigid, transformed
from opmd.core.layout import Layout
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.drivers.simulator.fields import magnetic_dipoles, sunflower
from opmd.dsp.coils.alignment import frame_conflict, nominal_frame, sensor_groups
from opmd.dsp.coils.known_coils import KnownCoils, halo
from opmd.dsp.coils.sensors import SensorFit
from opmd.formats.layouts import apply_layout
from opmd.formats.tables.coils import read_coils, write_coils
from opmd.offline.coils.data import CoilData
from opmd.offline.coils.sensors import calibrate_sensors, known_coils, require_inputs
from support.coils import coil_run, with_sensors

SCENE = {"rig": "dual:8", "coils": "halo", "misplaced_mm": 3, "misplaced_deg": 3}


def halo_run():
    return coil_run(21, worn=True, **SCENE)


def errors(fitted, truth, aligned=False):
    """The medians in millimetres, degrees and per cent."""
    rows = np.flatnonzero(fitted.placed)
    move = fit_rigid(fitted.positions[rows], truth.positions[rows]) if aligned else np.eye(4)
    shifts = np.linalg.norm(
        transformed(move, fitted.positions[rows]) - truth.positions[rows], axis=1
    )
    cosines = (fitted.orientations[rows] @ move[:3, :3].T * truth.orientations[rows]).sum(axis=1)
    gains = [abs(fitted.channels[row].gain / truth.channels[row].gain - 1) for row in rows]
    return np.array(
        (1e3 * np.median(shifts), np.degrees(np.arccos(np.median(cosines))), 100 * np.median(gains))
    )


def test_the_halo_calibrates_from_any_turn_on_and_names_what_it_cannot_fit(tmp_path):
    data, truth = halo_run()
    samples = data.samples[:, 2500:].copy()
    samples[3], samples[6] = 0, np.roll(samples[6], 3300)
    samples[9] *= -1
    found = calibrate_sensors(replace(data, samples=samples), halo())
    assert found.failures.keys() == {"S02-Y", "S04-Z"}
    assert "No position (flat or saturated): S02-Y." in found.lines()
    assert [w for w in found.warnings if "inverted" in w and w.endswith("S05-Y.")]
    assert (errors(found.layout, truth, aligned=True) < (1, 0.5, 1)).all()
    assert (errors(found.layout, truth)[:2] < 3).all()
    for name in ("a.tsv", "a.fif"):
        found.write(tmp_path / name, data)
        applied = apply_layout(data.layout, tmp_path / name).with_gains_applied()[0]
        assert np.allclose(applied.positions, found.layout.positions, atol=1e-7, equal_nan=True)
        assert applied.channels[0].gain == pytest.approx(found.layout.channels[0].gain)


def test_a_table_of_coils_in_the_layouts_frame_keeps_that_frame(tmp_path):
    data, truth = halo_run()
    write_coils(
        tmp_path / "coils.tsv", Simulation(SimulatorSettings(worn=True, **SCENE)).halo.listed
    )
    with pytest.raises(ConfigError, match="--marker"):
        known_coils(str(tmp_path / "coils.tsv"), None, None)
    found = calibrate_sensors(data, known_coils(str(tmp_path / "coils.tsv"), "A8", None))
    assert not found.failures and (errors(found.layout, truth) < (1, 0.5, 1)).all()


@pytest.mark.parametrize("nominal", ["none", "mirrored"])
def test_with_no_usable_nominal_layout_the_frame_is_the_coils(nominal):
    data, truth = halo_run()
    layout = with_sensors(data.layout, np.diag((-1, 1, 1, 1)))
    if nominal == "none":
        layout = Layout(tuple(replace(c, position=None, orientation=None) for c in layout.channels))
    found = calibrate_sensors(replace(data, layout=layout), halo())
    assert ("mirror image" in " ".join(found.warnings)) == (nominal == "mirrored")
    assert found.layout.positions[:16, 2].max() < -0.05 and not found.layout.fiducials
    assert (errors(found.layout, truth, aligned=True) < (1, 0.5, 1)).all()


def test_references_and_a_sensor_in_another_slot_do_not_move_the_frame():
    layout = Simulation(SimulatorSettings()).layout
    away = rigid(Rotation.from_rotvec((0.3, 0, 1)).as_matrix(), (0, 0, -0.2))
    true = transformed(away, layout.positions[:32] + 0.2 * (np.arange(32) >= 26)[:, None])
    axes = layout.orientations @ away[:3, :3].T
    fits = [SensorFit(r, true[r[0]], axes[r], np.zeros(2), 0, 1) for r in sensor_groups(layout)]
    assert frame_conflict(fits, layout) is None
    assert np.allclose(nominal_frame(fits, layout) @ away, np.eye(4), atol=1e-6)


def test_a_phantoms_coils_may_run_together_with_no_drive_recorded():
    data, truth = coil_run(6, rig="dual:8", scene="empty", misplaced_mm=3, misplaced_deg=3)
    positions = 0.06 * sunflower(20) + (0.003, 0.012, 0.041)
    moments, hz = 1e-7 * np.roll(sunflower(20), 7, axis=0), 13 + 2.1 * np.arange(20)
    vectors = truth.orientations[:16] * [[c.gain] for c in truth.channels[:16]]
    waves = np.sin(2 * np.pi * np.outer(hz, np.arange(6000) / 1000) + np.arange(20)[:, None])
    samples = data.samples.astype(float)
    samples[:16] += magnetic_dipoles(truth.positions[:16], vectors, positions, moments) @ waves
    coils = KnownCoils(positions, moments, hz.tolist(), [None] * 20)
    found = calibrate_sensors(CoilData(data.layout, 1000, samples), coils)
    assert not found.failures and (errors(found.layout, truth) < (1, 0.5, 1)).all()


def test_data_that_cannot_give_a_layout_are_refused():
    data, _ = halo_run()
    with pytest.raises(OpmdError, match="marks 9 whole turns, and there are 16"):
        calibrate_sensors(replace(data, samples=data.samples[:, :10_000]), halo())
    with pytest.raises(ConfigError, match=r"no channel 'A7' with the coils' marker.*--marker"):
        require_inputs(data.layout, known_coils("HALO", "A7", None))
    with pytest.raises(OpmdError, match=r"16 of 16 channels cannot be fitted: S01-Z .gain of 3"):
        calibrate_sensors(data, replace(halo(), moments=halo().moments / 3.4))


@pytest.mark.parametrize(
    "row, message",
    [
        ("0 0 9 0 0 1e-6 10 ft", "no unit"),
        ("0 0 90 0 0 1e-6 10 m", "Check the unit"),
        ("0 0 9 0 0 0 10 cm", "a moment"),
    ],
)
def test_a_table_of_coils_that_cannot_be_right_is_refused(tmp_path, row, message):
    (tmp_path / "a.txt").write_text(f"Px Py Pz Mx My Mz Hz Units\n{row}\n")
    with pytest.raises(OpmdError, match=f"line 2: .*{message}"):
        read_coils(tmp_path / "a.txt")
