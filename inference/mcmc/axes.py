"""The names of the axes in a DataTree."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from calsolve.inference.mcmc import sites
from calsolve.inference.mcmc.sites import Model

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


class Group(xr.DataTree):  # type: ignore[no-untyped-call]
    """A group whose sites also answer to the names that their axes would have without plates.

    ``group["theta"].sel(theta_dim_0=2)`` works where the axis is called "school". The second name
    is a coordinate of the site as it is handed out, and never of the group, because ArviZ cannot
    summarise a group with two coordinates on one axis.
    """

    def __getitem__(self, key: str) -> Any:
        found = super().__getitem__(key)
        if not isinstance(found, xr.DataArray):
            return found
        return found.assign_coords(
            {name: (axis, found[axis].values) for name, axis in _second_names(found).items()}
        )

    def __getattr__(self, name: str) -> Any:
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
        return {n: sites.plate_axes(x) for n, x in found if x["type"] != "plate" and n not in but}

    plates = sites.abstractly(read)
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
