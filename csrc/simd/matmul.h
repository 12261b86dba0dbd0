// A large matmul on all threads, for factors with any strides.
#pragma once

#include "simd/gemm.h"

namespace tsfast {

// The columns of b that `gemm` takes in one sweep. Packed weights are cut into panels this wide.
constexpr Index kPanelWidth = (kRegisters == 32 ? 4 : 3) * kLanes;

// c = a · b + bias. The bias is one row, or null. No factor may be empty.
void matmul(const In<2>& a, const In<2>& b, const float* bias, const DenseOut<2>& c);

inline In<2> transposed(const In<2>& x) {
  return {x.data, {x.size[1], x.size[0]}, {x.stride[1], x.stride[0]}};
}

}  // namespace tsfast
