"""The frames and series of pandas and Polars as arrays. Neither library is imported."""

import numbers
from typing import Any

import numpy as np


def is_table(values: Any) -> bool:
    return any(kind.__name__ in ("DataFrame", "Series") for kind in type(values).__mro__)


def as_array(name: str, table: Any, may_miss: Any = False) -> np.ndarray:
    """With NaN for a missing value, in those rows where one `may_miss`."""
    if not hasattr(table, "columns"):
        return _column(f"`{name}`" + f" ({table.name!r})" * bool(table.name), table, may_miss)
    columns = (
        table.get_columns() if hasattr(table, "get_columns") else (c for _, c in table.items())
    )
    arrays = [_column(f"Column {c.name!r} of `{name}`", c, may_miss) for c in columns]
    return np.stack(arrays, axis=1) if arrays else np.zeros((len(table), 0))


def _column(title: str, column: Any, may_miss: Any) -> np.ndarray:
    values = np.asarray(column)
    if values.dtype.kind not in "biuf":
        present = ~np.asarray(column.isna() if hasattr(column, "isna") else column.is_null())
        entries = values[present]
        if values.dtype.kind != "O" or not all(map(_is_real, entries)):
            raise TypeError(
                f"{title} holds {column.dtype}, not real numbers; drop it, or encode it, as "
                "pandas.get_dummies and Polars's to_dummies do."
            )
        values = np.full(len(values), np.nan)
        values[present] = entries.astype(float)
    missing = np.flatnonzero(np.isnan(values) & ~np.asarray(may_miss))
    if len(missing):
        raise ValueError(
            f"{title} is missing a value in {len(missing)} of its rows, first at position "
            f"{missing[0]}; fill them in, drop them, or give them a weight of zero."
        )
    return values


def _is_real(entry: Any) -> bool:
    return isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, complex)
