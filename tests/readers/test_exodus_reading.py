"""Exodus II: files that VTK wrote, and files of the netCDF library that VTK's reader gives a second opinion on."""

import shutil
import subprocess
import sys

import meshio
import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.vtkCommonCore import vtkIntArray
from vtkmodules.vtkIOExodus import vtkExodusIIReader, vtkExodusIIWriter

import chaosfem as cf
from chaosfem._base.errors import MissingExtraError
from chaosfem._readers import hdf5, read_mesh_data
from chaosfem._readers.exodus import ClassicFile, read_exodus
from support.grid_samples import BAR, PLATE, assert_same_model, count_refusals, places, quiet_mesh
from support.mesh_samples import MESHES, assert_same, read_bytes
from support.ranks import MPIEXEC
from support.vtk_samples import model

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
STRIP = [(x, y) for x in range(3) for y in range(2)]
LAYERS = [("sand", "QUAD4", [[1, 3, 4, 2]]), ("clay", "QUAD4", [[3, 5, 6, 4]])]
ENDS = [("inlet", [(1, 4)]), ("outlet", [(2, 2)])]
CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])
CORNERS = {"TRI": [0, 1, 3], "QUA": [0, 1, 2, 3], "SHE": [0, 1, 2, 3], "TET": [0, 1, 3, 4], "HEX": range(8)}
CORNERS |= {"PYR": [0, 1, 2, 3, 4], "WED": [0, 1, 3, 4, 5, 7]}


def exodus(path, points=STRIP, blocks=LAYERS, sides=(), nodes=(), *, form=CLASSIC[1], joint=False, **dimensions):
    """A block is (label, type, rows) and a set is (label, entries). A label is a name, or an id alone."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts({"api_version": np.float32(5.1), "version": np.float32(5.1), "title": "test"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(not joint)})
        dimensions = {"num_elem": sum(len(rows) for *_, rows in blocks), "len_name": 33, "len_string": 33} | dimensions
        for name, length in (dimensions | {"time_step": None}).items():
            file.createDimension(name, length)
        file.createVariable("time_whole", "f8", "time_step")

        def put(name, kind, axes, values):
            for axis, length in zip(axes.split(), np.shape(values), strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, length)
            file.createVariable(name, kind, axes.split())[:] = values

        def put_labels(kind, axis, groups):
            if groups:
                ids = [label if isinstance(label, int) else 100 + k for k, (label, *_) in enumerate(groups)]
                names = [b"" if isinstance(label, int) else label.encode() + b"\0junk" for label, *_ in groups]
                put(f"{kind}_prop1", "i4", axis, ids)
                put(f"{kind}_status", "i4", axis, [len(group[-1]) > 0 for group in groups])
                put(f"{kind}_names", "S1", f"{axis} len_name", np.array(names, "S33").view("S1").reshape(-1, 33))

        integers = "i8" if form in ("NETCDF4", "NETCDF3_64BIT_DATA") else "i4"
        file.createDimension("num_dim", len(points[0]))
        if joint:
            put("coord", "f4", "num_dim num_nodes", np.transpose(points))
        for letter, column in zip("" if joint else "xyz", np.transpose(points), strict=False):
            put(f"coord{letter}", "f8", "num_nodes", column)
        put_labels("eb", "num_el_blk", blocks)
        put_labels("ss", "num_side_sets", sides)
        put_labels("ns", "num_node_sets", nodes)
        for k, (_, kind, rows) in enumerate(blocks, 1):
            if len(rows):
                put(f"connect{k}", integers, f"num_el_in_blk{k} num_nod_per_el{k}", rows)
                file[f"connect{k}"].elem_type = kind
        for k, (_, pairs) in enumerate(sides, 1):
            for name, column in zip(("elem", "side"), np.transpose(pairs), strict=False):
                put(f"{name}_ss{k}", integers, f"num_side_ss{k}", column)
        for k, (_, members) in enumerate(nodes, 1):
            put(f"node_ns{k}", integers, f"num_nod_ns{k}", members)
    return path


def groups(data):
    return (
        {name: rows.tolist() for name, rows in data.regions.items()},
        {name: sorted(np.sort(rows).tolist()) for name, rows in data.boundaries.items()},
    )


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("plate.e", "plate_41"),
        ("plate_quads.exo", "plate_quads_22"),
        ("bar_tetra.g", "bar_tetra_41"),
        ("bar_hex.gen", "bar_hex_41"),
    ],
)
def test_files_of_the_exodus_library(name, source):
    mesh = cf.Mesh.read(MESHES / "exodus" / name)
    names = PLATE if mesh.dim == 2 else BAR
    assert {*mesh.regions, *mesh.boundaries} == set(names)
    assert_same_model(mesh, names, source)


@pytest.mark.parametrize("source", ["plate_41", "bar_hex_41"])
def test_blocks_of_facets_from_the_older_writer_of_vtk(tmp_path, source):
    grid = model(source)
    tags = grid.GetCellData().GetArray("MaterialIDs")
    ids = vtkIntArray()
    ids.SetName("ObjectId")
    for cell in range(grid.GetNumberOfCells()):
        ids.InsertNextValue(tags.GetValue(cell) + 10 * (grid.GetCellType(cell) != grid.GetCellType(0)))
    grid.GetCellData().AddArray(ids)
    writer = vtkExodusIIWriter()
    writer.SetFileName(str(tmp_path / "a.ex2"))
    writer.SetInputData(grid)
    writer.SetStoreDoubles(1)
    writer.Write()
    assert_same_model(cf.Mesh.read(tmp_path / "a.ex2"), ("1", "2", "11", "12"), source)


@pytest.mark.parametrize(("form", "joint"), [*zip(CLASSIC, (True, False, False), strict=True), ("NETCDF4", True)])
def test_layers_in_series_in_every_form(tmp_path, form, joint):
    mesh = cf.Mesh.read(exodus(tmp_path / "a.e", sides=ENDS, form=form, joint=joint))
    u = cf.solve(cf.Diffusion(mesh, {"sand": 1, "clay": 3}, dirichlet={"inlet": 1, "outlet": 0}))
    assert u.quantity(cf.Flux("outlet")).mean() == pytest.approx(1 / (1 + 1 / 3))


def test_a_file_of_meshio(tmp_path):
    cells = [("triangle", [[0, 2, 1]]), ("triangle", [[1, 2, 3]])]
    meshio.Mesh(np.array(STRIP, float), cells, point_sets={"left": np.array([0, 1])}).write(tmp_path / "a.exo")
    data = read_mesh_data(tmp_path / "a.exo")
    assert data.cells.tolist() == [[0, 2, 1], [1, 2, 3]]
    assert groups(data) == ({"0": [0], "1": [1]}, {"left": [[0, 1]]})


SPELLINGS = """
    TRI tri3 TRIANGLE TRI6 TRI7 TRISHELL3 QUAD Quad4 QUAD8 QUAD9 SHELL SHELL8 TET TET4 TETRA TETRA4 tetra10 TETRA15
    PYRAMID PYRAMID13 WEDGE wedge15 HEX HEX8 HEXAHEDRON HEX20 HEX27
"""


@pytest.mark.parametrize("kind", SPELLINGS.split())
def test_spellings_and_orders(tmp_path, kind):
    corners = CUBE[CORNERS[kind[:3].upper()]]
    count = int("".join(filter(str.isdigit, kind)) or len(corners))
    points = np.vstack([corners, np.full((count - len(corners), 3), 0.25)])
    path = exodus(tmp_path / "a.gen", points, [("rock", f"{kind} \0", [range(1, count + 1)])])
    mesh = quiet_mesh(path)
    assert mesh.points.tolist() == corners[:, : mesh.dim].tolist()
    assert len(mesh.regions["rock"]) == len(mesh.cells) == {"PYR": 2, "WED": 3}.get(kind[:3].upper(), 1)
    assert read_exodus(path).blocks[0].higher_order == (count > len(corners))


@pytest.mark.parametrize(
    ("kind", "dim", "count"),
    [
        ("TRI3", 2, 3),
        ("TRI3", 3, 5),
        ("TRISHELL3", 3, 5),
        ("QUAD4", 2, 4),
        ("QUAD4", 3, 4),
        ("SHELL4", 3, 6),
        ("TETRA4", 3, 4),
        ("PYRAMID5", 3, 5),
        ("WEDGE6", 3, 5),
        ("HEX8", 3, 6),
    ],
)
def test_sides_are_those_that_the_exodus_library_finds(tmp_path, kind, dim, count):
    points = CUBE[CORNERS[kind[:3]]][:, :dim]
    sides = [(side, [(1, side)]) for side in range(1, count + 1)]
    path = exodus(tmp_path / "a.e", points, [("rock", kind, [range(1, len(points) + 1)])], sides)
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for index in range(count):
        reader.SetObjectStatus(reader.SIDE_SET, index, 1)
    reader.Update()
    raw = read_exodus(path)
    assert len(raw.blocks) == 1 + count
    for index, facet in enumerate(raw.blocks[1:]):
        theirs = reader.GetOutput().GetBlock(4).GetBlock(index)
        expected = [theirs.GetPoint(node)[:dim] for node in range(theirs.GetNumberOfPoints())]
        assert list(facet.groups) == [str(index + 1)]
        assert sorted(map(tuple, raw.points[facet.corners[0]])) == sorted(expected)


@pytest.mark.parametrize("first_edge", [1, 3])
def test_both_numberings_of_triangles_in_space(tmp_path, first_edge):
    plate = cf.Mesh.read(MESHES / "plate_41.msh")
    edges = np.sort(plate.cells[:, [(0, 1), (1, 2), (2, 0)]])
    sides = []
    for name in ("inlet", "outer wall"):
        is_named = (edges[:, :, None] == np.sort(plate.boundaries[name])).all(axis=3).any(axis=2)
        sides.append((name, np.argwhere(is_named) + np.array([1, first_edge])))
    points = np.pad(plate.points, ((0, 0), (0, 1)))
    mesh = cf.Mesh.read(exodus(tmp_path / "a.e", points, [(1, "TRI3", plate.cells + 1)], sides))
    for name, _ in sides:
        assert places(mesh, mesh.boundaries[name]) == places(plate, plate.boundaries[name])


def test_a_numbering_that_cannot_be_told_is_warned_of(tmp_path):
    path = exodus(tmp_path / "a.e", CUBE[:3], [(1, "TRI3", [[1, 2, 3]])], [("wall", [(1, 3)])])
    with pytest.warns(cf.Warning, match="sides 1 to 3 or 3 to 5"):
        assert groups(read_mesh_data(path))[1] == {"wall": [[0, 1]]}


@pytest.mark.parametrize("kind", ["SHELL4", "QUAD4"])
def test_the_faces_of_shells_are_regions_and_their_edges_boundaries(tmp_path, kind):
    blocks = [(1, kind, [[1, 3, 4, 2], [3, 5, 6, 4]])]
    path = exodus(tmp_path / "a.e", [(x, y, 0) for x, y in STRIP], blocks, [(1, [(2, 1)]), (2, [(1, 6)])])
    assert groups(read_mesh_data(path)) == ({"1": [0, 1], "sideset 1": [1]}, {"2": [[0, 1]]})


@pytest.mark.parametrize("first_edge", [1, 3])
def test_both_numberings_of_triangular_shells_in_a_plane(tmp_path, first_edge):
    blocks = [(1, "TRISHELL3", [[1, 3, 2], [3, 4, 2]])]
    sides = [("base", [(1, first_edge)]), ("left", [(1, first_edge + 2)])]
    assert groups(read_mesh_data(exodus(tmp_path / "a.e", STRIP, blocks, sides)))[1] == {
        "base": [[0, 2]],
        "left": [[0, 1]],
    }


@pytest.mark.parametrize("kind", ["BAR2", "TRUSS", "BEAM"])
def test_the_side_of_a_bar_is_the_whole_line(tmp_path, kind):
    blocks = [*LAYERS, (9, kind, [[1, 3], [3, 5]])]
    data = read_mesh_data(exodus(tmp_path / "a.e", STRIP, blocks, [("base", [(3, 1), (4, 1)])]))
    assert groups(data)[1]["base"] == [[0, 2], [2, 4]]


def test_the_side_of_an_edge_of_libmesh_is_its_end(tmp_path):
    blocks = [*LAYERS, ("crack", "EDGE2", [[3, 4]])]
    data = read_mesh_data(exodus(tmp_path / "a.e", STRIP, blocks, [("base", [(1, 1), (2, 1), (3, 1)])]))
    assert groups(data)[1] == {"base": [[0, 2], [2, 4]], "crack": [[2, 3]]}


def test_a_shell_of_three_nodes_in_a_plane_is_a_line_unless_it_has_three_corners(tmp_path):
    points = [*STRIP, (0.5, -0.1)]
    curved = read_mesh_data(exodus(tmp_path / "a.e", points, [*LAYERS, ("arc", "SHELL3", [[1, 3, 7]])]))
    assert groups(curved) == ({"sand": [0], "clay": [1]}, {"arc": [[0, 2]]})
    halves = read_mesh_data(exodus(tmp_path / "b.e", points, [LAYERS[0], ("clay", "SHELL3", [[3, 5, 6], [3, 6, 4]])]))
    assert len(halves.regions["clay"]) == 2


def watched_netcdf(folder, first_lines):
    """Put a module before netCDF4 on the path, which runs these lines and then gives way to it."""
    text = f"import sys\n{first_lines}\nsys.path.remove({str(folder)!r})\ndel sys.modules['netCDF4']\nimport netCDF4\n"
    (folder / "netCDF4.py").write_text(text)


def test_the_process_for_hdf5_gets_no_rank(tmp_path, monkeypatch):
    path = exodus(tmp_path / "a.e", form="NETCDF4")
    of_launchers = {"OMPI_COMM_WORLD_RANK", "PMI_FD", "PMIX_RANK", "SLURM_STEP_ID"}
    for name in [*of_launchers, "HDF5_USE_FILE_LOCKING"]:
        monkeypatch.setenv(name, "1")
    watched_netcdf(tmp_path, f"import os\nopen({str(tmp_path / 'seen')!r}, 'w').write(' '.join(os.environ))")
    monkeypatch.syspath_prepend(tmp_path)
    assert len(read_mesh_data(path).cells) == 2
    seen = set((tmp_path / "seen").read_text().split())
    assert "HDF5_USE_FILE_LOCKING" in seen
    assert not seen & of_launchers


@pytest.mark.slow
def test_ranks_read_with_a_library_that_starts_mpi(tmp_path):
    path = exodus(tmp_path / "a.e", form="NETCDF4")
    watched_netcdf(tmp_path, "import mpi4py.MPI")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import chaosfem; from mpi4py import MPI\n"
    code += f"assert MPI.COMM_WORLD.allreduce(len(chaosfem.Mesh.read({str(path)!r}).cells)) == 4"
    subprocess.run([MPIEXEC, "-n", "2", sys.executable, "-c", code], check=True, timeout=120)


def test_ids_of_different_kinds_stay_apart(tmp_path):
    blocks = [(7, "QUAD", [[1, 3, 4, 2]]), ("void", "NULL", []), (1, "BAR2", [[3, 4]]), (2, "QUAD", [[3, 5, 6, 4]])]
    sides = [(1, [(1, 4)]), (2, [(3, 2)]), ("none", [])]
    path = exodus(tmp_path / "a.e", STRIP, blocks, sides, [(1, [1, 3]), (2, [6, 5]), ("top", [2, 4, 6])])
    with pytest.warns(cf.Warning, match="'void', 'none' are left out, since they are empty"):
        regions, boundaries = groups(read_mesh_data(path))
    assert regions == {"7": [0], "2": [1]}
    assert boundaries == {
        "1": [[0, 1]],
        "2": [[4, 5]],
        "block 1": [[2, 3]],
        "nodeset 1": [[0, 2]],
        "top": [[1, 3], [3, 5]],
    }


def test_element_sets_and_what_is_left_out(tmp_path):
    path = exodus(tmp_path / "a.e", blocks=[*LAYERS, ("strut", "TRUSS", [[1, 6]])], num_processors=4, one=1)
    with netCDF4.Dataset(path, "a") as file:
        for name, value in [("els_prop1", 5), ("elem_els1", 2), ("fs_prop1", 77), ("assembly_entity3", 100)]:
            file.createVariable(name, "i4", "one")[:] = value
        file["assembly_entity3"].setncattr("_name", "soils")
    with pytest.warns(cf.Warning) as caught:
        assert groups(read_mesh_data(path)) == ({"sand": [0], "clay": [1], "5": [1]}, {})
    said = " ".join(str(warning.message) for warning in caught)
    assert all(part in said for part in ("one piece of a decomposed mesh", "'77', 'soils'", "'strut' of lines"))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"blocks": [(1, "QUAD", [[1, 3, 4, 7]])]}, "'connect1' lists node 7, but the file has 6"),
        ({"blocks": [(1, "QUAD", [[1, 3, 4]])]}, "element 1, a QUAD, should list 4 nodes"),
        ({"blocks": [*LAYERS, (1, "nsided", [[1, 3]])]}, "element 3, a polygon, has only 2 corners"),
        ({"sides": [("a", [(3, 1)])]}, "lists element 3, but the file has 2"),
        ({"sides": [("a", [(2, 5)])]}, "'a' lists side 5 of element 2, but a QUAD4 has 4 sides"),
        ({"nodes": [("a", [0])]}, "lists node 0"),
        ({"num_elem": 3}, "hold 2 elements, but there should be 3"),
        ({"points": [(0, netCDF4.default_fillvals["f8"]), *STRIP[1:]]}, "node 1 were never written"),
    ],
)
def test_errors_name_their_cause(tmp_path, contents, message):
    with pytest.raises(cf.FileFormatError, match=f"a.e: .*{message}"):
        read_mesh_data(exodus(tmp_path / "a.e", **contents))


def test_a_foreign_file_is_not_called_damaged(tmp_path):
    with pytest.raises(cf.FileFormatError, match="no Exodus II file"):
        read_bytes(tmp_path, b"class HELLO end", "a.e")


@given(
    form=st.sampled_from(CLASSIC),
    kinds=st.lists(st.sampled_from(["i1", "i2", "i4", "f4", "f8"]), min_size=1, max_size=4),
    shape=st.lists(st.integers(1, 5), max_size=3),
)
def test_netcdf_3_is_read_as_the_library_wrote_it(tmp_path_factory, form, kinds, shape):
    path = tmp_path_factory.mktemp("netcdf") / "a.nc"
    values = np.arange(np.prod(shape, dtype=int)).reshape(shape) - 3
    with netCDF4.Dataset(path, "w", format=form) as file:
        axes = [file.createDimension("n" * k, length) for k, length in enumerate(shape, 1)]
        file.createVariable("growing", "i2", file.createDimension("time", None))[:] = [1, 2, 3]
        for k, kind in enumerate(kinds, 1):
            file.createVariable("é" * k, kind, axes)[...] = values + k
            file["é" * k].setncatts({"numbers": np.ones(k, kind), "text": "x" * k})
    with path.open("rb") as stream:
        ours = ClassicFile(stream)
        for k in range(1, len(kinds) + 1):
            np.testing.assert_equal(ours.values("é" * k), values + k)
            assert ours.variables["é" * k]["text"] == "x" * k


def test_a_truncated_file_is_not_read_in_part(tmp_path):
    whole = exodus(tmp_path / "a.e", sides=ENDS).read_bytes()
    expected = read_mesh_data(tmp_path / "a.e")
    refusals = 0
    for length in range(len(whole) - 1, 0, -13):
        try:
            assert_same(read_bytes(tmp_path, whole[:length], "a.e"), expected)
        except cf.FileFormatError:
            refusals += 1
    assert refusals > 100


def test_an_endless_loop_in_hdf5_becomes_an_error(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(hdf5, "PATIENCE_SECONDS", 0.3)
    data = bytearray(exodus(tmp_path / "a.e", form="NETCDF4").read_bytes())
    # HDF5 never gets past an object of no length in its heap.
    first_object = data.index(b"GCOL") + 16
    data[first_object : first_object + 16] = bytes(16)
    with pytest.raises(cf.FileFormatError, match="netCDF4 cannot read"):
        read_bytes(tmp_path, data, "a.e")
    assert capfd.readouterr() == ("", "")


def test_only_netcdf_4_needs_its_package(tmp_path, monkeypatch):
    old, new = (exodus(tmp_path / f"{form}.e", form=form) for form in (CLASSIC[0], "NETCDF4_CLASSIC"))
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert len(read_mesh_data(old).cells) == 2
    with pytest.raises(MissingExtraError, match="pip install netCDF4"):
        read_mesh_data(new)


@pytest.mark.parametrize("trials", [100, pytest.param(5000, marks=pytest.mark.slow)])
def test_mutations_are_read_or_refused(tmp_path, trials):
    paths = [shutil.copyfile(MESHES / "exodus/plate.e", tmp_path / "a.e")]
    paths.append(exodus(tmp_path / "b.e", sides=ENDS, nodes=[(1, [1, 3])], form=CLASSIC[2], joint=True))
    for path in paths:
        assert 0 < count_refusals(path, trials) < trials


@pytest.mark.slow
def test_mutations_of_netcdf_4_are_read_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5, "PATIENCE_SECONDS", 2)
    assert 0 < count_refusals(exodus(tmp_path / "a.e", sides=ENDS, form="NETCDF4"), 100) < 100
