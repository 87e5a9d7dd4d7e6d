"""Every sample mesh goes from its file to a solve."""

import contextlib

import numpy as np
import pytest

import chaosfem as cf
from support.mesh_samples import MESHES, assert_same, face_areas, measures, names, read_quietly

FILES = names("*.msh") + names("other_*")
WARNINGS = {"order": "only their corners", "lost_groups": "SaveAll", "piece": "piece"}


def read(name):
    causes = [cause for part, cause in WARNINGS.items() if part in name]
    with pytest.warns(cf.Warning) if causes else contextlib.nullcontext([]) as caught:
        mesh = cf.Mesh.read(MESHES / name)
    assert all(any(cause in str(warning.message) for warning in caught) for cause in causes)
    assert all(warning.filename == __file__ for warning in caught)
    return mesh


@pytest.mark.parametrize("name", names("bad_*"))
def test_bad_files_are_refused_by_name(name):
    with pytest.raises(cf.FileFormatError, match=name):
        cf.Mesh.read(MESHES / name)


@pytest.mark.parametrize("name", [name for name in FILES if not name.startswith("bad_")])
def test_a_linear_solution_is_reproduced(name):
    mesh = read(name)
    low = mesh.points.min(axis=0)
    slope = np.array([1, -2, 0.5])[: mesh.dim] / np.ptp(mesh.points, axis=0).max()

    def exact(x):
        return 1 + (x.T - low) @ slope

    for refined, order in ((mesh, 2), (mesh.refined([0]), 1)):
        u = cf.solve(cf.Diffusion(refined, 3, dirichlet=exact), None, order=order)
        np.testing.assert_allclose(u.mean(), exact(u.nodes.T), atol=1e-7)
        volume = measures(mesh.points[mesh.cells]).sum()
        assert u.energy**2 == pytest.approx(3 * slope @ slope * volume, rel=1e-7, abs=0)


@pytest.mark.parametrize("name", names("plate_*") + names("bar_*") + names("m*.msh"))
def test_named_materials_in_series_carry_the_known_flux(name):
    mesh = read(name)
    plate, bar = ("sand", "argile sableuse é", "inlet", "outlet"), ("steel", "copper", "hot", "cold")
    first, second, inlet, outlet = plate if mesh.dim == 2 else bar
    u = cf.solve(cf.Diffusion(mesh, {first: 1, second: 3}, dirichlet={inlet: 1, outlet: 0}), None)
    area = (measures if mesh.dim == 2 else face_areas)(mesh.points[mesh.boundaries[outlet]]).sum()
    half = np.ptp(mesh.points[:, 0]) / 2
    assert u.quantity(cf.Flux(outlet)).mean() == pytest.approx(area / (half + half / 3), rel=1e-7)
    assert u.quantity(cf.Average(first)).mean() == pytest.approx(0.625, rel=1e-7)


@pytest.mark.parametrize("name", ["a.e.1.0", "a.EXO-s002", "a.e-s.0002.1.0"])
def test_exodus_files_may_be_numbered_after_their_extension(tmp_path, name):
    original = MESHES / "exodus" / "plate.e"
    (tmp_path / name).write_bytes(original.read_bytes())
    assert_same(read_quietly(tmp_path / name), read_quietly(original))
