#include "fem/rule.h"

#include "base/dispatch.h"

namespace chaosfem {

Rule::Rule(std::shared_ptr<const Cells> cells, BatchRange range, ConstBlock values, ConstBlock gradients,
           const double* weights, Frames frames)
    : cells_(std::move(cells)),
      range_(range),
      values_(values),
      gradients_(gradients),
      weights_(weights, values.rows),
      frames_(frames.values),
      copies_(frames.copies) {
  require(0 <= range.first && range.first < range.last && range.last <= cells_->batches(), "no such batches");
  require(values.columns == cells_->vertices() && gradients.rows == values.rows &&
              gradients.columns == values.columns * cells_->dim(),
          "the rule does not fit the cells");
  const Size per_batch = Size(points()) * cells_->dim() * cells_->dim() * batch_size;
  const bool frames_fit = frames_.columns == per_batch && (frames_.rows == 1 || frames_.rows == range.size());
  require((!has_frames() || frames_fit) && copies_ > 0 && points() % copies_ == 0, "the frames do not fit");
}

const double* Rule::frames_of(Size batch) const {
  if (!has_frames()) return nullptr;
  return frames_[frames_.rows == 1 ? 0 : batch - range_.first];
}

Cells::Map Rule::map_at(QPoint q_point) const {
  const Cells::Map plain = cells_->map_at(q_point.cell, gradients_[q_point.point]);
  const double* frames = frames_of(q_point.cell / batch_size);
  if (!frames) return plain;
  const int dim = cells_->dim();
  const double* frame = frames + q_point.point * dim * dim * batch_size + q_point.cell % batch_size;
  Cells::Map turned;
  turned.determinant = plain.determinant;
  for (int b = 0; b < dim; ++b) {
    double square = 0;
    for (int a = 0; a < dim; ++a) {
      const double entry = frame[(a * dim + b) * batch_size];
      square += entry * entry;
      for (int r = 0; r < dim; ++r) {
        turned.inverse[r][b] += plain.inverse[r][a] * entry;
        turned.jacobian[b][r] += entry * plain.jacobian[a][r];
      }
    }
    // A flux is the average over the copies of the frame times its components.
    for (int r = 0; r < dim && square > 0; ++r) turned.jacobian[b][r] *= copies_ / square;
  }
  return turned;
}

kernels::CellBatch Rule::batch(Size number) const {
  return {cells_->dim(),         cells_->vertices(),      points(),
          cells_->affine(),      cells_->corners(number), gradients_.values.data(),
          first_q_point(number), frames_of(number)};
}

Matrix<double> Rule::coordinates() const {
  const int dim = cells_->dim();
  Matrix<double> x(dim, q_points());
  parallel_for(range_.size(), grain_for(points() * 32), [&](Size first, Size last) {
    for (Size batch = range_.first + first; batch < range_.first + last; ++batch) {
      const double* corners = cells_->corners(batch);
      for (int a = 0; a < dim; ++a)
        for (int point = 0; point < points(); ++point) {
          double sums[batch_size] = {};
          for (int v = 1; v < cells_->vertices(); ++v)
            for (int lane = 0; lane < batch_size; ++lane)
              sums[lane] += values_[point][v] * corners[(v * dim + a) * batch_size + lane];
          for (int lane = 0; lane < batch_size; ++lane)
            x[a][first_q_point(batch) + point * batch_size + lane] = corners[a * batch_size + lane] + sums[lane];
        }
    }
  });
  return x;
}

Rule::QPoint Rule::q_point(Size number) const {
  require(number >= 0 && number < q_points(), "no such quadrature point");
  const Size batch = range_.first + number / (points() * batch_size);
  const Size cell = std::min(batch * batch_size + number % batch_size, cells_->size() - 1);
  return {cell, int(number / batch_size % points())};
}

void Rule::measure(Size number, double* measures) const {
  kernel().q_point_measures(batch(number), weights(), measures);
  for (Size lane = cells_->size() - number * batch_size; lane < batch_size; ++lane)
    for (int point = 0; point < points(); ++point) measures[point * batch_size + lane] = 0;
}

Buffer<double> Rule::measures() const {
  Buffer<double> all(q_points());
  parallel_for(range_.size(), grain_for(points() * 32), [&](Size first, Size last) {
    for (Size batch = range_.first + first; batch < range_.first + last; ++batch)
      measure(batch, all.data() + first_q_point(batch));
  });
  return all;
}

}  // namespace chaosfem
