import os
import tempfile
from pathlib import Path

import pytest

from cooploc.caches import redirect_caches


@pytest.fixture
def environment(tmp_path, monkeypatch):
    variables = {"HOME": str(tmp_path / "absent"), "PYTENSOR_FLAGS": "cxx="}
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return variables


def test_without_a_home_every_run_uses_one_private_folder(environment, tmp_path):
    redirect_caches()
    folder = tmp_path / f"cooploc-{os.getuid()}"
    assert environment["XDG_CACHE_HOME"] == str(folder) and folder.stat().st_mode & 0o777 == 0o700
    assert environment["PYTENSOR_FLAGS"] == f"base_compiledir='{folder / 'pytensor'}',cxx="


def test_a_folder_that_others_can_write_to_is_not_used(environment, tmp_path):
    shared = tmp_path / f"cooploc-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    redirect_caches()
    assert Path(environment["XDG_CACHE_HOME"]) != shared and Path(environment["XDG_CACHE_HOME"]).is_dir()


def test_a_writable_home_changes_nothing(environment, tmp_path):
    (tmp_path / "absent").mkdir()
    redirect_caches()
    assert "XDG_CACHE_HOME" not in environment and environment["PYTENSOR_FLAGS"] == "cxx="
