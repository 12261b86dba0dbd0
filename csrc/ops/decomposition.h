// The moving average's two directions, for kernels that apply it to a weight.
#pragma once

#include "simd/vec.h"

namespace tsfast {

void series_decompose_forward(In<3> x, Index window, Out<3> seasonal, Out<3> trend);

// Of x it reads only the sizes.
void series_decompose_backward(In<3> x, Index window, In<3> dseasonal, In<3> dtrend, Out<3> dx);

}  // namespace tsfast
