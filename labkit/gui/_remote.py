"""Calls that run in another process, where neither they nor the GUI can hold the other up."""

import multiprocessing
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import wait
from queue import SimpleQueue
from typing import Any, NamedTuple

from PySide6.QtCore import QObject, Qt, Signal

from labkit._typing import Progress
from labkit.gui._serve import Call, Host, Reply, serve


class _Waiting(NamedTuple):
    done: Callable[[Any], object] | None
    failed: Callable[[str], object]
    progress: Progress | None


class _WorkerProcess:
    """One process. Threads do the writing and the reading, since either may block."""

    def __init__(self, host: Host | None, deliver: Callable[[_WorkerProcess, Reply | None], None]) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would inherit Qt
        self._pipe, far = context.Pipe()
        self.process = context.Process(target=serve, args=(far, host))
        self.process.start()
        far.close()
        self.outbox: SimpleQueue[Call | None] = SimpleQueue()
        self._threads = (
            threading.Thread(target=self._write, daemon=True),
            threading.Thread(target=self._read, args=(deliver,), daemon=True),
        )
        for thread in self._threads:
            thread.start()

    def end(self, *, kill: bool) -> None:
        self.outbox.put(None)
        if kill:
            self.process.kill()
        self.process.join()
        writer, reader = self._threads
        reader.join()
        writer.join(1.0)
        self._pipe.close()  # which ends a write that nobody will read

    def _write(self) -> None:
        with suppress(OSError):
            while call := self.outbox.get():
                self._pipe.send(call)
            self._pipe.send(None)

    def _read(self, deliver: Callable[[_WorkerProcess, Reply | None], None]) -> None:
        with suppress(EOFError, OSError):
            # On Windows, a process that dies while it starts leaves its end of the pipe open in this one.
            while self._pipe in wait([self._pipe, self.process.sentinel]):
                deliver(self, self._pipe.recv())
        deliver(self, None)


class Remote(QObject):
    """A process that starts with the first call. Calls run in order; their callbacks run on the main thread.

    With a `host` class, the process keeps one instance of it, and the functions called are its methods.
    """

    lost = Signal()
    _arrived = Signal(object, object)

    def __init__(self, parent: QObject, host: Host | None = None) -> None:
        super().__init__(parent)
        self._host = host
        self._link: _WorkerProcess | None = None
        self._waiting: deque[_Waiting] = deque()
        self._arrived.connect(self._receive, Qt.ConnectionType.QueuedConnection)

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    @property
    def pid(self) -> int | None:
        return self._link.process.pid if self._link else None

    def call[Result](
        self,
        function: Callable[..., Result],
        *arguments: object,
        failed: Callable[[str], object],
        done: Callable[[Result], object] | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._link = self._link or _WorkerProcess(self._host, self._arrived.emit)
        self._waiting.append(_Waiting(done, failed, progress))
        self._link.outbox.put(Call(function, arguments, progress is not None))

    def end(self, *, kill: bool) -> None:
        """End the process: at once, or after the calls made so far. None of their callbacks will run."""
        link, self._link = self._link, None
        self._waiting.clear()
        if link:
            link.end(kill=kill)

    def _receive(self, link: _WorkerProcess, reply: Reply | None) -> None:
        if link is not self._link:
            return
        if reply is None:
            orphans = list(self._waiting)
            self.end(kill=True)
            self.lost.emit()
            for waiting in orphans:
                waiting.failed("The process doing this ended unexpectedly. Memory may have run out.")
        elif reply.kind == "progress":
            if report := self._waiting[0].progress:
                report(*reply.value)
        else:
            waiting = self._waiting.popleft()
            if callback := waiting.done if reply.kind == "done" else waiting.failed:
                callback(reply.value)
