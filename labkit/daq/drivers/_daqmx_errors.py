"""NI-DAQmx's errors in words."""

from nidaqmx import errors

from labkit._arguments import command
from labkit.daq._hardware import DataLost
from labkit.errors import HardwareError

TIMED_OUT = -200284
_RESETS = (-88708, -88709, -88710, -200846)  # the task was aborted, or is no longer running
_EXPIRED = (-201478, -201434, -200712, -200681, -200678, -200644)
EXPIRY_MESSAGE = (
    "The chassis did not hear from this PC in time, so its watchdog has set the outputs and locked the "
    "chassis until it is reset. A reset sets every output to zero: first take the machine off the grid and "
    "stop it, then reset the chassis in NI MAX."
)
_OVERRUNS = (-200279, -200361, -200010, -200019)
_MEANINGS = {
    (-200279,): "The PC did not read the samples in time and some were overwritten. Close other programs, "
    "lower the rate or raise backend.options.buffer.",
    (-200361, -200010, -200019): "The device could not pass its samples on in time and some were lost. "
    "Lower the rate, and connect it without a hub.",
    (TIMED_OUT,): "The device stopped sending samples. Check its power and its cable.",
    (
        -50103,
        -200022,
    ): "The device is in use by another program. Close NI MAX's test panels and stop any LabVIEW "
    "program or other recorder.",
    (-200220,): f"There is no such device. {command('check')} lists the ones there are.",
    (-200170,): f"There is no such channel. {command('check')} lists the ones there are.",
    (-200077, -200081, -200332): "The device does not support a setting. Check backend.rate, "
    "backend.oversample, backend.options.terminals and each channel's range.",
    _RESETS: "The device was reset or removed, which sets its outputs to 0 V. Check its power and its cable.",
    _EXPIRED: EXPIRY_MESSAGE,
    (-201477,): "The watchdog cannot start while another task uses the chassis. Close NI MAX's test panels "
    "and stop every other program that uses it.",
    (-209817, -200665): "An output module cannot leave some channels unchanged when the watchdog expires. If "
    'its other channels may go to zero, set backend.options.watchdog_undriven = "zero".',
    (-200431,): "The module cannot measure this kind of signal. Check each channel's kind and source.",
    (-88705, -201003, -50405, -50808, -201390, -201401): "The device was removed, or the "
    "link to it was lost. Check its power and its cable.",
    (-201388,): "The chassis is not reserved for this PC. Reserve it in NI MAX.",
    (-200561,): "The set point is outside the output's range. Check the actuator's gain and offset.",
    (-200088,): "The driver no longer knows the task: the server or the controller was restarted, and its "
    "outputs may have changed.",
}


class DeviceReset(HardwareError):
    """The driver aborted a task, because its device was reset or removed."""


class WatchdogExpired(HardwareError):
    """The chassis has put its outputs into their expiration states, and refuses all operations."""


def in_words(error: errors.Error, server: str | None, deadline: float) -> HardwareError:
    """What went wrong and what to do about it. An overrun becomes `DataLost`."""
    if isinstance(error, errors.DaqError):
        code = error.error_code
        meaning = next((text for codes, text in _MEANINGS.items() if code in codes), "")
        # The driver's own text is worth having where it names the setting and the values it would take.
        said = "" if meaning and code != -200077 else ": " + " ".join(str(error).split())
        kind = DataLost if code in _OVERRUNS else DeviceReset if code in _RESETS else HardwareError
        kind = WatchdogExpired if code in _EXPIRED else kind
        return kind(f"{meaning} (NI-DAQmx {code}{said})".strip())
    if isinstance(error, errors.RpcError):
        if error.rpc_code.name == "DEADLINE_EXCEEDED":
            return HardwareError(
                f"The NI gRPC Device Server at {server} did not answer within {deadline:g} s, or this PC "
                "froze for that long. Check the network, and restart the server if it hangs."
            )
        if error.rpc_code.name in ("UNAVAILABLE", "CANCELLED"):
            return HardwareError(
                f"There is no link to the NI gRPC Device Server at {server}. Check the cable, that the "
                "server runs and listens on that address, and that both ends agree on TLS."
            )
        return HardwareError(f"The NI gRPC Device Server at {server} refused a call: {error.description}")
    if isinstance(error, errors.DaqNotFoundError | errors.DaqNotSupportedError):
        return HardwareError(
            "The NI-DAQmx driver is not installed on this PC. On Windows or Linux, install it with "
            "`python -m nidaqmx installdriver`; for a controller on the network, set backend.options.server."
        )
    return HardwareError(f"NI-DAQmx failed: {error} Update the driver.")
