// Checks of the core that need no Python, so that they run wherever a compiler reaches.
#pragma once

#include <stdexcept>
#include <string>

#include "base/buffer.h"

// Defines a check. It is run with each instruction set, on one thread and on several, and fails by throwing.
#define CHECK(name)                                      \
  static void name();                                    \
  static const chaosfem::Enrolment name##_(#name, name); \
  static void name()

namespace chaosfem {

struct Enrolment {
  Enrolment(const char* name, void (*run)());
};

void expect(bool condition, const std::string& claim);

// The error is relative to the expected value, or to one if that is less.
void expect_close(double value, double expected, const char* what, double tolerance = 1e-12);
void expect_close(ConstBlock values, ConstBlock expected, const char* what, double tolerance = 1e-12);

template <class Error, class Work>
void expect_throw(const char* what, Work work) {
  try {
    work();
  } catch (const Error&) {
    return;
  }
  expect(false, std::string(what) + " throws");
}

Matrix<double> zero_block(Size rows, Size columns);

}  // namespace chaosfem
