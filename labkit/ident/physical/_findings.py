"""What a physical fit found, as stored in the model file and as told to the user."""

import math
from html import escape
from typing import TYPE_CHECKING, Literal

from labkit._words import aligned, listed
from labkit.ident.model._records import Record

if TYPE_CHECKING:
    import pandas as pd

TOLERANCE = 0.1
"""A parameter is determined if its whole interval lies within this fraction of its value."""
type Verdict = Literal["fits", "approximate", "does not fit"]


class Estimate(Record):
    """One parameter with its 95% confidence interval.

    Attributes
    ----------
    name, symbol, unit, meaning : str
        Such as ``xd1``, ``x'd``, ``pu`` and ``d-axis transient reactance``.
    value : float
        The estimate, in `unit`.
    low, high : float or None
        The interval. It is None if the structure does not fit.
    determined : bool
        Whether the runs hold the whole interval within 10% of the value.
    remark : str
        Why the parameter is not determined.
    sheet : float or None
        The data sheet's value.
    decided_by : {"data", "sheet", "both", "fixed"} or None
        What the value rests on, if the data sheet states it or it was held fixed.
    """

    name: str
    symbol: str
    unit: str
    meaning: str
    value: float
    low: float | None
    high: float | None
    determined: bool
    remark: str = ""
    sheet: float | None = None
    decided_by: Literal["data", "sheet", "both", "fixed"] | None = None

    def cells(self) -> tuple[str, str, str, str]:
        """Symbol, value with unit, interval and status for a table, in as many digits as mean something."""
        if self.decided_by == "fixed":
            return self.symbol, f"{self.value:g} {self.unit}".rstrip(), "none", "held fixed"
        status = "determined" if self.determined else f"undetermined: {self.remark}"
        if self.low is None or self.high is None:
            return self.symbol, f"({self.value:.3g} {self.unit}".rstrip() + ")", "none", status
        width = max(
            min(self.high - self.low, abs(self.value) or math.inf), (self.high - self.low) / 100, 1e-5
        )
        digits = max(1 - math.floor(math.log10(width)), 0)
        value, low, high = (f"{number:.{digits}f}" for number in (self.value, self.low, self.high))
        return self.symbol, f"{value} {self.unit}".rstrip(), f"{low} to {high}", status

    def __str__(self) -> str:
        return "{} = {}, 95% interval {}, {}".format(*self.cells())


class Findings(Record):
    """A machine's parameters, and how well its structure fits. ``findings["xd"]`` is one `Estimate`.

    Attributes
    ----------
    verdict : {"fits", "approximate", "does not fit"}
        The goodness of fit.
    reason : str
        The same in whole sentences.
    frequency_assumed : bool
        Whether the mains frequency was not known, which leaves H and Kd undetermined.
    parameters : tuple of Estimate
        Those of the machine, and then the calibration of its inputs.

    Examples
    --------
    >>> interval = {"value": 3.1, "low": 3.0, "high": 3.2, "determined": True}
    >>> H = Estimate(name="H", symbol="H", unit="s", meaning="inertia constant", **interval)
    >>> print(Findings(verdict="fits", reason="", frequency_assumed=False, parameters=(H,))["H"])
    H = 3.10 s, 95% interval 3.00 to 3.20, determined
    """

    verdict: Verdict
    reason: str
    frequency_assumed: bool
    parameters: tuple[Estimate, ...]

    def __getitem__(self, name: str) -> Estimate:
        return {estimate.name: estimate for estimate in self.parameters}[name]

    def __contains__(self, name: object) -> bool:
        return any(estimate.name == name for estimate in self.parameters)

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [
            ("", "value", "95% interval", ""),
            *(e.cells() for e in self.parameters),
        ]
        if not any(estimate.decided_by for estimate in self.parameters):
            return rows
        sheet = [("data sheet", "decided by")]
        sheet += [("" if e.sheet is None else f"{e.sheet:g}", e.decided_by or "") for e in self.parameters]
        return [(*row[:3], *more, row[3]) for row, more in zip(rows, sheet, strict=True)]

    def table(self) -> str:
        """Every parameter with its interval, as text."""
        return aligned(self._rows())

    def to_frame(self) -> "pd.DataFrame":
        """A table with a row for each parameter, by name, and a column for each attribute of `Estimate`."""
        import pandas as pd

        rows = [estimate.model_dump() for estimate in self.parameters]
        return pd.DataFrame(rows, columns=list(Estimate.model_fields)).set_index("name")

    def undetermined(self) -> str:
        """A sentence on what the data cannot determine; empty if there is nothing."""
        symbols = [e.symbol for e in self.parameters if not e.determined and e.decided_by != "fixed"]
        return f"These runs do not determine {listed(symbols)} to within {TOLERANCE:.0%}." if symbols else ""

    def __str__(self) -> str:
        return f"{self.reason}\n{self.table()}"

    def _repr_html_(self) -> str:
        header, *rows = self._rows()
        lines = [
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in [("th", header), *(("td", row) for row in rows)]
        ]
        return f"<p>{escape(self.reason)}</p><table>{''.join(lines)}</table>"
