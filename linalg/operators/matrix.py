"""A checked matrix, with the facts that solvers ask about it."""

import enum
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import scipy.sparse

from calsolve.linalg.operators import scaling, symmetry
from calsolve.linalg.operators.base import Diagonal, Operator
from calsolve.linalg.operators.compiling import product
from calsolve.linalg.operators.fingerprint import Fingerprint, digest_of_entries, fixed_vector
from calsolve.linalg.operators.stored import Stored
from calsolve.linalg.tracing import concrete_unless, confirmed, constant, is_traced, xp
from calsolve.linalg.types import Entries
from calsolve.linalg.vectors import (
    EPS,
    Mask,
    Numbers,
    Values,
    along_rows,
    divide,
    hypot,
    magnitude,
    norm,
)

Derived = TypeVar("Derived")


class Role(enum.Enum):
    """What a matrix is for. Each value is what messages call it."""

    SYSTEM = "A"
    PRECONDITIONER = "preconditioner"
    NORM = "M"
    OUTPUTS = "B"


class Tally:
    """Counts the products with A and Aᴴ that are made while it is open, wherever that happens.

    A tally keeps its count from any outer one, as a calibration does from its solve.
    """

    _current: ClassVar[ContextVar["Tally | None"]] = ContextVar("tally", default=None)
    products: Numbers = 0

    def __enter__(self) -> Self:
        self._token = self._current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._current.reset(self._token)

    @classmethod
    def add(cls, products: Numbers) -> None:
        """Count some. A traced number must belong to the trace in which the tally was opened."""
        if tally := cls._current.get():
            tally.products = tally.products + products


class Matrix:
    """An operator, with its entries if it has any. Made by ``as_system`` and its like.

    Args:
        entries: A private double-precision copy: a CSR array, a NumPy array, or ``None``.
        role: What it is for. Only products with the system's matrix are counted.
        precision: The relative error of one product. Entries are always multiplied in float64.
        stored: The unit roundoff of the type that the entries came in.
        build: Makes an operator from entries, such as those of the transpose.
        traced_diagonal: The diagonal of a matrix whose entries are traced.
        symmetric: Whether it is already known to be symmetric, and needs no test.

    Attributes:
        nullspace: An orthonormal basis of the null space, if the user declared one.
        nullspace_is_exact: Whether only rounding keeps the product with that basis from 0.
    """

    nullspace: Values | None = None
    nullspace_is_exact: Mask = True

    def __init__(
        self,
        operator: Operator,
        entries: Entries = None,
        *,
        role: Role = Role.SYSTEM,
        precision: float = EPS,
        stored: float = EPS,
        build: Callable[[Entries], Operator] = Stored,
        traced_diagonal: Values | None = None,
        symmetric: bool = False,
    ) -> None:
        self.operator = operator
        self.entries = entries
        self.role = role
        self.name: str = role.value
        self.n = operator.shape[1]
        self.stored = stored
        self.traced = is_traced(operator)
        self.traced_diagonal = traced_diagonal
        self._precision = precision
        self._build = build
        self._symmetric = symmetric
        self._derived: dict[object, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_derived": {}}

    def once(self, make: "Callable[[Matrix], Derived]") -> Derived:
        """``make(self)``, computed at the first call and kept with the matrix."""
        if make not in self._derived:
            with concrete_unless(self.operator):
                self._derived[make] = make(self)
        derived: Derived = self._derived[make]
        return derived

    @property
    def precision(self) -> float:
        """The relative error of one product with a vector of unit size."""
        return self._precision

    def noise_at(self, x: Values) -> float:
        """The relative error of the product with x itself, and never less than ``precision``.

        x is shaped (n,) or (n, j), and the worst column counts. Only a user's operator can be
        less accurate at one vector than at another, and measuring that takes two products a column.
        """
        return self.precision

    @property
    def original(self) -> "Matrix":
        """The matrix that the user gave, before any null space was removed."""
        return self

    @property
    def rank(self) -> int:
        """n, less the dimension of any declared null space."""
        return self.n if self.nullspace is None else self.n - int(self.nullspace.shape[1])

    def project(self, x: Values) -> Values:
        """The part of ``x`` that is orthogonal to the null space."""
        return x if self.nullspace is None else x - self.nullspace @ (self.nullspace.T @ x)

    def require_entries(self, who: str) -> Entries:
        """The entries, or an error that says ``who`` needs them."""
        if self.entries is None:
            raise ValueError(
                f"{who} needs the entries of {self.name}. Pass a dense or sparse matrix, not a "
                "function, a LinearOperator or a traced value."
            )
        return self.entries

    @property
    def is_complex(self) -> bool:
        return self.operator.is_complex

    def times(self, x: Values) -> Values:
        """Ax, for x shaped (n,) or (n, j). It is a NumPy array unless something is traced."""
        return self._counted(self.operator, x)

    def adjoint_times(self, x: Values) -> Values:
        """Aᴴx, for x shaped (n,) or (n, j). The adjoint must exist."""
        return self._counted(self.adjoint or self.operator.T, x)

    def _counted(self, op: Operator, x: Values) -> Values:
        image = product(op, x)
        if self.role is Role.SYSTEM:
            Tally.add(x.size // len(x))
        return image

    def magnitudes(self, x: Values) -> Values:
        """|A||x|, the size of the terms in each row of a product.

        Without entries, it is estimated from products in which the terms get irregular signs.
        """
        if self.entries is not None and not is_traced(x):
            return self._stored.absolute_times(np.abs(x))
        return hypot(*(self.times(along_rows(fixed_vector(self.n, i), x) * x) for i in range(3, 7)))

    @cached_property
    def _stored(self) -> Stored:
        """The entries as an operator on the host, wherever ``operator`` holds them."""
        is_own = isinstance(self.operator, Stored) and self.operator.entries is self.entries
        return cast(Stored, self.operator) if is_own else Stored(self.entries)

    def once_if_concrete(self, make: "Callable[[Matrix], Derived]") -> Derived:
        """Like :meth:`once`, for use inside loops, where a traced value must not be kept."""
        return make(self) if self.traced else self.once(make)

    @property
    def row_sizes(self) -> Values:
        """The sum of the absolute values in each row, shaped (n,). An operator's is estimated."""
        return self.once_if_concrete(_row_sizes)

    @property
    def may_be_uneven(self) -> bool:
        """Whether some rows may be far larger than others."""
        return self.traced or self.once(_is_uneven)

    @cached_property
    def _product(self) -> Values:
        """A times a fixed vector. Like the hash, it is read off entries once, and not counted."""
        u = fixed_vector(self.n, 1)
        return self.times(u) if self.entries is None else self._stored.apply(u)

    @cached_property
    def gain(self) -> float:
        """The typical factor by which the matrix lengthens a vector."""
        return float(norm(self._product) / norm(fixed_vector(self.n, 1)))

    @cached_property
    def digest(self) -> str:
        """A hash of the entries, or "" if there are none."""
        entries = self.original.entries
        return "" if entries is None else digest_of_entries(entries)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """What a calibration keeps, to know this matrix again."""
        return Fingerprint(self.digest, constant(self._product))

    def matches(self, other: Fingerprint, tolerance: float = 1e-12) -> Mask:
        """Whether ``other``, of the same size, is this matrix's fingerprint in every row."""
        if self.digest and self.digest == other.digest:
            return True
        own = self.fingerprint
        if own.digest and other.digest and tolerance <= 1e-12:
            return False
        if confirmed(own.product == other.product):
            return True
        allowed = max(tolerance, 4 * self.precision) * self.row_sizes
        return xp.all(xp.abs(own.product - other.product) <= allowed)

    def has_changed(self) -> bool:
        """Whether an operator on the host, of which no copy is held, was changed in place."""
        return False

    @cached_property
    def _mirror(self) -> symmetry.Mirror:
        return symmetry.Mirror.of(self.entries)

    @cached_property
    def asymmetry(self) -> str | None:
        """Evidence that the matrix differs from its adjoint beyond rounding, or ``None``."""
        if self.traced or self._symmetric:
            return None
        if self.entries is None:
            return symmetry.in_products(self._symbol, self.times, self.row_sizes, self.precision)
        return symmetry.in_entries(self.name, self.entries, self._mirror, self.stored)

    @property
    def _symbol(self) -> str:
        """The letter for it in a formula."""
        return "M" if self.role is Role.PRECONDITIONER else self.name

    def require_symmetric(self, who: str, remedy: str) -> None:
        """Refuse a matrix that is not symmetric or Hermitian, with the evidence and a remedy."""
        if self.asymmetry:
            kind = "matrix" if self.role is Role.SYSTEM else self.name
            form = "Hermitian" if self.is_complex else "symmetric"
            raise ValueError(
                f"{who} needs a {form} {kind}, but {self.asymmetry}. {remedy}{self._if_inexact}"
            )

    @cached_property
    def adjoint(self) -> Operator | None:
        """Aᴴ, which for a real A is the transpose, or ``None`` if the user's operator has none."""
        if self.traced:
            return self.operator.T
        if self.entries is not None:
            return self._build(self._mirror.entries) if self._mirror.gap else self.operator
        return self._tested_transpose() if self.asymmetry else self.operator

    def _tested_transpose(self) -> Operator | None:
        """The operator's own transpose, if it has one. One that is plainly wrong is refused."""
        At = self.operator.T
        weights = divide(1.0, self.row_sizes, self.row_sizes > 0)
        weights = weights / magnitude(weights)  # an operator is most nearly linear at unit size
        u = fixed_vector(self.n, 1)
        v = weights * fixed_vector(self.n, 2)
        try:
            Atv = self._counted(At, v)
        except (NotImplementedError, TypeError, ValueError):
            return None  # how SciPy and JAX say that there is no transpose
        Au = self.times(u)
        forward = v @ Au
        backward = (u @ Atv).conj()
        if np.abs(forward - backward) <= 1e-3 * norm(weights * Au):  # the probes make a finer test
            return At
        remedy = "Mend rmatvec"
        if self.is_complex:
            remedy += ", which must multiply by the conjugate transpose"
        raise ValueError(
            f"The transpose of {self.name} is wrong: for two test vectors, vᵀ(matvec u) = "
            f"{forward:.6g} but uᵀ(rmatvec v) = {backward:.6g}. {remedy}.{self._if_inexact}"
        )

    @property
    def _if_inexact(self) -> str:
        """A sentence for a message, if the error in a product may be what failed a test."""
        if self.role is Role.PRECONDITIONER or self.precision < symmetry.TOO_NOISY:
            return ""
        return (
            f" The cause may be that its products are inexact, with a relative error near "
            f"{self.precision:.0e}, as finite differences or an inner solve give. If so, make "
            "them more accurate."
        )

    def require_adjoint(self, who: str, remedy: str) -> Operator:
        """Aᴴ, or an error that says ``who`` needs it."""
        if self.adjoint is None:
            remedy = "pass its entries" if self.is_complex else remedy
            raise ValueError(
                f"{who} needs products with the transpose of {self.name}, and this unsymmetric "
                f"operator has none. Give the LinearOperator an rmatvec, or {remedy}."
                + self._if_inexact
            )
        return self.adjoint

    @cached_property
    def diagonal(self) -> Values | None:
        return None if self.entries is None else self.entries.diagonal()

    @property
    def is_diagonal(self) -> bool:
        """Whether its entries are known, and all those off the diagonal are zero."""
        if self.entries is None or self.diagonal is None:
            return False
        return bool((self.entries != 0).sum() == np.count_nonzero(self.diagonal))

    @cached_property
    def looks_positive_definite(self) -> bool:
        """Whether the matrix passes the cheap tests: symmetry and a positive diagonal."""
        return not self.asymmetry and (self.diagonal is None or bool(self.diagonal.real.min() > 0))

    @cached_property
    def jacobi(self) -> "Matrix | None":
        """The inverse of the diagonal, if that is known and has no zero."""
        if self.traced_diagonal is not None:
            return Matrix(Diagonal(1 / self.traced_diagonal), role=Role.PRECONDITIONER)
        if self.diagonal is None or not self.diagonal.all():
            return None
        return diagonal_matrix(1 / self.diagonal)


def _row_sizes(matrix: Matrix) -> Values:
    return constant(matrix.magnitudes(np.ones(matrix.n)))


def _is_uneven(matrix: Matrix) -> bool:
    return bool(matrix.row_sizes.max() / 1e3 > scaling.least(matrix.row_sizes))


def diagonal_matrix(diagonal: Values) -> Matrix:
    """A diagonal preconditioner."""
    entries = scipy.sparse.diags_array(diagonal, format="csr")
    return Matrix(Stored(diagonal), entries, role=Role.PRECONDITIONER)
