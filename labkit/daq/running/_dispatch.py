"""The threads that talk to actuators, so that a slow one holds up neither the samples nor another."""

import queue
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from labkit.daq._hardware import Actuator, Backend

_CLOSE_TIMEOUT = 5.0  # s


def _run[Result](job: Callable[[], Result], future: Future[Result]) -> None:
    try:
        future.set_result(job())
    except BaseException as error:
        future.set_exception(error)


def submit[Result](device: Actuator, job: Callable[[], Result]) -> Future[Result]:
    """Do `job` on the device's own thread or, if it has none, at once."""
    future: Future[Result] = Future()
    if isinstance(device, ThreadedActuator) and threading.current_thread() is not device.worker:
        device.worker.jobs.put((job, future))
    else:
        _run(job, future)
    return future


class Worker(threading.Thread):
    """Does jobs in turn. Python's executors refuse work once the program ends, when it is needed most."""

    def __init__(self) -> None:
        super().__init__(name="labkit actuator", daemon=True)
        self.jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()

    def run(self) -> None:
        while item := self.jobs.get():
            _run(*item)


class ThreadedActuator(Actuator):
    """An actuator whose every call is made on one worker thread."""

    def __init__(self, device: Actuator, worker: Worker) -> None:
        self._device, self.worker = device, worker

    def problems(self) -> list[str]:
        return submit(self, self._device.problems).result()

    def open(self) -> None:
        submit(self, self._device.open).result()

    def read(self) -> float | None:
        return submit(self, self._device.read).result()

    def write(self, value: float) -> None:
        submit(self, lambda: self._device.write(value)).result()

    def close(self) -> None:
        submit(self, self._device.close).result(_CLOSE_TIMEOUT)


def _connection(device: Actuator, backend: Backend) -> Hashable | None:
    if hasattr(device, "connection") and isinstance(device.connection, Hashable):
        declared: Hashable | None = device.connection
        return declared
    if isinstance(device, tuple(getattr(backend, "actuators", {}).values())):
        return None
    return type(device).__module__.partition(".")[0]


@contextmanager
def threaded(backend: Backend, devices: Mapping[str, Actuator]) -> Iterator[dict[str, Actuator]]:
    """The devices, with one thread for each of their connections."""
    connections = {name: _connection(device, backend) for name, device in devices.items()}
    workers = {key: Worker() for key in connections.values() if key is not None}
    for worker in workers.values():
        worker.start()
    try:
        yield {
            name: device if (key := connections[name]) is None else ThreadedActuator(device, workers[key])
            for name, device in devices.items()
        }
    finally:
        for worker in workers.values():
            worker.jobs.put(None)
