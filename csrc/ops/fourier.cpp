// The real part of the 2-D DFT of many small matrices, one matrix in each lane. The rows' real FFTs
// give half the columns, and symmetry gives the rest: Y[n, -k] = Y[-n, k]. It is its own adjoint.
#include "encoder.h"
#include "simd/fft.h"
#include "simd/parallel.h"
#include "simd/tile.h"

namespace tsfast {

void fourier_mix_forward(Merged<const Real, 3> x, Merged<Real, 3> y) {
  const Index rows = x.size[1], columns = x.size[2], size = rows * columns;
  const RealIn<3> input{x.data, {x.size[0], size, 1}, {size, 1, 1}};
  const RealOut<3> output{y.data, input.size, input.stride};
  Team(Tile::count_in(input), 40 * size).run([&](const Share& share) {
    RealFft across(columns), down(rows);
    Scratch values(size), half(2 * across.bins * rows), bins(4 * down.bins);
    const Spectrum of_real{bins}, of_imaginary{bins + 2 * down.bins};
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(input, i);
      tile.load(input, values);
      for (Index n = 0; n < rows; ++n) across.forward(values + n * columns, {half + n, rows});
      for (Index k = 0; k < across.bins; ++k) {
        down.forward(half + 2 * k * rows, of_real);
        down.forward(half + (2 * k + 1) * rows, of_imaginary);
        for (Index n = 0, mirror_k = k ? columns - k : 0; n < down.bins; ++n) {
          const Index mirror_n = n ? rows - n : 0;
          const Vec even = of_real[n].re, odd = of_imaginary[n].im;
          values[n * columns + k] = values[mirror_n * columns + mirror_k] = even - odd;
          values[mirror_n * columns + k] = values[n * columns + mirror_k] = even + odd;
        }
      }
      tile.store(values, output);
    }
  });
}

TSFAST_EXPORT(fourier_mix_forward);

}  // namespace tsfast
