import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.files import load, lvm_text

VALUES = np.random.default_rng(0).normal(size=(4, 230)).round(6)


@pytest.mark.parametrize("mark", ".,")
def test_lvm_gives_kinds_units_and_the_exact_rate(tmp_path, mark):
    text = lvm_text(VALUES).replace(".", mark).rstrip() + "\tthe last, at 3\n"
    (tmp_path / "a.lvm").write_text(text, "utf-8")
    recording, data = load(tmp_path / "a.lvm")
    assert [c.kind for c in recording.layout.channels] == ["primary", "primary", "trigger", "aux"]
    assert (recording.rate, recording.warnings) == (750, [])
    assert_allclose(data, VALUES * [[1e-12], [1e-12], [1], [1]])
