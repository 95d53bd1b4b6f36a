"""Labels on a batch's axes of problems, and the export of fits to pandas and xarray.

The labels come from the data, such as the index of a DataFrame. Neither pandas nor xarray is
imported here until it is needed.
"""

import dataclasses
import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rpss_jax._result.labels_in_json import decoded, encoded


class Coordinate(NamedTuple):
    """One array of labels, which spans the dimensions `dims`."""

    dims: tuple[str, ...]
    values: np.ndarray
    # True if it identifies the problems along its one axis, and false if it only describes them.
    indexes: bool


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The names and labels of the axes of problems, as xarray's dimensions and coordinates.

    A pandas index is one dimension, with a coordinate for each level.
    """

    dims: tuple[str, ...]
    named: Mapping[str, Coordinate]

    @classmethod
    def unnamed(cls, rank: int) -> "Coordinates":
        """Return default names for `rank` axes, with no labels."""
        return cls(("problem",) if rank == 1 else tuple(f"dim_{at}" for at in range(rank)), {})

    def taken(self, index: tuple, shape: tuple[int, ...]) -> "Coordinates | None":
        """Return the coordinates of `problems[index]`, where `problems` has this `shape`.

        The result is None if the index rearranges the problems in a way that the labels cannot
        follow.
        """
        parts = _one_for_each_axis(index, len(shape))
        if parts is not None:
            of = dict(zip(self.dims, parts, strict=True))
            kept = [dim for dim in self.dims if isinstance(of[dim], slice) or np.ndim(of[dim])]
            named = {}
            for name, (dims, values, indexes) in self.named.items():
                left = tuple(dim for dim in dims if dim in kept)
                values = values[(*(of[dim] for dim in dims), ...)]
                named[name] = Coordinate(left, values, indexes and bool(left))
            return Coordinates(tuple(kept), named)
        places = dict(zip(self.dims, np.indices(shape), strict=True))
        places = {dim: each[index] for dim, each in places.items()}
        if any(each.ndim != 1 for each in places.values()):
            return None
        named = {
            name: Coordinate(("problem",), values[tuple(places[dim] for dim in dims)], indexes)
            for name, (dims, values, indexes) in self.named.items()
            if dims
        }
        return Coordinates(("problem",), named)

    def stored(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        """Return a description for a file's JSON header, and arrays that need no pickle."""
        named = [[name, each.dims, each.indexes] for name, each in self.named.items()]
        arrays = [_without_objects(each.values) for each in self.named.values()]
        objects = {
            name: [encoded(label) for label in each.values.flat]
            for name, each in self.named.items()
            if each.values.dtype.hasobject
        }
        return {"dims": self.dims, "named": named, "objects": objects}, arrays

    @classmethod
    def restored(cls, outline: Mapping[str, Any], arrays: list[np.ndarray]) -> "Coordinates":
        """Rebuild the coordinates from what `stored` returned."""
        named = {
            name: Coordinate(tuple(dims), np.asarray(values), indexes)
            for (name, dims, indexes), values in zip(outline["named"], arrays, strict=True)
        }
        # An older file has no objects, but only their text.
        for name, labels in outline.get("objects", {}).items():
            values = np.fromiter(map(decoded, labels), object, len(labels))
            named[name] = named[name]._replace(values=values.reshape(named[name].values.shape))
        return cls(tuple(outline["dims"]), named)


def _one_for_each_axis(index: tuple, rank: int) -> list | None:
    """Expand `index` to one entry for each of `rank` axes.

    Return None if the index joins axes, adds one, or may move one.
    """
    arrays = [part for part in index if np.ndim(part)]
    if any(part is None for part in index) or len(arrays) > 1 or any(a.ndim > 1 for a in arrays):
        return None
    parts = list(index if any(part is ... for part in index) else (*index, ...))
    at = next(at for at, part in enumerate(parts) if part is ...)
    parts[at : at + 1] = [slice(None)] * (rank - len(parts) + 1)
    picked = [at for at, part in enumerate(parts) if not isinstance(part, slice)]
    return None if arrays and picked[-1] - picked[0] >= len(picked) else parts


def _without_objects(values: np.ndarray) -> np.ndarray:
    """Convert an array of objects to numbers or strings, which can be saved without pickle."""
    if not values.dtype.hasobject:
        return values
    is_number = all(isinstance(each, int | float) for each in values.flat)
    return np.array([each if is_number else str(each) for each in values.flat]).reshape(
        values.shape
    )


# A table's columns by name. Each has the shape of the problems, or is one number for all of them.
Columns = Mapping[str, np.ndarray]


def as_dataframe(columns: Columns, shape: tuple[int, ...], labels: Coordinates) -> Any:
    """Return the `columns` as a pandas DataFrame, with a labelled row for each problem."""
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


def aligned_mask(mask: Any, shape: tuple[int, ...], labels: Coordinates) -> Any:
    """Reorder a pandas or xarray boolean mask so that its labels match those of the problems.

    A mask of any other type is returned as it is.
    """
    numbers = {"number": np.arange(np.prod(shape)).reshape(shape)}
    complaint = "The mask's labels are not those of the problems. To select by position, pass "
    complaint += "`np.asarray(mask)`."
    if hasattr(mask, "dims"):
        own = as_dataset(numbers, labels)["number"]
        if set(mask.dims) != set(own.dims):
            return mask
        try:
            shared = {
                dim: own[dim].values
                for dim in own.dims
                if dim in own.indexes
                and dim in mask.indexes
                and not own.indexes[dim].equals(mask.indexes[dim])
            }
            return mask.sel(shared).transpose(*own.dims).values
        except (KeyError, ValueError):
            raise IndexError(complaint) from None
    if not hasattr(mask, "reindex") or len(mask) != np.prod(shape):
        return mask
    own = as_dataframe(numbers, shape, labels).index
    if not own.equals(mask.index):
        if mask.index.is_unique and own.isin(mask.index).all():
            mask = mask.reindex(own)
        elif labels.named and not mask.index.equals(mask.reset_index(drop=True).index):
            raise IndexError(complaint)
    return mask.to_numpy().reshape(shape)


def as_dataset(columns: Columns, labels: Coordinates) -> Any:
    """Return the `columns` as an xarray Dataset, with the `labels` as its coordinates."""
    xarray = _imported("xarray", "to_xarray")
    # A parameter keeps its name, so a label with the same name gets a suffix.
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
    """Import an optional package, or raise an error that says which `method` needs it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"`{method}` needs {package}: `pip install {package}`.") from error
