"""One progress bar for all the passes of a call."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any, TextIO

from .checks import flag

_PATIENCE_SECONDS = 2.0  # before a bar appears unasked
_TICK_SECONDS = 0.5
_BAR_FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}]"

_open_bars: list[Progress] = []
_announced: set[str] = set()


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _watched() -> bool:
    """Whether a person is likely to see the output: in a notebook or at a terminal."""
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def _stream() -> TextIO:
    """Where to write. Notebooks paint stderr red, as if something had failed."""
    return sys.stdout if _in_notebook() else sys.stderr


def announce(text: str) -> None:
    """Say this once, to a person who is watching and has not turned progress off."""
    if text not in _announced and _watched() and all(bar.enabled for bar in _open_bars):
        from tqdm import tqdm

        _announced.add(text)
        tqdm.write(text, _stream())


class Progress:
    """Shown at once if ``wanted``; if None, once the work is long and a person is watching."""

    def __init__(self, wanted: bool | None, unit: str = "blocks") -> None:
        self.enabled = _watched() if wanted is None else flag("progress", wanted)
        self._show_at = time.monotonic() + (0 if wanted else _PATIENCE_SECONDS)
        self._bar: Any = None
        self._unit = unit
        self._passes = 0
        self._label = ""
        self._done = 0
        self._total = 1
        self._lock = threading.Lock()
        self._finished = threading.Event()

    def __enter__(self) -> Progress:
        _open_bars.append(self)
        if self.enabled:
            threading.Thread(target=self._keep_time, name="xtvstarma progress", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        _open_bars.remove(self)
        with self._lock:
            self._finished.set()
            if self._bar is not None:
                self._bar.close()

    def begin(self, label: str, total: int) -> None:
        """Start the bar again for a new pass of ``total`` units."""
        with self._lock:
            self._passes += 1
            self._label = f"pass {self._passes}: {label}"
            self._done = 0
            self._total = total
            if self._bar is not None:
                self._bar.set_description_str(self._label, refresh=False)
                self._bar.reset(total)

    def advance(self) -> None:
        with self._lock:
            self._done += 1
            if self._bar is not None:
                self._bar.update()
            else:
                self._show_if_due()

    def _keep_time(self) -> None:
        """Show and refresh the bar from a thread, since one block may take a long time."""
        while not self._finished.wait(_TICK_SECONDS):
            with self._lock:
                if self._finished.is_set():
                    return
                if self._bar is not None:
                    self._bar.refresh()
                elif self._passes:
                    self._show_if_due()

    def _show_if_due(self) -> None:
        if self.enabled and time.monotonic() >= self._show_at:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._label,
                total=self._total,
                initial=self._done,
                bar_format=_BAR_FORMAT,
                unit=self._unit,
                file=_stream(),
            )
