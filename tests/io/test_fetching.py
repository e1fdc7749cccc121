import http.server
import threading

import pytest

import xtvstarma as tv
from xtvstarma._io.sources import fetching

TABLE = b"id,date,x\nA,2020-01-01,1.5\n"
PAGE = b"<!DOCTYPE html>\n<html><head><title>Please sign in</title></head></html>"


class Scripted(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        status, body, *wait = self.server.answers.pop(0)
        self.send_response(status)
        for seconds in wait:
            self.send_header("Retry-After", seconds)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.url, server.pauses = f"http://127.0.0.1:{server.server_port}/a.csv?site=7", []
        monkeypatch.setattr(fetching, "sleep", server.pauses.append)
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
