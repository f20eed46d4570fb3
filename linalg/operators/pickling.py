"""Pickling the code behind a user's operator, so that a posterior can go to another process."""

import io
import pickle
from typing import Any

import numpy as np

from calsolve.linalg.types import Entries
from calsolve.linalg.vectors import Values


class Triangles:
    """What a SuperLU object becomes when it is pickled, which SciPy cannot do."""

    def __init__(self, L: Entries, U: Entries, perm_r: Values, perm_c: Values) -> None:
        self.L, self.U, self.perm_r, self.perm_c, self.shape = L, U, perm_r, perm_c, L.shape

    def solve(self, x: Values, trans: str = "N") -> Values:
        from scipy.sparse.linalg import spsolve_triangular  # slow to import

        lower, upper, before, after = self.L, self.U, self.perm_r, self.perm_c
        if trans != "N":
            lower, upper, before, after = upper.T, lower.T, after, before
            lower, upper = lower.conj(), upper.conj()
        half = spsolve_triangular(lower, x[np.argsort(before)], lower=True)
        return np.asarray(spsolve_triangular(upper, half, lower=False)[after])


def pickle_code(value: object) -> bytes:
    """Pickle what an operator is made of, which is often a lambda or a SuperLU object."""
    import cloudpickle  # slow to import

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if type(value).__name__ == "SuperLU":
                return Triangles, (value.L, value.U, value.perm_r, value.perm_c)
            return super().reducer_override(value)

    try:
        Pickler(content := io.BytesIO()).dump(value)
    except (TypeError, ValueError, pickle.PicklingError) as error:
        raise TypeError(
            f"An operator of this solve cannot be pickled ({error}). Use calsolve.save, which "
            "leaves operators out."
        ) from None
    return content.getvalue()
