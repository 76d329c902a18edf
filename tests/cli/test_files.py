import json
import os
import re

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.main import get_command

from opmd.cli.application import application
from opmd.cli.child import ChildProcess
from opmd.cli.files import export, info
from opmd.cli.report import report
from opmd.cli.setup import init
from opmd.core.changes import Calibration
from opmd.core.errors import ConfigError, OpmdError
from opmd.core.events import Event
from opmd.formats.recording import ReadOptions
from opmd.formats.store.calibration import save_calibration
from support.commands import OPMD, opmd, wait_for
from support.files import helmet, load, write


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a_meg.bin"


def test_info_verifies_a_recording_and_repairs_a_torn_sample(path, capsys):
    write(path, first=100, events=[Event(150, "gap", {"samples": 20})])
    info(path)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"Checksum: matches", "Gaps: 20 samples from 150", "Unplaced: loose µ"} <= set(lines)

    os.truncate(path, path.stat().st_size - 3)
    done = opmd("info", path, "--json", status=1)
    assert json.loads(done.stdout)["torn_bytes"] == 37
    assert "499 samples, but was closed with 500" in done.stderr

    info(path, as_json=True, repair=True)
    facts = json.loads(capsys.readouterr().out)
    assert (facts["samples"], facts["torn_bytes"], facts["problems"]) == (499, 0, [])


def test_info_fails_on_samples_that_were_altered(path):
    write(path)
    path.write_bytes(b"\1" + path.read_bytes()[1:])
    with pytest.raises(OpmdError, match="checksum"):
        info(path)


def test_info_warns_of_a_wrong_unit(path, capsys):
    write(path)
    info(path, as_json=True, unit="fT")
    assert "--unit" in json.loads(capsys.readouterr().out)["warnings"][0]


def test_info_describes_a_calibration(tmp_path, capsys):
    calibration = Calibration(
        ("A", "B"), 500.0, 30.0, 0, {"ssp": {}}, skipped={"fsssc": "Too short."}
    )
    save_calibration(tmp_path / "room.npz", calibration)
    info(tmp_path / "room.npz")
    text = capsys.readouterr().out
    assert all(part in text for part in ("500 Hz", "2: A, B", "ssp", "fsssc: Too short."))


@pytest.mark.parametrize("options", [{"unit": "gauss"}, {"rate": 0}, {"rate": float("nan")}])
def test_a_wrong_option_is_wrong_usage(path, options):
    with pytest.raises(ConfigError, match=f"--{next(iter(options))}"):
        info(path, **options)


@pytest.mark.parametrize("name", ["out.fif", "out_meg.bin"])
def test_export_carries_configured_fiducials_to_mne(path, name):
    data = write(path, helmet(fiducials={}))
    points = ["nasion_m=[0, 0.1, 0.02]", "lpa_m=[-0.07, 0, 0.02]", "rpa_m=[0.07, 0, 0.02]"]
    export([path], path.with_name(name), sets=[f"head.{point}" for point in points])
    raw = mne.io.read_raw(path.with_name(name), verbose="error")
    assert_array_equal(raw.get_data(), data)
    assert_allclose(raw.info["dev_head_t"]["trans"][:3, 3], [0, 0, -0.02], atol=1e-7)
    assert_allclose(
        load(path.with_name(name))[0].layout.fiducials["lpa"], [-0.07, 0, 0.02], atol=1e-7
    )


def test_export_to_a_folder_makes_a_bids_set(path, tmp_path):
    pytest.importorskip("mne_bids")
    write(path)
    export([path], tmp_path / "set", subject="01", task="rest")
    assert (tmp_path / "set/sub-01/meg/sub-01_task-rest_meg.fif").exists()
    with pytest.raises(ConfigError, match="are for BIDS"):
        export([path], tmp_path / "out.fif", subject="01")


def test_export_leaves_out_what_a_configuration_says_of_its_replay(path, tmp_path):
    data = write(path)
    (tmp_path / "lab.toml").write_text("[replay]\npath = 'other.csv'\nunit = 'pT'\n", "utf-8")
    export([path], tmp_path / "out_meg.bin", config=tmp_path / "lab.toml")
    assert_array_equal(load(tmp_path / "out_meg.bin")[1], data)


def test_a_file_in_volts_is_given_its_gain_by_flag_or_by_set(tmp_path):
    volts = 0.9 * 20e-6 * np.sqrt(250) * np.random.default_rng(0).standard_normal((5000, 2))
    path = tmp_path / "volts.csv"
    np.savetxt(path, volts, delimiter=",", header="A,B", comments="")
    flags = {"rate": 500, "unit": "V"}
    export([path], tmp_path / "out_meg.bin", volts_per_nt=0.9, **flags)
    assert_allclose(load(tmp_path / "out_meg.bin")[1], volts.T / 0.9e9, rtol=1e-6)

    def floor(*gain):
        page = ("-o", tmp_path / "page.html", "--overwrite")
        printed = opmd("report", path, "--rate", 500, "--unit", "V", *page, *gain).stdout
        return float(re.search(r"([\d.]+) fT/", printed)[1])

    assert floor("--volts-per-nt", 0.9) == pytest.approx(20, rel=0.15)
    assert floor("--set", "replay.volts_per_nt=0.45") == pytest.approx(40, rel=0.15)


def test_report_inspects_a_file_with_the_settings_of_set(path, monkeypatch):
    write(path)
    polarities = []

    def spy(raw, cleaned, config, progress):
        polarities.append(config.triggers.polarity)
        raise OpmdError("Seen.")

    monkeypatch.setattr("opmd.offline.report.page.gather", spy)
    with pytest.raises(OpmdError, match="Seen"):
        report(path, output=path.with_suffix(".html"), sets=["triggers.polarity=falling"])
    assert polarities == ["falling"]


@pytest.mark.parametrize(
    "command", ["serve", "calibrate", "clean", "compare", "info", "export", "report", "tune"]
)
def test_each_command_that_reads_a_recording_has_every_read_option(command):
    parameters = get_command(application([command])).commands[command].params
    flags = {flag for parameter in parameters for flag in parameter.opts}
    assert {"--" + name.replace("_", "-") for name in ReadOptions.model_fields} <= flags


def test_a_folder_is_not_replaced_by_a_file(tmp_path):
    with pytest.raises(OpmdError, match="is a folder"):
        init(tmp_path, overwrite=True)


def test_a_job_that_is_terminated_leaves_no_unfinished_output(tmp_path):
    command = [OPMD, "simulate", "paper", "--seconds", "86400", "-o", tmp_path / "day_meg.bin"]
    with ChildProcess(command) as job:
        try:
            wait_for(lambda: any(tmp_path.glob("*/day_meg.bin")))
        finally:
            job.terminate()
    assert job.returncode == 143
    assert not list(tmp_path.iterdir())
