// The product's kernel, compiled for floats.
#define CHAOSFEM_SINGLE
#include "kernels/flux.h"

extern const chaosfem::kernels::FluxKernel<float> single_flux_product = chaosfem::kernels::flux_product;
