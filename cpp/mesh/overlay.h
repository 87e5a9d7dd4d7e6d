// The pieces into which the cells of other meshes cut the cells or facets of one mesh: a supermesh. Data
// that is constant on the other meshes' cells is integrated exactly by one point in each piece.
//
// Every cell is split into simplices, and simplices are intersected by clipping one at the other's facets.
#pragma once

#include <vector>

#include "mesh/locator.h"

namespace chaosfem {

struct DataMesh {
  const Locator* locator;
  View<const Index> simplices;  // (simplices of a cell, dim + 1): the cell's own vertex numbers
  ConstBlock values;            // (cells, any): cells with equal rows need not be told apart
};

struct Piece {
  Index place;
  double measure;
  std::array<double, 3> centroid;
};

// `places` (places, vertices) holds the vertices of cells or facets, and `simplices` splits one of them.
// Returns the pieces of those places on which the values differ, by rising place.
std::vector<Piece> overlay(ConstBlock points, View<const Index> places, View<const Index> simplices,
                           const std::vector<DataMesh>& meshes);

}  // namespace chaosfem
