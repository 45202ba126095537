"""The main window: its top bar, its pages, and the ways to stop."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import QByteArray, QEvent, QObject, QSettings, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QIcon, QKeyEvent, QKeySequence, QShortcut
from PySide6.QtWidgets import (
    QApplication,
    QDialog,
    QGridLayout,
    QMainWindow,
    QSizePolicy,
    QSplitter,
    QStackedWidget,
    QWidget,
)

from labkit._typing import StrPath
from labkit.daq import Status
from labkit.daq._internal import plan_text, rig_text
from labkit.gui._charts import Charts
from labkit.gui._controls import for_gui
from labkit.gui._plot_tools import PlotTools
from labkit.gui._session import Session
from labkit.gui._theme import ASSETS, theme
from labkit.gui._widgets import Label, Line, Segments, boxed, button, column, menu_button, row, set_look
from labkit.gui.identify._page import IdentifyPage
from labkit.gui.model._page import ModelPage
from labkit.gui.run._page import RunPage
from labkit.gui.sensors._page import SensorsPage
from labkit.gui.setup._page import SetupPage

_PAGES = ("Set up", "Sensors", "Run", "Identify", "Model")
_STATES = {
    "ready": ("Connecting…", "muted"),
    "checking": ("Checking…", "info-text"),
    "watching": ("○ Watching, not recording", "muted"),
    "moving": ("● Moving to {run}", "info-text"),
    "settling": ("● Settling for {run}", "info-text"),
    "manual": ("● Manual control", "info-text"),
    "recording": ("● Recording {run}", "good-text"),
    "securing": ("▲ Going to the safe state", "warn-text"),
}


class _EscapeFilter(QObject):
    """While recording, Esc closes an open menu or dialog, or else stops. No dialog can shut out STOP."""

    def __init__(self, window: MainWindow) -> None:
        super().__init__(window)
        self._window = window

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if isinstance(event, QKeyEvent) and event.key() == Qt.Key.Key_Escape and isinstance(watched, QWidget):
            if event.type() == QEvent.Type.KeyPress:
                self._escape(watched.window())
            event.accept()
            return True  # or the same press could close a menu and then reach the page behind it
        if isinstance(watched, QDialog) and event.type() == QEvent.Type.Polish:  # at Show, Qt would hide it
            watched.setWindowModality(Qt.WindowModality.NonModal)
        return False

    def _escape(self, focused: QWidget) -> None:
        if popup := QApplication.activePopupWidget():
            popup.close()
        elif isinstance(focused, QDialog) and focused.isVisible():
            focused.reject()
        else:
            self._window.stop("Esc was pressed")


class MainWindow(QMainWindow):
    """`memory` keeps the layout, the theme and the recent files."""

    def __init__(self, memory: QSettings) -> None:
        super().__init__()
        theme.apply(str(memory.value("theme", "")))
        self.session = session = Session(self, memory)
        self.setup, self.run = SetupPage(session), RunPage(session)
        self.sensors = SensorsPage(session, self.setup.checks.ask_tare)
        self.identify = IdentifyPage(session)
        self.model = ModelPage(session, self.identify)
        self._pages = QStackedWidget()
        for page in (self.setup, self.sensors, self.run, self.identify, self.model):
            self._pages.addWidget(page)
        self._way_to_stop = _EscapeFilter(self)
        self._stopping = self._closing = self._may_close = False
        layers = self._layers()
        self.setCentralWidget(
            boxed(column(self._top_bar(), session.notices.urgent, layers, spacing=0, grow=layers))
        )
        self.model.serve(self.run.scope.model.menu())
        self.setWindowIcon(QIcon(str(ASSETS / "labkit.svg")))
        self.setAcceptDrops(True)
        for charts in self.findChildren(Charts):
            PlotTools(charts, session)
        self._restore()

        for number, name in enumerate(_PAGES, 1):
            QShortcut(QKeySequence(f"Ctrl+{number}"), self, partial(self._turn_to, name))
        session.page_wanted.connect(self._called_to)
        self.sensors.calibrated.connect(self._connect_again)
        session.rig.changed.connect(self._rig_changed)
        session.bench.changed.connect(self._mode_changed)
        session.bench.updated.connect(self._show_state)
        session.bench.ended.connect(self._ended)
        session.bench.refused.connect(session.notices.error)
        session.bench.accepted.connect(partial(session.notices.clear, "outcome"))

    def open(
        self, rig: StrPath | None = None, plan: StrPath | None = None, model: StrPath | None = None
    ) -> None:
        """Load the files, or the simulated bench and the standard plan, and start watching."""
        session, opened = self.session, True
        for draft, path, text in (
            (session.rig, rig, partial(rig_text, "sim")),
            (session.plan, plan, plan_text),
        ):
            if path is None:
                draft.start(text())
            elif session.attempt(draft.open, Path(path)):
                session.remember(draft.noun, Path(path))
            else:
                draft.start("")  # nothing may stand in for a file that was asked for
            opened &= draft.value is not None
        session.new_campaign()
        if model is not None:
            self.model.open(Path(model), live=True)
        self._called_to("Run" if opened else "Set up")

    def last_bench(self) -> tuple[Path | None, Path | None]:
        """The files of the rig and the plan that were open at the last close, where they still exist."""
        stored = (str(self.session.memory.value(f"last/{noun}", "")) for noun in ("rig", "plan"))
        rig, plan = (Path(name) if name and Path(name).is_file() else None for name in stored)
        return rig, plan

    def go(self, page: str) -> None:
        number = _PAGES.index(page)
        self.tabs.buttons[number].setChecked(True)
        if number != self._pages.currentIndex():
            self._pages.setCurrentIndex(number)
            self._pages.setFocus()  # or it would land on a button, for the space bar to press
        self._watch()

    def stop(self, reason: str) -> None:
        bench = self.session.bench
        if bench.mode != "recording":
            self.session.notices.post(
                "stop", "info", "labkit is not driving the machine, so it has nothing to stop."
            )
        else:
            bench.stop(reason)
            self._stopping = True
            self.go("Run")  # a person may now be told what to turn

    def quit(self) -> None:
        """Close through the safe state, without asking about changes that are not saved."""
        self._may_close = True
        self.close()

    def closeEvent(self, event: QCloseEvent) -> None:
        session = self.session
        if session.bench.mode == "recording":
            event.ignore()
            self._closing = True
            self.stop("the GUI was closed")
            session.notices.post("stop", "warn", "The GUI will close once the machine is in its safe state.")
        elif session.job.writing:
            event.ignore()
            QTimer.singleShot(200, self, self.close)  # a file is half written
        elif self._may_close or not (session.rig.edited or session.plan.edited or self.model.unsaved):
            self._store()
            self.run.timer.stop()
            session.close()
        else:
            event.ignore()
            last = partial(self.model.after_saving, self.quit)
            session.after_saving(session.rig, partial(session.after_saving, session.plan, last))

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self.stop("Esc was pressed")

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: QDropEvent) -> None:
        for path in (Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()):
            if path.suffix.lower() == ".json" and path.name != "campaign.json":
                self.model.open(path, live=self.run.isVisible())
            else:
                self.identify.sources.add_path(path)
                self.go("Identify")

    def _layers(self) -> QGridLayout:
        """Messages and progress lie over a corner of the page, so that no control moves under the pointer."""
        layers = QGridLayout()
        layers.setSpacing(0)
        layers.addWidget(self._pages, 0, 0, 3, 2)
        for number, part in enumerate((self.session.notices, self.session.job), 1):
            part.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
            layers.addWidget(part, number, 1)
        layers.setRowStretch(0, 1)
        layers.setColumnStretch(0, 2)
        layers.setColumnStretch(1, 3)
        return layers

    def _top_bar(self) -> QWidget:
        self.tabs = Segments(_PAGES, look="tab")
        self.tabs.chosen.connect(lambda number: self._turn_to(_PAGES[number]))
        self.simulated = Label("SIMULATED · NO REAL MACHINE", "simulated")
        self._name, self.state = Line(look="strong"), Line()
        self.state.setFixedWidth(180)
        themes = {
            name.capitalize(): partial(self.use_theme, name) for name in ("light", "dark", "as the system")
        }
        self.stop_button = button("STOP  (Esc)", partial(self.stop, "STOP was pressed"), "stop")
        logo = Label()
        logo.setPixmap(QIcon(str(ASSETS / "labkit.svg")).pixmap(24, 24))
        parts = logo, Label("labkit", "brand"), self.tabs, None, self._name, self.simulated, self.state
        bar = row(*parts, menu_button("Theme", themes, "link"), self.stop_button, spacing=12)
        bar.setContentsMargins(14, 0, 8, 0)
        bar.setAlignment(self.simulated, Qt.AlignmentFlag.AlignVCenter)
        return boxed(bar, "bar")

    def use_theme(self, name: str) -> None:
        self.session.memory.setValue("theme", name)
        theme.apply(name)

    def _turn_to(self, page: str) -> None:
        self.session.notices.clear_good()
        self.go(page)

    def _called_to(self, page: str) -> None:
        self.go(page)
        if page == "Set up":
            self.setup.show_problem()

    def _watch(self) -> None:
        """Connect when live signals are in view, and so never to an address that is half typed."""
        session, rig = self.session, self.session.rig.value
        if (
            session.bench.mode == "idle"
            and self._pages.currentWidget() in (self.run, self.sensors)
            and not self._closing
        ):
            session.notices.clear("connection")
            if rig:
                session.bench.watch(rig)
            else:
                fix = {"Show them": partial(self._called_to, "Set up")}
                session.notices.post(
                    "connection", "alarm", "The rig has errors, so it is not connected.", fix
                )

    def _rig_changed(self) -> None:
        session = self.session
        if session.rig.value != session.bench.rig:
            session.bench.release()
        if session.rig.value:
            session.notices.clear("connection")
        self._show_state()
        self._watch()

    def _connect_again(self) -> None:
        self.session.bench.release()
        self._watch()

    def _mode_changed(self) -> None:
        session, application = self.session, QApplication.instance()
        assert application is not None
        driving = session.bench.mode == "recording"
        set_look(self.stop_button, "stop-armed" if driving else "stop")
        if driving:
            self._stopping = False
            application.installEventFilter(self._way_to_stop)
            session.notices.clear("stop", "ending", "outcome", "connection")
        else:
            application.removeEventFilter(self._way_to_stop)
        self._show_state()

    def _show_state(self) -> None:
        session, status = self.session, self.session.bench.status
        if session.bench.mode in ("idle", "borrowed"):
            text, look = (
                ("Checking…", "info-text") if session.bench.mode == "borrowed" else ("Not connected", "muted")
            )
        else:
            text, look = _STATES.get(status.state, ("", "muted"))
        self.state.say(text.format(run=status.run or ""), look)
        if status.state == "securing" and any(prompt.urgent for prompt in status.prompts):
            self.go("Run")
        simulated, name = session.simulated, str(session.rig.table.get("name", ""))
        self.simulated.setVisible(simulated)
        self._name.setText(name)
        self.setWindowTitle(
            " – ".join(filter(None, ["SIMULATED" * simulated, name.replace("[*]", "*"), "labkit"]))
        )

    def _ended(self, mode: str, status: Status, failed: bool) -> None:
        session = self.session
        if mode == "watching":
            session.notices.post(
                "connection", "alarm" if failed else "info", status.ending, {"Connect": self._watch}
            )
            return
        if mode == "recording":
            self._report(status, failed)
        closing, self._closing = self._closing, False
        if closing and status.safe is not False:
            if self.close():
                return
        else:
            self._may_close = False
        self._watch()  # also behind a question about unsaved changes, which may be cancelled

    def _report(self, status: Status, failed: bool) -> None:
        session = self.session
        session.notices.clear("stop", *["danger"] * (status.safe is True))
        self.run.log.tell(for_gui(status.ending))
        if status.takes:
            session.remember("campaign", session.folder)
        if status.safe is False:
            session.notices.post("danger", "danger", status.ending)
            QApplication.alert(self)
            QApplication.beep()
        else:
            level = "good" if not failed else "info" if self._stopping else "alarm"
            session.notices.post("ending", level, status.ending)
        if failed and status.takes and not self._stopping:
            self.run.scope.pause.setChecked(True)  # what led to the abort must not scroll away

    def _restore(self) -> None:
        memory, room = self.session.memory, self.screen().availableGeometry()
        self.resize(min(1440, room.width()), min(900, room.height()))
        if room.height() <= 900:  # the title bar needs room too
            self.setWindowState(Qt.WindowState.WindowMaximized)
        if isinstance(geometry := memory.value("geometry"), QByteArray):
            self.restoreGeometry(geometry)
        for each in self.findChildren(QSplitter):
            if isinstance(state := memory.value(f"layout/{each.objectName()}"), QByteArray):
                each.restoreState(state)

    def _store(self) -> None:
        memory = self.session.memory
        memory.setValue("geometry", self.saveGeometry())
        for each in self._pages.findChildren(QSplitter):
            memory.setValue(f"layout/{each.objectName()}", each.saveState())
        for draft in (self.session.rig, self.session.plan):
            memory.setValue(f"last/{draft.noun}", str(draft.path or ""))
        memory.sync()
