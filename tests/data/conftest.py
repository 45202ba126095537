import pytest

import labkit


@pytest.fixture
def read_text(tmp_path):
    """Read a heading and rows, each of which `row` makes from its number."""

    def read(heading, row=None, *, rows=30, after="", written_in="utf-8", **options):
        lines = [heading] * bool(heading) + [row(k) for k in range(rows if row else 0)]
        path = tmp_path / "run.csv"
        path.write_bytes(("".join(f"{line}\n" for line in lines) + after).encode(written_in))
        return labkit.read(path, labkit.ReadOptions(**options))

    return read
