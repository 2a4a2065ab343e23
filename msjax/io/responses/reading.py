"""From a file of response data to an FRF."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

from msjax._text import some
from msjax._types import FilePath
from msjax.frf.bode_weights import WEIGHTS
from msjax.frf.frf import FRF
from msjax.io.readers.formats.detection import detect_format, guarded, in_file, read_variables
from msjax.io.readers.formats.xlsx import read_sheets
from msjax.io.readers.names import listing
from msjax.io.readers.reading import check_options
from msjax.io.readers.tables.table import join_quoted
from msjax.io.readers.tables.text import open_text
from msjax.io.readers.variables import ReadError
from msjax.io.responses.arrays import sweep_in
from msjax.io.responses.columns import Column, relabelled
from msjax.io.responses.entries import sweep_of
from msjax.io.responses.loudspeaker import MAGNITUDE_UNITS, named_by_suffix, with_starred_remarks
from msjax.io.responses.sweep import assemble, caution, weighted
from msjax.io.responses.text_columns import columns_of
from msjax.io.responses.text_tables import Table, find_tables
from msjax.io.responses.touchstone import is_touchstone, read_touchstone
from msjax.io.responses.uff import read_uff_responses
from msjax.io.saved import load

# Convention: a limit of 256 MiB, as a table is held in memory at several times its size.
_MAX_TEXT_BYTES = 2**28


def read_frf(
    path: FilePath,
    entries: str | Sequence[str] | None = None,
    *,
    columns: Sequence[str] | None = None,
    table: str | int | None = None,
    weight: Literal["absolute", "relative", "auto"] = "auto",
    decimal: str | None = None,
    encoding: str | None = None,
) -> FRF:
    r"""Read a frequency response from a table, or from a UFF 58, Touchstone, MAT or NPZ file.

    Whatever had to be assumed, such as a missing unit, causes a warning. Nothing is unpickled.

    This is a workflow: it needs concrete values.

    Args:
        path: The file. A table may be text with any suffix, or XLSX. A loudspeaker's .frd or .zma
            file needs no header.
        entries: The responses to read, by the name of an entry such as "S21", of a variable, or of
            an output or an input. By default all.
        columns: For a table with unclear names: "old=new" for the columns that matter, with the old
            name or number; or a new name for every column; or the old names of some.
        table: If the file has several tables, the number of one from 1, or the name of a
            workbook's sheet.
        weight: How the errors vary if the file has no standard errors, as in `FRF.from_response`.
            "auto" also uses the coherence, if the file has that.
        decimal: The decimal mark, "." or ",", for a table that leaves it open.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.

    Returns:
        The FRF. Its `inputs` and `outputs` are the channels' names, and its `notes` say what was
        left out and how the lines are weighted.

    Raises:
        ValueError: For a damaged file or an ambiguity. The message names the option that settles
            it.
        ImportError: If the format needs an extra that is not installed.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("cell.csv").write_text("freq/kHz,Re(Z),-Im(Z)\n1,60,5\n2,58,3\n")
        >>> frf = ms.read_frf("cell.csv")
        >>> print(frf.outputs, frf.omega / (2 * np.pi), frf.response[:, 0, 0])
        ('Z',) [1000. 2000.] [60.-5.j 58.-3.j]
    """
    source = Path(path)
    check_options(None, None, decimal, encoding)
    if weight not in WEIGHTS:
        raise ValueError(f'`weight` is {weight!r}; give "absolute", "relative" or "auto"')
    if source.suffix.lower() == ".json":
        saved = load(source)
        if not isinstance(saved, FRF):
            raise ValueError(
                f"{path} holds a {type(saved).__name__}: give an FRF, such as frf.json"
            )
        if entries or columns or table:
            raise ValueError(f"{path} is a saved FRF, which has no `entries`, `columns` or `table`")
        if weight != "auto":
            caution(f"{path} is a saved FRF with weights of its own, so `weight` was not used.")
        return saved
    with in_file(source):
        kind = detect_format(source)
        if kind == "text":
            kind = "Touchstone" if is_touchstone(source, encoding) else kind
        if table is not None and kind not in ("text", "XLSX"):
            raise ReadError(f"a {kind} file has no `table`; pick responses with `entries`")
        if columns and kind in ("UFF", "Touchstone"):
            caution(f"A {kind} file states what its numbers are, so `columns` was not used.")
        with guarded(kind):
            if kind == "Touchstone":
                sweep = read_touchstone(source, encoding)
            elif kind == "UFF":
                sweep = read_uff_responses(source, encoding)
            elif kind in ("text", "XLSX"):
                sweep = sweep_of(_table_columns(source, kind, columns, table, decimal, encoding))
            else:
                variables = read_variables(source, kind, decimal, encoding)
                sweep = sweep_in(variables, columns, entries is not None)
        try:
            matrix = assemble(sweep, entries)
            del sweep  # The weights of a large table need its memory.
            return weighted(matrix, weight)
        except ValueError as error:
            raise ReadError(str(error)) from None


def _table_columns(
    path: Path,
    kind: str,
    names: Sequence[str] | None,
    wanted: str | int | None,
    decimal: str | None,
    encoding: str | None,
) -> list[Column]:
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise ReadError(
            f"it is larger than {_MAX_TEXT_BYTES >> 20} MiB; if it is a response, save it as NPZ "
            "or MAT"
        )
    suffix = path.suffix.lower()

    def tables_in(texts: Iterable[str]) -> list[Table]:
        lines = enumerate(texts, 1)
        return find_tables(with_starred_remarks(lines) if suffix in MAGNITUDE_UNITS else lines)

    if kind == "XLSX":
        sheets, wanted, decimal = read_sheets(path, wanted), None, "."
        found = [(name, x) for name, lines in sheets.items() for x in tables_in(lines)]
    else:
        with open_text(path, encoding) as stream:
            found = [("", x) for x in tables_in(join_quoted(stream))]
    table = _the_table([x for x in found if x[1].named] or found, wanted)
    columns = columns_of(table, decimal)
    if names:
        return relabelled(columns, names)
    return named_by_suffix(columns, suffix, table.above) if suffix in MAGNITUDE_UNITS else columns


def _the_table(found: list[tuple[str, Table]], wanted: str | int | None) -> Table:
    if not found:
        raise ReadError(
            "found no rows of numbers; save a table with one frequency to a line, and with its "
            "units in the header and not in the cells"
        )
    if wanted is None and len(found) == 1:
        return found[0][1]
    if str(wanted).isdigit() and 1 <= int(str(wanted)) <= len(found):
        return found[int(str(wanted)) - 1][1]
    places = [name or f"line {table.lines[0]}" for name, table in found]
    raise ReadError(
        f"it holds {some(len(found), 'table')} of responses, at {listing(places)}; "
        f"choose with `table`, by its {'name' if found[0][0] else 'number from 1'}"
    )
