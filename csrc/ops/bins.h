// What the per-bin matmuls share. Complex tensors arrive with a last axis of (re, im).
#pragma once

#include "planes.h"

namespace tsfast {

// With `real_edges` the caller vouches that the first and last bins are real, as they are in the
// STFT of a real series with an even window. They then take half the arithmetic.
inline LeftFactor left_factor(bool real_edges, Index bin, Index bins, LeftFactor otherwise) {
  return real_edges && (bin == 0 || bin == bins - 1) ? LeftFactor::RealPart : otherwise;
}

// i · z, for interleaved complex numbers z, is `signs() * swapped(z)`.
TSFAST_INLINE Vec swapped(Vec z) { return shuffle<Across<1>>(z, z); }
TSFAST_INLINE Vec signs() { return lane_numbers() & 1 ? splat(1) : splat(-1); }

// Rows of one bin, on cache-line boundaries.
class Packed {
 public:
  Packed(Index rows, Index frames)
      : width_(2 * frames), pitch_(odd_lines(width_)), memory_(rows * pitch_) {}

  Rows<float> rows() const { return {memory_, pitch_}; }
  Scalars scalars() const { return {memory_, pitch_, 2}; }

  // Later fills copy only this many complex columns.
  Packed& narrowed(Index columns) {
    width_ = 2 * columns;
    return *this;
  }

  // Row i is scaled by scale[i · scale_stride], if there is a scale.
  void fill(Rows<const float> from, Index count, const float* scale = nullptr,
            Index scale_stride = 0) {
    for (Index i = 0; i < count; ++i) {
      const float factor = scale ? scale[i * scale_stride] : 1.f;
      const float *source = from[i], *ahead = from[i + 4];
      float* target = rows()[i];
      for_vectors(width_, [&](Index j, auto lanes) {
        prefetch(ahead + j);
        store(target + j, lanes.load(source + j) * factor);
      });
    }
  }

 private:
  Index width_, pitch_;
  Scratch<float> memory_;
};

// to[j][i] = conj(from[i][j]).
void pack_adjoint(Rows<const float> from, Index rows, Index columns, Rows<float> to);

// From bins_mixed.cpp. With `adjoint`, every W[k, m] is replaced by its conjugate transpose.
void mixed_product(const DenseIn<5>& spec, const DenseIn<5>& weight, const RowsIn& gates,
                   bool adjoint, const DenseOut<5>& y);

// Either gradient may be absent.
void mixed_gradients(const DenseIn<5>& spec, const DenseIn<5>& weight, const RowsIn& gates,
                     const DenseIn<5>& dy, const DenseOut<5>& dweight, const RowsOut& dgates);

// From lowrank_stacked.cpp.
void stacked_product(const DenseIn<5>& spec, const DenseIn<3>& mix, const DenseRealIn<5>& basis,
                     const DenseOut<5>& y);

}  // namespace tsfast
