// Threaded arithmetic on whole blocks. BLAS is avoided, since its idle threads spin on our cores.
#pragma once

#include "base/buffer.h"

namespace chaosfem {

double dot(ConstBlock a, ConstBlock b);
// The dot product of each column.
Buffer<double> column_dots(ConstBlock a, ConstBlock b);
// y = a x + b y; with b = 0, y need not be initialised
void combine(double a, ConstBlock x, double b, Block y);
// r -= step w, and returns r . r
double update_residual(double step, ConstBlock w, Block r);
// x += step p, and then p = z + keep p
void update_direction(double step, double keep, ConstBlock z, Block p, Block x);
void fill_zero(Block block);
// output[r][c] = input[rows[r]][c], with zero in further columns and for negative rows
void take_rows(ConstBlock input, const Index* rows, Block output);
// Copies as many columns as both have, from column `source` on to column `target` on.
void copy_columns(ConstBlock input, Size source, Block output, Size target);
// c = a b; the columns of b are a multiple of mode_group
void dense_product(ConstBlock a, ConstBlock b, Block c);

}  // namespace chaosfem
