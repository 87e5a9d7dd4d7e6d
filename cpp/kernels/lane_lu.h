// The factorisation J = L U of an unsymmetric matrix, on the fronts of lane_cholesky.h and with its steps.
//
// Each front has two panels of one shape: its columns of L, and its rows of U, transposed. The ground is a further row
// of the first, and the right side of the second. The Jacobian of flows that conserve mass has columns that sum to the
// ground. So a pivot is again minus the sum of the entries below it, and no rows need to be exchanged.
#pragma once

#include "lane_cholesky.h"

namespace chaosfem::kernels {
namespace {

// Factorises `Width` columns that all earlier ones have acted on. L gets a unit diagonal, and U holds 1 / U_ii.
template <int Width>
void factorise_column_pairs(const Panel& lower, const Panel& upper, int first) {
  CHAOSFEM_UNROLL
  for (int c = 0; c < Width; ++c) {
    lower.fetcher->fetch(6);
    upper.fetcher->fetch(6);
    const int column = first + c;
    PlainVec of_lower[Width] = {};
    PlainVec of_upper[Width] = {};
    for (int p = 0; p < c; ++p) {
      of_lower[p] = lower[column][first + p];
      of_upper[p] = upper[column][first + p];
    }

    PlainVec pivot = {};
    for_rows(lower, column + 1, lower.rows, [&](Vec* row) {
      Vec* const transposed = row + lower.partner;
      for (int p = 0; p < c; ++p) {
        row[column] -= row[first + p] * of_upper[p];
        transposed[column] -= transposed[first + p] * of_lower[p];
      }
      pivot -= row[column];
    });
    const PlainVec inverse = 1 / pivot;
    for_rows(lower, column + 1, lower.rows, [&](Vec* row) { row[column] *= inverse; });
    lower[column][column] = splat(1);
    upper[column][column] = inverse;
  }
}

inline void factorise_panels(const Panel& lower, const Panel& upper) {
  const Panel* const both[] = {&lower, &upper};
  for (int strip = 0; strip < lower.pivots; strip += strip_columns) {
    const int strip_end = smaller(strip + strip_columns, lower.pivots);
    for (const Panel* panel : both)
      if (strip > 0) subtract_products<false>(*panel, *panel, {strip, strip_end}, {0, strip});
    for (int first = strip; first < strip_end; first += block_columns) {
      const int width = smaller(block_columns, strip_end - first);
      for (const Panel* panel : both)
        if (first > strip) subtract_tile<false>(*panel, *panel, {first, first + width}, {strip, first});
      constexpr void (*of_width[])(const Panel&, const Panel&, int) = {
          factorise_column_pairs<1>, factorise_column_pairs<2>, factorise_column_pairs<3>};
      of_width[width - 1](lower, upper, first);
    }
  }
}

inline Bytes solve_unsymmetric(const Fronts& plan, const LaneJacobian& matrix, const double* right_side,
                               double* solution, Scratch scratch) {
  Arena arena(scratch);
  Vec* const factors = arena.take(2 * plan.factor_size);
  Vec* const stacks = arena.take(2 * plan.stack_size);
  Vec* const y = arena.take(plan.unknowns);
  if (!arena.fits()) return arena.taken();

  Vec* const of_upper = factors + plan.factor_size;
  Vec* const upper_stack = stacks + plan.stack_size;
  const Draws* const triangles[] = {rows_of(matrix.lower), rows_of(matrix.upper)};
  const auto below = [&](Size k) -> const Draws& {
    return triangles[!!plan.are_mirrored[k]][plan.entries[k].coupling];
  };
  const auto above = [&](Size k) -> const Draws& { return triangles[!plan.are_mirrored[k]][plan.entries[k].coupling]; };
  for (int part = 0; part < row_vectors; ++part) {
    Fetcher fetchers[] = {{factors, factors}, {of_upper, of_upper}};
    for (Size number = 0; number < plan.count; ++number) {
      const Front front = plan.fronts[number];
      Panel lower(front, factors);
      Panel upper(front, of_upper);
      lower.partner = plan.factor_size;
      upper.partner = -plan.factor_size;
      lower.fetch_beyond(fetchers[0]);
      upper.fetch_beyond(fetchers[1]);
      fill_panel(plan, front, lower, part, below, rows_of(matrix.ground), nullptr, stacks);
      fill_panel(plan, front, upper, part, above, nullptr, rows_of(right_side), upper_stack);
      factorise_panels(lower, upper);
      for (int p = 0; p < front.pivots; ++p) y[front.first_pivot + p] = upper[upper.rows - 1][p];
      push_complement(plan, front, lower, stacks);
      push_complement(plan, front, upper, upper_stack);
    }
    substitute_backward(plan, of_upper, part, y, rows_of(solution));
  }
  return arena.taken();
}

}  // namespace
}  // namespace chaosfem::kernels
