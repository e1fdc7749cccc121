"""Rows and cells, against the standard library's reader."""

import csv
import io

from hypothesis import given, settings
from hypothesis import strategies as st

from xtvstarma._io.raw_table import Column, TableOrigin, clean_text
from xtvstarma._io.row_splitting import TableBody

CELLS = st.text('ab1.,; "\né', max_size=12) | st.just("long" * 20)


@settings(max_examples=150)
@given(
    data=st.data(),
    width=st.integers(2, 8),
    sep=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_cells_and_line_numbers(data, width, sep, quoting):
    rows = data.draw(st.lists(st.lists(CELLS, min_size=width, max_size=width), min_size=1))
    used = data.draw(st.lists(st.integers(0, width - 1), min_size=1, unique=True))
    file, lines = io.StringIO(), []
    for row in rows:
        file.write("\n# a comment\n" * data.draw(st.booleans()))
        lines.append(file.getvalue().count("\n") + 1)
        row[-1] += "x"  # so that no row is blank
        csv.writer(file, delimiter=sep, quoting=quoting, lineterminator="\n").writerow(row)
    body = TableBody.scan(file.getvalue().encode(), sep, "The file", 1)
    assert (body.lines.tolist(), set(body.widths)) == (lines, {width})
    columns = [Column(at, TableOrigin("The file", lines, "line"), position=at) for at in used]
    for column in columns:
        column.sample = [""]
    for at, cells in zip(used, body.read(columns, (), None), strict=True):
        assert [clean_text(x) for x in cells.tolist()] == [row[at].strip() for row in rows]
