"""One table, written in the ways that labs save it. Nothing here uses labkit."""

import datetime
from dataclasses import dataclass

import numpy as np
import pytest

CLOCKS = {
    "clock": ("Time", "%H:%M:%S.%f"),
    "iso": ("Timestamp", "%Y-%m-%dT%H:%M:%S.%f"),
    "day first": ("Date|Time", "%d.%m.%Y|%H:%M:%S.%f"),
    "month first": ("Date|Time", "%m/%d/%Y|%I:%M:%S.%f %p"),
}
TIMES = ("seconds", "milliseconds", "index", "none", *CLOCKS)


@dataclass(frozen=True)
class Form:
    separator: str = ","
    decimal: str = "."
    thousands: str = ""
    number: str = ".5f"
    encoding: str = "utf-8"
    line_end: str = "\n"
    title: tuple[str, ...] = ()
    units: str = "square"  # or round, row, cells, none
    header: bool = True
    trailing: bool = False
    empty_rows: bool = False
    empty_column: bool = False
    quoted: bool = False
    padded: bool = False
    remarks: bool = False
    ending: str = "line end"  # or none, cut, footer
    time: str = "seconds"
    start: datetime.datetime = datetime.datetime(2024, 3, 4, 23, 59, 59, 800_000)


def _number(value, form):
    text = format(value, ("," if form.thousands else "") + form.number)
    return text.translate({ord(","): form.thousands, ord("."): form.decimal})


def _time(row, rate, form):
    if form.time in CLOCKS:
        stamp = form.start + datetime.timedelta(seconds=row / rate)
        return stamp.strftime(CLOCKS[form.time][1]).split("|")
    return {
        "seconds": [f"{row / rate:.6f}".replace(".", form.decimal)],
        "milliseconds": [f"{1000 * row / rate:.10g}".replace(".", form.decimal)],
        "index": [str(row + 1)],
        "none": [],
    }[form.time]


def _heading(names, units, form):
    if form.time in CLOCKS:
        axis = [(name, "") for name in CLOCKS[form.time][0].split("|")]
    else:
        axes = {"seconds": [("time", "s")], "milliseconds": [("time", "ms")], "index": [("Sample", "")]}
        axis = axes.get(form.time, [])
    own = [
        (name, "" if form.units in ("cells", "none") else unit)
        for name, unit in zip(names, units, strict=True)
    ]
    if form.units == "row":
        return [[name for name, _ in axis + own], [unit or "-" for _, unit in axis + own]]
    shape = "{} ({})" if form.units == "round" else "{} [{}]"
    return [[shape.format(name, unit) if unit else name for name, unit in axis + own]]


def write_text(path, names, units, values, rate, form):
    """Write the table, and return its values as they were written."""

    def line(cells, remark):
        cells = [*cells, remark] if form.remarks else list(cells)
        cells[1:1] = [""] * form.empty_column
        cells = [
            f'"{c}"' if form.quoted or form.separator in c else f" {c} " if form.padded else c for c in cells
        ]
        return form.separator.join(cells) + form.separator * form.trailing

    lines = list(form.title)
    if form.time == "index":
        lines.append(f"# Sample rate: {rate:g} Hz")
    if form.header:
        lines += [
            line(cells, text)
            for cells, text in zip(_heading(names, units, form), ("Remark", "-"), strict=False)
        ]
    endings = [f" {unit}" if form.units == "cells" else "" for unit in units]
    for row, numbers in enumerate(values):
        cells = [_number(value, form) + ending for value, ending in zip(numbers, endings, strict=True)]
        lines.append(line([*_time(row, rate, form), *cells], "steady state"))
        if form.empty_rows and row % 7 == 3:
            lines.append(form.separator * (row % 2) * len(names))
    text = form.line_end.join(lines)
    last = line([*_time(len(values), rate, form), *cells], "")
    text += {
        "line end": form.line_end,
        "none": "",
        "cut": form.line_end + last[: last.index(form.separator, 1) + 1],
        "footer": f"{form.line_end * 2}End of log{form.line_end}",
    }[form.ending]
    path.write_bytes(text.encode(form.encoding))
    return np.array([[float(format(value, form.number)) for value in row] for row in values])


def write_stacked(path, names, units, values, rate, form, quality, order, *, by_tag=False):
    """One row for each tag and time. `order` arranges the time, tag, value, quality and unit."""

    def line(*fields):
        cells = [cell for position in order for cell in fields[position]]
        return form.separator.join(f'"{c}"' if form.quoted or form.separator in c else c for c in cells)

    clock = CLOCKS[form.time][0].split("|") if form.time in CLOCKS else ["time"]
    lines = [line(clock, ["TagName"], ["Value"], ["Quality"], ["Unit"])]
    for row, p in sorted(np.ndindex(values.shape), key=lambda at: at[::-1] if by_tag else at):
        value = _number(values[row, p], form)
        lines.append(line(_time(row, rate, form), [names[p]], [value], [quality[row, p]], [units[p]]))
    path.write_bytes(form.line_end.join([*lines, ""]).encode(form.encoding))
    return np.array([[float(format(value, form.number)) for value in row] for row in values])


def write_parquet(path, names, units, values, rate):
    import pandas as pd

    time = pd.Timestamp(Form.start, tz="UTC") + pd.to_timedelta(np.arange(len(values)) / rate, "s")
    frame = pd.DataFrame(values, time, names)
    frame.attrs["units"] = dict(zip(names, units, strict=True))
    frame.to_parquet(path)
    return values


def write_hdf5(path, names, units, values, rate):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w") as file:
        group = file.create_group("run", track_order=True)
        group.attrs["sample_rate"] = rate
        for name, unit, column in zip(names, units, values.T, strict=True):
            group.create_dataset(name, data=column).attrs["units"] = unit
    return values


def write_mdf(path, names, units, values, rate):
    pytest.importorskip("asammdf")
    from asammdf import MDF, Signal

    time = np.arange(len(values)) / rate
    with MDF() as file:
        file.append([Signal(c.copy(), time, u, n) for n, u, c in zip(names, units, values.T, strict=True)])
        file.save(path, overwrite=True, compression=1)
    return values


def write_lvm(
    path, names, units, values, rate, *, x="One", decimal=".", separator="\t", segments=1, headers=True
):
    """`x` is LabVIEW's X_Columns: No, One or Multi."""

    def line(*cells):
        return separator.join(cell.replace(".", decimal) if cell[-1:].isdigit() else cell for cell in cells)

    def tag(name, cells):
        return line(name, *([c for cell in cells for c in (cell, "")] if x == "Multi" else cells))

    lines = ["LabVIEW Measurement" + separator, line("Writer_Version", "2"), line("Reader_Version", "2")]
    lines += [line("Separator", "Tab" if separator == "\t" else "Comma"), line("Decimal_Separator", decimal)]
    lines += [line("Multi_Headings", "Yes" if headers else "No"), line("X_Columns", x)]
    lines += [line("Date", "2024/03/05"), line("Time", "10:15:00.0"), "***End_of_Header***", ""]
    count = len(names)
    for number, rows in enumerate(np.array_split(np.arange(len(values)), segments)):
        if headers or not number:
            began = datetime.datetime(2024, 3, 5, 10, 15) + datetime.timedelta(seconds=rows[0] / rate)
            lines += ["", line("Channels", str(count)), tag("Samples", [str(len(rows))] * count)]
            lines += [tag("Date", ["2024/03/05"] * count), tag("Time", [f"{began:%H:%M:%S.%f}"] * count)]
            lines += [tag("Y_Unit_Label", units), tag("X_Dimension", ["Time"] * count)]
            lines += [
                tag("X0", [f"{rows[0] / rate:.16E}"] * count),
                tag("Delta_X", [f"{1 / rate:.6f}"] * count),
            ]
            labels = [c for name in names for c in ("X_Value", name)] if x == "Multi" else ["X_Value", *names]
            lines += ["***End_of_Header***", separator.join([*labels, "Comment"])]
        for row in rows:
            time, cells = "" if x == "No" else f"{row / rate:.6f}", [f"{value:.6f}" for value in values[row]]
            lines.append(
                line(*([c for cell in cells for c in (time, cell)] if x == "Multi" else [time, *cells]))
            )
    path.write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))
    return np.round(values, 6)


def write_tdms(path, names, units, values, rate, *, segments=1):
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(path) as writer:
        for block in np.array_split(values, segments):
            writer.write_segment(
                [
                    ChannelObject("Run", name, column.copy(), {"wf_increment": 1 / rate, "unit_string": unit})
                    for name, unit, column in zip(names, units, block.T, strict=True)
                ]
            )
    return values


def write_comtrade(path, names, units, values, rate, *, form="ASCII", stamps_only=False):
    """A .cfg and its .dat in the same letter case, or one .cff. There is one status channel, `trip`."""
    kind = {"ASCII": "<i4", "BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}[form]
    offsets = values.mean(axis=0)
    gains = (np.abs(values - offsets).max(axis=0) + 1e-9) / (30_000 if form in ("ASCII", "BINARY") else 2e9)
    counts = np.rint((values - offsets) / gains).astype(kind)
    lines = ["Bench,1,2013", f"{len(names) + 1},{len(names)}A,1D"]
    for n, (name, unit, a, b) in enumerate(
        zip(names, units, gains.tolist(), offsets.tolist(), strict=True), 1
    ):
        lines.append(f"{n},{name},,,{unit},{a!r},{b!r},0,-32767,32767,1,1,P")
    lines += [
        "1,trip,,,0",
        "50",
        *(["0", f"0,{len(values)}"] if stamps_only else ["1", f"{rate},{len(values)}"]),
    ]
    lines += ["05/03/2024,10:15:00.000000"] * 2 + [form, "1", ""]
    records = np.zeros(len(values), [("n", "<u4"), ("t", "<u4"), ("a", kind, (len(names),)), ("d", "<u2")])
    records["n"], records["a"] = np.arange(len(values)) + 1, counts
    records["t"], records["d"] = np.rint(1e6 * np.arange(len(values)) / rate), np.arange(len(values)) % 2
    text = "".join(",".join(map(str, [n, t, *a, d])) + "\r\n" for n, t, a, d in records.tolist())
    configuration, data = "\r\n".join(lines).encode(), text.encode() if form == "ASCII" else records.tobytes()
    if path.suffix == ".cff":
        marks = b"--- file type: CFG ---\r\n", f"--- file type: DAT {form}: {len(data)} ---\r\n".encode()
        path.write_bytes(marks[0] + configuration + marks[1] + data)
    else:
        path.write_bytes(configuration)
        path.with_suffix(".DAT" if path.suffix.isupper() else ".dat").write_bytes(data)
    return counts * gains + offsets


def write_mat(path, names, units, values, rate, *, layout="vectors"):
    from scipy.io import savemat

    time = np.arange(len(values)) / rate
    vectors = {"time": time} | dict(zip(names, values.T, strict=True))
    if layout == "hdf5":
        h5py = pytest.importorskip("h5py")
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, vector in vectors.items():
                file[name] = vector[None]
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return values
    words = {"names": np.array(names, object), "units": np.array(units, object)}
    layouts = {
        "vectors": vectors,
        "structure": {"run": vectors},
        "matrix": {"t": time, "data": values} | words,
        "rows": {"t": time, "data": values.T} | words,
    }
    savemat(path, layouts[layout], do_compression=layout == "vectors")
    return values


def write_xlsx(path, names, units, values, rate, *, margin=0, as_text=False, dated=False):
    from openpyxl import Workbook

    book = Workbook()
    book.active.title = "About"
    book.active.append(["Generator test, bench 2"])
    sheet = book.create_sheet("Data")
    sheet.append([None] * margin + ["Run 4"])
    sheet.append([])
    sheet.append([None] * margin + ["Time", *(f"{n} [{u}]" for n, u in zip(names, units, strict=True))])
    for row, numbers in enumerate(np.round(values, 6).tolist()):
        time = Form.start + datetime.timedelta(seconds=row / rate) if dated else row / rate
        cells = [f"{value:.6f}".replace(".", ",") for value in numbers] if as_text else numbers
        sheet.append([None] * margin + [time, *cells])
    book.save(path)
    return np.round(values, 6)
