// The interface of the kernel that equilibrates a flux. cpp/flux/ defines the terms, and explains each step.
//
// A *strip* is `batch_size` numbers, for as many chaos modes or draws. A *weight* is one number if they share their
// conductivity, and otherwise a strip.
#pragma once

#include "kernels.h"

namespace chaosfem::kernels {

constexpr int most_side_moments = 9;  // on a face of a triquadratic hexahedron

// What the steps read of a side most often, kept together in memory.
struct SidePlace {
  Index cell, local;
  Index other;        // the side across the facet, or -1
  Index open_number;  // among the open facets, or -1
};

// A side of one of a patch's cells, and the cell beyond it. Cells count within the patch; -1 is the outside.
struct PatchLink {
  Index side, from, to;
};

// A move within a facet. It adds to `side` and takes from `other`. Without another side, it adds to the excess.
struct Shift {
  Index side, other;
};

// The sides by which a circuit enters and leaves one cell.
struct Passage {
  Index entry, exit;
};

// The arrays of an EnergyTerm.
struct TermArrays {
  const double *energies, *uniform_images, *uniform_costs;
};

// The arrays of a FacetGraph and of its Costs.
struct CostArrays {
  int facet_count, side_moments, node_count, vertices;
  const SidePlace* places;
  const Index *matches, *facet_nodes;
  const double *uniform, *hats;

  int term_count;
  const TermArrays* terms;
  const double *resistances, *facet_resistances;  // weights
  const double* resistivities;                    // strips, or null if the conductivity is shared
};

// The arrays of Patches and of their PatchBalancing.
struct PatchArrays {
  const Size *first_corners, *first_links, *first_factors;
  const Index* corners;
  const PatchLink* links;
  double *conductances, *factors;  // only if the conductivity is shared
};

// The arrays of Moves and of their Relaxation.
struct MoveArrays {
  const Shift* shifts;
  const Passage* passages;
  const Size* first_passages;
  double *shift_inverses, *inverse_costs;  // weights
};

// The strips of a Correction.
struct CorrectionArrays {
  double *moments, *sources, *excesses, *work;
};

// Each step goes through a range of items, and reads only the arrays that it needs.
struct FluxTask {
  enum Step {
    factorise_patches,  // by vertex, if the conductivity is shared
    balance_patches,    // by vertex: adds the flow out of each side to `work`
    add_flows,          // by side: adds those to the moments
    invert_shifts,      // by shift
    invert_circuits,    // by circuit
    find_slopes,        // by cell: sets `work`, which the two kinds of move then keep up to date
    shift,              // by shift
    circulate           // by circuit
  };
  Step step;
  CostArrays costs;
  PatchArrays patches;
  MoveArrays moves;
  CorrectionArrays correction;
};

}  // namespace chaosfem::kernels
