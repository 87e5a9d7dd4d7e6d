#include "fem/cells.h"

#include <cmath>

namespace chaosfem {

Cells::Cells(ConstBlock points, View<const Index> cells)
    : dim_(int(points.columns)), vertices_(int(cells.columns)), size_(cells.rows) {
  require((dim_ == 2 || dim_ == 3) && (affine() || vertices_ == 1 << dim_) && size_ > 0, "unknown cell type");
  corners_ = Matrix<double>(batches(), vertices_ * dim_ * batch_size);
  parallel_for(batches(), 256, [&](Size first, Size last) {
    for (Size batch = first; batch < last; ++batch)
      for (int lane = 0; lane < batch_size; ++lane) {
        const Index* cell = cells[std::min(batch * batch_size + lane, size_ - 1)];
        require_in_range({cell, 1, vertices_}, points.rows, "no such vertex");
        for (int v = 0; v < vertices_; ++v)
          for (int a = 0; a < dim_; ++a)
            corners_[batch][(v * dim_ + a) * batch_size + lane] = points[cell[v]][a] - (v ? points[cell[0]][a] : 0);
      }
  });
}

Rule::Rule(std::shared_ptr<const Cells> cells, ConstBlock values, ConstBlock gradients, const double* weights)
    : cells_(std::move(cells)), values_(values), gradients_(gradients), weights_(weights, values.rows) {
  require(values.columns == cells_->vertices() && gradients.rows == values.rows &&
              gradients.columns == values.columns * cells_->dim(),
          "the rule does not fit the cells");
}

kernels::CellBatch Rule::batch(Size number) const {
  return {cells_->dim(),
          cells_->vertices(),
          points(),
          cells_->affine(),
          cells_->corners(number),
          gradients_.values.data(),
          number * points() * batch_size};
}

Matrix<double> Rule::coordinates() const {
  const int dim = cells_->dim();
  Matrix<double> x(dim, sites());
  parallel_for(cells_->batches(), grain_for(points() * 32), [&](Size first, Size last) {
    for (Size batch = first; batch < last; ++batch) {
      const double* corners = cells_->corners(batch);
      for (int a = 0; a < dim; ++a)
        for (int point = 0; point < points(); ++point) {
          double sums[batch_size] = {};
          for (int v = 1; v < cells_->vertices(); ++v)
            for (int lane = 0; lane < batch_size; ++lane)
              sums[lane] += values_[point][v] * corners[(v * dim + a) * batch_size + lane];
          for (int lane = 0; lane < batch_size; ++lane)
            x[a][(batch * points() + point) * batch_size + lane] = corners[a * batch_size + lane] + sums[lane];
        }
    }
  });
  return x;
}

namespace {

template <int D>
void batch_volumes(const double* corners, int vertices, const double* gradients, double* volumes) {
  double j[D][D][batch_size] = {};
  for (int v = 1; v < vertices; ++v)
    for (int a = 0; a < D; ++a)
      for (int r = 0; r < D; ++r)
        for (int lane = 0; lane < batch_size; ++lane)
          j[a][r][lane] += corners[(v * D + a) * batch_size + lane] * gradients[v * D + r];
  for (int lane = 0; lane < batch_size; ++lane) {
    const auto minor = [&](int a, int b) { return j[a][0][lane] * j[b][1][lane] - j[b][0][lane] * j[a][1][lane]; };
    if constexpr (D == 2) {
      volumes[lane] = std::abs(minor(0, 1));
    } else {
      volumes[lane] = std::abs(minor(0, 1) * j[2][2][lane] + minor(1, 2) * j[0][2][lane] + minor(2, 0) * j[1][2][lane]);
    }
  }
}

}  // namespace

void Rule::measure(Size batch, double* measures) const {
  const Size filled = std::min<Size>(batch_size, cells_->size() - batch * batch_size);
  double volumes[batch_size] = {};
  for (int point = 0; point < points(); ++point) {
    if (point == 0 || (!cells_->affine() && weights_[point] != 0))
      (cells_->dim() == 2 ? batch_volumes<2> : batch_volumes<3>)(cells_->corners(batch), cells_->vertices(),
                                                                 gradients_[point], volumes);
    for (int lane = 0; lane < batch_size; ++lane)
      measures[point * batch_size + lane] = lane < filled ? weights_[point] * volumes[lane] : 0;
  }
}

DofMap::DofMap(View<const Index> dofs, Size count)
    : dofs_(dofs), owners_(count, -1), earliest_owners_((dofs.rows + batch_size - 1) / batch_size) {
  for (Index batch = 0; batch < earliest_owners_.size(); ++batch) {
    Index earliest = batch;
    const Index* const end = dofs[std::min<Size>(dofs.rows, Size(batch + 1) * batch_size)];
    for (const Index* dof = dofs[Size(batch) * batch_size]; dof != end; ++dof) {
      require(*dof >= 0 && *dof < count, "no such function");
      if (owners_[*dof] < 0) owners_[*dof] = batch;
      earliest = std::min(earliest, owners_[*dof]);
    }
    earliest_owners_[batch] = earliest;
  }
  require(std::find(owners_.data(), owners_.data() + count, -1) == owners_.data() + count,
          "every function must belong to a cell");
}

bool DofMap::reaches(Size batch, const Share& share) const {
  return earliest_owners_[batch] < share.last &&
         std::any_of(
             dofs_[batch * batch_size], dofs_[std::min(cells(), (batch + 1) * batch_size)],
             [&](Index dof) { return share.owns(dof); });
}

// Shares that are even once the repeated batches are counted.
std::vector<Size> DofMap::balanced_bounds(int parts) const {
  const Size batches = earliest_owners_.size();
  std::vector<Size> repeated(parts + 1, 0), bounds(parts + 1, 0);
  for (int part = 0; part < parts; ++part) {
    const Size first = batches * part / parts, last = batches * (part + 1) / parts;
    repeated[part + 1] =
        repeated[part] + std::count_if(earliest_owners_.data() + last, earliest_owners_.data() + batches,
                                       [&](Index owner) { return owner >= first && owner < last; });
  }
  for (int part = 1; part <= parts; ++part)
    bounds[part] = std::clamp((batches + repeated[parts]) * part / parts - repeated[part], bounds[part - 1], batches);
  return bounds;
}

void DofMap::point_at(Size batch, ConstBlock block, const double* zeros, const double** rows) const {
  for (int lane = 0; lane < batch_size; ++lane) {
    const Size cell = batch * batch_size + lane;
    for (int i = 0; i < functions(); ++i)
      rows[i * batch_size + lane] = cell < cells() && dofs_[cell][i] < block.rows ? block[dofs_[cell][i]] : zeros;
  }
}

Basis::Basis(std::shared_ptr<const Rule> on, std::shared_ptr<const DofMap> numbering, ConstBlock reference_gradients,
             bool partition_of_unity)
    : rule(std::move(on)), dofs(std::move(numbering)), gradients(reference_gradients), sums_to_one(partition_of_unity) {
  require(dofs->cells() == rule->cells().size() && gradients.rows == rule->points() &&
              gradients.columns == dofs->functions() * rule->cells().dim(),
          "the basis does not fit the rule");
}

}  // namespace chaosfem
