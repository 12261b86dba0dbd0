// The low-rank matmul, for the encoder that runs it between its other stages.
#pragma once

#include "simd/real.h"

namespace tsfast {

void lowrank_bin_matmul_forward(DenseIn<5> spec, DenseIn<3> mix, DenseRealIn<5> basis,
                                bool real_edges, bool bfloat16, DenseOut<5> y);

}  // namespace tsfast
