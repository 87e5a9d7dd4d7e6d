// The steps of Relaxation, in cpp/flux/relaxation.h, and the kernel that takes any step of facets.h.
#pragma once

#include "facet_patches.h"

namespace chaosfem::kernels {
namespace {

// So many shifts or passages ahead, their values are asked for. Fewer come late, and more crowd the cache.
constexpr Size moves_ahead = 6;

// Applies moves to a correction, and keeps the slopes A m + B s of its cells' energies up to date in `work`.
template <class Costs>
class Mover {
 public:
  using Weight = typename Costs::Weight;

  explicit Mover(const FluxTask& task) : costs_(task), moves_(task.moves) {}

  // The moments of a shift sum to zero, so the last is minus the sum of the others. That gives Z.
  CHAOSFEM_INLINE void invert_shift(Size number, Size end) const {
    const Shift shift = moves_.shifts[number];
    if (number + moves_ahead < end)
      for_sides(moves_.shifts[number + moves_ahead], [&](Size side) { ask_energies(side); });
    const int size = costs_.per_side();
    const int last = size - 1;
    Weight* const reduced = shift_inverse(number);
    for (int i = 0; i < last; ++i)
      for (int j = 0; j < last; ++j) {
        const auto on_shapes = [&](auto entry) {
          return entry(i, j) - entry(i, last) - entry(last, j) + entry(last, last);
        };
        Weight sum = costs_.all(0);
        if (shift.other < 0)
          sum += on_shapes([&](int r, int s) { return costs_.resistance(shift.side)[r * size + s]; });
        for_sides(shift, [&](Size side) {
          const Index* match = costs_.matches_of(side);
          const int first_column = costs_.places[side].local * size;
          sum += costs_.in_cell(costs_.cell_of(side), [&](const TermArrays& term) {
            return on_shapes(
                [&](int r, int s) { return costs_.energy(term, side * size + match[r])[first_column + match[s]]; });
          });
        });
        assign(reduced[i * last + j], sum);
      }
    invert(reduced, last);
  }

  CHAOSFEM_INLINE void invert_circuit(Size circuit, Size end) const {
    Weight cost = costs_.all(0);
    for (Size k = moves_.first_passages[circuit]; k < moves_.first_passages[circuit + 1]; ++k) {
      if (k + 2 * moves_ahead < moves_.first_passages[end])
        prefetch_all(costs_.image(*costs_.terms, moves_.passages[k + 2 * moves_ahead].entry), costs_.per_cell());
      const Index entry = moves_.passages[k].entry, exit = moves_.passages[k].exit;
      cost += costs_.in_cell(costs_.cell_of(entry), [&](const TermArrays& term) {
        const double* at_exit = costs_.image(term, entry) + costs_.places[exit].local * costs_.per_side();
        double sum = term.uniform_costs[entry] + term.uniform_costs[exit];
        for (int i = 0; i < costs_.per_side(); ++i) sum -= 2 * at_exit[i] * costs_.uniform_of(exit)[i];
        return sum;
      });
      if (costs_.places[entry].other < 0) cost += costs_.facet_resistance(entry);
      if (costs_.places[exit].other < 0) cost += costs_.facet_resistance(exit);
    }
    assign(inverse_cost(circuit), costs_.all(1) / cost);
  }

  CHAOSFEM_INLINE void find_slopes(Size cell) const {
    const int count = costs_.per_cell();
    for (Size row = cell * count; row < (cell + 1) * count; ++row)
      costs_.work[row].set(costs_.in_cell(cell, [&](const TermArrays& term) {
        const double* energy = costs_.energy(term, row);
        Draws slope = all_draws(0);
        for (int k = 0; k < count; ++k) slope += energy[k] * costs_.moments[cell * count + k];
        for (int k = 0; k < costs_.nodes(); ++k) slope += energy[count + k] * costs_.sources[cell * costs_.nodes() + k];
        return slope;
      }));
  }

  CHAOSFEM_INLINE void shift(Size number, Size end) const {
    const Shift shift = moves_.shifts[number];
    const int size = costs_.per_side();
    if (number + moves_ahead < end)
      for_sides(moves_.shifts[number + moves_ahead], [&](Size side) {
        prefetch_all(slopes_of_cell(side), costs_.per_cell());
        prefetch_all(costs_.moments + side * size, size);
        ask_energies(side);
      });
    Draws slope[most_side_moments], step[most_side_moments];
    const auto slope_of = [&](Size side, int k) -> const Draws& {
      return costs_.work[side * size + costs_.matches_of(side)[k]];
    };
    const auto whole_slope = [&](int k) {
      return shift.other < 0 ? slope_of(shift.side, k) + facet_slope(shift.side, k)
                             : slope_of(shift.side, k) - slope_of(shift.other, k);
    };
    const int last = size - 1;
    const Draws of_last = whole_slope(last);
    for (int k = 0; k < last; ++k) slope[k].set(of_last - whole_slope(k));
    step[last].set(all_draws(0));
    for (int i = 0; i < last; ++i) {
      Draws sum = all_draws(0);
      for (int j = 0; j < last; ++j) sum += shift_inverse(number)[i * last + j] * slope[j];
      step[i].set(sum);
      step[last] -= sum;
    }

    for (int k = 0; k < size; ++k) {
      add_moment(shift.side, k, step[k]);
      if (shift.other >= 0) add_moment(shift.other, k, -1 * step[k]);
      if (shift.other < 0) costs_.excess_at(shift.side)[k] += step[k];
    }
  }

  CHAOSFEM_INLINE void circulate(Size circuit, Size end) const {
    const Passage* const first = moves_.passages + moves_.first_passages[circuit];
    const Passage* const last = moves_.passages + moves_.first_passages[circuit + 1];
    Draws slope = all_draws(0);
    for (const Passage* passage = first; passage != last; ++passage) {
      if (moves_.passages + moves_.first_passages[end] - passage > moves_ahead) {
        const Passage next = passage[moves_ahead];
        prefetch_all(slopes_of_cell(next.entry), costs_.per_cell());
        for_sides({next.entry, next.exit}, [&](Size side) {
          prefetch_all(costs_.moments + side * costs_.per_side(), costs_.per_side());
          prefetch_all(costs_.image(*costs_.terms, side), costs_.per_cell());
        });
      }
      slope += uniform_slope(passage->entry) - uniform_slope(passage->exit);
    }
    const Draws flow = inverse_cost(circuit) * slope;
    for (const Passage* passage = first; passage != last; ++passage) {
      const Index entry = passage->entry, exit = passage->exit;
      costs_.add_uniform(entry, -1 * flow);
      costs_.add_uniform(exit, flow);
      Draws* slopes = slopes_of_cell(exit);
      costs_.for_terms(costs_.cell_of(exit), flow, [&](const TermArrays& term, const Draws& scaled) {
        const double *of_entry = costs_.image(term, entry), *of_exit = costs_.image(term, exit);
        for (int k = 0; k < costs_.per_cell(); ++k) slopes[k] += (of_exit[k] - of_entry[k]) * scaled;
      });
    }
  }

 private:
  template <class Use>
  static CHAOSFEM_INLINE void for_sides(Shift shift, Use use) {
    use(shift.side);
    if (shift.other >= 0) use(shift.other);
  }

  // Gauss and Jordan's elimination, in place. A positive definite matrix needs no pivoting.
  static CHAOSFEM_INLINE void invert(Weight* matrix, int size) {
    for (int k = 0; k < size; ++k) {
      Weight* const pivot_row = matrix + k * size;
      const Weight inverse = Costs::all(1) / pivot_row[k];
      assign(pivot_row[k], Costs::all(1));
      for (int j = 0; j < size; ++j) assign(pivot_row[j], pivot_row[j] * inverse);
      for (Weight* row = matrix; row != matrix + size * size; row += size) {
        if (row == pivot_row) continue;
        const Weight factor = 1 * row[k];
        assign(row[k], Costs::all(0));
        for (int j = 0; j < size; ++j) row[j] -= factor * pivot_row[j];
      }
    }
  }

  CHAOSFEM_INLINE Weight* shift_inverse(Size number) const {
    const int last = costs_.per_side() - 1;
    return reinterpret_cast<Weight*>(moves_.shift_inverses) + number * last * last;
  }
  CHAOSFEM_INLINE Weight& inverse_cost(Size circuit) const {
    return reinterpret_cast<Weight*>(moves_.inverse_costs)[circuit];
  }
  CHAOSFEM_INLINE Draws* slopes_of_cell(Size side) const {
    return costs_.work + costs_.cell_of(side) * costs_.per_cell();
  }
  CHAOSFEM_INLINE void ask_energies(Size side) const {
    const int size = costs_.per_side();
    prefetch_all(costs_.energy(*costs_.terms, side * size), size * (costs_.per_cell() + costs_.nodes()));
  }

  CHAOSFEM_INLINE Draws facet_slope(Size side, int moment) const {
    const int size = costs_.per_side();
    Draws sum = all_draws(0);
    for (int k = 0; k < size; ++k) sum += costs_.resistance(side)[moment * size + k] * costs_.excess_at(side)[k];
    return sum;
  }

  CHAOSFEM_INLINE Draws uniform_slope(Size side) const {
    const int size = costs_.per_side();
    Draws sum = all_draws(0);
    for (int k = 0; k < size; ++k) sum += costs_.uniform_of(side)[k] * costs_.work[side * size + k];
    if (costs_.places[side].other < 0)
      for (int k = 0; k < size; ++k) sum += costs_.uniform_of(side)[k] * facet_slope(side, k);
    return sum;
  }

  // The `moment` counts in the order of the facet's first side.
  CHAOSFEM_INLINE void add_moment(Size side, int moment, const Draws& change) const {
    const Size row = side * costs_.per_side() + costs_.matches_of(side)[moment];
    costs_.moments[row] += change;
    Draws* slopes = slopes_of_cell(side);
    costs_.for_terms(costs_.cell_of(side), change, [&](const TermArrays& term, const Draws& scaled) {
      const double* energy = costs_.energy(term, row);
      for (int column = 0; column < costs_.per_cell(); ++column) slopes[column] += energy[column] * scaled;
    });
  }

  const Costs costs_;
  const MoveArrays moves_;
};

template <class Costs>
__attribute__((flatten)) Bytes flux_step_with(const FluxTask& task, Size first, Size last, Scratch scratch) {
  const Costs costs(task);
  const Mover<Costs> mover(task);
  const PatchArrays& patches = task.patches;
  const auto for_each = [&](auto body) {
    for (Size item = first; item < last; ++item) body(item);
    return Bytes(0);
  };
  switch (task.step) {
    case FluxTask::factorise_patches:
      return for_each([&]([[maybe_unused]] Size vertex) {
        if constexpr (Costs::is_shared)
          factorise_patch(costs, patches, vertex, patches.conductances + patches.first_links[vertex],
                          patches.factors + patches.first_factors[vertex]);
      });
    case FluxTask::balance_patches:
      return balance_patches(costs, patches, first, last, scratch);
    case FluxTask::add_flows:
      return for_each([&](Size side) { costs.add_uniform(side, 1 * costs.work[side]); });
    case FluxTask::invert_shifts:
      return for_each([&](Size number) { mover.invert_shift(number, last); });
    case FluxTask::invert_circuits:
      return for_each([&](Size circuit) { mover.invert_circuit(circuit, last); });
    case FluxTask::find_slopes:
      return for_each([&](Size cell) { mover.find_slopes(cell); });
    case FluxTask::shift:
      return for_each([&](Size number) { mover.shift(number, last); });
    case FluxTask::circulate:
      return for_each([&](Size circuit) { mover.circulate(circuit, last); });
  }
  return 0;
}

// The loops are shortest for draws at order one in the plane, so only those get code of their own.
Bytes flux_step(const FluxTask& task, Size first, Size last, Scratch scratch) {
  const CostArrays& costs = task.costs;
  const auto step = !costs.resistivities     ? flux_step_with<FacetCosts<SharedWeights>>
                    : costs.side_moments > 2 ? flux_step_with<FacetCosts<OwnWeights>>
                    : costs.facet_count == 3 ? flux_step_with<FacetCosts<OwnWeights, 3, 2, 3>>
                                             : flux_step_with<FacetCosts<OwnWeights, 4, 2, 4>>;
  return step(task, first, last, scratch);
}

}  // namespace
}  // namespace chaosfem::kernels
