// Which cell a point lies in, and where in it.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "mesh/cells.h"

namespace chaosfem {

// A binary tree of boxes over the batches, which must be in spatial order.
class Locator {
 public:
  explicit Locator(std::shared_ptr<const Cells> cells);

  // Writes each point's cell, or -1 if it is outside by more than rounding, and its reference coordinates.
  // On entry `cells` holds a cell to try first, or -1.
  void locate(ConstBlock points, Index* cells, Block reference) const;

  // The cells whose boxes meet the box between two corners (3).
  std::vector<Index> cells_near(const double* low, const double* high) const;
  // To rounding.
  bool holds(Size cell, const double* point) const;
  const Cells& cells() const { return *cells_; }

 private:
  struct Box {
    std::array<double, 3> low, high;
  };
  // Returns how far the point is outside the cell, in units of the tolerance.
  double pull_back(Size cell, const double* point, double* reference) const;
  // The cell that the point is least outside of, or -1.
  Index search(const double* point, double* reference) const;
  Box box_of(Size cell) const;
  bool meets(const Box& box, const double* low, const double* high) const;
  // Calls visit(cell) for the cells whose boxes meet the given one, until it returns true.
  template <class Visit>
  void walk(const double* low, const double* high, Visit visit) const;

  std::shared_ptr<const Cells> cells_;
  Size first_leaf_ = 1;
  std::vector<Box> boxes_;  // node k has the children 2k and 2k + 1
};

}  // namespace chaosfem
