// Conforming refinement of triangles and tetrahedra by Rivara's longest-edge bisection.
//
// Edges are ordered by length and then by their vertices. Two cells therefore split a shared face alike,
// and no tags have to travel with the mesh.
#pragma once

#include <vector>

#include "base/buffer.h"

namespace chaosfem {

class Bisection {
 public:
  // Bisects each cell `times[cell]` times over, and others as far as conformity needs.
  Bisection(ConstBlock points, View<const Index> cells, const Index* times);

  // The old points keep their numbers.
  Matrix<double> points() const;
  Matrix<Index> cells() const { return rows_of(cells_, dim_ + 1); }
  Buffer<Index> parent_cells() const;
  // The ends of the edge that each new point halves.
  Matrix<Index> parent_vertices() const;
  // The pieces of facets of the old mesh.
  Matrix<Index> split_facets(View<const Index> facets) const;

 private:
  struct Simplex {
    Index vertices[4];
    Index parent, times;
  };
  struct Midpoint {
    Index other_end, vertex, next;
  };
  static Matrix<Index> rows_of(const std::vector<Simplex>& simplices, int size);
  double squared_length(Index a, Index b) const;
  std::pair<int, int> longest_edge(const Simplex& simplex, int size) const;
  Index find_midpoint(Index a, Index b) const;
  Index add_midpoint(Index a, Index b);
  bool has_split_edge(const Simplex& cell, int since) const;

  int dim_, pass_ = 0;
  std::size_t old_count_ = 0;  // cells at the start of this pass
  std::vector<double> points_;
  std::vector<Simplex> cells_;
  std::vector<Index> ends_;
  std::vector<Index> first_midpoint_;  // per vertex: a list of the split edges to higher vertices
  std::vector<Midpoint> midpoints_;
  std::vector<int> last_split_;  // per vertex: the last pass that split an edge at it
};

}  // namespace chaosfem
