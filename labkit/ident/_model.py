"""The one model type that every method returns, and the functions that take a model or its file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from labkit._plot import AxesArray, AxesLike
from labkit._typing import StrPath
from labkit._words import aligned, listed
from labkit.data import ReadOptions, Recording
from labkit.data._internal import Source, html_table
from labkit.ident._model_file import read_model, save_model
from labkit.ident.model._data import ModelData
from labkit.ident.model._linearize import Linearization, linearize
from labkit.ident.model._records import score_table
from labkit.ident.model._stepper import Stepper


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ModelData):
    """A dynamic model with the evidence for it. `identify` and `load_model` return one.

    Print it for its structure, its scores and the error to expect.

    Attributes
    ----------
    method : str
        The method that identified it.
    inputs, outputs : tuple of str
        The signals' names, in the order of every array.
    rate : float
        The model's sample rate in hertz.
    dynamics : Dynamics
        The equations.
    units : mapping of str to str
        By signal; empty if unknown.
    columns : mapping of str to str
        The column that each signal was mapped to. Later files are read alike.
    nameplate : Nameplate or None
        The bases by which the training files were converted to per unit.
    reading : StoredReadOptions
        The other `ReadOptions` of the training files, such as `units` and the rig's `channels`.
    baseline : Dynamics or None
        A linear model of the same runs, whose scores stand beside this one's.
    trained_range : mapping of str to (float, float)
        The lowest and highest value of each signal in the training runs.
    typical : mapping of str to float
        The median of each signal in the training runs.
    visited : tuple of tuple of float
        The combinations of inputs in the training runs, as fractions of the trained range.
    noise : mapping of str to float
        The standard deviation of each signal's sensor noise, at `rate`.
    wideband_noise : mapping of str to float
        The RMS of what each output's training samples held above half of `rate`.
    residuals : mapping of str to float
        The RMS free-run error of each output on the training runs, at `rate`.
    expected_error : mapping of str to float
        The RMS free-run error of each output to expect on a new run, at `rate`. It is empty if the method
        does no cross-validation.
    expected_from : {"runs", "blocks"} or None
        What that cross-validation left out: whole runs, or blocks within them.
    scores : tuple of Score
        One for each run and output, with `run`, `output`, `held_out`, `mse`, `fit` (percent), `linear_mse`
        and `linear_fit`.
    sources : tuple of Origin
        The name, role, length, rate and fingerprint of each recording.
    diagnostics : Diagnostics
        The method's intermediate results, for the report.
    notes : tuple of str
        What a user of the model should know.

    Examples
    --------
    >>> campaign = labkit.read("datasets/example")
    >>> model = labkit.identify(campaign, method="linear", order=3)
    >>> model.simulate(campaign["test"]).names
    ('P', 'Q')
    >>> round(model.linearize(Pm=0.6).swing.frequency)
    1
    """

    def save(self, path: StrPath, *, force: bool = False) -> Path:
        """Write the model as JSON.

        Parameters
        ----------
        path : path
            The file to write.
        force : bool, optional
            Replace an existing file.

        Returns
        -------
        pathlib.Path
        """
        return save_model(self, path, force=force)

    def simulate(
        self,
        source: Source,
        *,
        init: float | None = None,
        band: bool = False,
        options: ReadOptions | None = None,
    ) -> Recording:
        """Predict the outputs for a recording's inputs. This is `labkit.simulate` on this model.

        Parameters
        ----------
        source : path, Recording or DataFrame
            The inputs, and perhaps the measured outputs.
        init : float, optional
            The seconds of measured outputs that set the initial state.
        band : bool, optional
            Add the limits of the 95% prediction band.
        options : ReadOptions, optional
            How to read the file.

        Returns
        -------
        Recording
            One row of outputs for each row of `source`. Read its `notes`.
        """
        from labkit.ident.evidence._prediction import predict

        return predict(self, source, init, band, options)

    def linearize(self, point: Mapping[str, float] | None = None, /, **inputs: float) -> Linearization:
        """Find the small-signal model and its modes at an operating point.

        Parameters
        ----------
        point : mapping of str to float, optional
            Inputs whose names are no Python identifiers, such as ``{"valve 1": 0.3}``.
        **inputs : float
            Inputs by name, such as ``Pm=0.6``. Any other takes its median in the training runs.

        Returns
        -------
        Linearization
            About the equilibrium under these inputs.
        """
        return linearize(self, {**(point or {}), **inputs})

    def stepper(self, point: Mapping[str, float] | None = None, /, **inputs: float) -> Stepper:
        """Prepare the model to be advanced one sample at a time.

        Parameters
        ----------
        point : mapping of str to float, optional
            Inputs whose names are no Python identifiers.
        **inputs : float
            The operating point, as for `linearize`.

        Returns
        -------
        Stepper
            At the equilibrium under these inputs.
        """
        return Stepper(self, {**(point or {}), **inputs})

    def plot(self, *, ax: AxesLike = None) -> AxesArray:
        """Draw the step responses, beside those of the linear model.

        Each input rises from its median by a tenth of its trained range.

        Parameters
        ----------
        ax : matplotlib Axes or an array of them, optional
            One for each output and input. By default a new figure is made.

        Returns
        -------
        ndarray of Axes, shape (outputs, inputs)
        """
        from labkit.ident.evidence._steps import plot_steps

        return plot_steps(self, ax)

    def __str__(self) -> str:
        scores = aligned(score_table(self.scores)) if self.scores else ""
        parts = (f"{self._title}: {self.dynamics.describe()}", scores, "\n".join(self._findings))
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        caption = f"{self._title}: {self.structure}"
        parts = [html_table(caption, score_table(self.scores), [*self._findings, *self.notes])]
        parts += [html_table(table.title, [table.header, *table.rows]) for table in self.dynamics.tables()]
        return "".join(parts)

    @property
    def _title(self) -> str:
        signals = f"{listed(self.outputs)} from {listed(self.inputs)}"
        return f"{self.method.capitalize()} model of {signals} at {self.rate:.6g} S/s"

    @property
    def _findings(self) -> list[str]:
        from labkit.ident.evidence._accuracy import accuracy, expectation

        if not self.scores:
            return []
        grade, sentence = accuracy(self, self.scores)
        return [sentence, expectation(self)] if self.expected_error and grade != "untested" else [sentence]


def load_model(path: StrPath) -> Model:
    """Read a model file.

    Parameters
    ----------
    path : path
        A JSON file that `Model.save` wrote, or a hand-written descriptor model (``.toml``).

    Returns
    -------
    Model

    Examples
    --------
    >>> path = labkit.identify("datasets/example", method="linear", order=3).save("model.json")
    >>> labkit.load_model(path).order
    3
    """
    return Model(**vars(read_model(path)))


def as_model(model: Model | StrPath) -> Model:
    return model if isinstance(model, Model) else load_model(model)


def simulate(
    model: Model | StrPath,
    source: Source,
    *,
    init: float | None = None,
    band: bool = False,
    options: ReadOptions | None = None,
) -> Recording:
    """Predict the outputs for a recording's inputs, by a free run.

    Parameters
    ----------
    model : Model or path
        The model, or its file.
    source : path, Recording or DataFrame
        The inputs, and perhaps the measured outputs, at any sample rate.
    init : float, optional
        Measured outputs are read for this many seconds, to set the initial state. The default is 50 samples
        at the model's rate. Without outputs, with 0, and after a long gap, the run starts in equilibrium.
    band : bool, optional
        Add the limits of the 95% prediction band, named as in ``P_low`` and ``P_high``. The band is for the
        measured samples, so it includes the sensor noise.
    options : ReadOptions, optional
        How to read the file.

    Returns
    -------
    Recording
        One row for each row of `source`. Rows are NaN inside a long gap and after the model has diverged.
        The `notes` say where the run leaves the trained range. A note that begins "Do not rely on" says that
        the prediction should not be trusted; it depends on no measured output after the initial window.

    Examples
    --------
    >>> campaign = labkit.read("datasets/example")
    >>> model = labkit.identify(campaign, method="linear", order=3)
    >>> labkit.simulate(model, campaign["test"], init=1.0).values.shape
    (2000, 2)
    """
    return as_model(model).simulate(source, init=init, band=band, options=options)
