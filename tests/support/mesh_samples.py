"""The sample meshes, measures to check them by, and a plain MSH writer for forms that Gmsh never saves."""

import struct
import warnings
from pathlib import Path

import numpy as np

import chaosfem as cf
from chaosfem._readers import read_mesh_data

MESHES = Path(__file__).parents[1] / "data" / "meshes"
# Dimension and Gmsh's type number.
TYPES = {"line": (1, 1), "triangle": (2, 2), "quad": (2, 3), "tetra": (3, 4), "hex": (3, 5)}


def names(pattern):
    found = sorted(path.name for path in MESHES.glob(pattern))
    assert found, pattern
    return found


def read_quietly(path):
    with warnings.catch_warnings(action="ignore", category=cf.Warning):
        return read_mesh_data(path)


def read_bytes(folder, data, name="mesh.msh"):
    (folder / name).write_bytes(data)
    return read_mesh_data(folder / name)


def assert_same(actual, expected):
    np.testing.assert_allclose(actual.points, expected.points, rtol=0, atol=1e-14)
    np.testing.assert_equal(actual.cells, expected.cells)
    np.testing.assert_equal(actual.regions, expected.regions)
    np.testing.assert_equal(actual.boundaries, expected.boundaries)


def signed_areas(corners):
    """The shoelace formula, for polygons of shape (cells, corners, 2)."""
    x, y = (corners - corners[:, :1]).transpose(2, 0, 1)
    return (x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1)).sum(axis=1) / 2


def measures(corners):
    """Lengths, areas or volumes. Wrong unless faces are cyclic and hexahedra are in VTK's order."""
    _, count, dim = corners.shape
    edges = corners - corners[:, :1]
    if count == 2:
        return np.linalg.norm(edges[:, 1], axis=1)
    if dim == 2:
        return np.abs(signed_areas(corners))
    fan = [[1, 2, 3]] if count == 4 else [[1, 2, 6], [2, 3, 6], [3, 7, 6], [7, 4, 6], [4, 5, 6], [5, 1, 6]]
    return np.abs(np.linalg.det(edges[:, fan]).sum(axis=1)) / 6


def face_areas(corners):
    edges = corners - corners[:, :1]
    return np.linalg.norm(np.cross(edges, np.roll(edges, -1, axis=1)).sum(axis=1), axis=1) / 2


def write_msh(nodes, blocks, *, version=4, byte_order=None, size_bytes=8, group_names=None):
    """`nodes` maps numbers to (x, y, z); a block is (type name, physical tags, rows of node numbers)."""

    def row(codes, *values):  # i: int, s: size_t, d: double
        if byte_order is None:
            return " ".join(map(str, values)).encode() + b"\n"
        return struct.pack(byte_order + codes.replace("s", "Q" if size_bytes == 8 else "I"), *values)

    def section(name, body):
        return b"$%s\n%s%s$End%s\n" % (name, body, b"" if byte_order is None else b"\n", name)

    head = b"%s %d %d\n" % (b"2.2" if version == 2 else b"4.1", byte_order is not None, size_bytes)
    out = section(b"MeshFormat", head + (b"" if byte_order is None else row("i", 1)))
    if group_names:
        lines = "".join(f'{dim} {tag} "{name}"\n' for (dim, tag), name in group_names.items())
        out += f"$PhysicalNames\n{len(group_names)}\n{lines}$EndPhysicalNames\n".encode()

    body, number = b"", 0
    if version == 2:
        for entity, (kind, tags, rows) in enumerate(blocks, 1):
            for tag in tags or [0]:
                if byte_order is not None:
                    body += row("iii", TYPES[kind][1], len(rows), 2)
                for corners in rows:
                    number += 1
                    own_header = [TYPES[kind][1], 2] if byte_order is None else []
                    body += row("i" * (3 + len(corners)), number, *own_header, tag, entity, *corners)
        points = b"".join(row("iddd", node, *xyz) for node, xyz in nodes.items())
        out += section(b"Nodes", b"%d\n" % len(nodes) + points)
        return out + section(b"Elements", b"%d\n" % number + body)

    entities = row("ssss", *(sum(TYPES[kind][0] == dim for kind, _, _ in blocks) for dim in range(4)))
    for entity, (kind, tags, rows) in enumerate(sorted(blocks, key=lambda block: TYPES[block[0]][0]), 1):
        entities += row("idddddds" + "i" * len(tags) + "s", entity, *[0.0] * 6, len(tags), *tags, 0)
        body += row("iiis", TYPES[kind][0], entity, TYPES[kind][1], len(rows))
        for corners in rows:
            number += 1
            body += row("s" * (1 + len(corners)), number, *corners)
    points = row("ssss", 1, len(nodes), min(nodes), max(nodes)) + row("iiis", 2, 1, 0, len(nodes))
    points += b"".join(row("s", node) for node in nodes)
    points += b"".join(row("ddd", *xyz) for xyz in nodes.values())
    out += section(b"Entities", entities) + section(b"Nodes", points)
    return out + section(b"Elements", row("ssss", len(blocks), number, 1, number) + body)
