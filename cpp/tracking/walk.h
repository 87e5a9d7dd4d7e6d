// One thread's way through the mesh, for one particle after another. cell_flow.h and well_flow.h give the path within
// a cell.
//
// A particle leaves through an exterior facet with an outflow, through an interior facet that takes up the flow, into a
// bore that pumps, or by stalling in a cell with a net sink. In a sink, its time is that of its first entry plus the
// cell's pore volume over its inflow. One that stalls anywhere else, or runs out of time, has an infinite time.
#pragma once

#include "tracking/tracker.h"

namespace chaosfem::tracking {

class Walk {
 public:
  // A walk for `origins` runs in a reversed flow, over all places from which a particle would come to its start. So it
  // ends where such a particle would have been taken, and no sink ends it early.
  enum class Aim { destination, origins };

  // The tracker and the flow must outlive the walk.
  Walk(const Tracker& tracker, const Flow& flow, Aim aim);

  // It goes on from the end of the track `start`. The path from there is added to `path`, unless that is null.
  Track follow(Size draw, const Track& start, double until, Path* path);
  // From now on, steps have loose tolerances in the cells through which less than this flows.
  void loosen_below(double flow) { slight_flow_ = flow; }

 private:
  // The flow of the current draw in one cell, and what the current particle has done there.
  struct Visited {
    Index cell;
    Size first_rate;
    // Of the mesh's flux, and in a patch of the polynomial that remains beside the closed forms.
    double strength, remaining_strength;
    double inflow, sink;  // the whole flow into the cell, and how much of it ends there
    Size particle = -1;
    int count = 0;
    double first_entry = 0, stay = 0, slack = 0;
  };
  // The facet by which a particle has come from another cell, and the flux with which it left that cell.
  struct Arrival {
    int facet = no_facet;
    double flux = 0;
    bool is_late = false;  // or its time has run out within the cell
  };

  bool pass_cell(Track& track, Arrival& arrival);
  Track after_look_ahead(const Track& late, Arrival arrival);
  Visited& visited(Index cell);
  void load_flow(Visited& here);
  void find_budget(Visited& here) const;
  CellFlow flow_in(const Visited& here) const;
  CellFlow flow_of(Size first_rate, double strength) const;
  bool is_taken_by_facet(const CellFlow& flow, const Arrival& arrival, const Point& point) const;
  void count_visit(Visited& here, double time);
  double pore_volume(Index cell) const { return flow_.porosity(cell, draw_) * tracker_.mesh_.volumes[cell]; }
  double time_in_sink(const Visited& here) const;
  Passage next_passage(const Track& track, const Visited& here);
  Passage passage_for(double time, const Point& entry, const Visited& here);

  const Tracker& tracker_;
  const ReferenceCell& cell_;
  const Flow& flow_;
  Aim aim_;
  double slight_flow_ = 0;

  Size draw_ = -1, particle_ = 0, passed_cells_ = 0;
  double until_ = infinity;
  // Of the current particle: the cells that it has visited, and the least time at which one of them could take it.
  Size cell_count_ = 0;
  double earliest_sink_ = infinity;
  Path* path_ = nullptr;

  // The particles of a draw share its flows, which are found when the first comes to a cell.
  std::vector<Visited> visited_;
  std::vector<Index> numbers_;  // (cells): among the visited, or -1
  std::vector<Point> rates_;
  std::vector<double> coefficients_;
  std::vector<NearWell> near_wells_;
  std::vector<Point> steps_;
};

}  // namespace chaosfem::tracking
