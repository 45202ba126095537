"""Parquet files, through pyarrow."""

from pathlib import Path

from labkit.data._limits import check_columns, check_unpacked
from labkit.data._options import ReadOptions
from labkit.data.formats._frame import frame_table
from labkit.data.formats._table import DataTable, build_missing_library_error, damaged


def parquet_tables(path: Path, options: ReadOptions) -> list[DataTable]:
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise build_missing_library_error(path, "is a Parquet file", "pyarrow", "export it as CSV") from None

    with path.open("rb") as stream, damaged(path, "a Parquet file"):
        file = parquet.ParquetFile(stream)
        about, fields = file.metadata, [f for f in file.schema_arrow if not types.is_nested(f.type)]
        check_columns(path, about.num_columns)
        groups = [about.row_group(number) for number in range(about.num_row_groups)]
        check_unpacked(path, sum(max(g.total_byte_size, 8 * g.num_rows * len(fields)) for g in groups))
        # As dictionaries, the words of a column are not copied into every row.
        file = parquet.ParquetFile(stream, metadata=about, read_dictionary=[f.name for f in fields])
        frame = file.read([f.name for f in fields], use_pandas_metadata=True).to_pandas()
        stated = {f.name: (f.metadata or {}).get(b"unit") or (f.metadata or {}).get(b"units") for f in fields}
        units = {name: unit.decode(errors="replace") for name, unit in stated.items() if unit}
        frame.attrs["units"] = units | dict(frame.attrs.get("units", {}))
    return [frame_table(frame, path)]
