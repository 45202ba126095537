"""The installed program, typed into the system's shell: cmd on Windows, and sh elsewhere."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.platform

QUICK = "--inputs u --outputs y --method linear --order 2 -o model.json --json"


@pytest.fixture
def shell(program, folder):
    def run(line):
        return subprocess.run(
            f'"{program}" {line}', shell=True, capture_output=True, encoding="latin-1", timeout=500
        )

    return run


def held_out(done):
    assert done.returncode == 0, done.stderr
    return {score["run"]: score["held_out"] for score in json.loads(done.stdout)["scores"]}


@pytest.mark.parametrize("pattern", ['"check*.csv"', "check*.csv"])
def test_test_wildcard_holds_out_every_file(shell, pattern):
    done = shell(f"identify a.csv --test {pattern} {QUICK}")
    assert held_out(done) == {"a": False, "check1": True, "check2": True}


def test_brackets_the_home_folder_and_a_name_that_the_code_page_lacks(shell, folder, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))
    if sys.platform != "win32":
        monkeypatch.setenv("PYTHONIOENCODING", "cp1252")  # as a pipe on Windows has it
    rows = "".join(f"{k / 10},{k % 7}\n" for k in range(50))
    Path("run[1].csv").write_text(f"time,right Δ\n{rows}", encoding="utf-8")
    Path("run1.csv").write_text(f"time,wrong\n{rows}", encoding="utf-8")
    done = shell('inspect ~/"run[1].csv"')
    assert done.returncode == 0, done.stderr
    assert "right " in done.stdout
    assert "wrong" not in done.stdout


def test_bad_input_gives_status_2_and_one_line(shell):
    done = shell('inspect "none*.csv"')
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "error: No file matches none*.csv. Check the path.\n"
