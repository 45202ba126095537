"""Feeds the measurements to the process that follows them, and keeps what comes back."""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np
from PySide6.QtCore import QObject, Signal

from labkit.daq import Rig
from labkit.daq._internal import get_nominal
from labkit.data import Recording
from labkit.gui._envelope import Envelope
from labkit.gui._remote import Remote
from labkit.gui._session import Session
from labkit.gui.run._follow import AngleEstimate, FollowHost, LivePrediction
from labkit.gui.run._strips import HISTORY, PREDICTED, RESIDUAL

_BACKLOG = 120_000  # rows; beyond them the oldest go unseen by the model, which then starts again
_NONE = "Needs the rig's machine, or a physical model"


class Overlay(QObject):
    """`levels` holds each modelled output's alarm level, and is empty until a model is following."""

    changed = Signal()
    alarmed = Signal(str)
    """The words of each alarm as it begins."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._session, self._remote = session, Remote(self, FollowHost)
        self._backlog: deque[Recording] = deque()
        self._serial = 0
        self.envelope = Envelope((), HISTORY)
        self.levels: dict[str, float] = {}
        self.alarms: list[tuple[str, str]] = []
        self.residual = np.nan
        self.angle: AngleEstimate | None = None
        self.angle_remark = ""
        self._following = self._stopping = False
        session.bench.changed.connect(self._restart)

    def start(self, rig: Rig) -> None:
        """Follow with the session's model; the load angle comes from it if it can, or else from the rig."""
        model, call = self._session.model, self._remote.call
        physical = model is not None and model.dynamics.estimator == "generator"
        machine = model if physical else rig.nominal if get_nominal(rig) else None
        self.stop()
        source = (
            f"Estimated with the {'physical model' if physical else 'nominal machine'}" if machine else _NONE
        )
        self.angle_remark = "Preparing the filter…" if machine else source
        self._following = bool(model or machine)
        if self._following:
            signals, ready = list(rig.measurements), partial(self._ready, self._serial)
            call(FollowHost.use_model, model, rig.acquisition.rate, signals, done=ready, failed=self._refused)
            call(FollowHost.use_machine, machine, done=lambda _: self._remark(source), failed=self._remark)
        self.changed.emit()

    def stop(self) -> None:
        self._serial += 1
        self._backlog.clear()
        self.levels, self.alarms, self.residual, self.angle = {}, [], np.nan, None
        self.envelope, self.angle_remark, self._following = Envelope((), HISTORY), "", False

    def feed(self, rows: Recording, *, stopping: bool) -> None:
        """Take the next rows. A shutdown is faster than any training run, so it raises no alarm."""
        if stopping != self._stopping:
            self._send()
            self._stopping = stopping
        if self._following and len(rows):
            self._backlog.append(rows)
            while len(self._backlog) > 1 and sum(map(len, self._backlog)) > _BACKLOG:
                self._backlog.popleft()
        if not self._remote.busy:
            self._send()

    def _send(self) -> None:
        if blocks := list(self._backlog):
            self._backlog.clear()
            time = np.concatenate([block.time for block in blocks])
            joined = replace(blocks[-1], time=time, values=np.vstack([block.values for block in blocks]))
            seen = partial(self._seen, self._serial, self._stopping)
            self._remote.call(FollowHost.feed, joined, done=seen, failed=self._refused)

    def _restart(self) -> None:
        """The alarms of one recording do not outlast it."""
        if self._following:
            self._send()
            self._remote.call(FollowHost.reset, done=lambda _: self.alarms.clear(), failed=self._refused)

    def _ready(self, serial: int, levels: dict[str, float]) -> None:
        if serial == self._serial:
            self.levels = levels
            self.envelope = Envelope(
                [name + end for end in (PREDICTED, RESIDUAL) for name in levels], HISTORY
            )
            self.changed.emit()

    def _remark(self, text: str) -> None:
        self.angle_remark = text

    def _refused(self, text: str) -> None:
        self._session.notices.error(f"The model cannot follow this bench. {text}")
        self.angle = None
        if self._session.model:
            self._session.follow(None)

    def _seen(
        self, serial: int, stopping: bool, seen: tuple[LivePrediction | None, AngleEstimate | None]
    ) -> None:
        if serial != self._serial:
            return
        prediction, angle = seen
        self.angle = angle or self.angle
        if prediction:
            before, self.alarms = {kind for kind, _ in self.alarms}, [] if stopping else prediction.alarms
            if len(prediction.time):
                self.envelope.add(prediction.time, prediction.values)
                self.residual = float(np.abs(prediction.values[-10:, len(self.levels) :]).max())
            for kind, words in self.alarms:
                if kind not in before:
                    self.alarmed.emit(words)
