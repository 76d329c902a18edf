import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest

from opmd.core.errors import ConfigError
from opmd.daemon.check import check_config
from opmd.drivers.simulator import Simulation
from opmd.formats.recording import ReadOptions
from opmd.pipeline.config.parsing import read_options
from opmd.pipeline.config.schema import Config, chain_spec_for, load_config
from opmd.pipeline.config.template import template

PLAIN = """\
stages = ["filter", "hfc"]
calibration = "räume/leer.npz"
[simulate]
rig = "paper"
scene = "phantom"
[filter]
lowpass_hz = 90.5
"""


@pytest.fixture
def loaded(tmp_path):
    def load(content, **others):
        path = tmp_path / "opmd.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, **others)

    return load


@pytest.mark.parametrize(
    "saved",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(" = ", "\xa0=\t").replace("\n", "  \n\n"),
        PLAIN.replace("filter", "Filter").replace("lowpass_hz", "LOWPASS-Hz"),
        PLAIN.replace('"phantom"', '" Phantom "'),
        PLAIN.replace('["filter", "hfc"]', '"filter, hfc"'),
    ],
)
def test_a_file_means_the_same_however_it_was_saved(loaded, saved, tmp_path):
    assert loaded(saved) == loaded(PLAIN)
    assert loaded(saved).calibration == tmp_path / "räume" / "leer.npz"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[filter]\nlowpas_hz = 1", "Did you mean 'filter.lowpass_hz'"),
        ("[fssc]\ngamma = 1", "Did you mean 'fsssc'"),
        ("gamma = 1", "Did you mean 'fsssc.gamma'"),
        ('[metrics]\nstages = ["filter"]', "above the first section"),
        ('stages = ["gradiometre"]', "Did you mean 'gradiometer'"),
        ('[[ni.channels]]\ninput = "m/ai0"\npolarty = 1', "ni.channels.0.polarity"),
        ("[filter]\nlowpass_hz = -1", "filter.lowpass_hz = -1: It should be greater"),
        ("[filter]\nlowpass_hz = true", "is a number"),
        ("[filter]\nlowpass_hz = 1,5", "line 2.*decimal point"),
        ("Our lab\nblock_s = 0.01", "line 1.*comment"),
        ("source = simulate", "line 1.*text in quotes"),
        ("[replay]\nloop = True", "line 2.*lower case"),
        ("[filter]\nlowpass_hz = 1\nLowpass_Hz = 2", "opmd.toml: filter.lowpass_hz is given twice"),
        ("calibration = 3", "is a path"),
        ("[head]\norigin_m = [0, 0]", "has 2 values. Give 3"),
        ("calibration = “a.npz”", "curly"),
        ('calibration = "C:\\temp\\new.npz"', "single quotes"),
        ("filter = 3", "is a section"),
        ("[head]\norigin_m = [0, 0, 40]", "head.origin_m"),
        ("[head]\nnasion_m = [0, 0.1, 0]", "fiducials are missing"),
        ("[head]\ndevice_to_head = [[2,0,0,0],[0,1,0,0],[0,0,1,0],[0,0,0,1]]", "not a rotation"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(loaded, text, message):
    with pytest.raises(ConfigError, match=message):
        loaded(text)


def test_the_command_line_overrides_the_file(loaded):
    sets = ["filter.notch_hz=50,100", "hfc.order=2", "simulate.lines=[{hz=17}]", "calibration="]
    config = loaded(PLAIN, stages="none", sets=sets, options={"simulate": {"rig": None}})
    assert (config.stages, config.calibration, config.simulate.rig) == ((), None, "paper")
    assert (config.filter.notch_hz, config.filter.lowpass_hz) == ((50, 100), 90.5)
    assert (config.hfc.order, config.simulate.lines[0].hz) == (2, 17)


def test_layers_merge_by_key_and_each_has_its_own_folder(loaded, tmp_path):
    text = "[Replay]\nlayout = 'a.tsv'\nrate = -1\n[quspin.ports]\nS1 = 'COM1'\ns1 = 'COM2'"
    config = loaded(text, sets=["replay.RATE=500", "replay.path=b.fif", "quspin.ports.S2=COM3"])
    assert (config.replay.layout, config.replay.path) == (tmp_path / "a.tsv", Path.cwd() / "b.fif")
    assert config.replay.rate == 500
    assert config.quspin.ports == {"S1": "COM1", "s1": "COM2", "S2": "COM3"}


def test_read_options_take_flags_over_set_and_leave_other_sections_alone():
    sets = ["Replay.unit=v", "replay.rate=1", "replay.loop=true", "head.nasion_m=0,0.1,0"]
    options = read_options(sets, rate=500.0, unit=None, references="A, B")
    assert options == ReadOptions(rate=500, unit="V", references=("A", "B"))
    with pytest.raises(ConfigError, match=r"^--volts-per-nt 0.0: It should be greater"):
        read_options(None, volts_per_nt=0.0)
    with pytest.raises(ConfigError, match=r"^replay.rate = '0'"):
        read_options(["replay.rate=0"], rate=None)


def test_the_stored_form_reads_back_the_same(loaded):
    config = loaded(PLAIN, sets=["simulate.lines=[{hz=17}]", "head.radius_m=0.08"])
    assert loaded(config.to_toml()).model_dump() == config.model_dump()


def test_the_template_shows_the_true_defaults_and_valid_examples(loaded):
    text = template({})
    defaults = re.sub(r"^#(\w+ = (?!<|.*an example))", r"\1", text, flags=re.MULTILINE)
    assert len(tomllib.loads(defaults)["filter"]) > 3
    assert loaded(defaults).model_dump() == loaded(text).model_dump() == Config().model_dump()
    assert loaded(re.sub(r"^#(\w+ = (?!<))", r"\1", text, flags=re.MULTILINE)).head.nasion_m


def test_the_template_holds_the_hardware_that_was_found(loaded):
    inputs = [{"input": f"Mod1/ai{pin}", "sensor": f"S {pin}"} for pin in range(3)]
    config = loaded(template({"ni": {"channels": inputs}, "quspin": {"ports": {"S 0": "COM3"}}}))
    assert (config.source_name(), config.quspin.ports) == ("ni", {"S 0": "COM3"})
    assert "Source: ni, 3 channels (3 primary) at 1000 Hz" in check_config(config)


def test_the_reference_page_is_current():
    docs = Path(__file__).parents[3] / "docs"
    reference = runpy.run_path(str(docs / "make_reference.py"))["reference"]
    page = (docs / "configuration.md").read_text(encoding="utf-8")
    assert page.endswith(reference()), "Run: python docs/make_reference.py"


def test_fiducials_give_the_transform_to_the_head():
    points = {"nasion": [0.1, 0, 0.02], "lpa": [0, 0.07, 0.02], "rpa": [0, -0.07, 0.02]}
    config = load_config(sets=[f"head.{name}_m={at}" for name, at in points.items()])
    layout = chain_spec_for(config, Simulation(config.simulate).layout, 1000).layout
    moved = np.array(layout.device_to_head) @ [*layout.fiducials["nasion"], 1]
    np.testing.assert_allclose(moved, [0, 0.1, 0, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        (["stages=gradiometer"], "gradiometer cannot run"),
        (["filter.lowpass_hz=300"], "ends at 250 Hz"),
        (["address=0.0.0.0:5570"], "needs keys"),
        (["metrics.port=9570", "metrics.host=0.0.0.0"], "no keys"),
        (["replay.path=a.fif"], "Choose one"),
        (["calibration=missing.npz"], "does not exist"),
    ],
)
def test_check_refuses_what_serve_would(sets, message):
    with pytest.raises(ConfigError, match=message):
        list(check_config(load_config(sets=["simulate.rig=paper", *sets])))


@pytest.mark.parametrize("source", [[], ["simulate.rig=card32"]])
def test_check_shows_the_chain_and_delay_of_each_stream(source):
    config = load_config(stages="filter,hfc,lines", sets=["lines.frequencies_hz=50", *source])
    fast, clean = (line for line in check_config(config) if line.startswith(("fast", "clean")))
    assert fast == "fast  filter -> hfc; delay 0 ms"
    assert "lines" in clean and clean.endswith(f"delay {1000 * config.lines.window_s:g} ms")
