#include "tracking/coverage.h"

#include <numeric>
#include <vector>

#include "base/parallel.h"

namespace chaosfem::tracking {
namespace {

struct Crossing {
  Size point;  // the first of its row that lies beyond the edge, or the first of the next row
  int turn;
};

class Rows {
 public:
  explicit Rows(ConstBlock points) {
    for (Size point = 0; point < points.rows; ++point) {
      xs_.push_back(points[point][0]);
      if (point > 0 && points[point][1] == heights_.back()) continue;
      heights_.push_back(points[point][1]);
      starts_.push_back(point);
    }
    starts_.push_back(points.rows);
  }

  void add_crossings(const double* first, const double* last, std::vector<Crossing>& crossings) const {
    if (first == last) return;
    const double* from = last - 2;
    // The first row that is not below the vertex.
    std::size_t row = std::lower_bound(heights_.begin(), heights_.end(), from[1]) - heights_.begin();
    for (const double* to = first; to != last; from = to, to += 2) {
      const auto cross = [&](int turn) {
        const double x = from[0] + (to[0] - from[0]) * ((heights_[row] - from[1]) / (to[1] - from[1]));
        const auto beyond = std::lower_bound(xs_.begin() + starts_[row], xs_.begin() + starts_[row + 1], x);
        crossings.push_back({beyond - xs_.begin(), turn});
      };
      for (; row < heights_.size() && heights_[row] < to[1]; ++row) cross(-1);
      while (row > 0 && heights_[row - 1] >= to[1]) {
        --row;
        cross(1);
      }
    }
  }

 private:
  std::vector<double> xs_, heights_;
  std::vector<Size> starts_;
};

}  // namespace

Buffer<Index> count_covering(ConstBlock points, ConstBlock vertices, View<const Size> starts, Size per_draw) {
  const Size* const ends = starts.data + starts.size();
  require(points.columns == 2 && vertices.columns == 2 && per_draw > 0 && (starts.size() - 1) % per_draw == 0 &&
              starts.size() > 0 && starts.data[0] == 0 && ends[-1] == vertices.rows &&
              std::is_sorted(starts.data, ends),
          "the polygons do not fit");
  const Rows rows(points);
  // How the count changes from each point to the next.
  std::vector<Index> changes(points.rows + 1);
  std::vector<Crossing> crossings;
  for (const Size* draw = starts.data; draw + 1 != ends; draw += per_draw) {
    poll_interrupt();
    crossings.clear();
    for (Size k = 0; k < per_draw; ++k) rows.add_crossings(vertices[draw[k]], vertices[draw[k + 1]], crossings);
    std::sort(crossings.begin(), crossings.end(), [](Crossing a, Crossing b) { return a.point < b.point; });
    int winding = 0;
    for (const auto [point, turn] : crossings) {
      changes[point] += (winding + turn > 0) - (winding > 0);
      winding += turn;
    }
  }
  Buffer<Index> counts(points.rows);
  std::partial_sum(changes.begin(), changes.end() - 1, counts.data());
  return counts;
}

}  // namespace chaosfem::tracking
