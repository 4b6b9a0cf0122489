"""Frames, series and masked arrays as plain arrays. Neither pandas nor Polars is imported."""

import numbers
from typing import Any, NamedTuple

import numpy as np


class Labels(NamedTuple):
    """Those of one axis of a pandas object."""

    title: str
    values: np.ndarray


def is_table(values: Any) -> bool:
    """Whether it can mark a value as missing."""
    kinds = ("DataFrame", "Series", "MaskedArray")
    return any(kind.__name__ in kinds for kind in type(values).__mro__)


def labels_of(name: str, values: Any, axis: str = "index") -> Labels | None:
    if not (is_table(values) and hasattr(values, "iloc") and hasattr(values, axis)):
        return None
    return Labels(f"the {axis} of `{name}`", np.asarray(getattr(values, axis)))


def require_aligned(*labels: Labels | None) -> None:
    """Entries are paired by position. Axes of unlike lengths are not paired at all."""
    firsts: dict[int, Labels] = {}
    for own in filter(None, labels):
        first = firsts.setdefault(len(own.values), own)
        if not (first is own or _are_equal(first.values, own.values)):
            raise ValueError(
                f"The labels in {own.title} differ from those in {first.title}, or are in another "
                "order; align them with .loc or .reindex, or pass .to_numpy() to pair them by "
                "position."
            )


def _are_equal(a: np.ndarray, b: np.ndarray) -> bool:
    return (a.dtype == b.dtype and a.tobytes() == b.tobytes()) or a.tolist() == b.tolist()


def as_array(name: str, table: Any, may_miss: Any = False, is_classes: bool = False) -> np.ndarray:
    """With NaN for a missing value, in those rows where one `may_miss`."""
    if isinstance(table, np.ma.MaskedArray):
        masked = np.ma.getmaskarray(table)
        _require_present(f"`{name}`", masked.any(axis=tuple(range(1, table.ndim))), may_miss)
        return np.where(masked, np.nan, table.data) if masked.any() else table.data
    if not hasattr(table, "columns"):
        title = f"`{name}`" + f" ({table.name!r})" * bool(table.name)
        return _column(title, table, may_miss, is_classes)
    columns = (
        table.get_columns() if hasattr(table, "get_columns") else (c for _, c in table.items())
    )
    arrays = [_column(f"Column {c.name!r} of `{name}`", c, may_miss, False) for c in columns]
    return np.stack(arrays, axis=1) if arrays else np.zeros((len(table), 0))


def _column(title: str, column: Any, may_miss: Any, is_classes: bool) -> np.ndarray:
    values, is_coded = np.asarray(column), str(column.dtype) == "category" and not is_classes
    if is_coded or values.dtype.kind not in "biufc":
        present = ~np.asarray(column.isna() if hasattr(column, "isna") else column.is_null())
        entries = values[present]
        if is_coded or values.dtype.kind != "O" or not all(map(_is_real, entries)):
            raise TypeError(
                f"{title} holds {column.dtype}, not real numbers; drop it, or encode it, as "
                "pandas.get_dummies and Polars's to_dummies do."
                + " If its categories are quantities, use .astype(float)."
                * is_coded
            )
        values = np.full(len(values), np.nan)
        values[present] = entries.astype(float)
    _require_present(title, np.isnan(values), may_miss)
    return values


def _require_present(title: str, is_missing: Any, may_miss: Any) -> None:
    missing = np.flatnonzero(is_missing & ~np.asarray(may_miss))
    if len(missing):
        raise ValueError(
            f"{title} is missing a value in {len(missing)} of its rows, first at position "
            f"{missing[0]}; fill them in or drop them. A loss can also give them a weight of zero."
        )


def without_wide_integers(values: np.ndarray) -> np.ndarray:
    """Unless x64 is on, JAX would wrap them to 32 bits."""
    return values.astype(float) if values.dtype in (np.int64, np.uint64) else values


def _is_real(entry: Any) -> bool:
    return isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, complex)
