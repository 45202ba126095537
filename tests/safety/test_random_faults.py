"""A quick sample of `benchmarks/safety.py`, and proof that its judge can fail."""

import pytest

from labkit.daq.running import _breaker, _controls, _safe
from labkit.daq.running._confirmation import Evidence
from labkit.daq.storage import _spool
from tests.daq.support import hold, make_plan, make_rig
from tests.safety.bench import Trouble
from tests.safety.cases import Case, draw
from tests.safety.violations import violations


@pytest.mark.parametrize("seed", range(40))
def test_no_promise_is_broken(tmp_path, seed):
    case = draw(seed)
    assert violations(case, case.play(tmp_path / "c"), tmp_path / "c") == []


@pytest.mark.parametrize(
    ("owner", "name", "sabotage", "trouble", "words"),
    [
        (_safe, "weigh", lambda *_: Evidence(True, True, ""), "stuck_actuator", "called safe with Pm"),
        (_safe.SafeState, "_must_wait", lambda *_: False, "stuck_actuator", "a pole slipped at"),
        (
            _controls.Control,
            "read_back",
            lambda self: 0.8 if self.name == "Pm" else 2.5,
            "reset",
            "Pm jumped",
        ),
        (_spool, "PRE_TRIGGER", 0.5, "stuck_actuator", "the take begins"),
    ],
)
def test_the_judge_sees_a_broken_safeguard(tmp_path, monkeypatch, owner, name, sabotage, trouble, words):
    monkeypatch.setattr(owner, name, sabotage)
    field = 2.6 if name == "weigh" else 1.3  # a slip would break a limit, and so give the lie away
    rig = make_rig(
        changes={"backend.options.Pm": 0.8, "actuators.Efd.minimum": 1.3, "safe_state.1.value": field}
    )
    case = Case(rig, make_plan(duration=1, signals={"Pm": hold(0.8), "Efd": hold(2.5)}), readable=True)
    if trouble == "reset":
        case.troubles = (Trouble("reset", "Pm", 2.5, 0.0),)
    else:
        case.faults = ({"kind": trouble, "target": "Pm", "at": 2.5},)
    assert any(words in text for text in violations(case, case.play(tmp_path / "c"), tmp_path / "c"))


def test_the_judge_sees_a_field_that_rises_in_an_overvoltage(tmp_path, monkeypatch):
    monkeypatch.setattr(_breaker.Breaker, "update", lambda *_, **__: None)
    rig = make_rig(changes={"backend.options.Efd": 1.6})
    case = Case(rig, make_plan(signals={"Pm": hold(0.4)}), True, ({"kind": "breaker_trip", "at": 3.0},))
    raised, left = violations(case, case.play(tmp_path / "c"), tmp_path / "c")
    assert "during an overvoltage" in raised
    assert left == "left Efd = 2.290 on open circuit"
