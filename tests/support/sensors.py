"""Sensor arrays in MNE's terms, for tests that use it as the oracle."""

import mne
import numpy as np


def point_sensors(points, axes):
    info = mne.create_info(len(points), 1000.0, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for channel, point, axis in zip(info["chs"], points, axes, strict=True):
        across = np.linalg.svd(axis[None])[2][1:]
        channel["loc"] = np.concatenate((point, *across, axis))
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info
