"""An FPGA that follows the contract in docs/hardware.md, behind the C interface of NI-RIO.

It is written from that page and shares no constant with the driver.
"""

import ctypes
import threading

import numpy as np

from sim_backend.ni._wiring import Wiring
from tests.drivers.rigs import FPGA_RESOURCE
from tests.drivers.shared_library import store

SCALARS = {"Bool": ("b", ctypes.c_uint8), "U16": ("u", ctypes.c_uint16), "U32": ("u", ctypes.c_uint32)}
SCALARS["Sgl"] = ("f", ctypes.c_float)
SIGNATURES = {
    "Open": "sssup",
    "GetFpgaViState": "up",
    **dict.fromkeys(("Close", "Run", "StartFifo", "StopFifo"), "uu"),
    **dict.fromkeys(("Reset", "Abort", "Download"), "u"),
    "ConfigureFifo2": "uuzp",
    **dict.fromkeys(("ReadFifoU64", "ReadFifoSgl"), "uupzup"),
    **dict.fromkeys(("ReadArrayU32", "WriteArrayU32"), "uupz"),
    **{f"Read{name}": "uup" for name in SCALARS},
    **{f"Write{name}": f"uu{letter}" for name, (letter, _) in SCALARS.items()},
}
BASE, STEP, WORD = 0x18000, 2.0**-21, 2**26  # FXP <±,26,5>, as an NI 9215 gives it
FXP = "<Signed>true</Signed><WordLength>26</WordLength><IntegerWordLength>5</IntegerWordLength>"
SLEWS = {"Pm": 0.5, "Efd": 2.0}  # pu/s, in the order of the safe state
# Name: type, and whether it is an indicator. One output is fixed point and the other floating point.
REGISTERS = {
    "Contract": ("U16", True),
    "Channels": ("U16", True),
    "Period": ("U32", False),
    "Acquire": ("Boolean", False),
    "Overflow": ("Boolean", True),
    "Heartbeat": ("U32", False),
    "Watchdog": ("U32", False),
    "Tripped": ("Boolean", True),
} | {
    name + suffix: ("Boolean" if suffix == " Take" else kind, suffix == " Now")
    for name, kind in (("Pm", "FXP"), ("Efd", "SGL"))
    for suffix in ("", " Safe", " Now", " Take")
}


def write_bitfile(path, *, fifo="FXP", format=FXP, changes=None):
    """As much of an .lvbitx as nifpga reads. `changes` replaces registers, or with None removes them."""
    registers = "".join(
        f"<Register><Name>{name}</Name><Offset>{4 * place}</Offset><Indicator>{entry[1]}</Indicator>"
        "<AccessMayTimeout>false</AccessMayTimeout><Internal>false</Internal>"
        f"<Datatype><{entry[0]}><Name/>{FXP}</{entry[0]}></Datatype></Register>"
        for place, (name, entry) in enumerate((REGISTERS | (changes or {})).items())
        if entry
    )
    path.write_text(
        f"<Bitfile><SignatureRegister>{'AB' * 16}</SignatureRegister>"
        f"<VI><RegisterList>{registers}</RegisterList></VI>"
        "<Project><CompilationResultsTree><CompilationResults><NiFpga>"
        f"<BaseAddressOnDevice>{BASE}</BaseAddressOnDevice><DmaChannelAllocationList>"
        f'<Channel name="Samples"><Number>0</Number><DataType><SubType>{fifo}</SubType>{format}</DataType>'
        "</Channel></DmaChannelAllocationList>"
        "</NiFpga></CompilationResults></CompilationResultsTree></Project></Bitfile>",
        encoding="utf-8",
    )
    return path


class Fpga:
    """Its time passes when samples are asked for, or in `idle`.

    A fault's `kind` is "overrun", "lost_element", "dropped_link", "hang", or "stall" for a PC that freezes.
    """

    def __init__(self, rig, faults=()):
        self._rig, self.faults = rig, {fault["at"]: fault["kind"] for fault in faults}
        self.wiring = Wiring(rig, 40e6 / round(40e6 / rig.acquisition.sample_rate))
        self.bench = self.wiring.bench
        self.values = dict.fromkeys(REGISTERS, 0) | {"Contract": 1, "Channels": len(rig.channels)}
        self.values |= {f"{name} Now": volts for name, volts in self.wiring.outputs.items()}
        self.taken, self.sessions, self.resets, self.running, self.status = set(), 0, 0, True, 0
        self.answering = threading.Event()
        self.answering.set()
        self._fifo, self._frames, self._beat = [], 0, 0.0

    def __call__(self, function, session, *rest):
        self.answering.wait()
        if self.status:
            return self.status
        match function, rest:
            case "Open", (_, resource, attribute, _):
                if resource != FPGA_RESOURCE.encode():
                    return -63192
                self.sessions += 1
                self.running |= not attribute & 1
            case "Close", (attribute,):
                self.sessions -= 1
                self.resets += not attribute & 1
            case "Reset" | "Abort" | "Download", _:
                self.resets += 1
            case "GetFpgaViState", (place,):
                store(place, ctypes.c_uint32, [2 * self.running])
            case "Run", _:
                already, self.running = self.running, True
                return 61003 * already
            case "ReadFifoU64" | "ReadFifoSgl", (_, place, count, _, remaining):
                return self._read_fifo(function.endswith("Sgl"), place, count, remaining)
            case "ReadArrayU32", (address, place, _):
                store(place, ctypes.c_uint32, [round(self.values[_name(address)] / STEP) % WORD])
            case "WriteArrayU32", (address, place, _):
                bits = ctypes.c_uint32.from_address(place).value
                self._write(_name(address), ((bits + WORD // 2) % WORD - WORD // 2) * STEP)
            case _, (address, place) if function.startswith("Read"):
                store(place, SCALARS[function[4:]][1], [self.values[_name(address)]])
            case _, (address, value) if function.startswith("Write"):
                self._write(_name(address), value)
        return 0

    def idle(self, seconds):
        for _ in range(round(seconds / 0.05)):
            self._advance(round(0.05 * self.bench.rate))

    def _write(self, name, value):
        before, self.values[name] = self.values[name], value
        output = name.removesuffix(" Take")
        if name == "Heartbeat" and value != before:
            self._beat = self.bench.time
        elif name == "Acquire" and value > before:
            self._frames = self.values["Overflow"] = 0
            self.values["Tripped"] &= bool(self.taken)
        elif name != output and value > before:
            self.taken.add(output)
        elif name != output and value < before and not self.values["Tripped"]:
            self.taken.discard(output)
        if output in self.taken and not self.values["Tripped"]:
            self._drive(output, self.values[output])

    def _drive(self, name, volts):
        self.values[f"{name} Now"] = volts
        self.wiring.drive(name, volts)

    def _advance(self, samples):
        volts = self.wiring.sample(samples)
        if self.values["Acquire"]:
            counter = (self._frames + np.arange(samples)) % 32768 / 4096
            self._fifo += np.column_stack([counter, volts]).ravel().tolist()
            self._frames += samples
        if self.taken and self.bench.time - self._beat > self.values["Watchdog"] / 1000:
            self.values["Tripped"] = 1
        if self.values["Tripped"] and (name := next((name for name in SLEWS if name in self.taken), None)):
            now, safe = self.values[f"{name} Now"], self.values[f"{name} Safe"]
            reach = SLEWS[name] * abs(self._rig.actuators[name].gain) * samples / self.bench.rate
            self._drive(name, min(max(safe, now - reach), now + reach))
            if self.values[f"{name} Now"] == safe:
                self.taken.discard(name)

    def _read_fifo(self, floating, place, count, remaining):
        width = 1 + len(self._rig.channels)
        due = [at for at in self.faults if count and self.bench.time >= at - 1e-9]
        match self.faults.pop(due[0]) if due else None:
            case "overrun":
                self._advance(100)
                self._fifo, self.values["Overflow"] = [], 1
            case "lost_element":
                self._advance(2)
                del self._fifo[3]
            case "stall":
                self.idle(3)
            case "dropped_link":
                self.status = -63040
                return self.status
            case "hang":
                self.answering.clear()
                self.answering.wait()
                return -63040
        if count > len(self._fifo):
            self._advance(-((len(self._fifo) - count) // width))
        if count > len(self._fifo):
            return -50400
        values, self._fifo = self._fifo[:count], self._fifo[count:]
        if count and floating:
            store(place, ctypes.c_float, values)
        elif count:
            store(place, ctypes.c_uint64, (np.rint(np.array(values) / STEP).astype(np.int64) % WORD).tolist())
        store(remaining, ctypes.c_size_t, [len(self._fifo)])
        return 0


def _name(address):
    return list(REGISTERS)[(address - BASE) // 4]
