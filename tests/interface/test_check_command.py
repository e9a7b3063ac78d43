from typer.testing import CliRunner

from cooploc.cli import app


def test_check_shows_how_a_log_was_understood(tmp_path):
    (tmp_path / "nodes.csv").write_text("node,x,y\nA,0,0\nB,8,0\n")
    (tmp_path / "run.csv").write_text("when,gw,raw,nlos\n1,A,3000,0\n3,B,6000,0\n")
    command = ["check", str(tmp_path / "run.csv")]
    refused = CliRunner().invoke(app, command)
    assert refused.exit_code == 2 and "--columns" in refused.output
    shown = CliRunner().invoke(app, [*command, "--columns", "time=when,anchor=gw,range_mm=raw"])
    assert shown.exit_code == 0
    for words in (
        "'raw' in mm",
        "2 anchor(s): A, B",
        "1 to locate: tag",
        "4.50",
        "over 2 s",
        "'nlos' were not",
    ):
        assert words in shown.output
