// Sets of sparse multi-indices.
//
// An index is a row of rising codes, parameter * 256 + degree, one per non-zero degree, padded with -1.
// The cost of every operation is thus independent of the number of declared parameters.
#pragma once

#include <vector>

#include "base/buffer.h"

namespace chaosfem {

using IndexRows = View<const Index>;
using Codes = std::vector<Index>;

constexpr Index parameter_of(Index code) { return code >> 8; }
constexpr int degree_of(Index code) { return code & max_degree; }
Index code_of(Index parameter, int degree);

struct CodeSpan {
  const Index *first, *last;

  CodeSpan(const Index* from, const Index* to) : first(from), last(to) {}
  CodeSpan(const Codes& codes) : first(codes.data()), last(codes.data() + codes.size()) {}
  CodeSpan(IndexRows rows, Size row) : first(rows[row]), last(std::find(first, first + rows.columns, -1)) {}
  const Index* begin() const { return first; }
  const Index* end() const { return last; }
  Size size() const { return last - first; }
};

int total_degree(CodeSpan index);
// Writes `index` with the degree of its entry `position` changed.
void with_degree(CodeSpan index, Size position, int degree, Codes& result);

// The degrees of two indices in one parameter.
struct DegreePair {
  Index parameter;
  int first, second;
};
// Lists the parameters that either index uses.
void merge_degrees(CodeSpan first, CodeSpan second, std::vector<DegreePair>& pairs);

// Distinct indices, numbered as they are inserted.
class IndexTable {
 public:
  IndexTable() = default;
  explicit IndexTable(IndexRows rows) { insert_all(rows); }

  Index size() const { return Index(starts_.size() - 1); }
  CodeSpan operator[](Index k) const { return {codes_.data() + starts_[k], codes_.data() + starts_[k + 1]}; }
  // -1 if absent
  Index find(CodeSpan index) const { return buckets_[bucket_of(index)]; }
  Index insert(CodeSpan index);
  void insert_all(IndexRows rows);
  // Adds every index below a member, or throws std::length_error on passing `limit` members.
  void close_downward(Size limit = Size(1) << 26);
  Matrix<Index> rows() const;

 private:
  Size bucket_of(CodeSpan index) const;

  Codes codes_;
  std::vector<Size> starts_{0};
  std::vector<Index> buckets_ = std::vector<Index>(64, -1);
};

// first[left[k]] + second[right[k]] for each k
Matrix<Index> add_indices(IndexRows first, const Index* left, IndexRows second, const Index* right, Size count);
// The sums first[a] + second[b] outside `first` with the `count` highest scores[b][a], and ties with the
// last. `beyond` gets the total score of the pairs that lead neither into `first` nor to these.
IndexTable best_sums(IndexRows first, IndexRows second, ConstBlock scores, Size count, double& beyond);
// N(P, Q): every gamma with |alpha - beta| <= gamma <= alpha + beta for some alpha in P and beta in Q.
// Throws std::length_error on passing `limit` members.
IndexTable neighbours(IndexRows first, IndexRows second, Size limit);
// The permutation to rising total degree, and within it to falling degrees of the earlier parameters.
Buffer<Index> graded_order(IndexRows rows);

}  // namespace chaosfem
