"""JSON encoding of labels that NumPy holds as objects, such as dates with time zones.

Files hold no pickles, so each label is written as the name of its type and a few plain values.
"""

import datetime
import decimal
from typing import Any

import numpy as np

_ISO_TYPES = {each.__name__: each for each in (datetime.datetime, datetime.date, datetime.time)}


def encoded(label: Any) -> list:
    """Return a label as a list for JSON. A label of an unknown type is stored as its text."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    kind = type(label).__name__
    if label is None or isinstance(label, str | int | float):
        return ["plain", label]
    if isinstance(label, tuple):
        return ["tuple", *map(encoded, label)]
    if kind == "Timestamp":
        return [
            kind,
            label.isoformat(),
            getattr(label.tz, "key", getattr(label.tz, "zone", None)),
            label.unit,
        ]
    if kind == "Period":
        return [kind, label.ordinal, label.freqstr]
    if kind == "Interval":
        return [kind, encoded(label.left), encoded(label.right), label.closed]
    if kind in _ISO_TYPES or kind == "Timedelta":
        return [kind, label.isoformat()]
    if kind == "timedelta":
        return [kind, label.days, label.seconds, label.microseconds]
    return [kind if kind in ("Decimal", "NaTType", "NAType") else "plain", str(label)]


def decoded(node: list) -> Any:
    """Return the label that `encoded` described."""
    kind, *parts = node
    if kind == "plain":
        return parts[0]
    if kind == "tuple":
        return tuple(map(decoded, parts))
    if kind in _ISO_TYPES:
        return _ISO_TYPES[kind].fromisoformat(parts[0])
    if kind == "timedelta":
        return datetime.timedelta(*parts)
    if kind == "Decimal":
        return decimal.Decimal(parts[0])
    try:
        import pandas
    except ImportError:  # The fit itself must still open, and only pandas can show its labels.
        return str(parts[0])
    if kind == "Timestamp":
        moment = pandas.Timestamp(parts[0]).as_unit(parts[2])
        return moment if parts[1] is None else moment.tz_convert(parts[1])
    if kind == "Period":
        return pandas.Period(ordinal=parts[0], freq=parts[1])
    if kind == "Interval":
        return pandas.Interval(decoded(parts[0]), decoded(parts[1]), parts[2])
    if kind == "Timedelta":
        return pandas.Timedelta(parts[0])
    return pandas.NaT if kind == "NaTType" else pandas.NA
