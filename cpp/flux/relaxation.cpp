#include "flux/relaxation.h"

namespace chaosfem {
namespace {

constexpr int most_moments = 9;  // on a face of a triquadratic hexahedron
// So many shifts or passages ahead, their values are asked for. Fewer come late, and more crowd the cache.
constexpr Size lead = 6;

// Gauss and Jordan's elimination, in place. A positive definite matrix needs no pivoting.
template <class Weight>
void invert(Weight* matrix, int size) {
  for (int k = 0; k < size; ++k) {
    Weight* const pivot_row = matrix + k * size;
    const Weight inverse = 1 / pivot_row[k];
    pivot_row[k] = 1;
    for (int j = 0; j < size; ++j) pivot_row[j] = pivot_row[j] * inverse;
    for (Weight* row = matrix; row != matrix + size * size; row += size) {
      if (row == pivot_row) continue;
      const Weight factor = row[k];
      row[k] = 0;
      for (int j = 0; j < size; ++j) row[j] -= factor * pivot_row[j];
    }
  }
}

}  // namespace

Moves::Moves(const FacetGraph& graph, View<const Index> ridge_numbers) : first_passages{0} {
  require(graph.side_moments() <= most_moments, "a facet has too many moments");
  require(ridge_numbers.rows == graph.cells() && ridge_numbers.columns == graph.reference.ridges.rows,
          "each ridge of each cell needs a number");
  for (Index side = 0; side < graph.places.size(); ++side) {
    if (graph.is_open(side)) {
      shifts.push_back({side, -1});
    } else if (graph.other_side(side) > side) {
      shifts.push_back({side, graph.other_side(side)});
    }
  }
  const Groups around(ridge_numbers, int(ridge_numbers.columns));
  // The circuits follow the order of the cells, which keeps a sweep in the cache.
  for (Size member = 0; member < Size(around.members.size()); ++member) {
    poll_interrupt_now_and_then(member);
    const Index ridge = ridge_numbers[member / ridge_numbers.columns][member % ridge_numbers.columns];
    const Index* members = around.members.data() + around.starts[ridge];
    if (*members == member) add_circuit(graph, members, around.members.data() + around.starts[ridge + 1]);
  }
}

// The members are numbered cell * ridges of a cell + local ridge. A closed exterior facet blocks the circuit.
void Moves::add_circuit(const FacetGraph& graph, const Index* members, const Index* end) {
  const Size ridges = graph.reference.ridges.rows;
  for (const Index* member = members; member != end; ++member) {
    const Index cell = Index(*member / ridges);
    const Index* ridge = graph.reference.ridges[*member % ridges];
    Passage passage{cell * graph.facet_count() + ridge[2], cell * graph.facet_count() + ridge[3]};
    const bool runs_backwards = graph.nodes[cell][ridge[0]] > graph.nodes[cell][ridge[1]];
    if (runs_backwards != bool(graph.is_mirrored[cell])) std::swap(passage.entry, passage.exit);
    for (const Index side : {passage.entry, passage.exit})
      if (graph.other_side(side) < 0 && !graph.is_open(side)) return passages.resize(first_passages.back());
    passages.push_back(passage);
  }
  first_passages.push_back(Size(passages.size()));
}

template <class Weight>
Relaxation<Weight>::Relaxation(const Moves& moves, const Costs<Weight>& costs)
    : graph_(costs.graph),
      moves_(moves),
      costs_(costs),
      shift_inverses_(moves.shifts.size(), (graph_.side_moments() - 1) * (graph_.side_moments() - 1)),
      inverse_costs_(moves.circuits()) {
  const int size = graph_.side_moments();
  parallel_for(shift_inverses_.rows, grain_for(8 * size * size * size), [&](Size first, Size last) {
    for (Size number = first; number < last; ++number) invert_shift(number);
  });
  parallel_for(moves.circuits(), grain_for(64 * size), [&](Size first, Size last) {
    for (Size circuit = first; circuit < last; ++circuit) {
      Weight cost = 0;
      for (Size k = moves.first_passages[circuit]; k < moves.first_passages[circuit + 1]; ++k)
        cost += cost_of(moves.passages[k]);
      inverse_costs_[circuit] = 1 / cost;
    }
  });
}

// The moments of a shift sum to zero, so the last is minus the sum of the others. That gives Z.
template <class Weight>
void Relaxation<Weight>::invert_shift(Size number) {
  const Moves::Shift shift = moves_.shifts[number];
  const int size = graph_.side_moments();
  if (number + lead < shift_inverses_.rows)
    for (const Index side : {moves_.shifts[number + lead].side, moves_.shifts[number + lead].other})
      if (side >= 0) costs_.prefetch_energies(side);
  const int last = size - 1;
  Weight* const reduced = shift_inverses_[number];
  for (int i = 0; i < last; ++i)
    for (int j = 0; j < last; ++j) {
      const auto on_shapes = [&](auto entry) {
        return entry(i, j) - entry(i, last) - entry(last, j) + entry(last, last);
      };
      const auto of_side = [&](Index side) {
        const Index* match = graph_.matches[side];
        const int first_column = graph_.local_of(side) * size;
        return costs_.in_cell(graph_.cell_of(side), [&](const EnergyTerm& term) {
          return on_shapes(
              [&](int r, int s) { return term.energies[Size(side) * size + match[r]][first_column + match[s]]; });
        });
      };
      const auto of_facet = [&](int r, int s) { return costs_.resistance(shift.side)[r * size + s]; };
      reduced[i * last + j] = of_side(shift.side) + (shift.other < 0 ? on_shapes(of_facet) : of_side(shift.other));
    }
  invert(reduced, last);
}

template <class Weight>
Weight Relaxation<Weight>::cost_of(Moves::Passage passage) const {
  Weight cost = costs_.in_cell(graph_.cell_of(passage.entry), [&](const EnergyTerm& term) {
    const double* at_exit = term.uniform_images[passage.entry] + graph_.local_of(passage.exit) * graph_.side_moments();
    double sum = term.uniform_costs[passage.entry] + term.uniform_costs[passage.exit];
    for (int k = 0; k < graph_.side_moments(); ++k) sum -= 2 * at_exit[k] * graph_.uniform(passage.exit)[k];
    return sum;
  });
  for (const Index side : {passage.entry, passage.exit})
    if (graph_.other_side(side) < 0) cost += costs_.facet_resistance(side);
  return cost;
}

// Applies moves to a correction, and keeps the slopes A m + B s of its cells' energies up to date.
template <class Weight>
class Relaxation<Weight>::Sweep {
 public:
  Sweep(const Relaxation& relaxation, Correction& correction)
      : relaxation_(relaxation),
        moves_(relaxation.moves_),
        costs_(relaxation.costs_),
        graph_(relaxation.graph_),
        correction_(correction),
        slopes_(correction.work.data()) {
    const int moments = graph_.cell_moments();
    const int nodes = graph_.node_count();
    for (Size cell = 0; cell < graph_.cells(); ++cell)
      for (Size row = cell * moments; row < (cell + 1) * moments; ++row)
        slopes_[row] = costs_.in_cell(cell, [&](const EnergyTerm& term) {
          const double* energy = term.energies[row];
          Strip slope;
          for (int k = 0; k < moments; ++k) slope.add(energy[k], correction.moments[cell * moments + k]);
          for (int k = 0; k < nodes; ++k) slope.add(energy[moments + k], correction.sources[cell * nodes + k]);
          return slope;
        });
  }

  void shift(Size number) {
    const Moves::Shift shift = moves_.shifts[number];
    const int size = graph_.side_moments();
    if (number + lead < Size(moves_.shifts.size())) {
      const Moves::Shift next = moves_.shifts[number + lead];
      for (const Index side : {next.side, next.other}) {
        if (side < 0) continue;
        prefetch(slopes_of_cell(side), graph_.cell_moments());
        prefetch(correction_.of_side(side), size);
        costs_.prefetch_energies(side);
      }
    }
    Strip* const slope = slope_;
    std::fill_n(slope, size, Strip());
    if (shift.other < 0) add_facet_slope(shift.side, slope);
    for (int k = 0; k < size; ++k) {
      slope[k].add(1, slopes_of(shift.side)[graph_.matches[shift.side][k]]);
      if (shift.other >= 0) slope[k].add(-1, slopes_of(shift.other)[graph_.matches[shift.other][k]]);
    }
    Strip* const step = step_;
    const int last = size - 1;
    for (int k = 0; k < last; ++k) slope[k] -= slope[last];
    step[last] = Strip();
    for (int i = 0; i < last; ++i) {
      Strip sum;
      for (int j = 0; j < last; ++j) sum.add(relaxation_.shift_inverses_[number][i * last + j], slope[j]);
      step[i] = -sum;
      step[last] += sum;
    }

    add_moments(shift.side, 1, step);
    if (shift.other >= 0) return add_moments(shift.other, -1, step);
    for (int k = 0; k < size; ++k) correction_.excess_at(shift.side)[k].add(1, step[k]);
  }

  void circulate(Size circuit) {
    const Moves::Passage* const begin = moves_.passages.data() + moves_.first_passages[circuit];
    const Moves::Passage* const end = moves_.passages.data() + moves_.first_passages[circuit + 1];
    const Weight inverse_cost = relaxation_.inverse_costs_[circuit];
    Strip flow;
    for (const Moves::Passage* passage = begin; passage != end; ++passage) {
      if (moves_.passages.data() + moves_.passages.size() - passage > lead) {
        prefetch(slopes_of_cell(passage[lead].entry), graph_.cell_moments());
        for (const Index side : {passage[lead].entry, passage[lead].exit}) {
          prefetch(correction_.of_side(side), graph_.side_moments());
          costs_.prefetch_images(side);
        }
      }
      flow.add(inverse_cost, uniform_slope(passage->entry));
      flow.add(-inverse_cost, uniform_slope(passage->exit));
    }
    for (const Moves::Passage* passage = begin; passage != end; ++passage) {
      correction_.add_uniform(passage->entry, -1, flow);
      correction_.add_uniform(passage->exit, 1, flow);
      Strip* slopes = slopes_of_cell(passage->exit);
      costs_.for_terms(graph_.cell_of(passage->exit), flow, [&](const EnergyTerm& term, const Strip scaled) {
        const double* of_entry = term.uniform_images[passage->entry];
        const double* of_exit = term.uniform_images[passage->exit];
        for (int k = 0; k < graph_.cell_moments(); ++k) slopes[k].add(of_exit[k] - of_entry[k], scaled);
      });
    }
  }

 private:
  Strip* slopes_of(Index side) { return &slopes_[Size(side) * graph_.side_moments()]; }
  Strip* slopes_of_cell(Index side) { return &slopes_[Size(graph_.cell_of(side)) * graph_.cell_moments()]; }

  void add_facet_slope(Index side, Strip* slope) {
    const int size = graph_.side_moments();
    for (int i = 0; i < size; ++i)
      for (int j = 0; j < size; ++j)
        slope[i].add(costs_.resistance(side)[i * size + j], correction_.excess_at(side)[j]);
  }

  Strip uniform_slope(Index side) {
    Strip sum;
    for (int k = 0; k < graph_.side_moments(); ++k) sum.add(graph_.uniform(side)[k], slopes_of(side)[k]);
    if (graph_.other_side(side) >= 0) return sum;
    Strip at_facet[most_moments];
    add_facet_slope(side, at_facet);
    for (int k = 0; k < graph_.side_moments(); ++k) sum.add(graph_.uniform(side)[k], at_facet[k]);
    return sum;
  }

  // `step` is in the order of the facet's first side.
  void add_moments(Index side, double sign, const Strip* step) {
    Strip* slopes = slopes_of_cell(side);
    for (int k = 0; k < graph_.side_moments(); ++k) {
      const Strip change = step[k];
      const int moment = graph_.matches[side][k];
      correction_.of_side(side)[moment].add(sign, change);
      costs_.for_terms(graph_.cell_of(side), change, [&](const EnergyTerm& term, const Strip scaled) {
        const double* energy = term.energies[Size(side) * graph_.side_moments() + moment];
        for (int column = 0; column < graph_.cell_moments(); ++column)
          slopes[column].add(sign * energy[column], scaled);
      });
    }
  }

  const Relaxation& relaxation_;
  const Moves& moves_;
  const Costs<Weight>& costs_;
  const FacetGraph& graph_;
  Correction& correction_;
  Strip* slopes_;
  Strip slope_[most_moments], step_[most_moments];  // of one shift
};

template <class Weight>
void Relaxation<Weight>::apply(Correction& correction, int sweeps) const {
  Sweep sweep(*this, correction);
  for (int count = 0; count < sweeps; ++count) {
    for (Size number = 0; number < shift_inverses_.rows; ++number) {
      poll_interrupt_now_and_then(number);
      sweep.shift(number);
    }
    for (Size circuit = 0; circuit < moves_.circuits(); ++circuit) {
      poll_interrupt_now_and_then(circuit);
      sweep.circulate(circuit);
    }
  }
}

template class Relaxation<double>;
template class Relaxation<Strip>;

}  // namespace chaosfem
