"""Station ids and other labels as clean text."""

from __future__ import annotations

import unicodedata
from typing import Any

import numpy as np
import pandas as pd


def as_text(value: Any) -> str:
    """Decode bytes, drop padding, and write whole numbers without a point.

    >>> [as_text(x) for x in (b"007 ", 7.0, None)]
    ['007', '7', '']
    """
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip("\0").strip())
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def id_keys(ids: Any) -> pd.Index:
    """Ids in the one spelling by which they are matched."""
    return pd.Index([as_text(x) for x in ids], dtype=object)
