#include "tracking/reference_cell.h"

namespace chaosfem::tracking {

ReferenceCell::ReferenceCell(ConstBlock vertices, ConstBlock normals)
    : dim_(int(vertices.columns)),
      vertex_count_(int(vertices.rows)),
      facet_count_(int(normals.rows)),
      far_count_(facet_count_ - dim_) {
  require((dim_ == 2 || dim_ == 3) && normals.columns == dim_, "unknown cell type");
  const bool is_simplex = vertex_count_ == dim_ + 1 && facet_count_ == dim_ + 1;
  const bool is_cube = vertex_count_ == 1 << dim_ && facet_count_ == 2 * dim_;
  require(is_simplex || is_cube, "unknown cell type");

  for (int v = 0; v < vertex_count_; ++v) vertices_[v] = point_from(vertices[v], dim_);
  for (int facet = 0; facet < facet_count_; ++facet) {
    normals_[facet] = point_from(normals[facet], dim_);
    offsets_[facet] = dot(normals_[facet], vertices_[0]);
    for (int v = 1; v < vertex_count_; ++v)
      offsets_[facet] = std::max(offsets_[facet], dot(normals_[facet], vertices_[v]));
  }
  for (int v = 0; v < vertex_count_; ++v) {
    int found = 0;
    for (int facet = 0; facet < facet_count_ && found < far_count_; ++facet)
      if (depth(facet, vertices_[v]) > 0.5) far_facets_[v][found++] = facet;
    require(found == far_count_, "the normals do not fit the vertices");
  }
}

template <int vertex_count, int facet_count, int far_count>
ReferenceCell::Weights ReferenceCell::weights_with(const Point& point, int facet) const {
  std::array<double, facet_count> depths;
  for (int each = 0; each < facet_count; ++each) depths[each] = (each != facet) * std::max(depth(each, point), 0.0);

  Weights weights{};
  double sum = 0;
  for (int v = 0; v < vertex_count; ++v) {
    weights[v] = 1;
    for (int k = 0; k < far_count; ++k) weights[v] *= depths[far_facets_[v][k]];
    sum += weights[v];
  }
  for (int v = 0; v < vertex_count; ++v) weights[v] /= sum;
  return weights;
}

ReferenceCell::Weights ReferenceCell::weights(const Point& point, int facet) const {
  if (dim_ == 2) return far_count_ == 1 ? weights_with<3, 3, 1>(point, facet) : weights_with<4, 4, 2>(point, facet);
  return far_count_ == 1 ? weights_with<4, 4, 1>(point, facet) : weights_with<8, 6, 3>(point, facet);
}

ReferenceCell::Weights ReferenceCell::shape_function(int vertex) const {
  Weights terms{1};
  for (int k = 0; k < far_count_; ++k) {
    const int facet = far_facets_[vertex][k];
    Weights product{};
    for (int term = 0; term < most_vertices; ++term) {
      product[term] += offsets_[facet] * terms[term];
      for (int axis = 0; axis < dim_; ++axis) product[term | 1 << axis] -= normals_[facet][axis] * terms[term];
    }
    terms = product;
  }
  return terms;
}

Point ReferenceCell::arm_towards(int facet, const Point& point) const {
  if (far_count_ > 1) return (1 - depth(facet, point)) * normals_[facet];
  int far = 0;
  while (far_facets_[far][0] != facet) ++far;
  return (point - vertices_[far]).with_clock(0);
}

Point ReferenceCell::point(const Weights& weights) const {
  Point point{};
  for (int v = 0; v < vertex_count_; ++v) point += weights[v] * vertices_[v];
  return point;
}

}  // namespace chaosfem::tracking
