"""The rules of a sweep, enforced alike in every space.

A sweep that breaks one could give a different answer in the kernels than in NumPy, and no error. So
each is first run on stand-ins, which know only the operations that are allowed.
"""

import functools
from collections.abc import Sequence
from typing import NoReturn, Self

from calsolve.linalg.kernels.sweeps import MAX_SUMS
from calsolve.linalg.spaces.space import Formula, Vector

RULES = (
    "A sweep takes vectors, and then scalars by keyword. It may add, subtract and scale vectors, "
    f"and changes one only by +=, -= or v[:] =. It returns a tuple of at most {MAX_SUMS} values of "
    "inner(u, v). Branches and all other work on scalars belong outside it."
)


class _Opaque:
    """Stands for a scalar, or for an inner product, whose value is not known during the sweep."""

    def __bool__(self, *_: object) -> NoReturn:
        raise TypeError("it branches on a value")

    __eq__ = __ne__ = __bool__


class _InnerProduct(_Opaque):
    pass


class _Expression(_Opaque):
    """Stands for a vector. Each one that a sweep computes must be used."""

    def __init__(self, unused: set[int]) -> None:
        self._unused, self.is_written = unused, False

    def _use(self, other: object) -> None:
        if not isinstance(other, _Expression):
            raise TypeError("it combines a vector with something that is not one")
        self._unused -= {id(self), id(other)}

    def __add__(self, other: object) -> "_Expression":
        self._use(other)
        self._unused.add(id(result := _Expression(self._unused)))
        # Kept alive, so that its id is not reused.
        self.__dict__.setdefault("_results", []).append(result)
        return result

    def __mul__(self, other: object) -> "_Expression":
        return self + (self if type(other) in (_Opaque, float, int) else other)

    def __abs__(self) -> "_Expression":
        return self + self

    def __iadd__(self, other: object) -> Self:
        self._use(other)
        self.is_written = True
        return self

    def __setitem__(self, _: slice, other: object) -> None:
        self += other

    def inner(self, other: object) -> _InnerProduct:
        self._use(other)
        return _InnerProduct()

    __sub__, __rmul__, __isub__ = __add__, __mul__, __iadd__


@functools.cache
def _written(formula: Formula, count: int, names: tuple[str, ...]) -> list[int]:
    """Which of its ``count`` vectors a sweep changes, if it keeps the rules."""
    code, unused = formula.__code__, set[int]()
    vectors = [_Expression(unused) for _ in range(count)]
    try:
        sums = formula(*vectors, **dict.fromkeys(names, _Opaque()))
        declared = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
        if names != declared:
            raise TypeError(f"its keyword-only scalars are {declared}, in that order, not {names}")
        if not (type(sums) is tuple and all(type(x) is _InnerProduct for x in sums)):
            raise TypeError("it returns something else than inner products")
        if len(sums) > MAX_SUMS or unused:
            raise TypeError("it drops a result" if unused else "it returns too many")
    except (TypeError, AttributeError) as error:
        raise TypeError(f"The sweep {formula.__name__} cannot run: {error}. {RULES}") from error
    return [i for i, vector in enumerate(vectors) if vector.is_written]


def require_lawful(
    formula: Formula,
    vectors: Sequence[Vector],
    names: tuple[str, ...],
    product: Sequence[Vector] = (),
) -> None:
    """Refuse a sweep that breaks a rule. ``product`` holds y and x, if y = Ax comes before it.

    The kernels make that product a few rows at a time, so x must stay as it is until the end.
    """
    changed = [vectors[i] for i in _written(formula, len(vectors), names)]
    if product and any(product[-1] is vector for vector in (product[0], *changed)):
        raise TypeError(
            f"The product before {formula.__name__} reads a vector that it or the sweep changes. "
            "Give the product a vector of its own, or make the change in a second sweep."
        )
