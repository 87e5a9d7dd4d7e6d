// Eight columns of a block, which equilibration takes at once. They are chaos modes, or the draws of a batch.
#pragma once

namespace chaosfem {

struct Strip {
  static constexpr int width = 8;
  double modes[width] = {};

  Strip() = default;
  // The same value in every column.
  Strip(double value) {
    for (double& mode : modes) mode = value;
  }
  // The strip whose k-th column is value(k). All is read before anything is written, so that the loop vectorises even
  // if strips might overlap.
  template <class Value>
  static Strip of(Value value) {
    Strip strip;
    for (int k = 0; k < width; ++k) strip.modes[k] = value(k);
    return strip;
  }

  void add(double factor, const Strip& other) {
    *this = of([&](int k) { return modes[k] + factor * other.modes[k]; });
  }
  void add(const Strip& factors, const Strip& other) {
    *this = of([&](int k) { return modes[k] + factors.modes[k] * other.modes[k]; });
  }
};

inline Strip operator+(const Strip& a, const Strip& b) {
  return Strip::of([&](int k) { return a.modes[k] + b.modes[k]; });
}
inline Strip operator-(const Strip& a, const Strip& b) {
  return Strip::of([&](int k) { return a.modes[k] - b.modes[k]; });
}
inline Strip operator*(const Strip& a, const Strip& b) {
  return Strip::of([&](int k) { return a.modes[k] * b.modes[k]; });
}
inline Strip operator/(const Strip& a, const Strip& b) {
  return Strip::of([&](int k) { return a.modes[k] / b.modes[k]; });
}
inline Strip operator-(const Strip& a) {
  return Strip::of([&](int k) { return -a.modes[k]; });
}
inline void operator+=(Strip& a, const Strip& b) { a = a + b; }
inline void operator-=(Strip& a, const Strip& b) { a = a - b; }

// The rows of a block that has a strip's width.
inline const Strip* strips_of(const double* block) { return reinterpret_cast<const Strip*>(block); }

}  // namespace chaosfem
