"""Each vendor's real client library, led to a stand-in. No test can reach a driver that is installed."""

import ctypes.util
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import nidaqmx._lib
import pytest

from labkit.daq import Rig
from labkit.daq._hardware import build
from labkit.daq.drivers import FpgaBackend
from sim_backend import SimulatedBench
from sim_backend.ni import StandInServer
from sim_backend.ni._chassis import Chassis
from tests.drivers import fpga, local_daqmx
from tests.drivers.rigs import rig_for
from tests.drivers.shared_library import SharedLibrary


@dataclass
class Stand:
    """A rig, the generator behind it, and what stands in for its hardware."""

    rig: Rig
    bench: SimulatedBench
    device: Any
    stack: ExitStack

    def build(self, changes=None):
        """The backend and the actuators, closed when the test ends."""
        given = self.bench if self.device is None else None
        backend, actuators = build(self.rig.updated(changes or {}), fast=True, backend=given)
        for each in (backend, *actuators.values()):
            self.stack.callback(each.close)
        return backend, actuators


def _labelled_as_simulated(backend, start=FpgaBackend.start):
    backend.simulated = True
    return start(backend)


@pytest.fixture(scope="session")
def daqmx_library(tmp_path_factory):
    return SharedLibrary(tmp_path_factory.mktemp("daqmx"), "DAQmx", local_daqmx.SIGNATURES)


@pytest.fixture(scope="session")
def fpga_library(tmp_path_factory):
    return SharedLibrary(tmp_path_factory.mktemp("fpga"), "NiFpgaDll_", fpga.SIGNATURES)


@pytest.fixture
def install(monkeypatch):
    """Make the system's search for a vendor's library end at a path, or with None at nothing."""
    find = ctypes.util.find_library

    def install(name, path):
        def found(wanted):
            return (path and str(path)) if wanted == name else find(wanted)

        if name == "NiFpga":
            return monkeypatch.setattr(ctypes.util, "find_library", found)
        if sys.platform != "linux":
            pytest.skip("only on Linux can nidaqmx be led to another library")
        monkeypatch.setattr(nidaqmx._lib, "find_library", found)
        for loaded in ("_windll", "_cdll", "_encoding"):
            monkeypatch.setattr(nidaqmx._lib.lib_importer, loaded, None)
        return None

    return install


@pytest.fixture
def connect(request, tmp_path, install, monkeypatch):
    """Set up a bench by one route: sim, grpc, local (NI-DAQmx on this PC) or fpga."""

    def connect(route, changes=None, faults=(), **options):
        if route == "sim":
            rig = rig_for("sim", tmp_path, {"backend.options.faults": list(faults), **(changes or {})})
            return Stand(rig, SimulatedBench(rig, fast=True), None, stack)
        if route == "fpga":
            rig = rig_for("fpga", tmp_path, changes)
            # The stand-in is faster than the wall clock, by which a live machine's set points are paced.
            monkeypatch.setattr(FpgaBackend, "start", _labelled_as_simulated)
            fpga.write_bitfile(tmp_path / "labkit.lvbitx")
            library, device = request.getfixturevalue("fpga_library"), fpga.Fpga(rig, faults)
            library.connect(device)
            install("NiFpga", library.path)
            stack.callback(device.answering.set)
            return Stand(rig, device.bench, device, stack)
        rig = rig_for("daqmx", tmp_path, changes)
        if route == "grpc":
            device = stack.enter_context(StandInServer(rig, fast=True, faults=faults, **options))
            return Stand(rig.updated({"backend.options.server": device.address}), device.bench, device, stack)
        library = request.getfixturevalue("daqmx_library")
        install("nidaqmx", library.path)
        chassis = Chassis(rig, fast=True, faults=faults, **options)
        library.connect(local_daqmx.LocalDriver(chassis))
        return Stand(rig, chassis.wiring.bench, chassis, stack)

    with ExitStack() as stack:
        yield connect
