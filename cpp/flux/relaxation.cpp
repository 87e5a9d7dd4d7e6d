#include "flux/relaxation.h"

#include <Eigen/Dense>

namespace chaosfem {
namespace {

constexpr int most_moments = 9;  // on a face of a triquadratic hexahedron
using Small = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor, most_moments, most_moments>;

}  // namespace

Relaxation::Relaxation(const FacetGraph& graph, View<const Index> ridge_numbers)
    : graph_(graph), uniform_images_(graph.facet_of.size(), graph.cell_moments()), first_passages_{0} {
  require(graph.side_moments() <= most_moments, "a facet has too many moments");
  require(ridge_numbers.rows == graph.cells() && ridge_numbers.columns == graph.reference.ridges.rows,
          "each ridge of each cell needs a number");
  parallel_for(uniform_images_.rows, grain_for(graph.cell_moments() * graph.side_moments()),
               [&](Size first, Size last) {
                 for (Index side = Index(first); side < last; ++side)
                   for (int column = 0; column < graph.cell_moments(); ++column) {
                     double sum = 0;
                     for (int k = 0; k < graph.side_moments(); ++k)
                       sum += graph.uniform(side)[k] * graph.energy(side, k, column);
                     uniform_images_[side][column] = sum;
                   }
               });
  add_shifts();
  const Groups around(ridge_numbers, int(ridge_numbers.columns));
  // The circuits follow the order of the cells, which keeps a sweep in the cache.
  for (Size member = 0; member < Size(around.members.size()); ++member) {
    poll_interrupt_now_and_then(member);
    const Index ridge = ridge_numbers[member / ridge_numbers.columns][member % ridge_numbers.columns];
    const Index* members = around.members.data() + around.starts[ridge];
    if (*members == member) add_circuit(members, around.members.data() + around.starts[ridge + 1]);
  }
}

void Relaxation::add_shifts() {
  for (Index side = 0; side < graph_.facet_of.size(); ++side) {
    if (graph_.resistance(side)) {
      shifts_.push_back({side, -1});
    } else if (graph_.other_side(side) > side) {
      shifts_.push_back({side, graph_.other_side(side)});
    }
  }
  const int size = graph_.side_moments();
  shift_inverses_ = Matrix<double>(shifts_.size(), size * size);
  parallel_for(shifts_.size(), grain_for(8 * size * size * size), [&](Size first, Size last) {
    for (Size number = first; number < last; ++number) invert_shift(number);
  });
}

// The moments of a shift sum to zero, so the last is minus the sum of the others. That gives Z, here called `shapes`.
void Relaxation::invert_shift(Size number) {
  const Shift shift = shifts_[number];
  const int size = graph_.side_moments();
  Small energy = Small::Zero(size, size);
  if (shift.other < 0) energy = Eigen::Map<const Small>(graph_.resistance(shift.side), size, size);
  for (const Index side : {shift.side, shift.other}) {
    if (side < 0) continue;
    const Index* match = graph_.matches[side];
    const int first_column = graph_.local_of(side) * size;
    for (int i = 0; i < size; ++i)
      for (int j = 0; j < size; ++j) energy(i, j) += graph_.energy(side, match[i], first_column + match[j]);
  }
  Small shapes = Small::Identity(size, size - 1);
  shapes.row(size - 1).setConstant(-1);
  const Small images = energy.lazyProduct(shapes);
  const Small reduced = shapes.transpose().lazyProduct(images);
  const Small solved = reduced.ldlt().solve(Small(shapes.transpose()));
  Eigen::Map<Small>(shift_inverses_[number], size, size) = shapes.lazyProduct(solved);
}

// The members are numbered cell * ridges of a cell + local ridge. A closed exterior facet blocks the circuit.
void Relaxation::add_circuit(const Index* members, const Index* end) {
  const Size ridges = graph_.reference.ridges.rows;
  double cost = 0;
  for (const Index* member = members; member != end; ++member) {
    const Index cell = Index(*member / ridges);
    const Index* ridge = graph_.reference.ridges[*member % ridges];
    Passage passage{cell * graph_.facet_count() + ridge[2], cell * graph_.facet_count() + ridge[3]};
    const bool runs_backwards = graph_.nodes[cell][ridge[0]] > graph_.nodes[cell][ridge[1]];
    if (runs_backwards != bool(graph_.is_mirrored[cell])) std::swap(passage.entry, passage.exit);
    for (const Index side : {passage.entry, passage.exit})
      if (is_exterior(side) && !graph_.resistance(side)) return passages_.resize(first_passages_.back());
    passages_.push_back(passage);
    cost += cost_of(passage);
  }
  first_passages_.push_back(Size(passages_.size()));
  circuit_costs_.push_back(cost);
}

double Relaxation::cost_of(Passage passage) const {
  const double* at_exit = uniform_images_[passage.entry] + graph_.local_of(passage.exit) * graph_.side_moments();
  double cost = graph_.cell_resistance(passage.entry) + graph_.cell_resistance(passage.exit);
  for (int k = 0; k < graph_.side_moments(); ++k) cost -= 2 * at_exit[k] * graph_.uniform(passage.exit)[k];
  for (const Index side : {passage.entry, passage.exit})
    if (is_exterior(side)) cost += graph_.facet_resistance(side);
  return cost;
}

// Applies moves to a correction, and keeps the slopes A m + B s of its cells' energies up to date.
class Relaxation::Sweep {
 public:
  Sweep(const Relaxation& moves, Correction& correction)
      : moves_(moves), graph_(moves.graph_), correction_(correction), slopes_(correction.work.data()) {
    const int moments = graph_.cell_moments();
    const int nodes = graph_.node_count();
    for (Size row = 0; row < correction.moments.size(); ++row) {
      const Size cell = row / moments;
      const double* energy = graph_.energies[row];
      Strip slope;
      for (int k = 0; k < moments; ++k) slope.add(energy[k], correction.moments[cell * moments + k]);
      for (int k = 0; k < nodes; ++k) slope.add(energy[moments + k], correction.sources[cell * nodes + k]);
      slopes_[row] = slope;
    }
  }

  void shift(Size number) {
    const Shift shift = moves_.shifts_[number];
    const int size = graph_.side_moments();
    Strip* const slope = slope_;
    std::fill_n(slope, size, Strip());
    if (shift.other < 0) add_facet_slope(shift.side, slope);
    for (int k = 0; k < size; ++k) {
      slope[k].add(1, slopes_of(shift.side)[graph_.matches[shift.side][k]]);
      if (shift.other >= 0) slope[k].add(-1, slopes_of(shift.other)[graph_.matches[shift.other][k]]);
    }
    Strip* const step = step_;
    for (int i = 0; i < size; ++i) {
      Strip sum;
      for (int j = 0; j < size; ++j) sum.add(-moves_.shift_inverses_[number][i * size + j], slope[j]);
      step[i] = sum;
    }

    add_moments(shift.side, 1, step);
    if (shift.other >= 0) return add_moments(shift.other, -1, step);
    for (int k = 0; k < size; ++k) correction_.excess_at(shift.side)[k].add(1, step[k]);
  }

  void circulate(Size circuit) {
    const Passage* const begin = moves_.passages_.data() + moves_.first_passages_[circuit];
    const Passage* const end = moves_.passages_.data() + moves_.first_passages_[circuit + 1];
    const double inverse_cost = 1 / moves_.circuit_costs_[circuit];
    Strip flow;
    for (const Passage* passage = begin; passage != end; ++passage) {
      flow.add(inverse_cost, uniform_slope(passage->entry));
      flow.add(-inverse_cost, uniform_slope(passage->exit));
    }
    for (const Passage* passage = begin; passage != end; ++passage) {
      correction_.add_uniform(passage->entry, -1, flow);
      correction_.add_uniform(passage->exit, 1, flow);
      const double* of_entry = moves_.uniform_images_[passage->entry];
      const double* of_exit = moves_.uniform_images_[passage->exit];
      Strip* slopes = slopes_of_cell(passage->exit);
      for (int k = 0; k < graph_.cell_moments(); ++k) slopes[k].add(of_exit[k] - of_entry[k], flow);
    }
  }

 private:
  Strip* slopes_of(Index side) { return &slopes_[Size(side) * graph_.side_moments()]; }
  Strip* slopes_of_cell(Index side) { return &slopes_[Size(graph_.cell_of(side)) * graph_.cell_moments()]; }

  void add_facet_slope(Index side, Strip* slope) {
    const int size = graph_.side_moments();
    for (int i = 0; i < size; ++i)
      for (int j = 0; j < size; ++j)
        slope[i].add(graph_.resistance(side)[i * size + j], correction_.excess_at(side)[j]);
  }

  Strip uniform_slope(Index side) {
    Strip sum;
    for (int k = 0; k < graph_.side_moments(); ++k) sum.add(graph_.uniform(side)[k], slopes_of(side)[k]);
    if (!moves_.is_exterior(side)) return sum;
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
      const double* energy = graph_.energies[Size(side) * graph_.side_moments() + moment];
      for (int column = 0; column < graph_.cell_moments(); ++column) slopes[column].add(sign * energy[column], change);
    }
  }

  const Relaxation& moves_;
  const FacetGraph& graph_;
  Correction& correction_;
  Strip* slopes_;
  Strip slope_[most_moments], step_[most_moments];  // of one shift
};

void Relaxation::apply(Correction& correction, int sweeps) const {
  Sweep sweep(*this, correction);
  for (int count = 0; count < sweeps; ++count) {
    for (Size number = 0; number < Size(shifts_.size()); ++number) {
      poll_interrupt_now_and_then(number);
      sweep.shift(number);
    }
    for (Size circuit = 0; circuit < Size(circuit_costs_.size()); ++circuit) {
      poll_interrupt_now_and_then(circuit);
      sweep.circulate(circuit);
    }
  }
}

}  // namespace chaosfem
