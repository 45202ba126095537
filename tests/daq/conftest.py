import pytest

from tests.daq.support import make_plan, make_rig, run


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """Two runs, a and b, in which nothing goes wrong. Tests must not change its folder."""
    return run(tmp_path_factory.mktemp("clean") / "campaign", plan=make_plan("a", "b"))


@pytest.fixture
def files(tmp_path):
    """Save a rig and a plan, and return their paths."""

    def save(rig=None, plan=None):
        (rig or make_rig()).save(tmp_path / "rig.toml")
        (plan or make_plan()).save(tmp_path / "plan.toml")
        return tmp_path / "rig.toml", tmp_path / "plan.toml"

    return save
