#include "flux/relaxation.h"

namespace chaosfem {

using kernels::FluxTask;

Moves::Moves(const FacetGraph& graph, View<const Index> ridge_numbers) : first_passages{0} {
  require(graph.side_moments() <= kernels::most_side_moments, "a facet has too many moments");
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
    kernels::Passage passage{cell * graph.facet_count() + ridge[2], cell * graph.facet_count() + ridge[3]};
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
    : moves_(moves),
      costs_(costs),
      shift_inverses_(moves.shifts.size() * (costs.graph.side_moments() - 1) * (costs.graph.side_moments() - 1)),
      inverse_costs_(moves.circuits()) {
  costs.run_in_parallel(task({}), FluxTask::invert_shifts, moves.shifts.size());
  costs.run_in_parallel(task({}), FluxTask::invert_circuits, moves.circuits());
}

template <class Weight>
FluxTask Relaxation<Weight>::task(kernels::CorrectionArrays correction) const {
  FluxTask task{};
  task.moves = {moves_.shifts.data(), moves_.passages.data(), moves_.first_passages.data(), doubles_of(shift_inverses_),
                doubles_of(inverse_costs_)};
  task.correction = correction;
  return task;
}

template <class Weight>
void Relaxation<Weight>::apply(Correction& correction, int sweeps) const {
  const FluxTask own = task(correction.arrays());
  costs_.run(own, FluxTask::find_slopes, costs_.graph.cells());
  for (int count = 0; count < sweeps; ++count) {
    costs_.run(own, FluxTask::shift, moves_.shifts.size());
    costs_.run(own, FluxTask::circulate, moves_.circuits());
  }
}

template class Relaxation<double>;
template class Relaxation<Strip>;

}  // namespace chaosfem
