from support.lsl_lab import run_privately


def test_the_source_against_mne_lsl_with_only_loopback(tmp_path):
    run_privately("-m", "pytest", "drivers/lsl/in_namespace.py", "--basetemp", tmp_path / "inner")
