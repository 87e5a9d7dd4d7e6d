// The tables and the sweeps of a factored multiplier. They are declared in multiplier.h.
#include <cmath>
#include <map>
#include <numeric>
#include <tuple>

#include "chaos/multiplier.h"

namespace chaosfem {

// The series are sorted by parity and length, and packed in groups of four that share the loads of the polynomials.
FactorTable::FactorTable(int degree, ConstBlock coefficients, double centre, double radius, bool by_parity) {
  require(coefficients.rows == degree * (degree + 3) / 2, "a factor table needs one series per entry");
  const int step = by_parity ? 2 : 1;
  // The lowest and the highest Chebyshev polynomial of an entry's series.
  struct Extent {
    int first, last;
    Index entry;
  };
  std::vector<Extent> extents;
  for (Index entry = 0; entry < coefficients.rows; ++entry) {
    int last = int(coefficients.columns) - 1;
    while (last > 0 && coefficients[entry][last] == 0) --last;
    extents.push_back({last % step, last, entry});
    factor_.chebyshev_terms = std::max(factor_.chebyshev_terms, last + 1);
  }
  std::sort(extents.begin(), extents.end(), [](const Extent& a, const Extent& b) {
    return std::tie(a.first, a.last, a.entry) < std::tie(b.first, b.last, b.entry);
  });
  for (std::size_t begin = 0, end; begin < extents.size(); begin = end) {
    const int first = extents[begin].first;
    for (end = begin; end < std::min(begin + 4, extents.size()) && extents[end].first == first;) ++end;
    kernels::SeriesGroup group{first, (extents[end - 1].last - first) / step + 1, {}, nullptr};
    // A group that is not full repeats its last series.
    for (std::size_t e = 0; e < 4; ++e) group.targets[e] = extents[std::min(begin + e, end - 1)].entry;
    for (int k = 0; k < group.count; ++k)
      for (const Index entry : group.targets) coefficients_.push_back(coefficients[entry][first + k * step]);
    groups_.push_back(group);
  }
  const double* next = coefficients_.data();
  for (kernels::SeriesGroup& group : groups_) {
    group.coefficients = next;
    next += 4 * group.count;
  }
  factor_.degree = degree;
  factor_.centre = centre;
  factor_.inverse_radius = 1 / radius;
  factor_.step = step;
  factor_.groups = int(groups_.size());
  factor_.series = groups_.data();
}

FactorTable::FactorTable(int degree, bool inverse) {
  // The constants sqrt(i! / j!) / (i - j)!, each from its right neighbour. The inverse has the signs (-1)^(i - j).
  coefficients_.resize(degree * (degree + 1) / 2);
  for (int i = 1; i <= degree; ++i) {
    double value = 1;
    for (int j = i - 1; j >= 0; --j) {
      value *= (inverse ? -1 : 1) * std::sqrt(j + 1.0) / (i - j);
      coefficients_[i * (i - 1) / 2 + j] = value;
    }
  }
  factor_.degree = degree;
  factor_.gaussian = coefficients_.data();
}

SweepPlan::SweepPlan(IndexRows rows, IndexRows columns, Index parameters, Sweeps sweeps, Size limit)
    : sweeps_(sweeps), inputs_(Index(columns.rows)), outputs_(Index(rows.rows)) {
  require(!(sweeps.upper_before || sweeps.lower_after) || !(sweeps.lower_before || sweeps.upper_after),
          "the sweeps before and after the diagonal must be opposite");
  IndexTable table(columns);
  require(table.size() == inputs_, "the columns must be distinct");
  table.close_downward(limit);
  const Index input_closure = table.size();
  table.insert_all(rows);
  table.close_downward(limit);

  slots_ = std::max(table.size(), Index(padded(inputs_))) + 1;
  output_places_.assign(padded(outputs_), (slots_ - 1) * kernels::slot_bytes);
  for (Index row = 0; row < outputs_; ++row) output_places_[row] = table.find({rows, row}) * kernels::slot_bytes;

  std::map<Index, int> degrees;
  for (Index k = 0; k < table.size(); ++k)
    if (table[k].size() == 1 && parameter_of(*table[k].first) < parameters) {
      int& degree = degrees[parameter_of(*table[k].first)];
      degree = std::max(degree, degree_of(*table[k].first));
    }
  for (const auto& [number, degree] : degrees) {
    parameters_.push_back({number, degree, entries_, {}, {}});
    entries_ += degree * (degree + 3) / 2;
  }
  add_fibres(table, input_closure);
}

// -1 for a parameter that the coefficient does not have.
Index SweepPlan::position_of(Index parameter) const {
  const auto found = std::lower_bound(parameters_.begin(), parameters_.end(), parameter,
                                      [](const Parameter& held, Index number) { return held.number < number; });
  return found == parameters_.end() ? -1 : Index(found - parameters_.begin());
}

void SweepPlan::add_fibres(const IndexTable& table, Index input_closure) {
  // An index in a fibre. `base` is the slot of the fibre's first index, which has degree zero in this parameter.
  struct Member {
    Index base;
    int degree;
    Index slot;
  };
  std::vector<std::vector<Member>> members(parameters_.size());
  Codes base;
  for (Index slot = 0; slot < table.size(); ++slot)
    for (Size k = 0; k < table[slot].size(); ++k) {
      const Index code = table[slot].first[k], position = position_of(parameter_of(code));
      if (position < 0) continue;
      with_degree(table[slot], k, 0, base);
      members[position].push_back({table.find(base), degree_of(code), slot});
    }

  // A lower sweep moves values to higher degrees, so it only needs the fibres with a slot that can be non-zero by then.
  std::vector<bool> reached(table.size(), false);
  std::fill_n(reached.begin(), sweeps_.upper_before ? input_closure : inputs_, true);
  // An upper sweep moves values to lower degrees. The slots from this one on are zero when it runs.
  const Index upper_limit = !(sweeps_.upper_before || sweeps_.upper_after) ? 0
                            : sweeps_.lower_before                         ? table.size()
                                                                           : input_closure;
  std::vector<Index> fibre;
  const auto add_fibre = [&](Direction& direction, std::size_t length) {
    for (std::size_t k = 0; k < length; ++k) direction.places[length].push_back(fibre[k] * kernels::slot_bytes);
  };
  for (std::size_t m = 0; m < parameters_.size(); ++m) {
    Parameter& parameter = parameters_[m];
    parameter.lower.places.resize(parameter.degree + 2);
    parameter.upper.places.resize(parameter.degree + 2);
    std::sort(members[m].begin(), members[m].end(),
              [](const Member& a, const Member& b) { return std::tie(a.base, a.degree) < std::tie(b.base, b.degree); });
    for (auto next = members[m].begin(); next != members[m].end();) {
      fibre.assign(1, next->base);
      for (; next != members[m].end() && next->base == fibre[0]; ++next) fibre.push_back(next->slot);

      const auto upper_end = std::find_if(fibre.begin(), fibre.end(), [&](Index slot) { return slot >= upper_limit; });
      add_fibre(parameter.upper, upper_end - fibre.begin());

      const auto source = std::find_if(fibre.begin(), fibre.end(), [&](Index slot) { return reached[slot]; });
      if (source == fibre.end() || !(sweeps_.lower_before || sweeps_.lower_after)) continue;
      std::for_each(source, fibre.end(), [&](Index slot) { reached[slot] = true; });
      add_fibre(parameter.lower, fibre.size());
    }
    for (Direction* direction : {&parameter.lower, &parameter.upper})
      for (int length = 2; length <= parameter.degree + 1; ++length) {
        const std::vector<kernels::Place>& places = direction->places[length];
        if (!places.empty()) direction->fibres.push_back({length, Index(places.size()) / length, places.data()});
      }
  }
}

}  // namespace chaosfem
