#include "chaos/triple_products.h"

#include "base/parallel.h"

namespace chaosfem {
namespace {

std::uint64_t parameter_mask(CodeSpan index) {
  std::uint64_t mask = 0;
  for (const Index code : index) mask |= std::uint64_t(1) << (parameter_of(code) % 64);
  return mask;
}

bool has_more_bits_than(std::uint64_t mask, int count) {
  for (; count > 0 && mask; --count) mask &= mask - 1;
  return mask != 0;
}

// Walks the gammas of one pair (alpha, beta), parameter by parameter.
class Enumeration {
 public:
  Enumeration(const std::vector<TripleTable>& tables, const Support& support, Size limit, TripleProducts& result)
      : tables_(tables), support_(support), limit_(limit), result_(result) {
    if (!support.members) return;
    prefixes_.insert_all(*support.members);
    member_count_ = prefixes_.size();
    prefixes_.close_downward();
  }

  void add_pair(Index row, CodeSpan alpha, Index column, CodeSpan beta) {
    merge_degrees(alpha, beta, pairs_);
    int spare = support_.degree;
    for (const DegreePair& pair : pairs_) spare -= std::abs(pair.first - pair.second);
    row_ = row, column_ = column;
    if (spare >= 0) extend(0, spare, 1.0);
  }

 private:
  // `spare` is the degree that gamma may still have beyond |alpha - beta|.
  void extend(std::size_t position, int spare, double value) {
    const Index known = support_.members ? prefixes_.find(gamma_) : 0;
    if (known < 0) return;
    if (position == pairs_.size()) {
      if (support_.members && known >= member_count_) return;
      if (Size(result_.couplings.size()) >= limit_) throw std::length_error("too many triple products");
      if (result_.couplings.size() % 4096 == 4095) poll_interrupt();
      return result_.couplings.push_back({row_, column_, result_.gammas.insert(gamma_), value});
    }
    const auto [parameter, i, j] = pairs_[position];
    if (i == j) extend(position + 1, spare, value);
    if (parameter >= support_.parameters) return;
    const TripleTable& table = tables_.at(parameter);
    const int lowest = std::abs(i - j), step = table.symmetric ? 2 : 1;
    for (int k = lowest > 0 ? lowest : step; k <= std::min(i + j, lowest + spare); k += step) {
      require(i < table.rows && j < table.columns && k < table.terms, "a table of triple products is too small");
      gamma_.push_back(code_of(parameter, k));
      extend(position + 1, spare - (k - lowest), value * table.values[(i * table.columns + j) * table.terms + k]);
      gamma_.pop_back();
    }
  }

  const std::vector<TripleTable>& tables_;
  const Support& support_;
  const Size limit_;
  TripleProducts& result_;
  IndexTable prefixes_;
  Index member_count_ = 0, row_ = 0, column_ = 0;
  std::vector<DegreePair> pairs_;
  Codes gamma_;
};

}  // namespace

TripleProducts triple_products(IndexRows rows, IndexRows columns, const std::vector<TripleTable>& tables,
                               const Support& support, Size limit) {
  TripleProducts result{Index(rows.rows), Index(columns.rows), {}, {}};
  Enumeration enumeration(tables, support, limit, result);
  std::vector<std::uint64_t> masks(columns.rows);
  std::vector<int> degrees(columns.rows);
  for (Size column = 0; column < columns.rows; ++column) {
    masks[column] = parameter_mask({columns, column});
    degrees[column] = total_degree({columns, column});
  }
  for (Index row = 0; row < rows.rows; ++row) {
    poll_interrupt();
    const CodeSpan alpha(rows, row);
    const std::uint64_t mask = parameter_mask(alpha);
    const int degree = total_degree(alpha);
    for (Index column = 0; column < columns.rows; ++column)
      if (!has_more_bits_than(mask ^ masks[column], support.degree) &&
          std::abs(degree - degrees[column]) <= support.degree)
        enumeration.add_pair(row, alpha, column, {columns, column});
  }
  return result;
}

}  // namespace chaosfem
