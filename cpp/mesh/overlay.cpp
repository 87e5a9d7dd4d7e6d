#include "mesh/overlay.h"

#include <Eigen/Dense>

namespace chaosfem {
namespace {

// A piece below this share of what was cut stems from rounding, where two meshes have a facet in common.
constexpr double sliver = 1e-7;
// A barycentric coordinate below this is zero, so that a facet on the data's boundary counts as inside.
constexpr double on_facet = 1e-9;

using Point = Eigen::Vector3d;

// Coordinates are relative to the first vertex of the place, so that map coordinates cost no digits.
struct Simplex {
  int size = 0;
  std::array<Point, 4> vertices;

  // The edges from the first vertex as columns, followed by zeros.
  Eigen::Matrix3d edges() const {
    Eigen::Matrix3d result = Eigen::Matrix3d::Zero();
    for (int v = 1; v < size; ++v) result.col(v - 1) = vertices[v] - vertices[0];
    return result;
  }
  double measure() const {
    const Eigen::Matrix3d e = edges();
    if (size == 2) return e.col(0).norm();
    return size == 3 ? e.col(0).cross(e.col(1)).norm() / 2 : std::abs(e.determinant()) / 6;
  }
  Point centroid() const { return vertices[0] + edges().rowwise().sum() / size; }
};

// The barycentric coordinates of a triangle in the plane, or of a tetrahedron.
class Barycentric {
 public:
  explicit Barycentric(const Simplex& simplex) : size(simplex.size), origin_(simplex.vertices[0]) {
    Eigen::Matrix3d edges = simplex.edges();
    if (size == 3) edges(2, 2) = 1;
    inverse_ = edges.inverse();
  }
  double at(const Point& x, int vertex) const {
    return vertex ? inverse_.row(vertex - 1).dot(x - origin_) : 1 - (inverse_ * (x - origin_)).sum();
  }
  const int size;

 private:
  Point origin_;
  Eigen::Matrix3d inverse_;
};

using Heights = std::array<double, 4>;

template <class Visit>
void clip(const Simplex& subject, const Barycentric& clipper, int first, const Visit& visit);

// `heights` holds the coordinate `first` at the subject's vertices. An edge on which it changes sign is cut at the
// zero, which gives two simplices with fewer such edges.
template <class Visit>
void clip_at_facet(const Simplex& subject, const Heights& heights, const Barycentric& clipper, int first,
                   const Visit& visit) {
  const auto [low, high] = std::minmax_element(heights.begin(), heights.begin() + subject.size);
  if (*low >= 0) return clip(subject, clipper, first + 1, visit);
  if (!(*high > 0)) return;

  const Size inner = high - heights.begin();
  const Size outer = low - heights.begin();
  const Point edge = subject.vertices[outer] - subject.vertices[inner];
  const Point crossing = subject.vertices[inner] + edge * (*high / (*high - *low));
  for (const Size replaced : {outer, inner}) {
    Simplex part = subject;
    Heights part_heights = heights;
    part.vertices[replaced] = crossing;
    part_heights[replaced] = 0;
    clip_at_facet(part, part_heights, clipper, first, visit);
  }
}

// Calls visit(simplex) for simplices that fill the part of `subject` where the clipper's coordinates from `first` on
// are not negative.
template <class Visit>
void clip(const Simplex& subject, const Barycentric& clipper, int first, const Visit& visit) {
  if (first == clipper.size) return visit(subject);
  Heights heights{};
  for (int v = 0; v < subject.size; ++v) {
    const double height = clipper.at(subject.vertices[v], first);
    heights[v] = std::abs(height) > on_facet ? height : 0;
  }
  clip_at_facet(subject, heights, clipper, first, visit);
}

// Cuts one place after another.
class Cutter {
 public:
  Cutter(ConstBlock points, const std::vector<DataMesh>& meshes) : points_(points), meshes_(meshes) {}

  void cut(Index place, View<const Index> places, View<const Index> simplices, std::vector<Piece>& pieces) {
    const Index* vertices = places[place];
    if (!may_vary(vertices, places.columns)) return;
    place_ = place;
    origin_ = point(vertices[0]);
    first_cells_.assign(meshes_.size(), -1);
    varies_ = false;
    const std::size_t earlier = pieces.size();
    for (Size row = 0; row < simplices.rows; ++row) {
      Simplex simplex{int(simplices.columns), {}};
      for (int v = 0; v < simplex.size; ++v) simplex.vertices[v] = point(vertices[simplices[row][v]]) - origin_;
      cut_by(0, simplex, pieces);
    }
    if (!varies_) pieces.resize(earlier);
  }

 private:
  Point point(Index vertex) const {
    Point x = Point::Zero();
    std::copy_n(points_[vertex], points_.columns, x.data());
    return x;
  }

  static bool differ(const DataMesh& mesh, Index first, Index second) {
    return !std::equal(mesh.values[first], mesh.values[first] + mesh.values.columns, mesh.values[second]);
  }

  static std::vector<Index> cells_near(const DataMesh& mesh, const Eigen::AlignedBox3d& box) {
    return mesh.locator->cells_near(box.min().data(), box.max().data());
  }

  // A quick test, which spares cutting the cells of a refinement of the data's mesh, and those far from any jump.
  bool may_vary(const Index* vertices, Size count) const {
    Eigen::AlignedBox3d box;
    for (Size v = 0; v < count; ++v) box.extend(point(vertices[v]));
    return std::any_of(meshes_.begin(), meshes_.end(), [&](const DataMesh& mesh) {
      const std::vector<Index> near = cells_near(mesh, box);
      const auto differs = [&](Index cell) { return differ(mesh, cell, near[0]); };
      const auto holds_place = [&](Index cell) {
        return std::all_of(vertices, vertices + count, [&](Index v) { return mesh.locator->holds(cell, points_[v]); });
      };
      return std::any_of(near.begin(), near.end(), differs) && std::none_of(near.begin(), near.end(), holds_place);
    });
  }

  Simplex part_of(const DataMesh& mesh, Index cell, Size row) const {
    const Cells& cells = mesh.locator->cells();
    Simplex simplex{int(mesh.simplices.columns), {}};
    for (int v = 0; v < simplex.size; ++v) {
      const int corner = mesh.simplices[row][v];
      simplex.vertices[v].setZero();
      for (int a = 0; a < cells.dim(); ++a)
        simplex.vertices[v][a] = cells.corner(cell, 0, a) - origin_[a] + (corner ? cells.corner(cell, corner, a) : 0);
    }
    return simplex;
  }

  // By the meshes from `depth` on. What lies in one cell of the last mesh is joined into one piece.
  void cut_by(std::size_t depth, const Simplex& simplex, std::vector<Piece>& pieces) {
    const DataMesh& mesh = meshes_[depth];
    const bool is_last = depth + 1 == meshes_.size();
    const double whole = simplex.measure();
    Eigen::AlignedBox3d box;
    for (int v = 0; v < simplex.size; ++v) box.extend(simplex.vertices[v] + origin_);

    bool is_met = false;
    for (const Index cell : cells_near(mesh, box)) {
      poll_interrupt_now_and_then(cell);
      double measure = 0;
      Point moment = Point::Zero();
      for (Size row = 0; row < mesh.simplices.rows; ++row) {
        const Simplex other = part_of(mesh, cell, row);
        // Clipping the smaller of the two gives fewer fragments.
        const bool is_smaller = other.size == simplex.size && other.measure() < whole;
        const Simplex& subject = is_smaller ? other : simplex;
        const double least = sliver * subject.measure();
        clip(subject, Barycentric(is_smaller ? simplex : other), 0, [&](const Simplex& fragment) {
          const double own = fragment.measure();
          if (!(own > least)) return;
          measure += own;
          moment += own * fragment.centroid();
          if (!is_last) cut_by(depth + 1, fragment, pieces);
        });
      }
      if (!measure) continue;
      is_met = true;
      if (first_cells_[depth] < 0) first_cells_[depth] = cell;
      varies_ = varies_ || differ(mesh, cell, first_cells_[depth]);
      if (is_last) pieces.push_back(piece(measure, moment / measure));
    }
    // Data may be given on a mesh of one region only.
    if (!is_met && is_last) pieces.push_back(piece(whole, simplex.centroid()));
    if (!is_met && !is_last) cut_by(depth + 1, simplex, pieces);
  }

  Piece piece(double measure, const Point& centroid) const {
    const Point x = origin_ + centroid;
    return {place_, measure, {x[0], x[1], x[2]}};
  }

  ConstBlock points_;
  const std::vector<DataMesh>& meshes_;
  Index place_ = 0;
  Point origin_ = Point::Zero();
  std::vector<Index> first_cells_;  // of each mesh, the first cell that the place met
  bool varies_ = false;
};

}  // namespace

std::vector<Piece> overlay(ConstBlock points, View<const Index> places, View<const Index> simplices,
                           const std::vector<DataMesh>& meshes) {
  require_in_range(places, points.rows, "no such point");
  require_in_range(simplices, places.columns, "no such vertex");
  require(simplices.columns >= 2 && simplices.columns <= points.columns + 1, "these are no simplices");
  for (const DataMesh& mesh : meshes) {
    const Cells& cells = mesh.locator->cells();
    require(cells.dim() == points.columns && mesh.values.rows == cells.size(), "the data does not fit");
    require(mesh.simplices.columns == cells.dim() + 1, "these are no simplices");
    require_in_range(mesh.simplices, cells.vertices(), "no such vertex");
  }

  constexpr Size grain = 64;
  std::vector<std::vector<Piece>> chunks(chunk_count(places.rows, grain));
  parallel_for(places.rows, grain, [&](Size first, Size last) {
    Cutter cutter(points, meshes);
    for (Size place = first; place < last; ++place) cutter.cut(Index(place), places, simplices, chunks[first / grain]);
  });
  std::vector<Piece> pieces;
  for (const auto& chunk : chunks) pieces.insert(pieces.end(), chunk.begin(), chunk.end());
  return pieces;
}

}  // namespace chaosfem
