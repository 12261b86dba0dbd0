// A large matmul on all threads, for factors with any strides.
#pragma once

#include "simd/gemm.h"

namespace tsfast {

// The columns of b that `gemm` takes in one sweep. Packed weights are cut into panels this wide.
constexpr Index kPanelWidth = (kRegisters == 32 ? 4 : 3) * kLanes;

// c = a · b + bias. The bias is one row, or null. No factor may be empty. With `may_round` the
// factors are rounded to bfloat16, where that is faster.
void matmul(const RealIn<2>& a, const RealIn<2>& b, const float* bias, const DenseRealOut<2>& c,
            bool may_round);

inline RealIn<2> transposed(const RealIn<2>& x) {
  return {x.data, {x.size[1], x.size[0]}, {x.stride[1], x.stride[0]}};
}

}  // namespace tsfast
