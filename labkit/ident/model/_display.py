"""What a model can show or hand over, as plain data for the report, the GUI and the exports."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from labkit._typing import Array, Indices
from labkit._words import aligned

type Tone = Literal["good", "warn", "bad", "plain"]


@dataclass(frozen=True)
class Table:
    """A table of text that describes a model.

    Parameters
    ----------
    title : str
        The heading.
    header : sequence of str
        The columns' names.
    rows : sequence of sequence of str
        Each row has one cell for each entry of `header`.
    caption : str, optional
        A sentence or two that help to read it.
    tones : sequence of {"good", "warn", "bad", "plain"}, optional
        The colour of each row's status.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    tones: Sequence[Tone] = ()

    def __str__(self) -> str:
        return aligned([self.header, *self.rows])


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve of a `Chart`.

    Parameters
    ----------
    label : str
        Its entry in the legend.
    x, y : ndarray, shape (points,)
        The coordinates.
    style : {"line", "dash", "dot"}, optional
        A solid line, a dashed one, or separate points.
    """

    label: str
    x: Array
    y: Array
    style: Literal["line", "dash", "dot"] = "line"


@dataclass(frozen=True, eq=False)
class Chart:
    """Curves that describe a model, such as a saturation curve.

    Parameters
    ----------
    title : str
        The heading.
    x_label, y_label : str
        With their units.
    curves : sequence of Curve
        They share the axes.
    log_x : bool, optional
        Draw the x axis on a logarithmic scale.
    caption : str, optional
        A sentence or two that help to read it.
    """

    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_x: bool = False
    caption: str = ""


@dataclass(frozen=True)
class Assessment:
    """The goodness of fit of a model's structure to its training runs.

    Parameters
    ----------
    verdict : {"fits", "approximate", "does not fit"}
        With "does not fit", every use of the model carries a warning.
    reason : str
        In whole sentences.
    """

    verdict: Literal["fits", "approximate", "does not fit"]
    reason: str


@dataclass(frozen=True, eq=False)
class FuzzyRules:
    """Rules with Gaussian membership functions.

    Parameters
    ----------
    premises : tuple of str
        The names of the premise variables.
    centres, widths : ndarray, shape (rules, premises)
        The mean and standard deviation of each membership function.
    activations : callable
        ``activations(u, x)`` gives each rule's weight along a trajectory, shaped (samples, rules).
    serves : ndarray of int, shape (rules,), optional
        The output of each rule. By default every rule serves all outputs.
    """

    premises: tuple[str, ...]
    centres: Array
    widths: Array
    activations: Callable[[Array, Array], Array]
    serves: Indices | None = None


@dataclass(frozen=True, eq=False)
class ExportForm:
    """One step of a model as C and MATLAB source, with the numbers that the source reads.

    Parameters
    ----------
    name : str
        Stored as ``form`` in a MATLAB file.
    parameters : mapping of str to ndarray or float
        C reads a parameter ``A`` as ``p_A``, and MATLAB as ``m.parameters.A``. The first index of a
        three-dimensional array is the last in MATLAB.
    c : str
        Defines ``static void step(const double *x, const double *u, double *next, double *y)``. It may use
        the constants ``STATES``, ``INPUTS``, ``OUTPUTS`` and ``p_dt``.
    matlab : str
        Defines ``function [next, y] = advance(m, x, u)``.
    linear_equilibrium : bool, optional
        The equilibrium state is an affine function of the inputs. Otherwise it is searched for.
    """

    name: str
    parameters: Mapping[str, Array | float]
    c: str
    matlab: str
    linear_equilibrium: bool = False

    @classmethod
    def affine(cls, M: Array, order: int) -> Self:
        """The form of a linear model.

        Parameters
        ----------
        M : ndarray, shape (states + outputs, states + inputs + 1)
            The matrix of (x[k+1], y[k]) = M (x[k], u[k], 1).
        order : int
            The number of states.

        Returns
        -------
        ExportForm
        """
        n = order
        blocks = {"A": M[:n, :n], "B": M[:n, n:-1], "e": M[:n, -1], "C": M[n:, :n], "D": M[n:, n:-1]}
        return cls("affine", {**blocks, "f": M[n:, -1]}, *sources("affine"), linear_equilibrium=True)


def sources(name: str, package: str = "labkit.ident.export") -> tuple[str, str]:
    """The C and the MATLAB text of `name` in a package's folder `sources`."""
    return source(f"{name}.c", package), source(f"{name}.m", package)


def source(file: str, package: str = "labkit.ident.export") -> str:
    from importlib.resources import files

    return (files(package) / "sources" / file).read_text(encoding="utf-8")
