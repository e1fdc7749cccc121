"""Find files, here or behind URLs, and read them as text in any usual encoding."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterable
from typing import Any

from .._core.checks import warn

Location = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _file_system(location: str) -> tuple[Any, str]:
    import fsspec

    try:
        return fsspec.core.url_to_fs(location)
    except ImportError as error:
        raise ImportError(
            f"Reading {location} needs another package: {error} For http, install aiohttp."
        ) from error


def find_files(locations: Location | Iterable[Location]) -> list[tuple[str, bool]]:
    """Each file once, and whether it was named outright and not by a folder or a pattern."""
    found: dict[str, bool] = {}
    for location in [locations] if isinstance(locations, str | os.PathLike) else locations:
        name = os.fspath(location)
        system, path = _file_system(name)
        on_web = name.startswith(("http:", "https:"))
        if name.endswith("/") if on_web else system.isdir(path):
            matches = [x["name"] for x in system.ls(path, detail=True) if x["type"] != "directory"]
        elif re.search(r"[*\[]" if on_web else r"[*\[?]", path) and not system.exists(path):
            matches = system.glob(path)
        else:
            found[name] = True
            continue
        if not matches:
            raise FileNotFoundError(
                f"No file was found at {name}. Check the folder or the pattern."
            )
        for match in sorted(matches):
            found.setdefault(system.unstrip_protocol(match) if "://" in name else match, False)
    return list(found.items())


def read_bytes(location: Location) -> bytes:
    system, path = _file_system(os.fspath(location))
    data = system.cat_file(path)
    if data[:2] == b"\x1f\x8b":
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(
                f"{location} is cut off or damaged: {error}. Fetch it again."
            ) from error
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"CDF\x01", b"CDF\x02"):
        raise ValueError(
            f"{location} is a workbook, a zip or a NetCDF file, and not text. Save it as CSV, or "
            "open it with pandas or xarray."
        )
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None


def read_text(location: Location, encoding: str | None = None) -> str:
    """The file's text, with every line ending as a newline."""
    data = read_bytes(location)
    encoding = _marked_encoding(data) or encoding
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise ValueError(
                f"{location}, line {line}, is not valid {encoding}. The file is damaged, or "
                "needs another encoding=."
            ) from error
        text = data.decode("cp1252", errors="replace")
        word = re.findall(r"[^\s,;\"]*$", text[: error.start][-30:])[0]
        word += re.findall(r"^[^\s,;\"]*", text[error.start :][:30])[0]
        warn(
            f"{location} is not UTF-8, so it was read as Windows-1252, which gives {word!r} on "
            f"line {line}. If that is wrong, pass encoding=."
        )
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return text.replace("\ufeff", "").rstrip("\x1a\0")
