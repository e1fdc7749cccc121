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

from .._core.checks import InputError, warn

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


_T = TypeVar("_T")
# Round choices: a passing fault has a few seconds to clear, and a dead server is soon reported.
_RETRY_PAUSES_SECONDS = (0.5, 2.0, 4.0)
_MAX_RETRY_PAUSE_SECONDS = 30.0
_STALL_SECONDS = 120.0  # with no byte received; some services take a minute to prepare a file
_MAX_IN_MEMORY_BYTES = 2**25  # bytes of a download, beyond which it goes to disk


class NoSeriesError(InputError):
    """A file is not a table of the values wanted. Among several files, it is passed over."""


class InputFile(NamedTuple):
    path: str
    member: str = ""  # of a zip archive
    named_by_user: bool = True  # named by the user, and not found in a folder
    archives: Archives | None = None  # which opens the archive of a member

    @property
    def name(self) -> str:
        return f"{self.path}/{self.member}" if self.member else self.path

    def is_file(self, other: object) -> bool:
        named = isinstance(other, str | os.PathLike)
        return named and os.path.abspath(cast(str, other)) == os.path.abspath(self.name)


def _is_http(location: str) -> bool:
    return location.lower().startswith(("http:", "https:"))


def _web_options(protocol: str) -> dict[str, object]:
    """Left alone, aiohttp ignores proxies and gives a whole download five minutes."""
    import aiohttp
    import fsspec

    stall = aiohttp.ClientTimeout(sock_connect=_STALL_SECONDS, sock_read=_STALL_SECONDS)
    configured = fsspec.config.conf.get(protocol, {}).get("client_kwargs", {})
    return {"client_kwargs": {"trust_env": True, "timeout": stall, **configured}}


def _file_system(location: str) -> tuple[AbstractFileSystem, str]:
    import fsspec

    try:
        protocols = re.findall(r"(?:^|::)(https?)://", location)
        return fsspec.core.url_to_fs(location, **{x: _web_options(x) for x in protocols})
    except ImportError as error:
        raise ImportError(
            f"Reading {location} needs another package: {error} For http, install aiohttp."
        ) from error


def _with_retries(url: str, request: Callable[[], _T]) -> _T:
    """Ask again, a few times, while a web server is busy, stalls or breaks off."""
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
            fault, retry_after = f"sent nothing for {_STALL_SECONDS:g} s", ""
        except (aiohttp.ClientPayloadError, aiohttp.ClientConnectionError):
            fault, retry_after = "was cut off", ""
        if (pause := next(pauses, None)) is None:
            raise OSError(
                f"{url} {fault} on each of {len(_RETRY_PAUSES_SECONDS) + 1} tries. The server is "
                "busy or down: try again later."
            )
        sleep(min(float(retry_after), _MAX_RETRY_PAUSE_SECONDS) if retry_after.isdigit() else pause)


def _open_stored(location: str) -> IO[bytes]:
    """The bytes as they are stored, in a file that can seek."""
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
    """The files in a folder or under a pattern; None if the name is that of one file."""
    system, path = _file_system(name)
    if name.endswith("/") if _is_http(name) else system.isdir(path):
        entries = _with_retries(name, lambda: system.ls(path, detail=True))
    elif re.search(r"^[^?]*[*\[]" if _is_http(name) else r"[*\[?]", path) and not system.exists(
        path
    ):
        entries = _with_retries(name, lambda: system.glob(path, detail=True)).values()
    else:
        return None
    found = [x["name"] for x in entries if x["type"] != "directory"]
    if not (found := sorted(x for x in found if not _HIDDEN_FILE.search(x))):
        raise FileNotFoundError(
            f"No file was found at {name}. Check the folder or the pattern; '**/*.csv' also looks "
            "in the folders below."
        )
    return [system.unstrip_protocol(x) for x in found] if "://" in name else found


def _expand_archive(source: InputFile, archives: Archives) -> Iterator[InputFile]:
    if not re.search(r"(?i)\.zip(\?.*)?$", source.path):
        yield source
        return
    try:
        members = sorted(archives.open(source.path).namelist())
    except zipfile.BadZipFile:  # reading it will say what it is
        yield source
        return
    for member in members:
        if not member.endswith("/") and not _HIDDEN_FILE.search(member):
            yield InputFile(source.path, member, named_by_user=False, archives=archives)


def find_files(locations: Location | Iterable[Location], archives: Archives) -> list[InputFile]:
    """Each file once, in the order given."""
    named = [locations] if isinstance(locations, str | os.PathLike) else locations
    if not isinstance(named, Iterable) or hasattr(named, "columns") or hasattr(named, "read"):
        raise TypeError(
            f"Expected a path, a folder, a pattern, a URL or a list of them, not "
            f"{type(locations).__name__}. tv.from_table takes a DataFrame."
        )
    found: dict[str, bool] = {}
    for name in (os.fspath(x) for x in named):
        if (matches := _expand_location(name)) is None:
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
_BLOCK_BYTES = 2**22  # a round size, which keeps memory low and the overhead of a block small


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None


def _require_text(data: bytes, where: str) -> None:
    head = data[:4000].removeprefix(codecs.BOM_UTF8)
    controls = len(re.findall(rb"[\1-\10\16-\31]", head))
    if head.startswith(_BINARY_SIGNATURES) or (
        controls > 4 + len(head) / 100 and not _evident_encoding(data)
    ):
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
        text = data.decode("cp1252", errors="replace")
        word = re.findall(r"[^\s,;\"]*$", text[max(at - 30, 0) : at])[0]
        word += re.findall(r"^[^\s,;\"]*", text[at : at + 30])[0]
        self.guesses.append(
            f"{where} is not UTF-8, so it was read as Windows-1252, which gives {word!r} on "
            f"line {line}. If that is wrong, {self.remedy}."
        )
        return text

    def _to_utf8(self, data: bytes, where: str, first_line: int = 1) -> bytes:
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
            shorter = data.replace(b"\r", b"")
            codes = np.frombuffer(data, np.uint8)
            paired = np.count_nonzero((codes[:-1] == ord("\r")) & (codes[1:] == ord("\n")))
            data = (
                shorter if paired == len(data) - len(shorter) else re.sub(rb"\r+\n|\r", b"\n", data)
            )
        data = data.replace(b"\0", b"").rstrip(b"\x1a")
        return data if data.endswith(b"\n") else data + b"\n"

    def read(self, source: InputFile) -> bytes:
        with open_unpacked(source) as file:
            data = file.read()
        _require_text(data, source.name)
        return self._to_utf8(data, source.name)

    def blocks(self, source: InputFile) -> Iterator[tuple[int, bytes]]:
        """A few megabytes of whole lines at a time, each with the number of its first line."""
        with open_unpacked(source) as file:
            data, line = file.read(_BLOCK_BYTES), 1
            _require_text(data, source.name)
            if _evident_encoding(data) not in (None, "utf-8"):  # its lines do not end in one byte
                data += file.read()
            while data or line == 1:
                block = self._to_utf8(data + file.readline(), source.name, line)
                yield line, block
                data, line = file.read(_BLOCK_BYTES), line + block.count(b"\n")

    def report(self) -> None:
        if self.guesses:
            warn(self.guesses[0])
