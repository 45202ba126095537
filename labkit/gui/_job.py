"""A long job's progress, with the button that cancels it."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from labkit.gui._notices import Notices
from labkit.gui._remote import Remote
from labkit.gui._widgets import GAP, Bar, Line, boxed, button, column, row


class JobBar(QWidget):
    """Shows while its job runs. Cancel ends the process, so it works even inside a compiled loop."""

    changed = Signal()
    """`running` may have changed."""

    def __init__(self, remote: Remote, notices: Notices) -> None:
        super().__init__()
        self._remote, self._notices = remote, notices
        self.stage, self._bar = Line(), Bar()
        self.cancel = button("Cancel", self._cancel)
        progress = column(None, self.stage, self._bar, None, spacing=4)
        line = row(progress, self.cancel, spacing=16, grow=progress)
        line.setContentsMargins(12, 6, GAP, 6)
        frame = boxed(line, "quiet")
        frame.setObjectName("floating")
        outside = row(frame)
        outside.setContentsMargins(0, 0, GAP, GAP)
        self.setLayout(outside)
        self.hide()

    @property
    def running(self) -> bool:
        return self._remote.busy

    @property
    def writing(self) -> bool:
        return self.running and not self.cancel.isEnabled()

    def run[Result](
        self,
        stage: str,
        function: Callable[..., Result],
        *arguments: object,
        done: Callable[[Result], object],
        failed: Callable[[str], object] | None = None,
        reports: bool = False,
        writes: bool = False,
    ) -> None:
        """Jobs take turns. One that `reports` gets a `progress` callback; one that `writes` must end."""
        self._notices.clear("outcome")
        if not self.running:
            self._show(stage, 0.0)
            self._bar.setMaximum(0)
        self.cancel.setEnabled(not writes and (self.cancel.isEnabled() or not self.running))
        self._remote.call(
            function,
            *arguments,
            done=partial(self._finish, done),
            failed=partial(self._finish, failed or self._notices.error),
            progress=self._show if reports else None,
        )
        self._update()

    def _show(self, stage: str, fraction: float) -> None:
        self.stage.setText(stage)
        self._bar.setMaximum(1000)
        self._bar.show_fraction(fraction)

    def _update(self) -> None:
        self.setVisible(self.running)
        self.changed.emit()

    def _finish(self, callback: Callable[..., object], value: object) -> None:
        self._update()
        callback(value)

    def _cancel(self) -> None:
        self._remote.end(kill=True)
        self._update()
        self._notices.post("outcome", "info", "Cancelled.")
