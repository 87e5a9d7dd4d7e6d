// The multifrontal Cholesky factorisation A = L Lᵀ, where each number is a vector of draws.
//
// So every operation fills the processor's vectors, however small the front. For each front, after its children:
//
//   1. Its *panel*, the columns of its pivots, gets the matrix's entries and the children's Schur complements.
//   2. The panel is factorised in place, and is then a part of L.
//   3. Its own Schur complement is the rest of the children's, less L_border L_borderᵀ. It waits on a stack.
//
// The right side is one more row of each front, so the forward substitution needs no pass over L.
//
// No diagonal is ever formed. With the ground as a further row, each column of A sums to zero, and so does each column
// of a Schur complement. So a pivot is minus the sum of the entries below it, as in the algorithm of Grassmann, Taksar
// and Heyman for Markov chains. Those entries are mostly of one sign, so a contrast in T cancels no digits.
//
// Source: J. W. H. Liu, The multifrontal method for sparse matrix solution: theory and practice, 1992.
#pragma once

#include "lane_vector.h"

namespace chaosfem::kernels {
namespace {

// A block of so many rows and columns is summed in registers.
constexpr int block_rows = 4;
constexpr int block_columns = 3;
// A tile of so many columns, summed over so many pivots, stays in the second cache while all rows pass it.
constexpr int tile_columns = 72;
constexpr int tile_depth = 96;
// A wide panel is factorised in strips of so many columns.
constexpr int strip_columns = 24;

// The factor is too large for the caches. So its next panels are fetched bit by bit, while this one is worked on.
struct Fetcher {
  static constexpr Size lead = 2048;
  const Vec *next, *end;

  CHAOSFEM_INLINE void fetch(int count) {
    if (next >= end) return;
    CHAOSFEM_UNROLL
    for (int k = 0; k < count; ++k) __builtin_prefetch(next + k, 1, 2);
    next += count;
  }
};

// The lower trapezium of a front's pivot columns, row by row. The diagonal holds 1 / L_ii.
struct Panel {
  Vec* values;
  int pivots, rows;
  Fetcher* fetcher = nullptr;  // only while it is factorised
  Size partner = 0;            // from here to the panel of the right factor, which only lane_lu.h has apart

  Panel(const Front& front, Vec* factor)
      : values(factor + front.panel), pivots(front.pivots), rows(front.pivots + front.border + 2) {}
  CHAOSFEM_INLINE Vec* operator[](Size row) const {
    return values + (row < pivots ? row * (row + 1) / 2 : row * pivots - Size(pivots) * (pivots - 1) / 2);
  }
  CHAOSFEM_INLINE void fetch_beyond(Fetcher& with) {
    const Vec* const end = (*this)[rows];
    with = {with.next > end ? with.next : end, end + Fetcher::lead};
    fetcher = &with;
  }
};

// The strict lower triangle of a Schur complement, with rows and columns that are numbered from `first`.
struct Complement {
  Vec* values;
  int first;

  CHAOSFEM_INLINE Vec* operator[](Size row) const { return values + (row - first) * (row - first - 1) / 2 - first; }
};

struct Span {
  int first, end;
};

// target[i][j] -= Σ_p panel[i][p] partner[j][p], for a block's entries with j < i. `Fresh` takes the target for zero.
template <bool Fresh, class Target>
CHAOSFEM_INLINE void subtract_block(const Panel& panel, const Target& target, int row, Span columns, Span depth) {
  const Vec* left[block_rows];
  const Vec* right[block_columns];
  for (int i = 0; i < block_rows; ++i) left[i] = panel[smaller(row + i, panel.rows - 1)];
  for (int j = 0; j < block_columns; ++j) right[j] = panel[smaller(columns.first + j, columns.end - 1)] + panel.partner;

  panel.fetcher->fetch(6);
  PlainVec sums[block_rows][block_columns] = {};
  for (Size p = depth.first; p < depth.end; ++p) {
    PlainVec factors[block_columns];
    CHAOSFEM_UNROLL
    for (int j = 0; j < block_columns; ++j) factors[j] = right[j][p];
    CHAOSFEM_UNROLL
    for (int i = 0; i < block_rows; ++i) {
      const PlainVec value = left[i][p];
      CHAOSFEM_UNROLL
      for (int j = 0; j < block_columns; ++j) sums[i][j] -= value * factors[j];
    }
  }

  CHAOSFEM_UNROLL
  for (int i = 0; i < block_rows; ++i) {
    if (row + i >= panel.rows) break;
    Vec* to = target[row + i] + columns.first;
    const int count = smaller(columns.end, row + i) - columns.first;
    CHAOSFEM_UNROLL
    for (int j = 0; j < block_columns; ++j)
      if (j < count) to[j] = Fresh ? sums[i][j] : to[j] + sums[i][j];
  }
}

// The same for all rows below the diagonal in these columns.
template <bool Fresh, class Target>
void subtract_tile(const Panel panel, const Target target, Span columns, Span depth) {
  for (int row = columns.first + 1; row < panel.rows; row += block_rows) {
    const int end = smaller(columns.end, row + block_rows - 1);
    for (int column = columns.first; column < end; column += block_columns)
      subtract_block<Fresh>(panel, target, row, {column, end}, depth);
  }
}

template <bool Fresh, class Target>
void subtract_products(const Panel& panel, const Target& target, Span columns, Span depth) {
  const int length = depth.end - depth.first;
  const int pieces = (length + tile_depth - 1) / tile_depth;
  for (int column = columns.first; column < columns.end; column += tile_columns)
    for (int piece = 0; piece < pieces; ++piece) {
      const Span tile{column, smaller(column + tile_columns, columns.end)};
      const Span some{depth.first + length * piece / pieces, depth.first + length * (piece + 1) / pieces};
      (Fresh && piece == 0 ? subtract_tile<true, Target> : subtract_tile<false, Target>)(panel, target, tile, some);
    }
}

// With so few pivots, a row of the panel fits in registers, and blocks would be mostly overhead.
template <int Pivots>
void narrow_complement(const Panel& panel, Vec* to) {
  const Vec* const border = panel[Pivots];
  const Vec* const end = panel[panel.rows];
  const Size partner = panel.partner;
  for (const Vec* row = border + Pivots; row != end; row += Pivots) {
    panel.fetcher->fetch(4);
    PlainVec own[Pivots];
    CHAOSFEM_UNROLL
    for (int p = 0; p < Pivots; ++p) own[p] = -row[p];
    for (const Vec *other = border + partner, *last = row + partner; other != last; other += Pivots) {
      PlainVec sum = own[0] * other[0];
      CHAOSFEM_UNROLL
      for (int p = 1; p < Pivots; ++p) sum += own[p] * other[p];
      *to++ = sum;
    }
  }
}

// to = -L_border L_borderᵀ
inline void start_complement(const Panel& panel, Vec* to) {
  constexpr void (*narrow[])(const Panel&, Vec*) = {narrow_complement<1>, narrow_complement<2>, narrow_complement<3>,
                                                    narrow_complement<4>, narrow_complement<5>, narrow_complement<6>};
  if (panel.pivots <= int(sizeof narrow / sizeof *narrow)) return narrow[panel.pivots - 1](panel, to);
  subtract_products<true>(panel, Complement{to, panel.pivots}, {panel.pivots, panel.rows - 2}, {0, panel.pivots});
}

// Calls visit(row) for the rows [first, end) of a panel.
template <class Visit>
CHAOSFEM_INLINE void for_rows(const Panel& panel, int first, int end, Visit visit) {
  Vec* row = panel[first];
  for (int i = first; i < end; ++i) {
    visit(row);
    row += smaller(i + 1, panel.pivots);
  }
}

// Factorises `Width` columns that all earlier ones have acted on. They are scaled last, in one pass.
template <int Width>
void factorise_columns(const Panel& panel, int first) {
  PlainVec inverses[Width];
  PlainVec scales[Width];
  CHAOSFEM_UNROLL
  for (int c = 0; c < Width; ++c) {
    panel.fetcher->fetch(6);
    Vec* diagonal_row = panel[first + c] + first;
    PlainVec multipliers[Width] = {};
    for (int p = 0; p < c; ++p) multipliers[p] = diagonal_row[p] * inverses[p];
    const auto eliminate = [&](Vec* row) __attribute__((always_inline)) {
      PlainVec value = row[first + c];
      for (int p = 0; p < c; ++p) value -= row[first + p] * multipliers[p];
      if (c > 0) row[first + c] = value;
      return value;
    };

    PlainVec pivot = {};
    for_rows(panel, first + c + 1, panel.rows - 1, [&](Vec* row) { pivot -= eliminate(row); });
    eliminate(panel[panel.rows - 1]);
    inverses[c] = 1 / pivot;
    scales[c] = root(inverses[c]);
    for (int p = 0; p < c; ++p) diagonal_row[p] *= scales[p];
    diagonal_row[c] = scales[c];
  }
  for_rows(panel, first + Width, panel.rows, [&](Vec* row) {
    for (int c = 0; c < Width; ++c) row[first + c] *= scales[c];
  });
}

inline void factorise_panel(const Panel& panel) {
  static_assert(block_columns == 3);
  for (int strip = 0; strip < panel.pivots; strip += strip_columns) {
    const int strip_end = smaller(strip + strip_columns, panel.pivots);
    if (strip > 0) subtract_products<false>(panel, panel, {strip, strip_end}, {0, strip});
    for (int first = strip; first < strip_end; first += block_columns) {
      const int width = smaller(block_columns, strip_end - first);
      if (first > strip) subtract_tile<false>(panel, panel, {first, first + width}, {strip, first});
      (width == 3 ? factorise_columns<3> : width == 2 ? factorise_columns<2> : factorise_columns<1>)(panel, first);
    }
  }
}

// Adds some columns of a child's Schur complement to the same rows and columns of its parent.
template <class Target>
CHAOSFEM_INLINE void extend_add(const Fronts& plan, const Front& child, const Vec* stack, Span columns,
                                const Target& target) {
  const Index* places = plan.parent_rows + child.first_row;
  const Vec* from = stack + child.update + Size(columns.first) * (columns.first + 1) / 2;
  for (int i = columns.first + 1; i < child.border + 2; from += i++) {
    Vec* to = target[places[i]];
    for (int j = columns.first, end = smaller(i, columns.end); j < end; ++j) to[places[j]] += from[j];
  }
}

// Step 1, for one `part` of the lanes. entry(k) is the k-th of the plan's entries. A null block stands for zeros.
template <class Entry>
CHAOSFEM_INLINE void fill_panel(const Fronts& plan, const Front& front, const Panel& panel, int part, Entry entry,
                                const Draws* ground, const Draws* right_side, const Vec* stack) {
  Vec* const ground_row = panel[panel.rows - 2];
  Vec* const last_row = panel[panel.rows - 1];
  fill_zero(panel.values, ground_row - panel.values);
  for (Size k = front.first_entry; k < front.end_entry; ++k) panel.values[plan.entries[k].place] = entry(k).part[part];
  for (int p = 0; p < front.pivots; ++p) {
    const Index row = plan.order[front.first_pivot + p];
    ground_row[p] = ground ? -ground[row].part[part] : Vec{};
    last_row[p] = right_side ? right_side[row].part[part] : Vec{};
  }
  for (Index child = front.last_child; child >= 0; child = plan.fronts[child].sibling)
    extend_add(plan, plan.fronts[child], stack, {0, plan.fronts[child].shared}, panel);
}

// Step 3
CHAOSFEM_INLINE void push_complement(const Fronts& plan, const Front& front, const Panel& panel, Vec* stack) {
  const Complement complement{stack + front.update, front.pivots};
  start_complement(panel, complement.values);
  for (Index child = front.last_child; child >= 0; child = plan.fronts[child].sibling)
    extend_add(plan, plan.fronts[child], stack, {plan.fronts[child].shared, plan.fronts[child].border}, complement);
}

// Factorises the draws in one `part` of the lanes. With a right side b, it also sets y = L⁻¹ b, by unknown.
inline void factorise_fronts(const Fronts plan, const LaneMatrix& matrix, int part, const Draws* right_side,
                             Vec* factor, Vec* stack, Vec* y) {
  const Draws* couplings = rows_of(matrix.couplings);
  const auto entry = [&](Size k) -> const Draws& { return couplings[plan.entries[k].coupling]; };
  Fetcher fetcher{factor, factor};
  for (Size number = 0; number < plan.count; ++number) {
    const Front front = plan.fronts[number];
    Panel panel(front, factor);
    panel.fetch_beyond(fetcher);
    fill_panel(plan, front, panel, part, entry, rows_of(matrix.ground), right_side, stack);
    factorise_panel(panel);
    for (int p = 0; p < front.pivots; ++p) y[front.first_pivot + p] = panel[panel.rows - 1][p];
    push_complement(plan, front, panel, stack);
  }
}

// y = L⁻¹ b
inline void substitute_forward(const Fronts plan, Vec* factor, int part, const Draws* right_side, Vec* y) {
  for (Size k = 0; k < plan.unknowns; ++k) y[k] = right_side[plan.order[k]].part[part];
  for (const Front* front = plan.fronts; front != plan.fronts + plan.count; ++front) {
    const Panel panel(*front, factor);
    Vec* own = y + front->first_pivot;
    for (int i = 0; i < panel.rows - 2; ++i) {
      const Vec* row = panel[i];
      PlainVec sum = {};
      for (int p = 0; p < smaller(i, panel.pivots); ++p) sum += row[p] * own[p];
      if (i < panel.pivots) own[i] = (own[i] - sum) * row[i];
      if (i >= panel.pivots) y[plan.rows[front->first_row + i - panel.pivots]] -= sum;
    }
  }
}

// solution = L⁻ᵀ y. It overwrites y, and reads the factor from its end to its start.
inline void substitute_backward(const Fronts plan, Vec* factor, int part, Vec* y, Draws* solution) {
  for (Size number = plan.count - 1; number >= 0; --number) {
    const Front front = plan.fronts[number];
    const Panel panel(front, factor);
    const Index* border = plan.rows + front.first_row;
    Vec* own = y + front.first_pivot;

    int i = front.border;
    for (; i >= block_rows; i -= block_rows) {
      const Vec* rows = panel[front.pivots + i - block_rows];
      PlainVec known[block_rows];
      for (int r = 0; r < block_rows; ++r) known[r] = y[border[i - block_rows + r]];
      for (int p = front.pivots - 1; p >= 0; --p) {
        PlainVec sum = {};
        CHAOSFEM_UNROLL
        for (int r = 0; r < block_rows; ++r) sum += rows[r * front.pivots + p] * known[r];
        own[p] -= sum;
      }
    }
    while (i-- > 0) {
      const Vec* row = panel[front.pivots + i];
      const PlainVec known = y[border[i]];
      for (int p = front.pivots - 1; p >= 0; --p) own[p] -= row[p] * known;
    }

    for (int pivot = front.pivots - 1; pivot >= 0; --pivot) {
      const Vec* row = panel[pivot];
      const PlainVec known = own[pivot] * row[pivot];
      own[pivot] = known;
      solution[plan.order[front.first_pivot + pivot]].part[part] = known;
      for (int p = pivot - 1; p >= 0; --p) own[p] -= row[p] * known;
    }
  }
}

// One part of the lanes after the other, so that a single factor's memory serves them all.
inline Bytes solve_directly(const Fronts& plan, const LaneMatrix& matrix, const Draws* right_side, Draws* solution,
                            Scratch scratch) {
  Arena arena(scratch);
  Vec* factor = arena.take(plan.factor_size);
  Vec* stack = arena.take(plan.stack_size);
  Vec* y = arena.take(plan.unknowns);
  if (!arena.fits()) return arena.taken();

  for (int part = 0; part < row_vectors; ++part) {
    factorise_fronts(plan, matrix, part, right_side, factor, stack, y);
    substitute_backward(plan, factor, part, y, solution);
  }
  return arena.taken();
}

// The factors of all lanes, for several right sides.
class LaneFactors {
 public:
  LaneFactors(const Fronts& plan, Arena& arena)
      : plan_(plan),
        factors_(arena.take(plan.factor_size * row_vectors)),
        stack_(arena.take(plan.stack_size)),
        y_(arena.take(plan.unknowns)) {}

  void factorise(const LaneMatrix& matrix) const {
    for (int part = 0; part < row_vectors; ++part)
      factorise_fronts(plan_, matrix, part, nullptr, factor(part), stack_, y_);
  }

  void solve(const Draws* right_side, Draws* solution) const {
    for (int part = 0; part < row_vectors; ++part) {
      substitute_forward(plan_, factor(part), part, right_side, y_);
      substitute_backward(plan_, factor(part), part, y_, solution);
    }
  }

 private:
  Vec* factor(int part) const { return factors_ + part * plan_.factor_size; }

  const Fronts& plan_;
  Vec *factors_, *stack_, *y_;
};

}  // namespace
}  // namespace chaosfem::kernels
