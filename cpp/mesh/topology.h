// Numbering of edges, faces, cells and nodes.
//
// Throughout, `cells` is an array (cells, vertices or nodes per cell) of their numbers.
#pragma once

#include "base/buffer.h"

namespace chaosfem {

// The distinct edges or faces of a mesh, in lexicographic order of their sorted vertices.
//
// A *use* is one appearance of an entity in a cell, numbered cell * (entities per cell) + local number.
// A face on the boundary has one use, and an inner face has two.
struct Entities {
  Matrix<Index> of_cells;  // (cells, entities per cell): the entity of each use
  Matrix<Index> uses;      // (entities, 3): the first use, the last use, and the number of uses
  Buffer<Index> found;     // (queries): the entity with the query's vertices, or -1
};

// Numbers the entities of one kind, each of `width` vertices, from two to four.
//
// `local` is (entities per cell, width), and gives the places of each entity's vertices in a cell.
// `queries` is (queries, width), and holds entities to look up, with their vertices in any order.
Entities number_entities(View<const Index> cells, View<const Index> local, Size vertex_count,
                         View<const Index> queries);

// The cells' numbers in Morton order of their centres, so that neighbours in space are near in memory.
// `points` is (vertices, dim).
Buffer<Index> spatial_order(ConstBlock points, View<const Index> cells);

struct Renumbering {
  Matrix<Index> cells;   // in the given order, with the new numbers
  Buffer<Index> new_of;  // (old nodes): the new number, or -1 for a node of no cell
  Buffer<Index> old_of;  // (new nodes): the old number
  Size free_count;       // the new numbers below this are those of the nodes that are not fixed
};

// Numbers the free nodes and then the fixed ones, each as the cells first meet them when taken in `order`.
// `order` is (cells), and `fixed` is (node_count).
Renumbering renumber_nodes(View<const Index> cells, const Index* order, const bool* fixed, Size node_count);

// For each vertex, the lowest vertex of its connected part of the mesh.
Buffer<Index> connected_parts(View<const Index> cells, Size vertex_count);

}  // namespace chaosfem
