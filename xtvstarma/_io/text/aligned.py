"""Tables set out with spaces, whose cells may be blank or hold spaces themselves."""

from __future__ import annotations

import re

import numpy as np

from ..cells.kinds import FIGURES, kind_of, mostly
from .lines import BLANKS, split

Rows = list[list[str]]
Span = tuple[int, int]
_DATE_THEN_CLOCK = re.compile(r"(?<=[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[/.]\d{4}) (?=\d\d?:\d\d)")


def _without_remarks(rows: Rows, width: int) -> Rows | None:
    """Rows that are whole, but for words after their last number."""
    for row in rows:
        if len(row) < width or (
            len(row) > width
            and (kind_of(row[width - 1]) == "word" or kind_of(row[width]) != "word")
        ):
            return None
    return [row[:width] for row in rows]


def _spans(lines: list[str]) -> list[Span]:
    """The stretches between the gutters that run down the whole table."""
    letters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    edges = np.flatnonzero(np.diff((letters > ord(" ")).any(axis=0), prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _cells(lines: list[str], span: Span) -> list[str]:
    return [line[span[0] : span[1]].strip() for line in lines]


def _joined_words(spans: list[Span], lines: list[str], width: int) -> list[Span]:
    """Close the gutters that only the spaces of a few long names have made."""
    spans = list(spans)
    while len(spans) > width:
        counts = {
            i: sum(map(bool, _cells(lines, spans[i])))
            for i in range(1, len(spans))
            if spans[i][0] - spans[i - 1][1] == 1 and mostly("word", _cells(lines, spans[i - 1]))
        }
        i = min(counts, key=counts.__getitem__, default=0)
        if not i or (counts[i] == len(lines) and not mostly("word", _cells(lines, spans[i]))):
            break
        spans[i - 1 : i + 1] = [(spans[i - 1][0], spans[i][1])]
    return spans


def _under_headings(
    spans: list[Span], header: str, lines: list[str]
) -> tuple[list[str], list[Span]] | None:
    """Name each span by the words over it. One with none goes on a name, or else is left out."""
    over: list[list[str]] = [[] for _ in spans]
    for word in re.finditer(r"\S+", header):
        shared = [min(word.end(), stop) - max(word.start(), start) for start, stop in spans]
        if max(shared) > 0 or header[word.end() + 1 :][:1].strip():
            over[int(np.argmax(shared))].append(word[0])
    if not over[0]:
        return None
    merged: list[Span] = []
    for words, span in zip(over, spans, strict=True):
        if words:
            merged.append(span)
        elif not mostly("number", _cells(lines, merged[-1])):
            merged[-1] = merged[-1][0], span[1]
    return [" ".join(words) for words in over if words], merged


def _by_gutters(lines: list[str], header: str, names: list[str]) -> tuple[list[str], Rows] | None:
    lines = [line.expandtabs().rstrip() for line in lines]
    spans = _joined_words(_spans(lines), lines, len(names))
    if len(spans) != len(names):
        if not header or (found := _under_headings(spans, header.expandtabs(), lines)) is None:
            return None
        names, spans = found
    rows = [[line[start:stop].strip() for start, stop in spans] for line in lines]
    # Two numbers in one cell show that the table is not aligned after all.
    for cell in {cell for row in rows for cell in row if " " in cell}:
        if kind_of(cell) != "date" and all(kind_of(x) in FIGURES for x in cell.split()):
            return None
    return names, rows


def aligned_rows(lines: list[str], header: str, names: list[str]) -> tuple[list[str], Rows] | None:
    """The names and the cells, by the first reading that gives every row one cell for each name."""
    header, width = re.sub(r"^\s*#", lambda x: " " * len(x[0]), header), len(names)
    stamped = [_DATE_THEN_CLOCK.sub("T", line) for line in lines]
    for each in (lines, stamped):
        if rows := _without_remarks([split(line, BLANKS) for line in each], width):
            return names, rows
    if all(len(line.split(" ")) == width for line in lines):
        return names, [line.split(" ") for line in lines]
    wide = re.split(r"\s{2,}", header.strip()) if header else names
    for headings in (names, wide):
        for gap in (r"\s{2,}", r"\s+"):
            rows = [re.split(gap, line.strip()) for line in lines]
            if len(headings) > 1 and all(len(row) == len(headings) for row in rows):
                return headings, rows
    return _by_gutters(lines, header, names)
