"""Compiled kernels follow their source, and run without the compiler too."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qmixed


def run(code, folder=None, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-c", code]
    return float(
        subprocess.check_output(command, cwd=folder, env=environment | variables, text=True)
    )


def test_a_changed_helper_is_compiled_afresh(tmp_path):
    copy = shutil.copytree(
        Path(qmixed.__file__).parent,
        tmp_path / "qmixed",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    code = (
        "import numpy as np; from qmixed.estimators.ep.sites import site_evidence; v = "
        "np.ones((5, 1)) / 2;site_evidence(*v[:4], 0.5, 0.0, v[4]); print(v[4, 0])"
    )
    before, helper = run(code, tmp_path), copy / "estimators" / "kernels" / "special.py"
    helper.write_text(
        helper.read_text("utf-8").replace("return 1.0 / (t + g), g", "return 2.0 / (t + g), g"),
        "utf-8",
    )
    assert list(copy.rglob("*.nbi")) and run(code, tmp_path) != before


@pytest.mark.parametrize("options", ["", "method='joint'", "nK=3"])
def test_without_the_compiler(options):
    code = (
        "import qmixed, warnings; warnings.simplefilter('ignore', qmixed.QmixedWarning); "
        "print(qmixed.lqmm("
        "'distance ~ age + (1 | Subject)', data=qmixed.datasets.load_orthodont()[:40], "
        f"{options}).llf)"
    )
    assert run(code, NUMBA_DISABLE_JIT="1") == pytest.approx(run(code), abs=1e-5)
