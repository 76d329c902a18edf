import sys

import pytest

from opmd.core.errors import ConfigError
from opmd.daemon.check import check_config
from opmd.pipeline.config.schema import load_config


def test_a_missing_forward_model_is_refused_even_with_no_source(tmp_path):
    config = load_config(options={"head": {"forward": tmp_path / "missing.fif"}})
    with pytest.raises(ConfigError, match="does not exist"):
        list(check_config(config))


def test_an_extra_that_serving_would_need_is_named(monkeypatch):
    channels = [{"input": "cDAQ1Mod1/ai0", "sensor": "S1", "axis": "z"}]
    config = load_config(
        options={"ni": {"channels": channels}, "quspin": {"ports": {"S1": "COM3"}}}
    )
    assert "opmd[quspin]" not in " ".join(check_config(config))
    monkeypatch.setitem(sys.modules, "serial", None)
    assert "opmd[quspin]" in " ".join(check_config(config))
