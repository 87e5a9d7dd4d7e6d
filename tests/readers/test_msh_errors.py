"""Bad Gmsh files: the message names the file, the place and the cause."""

import re
import struct
import tracemalloc

import numpy as np
import pytest

from chaosfem._base.errors import FileFormatError
from chaosfem._readers import read_mesh_data
from chaosfem._readers import text as text_module
from support.mesh_samples import MESHES, names, read_bytes, write_msh
from support.mutations import outcomes_of_mutants

SQUARE = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}
CUBE = SQUARE | {node + 4: (x, y, 1) for node, (x, y, _) in SQUARE.items()}
HALVES = ("triangle", [1], [[1, 2, 3], [1, 3, 4]])


def square(**form):
    return write_msh(SQUARE, [HALVES], group_names={(2, 1): "rock"}, **form)


def refused(folder, data, message):
    with pytest.raises(FileFormatError, match=rf"mesh\.msh: .*{message}"):
        read_bytes(folder, data)


def test_missing_file_and_wrong_argument(tmp_path):
    for name in ("absent.msh", "absent.vtu", "absent"):
        with pytest.raises(FileNotFoundError, match=name):
            read_mesh_data(tmp_path / name)
    with pytest.raises(OSError, match=tmp_path.name):
        read_mesh_data(tmp_path)
    with pytest.raises(TypeError, match="path must be"):
        read_mesh_data(3)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad_no_surface_41.msh", "add a Physical Surface"),
        ("bad_no_volume_41.msh", "z is not constant.*add a Physical Volume"),
        ("bad_loose_line_41.msh", "element 1 of the group 'well'.*embed"),
        ("bad_version_10.msh", "version 1 is not supported"),
        ("bad_version_40.msh", "version 4.0 is not supported"),
    ],
)
def test_common_mistakes(name, message):
    with pytest.raises(FileFormatError, match=f"{name}: .*{message}"):
        read_mesh_data(MESHES / name)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"<!DOCTYPE html>", "not a Gmsh mesh.*DOCTYPE"),
        (bytes(range(256)), "not a Gmsh mesh"),
        (b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", r"no \$Elements"),
        (b"$MeshFormat\n4.1 1 8\n$EndMeshFormat\n", "byte order"),
        (b"$MeshFormat\n2.2 1 4\n\1\0\0\0\n$EndMeshFormat\n", "4 bytes"),
        (b"$Nodes\n0\n$EndNodes\n$MeshFormat\n2.2 0 8\n$EndMeshFormat\n", r"line 1.*after \$MeshFormat"),
    ],
)
def test_foreign_files(tmp_path, data, message):
    refused(tmp_path, data, message)


@pytest.mark.parametrize("chunk", [10, 10_000])
@pytest.mark.parametrize(
    ("version", "line", "replacement", "message"),
    [
        (2, b"2.2 0 8", b"2,2 0 8", "expected a version"),
        (2, b'2 1 "rock"', b'2 1 "rock', "expected a dimension"),
        (2, b"3 1 1 0", b"3 1,0 1 0", "'1,0' is not a number"),
        (2, b"3 1 1 0", b"3 1_0 1 0", "'1_0' is not a number"),
        (2, b"3 1 1 0", b"3.5 1 1 0", "whole number.*3.5"),
        (2, b"3 1 1 0", b"3 1 1", "at least 4 numbers"),
        (2, b"3 1 1 0", b"3 1 1 0 0", "expected 4 numbers"),
        (2, b"4", b"5", "5 nodes are declared, but the section holds 4"),
        (2, b"1", b"2", "2 names are declared"),
        (2, b"2 2 2 1 1 1 3 4", b"2 2 2 1 1 1 3", "element 2, a triangle, should list 2 tags and 3 nodes"),
        (2, b"2 2 2 1 1 1 3 4", b"2 200 2 1 1 1 3 4", "element 2 has the unknown type 200"),
        (2, b"$EndElements", b"$EndElements\n$EndNodes", "closes no section"),
        (4, b"1 1 0", b"1 1", "expected 3 numbers"),
        (4, b"1 1 0", b"1 1 0 0", "expected 3 numbers"),
        (4, b"2 1 0 4", b"2 1 2 4", "expected a block of nodes"),
        (4, b"2 1 2 2", b"3 1 2 2", "dimension 3 cannot hold a triangle"),
        (4, b"2 1 3 4", b"2 1 3 1e20", "whole number"),
        (4, b"2 1 3 4", b"2 1 3 4\n3 1 2 4", "more than it declares"),
    ],
)
def test_the_line_is_named(tmp_path, monkeypatch, chunk, version, line, replacement, message):
    monkeypatch.setattr(text_module, "_CHUNK_BYTES", chunk)
    lines = square(version=version).split(b"\n")
    at = lines.index(line)
    lines[at] = replacement
    number = at + 1 + replacement.count(b"\n")
    refused(tmp_path, b"\n".join(lines), rf"line {number}\b.*({message})")


@pytest.mark.parametrize("version", [2, 4])
@pytest.mark.parametrize("byte_order", [None, ">"])
@pytest.mark.parametrize(
    ("nodes", "blocks", "message"),
    [
        (SQUARE, [("triangle", [], [[1, 2, 3], [1, 3, 9]])], "element 2 uses node 9"),
        (SQUARE, [("triangle", [], [[0, 2, 3]])], "element 1 uses node 0"),
        (SQUARE | {9: (2, 2, 0)}, [("triangle", [], [[1, 2, 7]])], "element 1 uses node 7"),
        (SQUARE | {3: (1, np.nan, 0)}, [HALVES], r"node 3 has .*\(1, nan, 0\)"),
        (SQUARE | {3: (1e308, 1, 0)}, [HALVES], "node 3 has"),
        (SQUARE | {3: (1, 1, 1e-3)}, [HALVES], "z is not constant.*0.001 at node 3"),
        (CUBE, [("tetra", [], [[1, 2, 4, 5]]), ("hex", [], [[1, 2, 4, 3, 5, 6, 7, 8]])], "element 2, a hex.*tangled"),
        (CUBE, [("quad", [4], [[1, 2, 3, 4]]), ("tetra", [], [[1, 2, 3, 4]])], "element 1 of the group '4'"),
        (SQUARE, [HALVES, ("quad", [], [[1, 3, 2, 4]])], "element 3, a quadrilateral.*tangled"),
    ],
)
def test_the_element_or_node_is_named(tmp_path, nodes, blocks, message, version, byte_order):
    refused(tmp_path, write_msh(nodes, blocks, version=version, byte_order=byte_order), message)


def test_conflicting_definitions(tmp_path):
    refused(tmp_path, square(version=2).replace(b"\n4 0 1 0", b"\n3 0 1 0"), "node 3 is defined twice")
    refused(tmp_path, square() + square().replace(b"rock", b"clay"), "both 'rock' and 'clay'")
    clash = write_msh(SQUARE, [("triangle", [1, 2], HALVES[2])], group_names={(2, 1): "2"})
    refused(tmp_path, clash, "group 2 has no name, and another group is named '2'")


@pytest.mark.parametrize("count", [10**8, 2**31 - 1, 2**63 + 5])
def test_huge_counts_are_refused_before_allocating(tmp_path, count):
    files = []
    for byte_order in (None, "<"):
        data = square(version=2, byte_order=byte_order)
        files += [re.sub(rb"(?<=\$%s\n)\d+" % name, b"%d" % count, data) for name in (b"Nodes", b"Elements")]
    for old, new in [(b"1 4 1 4", b"1 %d 1 4"), (b"2 1 0 4", b"2 1 0 %d"), (b"0 0 1 0\n", b"0 0 %d 0\n")]:
        files.append(square().replace(old, new % count))
    binary = square(byte_order="<")
    for name, offsets in [
        (b"$Entities\n", [16, 84]),
        (b"$Nodes\n", [0, 8, 44]),
        (b"$Elements\n", [0, 8, 44]),
    ]:
        for at in binary.index(name) + len(name) + np.array(offsets):
            files.append(binary[:at] + struct.pack("<Q", count) + binary[at + 8 :])
    tracemalloc.start()
    try:
        for data in files:
            refused(tmp_path, data, "(are declared|whole number)")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize("version", [2, 4])
@pytest.mark.parametrize("byte_order", [None, "<"])
def test_every_truncation_is_refused(tmp_path, version, byte_order):
    data = square(version=version, byte_order=byte_order).rstrip()
    for length in range(len(data)):
        refused(tmp_path, data[:length], "(truncated|empty|not a Gmsh mesh)")


@pytest.mark.parametrize("rounds", [15, pytest.param(2000, marks=pytest.mark.slow)])
def test_mutated_files_raise_our_error_or_read(tmp_path, rounds):
    outcomes = set()
    for name in names("*.msh"):
        outcomes |= outcomes_of_mutants(tmp_path / name, (MESHES / name).read_bytes(), rounds)
    assert outcomes == {"refused", "read"}
