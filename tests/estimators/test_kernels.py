"""Compiled kernels follow their source, and run without the compiler too."""

import gc
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numba
import numpy as np
import pytest

import qmixed
from qmixed.estimators.kernels.jit import onward


def run(code, folder=None, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-c", code]
    return float(
        subprocess.check_output(command, cwd=folder, env=environment | variables, text=True)
    )


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "method='joint'", "nK=3"])
def test_without_the_compiler(options):
    code = (
        "import qmixed, warnings; warnings.simplefilter('ignore', qmixed.QmixedWarning); "
        "print(qmixed.lqmm("
        "'distance ~ age + (1 | Subject)', data=qmixed.datasets.load_orthodont()[:40], "
        f"{options}).llf)"
    )
    assert run(code, NUMBA_DISABLE_JIT="1") == pytest.approx(run(code), abs=1e-5)


@pytest.mark.parametrize("step", [1, 3, -2])
def test_onward_is_a_slice(step):
    values, compiled = np.arange(20.0)[::step], numba.njit(lambda v, k: onward(v, k).copy())
    for start in (0, 2, len(values)):
        np.testing.assert_array_equal(compiled(values, start), values[start:])


@pytest.mark.parametrize("enabled", [True, False])
@pytest.mark.parametrize("fails", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(enabled, fails, request):
    def ours(x):
        return x + 1

    ours.__module__ = "qmixed.estimators"
    request.addfinalizer(gc.enable)
    (gc.enable if enabled else gc.disable)()
    with pytest.raises(numba.TypingError) if fails else nullcontext():
        numba.njit(ours)("text" if fails else 1)
    assert gc.isenabled() == enabled


def test_without_a_cache_folder_the_message_says_so(monkeypatch, capsys):
    from qmixed.estimators.kernels import jit

    monkeypatch.setattr(jit._Announcer, "is_cached", True)
    monkeypatch.setattr(jit, "_is_ours", lambda compiling: True)
    typed_in = eval("lambda x: x + 1")  # It has no file, so Numba finds no folder for it.
    assert jit.kernel(typed_in)(1) == 2
    capsys.readouterr()
    jit._Announcer().on_start(None)
    assert "in every run" in capsys.readouterr().err


@pytest.mark.slow
def test_plain_kernels_give_the_same_fit(tmp_path):
    call = "lqmm('distance ~ age + (age | Subject)', datasets.load_orthodont(), method='joint')"
    script = f"from qmixed import *; print({call}.llf)"
    changes = {"QMIXED_PLAIN_KERNELS": "all", "NUMBA_CACHE_DIR": str(tmp_path)}
    plain, fast = (
        float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | each))
        for each in (changes, {})
    )
    assert plain == pytest.approx(fast, abs=1e-6)
