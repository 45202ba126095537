"""Every channel of the rig on one line, with what it reads now."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from PySide6.QtWidgets import QGridLayout, QLineEdit, QWidget

from labkit._sensors.layout import STATOR_CHANNELS
from labkit.daq._internal import ChannelState
from labkit.gui._draft import channel_units
from labkit.gui._fields import Field, value_at
from labkit.gui._session import Session
from labkit.gui._units import Scale
from labkit.gui._widgets import (
    MARKS,
    Bar,
    DropDown,
    Label,
    Line,
    Scroll,
    boxed,
    button,
    row,
    set_look,
    set_tip,
)

_HEADER = ("Channel", "Source", "Scale", "", "Offset", "Raw", "Value", "Range used", "Health", "")
_NEARLY_FULL = 0.9  # of the range


class ChannelRow:
    """A change counts on Enter, or when the field is left. The bench then connects again."""

    def __init__(self, session: Session, name: str, calibrate: Callable[[str], object]) -> None:
        self._draft, self._name = session.rig, name
        self.source = DropDown()
        self.source.setEditable(True)
        self.source.setInsertPolicy(DropDown.InsertPolicy.NoInsert)
        self.source.setMinimumWidth(140)
        self.source.activated.connect(lambda _: self._commit("source"))
        typed = self.source.lineEdit()
        assert typed is not None
        self.entries = {"source": typed, "scale": QLineEdit(), "offset": QLineEdit()}
        for key, entry in self.entries.items():
            entry.setAccessibleName(f"{key.capitalize()} of {name}")
            entry.editingFinished.connect(partial(self._commit, key))
        self.raw, self.value, self._bar, self.share, self.health = (
            Label(),
            Label(look="strong"),
            Bar(),
            Label(),
            Line(),
        )
        self.unit = Label(look="hint")
        self.calibrate = button("Calibrate…", partial(calibrate, name), "link")
        sized = (self.entries["scale"], self.entries["offset"], self.raw, self.value, self._bar, self.share)
        for widget, width in zip(sized, (72, 72, 92, 100, 40, 40), strict=True):
            widget.setFixedWidth(width)
        used = boxed(row(self._bar, self.share, spacing=4))
        self.widgets: Sequence[QWidget] = (
            Label(name, "strong"),
            self.source,
            sized[0],
            self.unit,
            *sized[1:4],
            used,
            self.health,
            self.calibrate,
        )

    def _field(self, key: str) -> Field:
        return Field(key=("channels", self._name, key), shape="text" if key == "source" else "number")

    def _commit(self, key: str) -> None:
        field = self._field(key)
        self._draft.set(field.key, field.read(self.entries[key].text()), reshaped=True)

    def show_settings(self, *, editable: bool) -> None:
        self.unit.setText(channel_units(self._draft, self._name)["unit/V"])
        for key, entry in self.entries.items():
            field = self._field(key)
            if not (entry.hasFocus() and entry.isModified()):
                entry.setText(field.show(value_at(self._draft.table, field.key)))
            if rig := self._draft.value:
                entry.setPlaceholderText(field.show(getattr(rig.channels[self._name], key)))
            problem = self._draft.problems.get(field.key, "")
            shown = self.source if key == "source" else entry
            set_look(shown, "invalid" if problem else "")
            set_tip(shown, problem)
            shown.setEnabled(editable)

    def offer(self, sources: Mapping[str, Sequence[str]]) -> None:
        """List the inputs that were found for this kind of channel."""
        kind, text = value_at(self._draft.table, ("channels", self._name, "kind")), self.source.currentText()
        self.source.offer(
            sources.get(kind or "voltage") or [name for each in sources.values() for name in each]
        )
        self.source.setEditText(text)

    def show_state(self, state: ChannelState | None, *, may_calibrate: bool) -> None:
        self.calibrate.setEnabled(state is not None and may_calibrate)
        self._bar.show_fraction(min(state.share, 1.0) if state and state.share >= 0 else 0.0)
        if state is None or (rig := self._draft.value) is None:
            for label in (self.raw, self.value, self.share, self.health):
                label.setText("–")
            set_look(self.health, "muted")
            return
        alternates, channel = self._name in STATOR_CHANNELS, rig.channels[self._name]
        raw, rms = state.raw.spread if alternates else state.raw.mean, " rms" * alternates
        self.raw.setText(f"{raw:z.3f} {channel.raw_unit}{rms}".replace("-", "−"))
        # To a ten-thousandth of the rated value, which is about what an average is worth.
        scale = Scale(abs(rig.full_reading(self._name)) / 10, rig.unit(self._name))
        self.value.setText(scale.text(state.value / scale.factor) + rms)
        self.share.setText(f"{state.share:.0%}")
        level, words = ("warn", "nearly clips") if state.share > _NEARLY_FULL else ("good", "good")
        level, words = ("alarm", state.fault.removeprefix("is ")) if state.fault else (level, words)
        self.health.setText(f"{MARKS[level]} {words}")
        set_look(self.health, f"{level}-text")


class ChannelTable(Scroll):
    def __init__(self, session: Session, calibrate: Callable[[str], object]) -> None:
        super().__init__()
        self._session, self._make = session, partial(ChannelRow, session, calibrate=calibrate)
        self.rows: dict[str, ChannelRow] = {}
        self._sources: Mapping[str, Sequence[str]] = {}

    def show_settings(self) -> None:
        if (names := self._session.rig.names("channels")) != list(self.rows):
            self.rows, grid = {name: self._make(name) for name in names}, QGridLayout()
            grid.setSpacing(6)
            grid.setColumnStretch(_HEADER.index("Health"), 1)
            lines = [
                [Label(text, "hint") for text in _HEADER],
                *(each.widgets for each in self.rows.values()),
            ]
            for number, widgets in enumerate(lines):
                for place, widget in enumerate(widgets):
                    grid.addWidget(widget, number, place)
            self.fill([grid])
            self.offer(self._sources)
        for each in self.rows.values():
            each.show_settings(editable=self._session.bench.free)

    def offer(self, sources: Mapping[str, Sequence[str]]) -> None:
        self._sources = sources
        for each in self.rows.values():
            each.offer(sources)
