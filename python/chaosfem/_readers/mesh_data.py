"""From the elements that a file lists to a mesh of one cell type, whatever the file's format."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._base.checks import listed, point_text
from .._base.errors import FileFormatError
from .._base.types import Bools, Floats, Ints
from .._mesh.blocks import HEX, LINE, QUAD, TETRA, TRIANGLE, Block, are_distinct, chosen, joined, merged_by_shape
from .._mesh.pinches import SLIVER, merged_nodes, remaining_facets, without_flat_cells
from .._mesh.sides import Sides, are_sides, padded
from .._mesh.triangulation import SplitSolids, halved, uncollapsed
from .node_sets import boundaries_of_node_sets
from .raw_mesh import LARGEST_COORDINATE, RawMesh

_FACET_SHAPE = {TRIANGLE: LINE, QUAD: LINE, TETRA: TRIANGLE, HEX: QUAD}
# CAD kernels leave rounding noise in a constant coordinate, relative to the size of the model or to itself.
_NOISE_OF_MODEL = 1e-8
_NOISE_OF_COORDINATE = 1e-15

# Coordinates that are rounded by these shares of an edge, or of the whole mesh, deserve a warning.
_ROUNDING_OF_EDGE = 1e-2
_ROUNDING_OF_MESH = 1e-5

_NO_CELLS_IN_GMSH = (
    ". Gmsh saves only what is in a physical group, if there are any: add a Physical Surface (2D) or "
    "Physical Volume (3D), and mesh before saving"
)
_NO_VOLUME_IN_GMSH = " and, in Gmsh, add a Physical Volume"
_LOOSE_FACET_IN_GMSH = (
    ". In Gmsh, embed an interior curve or surface in the domain, and put every part of the domain in a physical group"
)


@dataclass(frozen=True)
class MeshArguments:
    """The arguments of `Mesh`.

    Attributes
    ----------
    points
        Shape ``(n, dim)``, with ``dim`` 2 or 3. Each is a corner of some cell.
    cells
        Shape ``(m, corners)``, of one type, in VTK order and of either orientation.
    regions
        Sorted cell indices by name. Regions may overlap.
    boundaries
        Facets by name, as rows of vertex numbers; a quadrilateral's are in cyclic order.
    element_numbers
        What the file calls the element that each cell comes from.
    is_layered
        As in `RawMesh`.
    must_match
        Whether cells that touch without a common side are an error.
    """

    points: Floats
    cells: Ints
    regions: dict[str, Ints]
    boundaries: dict[str, Ints]
    element_numbers: Ints
    is_layered: bool = False
    must_match: bool = False

    def in_given_terms(self, message: str, noun: str) -> str:
        """In a message from the mesh's checks, call the cells by the noun and the numbers of their elements."""
        message = re.sub(r"vertices \[.*?\], ", "", message)

        def renumbered(cells: re.Match[str]) -> str:
            return noun + re.sub(r"\d+", lambda cell: str(self.element_numbers[int(cell[0])]), cells[1])

        return re.sub(r"(?<!')\bcell(s? (?:\d+|\[[\d, ]+\]))(?!')", renumbered, message)


def tidy(raw: RawMesh) -> MeshArguments:
    """Keep the elements of the highest dimension, the nodes that they use, and their named facets."""
    dim = raw.dim
    if dim < 2:
        raise FileFormatError("the file holds no surface or volume elements" + _advice(raw, _NO_CELLS_IN_GMSH))
    raw = _without_pinches(raw, dim)
    blocks = [block for block in raw.blocks if len(block.corners)]
    cell_blocks = [block for block in blocks if block.shape.dim == dim]
    used = np.zeros(len(raw.points), dtype=bool)
    for block in cell_blocks:
        used[block.corners] = True
    points = _coordinates(raw, used, dim)
    new_index = np.where(used, np.cumsum(used) - 1, -1)

    cells = _renumbered(cell_blocks, new_index)
    if raw.points.dtype == np.float32:
        note_coarse_rounding(points, cells, raw.notes)
    facets = _renumbered([_named_only(block) for block in blocks if block.shape.dim == dim - 1], new_index)
    for block in facets:
        _refuse_loose(raw, block, block.corners.min(axis=1) < 0)
    needs_tetrahedra = dim == 3 and not _are_usable_solids(cells)
    sides = Sides(cells, len(points)) if needs_tetrahedra or raw.node_sets else None
    if sides and raw.node_sets:
        node_sets = {name: np.unique(new_index[rows[used[rows]]]) for name, rows in raw.node_sets.items()}
        found = boundaries_of_node_sets(node_sets, points, sides, facets, raw.notes)
        facets += [part for block in found for part in uncollapsed(block)]

    if sides and needs_tetrahedra:
        triangles = [block.corners for block in facets if block.shape == TRIANGLE]
        named = np.concatenate([np.empty((0, 3), np.int64), *triangles])
        split = SplitSolids(points, sides, named, keeps_cells=raw.is_layered)
        points = split.points
        cells = [split.cells]
        facets = _in_triangles(raw, facets, sides, split)
    elif len(cells) > 1:
        triangles_first = sorted(cells, key=lambda block: block.shape.corners)
        cells = [joined([triangles_first[0], halved(triangles_first[1], points)])]
    data = _assembled(raw, points, cells[0], facets)
    _note_dropped_names(raw, data)
    return replace(data, is_layered=raw.is_layered, must_match=raw.must_match)


def _without_pinches(raw: RawMesh, dim: int) -> RawMesh:
    """Merge the nodes where a layer ends, and drop the cells and facets that vanish with it."""
    cells = [block for block in raw.blocks if block.shape.dim == dim and len(block.corners)]
    if without_flat_cells(cells, merged_nodes(raw.points, cells)) is None:
        return raw
    new_nodes = merged_nodes(raw.points, cells, SLIVER)
    found = without_flat_cells(cells, new_nodes)
    if found is None:
        return raw
    kept, flat = found
    lower = [replace(block, corners=new_nodes[block.corners]) for block in raw.blocks if block.shape.dim < dim]
    blocks = kept + [
        remaining_facets(block, kept, flat, len(new_nodes)) if block.shape.dim == dim - 1 else block for block in lower
    ]
    return with_remaining(raw, blocks, {name: new_nodes[rows] for name, rows in raw.node_sets.items()})


def with_remaining(raw: RawMesh, blocks: list[Block], node_sets: dict[str, Ints]) -> RawMesh:
    """The same with the blocks that remain. Groups that have lost all of their elements are left out."""
    if lost := _filled_groups(raw.blocks) - _filled_groups(blocks):
        raw.notes.append(f"the groups {listed(sorted(lost))} are left out, since all of their elements are flat")
    blocks = [replace(block, groups={k: v for k, v in block.groups.items() if k not in lost}) for block in blocks]
    return replace(raw, blocks=blocks, node_sets=node_sets, is_layered=True)


def _filled_groups(blocks: list[Block]) -> set[str]:
    return {name for block in blocks for name, rows in block.groups.items() if len(rows)}


def _advice(raw: RawMesh, for_gmsh: str) -> str:
    return for_gmsh if raw.is_from_gmsh else ""


def _named_only(block: Block) -> Block:
    is_named = np.zeros(len(block.corners), bool)
    for rows in block.groups.values():
        is_named[rows] = True
    return chosen(block, is_named)


def _renumbered(blocks: list[Block], new_index: Ints) -> list[Block]:
    """One block for each shape, with the new numbers of the nodes."""
    merged = merged_by_shape([part for block in blocks if len(block.corners) for part in uncollapsed(block)])
    return [replace(block, corners=new_index[block.corners]) for block in merged]


def _are_usable_solids(cells: list[Block]) -> bool:
    """Many programs write a prism, a pyramid or a tetrahedron as a hexahedron that repeats corners."""
    if len(cells) > 1:
        return False
    (block,) = cells
    return block.shape == TETRA or (block.shape == HEX and bool(are_distinct(block.corners).all()))


def _in_triangles(raw: RawMesh, facets: list[Block], sides: Sides, split: SplitSolids) -> list[Block]:
    triangles = [block for block in facets if block.shape == TRIANGLE]
    if len(triangles) == len(facets):
        return triangles
    quads = joined([block for block in facets if block.shape == QUAD])
    faces = sides.find(quads.corners)
    _refuse_loose(raw, quads, faces < 0)
    pieces = split.triangles(quads, faces)
    # Where all layers end, half of a face may have no cell under it.
    return [*triangles, chosen(pieces, are_sides(pieces.corners, [split.cells], len(split.points)))]


def _assembled(raw: RawMesh, points: Floats, cells: Block, facets: list[Block]) -> MeshArguments:
    if cells.higher_order:
        raw.notes.append(
            "the cells are of second or higher order; only their corners are used, so curved sides become straight"
        )
    for block in facets:
        _refuse_loose(raw, block, np.full(len(block.corners), block.shape != _FACET_SHAPE[cells.shape]))
    boundaries = {}
    if facets:
        named = joined(facets)
        boundaries = {name: named.corners[rows] for name, rows in named.groups.items()}
    return MeshArguments(points, cells.corners, _by_name(cells.groups), _by_name(boundaries), cells.numbers)


def _by_name(groups: dict[str, Ints]) -> dict[str, Ints]:
    return {name: groups[name] for name in sorted(groups) if len(groups[name])}


def _refuse_loose(raw: RawMesh, facets: Block, is_loose: Bools) -> None:
    for name, rows in facets.groups.items():
        if is_loose[rows].any():
            raise FileFormatError(
                f"element {facets.numbers[rows[np.argmax(is_loose[rows])]]} of the group {name!r} is a "
                f"{facets.shape.name} that is no side of any cell" + _advice(raw, _LOOSE_FACET_IN_GMSH)
            )


def _note_dropped_names(raw: RawMesh, data: MeshArguments) -> None:
    """Gmsh's reader speaks for its own groups. Mere numbers on points and curves are no names."""
    if raw.is_from_gmsh:
        return
    kept = data.regions.keys() | data.boundaries.keys()
    names = {name for block in raw.blocks for name in block.groups} - kept
    filled = _filled_groups(raw.blocks)
    lower = sorted(name for name in names & filled if not name.lstrip("-").isdigit())
    if lower:
        what = "points" if data.points.shape[1] == 2 else "points or curves"
        raw.notes.append(f"the groups {listed(lower)} are left out, since they hold only {what}")
    if names - filled:
        raw.notes.append(f"the groups {listed(sorted(names - filled))} are left out, since they hold no elements")


def note_coarse_rounding(points: Floats, cells: list[Block], notes: list[str]) -> None:
    _, exponents = np.frexp(np.abs(points).max(axis=1))
    steps = np.finfo(np.float32).epsneg * 2.0**exponents  # between neighbouring numbers at each point
    size = np.ptp(points, axis=0).max()
    for block in cells:
        for start, end in pairwise(block.corners.T):
            lengths = np.linalg.norm(points[end] - points[start], axis=1)
            allowed = np.minimum(_ROUNDING_OF_EDGE * lengths, _ROUNDING_OF_MESH * size)
            is_coarse = (steps[start] > allowed) & (lengths > 0)
            if is_coarse.any():
                row = np.argmax(is_coarse)
                notes.append(
                    f"the coordinates keep only 7 digits, so an edge of length {lengths[row]:.3g} has its ends rounded "
                    f"to {steps[start[row]]:.3g}; save them in double precision, or move the mesh nearer to zero"
                )
                return


def usable_points(raw: RawMesh, used: Bools, dim: int) -> Floats:
    """The used points in double precision, provided that cells of this dimension can have them."""
    with np.errstate(invalid="ignore"):  # a signalling NaN
        points = raw.points[used].astype(np.float64)
    numbers = raw.node_numbers[used]
    usable = (np.abs(points) <= LARGEST_COORDINATE).all(axis=1)
    if not usable.all():
        row = np.argmin(usable)
        raise FileFormatError(f"node {numbers[row]} has the unusable coordinates {point_text(points[row])}")
    if points.shape[1] < dim:
        raise FileFormatError(f"the cells are {dim}D, but the nodes have {points.shape[1]} coordinates")
    return points


def _coordinates(raw: RawMesh, used: Bools, dim: int) -> Floats:
    """Return `dim` columns of the used points, provided that the rest says nothing."""
    points = usable_points(raw, used, dim)
    numbers = raw.node_numbers[used]
    if points.shape[1] == dim:
        return np.ascontiguousarray(points)
    low = points.min(axis=0)
    high = points.max(axis=0)
    constant_axes = np.flatnonzero(
        high - low <= _NOISE_OF_MODEL * (high - low).max() + _NOISE_OF_COORDINATE * np.abs(high)
    )
    if not len(constant_axes):
        raise FileFormatError(
            f"the cells are 2D, but z is not constant: it is {low[2]:.10g} at node "
            f"{numbers[points[:, 2].argmin()]} and {high[2]:.10g} at node {numbers[points[:, 2].argmax()]}. "
            "Nor is x or y. If the cells bound a solid, mesh it in 3D" + _advice(raw, _NO_VOLUME_IN_GMSH)
        )
    return np.ascontiguousarray(np.delete(points, constant_axes[-1], axis=1))


def drop_loose_groups(raw: RawMesh) -> None:
    """Remove the groups of beams, wells or shells, which have the dimension of a boundary but are no sides of cells."""
    dim = raw.dim
    cells = [block for block in raw.blocks if block.shape.dim == dim and len(block.corners)]
    facets = [block for block in raw.blocks if block.shape.dim == dim - 1 and block.groups]
    if dim < 2 or not facets:
        return
    named = joined([replace(block, corners=padded(block.corners)) for block in facets])
    is_side = are_sides(named.corners, cells, len(raw.points))
    loose = {name for name, rows in named.groups.items() if not is_side[rows].all()}
    for block in facets:
        for name in loose & block.groups.keys():
            del block.groups[name]
    if loose:
        raw.notes.append(
            f"the groups {listed(sorted(loose))} of {'lines' if dim == 2 else 'faces'} are left out, "
            "since not all of their elements are sides of cells"
        )
