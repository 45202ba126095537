"""The rigs that `labkit init` writes, filled in as their comments say, and a short plan."""

import re
import tomllib
from pathlib import Path

import numpy as np
from nptdms import TdmsFile

from labkit._toml import rewritten
from labkit.daq import Plan, Rig
from labkit.daq.config._init import rig_text

MANUAL = Path(__file__).parents[2] / "docs" / "hardware.md"
FPGA_RESOURCE = "rio://127.0.0.1/RIO0"  # only the stand-in for the C library sees it
SAFE = {"Pm": 0.0, "Efd": 2.29}
PLAN = Plan.parse("""
settle = { move = 1.0, window = 0.0 }

[[runs]]
name = "step"
role = "test"
duration = 2.0
signals.Pm = { kind = "hold", value = 0.2 }
signals.Efd = { kind = "ramp", start = 2.4, end = 2.6, lead = 0.0 }
""")
STILL = Plan.parse("""
settle = { move = 0.0, window = 0.0 }
runs = [{ name = "still", role = "test", duration = 1.0 }]
""")
RUN_STARTS = 3.0  # s from the first sample to the run of PLAN: the wiring check, then the move


def filled_in(kind):
    """The text of a rig whose outputs labkit drives."""
    text = rig_text(kind)
    if kind == "sim":
        return text
    text = re.sub(r'kind = "person"  # or "(\w+)"', r'kind = "\1"  #', text)
    text = re.sub(r"^# options =", "options =", text, flags=re.MULTILINE)
    text = re.sub(r"^(# )?resource = .*", f'resource = "{FPGA_RESOURCE}"', text, flags=re.MULTILINE)
    for name, scale in (("torque", 8.0), ("speed", 300.0)):
        text = re.sub(rf"^({name} = {{ source = [^,}}]*)", rf"\1, scale = {scale}", text, flags=re.MULTILINE)
    table, example = tomllib.loads(text), tomllib.loads(rig_text("sim"))
    table |= {key: example[key] for key in ("nameplate", "machine", "limits", "safe_state")}
    table["nameplate"]["rated_field_voltage"] = 124.0
    table["machine"]["uncertainty"] = 0.0  # the stand-in simulates exactly this machine
    table["actuators"]["Pm"] |= {"gain": 10.0, "offset": 0.0}
    table["actuators"]["Efd"] |= {"gain": 5.0, "offset": -11.45, "minimum": 1.8}
    return rewritten(text, table)


def rig_for(kind, folder, changes=None):
    rig = Rig.parse(filled_in(kind), folder / "rig.toml")
    # On a busy machine a deadline must not pass by chance. The tests of deadlines shorten it.
    patient = {} if kind == "sim" else {"backend.options.timeout": 20.0}
    return rig.updated({"backend.oversample": 1, **patient, **(changes or {})})


def raw_volts(campaign, run):
    """A run's volts (samples, channels), read with npTDMS alone."""
    file = TdmsFile.read(campaign.folder / f"{run}.tdms")
    return np.column_stack([channel[:] for channel in file["Volts"].channels()])


def commands(bench, signal):
    """The times and the values of the set points that reached the machine."""
    return np.array([(c.time, c.value) for c in bench.history if c.signal == signal]).reshape(-1, 2).T
