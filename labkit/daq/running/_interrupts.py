"""Signals from the system, turned into requests for the safe state."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

# A suspended process would guard nothing, so SIGTSTP is among them.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_CONSOLE_CLOSED = 2  # Windows events from this one up end the process once their handler returns
_protected: dict[Stoppable, threading.Event] = {}


class Stoppable(Protocol):
    def stop(self, reason: str = ...) -> None: ...
    def _stop_once(self, reason: str) -> None: ...
    def wait(self, timeout: float | None = None) -> bool: ...


def _request(runner: Stoppable, number: int) -> None:
    name = signal.Signals(number).name
    # A terminal that closes may send two, and a second request would end the wait for a person.
    stop = runner._stop_once if name == "SIGHUP" else runner.stop
    stop("Ctrl-C was pressed" if name == "SIGINT" else f"labkit received {name}")


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def stop_on_signals(runner: Stoppable) -> Iterator[None]:
    """Within the block, Ctrl-C, SIGTERM and a closed terminal stop `runner` instead of ending the process."""
    with ExitStack() as stack:
        for number in _SIGNALS if _on_main_thread() else ():
            # A hang-up that the caller ignores, as nohup does, is no reason to stop.
            if number.name != "SIGHUP" or signal.getsignal(number) is not signal.SIG_IGN:
                previous = signal.signal(number, lambda number, frame: _request(runner, number))
                stack.callback(signal.signal, number, signal.SIG_DFL if previous is None else previous)
        yield


def protect(runner: Stoppable, finished: threading.Event) -> Callable[[], None]:
    """Until `finished`, a signal that would kill the process stops `runner` instead. Returns the clean-up.

    Signals that the program handles or ignores stay its own. Python sets handlers on the main thread only.
    """
    _protected[runner] = finished
    for number in _SIGNALS if _on_main_thread() else ():
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _stop_all)
    stack = ExitStack()
    stack.callback(_protected.pop, runner)
    if sys.platform == "win32":
        import ctypes

        @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
        def on_console(event: int) -> bool:
            if event >= _CONSOLE_CLOSED:
                runner._stop_once("the console was closed")
                runner.wait()
            return False

        ctypes.windll.kernel32.SetConsoleCtrlHandler(on_console, True)
        stack.callback(ctypes.windll.kernel32.SetConsoleCtrlHandler, on_console, False)
    return stack.close


def restore_handlers() -> None:
    """Give back the signals that `protect` took, if no runner needs them and this thread can."""
    for number in _SIGNALS if _on_main_thread() and not _driving() else ():
        if signal.getsignal(number) is _stop_all:
            signal.signal(number, signal.SIG_DFL)


def _driving() -> list[Stoppable]:
    return [runner for runner, finished in _protected.copy().items() if not finished.is_set()]


def _stop_all(number: int, frame: object) -> None:
    runners = _driving()
    for runner in runners:
        _request(runner, number)
    if not runners:
        restore_handlers()
        signal.raise_signal(number)


def stay_awake() -> None:
    """A PC that fell asleep would leave the outputs held and unwatched. The request ends with this thread."""
    if sys.platform == "win32":
        import ctypes

        continuous, system_required = 0x80000000, 0x1
        ctypes.windll.kernel32.SetThreadExecutionState(ctypes.c_uint(continuous | system_required))
