#include "flux/piola.h"

#include <algorithm>
#include <cmath>
#include <functional>

#include "base/dispatch.h"
#include "flux/strip.h"

namespace chaosfem {
namespace {

// What one thread needs for one cell. `table` is (points * dim, functions) or its transpose, and `block` holds the
// cell's values (points * dim, width).
struct Work {
  Buffer<double> table, block, coefficients;
};

// Calls body(cell, q_point, work) for each lane of the range. `q_point` is the cell's first one within the range. The
// lanes that fill the last batch get its last cell.
template <class Body>
void for_each_lane(const Rule& rule, BatchRange range, Size functions, Size width, Body body) {
  require(rule.range().first <= range.first && range.size() >= 0 && range.last <= rule.range().last, "no such batches");
  const Size values = Size(rule.points()) * rule.cells().dim();
  const auto new_work = [&] {
    return Work{Buffer<double>(values * functions), Buffer<double>(values * width), Buffer<double>(functions * width)};
  };
  parallel_workers(range.size(), grain_for(values * functions * width), [&] {
    return [&, work = new_work()](Size first, Size last) mutable {
      for (Size batch = first; batch < last; ++batch)
        for (int lane = 0; lane < batch_size; ++lane) {
          const Size cell = std::min((range.first + batch) * batch_size + lane, rule.cells().size() - 1);
          body(cell, batch * rule.points() * batch_size + lane, work);
        }
    };
  });
}

// Calls body(point, map) for each point of a cell.
template <class Body>
void for_each_point(const Rule& rule, Size cell, Body body) {
  Cells::Map map;
  for (int point = 0; point < rule.points(); ++point) {
    if (point == 0 || !rule.cells().affine() || rule.has_frames()) map = rule.map_at({cell, point});
    body(point, map);
  }
}

// Sets a cell's rows of the flux to the work's table times the coefficients (functions, width).
void store_product(const Rule& rule, Size q_point, Work& work, const double* coefficients, Size functions,
                   Matrix<double>& flux) {
  const int dim = rule.cells().dim();
  const Size width = flux.columns;
  kernel().dense_product(work.table.data(), coefficients, work.block.data(), rule.points() * dim, functions, width,
                         width);
  for (int point = 0; point < rule.points(); ++point)
    for (int axis = 0; axis < dim; ++axis)
      std::copy_n(&work.block[(point * dim + axis) * width], width,
                  flux[axis * (flux.rows / dim) + q_point + point * batch_size]);
}

}  // namespace

void project_flux(const Rule& rule, BatchRange range, ConstBlock projection, ConstBlock flux, Block coefficients) {
  const int dim = rule.cells().dim();
  const Size q_points = range.size() * rule.points() * batch_size;
  const Size functions = projection.rows;
  const Size width = flux.columns;
  require(projection.columns == rule.points() * dim && flux.rows == dim * q_points, "the flux does not fit the rule");
  require(
      coefficients.rows == rule.cells().size() * functions && coefficients.columns == width && width == padded(width),
      "the coefficients do not fit the flux");
  for_each_lane(rule, range, functions, width, [&](Size cell, Size q_point, Work& work) {
    for_each_point(rule, cell, [&](int point, const Cells::Map& map) {
      for (int axis = 0; axis < dim; ++axis) {
        const int column = point * dim + axis;
        std::copy_n(flux[axis * q_points + q_point + point * batch_size], width, &work.block[column * width]);
        for (Size function = 0; function < functions; ++function) {
          double sum = 0;
          for (int r = 0; r < dim; ++r) sum += projection[function][point * dim + r] * map.inverse[r][axis];
          work.table[function * projection.columns + column] = sum * std::abs(map.determinant);
        }
      }
    });
    kernel().dense_product(work.table.data(), work.block.data(), coefficients[cell * functions], functions,
                           projection.columns, width, width);
  });
}

Matrix<double> evaluate_flux(const Rule& rule, BatchRange range, ConstBlock values, ConstBlock coefficients) {
  const int dim = rule.cells().dim();
  const Size functions = values.columns;
  const Size width = coefficients.columns;
  require(values.rows == rule.points() * dim && range.size() >= 0, "the values do not fit the rule");
  require(coefficients.rows == rule.cells().size() * functions && width == padded(width),
          "the coefficients do not fit the values");
  Matrix<double> flux(values.rows * range.size() * batch_size, width);
  for_each_lane(rule, range, functions, width, [&](Size cell, Size q_point, Work& work) {
    std::fill_n(work.table.data(), work.table.size(), 0.0);
    for_each_point(rule, cell, [&](int point, const Cells::Map& map) {
      const double scale = 1 / std::abs(map.determinant);
      for (int axis = 0; axis < dim; ++axis)
        for (int r = 0; r < dim; ++r) {
          double* row = &work.table[(point * dim + axis) * functions];
          const double factor = scale * map.jacobian[axis][r];
          for (Size function = 0; function < functions; ++function)
            row[function] += factor * values[point * dim + r][function];
        }
    });
    store_product(rule, q_point, work, coefficients[cell * functions], functions, flux);
  });
  return flux;
}

Matrix<double> evaluate_gradient(const Basis& basis, BatchRange range, ConstBlock input) {
  const Rule& rule = *basis.rule;
  const int dim = rule.cells().dim();
  // Differences from a cell's first value keep their digits where u has a large reference value.
  const Size functions = basis.dofs->functions() - 1;
  const Size width = input.columns;
  require(basis.sums_to_one && input.rows == basis.dofs->size() && width == padded(width) && range.size() >= 0,
          "the block must have a row per function");
  Matrix<double> gradient(dim * rule.points() * range.size() * batch_size, width);
  for_each_lane(rule, range, functions, width, [&](Size cell, Size q_point, Work& work) {
    const Index* dofs = (*basis.dofs)[cell];
    for (Size function = 0; function < functions; ++function) {
      const double* values = input[dofs[function + 1]];
      std::transform(values, values + width, input[dofs[0]], &work.coefficients[function * width], std::minus<>());
    }
    for_each_point(rule, cell, [&](int point, const Cells::Map& map) {
      for (int axis = 0; axis < dim; ++axis)
        for (Size function = 0; function < functions; ++function) {
          double slope = 0;
          for (int r = 0; r < dim; ++r)
            slope += basis.gradients[point][(function + 1) * dim + r] * map.inverse[r][axis];
          work.table[(point * dim + axis) * functions + function] = slope;
        }
    });
    store_product(rule, q_point, work, work.coefficients.data(), functions, gradient);
  });
  return gradient;
}

// σ_ref = T |det J| J⁻¹ J⁻ᵀ grad_ref u, so that both tables are those of the reference cell.
Matrix<double> project_draws(const Basis& basis, ConstBlock projection, ConstBlock conductivity, ConstBlock input,
                             Block resistivities) {
  constexpr int width = Strip::width;
  const Rule& rule = *basis.rule;
  const int dim = rule.cells().dim();
  const Size cells = rule.cells().size();
  const Size values = Size(rule.points()) * dim;
  const Size functions = basis.dofs->functions() - 1;
  require(rule.range().size() == rule.cells().batches() && projection.columns == values, "the rule does not fit");
  require(basis.sums_to_one && input.rows == basis.dofs->size() && conductivity.rows >= rule.q_points() &&
              resistivities.rows == cells && input.columns == width && conductivity.columns == width &&
              resistivities.columns == width,
          "the blocks must have a column for each draw");
  Matrix<double> gradients(values, functions);
  for (Size row = 0; row < values; ++row)
    for (Size function = 0; function < functions; ++function)
      gradients[row][function] = basis.gradients[row / dim][(function + 1) * dim + row % dim];

  Matrix<double> coefficients(cells * projection.rows, width);
  std::vector<Strip> differences(functions), slopes(values), flux(values);
  const Strip* u = strips_of(input.data);
  for (Size cell = 0; cell < cells; ++cell) {
    poll_interrupt_now_and_then(cell);
    const Index* dofs = (*basis.dofs)[cell];
    for (Size function = 0; function < functions; ++function)
      differences[function] = u[dofs[function + 1]] - u[dofs[0]];
    kernel().dense_product(gradients[0], differences[0].data(), slopes[0].data(), values, functions, width, width);

    const Strip* t = strips_of(conductivity[rule.first_q_point(cell / batch_size) + cell % batch_size]);
    Strip integral;
    double volume = 0;
    for_each_point(rule, cell, [&](int point, const Cells::Map& map) {
      const double size = std::abs(map.determinant);
      for (int r = 0; r < dim; ++r) {
        Strip sum;
        for (int s = 0; s < dim; ++s) {
          double metric = 0;
          for (int axis = 0; axis < dim; ++axis) metric += map.inverse[r][axis] * map.inverse[s][axis];
          sum.add(size * metric, slopes[point * dim + s]);
        }
        flux[point * dim + r] = sum * t[point * batch_size];
      }
      integral.add(size * rule.weights()[point], t[point * batch_size]);
      volume += size * rule.weights()[point];
    });
    kernel().dense_product(projection.data, flux[0].data(), coefficients[cell * projection.rows], projection.rows,
                           values, width, width);
    *strips_of(resistivities[cell]) = volume / integral;
  }
  return coefficients;
}

}  // namespace chaosfem
