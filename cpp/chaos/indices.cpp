#include "chaos/indices.h"

#include <numeric>

#include "base/parallel.h"

namespace chaosfem {
namespace {

void check_size(const IndexTable& table, Size limit) {
  if (table.size() > limit) throw std::length_error("the index set is too large");
}

}  // namespace

Index code_of(Index parameter, int degree) {
  require(degree <= max_degree, "a polynomial degree above 255 is needed, which is not supported");
  return parameter * (max_degree + 1) + degree;
}

int total_degree(CodeSpan index) {
  int sum = 0;
  for (const Index code : index) sum += degree_of(code);
  return sum;
}

void with_degree(CodeSpan index, Size position, int degree, Codes& result) {
  result.assign(index.begin(), index.end());
  if (degree > 0) {
    result[position] = code_of(parameter_of(result[position]), degree);
  } else {
    result.erase(result.begin() + position);
  }
}

void merge_degrees(CodeSpan first, CodeSpan second, std::vector<DegreePair>& pairs) {
  pairs.clear();
  const Index *a = first.begin(), *b = second.begin();
  while (a != first.end() || b != second.end()) {
    const bool from_a = b == second.end() || (a != first.end() && parameter_of(*a) <= parameter_of(*b));
    const bool from_b = a == first.end() || (b != second.end() && parameter_of(*b) <= parameter_of(*a));
    pairs.push_back({parameter_of(from_a ? *a : *b), from_a ? degree_of(*a) : 0, from_b ? degree_of(*b) : 0});
    a += from_a, b += from_b;
  }
}

Size IndexTable::bucket_of(CodeSpan index) const {
  std::uint64_t hash = 0;
  for (const Index code : index) {
    hash = (hash + std::uint64_t(code)) * 0x9E3779B97F4A7C15u;
    hash ^= hash >> 32;
  }
  for (;; ++hash) {
    const Size bucket = Size(hash & (buckets_.size() - 1));
    if (buckets_[bucket] < 0) return bucket;
    const CodeSpan held = (*this)[buckets_[bucket]];
    if (std::equal(held.begin(), held.end(), index.begin(), index.end(), std::equal_to<>())) return bucket;
  }
}

Index IndexTable::insert(CodeSpan index) {
  const Size bucket = bucket_of(index);
  if (buckets_[bucket] >= 0) return buckets_[bucket];
  buckets_[bucket] = size();
  codes_.insert(codes_.end(), index.begin(), index.end());
  starts_.push_back(Size(codes_.size()));
  if (2 * std::size_t(size()) > buckets_.size()) {
    buckets_.assign(4 * buckets_.size(), -1);
    for (Index k = 0; k < size(); ++k) buckets_[bucket_of((*this)[k])] = k;
  }
  return size() - 1;
}

void IndexTable::insert_all(IndexRows rows) {
  for (Size row = 0; row < rows.rows; ++row) insert({rows, row});
}

void IndexTable::close_downward(Size limit) {
  Codes lower;
  for (Index k = 0; k < size(); ++k) {
    if (k % 4096 == 4095) poll_interrupt();
    for (Size position = 0; position < (*this)[k].size(); ++position) {
      with_degree((*this)[k], position, degree_of((*this)[k].first[position]) - 1, lower);
      insert(lower);
    }
    check_size(*this, limit);
  }
}

Matrix<Index> IndexTable::rows() const {
  Size width = 1;
  for (Index k = 0; k < size(); ++k) width = std::max(width, (*this)[k].size());
  Matrix<Index> result(size(), width);
  for (Index k = 0; k < size(); ++k)
    std::fill(std::copy((*this)[k].begin(), (*this)[k].end(), result[k]), result[k + 1], -1);
  return result;
}

Matrix<Index> add_indices(IndexRows first, const Index* left, IndexRows second, const Index* right, Size count) {
  require_in_range({left, count, 1}, first.rows, "no such index");
  require_in_range({right, count, 1}, second.rows, "no such index");
  Matrix<Index> sums(count, first.columns + second.columns);
  std::vector<DegreePair> pairs;
  for (Size k = 0; k < count; ++k) {
    merge_degrees({first, left[k]}, {second, right[k]}, pairs);
    Index* next = sums[k];
    for (const DegreePair& pair : pairs) *next++ = code_of(pair.parameter, pair.first + pair.second);
    std::fill(next, sums[k + 1], -1);
  }
  return sums;
}

IndexTable best_sums(IndexRows first, IndexRows second, ConstBlock scores, Size count, double& beyond) {
  require(scores.rows == second.rows && scores.columns == first.rows, "each pair needs a score");
  const IndexTable members(first);
  IndexTable best;
  std::vector<DegreePair> pairs;
  Codes sum;
  const auto sum_of = [&](Size pair) -> const Codes& {
    merge_degrees({first, pair % first.rows}, {second, pair / first.rows}, pairs);
    sum.clear();
    for (const DegreePair& degrees : pairs) sum.push_back(code_of(degrees.parameter, degrees.first + degrees.second));
    return sum;
  };
  std::vector<Size> heap;
  for (Size pair = 0; pair < scores.size(); ++pair)
    if (scores.data[pair] > 0) heap.push_back(pair);
  const auto weaker = [&](Size a, Size b) { return scores.data[a] < scores.data[b]; };
  std::make_heap(heap.begin(), heap.end(), weaker);
  for (double last = 0; !heap.empty() && (best.size() < count || scores.data[heap[0]] == last); heap.pop_back()) {
    last = scores.data[heap[0]];
    if (members.find(sum_of(heap[0])) < 0) best.insert(sum);
    std::pop_heap(heap.begin(), heap.end(), weaker);
  }
  // Pairs far below the last one taken are many, and seldom lead anywhere known: they are not looked up.
  const double negligible = heap.empty() ? 0 : 1e-3 * scores.data[heap[0]];
  beyond = 0;
  for (const Size pair : heap)
    if (scores.data[pair] < negligible || (members.find(sum_of(pair)) < 0 && best.find(sum) < 0))
      beyond += scores.data[pair];
  return best;
}

IndexTable neighbours(IndexRows first, IndexRows second, Size limit) {
  IndexTable found;
  std::vector<DegreePair> pairs;
  Codes index;
  const auto extend = [&](const auto& self, std::size_t position) -> void {
    if (position == pairs.size()) {
      if (found.insert(index) % 4096 == 4095) poll_interrupt();
      return check_size(found, limit);
    }
    const DegreePair pair = pairs[position];
    for (int degree = std::abs(pair.first - pair.second); degree <= pair.first + pair.second; ++degree) {
      if (degree > 0) index.push_back(code_of(pair.parameter, degree));
      self(self, position + 1);
      if (degree > 0) index.pop_back();
    }
  };
  for (Size a = 0; a < first.rows; ++a) {
    poll_interrupt();
    for (Size b = 0; b < second.rows; ++b) {
      merge_degrees({first, a}, {second, b}, pairs);
      extend(extend, 0);
    }
  }
  return found;
}

Buffer<Index> graded_order(IndexRows rows) {
  std::vector<int> degrees(rows.rows);
  for (Size row = 0; row < rows.rows; ++row) degrees[row] = total_degree({rows, row});
  Buffer<Index> order(rows.rows);
  std::iota(order.data(), order.data() + rows.rows, 0);
  std::stable_sort(order.data(), order.data() + rows.rows, [&](Index a, Index b) {
    if (degrees[a] != degrees[b]) return degrees[a] < degrees[b];
    return std::lexicographical_compare(rows[a], rows[a + 1], rows[b], rows[b + 1],
                                        [](Index x, Index y) { return (x ^ max_degree) < (y ^ max_degree); });
  });
  return order;
}

}  // namespace chaosfem
