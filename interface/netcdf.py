"""DataTrees as netCDF files."""

import xarray as xr

from calsolve.atomic import PathLike, write_bytes


def write_tree(path: PathLike, tree: xr.DataTree) -> None:
    """Write atomically. HDF5 works in memory, because it can crash when a disk fills under it."""
    write_bytes(path, tree.to_netcdf(engine="h5netcdf"))
