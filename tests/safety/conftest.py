import pytest

from tests.daq.conftest import clean  # noqa: F401
from tests.daq.support import Result, hold, make_plan, make_rig
from tests.safety.cases import Case
from tests.safety.violations import violations

LOADED = {"backend.options.Pm": 0.75, "actuators.Efd.minimum": 1.3}


@pytest.fixture
def play(tmp_path):
    """Record on a bench that rests at Pm = 0.75. Whatever else a test asks, no promise may be broken."""

    def play(*faults, troubles=(), changes=None, signals=None, readable=True, judged=True, **plan):
        rig = make_rig(changes=LOADED | (changes or {}))
        signals = {"Pm": hold(0.75), "Efd": hold(2.5)} if signals is None else signals
        case = Case(rig, make_plan(signals=signals, **{"duration": 6.0} | plan), readable, faults, troubles)
        bench = case.play(folder := tmp_path / str(len(list(tmp_path.iterdir()))))
        assert not judged or violations(case, bench, folder) == []
        return Result(bench.runner, bench)

    return play
