#include "mesh/topology.h"

#include <array>
#include <limits>
#include <numeric>

#include "base/parallel.h"

namespace chaosfem {

Entities number_entities(View<const Index> cells, View<const Index> local, Size vertex_count,
                         View<const Index> queries) {
  const Size width = local.columns, use_count = cells.rows * local.rows, total = use_count + queries.rows;
  require(width >= 2 && width <= 4 && (queries.rows == 0 || queries.columns == width), "unknown kind of entity");
  require(total < std::numeric_limits<Index>::max(), "the mesh has too many cells");
  require_in_range(local, cells.columns, "no such local vertex");
  require_in_range(cells, vertex_count, "no such vertex");
  require_in_range(queries, vertex_count, "no such vertex");

  // Items go into buckets by their lowest vertex, and are matched by the others.
  struct Item {
    std::array<Index, 3> others;
    Index use;
  };
  const auto for_each_item = [&](auto visit) {
    const auto sorted = [&](auto vertex, Size use) {
      std::array<Index, 4> v{};
      for (Size k = 0; k < width; ++k) {
        v[k] = vertex(k);
        for (Size l = k; l > 0; --l) {
          const Index low = std::min(v[l - 1], v[l]), high = std::max(v[l - 1], v[l]);
          v[l - 1] = low, v[l] = high;
        }
      }
      visit(v[0], Item{{v[1], v[2], v[3]}, Index(use)});
    };
    for (Size cell = 0; cell < cells.rows; ++cell)
      for (Size e = 0; e < local.rows; ++e)
        sorted([&](Size k) { return cells[cell][local[e][k]]; }, cell * local.rows + e);
    for (Size q = 0; q < queries.rows; ++q) sorted([&](Size k) { return queries[q][k]; }, use_count + q);
  };
  Buffer<Index> starts(vertex_count + 2, 0), firsts(vertex_count + 1, 0);
  for_each_item([&](Index lowest, const Item&) { ++starts[lowest + 2]; });
  std::partial_sum(starts.data(), starts.data() + starts.size(), starts.data());
  Buffer<Item> items(total);
  for_each_item([&](Index lowest, const Item& item) { items[starts[lowest + 1]++] = item; });

  const auto differ = [](const Item& a, const Item& b) {
    return ((a.others[0] ^ b.others[0]) | (a.others[1] ^ b.others[1]) | (a.others[2] ^ b.others[2])) != 0;
  };
  parallel_for(vertex_count, 512, [&](Size first, Size last) {
    for (Size vertex = first; vertex < last; ++vertex) {
      Item *begin = &items[starts[vertex]], *end = &items[starts[vertex + 1]];
      std::sort(begin, end, [](const Item& a, const Item& b) {
        return std::tie(a.others[0], a.others[1], a.others[2], a.use) <
               std::tie(b.others[0], b.others[1], b.others[2], b.use);
      });
      for (const Item* item = begin; item != end; ++item)
        firsts[vertex + 1] += item->use < use_count && (item == begin || differ(item[-1], *item));
    }
  });
  std::partial_sum(firsts.data(), firsts.data() + firsts.size(), firsts.data());

  Entities result{{cells.rows, local.rows}, {firsts[vertex_count], 3}, Buffer<Index>(queries.rows)};
  parallel_for(vertex_count, 512, [&](Size first, Size last) {
    for (Size vertex = first; vertex < last; ++vertex)
      for (Index k = starts[vertex], next = firsts[vertex], entity = -1; k < starts[vertex + 1]; ++k) {
        const Index use = items[k].use;
        if (k == starts[vertex] || differ(items[k - 1], items[k])) {
          entity = use < use_count ? next++ : -1;
          if (entity >= 0) result.uses[entity][0] = use, result.uses[entity][2] = 0;
        }
        if (use < use_count) {
          result.of_cells.values[use] = entity;
          result.uses[entity][1] = use, ++result.uses[entity][2];
        } else {
          result.found[use - use_count] = entity;
        }
      }
  });
  return result;
}

namespace {

// Moves bit k of the value to bit k * dim.
std::uint64_t spread_bits(std::uint64_t value, int dim) {
  static const auto tables = [] {
    std::array<std::array<std::uint32_t, 256>, 2> spread{};
    for (int byte = 0; byte < 256; ++byte)
      for (int bit = 0; bit < 8; ++bit)
        for (int d = 2; d <= 3; ++d) spread[d - 2][byte] |= std::uint32_t(byte >> bit & 1) << (bit * d);
    return spread;
  }();
  std::uint64_t result = 0;
  for (int shift = 0; value; value >>= 8, shift += 8 * dim)
    result |= std::uint64_t(tables[dim - 2][value & 255]) << shift;
  return result;
}

}  // namespace

Buffer<Index> spatial_order(ConstBlock points, View<const Index> cells) {
  const int dim = int(points.columns);
  require((dim == 2 || dim == 3) && cells.rows > 0, "the mesh must have cells in two or three dimensions");
  double low[3], extent = 0;
  for (int a = 0; a < dim; ++a) {
    double high = low[a] = points[0][a];
    for (Size p = 0; p < points.rows; ++p) low[a] = std::min(low[a], points[p][a]), high = std::max(high, points[p][a]);
    extent = std::max(extent, high - low[a]);
  }
  require(extent > 0, "the mesh has no extent");
  const double resolution = double((std::uint64_t(1) << (63 / dim)) - 1);

  struct Keyed {
    std::uint64_t key;
    Index cell;
    bool operator<(const Keyed& other) const { return key < other.key || (key == other.key && cell < other.cell); }
  };
  Buffer<Keyed> keyed(cells.rows);
  const Size run = std::max<Size>(1024, (cells.rows + 15) / 16);
  parallel_for(cells.rows, run, [&](Size first, Size last) {
    require_in_range({cells[first], last - first, cells.columns}, points.rows, "no such vertex");
    for (Size cell = first; cell < last; ++cell) {
      keyed[cell] = {0, Index(cell)};
      for (int a = 0; a < dim; ++a) {
        double sum = 0;
        for (Size v = 0; v < cells.columns; ++v) sum += points[cells[cell][v]][a] - low[a];
        keyed[cell].key |= spread_bits(std::uint64_t(sum / cells.columns / extent * resolution), dim) << a;
      }
    }
    std::sort(&keyed[first], &keyed[last]);
  });
  for (Size merged = run; merged < cells.rows; merged *= 2)
    parallel_for(cells.rows, 2 * merged, [&](Size first, Size last) {
      std::inplace_merge(&keyed[first], &keyed[std::min(first + merged, last)], &keyed[last]);
    });
  Buffer<Index> order(cells.rows);
  for (Size k = 0; k < cells.rows; ++k) order[k] = keyed[k].cell;
  return order;
}

Renumbering renumber_nodes(View<const Index> cells, const Index* order, const bool* fixed, Size node_count) {
  require_in_range({order, cells.rows, 1}, cells.rows, "no such cell");
  Renumbering result{{cells.rows, cells.columns}, Buffer<Index>(node_count, -1), {}, 0};
  parallel_for(cells.rows, 2048, [&](Size first, Size last) {
    for (Size k = first; k < last; ++k) std::copy_n(cells[order[k]], cells.columns, result.cells[k]);
    require_in_range({result.cells[first], last - first, cells.columns}, node_count, "no such node");
  });
  std::vector<Index> met[2];
  met[0].reserve(node_count);
  Buffer<Index>& nodes = result.cells.values;
  for (Size k = 0; k < nodes.size(); ++k)
    if (result.new_of[nodes[k]] < 0) result.new_of[nodes[k]] = 0, met[fixed[nodes[k]]].push_back(nodes[k]);
  result.free_count = Size(met[0].size());
  met[0].insert(met[0].end(), met[1].begin(), met[1].end());
  result.old_of = Buffer<Index>(met[0].data(), Size(met[0].size()));
  for (Index k = 0; k < result.old_of.size(); ++k) result.new_of[result.old_of[k]] = k;
  parallel_for(nodes.size(), 8192, [&](Size first, Size last) {
    for (Size k = first; k < last; ++k) nodes[k] = result.new_of[nodes[k]];
  });
  return result;
}

Buffer<Index> connected_parts(View<const Index> cells, Size vertex_count) {
  require_in_range(cells, vertex_count, "no such vertex");
  Buffer<Index> roots(vertex_count);
  std::iota(roots.data(), roots.data() + vertex_count, 0);
  const auto root_of = [&](Index vertex) {
    while (roots[vertex] != vertex) vertex = roots[vertex] = roots[roots[vertex]];
    return vertex;
  };
  for (Size cell = 0; cell < cells.rows; ++cell)
    for (Size v = 1; v < cells.columns; ++v) {
      const Index a = root_of(cells[cell][0]), b = root_of(cells[cell][v]);
      roots[std::max(a, b)] = std::min(a, b);
    }
  for (Index vertex = 0; vertex < vertex_count; ++vertex) roots[vertex] = roots[roots[vertex]];
  return roots;
}

}  // namespace chaosfem
