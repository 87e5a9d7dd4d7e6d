// In how many draws each of some points lies within a polygon.
//
// Points with the same y form a *row*. The edges that cross a row cut it into stretches, and those around which the
// polygons wind anticlockwise are inside. So a draw costs as much as its edges cross rows, however long those are.
#pragma once

#include "base/buffer.h"

namespace chaosfem::tracking {

// The `points` (points, 2) are sorted by y, and then by x. Polygon k has the `vertices` (vertices, 2) from starts[k] up
// to starts[k + 1]. Each draw has `per_draw` polygons in a row, which may overlap.
Buffer<Index> count_covering(ConstBlock points, ConstBlock vertices, View<const Size> starts, Size per_draw);

}  // namespace chaosfem::tracking
