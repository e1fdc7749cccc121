"""Turn paths, folders, patterns, zip archives and URLs into UTF-8 text.

`find_files` lists the files, `open_unpacked` downloads and decompresses one, and `Decoder` converts
its bytes to UTF-8 with every line ending in a newline.
"""

from __future__ import annotations

import codecs
import gzip
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from time import sleep
from typing import IO, TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np

from .._numerics.checks import InputError, warn

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


_T = TypeVar("_T")
# The pauses give a passing fault a few seconds to clear, yet a dead server is soon reported.
_RETRY_PAUSES_SECONDS = (0.5, 2.0, 4.0)
_MAX_RETRY_PAUSE_SECONDS = 30.0
# A download fails after this long with no byte. Some services take a minute to prepare a file.
_STALL_SECONDS = 120.0
_MAX_IN_MEMORY_BYTES = 2**25  # A larger download goes to disk.


class NoSeriesError(InputError):
    """A file is not a table of the values wanted. Among several files, it is passed over."""


class InputFile(NamedTuple):
    """One file to read: a local path, a URL, or a member of a zip archive."""

    path: str
    member: str = ""  # the file's name inside the zip archive at ``path``
    named_by_user: bool = True  # False if it was found in a folder or an archive, or by a pattern
    archives: Archives | None = None  # opens the archive, if the file is a member of one

    @property
    def name(self) -> str:
        return f"{self.path}/{self.member}" if self.member else self.path

    def is_file(self, other: object) -> bool:
        """Return whether ``other`` is a path to this file."""
        named = isinstance(other, str | os.PathLike)
        return named and os.path.abspath(cast(str, other)) == os.path.abspath(self.name)


def _is_http(location: str) -> bool:
    return location.lower().startswith(("http:", "https:"))


def _web_options(protocol: str) -> dict[str, object]:
    """Return fsspec's options for a web server.

    Without them, aiohttp ignores proxies and gives a whole download only five minutes.
    """
    import aiohttp
    import fsspec

    stall = aiohttp.ClientTimeout(sock_connect=_STALL_SECONDS, sock_read=_STALL_SECONDS)
    configured = fsspec.config.conf.get(protocol, {}).get("client_kwargs", {})
    return {"client_kwargs": {"trust_env": True, "timeout": stall, **configured}}


def _file_system(location: str) -> tuple[AbstractFileSystem, str]:
    """Return fsspec's file system for a location, and the path within it."""
    import fsspec

    try:
        protocols = re.findall(r"(?:^|::)(https?)://", location)
        return fsspec.core.url_to_fs(location, **{x: _web_options(x) for x in protocols})
    except ImportError as error:
        raise ImportError(
            f"Reading {location} needs another package: {error} For http, install aiohttp."
        ) from error


def _with_retries(url: str, request: Callable[[], _T]) -> _T:
    """Return ``request()``, trying again while a web server is busy, stalls or breaks off."""
    if not _is_http(url):
        return request()
    import aiohttp

    pauses = iter(_RETRY_PAUSES_SECONDS)
    while True:
        try:
            return request()
        except aiohttp.ClientConnectorError as error:
            raise OSError(
                f"{url} cannot be reached: {error}. Check the address and, behind a proxy, the "
                "environment variables http_proxy and https_proxy."
            ) from error
        except aiohttp.ClientResponseError as error:
            if error.status != 429 and error.status < 500:
                raise OSError(
                    f"{url} was refused with HTTP status {error.status}. Check the address, and "
                    "whether it needs a login."
                ) from error
            fault = f"gave HTTP status {error.status}"
            retry_after = error.headers.get("Retry-After", "") if error.headers else ""
        except TimeoutError:
            fault = f"sent nothing for {_STALL_SECONDS:g} s"
            retry_after = ""
        except (aiohttp.ClientPayloadError, aiohttp.ClientConnectionError):
            fault = "was cut off"
            retry_after = ""
        pause = next(pauses, None)
        if pause is None:
            raise OSError(
                f"{url} {fault} on each of {len(_RETRY_PAUSES_SECONDS) + 1} tries. The server is "
                "busy or down: try again later."
            )
        sleep(min(float(retry_after), _MAX_RETRY_PAUSE_SECONDS) if retry_after.isdigit() else pause)


def _open_stored(location: str) -> IO[bytes]:
    """Open a file's bytes as they are stored, without decompressing, in a stream that can seek."""
    if "://" not in location and "::" not in location:
        return open(os.path.expanduser(location), "rb")
    system, path = _file_system(location)
    if not _is_http(location):
        return system.open(path, "rb")

    def download() -> IO[bytes]:
        with ExitStack() as on_failure:
            copy = on_failure.enter_context(tempfile.SpooledTemporaryFile(_MAX_IN_MEMORY_BYTES))
            system.get_file(path, copy)
            copy.seek(0)
            on_failure.pop_all()
            return copy

    return _with_retries(location, download)


class Archives(ExitStack):
    """The zip files of one call. Each is fetched once, and only the one in use is held open."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[str, str] = {}
        self._folder = ""
        self._current: tuple[str, zipfile.ZipFile] | None = None

    def _on_disk(self, location: str) -> str:
        """Return a local path to the archive, downloading it on first use."""
        if "://" in location and location not in self._copies:
            self._folder = self._folder or self.enter_context(tempfile.TemporaryDirectory())
            path = os.path.join(self._folder, str(len(self._copies)))
            with _open_stored(location) as remote, open(path, "wb") as copy:
                shutil.copyfileobj(remote, copy)
            self._copies[location] = path
        return self._copies.get(location, os.path.expanduser(location))

    def open(self, location: str) -> zipfile.ZipFile:
        if self._current and self._current[0] == location:
            return self._current[1]
        if self._current:
            self._current[1].close()
        self._current = None
        self._current = location, self.enter_context(zipfile.ZipFile(self._on_disk(location)))
        return self._current[1]


@contextmanager
def open_unpacked(source: InputFile) -> Iterator[IO[bytes]]:
    """Open a file as a stream of bytes, decompressed if it is gzipped or in a zip archive."""
    try:
        with ExitStack() as stack:
            if source.archives:
                file = stack.enter_context(source.archives.open(source.path).open(source.member))
            else:
                file = stack.enter_context(_open_stored(source.path))
            is_gzipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb")) if is_gzipped else file
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{source.name} is cut off or damaged: {error}. Fetch it again."
        ) from error


Location = str | os.PathLike[str]
_HIDDEN_FILE = re.compile(r"(^|[/\\])(\.[^/\\]*|Thumbs\.db|desktop\.ini)$")


def _expand_location(name: str) -> list[str] | None:
    """Return the files in a folder or under a pattern, or None if ``name`` is one file."""
    system, path = _file_system(name)
    is_folder = name.endswith("/") if _is_http(name) else system.isdir(path)
    # In a URL, a question mark begins the query and is no wildcard.
    wildcard = r"^[^?]*[*\[]" if _is_http(name) else r"[*\[?]"
    if is_folder:
        entries = _with_retries(name, lambda: system.ls(path, detail=True))
    elif re.search(wildcard, path) and not system.exists(path):
        entries = _with_retries(name, lambda: system.glob(path, detail=True)).values()
    else:
        return None
    found = [x["name"] for x in entries if x["type"] != "directory"]
    found = sorted(x for x in found if not _HIDDEN_FILE.search(x))
    if not found:
        raise FileNotFoundError(
            f"No file was found at {name}. Check the folder or the pattern; '**/*.csv' also looks "
            "in the folders below."
        )
    return [system.unstrip_protocol(x) for x in found] if "://" in name else found


def _expand_archive(source: InputFile, archives: Archives) -> Iterator[InputFile]:
    """Yield the members of a zip archive, or else the file itself."""
    if not re.search(r"(?i)\.zip(\?.*)?$", source.path):
        yield source
        return
    try:
        members = sorted(archives.open(source.path).namelist())
    except zipfile.BadZipFile:  # Reading the file later gives a better error than this one.
        yield source
        return
    for member in members:
        if not member.endswith("/") and not _HIDDEN_FILE.search(member):
            yield InputFile(source.path, member, named_by_user=False, archives=archives)


def find_files(locations: Location | Iterable[Location], archives: Archives) -> list[InputFile]:
    """Return each file that the locations stand for once, in the order given."""
    named = [locations] if isinstance(locations, str | os.PathLike) else locations
    if not isinstance(named, Iterable) or hasattr(named, "columns") or hasattr(named, "read"):
        raise TypeError(
            f"Expected a path, a folder, a pattern, a URL or a list of them, not "
            f"{type(locations).__name__}. tv.from_table takes a DataFrame."
        )
    found: dict[str, bool] = {}
    for name in (os.fspath(x) for x in named):
        matches = _expand_location(name)
        if matches is None:
            found[name] = True
        for match in matches or ():
            found.setdefault(match, False)
    files = (InputFile(name, "", named_by_user) for name, named_by_user in found.items())
    sources = [source for file in files for source in _expand_archive(file, archives)]
    if not sources:
        raise FileNotFoundError("No file was given: the list or the archive is empty.")
    return sources


_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_SIGNATURES = (
    b"PK\x03\x04",
    b"\xd0\xcf\x11\xe0",
    b"\x89HDF",
    b"CDF\x01",
    b"CDF\x02",
    b"%PDF",
    b"PAR1",
)
_HTML_PAGE = re.compile(
    rb"\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)*<(!doctype html|html|head|body|title|h1|error)\b",
    re.IGNORECASE | re.DOTALL,
)
_BLOCK_BYTES = 2**22


def _evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark or the zero bytes of UTF-16 show, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even = data[0:400:2]
    odd = data[1:400:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None


def _require_text(data: bytes, where: str) -> None:
    """Refuse a binary file, or a web page that a server sent in place of the data."""
    head = data[:4000].removeprefix(codecs.BOM_UTF8)
    n_controls = len(re.findall(rb"[\1-\10\16-\31]", head))
    looks_binary = n_controls > 4 + len(head) / 100 and not _evident_encoding(data)
    if head.startswith(_BINARY_SIGNATURES) or looks_binary:
        raise NoSeriesError(
            f"{where} is not text, but a workbook, a NetCDF file or the like. Save it as CSV, or "
            "open it with pandas or xarray."
        )
    if _HTML_PAGE.match(head):
        title = re.search(rb"<(?:title|h1|message)[^>]*>\s*([^<]{1,100})", head, re.IGNORECASE)
        called = f", {title[1].decode(errors='replace').strip()!r}," if title else ""
        raise NoSeriesError(
            f"{where} is an HTML page{called} and not data: the server sent an error, a login or "
            "a listing. Open the address in a browser, and use the link to the file itself."
        )


@dataclass
class Decoder:
    """Reads the files of one call, and remembers where it had to guess their encoding."""

    encoding: str | None = None
    remedy: str = "pass encoding="
    guesses: list[str] = field(default_factory=list)

    def _decode_as_cp1252(self, data: bytes, at: int, where: str, line: int) -> str:
        """Decode as Windows-1252, and record a warning that quotes the word at byte ``at``."""
        text = data.decode("cp1252", errors="replace")
        word = re.findall(r"[^\s,;\"]*$", text[max(at - 30, 0) : at])[0]
        word += re.findall(r"^[^\s,;\"]*", text[at : at + 30])[0]
        self.guesses.append(
            f"{where} is not UTF-8, so it was read as Windows-1252, which gives {word!r} on "
            f"line {line}. If that is wrong, {self.remedy}."
        )
        return text

    def _to_utf8(self, data: bytes, where: str, first_line: int = 1) -> bytes:
        """Return ``data`` as UTF-8, with every line ending in a single newline."""
        encoding = _evident_encoding(data) or self.encoding
        if encoding or not data.isascii():
            try:
                text = data.decode(encoding or "utf-8")
            except UnicodeDecodeError as error:
                line = data.count(b"\n", 0, error.start) + first_line
                if encoding:
                    raise InputError(
                        f"{where}, line {line}, is not valid {encoding}. The file is damaged, or "
                        f"is in another encoding: {self.remedy}."
                    ) from error
                text = self._decode_as_cp1252(data, error.start, where, line)
            data = text.replace("\ufeff", "").encode()
        if b"\r" in data:
            without_returns = data.replace(b"\r", b"")
            byte_values = np.frombuffer(data, np.uint8)
            is_crlf = (byte_values[:-1] == ord("\r")) & (byte_values[1:] == ord("\n"))
            if np.count_nonzero(is_crlf) == len(data) - len(without_returns):
                data = without_returns
            else:
                data = re.sub(rb"\r+\n|\r", b"\n", data)
        data = data.replace(b"\0", b"").rstrip(b"\x1a")
        return data if data.endswith(b"\n") else data + b"\n"

    def read(self, source: InputFile) -> bytes:
        """Return the whole file as UTF-8."""
        with open_unpacked(source) as file:
            data = file.read()
        _require_text(data, source.name)
        return self._to_utf8(data, source.name)

    def blocks(self, source: InputFile) -> Iterator[tuple[int, bytes]]:
        """Yield a few megabytes of whole lines at a time, each with its first line number."""
        with open_unpacked(source) as file:
            data = file.read(_BLOCK_BYTES)
            line = 1
            _require_text(data, source.name)
            # UTF-16 and UTF-32 cannot be cut at a newline byte, so they are read whole.
            if _evident_encoding(data) not in (None, "utf-8"):
                data += file.read()
            while data or line == 1:
                block = self._to_utf8(data + file.readline(), source.name, line)
                yield line, block
                data = file.read(_BLOCK_BYTES)
                line = line + block.count(b"\n")

    def report(self) -> None:
        """Warn of the first file whose encoding was guessed."""
        if self.guesses:
            warn(self.guesses[0])
