// The levels of a multigrid cycle, from the history of a mesh's refinement.
//
// A node that refinement made has older nodes as its *parents*, such as the ends of the edge that it halves. A *root*
// has no parents. A *leaf* has parents, and is the parent of no remaining node.
//
// Each level peels off the leaves, everywhere at once, and does so again until it has shrunk enough. So the work stays
// linear however many small refinements made the mesh. The prolongation gives each peeled node the average of its
// parents, and each other node its own value.
#pragma once

#include <vector>

#include "linalg/sparse.h"

namespace chaosfem {

// The parents in the mesh's numbering of the nodes, and how that relates to the matrix's numbering.
struct Ancestry {
  View<const Index> parents;  // (the mesh's nodes, most parents), padded with -1
  View<const Index> old_of;   // (the matrix's nodes, 1): the mesh's number
  const Index* new_of;        // (the mesh's nodes): the matrix's number
};

// The prolongations (fine nodes, coarse nodes), the finest first, down to at most `coarse_size` nodes or to the roots.
//
// Only the matrix's first `size` nodes are unknowns. The others are fixed, and count as zero in an average.
std::vector<SparseMatrix> nested_prolongations(const Ancestry& ancestry, Size size, Size coarse_size);

}  // namespace chaosfem
