// The table of kernels, compiled once for each CHAOSFEM_INSTRUCTION_SET. Nothing else here has external linkage.
#include "facet_moves.h"
#include "flux.h"
#include "lane_assembly.h"
#include "lane_lu.h"
#include "lane_multigrid.h"
#include "lane_noise.h"
#include "lane_water_table.h"
#include "local_matrices.h"
#include "modes.h"
#include "products.h"

#define CHAOSFEM_QUOTE(name) #name
#define CHAOSFEM_NAME(name) CHAOSFEM_QUOTE(name)

namespace chaosfem::kernels::CHAOSFEM_INSTRUCTION_SET {

extern const Table table = {CHAOSFEM_NAME(CHAOSFEM_INSTRUCTION_SET),
                            flux_product,
                            gradient_norms,
                            bubble_norms,
                            element_matrices,
                            q_point_measures,
                            multiply_points,
                            kronecker_slice,
                            combine_rows,
                            solve_bands,
                            dense_product,
                            wave_modes,
                            spline_modes,
                            value_range,
                            add_series,
                            white_noise,
                            field_draws,
                            stiffness_draws,
                            lane_product,
                            solve_draws,
                            solve_unsymmetric,
                            water_table_flows,
                            water_table_slopes,
                            add_coupling_slopes,
                            flux_step};

}  // namespace chaosfem::kernels::CHAOSFEM_INSTRUCTION_SET
