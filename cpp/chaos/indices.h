// Sets of sparse multi-indices.
//
// A multi-index alpha gives each parameter m a polynomial degree alpha_m. It is held as a row of rising *codes*,
// parameter * 256 + degree, with one code for each degree that is not zero. The cost of every operation is thus
// independent of the number of declared parameters. For example, (2, 0, 1) has the codes 2 and 513.
//
// Sums, differences and inequalities of multi-indices are meant parameter by parameter.
#pragma once

#include <vector>

#include "base/buffer.h"

namespace chaosfem {

// (indices, width): the codes of an index in each row, padded with -1.
using IndexRows = View<const Index>;
// The codes of one index.
using Codes = std::vector<Index>;

// The low bits of a code, which hold the degree.
constexpr int degree_bits = 8;
static_assert(max_degree == (1 << degree_bits) - 1);

constexpr Index parameter_of(Index code) { return code >> degree_bits; }
constexpr int degree_of(Index code) { return code & max_degree; }
// Throws std::invalid_argument if the degree is above max_degree.
Index code_of(Index parameter, int degree);

// The codes of one index, without padding, in memory that someone else owns.
struct CodeSpan {
  const Index* first;
  const Index* last;  // one past the end

  CodeSpan(const Index* from, const Index* to) : first(from), last(to) {}
  CodeSpan(const Codes& codes) : first(codes.data()), last(codes.data() + codes.size()) {}
  CodeSpan(IndexRows rows, Size row) : first(rows[row]), last(std::find(first, first + rows.columns, -1)) {}

  const Index* begin() const { return first; }
  const Index* end() const { return last; }
  Size size() const { return last - first; }
  Index operator[](Size position) const { return first[position]; }
};

// The sum of the degrees.
int total_degree(CodeSpan index);

// Sets `result` to `index` with a new degree in its code number `position`. Degree zero removes that code.
void with_degree(CodeSpan index, Size position, int degree, Codes& result);

// The degrees of two indices in one parameter.
struct DegreePair {
  Index parameter;
  int first;
  int second;
};

// Sets `pairs` to the degrees in each parameter that either index uses, by rising parameter.
void merge_degrees(CodeSpan first, CodeSpan second, std::vector<DegreePair>& pairs);

// A hash table of distinct indices, which are numbered as they are inserted.
class IndexTable {
 public:
  IndexTable() = default;
  explicit IndexTable(IndexRows rows) { insert_all(rows); }

  Index size() const { return Index(starts_.size() - 1); }
  // The span is valid until the next insertion.
  CodeSpan operator[](Index number) const {
    return {codes_.data() + starts_[number], codes_.data() + starts_[number + 1]};
  }
  // The number of an index, or -1 if it is absent.
  Index find(CodeSpan index) const { return buckets_[bucket_of(index)]; }
  // Adds an index if it is absent, and returns its number.
  Index insert(CodeSpan index);
  void insert_all(IndexRows rows);
  // Adds every beta <= alpha for each member alpha. Throws std::length_error on passing `limit` members.
  void close_downward(Size limit = default_limit);
  // The members as padded rows, with at least one column.
  Matrix<Index> rows() const;

 private:
  // A closure of more members than this, which takes gigabytes, is refused unless the caller allows it.
  static constexpr Size default_limit = Size(1) << 26;
  // The number of buckets starts small, since many tables stay so. It is always a power of two.
  static constexpr std::size_t initial_buckets = 64;

  Size bucket_of(CodeSpan index) const;
  void grow();

  Codes codes_;                  // of all members, one after the other
  std::vector<Size> starts_{0};  // (members + 1): where each begins in codes_
  // The number of the member in each bucket, or -1.
  std::vector<Index> buckets_ = std::vector<Index>(initial_buckets, -1);
};

// The padded rows first[left[k]] + second[right[k]], for k < count.
Matrix<Index> add_indices(IndexRows first, const Index* left, IndexRows second, const Index* right, Size count);

struct BestSums {
  IndexTable sums;
  double score_beyond = 0;  // about the total score of the pairs whose sums are neither in `first` nor in `sums`
};

// The best `count` of the sums first[a] + second[b] that are not in `first`, and any that tie with the last of them.
// `scores` is (second.rows, first.rows). A sum ranks by the highest scores[b][a] of its pairs, which must be positive.
BestSums best_sums(IndexRows first, IndexRows second, ConstBlock scores, Size count);

// N(P, Q): every gamma with |alpha - beta| <= gamma <= alpha + beta for some alpha in P and beta in Q.
// Throws std::length_error on passing `limit` members.
IndexTable neighbours(IndexRows first, IndexRows second, Size limit);

// The rows' numbers by rising total degree, and within it by falling degrees of the earlier parameters.
// For example: (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2).
Buffer<Index> graded_order(IndexRows rows);

}  // namespace chaosfem
