"""A nifpga session whose calls have deadlines and whose errors are words."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from labkit.errors import HardwareError

_MEANINGS = {
    (-50400,): "The FPGA stopped sending samples. Check that its program runs and its modules are seated.",
    (-63040, -63041, -63042, -63043, -63044, -63195, -61046, -50405, -52007): "There is no link to "
    "{resource}. Check the controller's power, the cable and the address.",
    (-52006, -63192, -63180, -63181): "There is no FPGA called {resource}. NI MAX shows its name; from a PC, "
    "write rio://HOST/RIO0.",
    (-63033,): "{resource} refuses this PC. Allow it in the controller's remote device access list.",
    (-61141, -61200, -61201, -61202, -61203, -61204, -63082): "{resource} is in use by another program, or "
    "by the Scan Engine. Stop it.",
    (-61024, -63107): "The bitfile was not compiled for {resource}, or needs a newer driver. Compile it for "
    "this controller.",
    (-61070, -63101, -63106, -61018): "The bitfile could not be loaded into {resource}. Compile it again.",
    (-63038, -63194): "The NI-RIO drivers of the PC and the controller do not match. Update both.",
    (-52000, -63003, -63080): "There is no room for the samples. Lower backend.options.buffer.",
}


class FpgaLink:
    """Opens and closes without a reset, which would zero the outputs."""

    def __init__(self, resource: str) -> None:
        self.session: Any = None
        self._resource = resource
        self._pending: Future[Any] | None = None

    def open(self, bitfile: Any, deadline: float) -> None:
        """Connect, and start the FPGA's program unless it is running."""
        import nifpga

        def connect() -> None:
            self.session = nifpga.Session(bitfile, self._resource, no_run=True)
            if self.session.fpga_vi_state is not nifpga.FpgaViState.Running:
                self.session.run()

        if self.session is None:
            self.call(connect, deadline)

    def call[Result](self, work: Callable[[], Result], deadline: float) -> Result:
        """Do `work`, giving up after `deadline` seconds.

        The library's register calls take no timeout and cannot be cancelled, so they run on a thread that can
        be left behind. Nothing else is sent while one is stuck: calls never overtake each other.
        """
        import nifpga

        if self._pending is not None and not self._pending.done():
            raise HardwareError(f"{self._resource} still does not answer. Check the cable.")
        future: Future[Result] = Future()
        self._pending = future

        def attempt() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=attempt, name="labkit-fpga", daemon=True).start()
        try:
            return future.result(deadline)
        except TimeoutError:
            raise HardwareError(
                f"{self._resource} did not answer within {deadline:g} s. Check its power and the cable."
            ) from None
        except nifpga.LibraryNotFoundError as error:
            raise HardwareError(
                "The NI-RIO driver is not installed on this PC. Install NI CompactRIO from ni.com."
            ) from error
        except nifpga.ErrorStatus as error:
            code = error.get_code()
            meaning = next((text for codes, text in _MEANINGS.items() if code in codes), "{resource} failed.")
            raise HardwareError(
                f"{meaning.format(resource=self._resource)} (NI-RIO {code}, {error.get_code_string()})"
            ) from error

    def close(self, deadline: float) -> None:
        session, self.session = self.session, None
        if session is not None:
            with suppress(HardwareError):
                self.call(lambda: session.close(reset_if_last_session=False), deadline)
