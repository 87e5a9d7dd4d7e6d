// Refinement, topology and linear elements, on a square of triangles and a cube of tetrahedra.
#include <algorithm>
#include <cmath>
#include <memory>
#include <numeric>
#include <vector>

#include "check.h"
#include "fem/flux.h"
#include "kernels/fixture.h"
#include "mesh/bisection.h"
#include "mesh/locator.h"
#include "mesh/topology.h"

namespace {

struct Mesh {
  Matrix<double> points;
  Matrix<Index> cells;

  int dim() const { return int(points.columns); }
};

// A simplex for each order in which the axes can be walked from one corner to the opposite one.
Mesh unit_box(int dim) {
  Mesh mesh{Matrix<double>(Size(1) << dim, dim), Matrix<Index>(dim == 2 ? 2 : 6, dim + 1)};
  for (Size corner = 0; corner < mesh.points.rows; ++corner)
    for (int axis = 0; axis < dim; ++axis) mesh.points[corner][axis] = double((corner >> axis) & 1);
  std::vector<int> axes(dim);
  std::iota(axes.begin(), axes.end(), 0);
  for (Size cell = 0; cell < mesh.cells.rows; ++cell) {
    mesh.cells[cell][0] = 0;
    for (int step = 0; step < dim; ++step) mesh.cells[cell][step + 1] = mesh.cells[cell][step] | 1 << axes[step];
    std::next_permutation(axes.begin(), axes.end());
  }
  return mesh;
}

// Every third cell is halved twice, again and again, so that conformity must halve others.
Mesh refined_box(int dim) {
  Mesh mesh = unit_box(dim);
  for (int round = 0; round < 4; ++round) {
    Buffer<Index> times(mesh.cells.rows, 0);
    for (Size cell = 0; cell < mesh.cells.rows; cell += 3) times[cell] = 2;
    const Bisection bisection(mesh.points.view(), mesh.cells.view(), times.data());
    const Size cells_before = mesh.cells.rows;
    mesh = {bisection.points(), bisection.cells()};
    expect(mesh.cells.rows >= 2 * cells_before, "each marked cell becomes four");
  }
  return mesh;
}

// Row k holds the vertices of the facet that lies opposite vertex k.
Matrix<Index> local_facets(int dim) {
  Matrix<Index> facets(dim + 1, dim);
  for (int facet = 0; facet <= dim; ++facet)
    for (int k = 0; k < dim; ++k) facets[facet][k] = k < facet ? k : k + 1;
  return facets;
}

bool lies_on_boundary(const Mesh& mesh, Size cell, const Index* facet) {
  for (int axis = 0; axis < mesh.dim(); ++axis) {
    double sum = 0;
    for (int k = 0; k < mesh.dim(); ++k) sum += mesh.points[mesh.cells[cell][facet[k]]][axis];
    if (sum == 0 || sum == mesh.dim()) return true;
  }
  return false;
}

// Linear elements, with one point in the centre of each cell.
Basis linear_basis(const Mesh& mesh) {
  const int dim = mesh.dim();
  const Buffer<double> values(dim + 1, 1.0 / (dim + 1));
  Matrix<double> gradients = zero_block(1, (dim + 1) * dim);
  for (int axis = 0; axis < dim; ++axis) {
    gradients[0][axis] = -1;
    gradients[0][(axis + 1) * dim + axis] = 1;
  }
  const double weight = dim == 2 ? 1.0 / 2 : 1.0 / 6;
  const auto cells = std::make_shared<Cells>(mesh.points.view(), mesh.cells.view());
  const auto rule = std::make_shared<Rule>(cells, BatchRange{0, cells->batches()},
                                           ConstBlock{values.data(), 1, dim + 1}, gradients.view(), &weight);
  return {rule, std::make_shared<DofMap>(mesh.cells.view(), mesh.points.rows), gradients.view(), true};
}

}  // namespace

CHECK(refinement_leaves_no_hanging_vertex) {
  for (const int dim : {2, 3}) {
    const Mesh mesh = refined_box(dim);
    const Matrix<Index> local = local_facets(dim);
    const Entities facets = number_entities(mesh.cells.view(), local.view(), mesh.points.rows, {nullptr, 0, dim});
    for (Size cell = 0; cell < mesh.cells.rows; ++cell)
      for (int facet = 0; facet <= dim; ++facet) {
        const Index uses = facets.uses[facets.of_cells[cell][facet]][2];
        expect(uses == (lies_on_boundary(mesh, cell, local[facet]) ? 1 : 2), "only a boundary facet has one cell");
      }
  }
}

CHECK(a_refined_box_keeps_its_volume) {
  for (const int dim : {2, 3}) {
    const Buffer<double> measures = linear_basis(refined_box(dim)).rule->measures();
    expect_close(std::accumulate(measures.data(), measures.data() + measures.size(), 0.0), 1, "the volume");
  }
}

CHECK(a_linear_function_has_the_energy_of_its_gradient) {
  for (const int dim : {2, 3}) {
    const Mesh mesh = refined_box(dim);
    const Basis basis = linear_basis(mesh);
    const double gradient[3] = {1, -2, 3};
    Matrix<double> function = zero_block(mesh.points.rows, mode_group);
    for (Size node = 0; node < function.rows; ++node)
      function[node][0] = std::inner_product(gradient, gradient + dim, mesh.points[node], 0.0);
    const Matrix<Index> mean = total_degree_set(0, 0);
    const auto plan = std::make_shared<SweepPlan>(mean.view(), mean.view(), 0, Sweeps{}, 1000);
    const Multiplier identity(plan, {}, {}, nullptr, basis.rule->q_points());
    expect_close(gradient_norms(basis, identity, function.view())[0], dim == 2 ? 5 : 14, "the energy");
  }
}

CHECK(a_cell_is_found_from_its_centre) {
  for (const int dim : {2, 3}) {
    const Mesh mesh = refined_box(dim);
    const Size count = mesh.cells.rows;
    Matrix<double> centres = zero_block(count, dim);
    for (Size cell = 0; cell < count; ++cell)
      for (int vertex = 0; vertex <= dim; ++vertex)
        for (int axis = 0; axis < dim; ++axis)
          centres[cell][axis] += mesh.points[mesh.cells[cell][vertex]][axis] / (dim + 1);
    Buffer<Index> found(count, -1);
    Matrix<double> reference(count, dim);
    const Locator locator(std::make_shared<Cells>(mesh.points.view(), mesh.cells.view()));
    locator.locate(centres.view(), found.data(), reference.view());
    for (Size cell = 0; cell < count; ++cell) {
      expect(found[cell] == cell, "the cell is found");
      expect_close(reference[cell][0], 1.0 / (dim + 1), "a reference coordinate");
    }
  }
}
