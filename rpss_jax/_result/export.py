"""Named columns as a pandas or xarray object. Neither library is needed until then."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from rpss_jax._result.coordinates import Coordinates

Columns = Mapping[str, np.ndarray]  # each in the shape of the problems, or one number for all


def as_dataframe(columns: Columns, shape: tuple[int, ...], labels: Coordinates) -> Any:
    pandas = _imported("pandas", "to_dataframe")
    levels: dict[str, np.ndarray] = {}
    for dim, places in zip(labels.dims, np.indices(shape), strict=True):
        own = {
            name: each.values
            for name, each in labels.named.items()
            if each.indexes and each.dims == (dim,)
        }
        levels |= {name: values[places.ravel()] for name, values in own.items()}
        levels |= {} if own else {dim: places.ravel()}
    index = None
    if levels:
        index = pandas.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
        index = index if len(levels) > 1 else index.get_level_values(0)
    rows = {name: np.broadcast_to(each, shape).flatten() for name, each in columns.items()}
    return pandas.DataFrame(rows, index=index)


def as_dataset(columns: Columns, labels: Coordinates) -> Any:
    xarray = _imported("xarray", "to_xarray")
    # A parameter keeps its name, so a label of the same name must give way.
    free = {
        name: f"{name}_label" if name in columns else name for name in (*labels.dims, *labels.named)
    }
    dims = [free[dim] for dim in labels.dims]
    return xarray.Dataset(
        {name: (dims if each.ndim else (), each) for name, each in columns.items()},
        {
            free[name]: ([free[dim] for dim in each.dims], each.values)
            for name, each in labels.named.items()
        },
    )


def _imported(package: str, method: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"`{method}` needs {package}: `pip install {package}`.") from error
