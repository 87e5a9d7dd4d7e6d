"""Data sets that VTK builds and saves, and its own account of their cells."""

import numpy as np
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

from chaosfem._readers import read_mesh_data
from support.grid_samples import BAR, PLATE
from support.mesh_samples import MESHES

LEGACY_FORMS = ["4.2 text", "4.2 binary", "5.1 text", "5.1 binary"]
XML_FORMS = [
    "Ascii None",
    "Binary None",
    "Binary ZLib",
    "Binary LZMA big",
    "Appended None",
    "Appended ZLib big",
    "Appended None raw big",
    "Appended ZLib raw",
    "Appended LZ4 raw",
]
_XML_SUFFIXES = {
    "UnstructuredGrid": "vtu",
    "PolyData": "vtp",
    "StructuredGrid": "vts",
    "RectilinearGrid": "vtr",
    "ImageData": "vti",
}
_TYPES = {(2, 2): 3, (2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 8): 12}
_FACET_TYPES = {2: 3, 3: 5, 4: 9}


def array(name, values, dtype=None):
    result = numpy_to_vtk(np.asarray(values, dtype), deep=True)
    result.SetName(name)
    return result


def with_points(grid, points):
    grid.SetPoints(vtkPoints())
    grid.GetPoints().SetData(array("Points", np.pad(points, ((0, 0), (0, 3 - np.shape(points)[1]))), float))
    return grid


def unstructured(points, cells, **arrays):
    """A cell is its type and its nodes."""
    grid = with_points(vtkUnstructuredGrid(), points)
    for code, nodes in cells:
        grid.InsertNextCell(code, len(nodes), [int(node) for node in nodes])
    for name, values in arrays.items():
        grid.GetCellData().AddArray(array(name, values))
    return grid


def model(source, tag_type=np.int64):
    """The mesh of an MSH file with the tags 1 and 2 on its halves and on its ends."""
    data = read_mesh_data(MESHES / f"{source}.msh")
    dim = data.points.shape[1]
    _, second, left, right = PLATE if dim == 2 else BAR
    cells = [(_TYPES[dim, len(nodes)], nodes) for nodes in data.cells]
    tags = list(1 + np.isin(np.arange(len(cells)), data.regions[second]))
    for tag, name in enumerate((left, right), 1):
        cells += [(_FACET_TYPES[len(nodes)], nodes) for nodes in data.boundaries[name]]
        tags += [tag] * len(data.boundaries[name])
    return unstructured(data.points, cells, MaterialIDs=np.array(tags, tag_type))


def saved(grid, folder, form, name="a"):
    first, second, *options = form.split()
    if form in LEGACY_FORMS:
        path = folder / f"{name}.vtk"
        writer = vtkIOLegacy.vtkDataSetWriter()
        writer.SetFileVersion(int(first.replace(".", "")))
        writer.SetFileType(1 if second == "text" else 2)
    else:
        kind = grid.GetClassName().removeprefix("vtk")
        path = folder / f"{name}.{_XML_SUFFIXES[kind]}"
        writer = getattr(vtkIOXML, f"vtkXML{kind}Writer")()
        getattr(writer, f"SetDataModeTo{first}")()
        getattr(writer, f"SetCompressorTypeTo{second}")()
        writer.SetEncodeAppendedData("raw" not in options)
        writer.SetBlockSize(256)
        if "big" in options:
            writer.SetByteOrderToBigEndian()
            writer.SetHeaderTypeToUInt64()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    assert writer.Write()
    return path


def centres(grid, cells):
    return np.array([vtk_to_numpy(grid.GetCell(cell).GetPoints().GetData()).mean(axis=0) for cell in cells])
