// The low-rank matmul, for the encoder that runs it between its other stages.
#pragma once

#include "abi/export.h"

namespace tsfast {

void lowrank_bin_matmul_forward(DenseIn<5> spec, DenseIn<3> mix, DenseIn<5> basis, bool real_edges,
                                DenseOut<5> y);

}  // namespace tsfast
