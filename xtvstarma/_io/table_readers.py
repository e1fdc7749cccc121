"""`read_csv` and `from_table`: tables, in files or in memory, as station-by-time Datasets."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import pandas as pd
import xarray as xr

from .._numerics import checks
from .._numerics.checks import InputError, listing, warn
from .._numerics.progress import Progress
from .column_headings import is_key_heading, matches_heading
from .dataframe_input import frame_table
from .header_detection import StatedLayout
from .input_files import Archives, Decoder, InputFile, Location, NoSeriesError, find_files
from .read_options import ReadOptions, one_or_more
from .reader_checks import report_changes, report_codes, require_names_found, require_one_unit
from .series_joining import join_series
from .station_metadata import StationList
from .station_naming import with_station_ids
from .table_series import TableSeries, read_series
from .text_tables import TableParser


class _FailedFile(NamedTuple):
    """A file that could not be read, which may be only a note or a list among the data."""

    name: str
    error: InputError
    headings: Sequence[Hashable] | None  # None if the file could not be read as far as those

    @property
    def is_table(self) -> bool:
        return any(is_key_heading(str(x)) for x in self.headings or ())

    def loses_data(self, variables: Collection[Hashable]) -> bool:
        """Return whether it is a damaged file of these variables, and not about something else."""
        if isinstance(self.error, NoSeriesError):
            return False
        return self.headings is None or any(
            matches_heading(x, y) for x in variables for y in self.headings
        )


def _read_files(
    sources: Sequence[InputFile],
    decoder: Decoder,
    parser: TableParser,
    options: ReadOptions,
    station_list: StationList | None,
) -> list[TableSeries]:
    """Return the series of each file, leaving out with a warning those that hold no data."""
    parts = []
    failures = []
    variables = set(options.values or ())
    with Progress(None, unit="files") as bar:
        bar.begin("reading", len(sources))
        for source in sources:
            headings = None
            try:
                layout, data = parser.layout(decoder.read(source), source.name)
                headings = layout.names
                parts.append(read_series(layout.whole_table(data), options, station_list))
                if parts[1:] and parts[-1].times.identical(parts[-2].times):
                    # Files that share one index object save memory, and are aligned only once.
                    parts[-1].times = parts[-2].times
                variables.update(parts[-1].columns if parts[-1].melted else parts[-1].values)
            except InputError as error:
                failures.append(_FailedFile(source.name, error, headings))
                if len(sources) == 1 or failures[-1].loses_data(variables):
                    raise
                error.__traceback__ = None  # The traceback would keep the file's text in memory.
            bar.advance()
    if not failures:
        return parts
    # The error of a table says more than that of a note beside it.
    reason = max(failures, key=lambda x: (x.loses_data(variables), x.is_table))
    if not parts or reason.loses_data(variables):
        raise reason.error
    names = listing(os.path.basename(x.name) for x in failures)
    warn(f"{len(failures)} of {len(sources)} files were left out: {names}. For one: {reason.error}")
    return parts


def _read_station_list(
    stations: Location | pd.DataFrame | None, options: ReadOptions, decoder: Decoder
) -> StationList | None:
    if stations is None:
        return None
    names = {"station": options.station, "lat": options.lat, "lon": options.lon}
    return StationList.of(stations, decoder, **names, decimal=options.number_format.decimal)


def _build_dataset(
    parts: list[TableSeries],
    options: ReadOptions,
    station_list: StationList | None,
    *,
    from_file: bool,
) -> xr.Dataset:
    require_names_found(parts, options)
    parts = with_station_ids(parts, options, station_list, from_file)
    require_one_unit(parts)
    result = join_series(parts, station_list, all_columns=options.values is None)
    report_changes(parts, options, result)
    return result


def _has_non_ascii_text(ds: xr.Dataset) -> bool:
    """Return whether any name or text in the result could have been spoilt by a wrong encoding."""
    texts = [x.values.tolist() for x in ds.coords.values() if x.dtype.kind == "U"]
    return not repr([list(ds.variables), texts]).isascii()


def from_table(
    frame: pd.DataFrame,
    values: Hashable | Sequence[Hashable] | None = None,
    *,
    stations: pd.DataFrame | None = None,
    station: Hashable | None = None,
    time: Hashable | Sequence[Hashable] | None = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
    name: str = "value",
    missing: object = (),
    replace: Mapping[Any, float | Mapping[Any, float | None] | None] | None = None,
    where: Mapping[Any, object] | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> xr.Dataset:
    """Turn a long or wide DataFrame or GeoDataFrame into a Dataset that is ready to fit.

    A long table has a row for each station and time. A wide one has a column for each station,
    or a column for each date. A table of one station has a column for each variable.

    Parameters
    ----------
    frame : pandas.DataFrame or geopandas.GeoDataFrame
    values : name or list of names, optional
        The columns to read. By default, all that hold numbers.
    stations : DataFrame or GeoDataFrame, optional
        Each station's id and position, where ``frame`` lacks them.
    station, lat, lon : name, optional
        Columns, where their names are not the usual ones. Letter case does not matter. In a file,
        they may also be labels above the table, as "Gauge No." is in ``Gauge No.: 7000101``.
    time : name or list of names, optional
        The time's column; or several, as ``[date, clock]`` or ``[year, month, day, hour]``.
    name : str
        The variable's name, for a wide table. Giving it confirms that the columns are stations.
    missing : value or list, optional
        Further marks of a gap, such as -9999 or "M".
    replace : dict, optional
        Codes and the values that they stand for, such as ``{"T": 0}``; or such a dict for each
        column, as in ``{"rain": {-1: 0}}``.
    where : dict, optional
        Columns and their accepted values, such as ``{"flag": [0, 1]}``. Other rows are gaps.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
    date_format : str, optional
        How text spells numbers and dates. They are needed only where the table is ambiguous, and
        an error then asks for them.

    Returns
    -------
    xarray.Dataset
        On (station, time). Columns that describe the stations become coordinates.

    Examples
    --------
    >>> import pandas as pd
    >>> import xtvstarma as tv
    >>> rain = pd.DataFrame({"Date": ["2024-01-01", "2024-01-02"], "007": [1, 2], "012": [0, 4]})
    >>> places = pd.DataFrame({"id": ["012", "007"], "lat": [52, 53], "lon": [-8, -7]})
    >>> tv.from_table(rain, stations=places, name="rain").lat.values
    array([53., 52.])
    """
    options = ReadOptions.of(locals())
    table = frame_table(frame, "The table")
    station_list = _read_station_list(stations, options, Decoder())
    return _build_dataset(
        [read_series(table, options, station_list)], options, station_list, from_file=False
    )


def read_csv(
    path: Location | Iterable[Location],
    values: Hashable | Sequence[Hashable] | None = None,
    *,
    stations: Location | pd.DataFrame | None = None,
    station: Hashable | None = None,
    time: Hashable | Sequence[Hashable] | None = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
    name: str = "value",
    missing: object = (),
    replace: Mapping[Any, float | Mapping[Any, float | None] | None] | None = None,
    where: Mapping[Any, object] | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    skiprows: int = 0,
    columns: Sequence[Hashable] | None = None,
) -> xr.Dataset:
    """Read tables from text files, as weather services and spreadsheets write them.

    The encoding, the delimiter, the decimal mark, the header's line and the spelling of the dates
    are found from each file. A station's id and position come from a column, the lines above the
    table or ``stations``; its id may also be the file's name. The files of one station are joined
    in time. Ids stay text, with their leading zeros.

    What you state is never guessed. With ``sep`` and ``time``, the header is the line that holds
    the names that you gave, or there is none if you give ``columns``; the rows are the lines
    below it, down to the last that has a time.

    Parameters
    ----------
    path : path, folder, pattern or URL, or a list of them
        Files may be gzipped, and a zip archive counts as a folder. Among several files, those
        that lack the values are left out, with a warning.
    stations : path, DataFrame or GeoDataFrame, optional
        Each station's id and position, where the files lack them.
    values, station, time, lat, lon, name, missing, replace, where, decimal, dayfirst, date_format
        As in `from_table`.
    sep, encoding : str, optional
        The delimiter and the encoding, where they are found wrongly.
    skiprows : int
        Lines to pass over first, where titles are taken for the header.
    columns : list of names, optional
        A name for each column, where a file has no header or a poor one.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import xtvstarma as tv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for site, lat in ("hill", 52.5), ("shore", 53.0):
    ...         text = f"Lat {lat} Lon -7.5\\n\\nDate;Rain\\n30.01.2024;1,5\\n31.01.2024;T\\n"
    ...         _ = pathlib.Path(folder, f"{site}.csv").write_text(text)
    ...     ds = tv.read_csv(folder, "Rain", replace={"T": 0})
    >>> ds.Rain.sel(station="shore").values, ds.lat.values
    (array([1.5, 0. ]), array([52.5, 53. ]))
    """
    options = ReadOptions.of(locals())
    skip = checks.whole_number("skiprows", skiprows)
    names = None if columns is None else one_or_more(columns)
    stated = StatedLayout(sep, names, options.time or (), options.values or (), date_format)
    decoder = Decoder(encoding)
    parser = TableParser(stated, skip)
    with Archives() as archives:
        found = find_files(path, archives)
        sources = [x for x in found if not x.is_file(stations)] or found
        several_files = not (isinstance(path, str | os.PathLike) and found[0].named_by_user)
        options = dataclasses.replace(
            options, several_files=several_files, renamed=columns is not None
        )
        try:
            station_list = _read_station_list(stations, options, decoder)
            parts = _read_files(sources, decoder, parser, options, station_list)
            result = _build_dataset(parts, options, station_list, from_file=True)
        except InputError as error:
            if decoder.guesses and not str(error).isascii():
                error.add_note(decoder.guesses[0])
            raise
    if _has_non_ascii_text(result):
        decoder.report()
    report_codes(result, options)
    return result
