// The flows of an unconfined aquifer along the couplings a_ij of its stiffness matrix, and their derivatives.
//
// With the saturated thickness s = min(u, top) - bottom, the flow from the node i to the node j is
//
//   -a_ij m (u_i - u_j),    m = s_i - θ (s_i - s_j) / 2,    θ = s_i / (s_i + |bottom_i - bottom_j|),
//
// where i has the higher head. On a level bottom m is the mean thickness, which is exact for Dupuit's flow. For
// a film on a slope it is the upstream thickness, as in MODFLOW-NWT, so that nothing leaves a dry node. θ blends the
// two to second order, and keeps the flow rising with u_i and falling with u_j.
//
// Obtuse, stretched and quadratic cells have some a_ij > 0, whose flow leaves j. So m is cut at a multiple of s_j
// there.
#pragma once

#include "lane_vector.h"

namespace chaosfem::kernels {
namespace {

// A larger one bites more rarely, and makes the edge of a dry zone more abrupt.
constexpr double most_thickness_ratio = 10;

// Adds to a residual and its Jacobian, or with `HasSlopes` to the slopes alone.
template <bool HasSlopes>
void pass_water_table(const WaterTable& aquifer, const LaneJacobian& jacobian, double* residual,
                      const WaterTableSlopes& slopes) {
  struct Node {
    PlainVec head, bottom, thickness, is_unconfined, is_full;
  };
  const LaneMatrix& matrix = aquifer.matrix;
  const PlainVec zero = {};
  const PlainVec one = splat(1);
  for (Size i = 0; i < matrix.rows; ++i)
    for (int part = 0; part < row_vectors; ++part) {
      const auto at = [&](const double* block, Size row) -> PlainVec { return rows_of(block)[row].part[part]; };
      const auto node = [&](Size row) __attribute__((always_inline)) {
        const PlainVec head = at(aquifer.heads, row);
        const PlainVec bottom = at(aquifer.bottoms, row);
        const PlainVec top = at(aquifer.tops, row);
        const PlainVec thickness = (head > top ? top : head) - bottom;
        return Node{head, bottom, thickness < 0 ? zero : thickness, (head > top) | (thickness < 0) ? zero : one,
                    head > top ? one : zero};
      };
      const Node own = node(i);
      for (Size k = matrix.starts[i]; k < matrix.starts[i + 1]; ++k) {
        const Index j = matrix.columns[k];
        const Node other = node(j);
        const PlainVec conductance = -at(matrix.couplings, k);
        const PlainVec drive = conductance * (own.head - other.head);
        const auto is_higher = own.head >= other.head;
        const PlainVec upstream = is_higher ? own.thickness : other.thickness;
        const PlainVec downstream = is_higher ? other.thickness : own.thickness;
        const PlainVec excess = upstream - downstream;

        const PlainVec depth = upstream + magnitude(own.bottom - other.bottom);
        const PlainVec inverse = depth > 1e-150 ? 1 / depth : zero;
        const PlainVec theta = upstream * inverse;
        const PlainVec blend = upstream - 0.5 * theta * excess;
        const PlainVec can_dry = is_higher ? splat(j < aquifer.free) : splat(i < aquifer.free);
        const auto is_cut = (conductance * can_dry < 0) & (blend > most_thickness_ratio * downstream);
        const PlainVec mean = is_cut ? most_thickness_ratio * downstream : blend;
        const PlainVec by_upstream = is_cut ? zero : 1 - 0.5 * (theta + (1 - theta) * inverse * excess);
        const PlainVec by_downstream = is_cut ? most_thickness_ratio * one : 0.5 * theta;

        if constexpr (HasSlopes) {
          const PlainVec rise = at(slopes.dual, i) - at(slopes.dual, j);
          const PlainVec by_step = is_cut ? zero : 0.5 * theta * inverse * excess * drive * rise;
          const PlainVec by_bottom = own.bottom >= other.bottom ? by_step : -by_step;
          const auto add_at = [&](Size row, const Node& end, PlainVec by_thickness, PlainVec of_step) {
            rows_of(slopes.bottoms)[row].part[part] += (end.is_unconfined + end.is_full) * by_thickness - of_step;
            rows_of(slopes.tops)[row].part[part] -= end.is_full * by_thickness;
          };
          add_at(i, own, drive * rise * (is_higher ? by_upstream : by_downstream), by_bottom);
          add_at(j, other, drive * rise * (is_higher ? by_downstream : by_upstream), -by_bottom);
          rows_of(slopes.couplings)[k].part[part] += (own.head - other.head) * mean * rise;
          continue;
        }
        const PlainVec by_own = own.is_unconfined * (is_higher ? by_upstream : by_downstream);
        const PlainVec by_other = other.is_unconfined * (is_higher ? by_downstream : by_upstream);
        rows_of(residual)[i].part[part] += drive * mean;
        rows_of(residual)[j].part[part] -= drive * mean;
        rows_of(jacobian.lower)[k].part[part] += drive * by_other - conductance * mean;
        rows_of(jacobian.upper)[k].part[part] -= drive * by_own + conductance * mean;
      }
    }
}

inline void water_table_flows(const WaterTable& aquifer, const LaneJacobian& jacobian, double* residual) {
  pass_water_table<false>(aquifer, jacobian, residual, {});
}

inline void water_table_slopes(const WaterTable& aquifer, const WaterTableSlopes& slopes) {
  pass_water_table<true>(aquifer, {}, nullptr, slopes);
}

}  // namespace
}  // namespace chaosfem::kernels
