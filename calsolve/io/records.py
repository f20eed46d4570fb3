"""Objects as netCDF groups, and back. Only the records of the schema can be made from a file."""

import json
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import scipy.sparse
import xarray as xr

from calsolve.io.schema import RECORDS, migrate

_NAMES = {record.kind: name for name, record in RECORDS.items()}


def encode(value: object) -> xr.DataTree:
    """A group: arrays become variables, records become subgroups, and the rest is JSON."""
    record, fields = _fields(value)
    arrays, groups, settings = {}, {}, {}
    for name, field in fields.items():
        if field is None or type(field) in (bool, int, float, str, list):
            settings[name] = field
        elif hasattr(field, "__array__") and not (
            scipy.sparse.issparse(field) or np.iscomplexobj(field)
        ):
            # A user's site may have any name. Neither it nor its axes may clash with another's.
            array, stored = np.asarray(field), quote(name, safe="").replace(".", "%2E")
            arrays[stored] = [f"axis{i}={size}" for i, size in enumerate(array.shape)], array
        else:
            groups[name] = encode(field)
    attrs = {"record": record, "settings": json.dumps(settings)}
    return xr.DataTree(xr.Dataset(arrays, attrs=attrs), groups)


def decode(node: xr.DataTree, version: int) -> Any:
    """The object that a group holds, in a file of this format version."""
    record, fields = node.attrs["record"], json.loads(node.attrs["settings"])
    fields |= {unquote(str(name)): array.values[()] for name, array in node.data_vars.items()}
    fields |= {name: decode(child, version) for name, child in node.children.items()}
    fields = migrate(version, record, fields)
    if record == "group":
        return fields
    if record == "complex":
        return fields["real"] + 1j * fields["imag"]
    if record == "csr":
        parts = fields["data"], fields["indices"], fields["indptr"]
        matrix = scipy.sparse.csr_array(parts, tuple(fields["shape"]))
        matrix.check_format(full_check=True)
        return matrix
    if record == "distribution":
        return _distribution(**fields)
    kind, names = RECORDS[record]
    return kind(**{attribute: fields[stored] for stored, attribute in names.items()})


def _fields(value: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(value, dict):
        return "group", value
    if scipy.sparse.issparse(value):
        parts = {name: getattr(value, name) for name in ("data", "indices", "indptr")}
        return "csr", {**parts, "shape": [int(size) for size in value.shape]}
    if isinstance(value, np.ndarray):  # netCDF has no complex type
        return "complex", {"real": value.real, "imag": value.imag}
    if hasattr(value, "log_prob"):
        return "distribution", _distribution_fields(value)
    record = _NAMES[type(value)]
    return record, {stored: getattr(value, name) for stored, name in RECORDS[record].fields.items()}


def _distribution_fields(prior: Any) -> dict[str, Any]:
    fields = {"family": type(prior).__name__, **prior.get_args()}
    try:
        same = type(copy := _distribution(**fields)) is type(prior)
        same = same and copy.log_prob(prior.support.feasible_like(1.0)) == prior.log_prob(
            prior.support.feasible_like(1.0)
        )
    except (AttributeError, TypeError):
        same = False
    if not same:
        raise ValueError(
            f"Cannot save the scale_prior {fields['family']}: only a plain distribution from "
            "numpyro.distributions can be stored without pickling."
        )
    return fields


def _distribution(family: str, **parameters: Any) -> Any:
    from numpyro import distributions

    from calsolve.models.scale import ImproperInverseGamma

    own = family == ImproperInverseGamma.__name__
    kind = ImproperInverseGamma if own else getattr(distributions, family, None)
    if not (isinstance(kind, type) and issubclass(kind, distributions.Distribution)):
        raise TypeError(f"{family!r} is not a NumPyro distribution")
    return kind(**parameters)
