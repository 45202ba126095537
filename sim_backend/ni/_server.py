"""The chassis behind NI's gRPC interface, on loopback."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import grpc
from nidaqmx._stubs import nidaqmx_pb2 as messages
from nidaqmx.utils import unflatten_channel_string

from labkit._toml import validated
from labkit._typing import StrPath
from labkit.daq import Rig, setting
from labkit.errors import HardwareError, InputError
from sim_backend._bench import SimulatedBench
from sim_backend._options import Fault, FaultKind
from sim_backend.ni._chassis import TIMED_OUT, Chassis, DriverError

_LINK_FAULTS = ("dropped_link", "hang", "reset")
_HIGH, _NO_CHANGE = 10192, 10160
_CHANNELS = {
    "AIVoltage": "voltage",
    "AIBridge": "bridge",
    "AICurrent": "current",
    "AIRTD": "rtd",
    "AIThrmcpl": "thermocouple",
    "CIFreq": "frequency",
    "CIAngEncoder": "encoder",
    "CICountEdges": "pulses",
    "DI": "digital",
    "AOVoltage": "voltage output",
    "AOCurrent": "current output",
    "DO": "digital output",
}
_ATTRIBUTES = (
    "GetSystemInfoAttributeUInt32",
    "GetSystemInfoAttributeString",
    "GetDeviceAttributeString",
    "GetDeviceAttributeBool",
    "GetDeviceAttributeDoubleArray",
    "GetDeviceAttributeDouble",
    "GetDeviceAttributeUInt32",
    "GetTimingAttributeString",
    "GetTaskAttributeString",
    "GetTimingAttributeDouble",
    "GetReadAttributeUInt32",
    "GetReadAttributeUInt64",
)


class ServerFault(Fault):
    """A fault of the bench, or a reset of the chassis."""

    kind: Literal[FaultKind, "reset"] = setting("What goes wrong")  # type: ignore[assignment]


class StandInServer:
    """Answers the nidaqmx client as a controller with a rig's modules would. Use it in a `with` block.

    It listens on loopback only. Its inputs read the simulated generator, its outputs drive it, and its
    devices say that they are simulated.

    Parameters
    ----------
    rig : Rig or path
        Names the modules, and gives the sensors' and outputs' true scales.
    port : int
        0 takes a free one.
    fast : bool
        Run faster than the wall clock.
    seed : int
        Fixes the noise.
    faults : sequence of mapping
        Tables like those of the simulated bench, timed from the first sample. A `dropped_link` really closes
        the connection, and a `hang` leaves every call unanswered. A `reset` sets the outputs to 0 V and
        aborts the tasks.
    tls : tuple of two paths, optional
        The server's certificate and key, as PEM files.
    clients : path, optional
        For mutual TLS: the PEM file of the clients' certificate authority.
    chassis : str
        Its product name. Only a cDAQ-9185, 9189 or 9188XT has a watchdog. A name that starts with cRIO
        is a CompactRIO controller.
    modules : mapping, optional
        Product names by module, such as `{"cDAQ1Mod2": "NI 9239"}`. The default suits the rig's channels.
    ipv6 : bool
        Listen on [::1], as NI's server does by default, and not on 127.0.0.1.
    """

    def __init__(
        self,
        rig: Rig | StrPath,
        *,
        port: int = 0,
        fast: bool = False,
        seed: int = 0,
        faults: Sequence[Mapping[str, Any]] = (),
        tls: tuple[StrPath, StrPath] | None = None,
        clients: StrPath | None = None,
        chassis: str = "cDAQ-9189",
        modules: Mapping[str, str] | None = None,
        ipv6: bool = False,
    ) -> None:
        checked = [validated(ServerFault, fault, "faults") for fault in faults]
        if any(fault.run for fault in checked):
            raise InputError("faults: a server knows nothing of runs. Give `at` from the first sample.")
        self._faults = sorted((f for f in checked if f.kind in _LINK_FAULTS), key=lambda fault: fault.at)
        others = [fault.model_dump() for fault in checked if fault.kind not in _LINK_FAULTS]
        self._chassis = Chassis(
            Rig.load(rig), fast=fast, product=chassis, modules=modules, seed=seed, faults=others
        )
        if problems := self.bench.problems():
            raise InputError("\n".join(problems))
        self._host = "[::1]" if ipv6 else "127.0.0.1"
        self._port, self._credentials = port, None
        if tls:
            pair = Path(tls[1]).read_bytes(), Path(tls[0]).read_bytes()
            authority = Path(clients).read_bytes() if clients else None
            self._credentials = grpc.ssl_server_credentials([pair], authority, bool(clients))
        self._server: Any = None
        self._stopped: threading.Event | None = None
        self._timer: threading.Timer | None = None
        self._answering = threading.Event()

    @property
    def address(self) -> str:
        """The value for `backend.options.server`."""
        return f"{self._host}:{self._port}"

    @property
    def bench(self) -> SimulatedBench:
        """The generator, with its `commands` and their `history`."""
        return self._chassis.wiring.bench

    def __enter__(self) -> Self:
        self.restore()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer.join()
        self._drop()
        self._chassis.disarm()
        if self._stopped:
            self._stopped.wait()

    def turn(self, signal: str, value: float) -> None:
        """Turn a knob, as a person would.

        Parameters
        ----------
        signal : str
            `Pm` or `Efd`.
        value : float
            Its new value, pu.
        """
        self._chassis.turn(signal, value)

    def restore(self) -> None:
        """Answer again after a dropped link or a hang. Tasks and outputs are as they were."""
        if self._server is None:
            self._listen()
        self._answering.set()

    def _listen(self) -> None:
        if self._stopped:
            self._stopped.wait()
        handlers = {name: self._handler(name, answer) for name, answer in self._answers().items()}
        service = grpc.method_handlers_generic_handler("nidaqmx_grpc.NiDAQmx", handlers)
        server = grpc.server(ThreadPoolExecutor(8), [service], options=[("grpc.so_reuseport", 0)])
        try:
            if self._credentials:
                self._port = server.add_secure_port(self.address, self._credentials)
            else:
                self._port = server.add_insecure_port(self.address)
        except RuntimeError:
            raise HardwareError(f"Cannot listen on {self.address}. Choose a port that is free.") from None
        server.start()
        self._server = server

    def _drop(self) -> None:
        server, self._server = self._server, None
        if server is not None:
            self._stopped = server.stop(0)

    def _strike(self) -> None:
        if self._faults and self.bench.time >= self._faults[0].at - 1e-9:
            fault = self._faults.pop(0)
            if fault.kind == "reset":
                self._chassis.reset()
                return
            self._answering.clear()
            if fault.kind == "dropped_link":
                self._drop()
            if fault.duration:
                self._timer = threading.Timer(fault.duration, self.restore)
                self._timer.start()

    def _handler(self, name: str, answer: Callable[[Any], Mapping[str, Any] | None]) -> Any:
        reply = getattr(messages, f"{name}Response")

        def handle(request: Any, context: Any) -> Any:
            if name == "ReadAnalogF64":
                self._strike()
            while not self._answering.wait(0.02) and context.is_active():
                pass
            if not context.is_active():
                return reply()
            try:
                return reply(**answer(request) or {})
            except DriverError as error:
                counted = [("ni-samps-per-chan-read", "0")] if name.startswith("Read") else []
                context.set_trailing_metadata([("ni-error", str(error.code)), *counted])
                context.abort(grpc.StatusCode.UNKNOWN, str(error))

        parse = getattr(messages, f"{name}Request").FromString
        return grpc.unary_unary_rpc_method_handler(handle, parse, reply.SerializeToString)

    def _answers(self) -> dict[str, Callable[[Any], Mapping[str, Any] | None]]:
        chassis = self._chassis

        def attribute(request: Any) -> dict[str, Any]:
            owner = request.task.name if hasattr(request, "task") else getattr(request, "device_name", "")
            return {"value": chassis.attribute(owner, request.attribute_raw)}

        def create(request: Any) -> dict[str, Any]:
            name, new = chassis.create(request.session_name)
            return {"task": {"name": name}, "new_session_initialized": new}

        def adding(kind: str) -> Callable[[Any], None]:
            def add(ask: Any) -> None:
                channel = getattr(ask, "physical_channel", "") or getattr(ask, "counter", "") or ask.lines
                ends = getattr(ask, "min_val", 0.0), getattr(ask, "max_val", 0.0)
                encoder = (
                    {"pulses": ask.pulses_per_rev, "index_phase": ask.zidx_phase_raw * ask.zidx_enable}
                    if kind == "encoder"
                    else {}
                )
                chassis.add_channel(ask.task.name, channel, *ends, kind, **encoder)

            return add

        def read(request: Any) -> dict[str, Any]:
            flat, count = chassis.read(request.task.name, request.num_samps_per_chan)
            status = TIMED_OUT if count < request.num_samps_per_chan else 0  # the one error that is a reply
            return {"status": status, "read_array": flat.tolist(), "samps_per_chan_read": count}

        def read_counter(kind: type, ask: Any) -> dict[str, Any]:
            values = chassis.read_counter(ask.task.name, ask.num_samps_per_chan)
            return {"read_array": values.astype(kind).tolist(), "samps_per_chan_read": len(values)}

        def channel_attribute(key: str, ask: Any) -> dict[str, Any]:
            return {key: chassis.channel_attribute(ask.channel, ask.attribute_raw)}

        def watchdog(ask: Any) -> dict[str, Any]:
            name, new = chassis.create_watchdog(ask.device_name, ask.session_name, ask.timeout)
            return {"task": {"name": name}, "new_session_initialized": new}

        def set_expiration(ask: Any, values: Iterable[float], types: Iterable[int]) -> None:
            states = (None if kind == _NO_CHANGE else each for each, kind in zip(values, types, strict=True))
            chassis.set_expiration(ask.task.name, unflatten_channel_string(ask.channel_names), states)

        return {
            **dict.fromkeys(_ATTRIBUTES, attribute),
            **{f"Create{call}Chan": adding(kind) for call, kind in _CHANNELS.items()},
            "GetDeviceAttributeInt32Array": lambda ask: {"value_raw": attribute(ask)["value"]},
            "GetChanAttributeDouble": partial(channel_attribute, "value"),
            "GetChanAttributeBool": partial(channel_attribute, "value"),
            "GetChanAttributeInt32": partial(channel_attribute, "value_raw"),
            "SetChanAttributeString": lambda ask: chassis.set_terminal(
                ask.task.name, ask.attribute_raw, ask.value
            ),
            "CreateTask": create,
            "CfgSampClkTiming": lambda ask: chassis.set_rate(ask.task.name, ask.rate, ask.source),
            "SetBufferAttributeUInt32": lambda ask: chassis.set_buffer(ask.task.name, ask.value),
            "TaskControl": lambda ask: chassis.commit(ask.task.name),
            "StartTask": lambda ask: chassis.start(ask.task.name),
            "StopTask": lambda ask: chassis.stop(ask.task.name),
            "ClearTask": lambda ask: chassis.clear(ask.task.name),
            "ReadAnalogF64": read,
            "ReadCounterF64Ex": partial(read_counter, float),
            "ReadCounterU32Ex": partial(read_counter, int),
            "ReadDigitalLines": lambda ask: {
                "read_array": bytes([chassis.read_line(ask.task.name)]),
                "samps_per_chan_read": 1,
            },
            "WriteAnalogScalarF64": lambda ask: chassis.write(ask.task.name, ask.value, ask.auto_start),
            "WriteDigitalLines": lambda ask: chassis.write(ask.task.name, ask.write_array[0], ask.auto_start),
            "CreateWatchdogTimerTaskEx": watchdog,
            "CfgWatchdogAOExpirStates": lambda ask: set_expiration(
                ask, ask.expir_state_array, ask.output_type_array
            ),
            "CfgWatchdogDOExpirStates": lambda ask: set_expiration(
                ask, (each == _HIGH for each in ask.expir_state_array), ask.expir_state_array
            ),
            "ControlWatchdogTask": lambda ask: chassis.control_watchdog(ask.action_raw),
        }
