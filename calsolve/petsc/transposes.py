"""Whether a matrix or a preconditioner has a transpose, found without asking PETSc to apply it.

A call that fails deep inside PETSc leaves work vectors locked, and the user's solver broken.
"""

from petsc4py import PETSc

from calsolve.petsc import native

_TRANSPOSABLE = ("none", "jacobi", "pbjacobi", "ilu", "icc", "lu", "cholesky")


def is_assembled(mat: PETSc.Mat) -> bool:
    """Whether the matrix holds its own entries."""
    return any(word in mat.getType() for word in ("aij", "dense", "sell"))


def of_matrix(mat: PETSc.Mat) -> bool:
    """Whether it and the parts that it shows have a transpose, on this rank."""
    kind = mat.getType()
    if kind == "python":
        return _is_implemented(mat, "multTranspose", mat)
    if kind == "nest":
        rows, columns = mat.getNestSize()
        blocks = [mat.getNestSubMatrix(i, j) for i in range(rows) for j in range(columns)]
        return all(of_matrix(block) for block in blocks if block)
    if kind == "schurcomplement":
        inner = native.inner_ksp(mat)
        inner.setUp()
        blocks = mat.getSchurComplementSubMatrices()
        return of_preconditioner(inner.getPC()) and all(of_matrix(x) for x in blocks if x)
    if kind == "composite":
        return all(map(of_matrix, native.terms(mat)))
    return native.declares_transpose(mat)


def of_preconditioner(pc: PETSc.PC) -> bool:
    """Whether it is known to have a transpose, on this rank. It must be set up."""
    kind, mat = pc.getType(), pc.getOperators()[1]
    if kind == "python":
        return _is_implemented(pc, "applyTranspose", mat)
    if kind == "mat":
        return of_matrix(mat)
    if kind in ("shell", "hypre"):
        return native.declares_transpose(pc)
    return _is_built_of_transposable(pc)


def _is_built_of_transposable(pc: PETSc.PC) -> bool:
    kind = pc.getType()
    if kind in ("mg", "gamg"):
        # Not getMGSmootherDown, which adds a second smoother to the user's preconditioner.
        parts = [pc.getMGSmoother(level) for level in range(pc.getMGLevels())]
    elif kind in ("bjacobi", "asm"):
        parts = pc.getASMSubKSP() if kind == "asm" else pc.getBJacobiSubKSP()
    else:
        return kind in _TRANSPOSABLE
    for part in parts:
        part.setUp()
    return all(
        is_assembled(part.getOperators()[0]) and _is_built_of_transposable(part.getPC())
        for part in parts
    )


def _is_implemented(owner: PETSc.Mat | PETSc.PC, name: str, mat: PETSc.Mat) -> bool:
    """Whether a shell in Python has this method, and not just one that says it is missing.

    The method is called directly, so PETSc has locked nothing if it raises.
    """
    method = getattr(owner.getPythonContext(), name, None)
    if method is None:
        return False
    target, source = mat.createVecs()
    source.set(1.0)
    try:
        method(owner, source, target)
    except (NotImplementedError, PETSc.Error):
        return False
    finally:
        source.destroy()
        target.destroy()
    return True
