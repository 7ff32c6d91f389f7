import numpy as np
import pytest
from grids import square_mesh, square_space

from fem_diffusion.fem.space import Space
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.refine import bisect


@pytest.mark.parametrize("order", [1, 2])
def test_each_habitats_matrices_equal_those_of_scikit_fem(order):
    skfem = pytest.importorskip("skfem")
    from skfem.models.poisson import laplace, mass

    regular = square_mesh(6)
    points = regular.points + np.random.default_rng(0).uniform(-0.03, 0.03, regular.points.shape)
    space = Space(square_space(2).landscape, Mesh(points, regular.triangles, regular.habitat, regular.site), order)
    theirs = skfem.MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(regular.triangles.T))
    for habitat in (0, 1):
        element = (skfem.ElementTriP1, skfem.ElementTriP2)[order - 1]()
        basis = skfem.Basis(theirs, element, elements=np.flatnonzero(regular.habitat == habitat))
        nodes = space.probe(skfem.Basis(theirs, element).doflocs.T)[0].toarray().argmax(axis=1)
        one = (space.pieces.habitat == habitat).astype(float)
        for ours, form in ((space.matrix(one), mass), (space.matrix(0 * one, one), laplace)):
            assert ours[nodes][:, nodes].toarray() == pytest.approx(form.assemble(basis).toarray(), abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_bisection_keeps_the_mesh_conforming_and_every_area(seed):
    rng, mesh = np.random.default_rng(seed), square_mesh(4)
    for _ in range(6):
        mesh, _ = bisect(mesh, rng.random(len(mesh)) < 0.15)
    outer = np.bincount(mesh.sides.ravel()) == 1
    assert mesh.lengths[outer].sum() == pytest.approx(4)  # a hanging point would add edges with one triangle
    assert np.bincount(mesh.habitat, mesh.areas) == pytest.approx([0.5, 0.5])
    assert mesh.areas[mesh.site == 0].sum() == pytest.approx(0.25)
