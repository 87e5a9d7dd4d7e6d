"""Nastran's forms of fields, its coordinate systems, and what is left out."""

import meshio
import numpy as np
import pytest

import chaosfem as cf
from support.mesh_samples import read_bytes
from support.mutations import outcomes_of_mutants

CORNERS = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 0.015]]
TETRA = "CTETRA,1,5,1,2,3,4\n"
GRIDS = "".join(f"GRID,{k},,{x},{y},{z}\n" for k, (x, y, z) in enumerate(CORNERS, 1))
# System 1 sits at (10, 0, 0), with its x along y and its z along x. The others have the same axes.
SYSTEMS = (
    "GRID,1,,0.,0.,0.\nGRID,2,2,2.,90.,3.\nGRID,3,3,4.,90.,180.\nGRID,4,4,1.,2.,3.\nGRDSET,,1\n"
    "CORD2C,2,1,0.,0.,0.,0.,0.,5.\n,1.,0.,1.\nCORD2R,1,,10.,0.,0.,11.,0.,0.,+A\n+A,10.,1.,0.\n"
    "CORD1S,3,1,8,9\nCORD1R,7,1,9,8,4,1,8,9\nGRID,8,0,12.,0.,0.\nGRID,9,1,7.,0.,0.\n"
)


def read(folder, text, end="ENDDATA\n"):
    return read_bytes(folder, (text + end).encode(), "a.bdf")


def fixed(*fields, width=8):
    return fields[0].ljust(8) + "".join(str(field).rjust(width) for field in fields[1:]) + "\n"


def test_every_form_of_field_in_one_deck(tmp_path):
    text = "SOL 153\nCEND\nTITLE = GRID, 9\nbegin bulk\n$ GRID,1,,5.\n" + fixed("GRID", 1)
    text += "grid\t2\t\t.2+1\t\t$ a remark, with a comma\n"
    text += fixed("GRID*", 3, "", "0.", "2.0D0", width=16)[:-1] + "*G3\n" + fixed("*G3", "0.", width=16)
    text += "GRID*,4,,0.,0.,\n*,1.5-2\nPSOLID,5,1\n"
    text += fixed("CTETRA*", 1, 5, 1, 2, width=16) + fixed("*", 3, 4, width=16)
    text += fixed("CTRIA3", 2, 6, 1, 2, 3, "30.", "0.1") + fixed("", "", "", "1.", "1.", "1.")
    data = read(tmp_path, text, "ENDDATA\nGRID,1,,7.")
    assert data.points.tolist() == CORNERS
    np.testing.assert_equal([data.regions, data.boundaries], [{"5": [0]}, {"6": [[0, 1, 2]]}])


def test_chains_of_coordinate_systems(tmp_path):
    points = read(tmp_path, SYSTEMS + TETRA).points
    np.testing.assert_allclose(points, [[10, 0, 0], [13, 0, 2], [10, -4, 0], [13, 1, 2]], atol=1e-14)


@pytest.mark.parametrize("form", ["fixed-small", "fixed-large", "free"])
def test_files_that_meshio_wrote(tmp_path, form):
    box = cf.Mesh.box(cells=2)
    mesh = meshio.Mesh(box.points, [("hexahedron", box.cells)])
    mesh.write(tmp_path / "a.nas", point_format=form, cell_format="fixed-small" if form == "free" else form)
    read_back = cf.Mesh.read(tmp_path / "a.nas")
    np.testing.assert_equal([read_back.points, read_back.cells], [box.points, box.cells])


def test_included_files_are_read_once(tmp_path):
    (tmp_path / "my parts").mkdir()
    (tmp_path / "my parts" / "grids.dat").write_text(GRIDS + "INCLUDE '../a.bdf'\n")
    assert read(tmp_path, "include 'my parts\\\n   grids.dat'\n" + TETRA).points.tolist() == CORNERS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("INCLUDE 'rest.bdf'\nENDDATA", "line 6: the included file 'rest.bdf' is missing"),
        ("GRID,5,9\nENDDATA", "coordinate systems 9 are not defined"),
        ("CHBDYG,2\nRBE2,3\nSET1,4\nCONM2,5\nMAT4,1\nENDDATA", "cards 'CHBDYG', 'RBE2', 'SET1' are left out"),
        ("CTRIAX6,2,1,1,0,2,0,3\nENDDATA", "axisymmetric elements 'CTRIAX6'"),
        ("", "no ENDDATA"),
    ],
)
def test_what_is_left_out_is_named(tmp_path, text, message):
    with pytest.warns(cf.Warning, match=message):
        assert len(read(tmp_path, GRIDS + TETRA, text).cells) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("=,*1,=,*1.\n", "line 6: .*replicated"),
        ("BEGIN SUPER=2\n", "superelements"),
        ("GRID,1,,1.\n", "node 1 is defined twice"),
        ("GRID,5,,1.x\n", r"line 6 \(GRID\): expected a number, not '1.x'"),
        ("GRID 5 0 1. 2. 3.\n", "8 or 16 columns"),
        ("CHEXA,2,1,1,2,3,4,1,2,+A\n+B,3,4\n", "must follow their own card"),
        ("CPENTA,2,1,1,2,3\n", "should list 6 corners"),
        ("GRID,5,1\nCORD2R,1,1\n", "in terms of itself"),
        ("GRID,5,1\nCORD2R,1\n", "lie on a line"),
        ("GRID,5,1\nCORD3G,1\n", r"\(CORD3G\): .*not supported"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(cf.FileFormatError, match=message):
        read(tmp_path, GRIDS + TETRA + text)


@pytest.mark.parametrize("rounds", [100, pytest.param(5000, marks=pytest.mark.slow)])
def test_mutated_systems_raise_our_error_or_read(tmp_path, rounds):
    deck = (SYSTEMS + TETRA).replace(",", ", ").encode()
    assert outcomes_of_mutants(tmp_path / "a.bdf", deck, rounds) == {"refused", "read"}


def test_a_shell_that_is_no_face_of_a_solid_is_left_out(tmp_path):
    with pytest.warns(cf.Warning, match="the groups '7' of faces are left out"):
        data = read(tmp_path, GRIDS + TETRA + "GRID,5,,9.,9.\nCTRIA3,2,6,1,2,3\nCTRIA3,3,7,2,3,5\n")
    assert list(data.boundaries) == ["6"]


@pytest.mark.parametrize(
    ("more", "regions"), [("PSHELL,8,1\n", {"8": [0]}), ("CTRIA3,9,8,2,5,3\n", {"8": [0, 1]}), ("", {})]
)
def test_a_blank_property_has_the_number_of_its_element(tmp_path, more, regions):
    np.testing.assert_equal(read(tmp_path, GRIDS + "GRID,5,,2.,2.\nCTRIA3,8,,1,2,3\n" + more).regions, regions)
