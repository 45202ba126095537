"""How an identification method declares itself. This module must stay quick to import."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, cast

from labkit._arguments import argument
from labkit._typing import Progress
from labkit.errors import InputError

if TYPE_CHECKING:
    from labkit.data import Recording
    from labkit.ident.fitting._training import Fit, Training
    from labkit.ident.model._dynamics import Dynamics


def loaded[Thing](thing: Thing | str) -> Thing:
    """The object itself, or the one that the text `module:name` names."""
    return cast(Thing, resolve_name(thing)) if isinstance(thing, str) else thing


@dataclass(frozen=True)
class Option:
    """One setting of a method: a keyword of `identify`, a command-line option and a field in the GUI.

    Parameters
    ----------
    name : str
        The keyword.
    kind : {int, float, str, pathlib.Path}
        The type of the value. labkit checks a number against `low` and `high`. It passes any other value to
        the method unchecked.
    label : str
        The caption in the GUI.
    help : str
        One or two sentences, which say what happens if the option is left out.
    low, high : float, optional
        The limits. An `int` may equal them, and a `float` must lie between them.
    unit : str, optional
        The unit of a number, such as ``"Hz"``.
    choices : callable or str, optional
        ``choices()`` returns the texts that the GUI offers in a list. Text of the form ``"module:name"`` is
        imported on first use.
    """

    name: str
    kind: type[int] | type[float] | type[str] | type[Path]
    label: str
    help: str
    low: float = -math.inf
    high: float = math.inf
    unit: str = ""
    choices: Callable[[], Iterable[str]] | str | None = None

    def offered(self) -> tuple[str, ...]:
        """Return the texts to choose from, or nothing if the user types the value."""
        return () if self.choices is None else tuple(loaded(self.choices)())

    def parse(self, text: str) -> Any:
        """Convert what a user typed.

        Parameters
        ----------
        text : str
            From the command line or a field of the GUI.

        Returns
        -------
        int, float, str, pathlib.Path or None
            The checked value, or None if `text` is blank.
        """
        if not (text := text.strip()):
            return None
        try:
            value = self.kind(text)
        except ValueError:
            value = text
        self.check(value)
        return value

    def check(self, value: Any) -> None:
        """Raise `InputError` if the option takes a number and `value` is not one within the limits.

        Parameters
        ----------
        value : object
            What the user gave.
        """
        if self.kind is int:
            if (
                isinstance(value, Integral)
                and not isinstance(value, bool)
                and self.low <= int(value) <= self.high
            ):
                return
            wanted = "a whole number" + self._limits(", from {} to {}", ", {} or more", ", {} or less")
        elif self.kind is float:
            if isinstance(value, Real) and self.low < float(value) < self.high:
                return
            wanted = "a number" + self._limits(" between {} and {}", " above {}", " below {}")
        else:
            return
        unit = f", in {self.unit}" if self.unit else ""
        raise InputError(f"{argument(self.name)} is {value!r}. Give {wanted}{unit}, or leave it out.")

    def _limits(self, both: str, lower: str, upper: str) -> str:
        limits = [f"{limit:g}" for limit in (self.low, self.high) if math.isfinite(limit)]
        if len(limits) == 1:
            return (lower if math.isfinite(self.low) else upper).format(*limits)
        return both.format(*limits) if limits else ""


ORDER = Option("order", int, "Order", "The number of states. Default: from the data.", 1, 50)
RULES = Option("rules", int, "Rules", "The number of rules. Default: from the data.", 1, 100)
RATE = Option("rate", float, "Rate, S/s", "The model's sample rate. Default: from the data.", 0, unit="Hz")
MARKOV = Option("markov", int, "Markov parameters", "The number of Markov parameters.", 2, 10_000)
FREQUENCY = Option("frequency", float, "Mains, Hz", "The mains frequency.", 0, unit="Hz")
SEED = Option("seed", int, "Seed", "The same seed gives the same model.", 0)


@dataclass(frozen=True, kw_only=True)
class Signals:
    """The signals of a method that uses whichever of them each file has.

    Parameters
    ----------
    required : tuple of str
        One or more signals that every file must have.
    optional : tuple of str
        The signals that are read where a file has them.
    choose : callable or str
        ``choose(recordings)`` returns the model's inputs and outputs, given the training recordings. It is
        called if the user leaves both at their defaults.
    applies : callable or str, optional
        ``applies(recording, inputs, outputs)`` says whether the model can simulate a recording that has all
        its signals. A recording that it cannot simulate still reaches the fit, but is not scored.
    complete : callable or str, optional
        ``complete(recording, inputs, outputs, settings)`` returns the recording with any input that the
        method can rebuild. `settings` holds the method's options in `identify`, and the ``summary`` of the
        model's dynamics in `validate`.
    steady : tuple of str, optional
        A short table of these signals lists steady states, such as an open-circuit curve. It reaches the fit
        as a recording with no time, and is not scored.
    """

    required: tuple[str, ...]
    optional: tuple[str, ...]
    choose: "Callable[[Sequence[Recording]], tuple[Sequence[str], Sequence[str]]] | str"
    applies: "Callable[[Recording, Sequence[str], Sequence[str]], bool] | str | None" = None
    complete: "Callable[..., Recording] | str | None" = None
    steady: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Method:
    """An identification method. The command line, the GUI and the model file all read this declaration.

    To add a method, pass it to `register_method`, or name it in an entry point of the group
    ``labkit.methods``. What its models show and export is declared by its `Dynamics`.

    Parameters
    ----------
    name : str
        The value of `identify`'s ``method``.
    description : str
        One sentence that helps a user to choose.
    fit : callable or str
        ``fit(training, progress)`` takes a `Training` and returns a `Fit`. Text of the form
        ``"module:name"`` is imported on first use, here and in `dynamics`.
    dynamics : type or str
        The subclass of `Dynamics` that `fit` returns. Model files find it by its ``kind``.
    options : tuple of Option, optional
        The settings that `fit` reads, besides the seed. Any other is refused.
    signals : Signals, optional
        For a method that chooses its own signals.
    needs_excitation : bool, optional
        Refuse an input or output that never moves beyond its noise.
    has_baseline : bool, optional
        Score a linear model of the same runs beside this method's model.
    candidate_error : str, optional
        What the error of each candidate in the fit's diagnostics means, for the report.
    """

    name: str
    description: str
    fit: "Callable[[Training, Progress], Fit] | str"
    dynamics: "type[Dynamics] | str"
    options: tuple[Option, ...] = ()
    signals: Signals | None = None
    needs_excitation: bool = True
    has_baseline: bool = True
    candidate_error: str = "The error is by cross-validation on the training runs. Compare within a round."
