"""The names of the sites and axes in a DataTree."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import xarray as xr

from calsolve.inference.mcmc import sites
from calsolve.inference.mcmc.sites import Model
from calsolve.inference.mcmc.statistics import SUFFIX

Value = TypeVar("Value")

DIMS = {
    "error": ["solve", "component"],
    "log_error": ["solve"],
    "readings": ["solve", "probe"],
    "projection": ["direction"],
    "seen": ["probe"],
    "square": ["solve"],
    "log_square": ["solve"],
    "x": ["component"],
    "noise": ["noise_component"],
}
"""The axes of the sites of our own models."""

VECTORS = {"observed_data": "observed_vectors", "posterior_predictive": "predictive_vectors"}
"""For each group that holds the statistics of vectors, the group that holds the vectors."""


def tree_name(name: str) -> str:
    """A name without "/", which ``handlers.scope`` makes and a DataTree keeps for paths."""
    return name.replace("/", ".")


def tree_names(values: Mapping[str, Value]) -> dict[str, Value]:
    """The same values under their names in a tree."""
    renamed = {tree_name(name): value for name, value in values.items()}
    if len(renamed) < len(values):
        names = [tree_name(name) for name in values]
        clash = max(names, key=names.count)
        raise ValueError(
            f"Two sites would be {clash!r} in a DataTree, which has no '/'. Rename one."
        )
    return renamed


class Group(xr.DataTree):  # type: ignore[no-untyped-call]
    """A group whose sites also answer to the names that their axes would have without plates.

    ``group["theta"].sel(theta_dim_0=2)`` works where the axis is called "school". The second name
    is a coordinate of the site as it is handed out, and never of the group, because ArviZ cannot
    summarise a group with two coordinates on one axis.

    It also hands out a site by its name in the model, and a vector whose statistic it holds.
    """

    def _vectors(self) -> xr.DataTree | None:
        if self.parent is None or self.name not in VECTORS:
            return None
        return self.parent.children.get(VECTORS[self.name])

    def __getitem__(self, key: str) -> Any:
        if isinstance(key, str) and key not in self.variables:
            vectors = self._vectors()
            if vectors is not None and tree_name(key) in vectors.data_vars:
                return vectors[key]
            if tree_name(key) in self.variables:
                key = tree_name(key)
        found = super().__getitem__(key)
        if not isinstance(found, xr.DataArray):
            return found
        return found.assign_coords(
            {name: (axis, found[axis].values) for name, axis in _second_names(found).items()}
        )

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name + SUFFIX in self.data_vars:
            return self[name]
        found = super().__getattr__(name)
        return self[name] if isinstance(found, xr.DataArray) else found

    def update(self, other: Any) -> None:
        """Add variables, without the second names that they took from the group's sites."""
        names = [name for site in self.data_vars.values() for name in _second_names(site)]

        def plain(value: Any) -> Any:
            if not isinstance(value, xr.DataArray):
                return value
            return value.drop_vars(
                [name for name in names if name not in value.dims], errors="ignore"
            )

        super().update({key: plain(value) for key, value in other.items()})


def _second_names(site: xr.DataArray) -> dict[str, str]:
    """The axis for each second name of a site."""
    names = {site.attrs.get(f"default_name_of_{axis}"): str(axis) for axis in site.dims}
    return {name: axis for name, axis in names.items() if name and name not in site.dims}


def name_plates(
    tree: xr.DataTree, model: Model, args: Sequence[Any], but: Sequence[str] = ()
) -> xr.DataTree:
    """The tree with each plate's name on its axis, ``but`` for some sites."""

    def read() -> dict[str, dict[str, int]]:
        found = sites.run(model, *args).items()
        return {n: tree_names(sites.plate_axes(x)) for n, x in found if x["type"] != "plate"}

    plates = {n: x for n, x in tree_names(sites.abstractly(read)).items() if n not in but}
    plates = {name + SUFFIX: axes for name, axes in plates.items()} | plates
    for group in tree.children:
        data = tree[group].to_dataset()
        for name in plates.keys() & set(data.data_vars):
            axes = [axis for axis in data[name].dims if axis not in ("chain", "draw")]
            for plate, i in plates[name].items():
                size = data.sizes[axes[i]] if i < len(axes) else None
                is_free = plate not in (*axes, *data.data_vars)
                if size and is_free and data.sizes.get(plate, size) == size:
                    renamed = data[name].rename({axes[i]: plate})
                    data[name] = renamed.assign_attrs({f"default_name_of_{plate}": axes[i]})
        unused = [axis for axis in data.dims if all(axis not in x.dims for x in data.values())]
        tree.children = {**tree.children, group: Group(data.drop_vars(unused))}
    return tree
