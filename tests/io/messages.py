"""Small tables, and the remedies that complaints about them offer."""

import re

import pytest

import xtvstarma as tv


def table(header, *rows):
    """Rows of January 2020, each with {} for its date."""
    lines = (row.format(f"2020-01-{i + 1:02d}") for i, row in enumerate(rows))
    return "\n".join([header, *lines, ""])


def complaint(path, *values, **options):
    with pytest.raises((ValueError, tv.FitWarning)) as caught:
        tv.read_csv(path, *values, **options)
    return str(caught.value)


def offered(message, option):
    """The argument as the message spells it."""
    value = re.search(rf"\b{option}=(\[.*?\]|\{{.*?\}}+|'.*?'|True|False)", message)[1]
    return {option: eval(value)}
