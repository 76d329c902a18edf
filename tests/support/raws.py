"""Simulated recordings as MNE's Raw, at a low rate so that they are quick to clean."""

import mne
import numpy as np
from scipy.signal import resample_poly

from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.formats.mne.info import to_info

RATE = 250


def simulated(seconds=2, first_samp=0, rig="card32", **settings):
    simulation = Simulation(SimulatorSettings(rig=rig, **settings))
    layout, factor = simulation.layout, round(simulation.rate / RATE)
    data = simulation.next(round(seconds * simulation.rate)).data.astype(float)
    slow = data[:, ::factor].copy()
    fields = data[layout.field_rows]
    offsets = fields.mean(axis=1, keepdims=True)
    slow[layout.field_rows] = offsets + resample_poly(
        fields - offsets, 1, factor, 1, padtype="edge"
    )
    info = to_info(layout, RATE, line_hz=60)
    return mne.io.RawArray(slow.astype(np.float32), info, first_samp, verbose="error")
