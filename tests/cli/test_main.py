from support.commands import opmd


def test_redirected_text_is_utf8_whatever_the_platforms_code_page(tmp_path):
    name = "5 fT√Hz"
    assert name in opmd("init", tmp_path / f"{name}.toml").stdout
    assert name in opmd("check", tmp_path / f"no {name}.toml", status=2).stderr
