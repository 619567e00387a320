"""Size limits, each checked before the work that it guards, and errors of damaged files."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

MAX_TEXT_BYTES = 2**27
MAX_WORKBOOK_BYTES = 2**28
MAX_ARRAY_BYTES = 2**31
MAX_CELLS = 20_000_000
MAX_COLUMNS = 10_000

_ADVICE = "Store data of this size as netCDF or Zarr, and read them with chunks='auto'."


def check_size(size: float, limit: float, what: str) -> None:
    """Refuse `what`, of `size` bytes, if it is above the limit."""
    if size > limit:
        raise ValueError(
            f"{what} is {size / 2**20:,.0f} MiB, above the limit of {limit / 2**20:,.0f} MiB. "
            + _ADVICE
        )


def check_cells(cells: int, columns: int) -> None:
    """Refuse a table with too many cells or columns."""
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"a row has {columns:,} cells, above the limit of {MAX_COLUMNS:,}. "
            "Each signal must be a column, not a row."
        )
    if cells > MAX_CELLS:
        raise ValueError(f"the table has more cells than the limit of {MAX_CELLS:,}. {_ADVICE}")


def check_archive(path: Path, limit: int) -> list[str]:
    """Refuse a zip archive that expands beyond the limit, and list its members."""
    with parsing("zip archive"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    # zipfile stops at the declared size, so a false one cannot get past this.
    check_size(sum(member.file_size for member in members), limit, "its expanded size")
    return [member.filename for member in members]


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn the many errors that a library raises on a damaged file into one ValueError."""
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"it is damaged, cut short or not a valid {kind} ({cause}).") from error
