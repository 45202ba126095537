"""Files that cannot be written, and files that another program really holds open."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

import labkit
from labkit._files import replacing
from tests.daq.support import LISTENING, SAFE, Scripted, make_plan, make_rig, run

pytestmark = pytest.mark.platform
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows refuses this")

FIT = ("identify", "a.csv", "--inputs", "u", "--outputs", "y", "--method", "linear", "--order", "2")
HOLDER = """
import _winapi, sys
access = _winapi.GENERIC_READ | _winapi.GENERIC_WRITE
_winapi.CreateFile(sys.argv[1], access, int(sys.argv[2]), 0, _winapi.OPEN_EXISTING, 0, 0)
print("held", flush=True)
sys.stdin.read()
"""


@contextmanager
def held(path, *, readable=True):
    """Another process has `path` open for writing. Like Excel, it lets others read it, and no more."""
    command = [sys.executable, "-c", HOLDER, path, str(int(readable))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "held\n"
        yield


@on_windows
def test_a_fit_is_kept_beside_a_model_file_that_is_open(folder, cli):
    before = Path("exact.json").read_bytes()
    with held("exact.json"), held("a.csv"):
        done = cli(*FIT, "-o", "exact.json", "--force")
    assert done.status == 2
    assert "error: exact.json: It cannot be replaced" in done.err
    assert "Close it. The result is safe in exact-2.json." in done.err
    assert Path("exact.json").read_bytes() == before
    assert labkit.load_model("exact-2.json").sources[0].name == "a"
    assert not list(folder.glob("*.partial"))


@on_windows
def test_a_fit_is_kept_when_its_report_is_open(folder, cli):
    Path("report.html").touch()
    with held("report.html"):
        done = cli(*FIT, "-o", "model.json", "--report", "report.html", "--force")
    assert done.status == 2
    assert "error: report.html: It cannot be replaced" in done.err
    assert "The model is safe in model.json" in done.err
    assert labkit.load_model("model.json").sources[0].name == "a"


@on_windows
@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("simulate exact.json a.csv", "out.csv"),
        ("convert a.csv", "out.csv"),
        ("export exact.json", "out.mat"),
    ],
)
def test_an_output_that_is_open_is_named_and_is_written_once_closed(folder, cli, command, name):
    Path(name).write_text("old")
    arguments = (*command.split(), "-o", name, "--force")
    with held(name):
        done = cli(*arguments)
    assert (done.status, Path(name).read_text()) == (2, "old")
    assert f"error: {name}: It cannot be replaced" in done.err
    assert "Close it and try again" in done.err
    assert not list(folder.glob("*.partial"))
    assert cli(*arguments).status == 0
    assert Path(name).read_bytes() != b"old"


@on_windows
@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("inspect a.csv", "a.csv"),
        ("validate exact.json a.csv", "exact.json"),
        ("check rig.toml --offline", "rig.toml"),
    ],
)
def test_an_input_that_another_program_keeps_to_itself_is_named(folder, cli, command, name):
    make_rig().save("rig.toml")
    with held(name, readable=False):
        done = cli(*command.split())
    assert done.status == 2
    assert f"{name}: Permission denied. If another program has it open, close it." in done.out + done.err


@on_windows
def test_a_run_that_is_open_is_not_repeated_and_the_machine_is_left_alone(tmp_path):
    run(tmp_path)
    with held(tmp_path / "a.csv"), pytest.raises(labkit.InputError, match=r"a\.csv .* has it open. Close it"):
        run(tmp_path, repeat=["a"])
    assert run(tmp_path, repeat=["a"]).take.number == 2


@on_windows
def test_a_manifest_that_is_opened_during_a_run_ends_in_the_safe_state_and_resumes(tmp_path):
    plan = make_plan("a", "b")
    with ExitStack() as stack:

        def open_it(runner):
            while not (tmp_path / "a.csv").exists():  # the disk has a thread of its own
                runner.wait(0.01)
            stack.enter_context(held(tmp_path / "campaign.json"))

        result = run(tmp_path, plan=plan, bench=Scripted(make_rig(), LISTENING + 2.5, open_it))
    assert "campaign.json" in result.message
    assert "open in another program" in result.message
    assert result.bench.commands == SAFE
    assert run(tmp_path, plan=plan, resume=True).campaign.unfinished == ()


@on_windows
def test_a_campaign_opens_although_its_manifest_is_in_use_for_an_instant(tmp_path, monkeypatch):
    run(tmp_path)
    with ExitStack() as stack:
        stack.enter_context(held(tmp_path / "campaign.json", readable=False))
        monkeypatch.setattr("labkit._files.time", SimpleNamespace(sleep=lambda seconds: stack.close()))
        assert labkit.Campaign.open(tmp_path).takes[0].outcome == "complete"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.csv/model.json", "a.csv is a file and not a folder"),
        (f"{'long' * 70}.json", "cannot be written"),
        pytest.param("12:30.json", "Leave out", marks=on_windows),
        pytest.param("why?/model.json", "Leave out", marks=on_windows),
    ],
    ids=["below a file", "too long", "colon", "question mark"],
)
def test_an_output_that_cannot_be_written_is_refused_before_the_fit(folder, cli, name, cause):
    before = set(folder.iterdir())
    done = cli(*FIT, "-o", name)
    assert done.status == 2
    assert done.err.startswith(f"error: {Path(name)} ")
    assert cause in done.err
    assert set(folder.iterdir()) == before


def test_an_error_names_the_users_file_and_not_the_scratch_file(tmp_path):
    with pytest.raises(FileNotFoundError) as caught, replacing(tmp_path / "out.csv") as scratch:
        scratch.read_text()
    assert caught.value.filename == str(tmp_path / "out.csv")
