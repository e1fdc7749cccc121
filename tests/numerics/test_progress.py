import sys
import time
from types import SimpleNamespace

from xtvstarma._numerics.progress import Progress


def test_one_long_block_shows_a_bar_in_a_notebook_before_it_ends(monkeypatch, capsys):
    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr("xtvstarma._numerics.progress._PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr("xtvstarma._numerics.progress._TICK_SECONDS", 0.01)
    with Progress(None) as bar:
        bar.begin("moments", 1)
        shown, deadline = "", time.monotonic() + 20
        while "0/1" not in shown and time.monotonic() < deadline:
            time.sleep(0.01)
            shown += capsys.readouterr().out
    assert "pass 1: moments" in shown
