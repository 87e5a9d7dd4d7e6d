// Numbering of edges, faces, cells and nodes.
#pragma once

#include "base/buffer.h"

namespace chaosfem {

// The distinct edges or faces of a mesh. A *use* is cell * (entities per cell) + local number.
struct Entities {
  Matrix<Index> of_cells;  // (cells, entities per cell)
  Matrix<Index> uses;      // (entities, 3): the first use, the last, and their number
  Buffer<Index> found;     // the entity of each query, or -1
};

// `local` lists each entity's local vertices, at most four. Queries are rows of vertices in any order.
Entities number_entities(View<const Index> cells, View<const Index> local, Size vertex_count,
                         View<const Index> queries);

// The cells in Morton order of their centres, so that neighbours in space are near in memory.
Buffer<Index> spatial_order(ConstBlock points, View<const Index> cells);

// Numbers nodes as the cells, taken in `order`, first meet them, but those that are `fixed` last.
struct Renumbering {
  Matrix<Index> cells;   // in the given order, with the new numbers
  Buffer<Index> new_of;  // -1 for a node of no cell
  Buffer<Index> old_of;
  Size free_count;
};
Renumbering renumber_nodes(View<const Index> cells, const Index* order, const bool* fixed, Size node_count);

// For each vertex, the lowest vertex of its connected part.
Buffer<Index> connected_parts(View<const Index> cells, Size vertex_count);

}  // namespace chaosfem
