// The moving average's two directions, for kernels that apply it to a weight.
#pragma once

#include "simd/real.h"

namespace tsfast {

void series_decompose_forward(RealIn<3> x, Index window, RealOut<3> seasonal, RealOut<3> trend);

// Of x it reads only the sizes.
void series_decompose_backward(RealIn<3> x, Index window, RealIn<3> dseasonal, RealIn<3> dtrend,
                               RealOut<3> dx);

}  // namespace tsfast
