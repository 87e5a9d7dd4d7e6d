#include "fem/kronecker.h"

#include <numeric>
#include <tuple>

#include "base/dispatch.h"

namespace chaosfem {

void KroneckerOperator::arrange_rows(const SparseMatrix& pattern) {
  constexpr Size window = 32 * batch_size;  // rows are sorted by length only nearby, to keep their locality
  slices_.resize((size_ + batch_size - 1) / batch_size);
  const auto length = [&](Index row) { return row < size_ ? int(pattern.starts[row + 1] - pattern.starts[row]) : 0; };
  parallel_for(Size(slices_.size()) * batch_size, window, [&](Size first, Size last) {
    Index rows[window];
    std::iota(rows, rows + (last - first), Index(first));
    std::stable_sort(rows, rows + (last - first), [&](Index a, Index b) { return length(a) > length(b); });
    for (Size k = first; k < last; k += batch_size) {
      std::copy_n(rows + (k - first), batch_size, slices_[k / batch_size].rows);
      slices_[k / batch_size].width = length(rows[k - first]);
    }
  });
}

KroneckerOperator::KroneckerOperator(const SparseMatrix& pattern, ConstBlock values, const TripleProducts& products)
    : size_(pattern.rows),
      inputs_(products.columns),
      outputs_(products.rows),
      term_starts_(values.columns + 1, 0),
      couplings_(products.couplings) {
  require(values.rows == pattern.nonzeros() && values.columns == products.gammas.size(),
          "the values do not fit the pattern and the products");
  std::stable_sort(couplings_.begin(), couplings_.end(), [](const auto& a, const auto& b) {
    return std::tie(a.term, a.column) < std::tie(b.term, b.column);
  });
  for (const kernels::Coupling& coupling : couplings_) ++term_starts_[coupling.term + 1];
  std::partial_sum(term_starts_.begin(), term_starts_.end(), term_starts_.begin());

  arrange_rows(pattern);
  find_terms(pattern, values);
  copy_values(pattern, values);
}

// The non-zeros of a row. The rows that fill the last slice have none.
std::pair<Size, Size> KroneckerOperator::extent(const SparseMatrix& pattern, Index row) const {
  return row < size_ ? std::pair(pattern.starts[row], pattern.starts[row + 1]) : std::pair<Size, Size>();
}

void KroneckerOperator::find_terms(const SparseMatrix& pattern, ConstBlock values) {
  terms_ = Matrix<Index>(slices_.size(), values.columns);
  parallel_for(slices_.size(), grain_for(64 * values.columns), [&](Size first, Size last) {
    for (Size s = first; s < last; ++s) {
      // The row first holds a flag for each term, and is then compacted to the numbers of those that are set.
      Index* terms = terms_[s];
      std::fill_n(terms, values.columns, 0);
      for (const Index row : slices_[s].rows)
        for (auto [k, end] = extent(pattern, row); k < end; ++k)
          for (Size term = 0; term < values.columns; ++term) terms[term] |= values[k][term] != 0;
      slices_[s].term_count = 0;
      for (Index term = 0; term < values.columns; ++term)
        if (terms[term]) terms[slices_[s].term_count++] = term;
    }
  });
}

void KroneckerOperator::copy_values(const SparseMatrix& pattern, ConstBlock values) {
  Size column_count = 0;
  Size value_count = 0;
  for (Slice& slice : slices_) {
    slice.first_column = column_count;
    slice.first_value = value_count;
    column_count += slice.width * batch_size;
    value_count += Size(slice.term_count) * slice.width * batch_size;
  }
  columns_ = Buffer<Index>(column_count);
  values_ = Buffer<double>(value_count);
  parallel_for(slices_.size(), grain_for(64 * values.columns), [&](Size first, Size last) {
    for (Size s = first; s < last; ++s) {
      const Slice& slice = slices_[s];
      for (int lane = 0; lane < batch_size; ++lane) {
        const auto [begin, end] = extent(pattern, slice.rows[lane]);
        for (int n = 0; n < slice.width; ++n) {
          const bool held = begin + n < end;
          columns_[slice.first_column + n * batch_size + lane] = held ? pattern.indices[begin + n] : Index(size_);
          for (Size t = 0; t < slice.term_count; ++t)
            values_[slice.first_value + (t * slice.width + n) * batch_size + lane] =
                held ? values[begin + n][terms_[s][t]] : 0;
        }
      }
    }
  });
}

void KroneckerOperator::apply(ConstBlock input, Block output, bool add) const {
  require(input.rows <= size_ && output.rows <= size_ && input.columns == padded(inputs_) &&
              output.columns == padded(outputs_),
          "the blocks do not fit the operator");
  const Buffer<double> zeros(input.columns, 0.0);
  parallel_workers(slices_.size(), grain_for(8 * (Size(couplings_.size()) + 16)), [&] {
    return [&, workspace = Workspace(), discarded = Buffer<double>(output.columns, 0.0),
            from = std::vector<const double*>()](Size first, Size last) mutable {
      for (Size s = first; s < last; ++s) {
        const Slice& slice = slices_[s];
        double* to[batch_size];
        for (int lane = 0; lane < batch_size; ++lane) {
          to[lane] = slice.rows[lane] < output.rows ? output[slice.rows[lane]] : discarded.data();
          if (!add) std::fill_n(to[lane], output.columns, 0.0);
        }
        from.resize(slice.width * batch_size);
        for (std::size_t k = 0; k < from.size(); ++k) {
          const Index column = columns_[slice.first_column + k];
          from[k] = column < input.rows ? input[column] : zeros.data();
        }
        const kernels::KroneckerSlice task{slice.width,
                                           inputs_,
                                           outputs_,
                                           slice.term_count,
                                           terms_[s],
                                           values_.data() + slice.first_value,
                                           term_starts_.data(),
                                           couplings_.data(),
                                           from.data(),
                                           to};
        workspace.run([&](kernels::Scratch scratch) { return kernel().kronecker_slice(task, scratch); });
      }
    };
  });
}

}  // namespace chaosfem
