"""XDMF as DOLFINx, meshio, VTK and our own export write it, and as its specification allows."""

import shutil
import socket
import sys

import h5py
import meshio
import numpy as np
import pytest
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader, vtkXdmfWriter

import chaosfem as cf
from chaosfem._base.errors import MissingExtraError
from chaosfem._readers import read_mesh_data
from support.grid_samples import WINDOWS_ENCODINGS, as_saved_on_windows, assert_same_model, count_refusals
from support.mesh_samples import MESHES, assert_same, measures
from support.vtk_samples import centres, model

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
TRIANGLES = [[0, 1, 2], [0, 2, 3]]


def item(values, attributes=""):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}" {attributes}>{" ".join(map(str, np.ravel(values)))}</DataItem>\n'


def topology(rows=TRIANGLES, kind="Triangle", attributes=""):
    return f'<Topology TopologyType="{kind}" {attributes}>{item(rows)}</Topology>\n'


def geometry(points=SQUARE):
    return f'<Geometry GeometryType="XY">{item(points)}</Geometry>\n'


def tags(name, values):
    return f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>\n'


def grid(*parts, name="mesh", attributes=""):
    return f'<Grid Name="{name}" {attributes}>\n{"".join(parts)}</Grid>\n'


def series(*steps):
    return grid(*steps, name="steps", attributes='GridType="Collection" CollectionType="Temporal"')


def written(folder, *grids, name="a.xdmf"):
    head = '<?xml version="1.0"?>\n<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude">'
    (folder / name).write_text(f"{head}<Domain>\n{''.join(grids)}</Domain></Xdmf>\n", "utf-8")
    return folder / name


def read(folder, *grids):
    return read_mesh_data(written(folder, *grids))


def assert_square(data, regions=None, boundaries=None):
    np.testing.assert_equal(
        [data.points, data.cells, data.regions, data.boundaries], [SQUARE, TRIANGLES, regions or {}, boundaries or {}]
    )


MESH = grid(topology(), geometry())


@pytest.fixture
def in_this_process(monkeypatch):
    """Spare the start of a process for HDF5, as a frozen program must."""
    monkeypatch.setattr(sys, "frozen", True, raising=False)


@pytest.mark.parametrize("name", ["plate", "bar_hex", "bar_tetra"])
def test_files_of_dolfinx(name):
    mesh = cf.Mesh.read(MESHES / "xdmf" / f"{name}.xdmf")
    assert (list(mesh.regions), list(mesh.boundaries)) == (["1", "2"], ["1", "2"])
    assert_same_model(mesh, "1212", f"{name}_22")


@pytest.mark.parametrize("encoding", WINDOWS_ENCODINGS)
def test_text_saved_on_windows(tmp_path, encoding):
    path = MESHES / "xdmf/plate.xdmf"
    assert_same(read_mesh_data(as_saved_on_windows(path, tmp_path, encoding)), read_mesh_data(path))


@pytest.mark.parametrize("source", ["plate_quads_22", "bar_tetra_41"])
def test_mixed_topologies_of_vtk(tmp_path, in_this_process, source):
    writer = vtkXdmfWriter()
    writer.SetFileName(str(tmp_path / "a.xmf"))
    # Before VTK 9.7, this writer cannot store integers of 64 bits. On Windows, it garbles those of 32.
    writer.SetInputData(model(source, np.int16))
    writer.SetLightDataLimit(10)
    writer.Write()
    del writer  # this closes its files
    assert_same_model(cf.Mesh.read(tmp_path / "a.xmf"), "1212", source)


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_files_of_meshio(tmp_path, in_this_process, storage):
    cells = [("vertex", [[3]]), ("line", [[0, 1]]), ("triangle", TRIANGLES)]
    mesh = meshio.Mesh(SQUARE, cells, cell_data={"name_to_read": [[9], [7], [2, 1]]})
    mesh.write(tmp_path / "a.xdmf", data_format=storage)
    assert_square(read_mesh_data(tmp_path / "a.xdmf"), {"1": [1], "2": [0]}, {"7": [[0, 1]]})


def test_a_time_series_of_meshio(tmp_path, monkeypatch, in_this_process):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(SQUARE, [("triangle", np.array(TRIANGLES))])
        for time in range(2):
            writer.write_data(time, cell_data={"MaterialIDs": [np.array([4, 5])], "head": [np.ones(2)]})
    assert_square(read_mesh_data("a.xdmf"), {"4": [0], "5": [1]})


def test_higher_order_and_single_precision(tmp_path):
    points = np.array([[0, 0], [0.3, 0], [0, 1], [0.15, 0], [0.15, 0.5], [0, 0.5]], dtype=np.float32)
    meshio.Mesh(points, [("triangle6", [range(6)])]).write(tmp_path / "a.xdmf", data_format="XML")
    with pytest.warns(cf.Warning, match="only their corners"):
        data = read_mesh_data(tmp_path / "a.xdmf")
    assert (data.points.dtype, data.points.tolist()) == (np.float64, points[:3].tolist())


@pytest.mark.parametrize("name", ["a.xdmf", "a.vtu"])
def test_our_export_comes_back_with_its_names(tmp_path, in_this_process, name):
    mesh = cf.Mesh.read(MESHES / "plate_41.msh")
    cf.solve(cf.Diffusion(mesh, 1, source=1, dirichlet=0), None, order=1).write(tmp_path / name)
    again = cf.Mesh.read(tmp_path / name)
    np.testing.assert_equal({name: again.regions[name] for name in mesh.regions}, dict(mesh.regions))


def test_saved_names_do_not_mix_with_the_numbers_of_regions(tmp_path):
    mesh = cf.Mesh(SQUARE, TRIANGLES, regions={"1": [0], "2": [1]})
    cf.solve(cf.Diffusion(mesh, 1, dirichlet=0), None, order=1).write(tmp_path / "a.vtu")
    with pytest.warns(cf.Warning, match="saved by name begin with 'region:'"):
        regions = read_mesh_data(tmp_path / "a.vtu").regions
    np.testing.assert_equal(regions, {"0": [0], "1": [1], "region:1": [0], "region:2": [1]})


def test_a_series_as_opengeosys_stores_it(tmp_path, in_this_process):
    """All times share a dataset, from which each item selects its own."""
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["geometry"] = [SQUARE, 2 * SQUARE]
        file["topology"] = [[4, 0, 1, 2, 4, 0, 2, 3]] * 2
        file["MaterialIDs"] = [[0, 1]] * 2

    def step(time):
        return grid(
            f'<Time Value="{time}"/><Geometry Origin="" Type="XY"><DataItem Dimensions="4 2" Format="HDF">'
            f"a.h5:/geometry|{time} 0 0:1 1 1:1 4 2:2 4 2</DataItem></Geometry>",
            '<Topology Dimensions="2" Type="Mixed"><DataItem Dimensions="8" Format="HDF">'
            f"a.h5:topology|{time} 0:1 1:1 8:2 8</DataItem></Topology>",
            '<Attribute Center="Cell" Name="MaterialIDs" Type="None"><DataItem Dimensions="2" Format="HDF">'
            f"a.h5:/MaterialIDs|{time} 0:1 1:1 2:2 2</DataItem></Attribute>",
        )

    same = grid(*(f'<xi:include xpointer="element(/1/1/1/1/{k})"/>' for k in (2, 3)))
    assert_square(read(tmp_path, series(step(0), same)), {"0": [0], "1": [1]})
    with pytest.warns(cf.Warning, match="changes with time"):
        assert_square(read(tmp_path, series(step(0), step(1))), {"0": [0], "1": [1]})


@pytest.mark.parametrize(
    "nodes",
    [
        geometry(),
        '<Geometry Reference="XML">/Xdmf/Domain/Grid[@Name="mesh"]/Geometry</Geometry>',
        '<Geometry Type="XY"><DataItem Reference="/Xdmf/Domain/Grid[2]/Geometry/DataItem"/></Geometry>',
        """<xi:include xpointer="xpointer(//Grid[@Name='mesh' and @A='b' or @Name='mesh']/*[self::Geometry])"/>""",
        '<xi:include href="other.xdmf" xpointer="element(/1/1/1/2)"/>',
    ],
)
def test_tag_grids_find_the_nodes_in_every_way(tmp_path, nodes):
    written(tmp_path, MESH, name="other.xdmf")
    facets = grid(nodes, topology([[3, 0], [1, 2]], "PolyLine"), tags("f", [0, 8]), name="facets")
    cells = grid(nodes, topology([[3, 2, 0]]), tags("tags", [5]), name="tags")
    assert_square(read(tmp_path, facets, MESH, cells), {"5": [1]}, {"0": [[3, 0]], "8": [[1, 2]]})


def test_entities_comments_and_a_namespace_in_brackets(tmp_path):
    nodes = '<!-- shared --><xi:include xpointer="xpointer(/Xdmf/Domain/Grid[last() - 1]/Geometry)"/>'
    path = written(tmp_path, MESH, grid(nodes, topology(), tags("t", [4, 5]), name="t"))
    text = path.read_text().replace("<Xdmf", '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [<!ENTITY shape "2 3">]><Xdmf')
    text = text.replace('"2 3">0', '"&shape;">0').replace('"http', '"[http').replace('XInclude"', 'XInclude]"')
    path.write_text(text.replace('version="1.0"', 'version="2.0"'))
    assert_square(read_mesh_data(path), {"4": [0], "5": [1]})


def test_no_entity_is_loaded_from_another_file(tmp_path):
    (tmp_path / "cells.txt").write_text("0 1 2 0 2 3")
    path = written(tmp_path, MESH.replace("0 1 2 0 2 3", "&cells;"))
    entity = f'<!ENTITY cells SYSTEM "{(tmp_path / "cells.txt").as_uri()}">'
    path.write_text(path.read_text().replace("<Xdmf", f"<!DOCTYPE Xdmf [{entity}]><Xdmf"))
    with pytest.raises(cf.FileFormatError, match="not XML"):
        read_mesh_data(path)


def test_two_arrays_of_tags_stay_apart(tmp_path):
    grids = [
        grid(topology(), geometry(), tags(name, values), name=name) for name, values in [("a", [1, 2]), ("b", [2, 2])]
    ]
    with pytest.warns(cf.Warning, match="later groups begin with 'b:'"):
        assert_square(read(tmp_path, MESH, *grids), {"1": [0], "2": [1], "b:2": [0, 1]})


def test_the_parts_of_a_collection_are_joined_and_named(tmp_path):
    parts = [
        grid(topology([[0, 1, 2]]), geometry(SQUARE[rows]), name=n) for n, rows in zip("ab", TRIANGLES, strict=True)
    ]
    collection = grid(*parts, attributes='GridType="Collection" CollectionType="Spatial"')
    assert_square(read(tmp_path, series(collection)), {"a": [0], "b": [1]})
    with pytest.warns(cf.Warning, match="the grids 'b' are left out"):
        assert len(read(tmp_path, *parts).cells) == 1


def test_sets_and_the_names_of_gmsh(tmp_path):
    sets = [("Cell", "upper", [1]), ("Node", "base", [0, 1]), ("Face", "lid", [0])]
    parts = [f'<Set SetType="{kind}" Name="{name}">{item(rows)}</Set>' for kind, name, rows in sets]
    names = '<Information><![CDATA[<main><map key="grès" dim="2">4</map></main>]]></Information>'
    with pytest.warns(cf.Warning, match="'lid' are left out"):
        data = read(tmp_path, grid(topology(), geometry(), tags("gmsh:physical", [4, 0]), names, *parts))
    assert_square(data, {"upper": [1], "grès": [0]}, {"base": [[0, 1]]})


def test_a_result_that_cannot_be_read_does_not_spoil_the_mesh(tmp_path):
    result = '<Attribute Name="head" Center="Cell"><DataItem Format="HDF">results.h5:/head</DataItem></Attribute>'
    with pytest.warns(cf.Warning, match="'head' is left out: .*missing"):
        assert_square(read(tmp_path, grid(topology(), geometry(), result)))


def test_a_count_that_disagrees_is_warned_of(tmp_path):
    with pytest.warns(cf.Warning, match="announces 3 cells, but lists 2"):
        assert_square(read(tmp_path, grid(topology(attributes='NumberOfElements="3"'), geometry())))


def test_other_layouts_of_arrays(tmp_path):
    (tmp_path / "y.bin").write_bytes(b"skip" + SQUARE[:, 1].astype(">f8").tobytes())
    (tmp_path / "cells.txt").write_text("1 2 3\n1 3 4\n")
    x = f'<DataItem ItemType="HyperSlab" Dimensions="4">{item([[0, 0], [1, 1], [4, 1]])}{item(SQUARE)}</DataItem>'
    y = '<DataItem Format="Binary" Dimensions="4" Precision="8" Endian="Big" Seek="4">y.bin</DataItem>'
    cells = '<DataItem Dimensions="6"><xi:include parse="text" href="cells.txt"/></DataItem>'
    parts = f'<Topology Type="TRIANGLE" BaseOffset="1">{cells}</Topology><Geometry Type="X_Y">{x}{y}</Geometry>'
    assert_square(read(tmp_path, grid(parts)))


def function(text, *arrays):
    items = "".join(map(item, arrays))
    return f'<Geometry Type="XY"><DataItem ItemType="Function" Function="{text}">{items}</DataItem></Geometry>'


@pytest.mark.parametrize(
    "nodes",
    [
        function("JOIN($0, $1)", *SQUARE.T),
        function("join($1 ; $0)", SQUARE[2:], SQUARE[:2]),
        function("JOIN(($0 - 3) / 2, -$1 * 1e1 + 0*$0)", 3 + 2 * SQUARE[:, 0], SQUARE[:, 1] / -10),
    ],
)
def test_functions_of_arrays(tmp_path, nodes):
    assert_square(read(tmp_path, grid(topology(), nodes)))


@pytest.mark.parametrize("text", ["SIN($0)", "$2", "JOIN($0, 1, )(", "$0 ** 9", "JOIN($0, $1)", "JOIN()", "$"])
def test_functions_that_cannot_be_followed(tmp_path, text):
    with pytest.raises(cf.FileFormatError, match="'function' is not read"):
        read(tmp_path, grid(topology(), function(text, [0, 1, 1, 0], [0, 0, 1])))


@pytest.mark.parametrize("vertex", [[1, 1, 3], [1, 3]])
def test_mixed_cells_with_and_without_the_size_of_a_vertex(tmp_path, vertex):
    numbers = [*vertex, 4, 0, 1, 2, 3, 3, 0, 2, 3, 2, 3, 0, 1, 2]
    data = read(
        tmp_path, grid(topology(numbers, "Mixed", 'NumberOfElements="4"'), geometry(), tags("region", range(4)))
    )
    assert_square(data, {"1": [0], "2": [1]}, {"3": [[0, 1], [1, 2]]})


STRUCTURED = [
    ("3DCoRectMesh", "ORIGIN_DXDYDZ", [[1, 2, 3], [0.5, 1, 2]]),
    ("3DRectMesh", "VXVYVZ", [[0, 1, 3, 7], [0, 2, 3], [5, 6]]),
    ("3DSMesh", "XYZ", [[(x + y, y, z) for z in range(2) for y in range(3) for x in range(4)]]),
]


def structured(kind, layout, arrays):
    nodes = f'<Geometry GeometryType="{layout}">{"".join(map(item, arrays))}</Geometry>'
    return grid(
        f'<Topology TopologyType="{kind}" Dimensions="2 3 4"/>', nodes, tags("region", [[[0, 1, 2], [3, 4, 5]]])
    )


@pytest.mark.parametrize("description", STRUCTURED)
def test_structured_grids_have_the_cells_that_vtk_sees(tmp_path, description):
    reader = vtkXdmfReader()
    reader.SetFileName(str(written(tmp_path, structured(*description))))
    reader.Update()
    data = read_mesh_data(tmp_path / "a.xdmf")
    np.testing.assert_allclose(data.points[data.cells].mean(axis=1), centres(reader.GetOutputDataObject(0), range(6)))
    np.testing.assert_equal(data.regions, {str(cell): [cell] for cell in range(6)})


def test_a_plane_uniform_grid(tmp_path):
    nodes = f'<Geometry Type="Origin_DxDy">{item([10, 0])}{item([3, 1])}</Geometry>'
    data = read(tmp_path, grid('<Topology Type="2DCoRectMesh" Dimensions="2 3"/>', nodes))
    assert (measures(data.points[data.cells]).tolist(), data.points.max(axis=0).tolist()) == ([3, 3], [2, 13])


def heavy(address):
    return grid(
        topology(), f'<Geometry Type="XY"><DataItem Format="HDF" Dimensions="4 2">{address}</DataItem></Geometry>'
    )


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("", "no <Grid>"),
        ("<Grid>", "truncated, damaged or not XML"),
        (grid(topology()), "'mesh' has no <Geometry>"),
        (MESH.replace("0 2 3<", "0 2<"), "should hold 6 values, not 5"),
        (MESH.replace("0 2 3<", "0 2 4<"), "element 1 uses node 4"),
        (grid(topology([16, 4], "Mixed"), geometry()), "element 0 is a polyhedron"),
        (grid(topology([4, 0, 1, 2, 4, 0], "Mixed"), geometry()), "element 1 .* is cut short"),
        (grid(topology(), geometry(), tags("region", [1, 2, 3])), "'region' should hold 2 values"),
        (grid(topology(), '<Geometry><DataItem ItemType="Function"/></Geometry>'), "'function' is not read"),
        ('<xi:include xpointer="element(/1/1/1)"/>', "includes go in a circle"),
        ('<Grid Reference="/Xdmf/Domain/Grid"/>', "references go in a circle"),
        ('<xi:include xpointer="xpointer(//Mesh)"/>', "leads to nothing"),
        (heavy("b.h5:/points"), "'b.h5', which is missing"),
        (heavy("a.h5:/other"), "h5py cannot read 'a.h5:/other'"),
        (heavy("a.h5:/unwritten"), "never written"),
        (heavy("a.h5:/half"), "parts of it were never written"),
        (heavy("a.xdmf:/points"), "h5py cannot read"),
    ],
)
def test_errors_name_their_cause(tmp_path, in_this_process, body, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("unwritten", (4, 2), float)
        file.create_dataset("half", (4, 2), float, chunks=(2, 2))[:2] = 1
    with pytest.raises(cf.FileFormatError, match=f"a.xdmf: .*{message}"):
        read(tmp_path, body)


def test_no_url_is_fetched(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a"
        for body in (f'<xi:include href="{url}"/>', heavy(f"{url}:/points")):
            with pytest.raises(cf.FileFormatError, match=r"URL .* not fetched"):
                read(tmp_path, body)
        path = written(tmp_path, MESH)
        path.write_text(path.read_text().replace("<Xdmf", f'<!DOCTYPE Xdmf SYSTEM "{url}" []><Xdmf'))
        assert_square(read_mesh_data(path))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_only_hdf5_needs_h5py(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert len(read_mesh_data(MESHES / "xdmf/plate.xdmf").cells) == 28
    with pytest.raises(MissingExtraError, match="pip install h5py"):
        read_mesh_data(MESHES / "xdmf/bar_tetra.xdmf")


@pytest.mark.parametrize("trials", [60, pytest.param(4000, marks=pytest.mark.slow)])
def test_mutations_are_read_or_refused(tmp_path, trials):
    mixed = grid(topology([1, 1, 3, 4, 0, 1, 2, 3, 3, 0, 2, 3], "Mixed"), geometry(), tags("region", range(3)))
    slab = f'<DataItem ItemType="HyperSlab" Dimensions="4 2">{item([[0, 0], [1, 1], [4, 2]])}{item(SQUARE)}</DataItem>'
    part = grid(topology(), f"<Geometry>{slab}</Geometry>", f'<Set Type="Node" Name="a">{item([0, 1])}</Set>', name="a")
    bodies = [grid(mixed, part, attributes='GridType="Tree"'), series(*(structured(*each) for each in STRUCTURED[:2]))]
    paths = [written(tmp_path, body, name=f"{k}.xdmf") for k, body in enumerate(bodies)]
    for path in [*paths, shutil.copyfile(MESHES / "xdmf/bar_hex.xdmf", tmp_path / "a.xdmf")]:
        assert 0 < count_refusals(path, trials) < trials


@pytest.mark.slow
def test_mutations_of_hdf5_are_read_or_refused(tmp_path):
    path, arrays = (
        shutil.copyfile(MESHES / "xdmf" / name, tmp_path / name) for name in ("bar_tetra.xdmf", "bar_tetra.h5")
    )
    assert 0 < count_refusals(path, 100, arrays) < 100
