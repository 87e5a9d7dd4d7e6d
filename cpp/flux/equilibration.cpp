#include "flux/equilibration.h"

namespace chaosfem {

template <class Weight>
Equilibration<Weight>::Equilibration(const FluxMesh& mesh, const Weight* resistances, const Weight* resistivities,
                                     const Weight* leakances)
    : graph_(mesh.graph),
      costs_(graph_, mesh.terms, resistances, resistivities),
      patches_(mesh.patches, costs_),
      tree_(costs_, leakances),
      relaxation_(mesh.moves, costs_) {}

// The columns of the coefficients that make one strip. The last strip may be narrower than the others.
template <class Weight>
struct Equilibration<Weight>::Modes {
  Block coefficients;
  Size functions, first, count;

  double* row(Size cell, int function) const { return coefficients[cell * functions + function]; }
  Strip of(const double* values) const {
    if (count == Strip::width) return *strips_of(values + first);
    return Strip::of([&](int mode) { return mode < count ? values[first + mode] : 0; });
  }
  void add(double* values, const Strip& strip) const {
    if (count == Strip::width) return void(*strips_of(values + first) += strip);
    for (int mode = 0; mode < count; ++mode) values[first + mode] += strip[mode];
  }
};

// The two sides, and the excess of an open facet, each take a share of the mismatch by their conductance.
template <class Weight>
void Equilibration<Weight>::share_mismatch(Index facet, Strip* mismatch, Correction& correction) const {
  const Index* sides = graph_.sides[facet];
  const bool is_open = graph_.is_open(sides[0]);
  Weight shares[] = {1, 0};
  Weight resistance = costs_.cell_resistance(sides[0]);
  if (sides[1] >= 0) {
    const Weight beyond = costs_.cell_resistance(sides[1]);
    const Weight inverse = 1 / (resistance + beyond);
    shares[0] = beyond * inverse;
    shares[1] = resistance * inverse;
    resistance = resistance * shares[0];
  }
  if (is_open) {
    const Weight& of_facet = costs_.facet_resistance(sides[0]);
    const Weight inverse = 1 / (resistance + of_facet);
    for (Weight& share : shares) share = share * (of_facet * inverse);
    for (int k = 0; k < graph_.side_moments(); ++k)
      correction.excess_at(sides[0])[k] = -(resistance * inverse) * mismatch[k];
  }
  for (int s = 0; s < 2 && sides[s] >= 0; ++s)
    for (int k = 0; k < graph_.side_moments(); ++k)
      correction.of_side(sides[s])[graph_.matches[sides[s]][k]] = shares[s] * mismatch[k];
}

// The correction that makes the moments of each facet add up to its load.
template <class Weight>
void Equilibration<Weight>::start(const Modes& modes, const Buffer<Index>& load_of, ConstBlock loads,
                                  Correction& correction) const {
  const int size = graph_.side_moments();
  const int nodes = graph_.node_count();
  std::vector<Strip> mismatch(size);
  for (Index first = 0; first < graph_.places.size(); ++first) {
    if (const Size cell = graph_.cell_of(first); graph_.local_of(first) == 0)
      for (int node = 0; node < nodes; ++node)
        correction.sources[cell * nodes + node] = modes.of(modes.row(cell, graph_.cell_moments() + node));
    if (graph_.other_side(first) > first) continue;
    const Index facet = graph_.facet_of[first];
    for (int k = 0; k < size; ++k) {
      mismatch[k] = load_of[facet] < 0 ? Strip() : modes.of(loads[Size(load_of[facet]) * size + k]);
      for (const Index side : {first, graph_.other_side(first)}) {
        if (side < 0) continue;
        const int function = graph_.local_of(side) * size + graph_.matches[side][k];
        mismatch[k] -= modes.of(modes.row(graph_.cell_of(side), function));
      }
    }
    share_mismatch(facet, mismatch.data(), correction);
  }
}

template <class Weight>
void Equilibration<Weight>::apply(Block coefficients, View<const Index> loaded, ConstBlock loads, int sweeps) const {
  const int size = graph_.side_moments();
  const int moments = graph_.cell_moments();
  const int nodes = graph_.node_count();
  const Size functions = coefficients.rows / graph_.cells();
  require(functions >= moments + nodes && coefficients.rows == functions * graph_.cells(), "too few coefficients");
  require(loads.rows == loaded.rows * size && loads.columns == coefficients.columns, "the loads do not fit");
  require_in_range(loaded, graph_.sides.rows, "no such facet");
  Buffer<Index> load_of(graph_.sides.rows, -1);
  for (Index number = 0; number < loaded.rows; ++number) load_of[loaded[number][0]] = number;

  parallel_workers(coefficients.columns, Strip::width, [&] {
    return [&, correction = Correction(graph_)](Size first_mode, Size last_mode) mutable {
      const Modes modes{coefficients, functions, first_mode, last_mode - first_mode};
      start(modes, load_of, loads, correction);
      patches_.apply(correction);
      tree_.apply(correction);
      relaxation_.apply(correction, sweeps);
      for (Size cell = 0; cell < graph_.cells(); ++cell)
        for (int k = 0; k < moments; ++k) modes.add(modes.row(cell, k), correction.moments[cell * moments + k]);
    };
  });
}

template class Equilibration<double>;
template class Equilibration<Strip>;

}  // namespace chaosfem
