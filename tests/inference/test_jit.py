"""Cached kernels follow every edit to the source that they reach. Each run is a process of its own."""

import os
import subprocess
import sys

CALLER = """
from cooploc.callee import scaled
from cooploc.inference.jit import kernel

@kernel
def answer(x):
    return scaled(x)
"""
CALLEE = """
from cooploc.constants import (
    FACTOR,
)
from cooploc.inference.jit import kernel

@kernel(inner=True)
def scaled(x):
    return FACTOR * x + {}
"""
PROGRAM = """
import cooploc
cooploc.__path__.append(".")
from cooploc.caller import answer
print(answer(10), "loaded" if answer.stats.cache_hits else "compiled")
"""


def test_an_edit_in_another_file_recompiles_and_nothing_else_does(tmp_path):
    def run(**files):
        for name, text in files.items():
            (tmp_path / f"{name}.py").write_text(text)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert run(caller=CALLER, callee=CALLEE.format(1), constants="FACTOR = 2") == "21 compiled"
    assert run(unrelated="FACTOR = 9") == "21 loaded"
    assert run(callee=CALLEE.format(5)) == "25 compiled"
    assert run(constants="FACTOR = 3") == "35 compiled"
