"""Small systems as PETSc objects, with references from SciPy on a whole copy of each."""

import dolfinx_solver  # noqa: F401  (it must come before PETSc)

# isort: split

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

from calsolve.linalg import convection_diffusion, poisson

COMM = MPI.COMM_WORLD
SIDE = 14
N = SIDE**2
RNG = np.random.default_rng(20)
RHS = RNG.standard_normal(N)
GRID, DRIFT = sp.csr_array(poisson(SIDE)), sp.csr_array(convection_diffusion(SIDE))
AREAS = np.geomspace(1e-6, 1, N)
MASS = (
    sp.diags_array(AREAS**0.5)
    @ (8 * sp.eye_array(N) - GRID / GRID[0, 0])
    @ sp.diags_array(AREAS**0.5)
)
SENSORS = sp.eye_array(N, format="csr")[[5, 5, 100]]
NORMS = {
    "euclidean": (lambda: {}, sp.eye_array(N)),
    "energy": (lambda: {"norm": "energy"}, GRID),
    "weighted": (lambda: {"norm": mat(MASS)}, MASS),
    "outputs": (lambda: {"outputs": mat(SENSORS)}, SENSORS.T @ SENSORS),
}


def mat(A, comm=COMM):
    A, M = sp.csr_array(A), PETSc.Mat().createAIJ(A.shape, comm=comm)
    M.setUp()
    M.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    own = A[slice(*M.getOwnershipRange())]
    M.setValuesCSR(own.indptr.astype("i"), own.indices.astype("i"), own.data)
    M.assemble()
    return M


def whole(v):
    return np.concatenate(v.comm.tompi4py().allgather(np.array(v.array_r)))


def system(A=GRID, kind="cg", pc="jacobi", rhs=RHS, comm=COMM):
    A = A if isinstance(A, PETSc.Mat) else mat(A, comm)
    ksp, (x, b) = PETSc.KSP().create(comm), A.createVecs()
    ksp.setOperators(A)
    ksp.setType(kind)
    ksp.getPC().setType(pc)
    b.setArray(rhs[slice(*b.getOwnershipRange())])
    return ksp, b, x


def error(x, A=GRID, gram=None, rhs=RHS):
    e = spsolve(sp.csc_array(A), rhs) - whole(x)
    return np.sqrt(e @ (e if gram is None else gram @ e))


def estimates(post, size):
    """With 128 probes, a median is off by 35% less than once in 1e5."""
    assert post.guaranteed, post
    assert abs(np.log(post.error_bound(0.5) / size)) < 0.3


def truncated(ksp, b, x, steps=4):
    ksp.setTolerances(max_it=steps)
    ksp.solve(b, x)
    return ksp, b, x


def with_preconditioner(parts, function):
    class Context:
        def apply(self, pc, r, z):
            z.setArray(function(r.array_r))

    parts[0].getPC().setType("python")
    parts[0].getPC().setPythonContext(Context())
    return parts


def shell(A, transposed=None):
    class Context:
        def mult(self, _, x, y):
            A.mult(x, y)

    if transposed:
        Context.multTranspose = lambda self, _, x, y: transposed.multTranspose(x, y)
    return PETSc.Mat().createPython(A.getSizes(), Context(), COMM).setUp()


def with_options(ksp, text):
    """Set options and then remove them from the database, as Firedrake does."""
    options = PETSc.Options()
    before = options.getAll()
    options.insertString(text)
    ksp.setFromOptions()
    ksp.setUp()
    for name in options.getAll().keys() - before.keys():
        del options[name]
    return ksp
