import http.server
import io
import threading
import zipfile

import pandas as pd
import pytest

import xtvstarma as tv
from xtvstarma._io import input_files

TABLE = b"id,date,x\nA,2020-01-01,1.5\n"
PAGE = b"<!DOCTYPE html>\n<html><head><title>Please sign in</title></head></html>"


class Scripted(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        status, body, *wait = self.server.answers.pop(0)
        self.server.asked.append(self.path)
        self.send_response(status)
        for seconds in wait:
            self.send_header("Retry-After", seconds)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.server.send(self.wfile, body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.url, server.pauses = f"http://127.0.0.1:{server.server_port}/a.csv?site=7", []
        server.asked, server.send = [], lambda out, body: out.write(body)
        for name in ("http_proxy", "HTTP_PROXY", "no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setattr(input_files, "sleep", server.pauses.append)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_busy_server_is_asked_again(server):
    server.answers = [(429, PAGE, "7"), (503, PAGE), (429, b"", "3600"), (200, TABLE)]
    assert tv.read_csv(server.url).x == 1.5
    assert server.pauses == [7, 2, 30]


@pytest.mark.parametrize("read", [tv.read_csv, tv.read_ghcn])
@pytest.mark.parametrize(
    ("answers", "error", "message"),
    [
        ([(500, PAGE)] * 4, OSError, "status 500 on each of 4 tries"),
        ([(403, PAGE)], OSError, "refused with HTTP status 403"),
        ([(404, PAGE)], FileNotFoundError, "a.csv"),
        ([(200, PAGE)], ValueError, "an HTML page, 'Please sign in',"),
    ],
)
def test_what_a_server_did_is_named(server, read, answers, error, message):
    server.answers = list(answers)
    with pytest.raises(error, match=message):
        read(server.url)
    assert server.answers == []


@pytest.mark.parametrize("name", ["all.zip", "all.ZIP?version=2"])
def test_an_archive_is_fetched_once(server, name):
    places = pd.DataFrame({"id": [f"XXC0000000{i}" for i in range(5)], "lat": range(5), "lon": 0})
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for i, station in enumerate(places.id):
            archive.writestr(f"{i}.csv", f"{station},20200101,PRCP,{i}0,,,7,\n")
    url = server.url.replace("a.csv?site=7", name)
    server.answers = [(200, packed.getvalue())] * 2
    assert tv.read_ghcn(url, places).prcp.values.ravel().tolist() == [0, 1, 2, 3, 4]
    assert tv.read_csv(url, "x", columns=["id", "date", "kind", "x", *"abcd"]).x.sum() == 100
    assert len(server.asked) == 2


def test_a_body_that_is_cut_off_is_fetched_again(server):
    long = TABLE + b"A,2020-01-02,2.5\n"
    server.answers = [(200, long), (200, TABLE)]
    server.send = lambda out, body: out.write(body[:-1] if body is long else body)
    assert tv.read_csv(server.url).x.values.tolist() == [[1.5]]
    server.answers = [(200, long)] * 4
    with pytest.raises(OSError, match="cut off on each of 4 tries"):
        tv.read_csv(server.url)


def test_only_a_stall_ends_a_download(server, monkeypatch):
    import aiohttp.client

    def send(out, body):
        if len(server.asked) == 1:
            finished.wait(10)
            return
        for byte in body:
            out.write(bytes([byte]))
            finished.wait(0.03)

    monkeypatch.setattr(input_files, "_STALL_SECONDS", 0.6)
    monkeypatch.setattr(aiohttp.client, "DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.1))
    finished, server.send, server.answers = threading.Event(), send, [(200, TABLE)] * 4
    assert tv.read_csv(server.url).x == 1.5
    finished.set()
    assert server.pauses[0] == 0.5


@pytest.mark.parametrize("exempt", ["", "127.0.0.1"])
def test_a_proxy_is_used_unless_the_host_is_exempt(server, monkeypatch, exempt):
    """The server is its own proxy. Only a proxy is asked for the whole URL."""
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", exempt)
    server.answers = [(200, TABLE)]
    assert tv.read_csv(server.url).x == 1.5
    assert server.asked == ["/a.csv?site=7" if exempt else server.url]
