// Eight columns of a block, which equilibration takes at once. They are chaos modes, or the draws of a batch.
#pragma once

namespace chaosfem {

// It holds vectors that every processor has. With plain numbers, compilers vectorise the loops over strips instead,
// and spend their time on shuffles.
struct Strip {
  static constexpr int width = 8;
  typedef double Pair __attribute__((vector_size(2 * sizeof(double)), aligned(sizeof(double)), may_alias));
  Pair pairs[width / 2] = {};

  Strip() = default;
  // The same value in every column.
  Strip(double value) {
    for (int k = 0; k < width / 2; ++k) pairs[k] = Pair{value, value};
  }
  // The strip whose k-th pair is pair(k).
  template <class OfPair>
  static Strip by_pairs(OfPair pair) {
    Strip strip;
    for (int k = 0; k < width / 2; ++k) strip.pairs[k] = pair(k);
    return strip;
  }
  // The strip whose k-th column is value(k).
  template <class Value>
  static Strip of(Value value) {
    return by_pairs([&](int k) { return Pair{value(2 * k), value(2 * k + 1)}; });
  }

  double operator[](int column) const { return pairs[column / 2][column % 2]; }
  double* data() { return reinterpret_cast<double*>(pairs); }
  void add(const Strip& factors, const Strip& other) {
    *this = by_pairs([&](int k) { return pairs[k] + factors.pairs[k] * other.pairs[k]; });
  }
};

inline Strip operator+(const Strip& a, const Strip& b) {
  return Strip::by_pairs([&](int k) { return a.pairs[k] + b.pairs[k]; });
}
inline Strip operator-(const Strip& a, const Strip& b) {
  return Strip::by_pairs([&](int k) { return a.pairs[k] - b.pairs[k]; });
}
inline Strip operator*(const Strip& a, const Strip& b) {
  return Strip::by_pairs([&](int k) { return a.pairs[k] * b.pairs[k]; });
}
inline Strip operator/(const Strip& a, const Strip& b) {
  return Strip::by_pairs([&](int k) { return a.pairs[k] / b.pairs[k]; });
}
inline Strip operator-(const Strip& a) {
  return Strip::by_pairs([&](int k) { return -a.pairs[k]; });
}
inline void operator+=(Strip& a, const Strip& b) { a = a + b; }
inline void operator-=(Strip& a, const Strip& b) { a = a - b; }

// Rows of a block, or parts of them.
inline const Strip* strips_of(const double* block) { return reinterpret_cast<const Strip*>(block); }
inline Strip* strips_of(double* block) { return reinterpret_cast<Strip*>(block); }

}  // namespace chaosfem
