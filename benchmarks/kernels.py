"""Assembly against scikit-fem, and the solve kernel against the core's peak, on this CPU and on lesser targets."""

import json
import os
import subprocess
import sys

import numba
import numpy as np
import skfem
from skfem.models.poisson import laplace, mass

import fem_diffusion as fd
from benchmarks.harness import Row, seconds
from fem_diffusion.fem.assembly import assemble, number, ordered
from fem_diffusion.fem.elements import element
from fem_diffusion.fem.fronts import Fronts
from fem_diffusion.fem.sharing import Shares
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import QUICK, Step
from fem_diffusion.kernels import ldl
from fem_diffusion.kernels.sweep import RESIDUES
from fem_diffusion.kernels.vectors import AT_ONCE, LANES, POLES, QUAD, ROW, aligned, poles, store
from fem_diffusion.mesh.mesh import Mesh

TARGETS = {
    "this CPU": {},
    "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
    "a generic x86-64": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
}
PACK = AT_ONCE * LANES


def assembly():
    """Both start from points and triangles, and end with the mass and stiffness matrices."""
    grid = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 318) ** 1.2] * 2)
    zero = np.zeros(grid.t.shape[1], int)

    def theirs(_):
        basis = skfem.Basis(skfem.MeshTri(grid.p, grid.t), skfem.ElementTriP2())
        return basis, mass.assemble(basis), laplace.assemble(basis)

    def ours(_):
        mesh, shape = ordered(Mesh(grid.p.T, grid.t.T, zero, zero - 1)), element(2)
        rows = assemble(mesh, shape, number(mesh, shape, np.empty(0, int)), Shares.whole(zero))
        return mesh, rows.matrix(rows.mass), rows.matrix(rows.stiffness)

    (basis, *exact), (mesh, *found) = theirs(0), ours(0)
    nodes = np.vstack([mesh.points, mesh.points[mesh.edges].mean(axis=1)]).T
    a, b = (np.lexsort(np.round(places, 11)) for places in (nodes, basis.doflocs))
    gap = max(abs(x[a][:, a] - y[b][:, b]).max() / abs(y).max() for x, y in zip(found, exact, strict=True))
    gain = seconds(theirs, 3) / seconds(ours, 3)
    measured = f"{gain:.1f} × faster than scikit-fem; entries agree to {gap:.0e}"
    return Row(f"Assembly of {len(mesh):,} quadratic triangles", measured, "≥ 5 ×", gain >= 5 and gap < 1e-10)


@numba.njit
def _multiply_add(memory, rounds):
    """Independent chains of multiply-adds that stay in registers."""
    a, b, c = poles(memory, 0), poles(memory, PACK), poles(memory, 2 * PACK)
    d, e, factor = poles(memory, 3 * PACK), poles(memory, 4 * PACK), poles(memory, 5 * PACK)
    for _ in range(rounds):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
        d, e = d * factor + factor, e * factor + factor
    store(memory, 0, a + b + c + d + e)


def gigaflops():
    """Of the multiply-adds, the solve and the elimination, on one core. Each is the best of several timings."""
    study, weights = fd.Study.example("meadows"), np.array([1, 0.1, 9e4, 0, 0, 0])
    space = study._evaluator.space
    step = Step(space, np.tile(weights, (len(space.pieces.area), 1)), QUICK)
    (f, w), x, memory = aligned(2, space.size, LANES), aligned(1, space.size, ROW), aligned(6 * PACK)
    f[:], memory[:] = 1.0, 0.5
    peak = 10 * PACK * 2e6 / min(seconds(lambda _: _multiply_add(memory, 2_000_000)) for _ in range(30))
    work = 2 * 8 * LANES * POLES * len(space.pattern.row)  # two sweeps, of one complex multiply-add an entry

    def solve(_):
        ldl.load(f, x, w)
        ldl.solve(tuple(space.pattern), step.factors, step.poles[RESIDUES], False, x, w)

    fronts, shifts = Fronts(Space(space.landscape, space.mesh, enriched=True), 1), np.arange(1.0, 9)
    by_habitat = np.tile(weights[:3], (3, 1))
    eliminating = min(seconds(lambda _: fronts.response(by_habitat, shifts), 5) for _ in range(10))
    sizes, pivots = np.diff(fronts.tree[0]), fronts.tree[2]
    elimination = 8 * QUAD * (sizes**3.0 - (sizes - pivots) ** 3.0).sum() / 6
    return peak / 1e9, work / min(seconds(solve, 20) for _ in range(30)) / 1e9, elimination / eliminating / 1e9


def run():
    rows = [assembly()]
    for name, variables in TARGETS.items():
        line = [sys.executable, "-m", "benchmarks.kernels"]
        peak, solve, elimination = json.loads(subprocess.check_output(line, env=os.environ | variables))
        for kernel, rate in (("solve", solve), ("elimination", elimination)):
            measured = f"{rate:.1f} Gflop/s, {rate / peak:.0%} of the core's {peak:.0f}"
            rows.append(Row(f"The {kernel} kernel, compiled for {name}", measured, "", None))
    return rows


if __name__ == "__main__":
    print(json.dumps(gigaflops()))
