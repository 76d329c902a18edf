import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

from opmd.core.errors import ConfigError, OpmdError
from support.files import load

VALUES = np.random.default_rng(0).normal(size=(4, 230)).round(6)


@pytest.fixture
def tdms(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    properties = {"wf_increment": 1 / 1200, "unit_string": "Volts"}
    names = ["Dev1/ai0", "Dev1/ai1", "Dev1/ai2", "Trigger"]
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for part in np.array_split(VALUES, 3, axis=1):
            pairs = zip(names, part, strict=True)
            writer.write_segment([nptdms.ChannelObject("task", *p, properties) for p in pairs])
    return tmp_path / "a.tdms"


def test_tdms_volts_become_a_field_only_on_request(tdms):
    with pytest.raises(ConfigError, match="--unit"):
        load(tdms)
    recording, data = load(tdms, unit="V")
    assert (recording.rate, recording.layout.channels[3].kind) == (1200, "trigger")
    assert_allclose(data, VALUES * ([[1e-9 / 2.7]] * 3 + [[1]]))


def test_tdms_cut_short_is_refused(tdms):
    os.truncate(tdms, tdms.stat().st_size - 100)
    with pytest.raises(OpmdError, match="cut short"):
        load(tdms, unit="V")
