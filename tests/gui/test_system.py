"""What the command and the tests say where there can be no window."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from labkit.gui import _system

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux can lack a display or these libraries"
)
needs_qt = pytest.mark.skipif(bool(_system.import_problem()), reason="Qt cannot be loaded")


@needs_qt
def test_without_a_display(cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    outcome = cli("gui")
    assert outcome.status == 1
    assert "no display" in outcome.err
    assert "apt install xvfb" in outcome.err


@needs_qt
@pytest.mark.parametrize(
    ("absent", "words"), [("", "Check DISPLAY"), ("libxcb-cursor.so.0", "apt install libxcb-cursor0\n")]
)
def test_when_qt_would_abort(cli, monkeypatch, absent, words):
    monkeypatch.setenv("QT_QPA_PLATFORM", "no-such-platform")
    monkeypatch.setattr(_system, "_loads", lambda library: library != absent)
    outcome = cli("gui")
    assert (outcome.status, words in outcome.err) == (1, True), outcome.err


def test_a_missing_file_is_bad_input(cli, tmp_path):
    outcome = cli("gui", tmp_path / "rig.toml")
    assert (outcome.status, "rig.toml" in outcome.err) == (2, True)


@pytest.fixture
def run_without_libegl(tmp_path):
    """Run Python where the loader finds an empty file in place of a library that Qt needs."""
    (tmp_path / "libEGL.so.1").touch()

    def run(*arguments, **variables):
        environment = os.environ | {"LD_LIBRARY_PATH": str(tmp_path), "CI": "", **variables}
        command, root = [sys.executable, "-m", *arguments], Path(__file__).parents[2]
        return subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)

    return run


def test_a_missing_library_is_named(run_without_libegl):
    done = run_without_libegl("labkit", "gui")
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "sudo apt install libegl1" in done.stderr


@pytest.mark.parametrize(("ci", "status", "word"), [("", 0, "1 skipped"), ("true", 2, "1 error")])
def test_the_windows_tests_then_skip_except_in_ci(run_without_libegl, ci, status, word):
    files = ["tests/gui/test_recording.py", "tests/gui/test_envelope.py"]
    done = run_without_libegl("pytest", "-p", "no:cacheprovider", *files, CI=ci, LABKIT_DATA="data")
    assert (done.returncode, word in done.stdout, "libegl1" in done.stdout) == (status, True, True), (
        done.stdout
    )
