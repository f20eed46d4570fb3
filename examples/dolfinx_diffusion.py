"""Diffusion through a medium with stiff inclusions, stopped on the residual and then on the error.

mpiexec -n 2 python examples/dolfinx_diffusion.py
"""

import contextlib

with contextlib.suppress(ImportError):
    import dolfinx_solver  # noqa: F401  (only the wheel dolfinx-solver-real needs this line)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

import calsolve.petsc

domain = mesh.create_unit_square(MPI.COMM_WORLD, 160, 160)
V = fem.functionspace(domain, ("Lagrange", 1))
conductivity = fem.Function(fem.functionspace(domain, ("DG", 0)))
conductivity.interpolate(lambda x: np.where(np.sin(25 * x[0]) * np.sin(25 * x[1]) > 0.5, 1e6, 1.0))

edges = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0.0))
cold = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, edges), V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
problem = LinearProblem(
    conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    v * ufl.dx,
    bcs=[cold],
    petsc_options_prefix="diffusion_",
    petsc_options={"ksp_type": "cg", "pc_type": "gamg"},
)


def report(title, post, steps):
    low, high = np.array(post.error_interval(0.9)) / problem.x.norm()
    if domain.comm.rank == 0:
        print(f"{title}: {steps} steps, relative error between {low:.1e} and {high:.1e}")


problem.solve()
steps = problem.solver.getIterationNumber()
report("rtol = 1e-5", calsolve.petsc.certify(problem.solver, problem.b, problem.x), steps)

with calsolve.petsc.stop_on_error(problem.solver, error_rtol=1e-5) as rule:
    problem.solve()
report("error_rtol = 1e-5", rule.posterior, rule.posterior.steps)
