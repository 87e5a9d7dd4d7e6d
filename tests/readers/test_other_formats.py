"""Netgen, SU2, MED and FLAC3D, which have small readers of their own."""

import gzip
import re
import sys
import warnings

import h5py
import meshio
import numpy as np
import pytest

import chaosfem as cf
from chaosfem._base.errors import MissingExtraError
from support.mesh_samples import MESHES, assert_same, face_areas, measures, read_bytes, read_quietly
from support.mutations import outcomes_of_mutants

OTHERS = MESHES / "others"
SOLID = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
TETRAHEDRA = [[0, 1, 2, 3], [1, 2, 3, 4]]
CLAY = "argile sableuse é"
FLAC3D = "".join(f"G {k} {k & 1} {k >> 1 & 1} {k >> 2}\n" for k in range(8)) + (
    "* ZONES\nZONE B8 7 0 1 2 4 3 6 5 7\nZGROUP 'the ore' SLOT 1\n7\nF Q4 7 0 1 3 2\nfgroup \"floor\"\n7\n"
)
SAMPLES = {path.name: path.read_bytes() for path in sorted(OTHERS.iterdir()) if path.suffix != ".mesh"}
SAMPLES["cube.f3grid"] = FLAC3D.encode()
TEXTS = [name for name in SAMPLES if not name.endswith(".med")]


def sizes(data):
    of_facets = measures if data.points.shape[1] == 2 else face_areas
    regions = {name: measures(data.points[data.cells[rows]]).sum() for name, rows in data.regions.items()}
    return regions | {name: of_facets(data.points[rows]).sum() for name, rows in data.boundaries.items()}


@pytest.mark.parametrize(
    ("name", "materials", "ends"),
    [
        ("plate.vol", ("sand", CLAY), ("inlet", "outlet")),
        ("plate.med", ("sand", CLAY), ("inlet", "outlet")),
        ("plate.su2", (), ("inlet", "outlet")),
        ("bar.vol", ("steel", "copper"), ("hot", "cold")),
        ("bar.su2", (), ("hot", "cold")),
        *((f"bar_{form}.bdf", ("1", "2"), ("1", "3")) for form in ("free", "small", "large")),
    ],
)
def test_files_of_gmsh_and_netgen_carry_the_known_flux(name, materials, ends):
    causes = {"med": ["'G_1D_-3'.*lacks them", "'marker' are left out"], "bdf": ["not physical groups"]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        mesh = cf.Mesh.read(OTHERS / name)
    for warning, cause in zip(caught, causes.get(name[-3:], []), strict=True):
        assert re.search(cause, str(warning.message))
    coefficient = dict(zip(materials, (1, 3), strict=False)) or 1.5
    u = cf.solve(cf.Diffusion(mesh, coefficient, dirichlet=dict(zip(ends, (1, 0), strict=True))))
    assert u.quantity(cf.Flux(ends[1])).mean() == pytest.approx(0.75)


def test_a_name_of_netgen_covers_all_of_its_sides_in_old_and_new_files(tmp_path):
    expected = {"sand": 1, CLAY: 1, "inlet": 1, "outlet": 1, "fault": 1, "outer wall": 4}
    assert sizes(read_bytes(tmp_path, gzip.compress(SAMPLES["plate.vol"]), "a.vol.gz")) == pytest.approx(expected)
    old = "mesh3d\ndimension\n{}\nsurfaceelements\n1\n1 1 0 0 4 1 2 3 4\nedgesegmentsgi2\n3\n{}"
    old += "points\n4\n0 0 0\n1 0 0\n1 2 0\n0 2 0\n{}\n3\n1 wall\n2\n3 wall\nendmesh"
    in_plane = "".join(f"{k} 0 {k} {k + 1} -1 -1 1 0 {9 - k} 0 {9 - k} 1\n" for k in (1, 2, 3))
    in_space = "".join(f"1 0 {k} {k + 1} -1 -1 1 0 {k} 0 {k} 1\n" for k in (1, 2, 3))
    for text in (old.format(2, in_plane, "bcnames"), old.format(3, in_space, "cd2names")):
        assert sizes(read_bytes(tmp_path, text.encode(), "a.vol")) == {"1": 2, "wall": 2, "2": 2}


@pytest.mark.parametrize(("suffix", "key"), [("vol", "netgen:index"), ("med", "cell_tags"), ("med", "gmsh:physical")])
def test_files_that_meshio_wrote(tmp_path, suffix, key):
    path = tmp_path / f"a.{suffix}"
    meshio.Mesh(SOLID, [("triangle", [[0, 1, 2]]), ("tetra", TETRAHEDRA)], cell_data={key: [[7], [2, 0]]}).write(path)
    data = read_quietly(path)
    region, boundary = ("cd0_2", "cd1_7") if suffix == "vol" else ("2", "7")
    np.testing.assert_equal(data.cells, TETRAHEDRA)
    np.testing.assert_equal([data.regions, data.boundaries], [{region: [0]}, {boundary: [[0, 1, 2]]}])


def test_families_of_med(tmp_path):
    mesh = meshio.Mesh(SOLID, [("tetra", TETRAHEDRA)], {"point_tags": [1, 1, 1, 0, 0]}, {"cell_tags": [[-1, -2]]})
    mesh.cell_tags = {-1: ["steel", "all"], -2: ["all"], -3: ["void"], -4: ["bare"]}
    mesh.point_tags = {1: ["floor"]}
    mesh.write(tmp_path / "a.med")
    with h5py.File(tmp_path / "a.med", "r+") as file:
        del file["FAS/mesh/ELEME/FAM_-4_bare/GRO"]
    with pytest.warns(cf.Warning, match="groups 'void' are left out"):
        assert sizes(cf.Mesh.read(tmp_path / "a.med")) == pytest.approx({"steel": 1 / 6, "all": 0.5, "floor": 0.5})
    with h5py.File(tmp_path / "a.med", "r+") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    with pytest.raises(cf.FileFormatError, match="cylindrical"):
        cf.Mesh.read(tmp_path / "a.med")


def test_missing_h5py_gives_the_install_line(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtraError, match="pip install h5py"):
        read_bytes(tmp_path, b"\x89HDF", "a.med")


def test_markers_of_su2_keep_their_names(tmp_path):
    text = "NZONE= 1\nNDIME=2 \nNPOIN= 4 4\n0 0\n1 0 1\n1 1\n0 1\n% cells\nNELEM= 1\n9 0 1 2 3\nNMARK= 3\n"
    text += "".join(f"MARKER_TAG= {tag}\nMARKER_ELEMS= 1\n3 {k} {k + 1}\n" for k, tag in enumerate(["a", "1", "a"]))
    text += "FFD_NBOX= 1\n0 0\n"
    assert sizes(read_bytes(tmp_path, text.encode(), "a.su2")) == {"a": 2, "1": 1}


def test_zones_and_faces_of_flac3d_are_numbered_apart(tmp_path):
    data = read_bytes(tmp_path, SAMPLES["cube.f3grid"], "a.f3grid")
    assert sizes(data) == pytest.approx({"zone:the ore:1": 1, "face:floor:Default": 1})
    path = tmp_path / "binary.f3grid"
    meshio.Mesh(SOLID, [("tetra", TETRAHEDRA)], cell_sets={"ore": [np.array([1])]}).write(path, binary=True)
    assert list(sizes(read_quietly(path)).values()) == pytest.approx([1 / 3])
    with pytest.raises(cf.FileFormatError, match="truncated"):
        read_bytes(tmp_path, path.read_bytes()[:-3], path.name)


@pytest.mark.parametrize("name", ["plate.su2", "cube.f3grid"])
def test_lines_that_are_passed_over_are_told(tmp_path, name):
    with pytest.warns(cf.Warning, match="2 lines are not understood.*'GPG well'"):
        data = read_bytes(tmp_path, SAMPLES[name] + b"GPG well\n1 2 3\n", name)
    assert_same(data, read_bytes(tmp_path, SAMPLES[name], name))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plate.su2", b"NDIME", b"NZONE= 2\nNDIME", "line 1: .*several zones"),
        ("plate.su2", b"\n5 ", b"\n22 ", "type 22 is not supported"),
        ("plate.su2", b"NPOIN= ", b"NPOIN= 99999999999", "declared.*truncated"),
        ("plate.vol", b"gi3", b"gi4", "unknown version"),
        ("plate.vol", b"mesh3d", b"solid", "not a mesh of Netgen"),
        ("cube.f3grid", b"B8 7 0", b"B7 7", "zone 7 has 7 gridpoints"),
        ("cube.f3grid", b"1\n7\n", b"1\n8\n", "lists zone 8"),
    ],
)
def test_refusals_name_their_cause(tmp_path, name, old, new, message):
    with pytest.raises(cf.FileFormatError, match=message):
        read_bytes(tmp_path, SAMPLES[name].replace(old, new, 1), name)


@pytest.mark.filterwarnings("ignore:.*not physical groups:chaosfem.Warning")
@pytest.mark.parametrize("name", TEXTS)
def test_line_ends_and_byte_order_marks(tmp_path, name):
    expected = read_bytes(tmp_path, SAMPLES[name], name)
    for line_end, encoding in [("\r\n", "utf-8-sig"), ("\r\n", "utf-16"), ("\r", "utf-8")]:
        edited = SAMPLES[name].decode().replace("\n", line_end).encode(encoding)
        assert_same(read_bytes(tmp_path, edited, name.upper()), expected)


@pytest.mark.parametrize(
    ("name", "rounds"),
    [
        *((name, 40) for name in TEXTS),
        *(pytest.param(name, 2000, marks=pytest.mark.slow) for name in TEXTS),
        pytest.param("plate.med", 100, marks=pytest.mark.slow),
    ],
)
def test_mutated_files_raise_our_error_or_read(tmp_path, name, rounds):
    assert outcomes_of_mutants(tmp_path / name, SAMPLES[name], rounds) == {"refused", "read"}


def test_unnamed_boundaries_of_netgen_keep_their_numbers_in_2d():
    expected = {"default": 5, "1": 2, "outlet": 1, "3": 2, "4": 1}
    data = read_quietly(OTHERS / "numbered.vol")
    assert {name: measures(data.points[rows]).sum() for name, rows in data.boundaries.items()} == pytest.approx(
        expected
    )
    assert list(data.regions) == ["default"]
