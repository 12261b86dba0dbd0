// A large matmul on all threads, for factors with any strides and in any precision.
#pragma once

#include "simd/words.h"

namespace tsfast {

// The columns of b that a register tile takes in one sweep. Packed weights are cut into such
// panels.
constexpr Index kPanelWidth = (kRegisters == 32 ? 4 : 3) * kLanes;

// c = a · b + bias. The bias is one row, or null. No factor may be empty. With `may_round` the
// factors are rounded to bfloat16, where that is faster.
void matmul(const RealIn<2>& a, const RealIn<2>& b, const float* bias, const DenseRealOut<2>& c,
            bool may_round);

}  // namespace tsfast
