// A symmetric V-cycle for all modes at once, with Galerkin coarse matrices.
#pragma once

#include <memory>
#include <mutex>

#include "linalg/cholesky.h"

namespace chaosfem {

// Each node is the average of its parents, which are older nodes.
struct Ancestry {
  View<const Index> parents;  // a row per node of the mesh, padded with -1
  View<const Index> old_of;   // the mesh's node for each row of the matrix
  const Index* new_of;        // and the reverse
};

// Prolongations, the finest first, down to at most `coarse_size` nodes or to the nodes without parents.
//
// Only the first `size` nodes are unknowns. Each
// level peels off nodes that are no parent of a remaining one, everywhere at once, until it has shrunk
// enough. So the work stays linear however many small refinements made the mesh.
std::vector<SparseMatrix> nested_prolongations(const Ancestry& ancestry, Size size, Size coarse_size);

class Multigrid {
 public:
  explicit Multigrid(std::shared_ptr<const SparseMatrix> matrix) : coarsest_(std::move(matrix)) {}

  const std::shared_ptr<const SparseMatrix>& coarsest() const { return coarsest_; }
  Size levels() const { return Size(levels_.size()) + 1; }
  void coarsen(std::shared_ptr<const SparseMatrix> prolongation);
  // Ends the coarsening. Without any, the cycle is an exact solve.
  void factorise() { direct_ = std::make_unique<Cholesky>(*coarsest_); }
  void apply(ConstBlock right_side, Block solution) const;

 private:
  // The smoother is Gauss-Seidel within fixed runs of rows, and Jacobi between them: A = M + N, with M the
  // runs' lower triangles. The four matrices are negated, and the triangles have no diagonal.
  struct Level {
    Size run;
    Buffer<double> inverse_diagonal;
    SparseMatrix lower, rest, lower_transposed, rest_transposed, restriction;
    std::shared_ptr<const SparseMatrix> prolongation;
  };
  void cycle(std::size_t depth, ConstBlock right_side, Block solution, double* work) const;

  std::vector<Level> levels_;
  std::shared_ptr<const SparseMatrix> coarsest_;
  std::unique_ptr<Cholesky> direct_;
  mutable std::mutex work_lock_;
  mutable Buffer<double> work_;
};

}  // namespace chaosfem
