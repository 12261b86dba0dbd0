#include "simd/gemm.h"

namespace tsfast {
namespace {

// Register block: 24 accumulators of 32 registers, or 12 of 16.
constexpr int kRows = kRegisters == 32 ? 6 : 4;
constexpr int kVectors = kRegisters == 32 ? 4 : 3;
// Cache blocks. Cutting the depth also keeps rounding errors from piling up in long sums.
constexpr Index kDepthBlock = 192, kRowBlock = 96;
constexpr Index kStepsPerFetch = 24;
constexpr Index kShallow = 12;  // a matmul of fewer steps ends before a prefetch would

struct Panel {
  Scalars a;
  Rows<const float> b;
  Rows<float> c;
  Index rows, depth;
  int last_lanes;
  bool add;
  float imaginary_sign;
  Ahead* ahead;
};

// Not inlined: the compiler would hoist the epilogue's values into the accumulators' registers.
// A complex row is two real ones, Re(a)·b and Im(a)·b, joined at the end as first ± i·second.
template <class Dot, int Height, int Width, bool Paired, class Last>
__attribute__((noinline)) void multiply_block(const Panel& panel, Index row, Last last) {
  constexpr int kParts = Paired ? 2 : 1;
  const Index row_stride = panel.a.row_stride, depth_stride = panel.a.depth_stride;
  const float *a = panel.a.data + row * row_stride, *b = panel.b.data;
  Vec sums[Height * kParts][Width] = {};
  if (panel.depth >= kShallow) {
    TSFAST_UNROLL for (int i = 0; i < Height * Width; ++i) {
      __builtin_prefetch(panel.c[row + i / Width] + i % Width * kLanes, 1);
    }
  }
  for (Index left = panel.depth; left > 0;) {
    Index steps = left;
    if (panel.ahead && panel.ahead->pending()) {
      panel.ahead->fetch_piece();
      steps = std::min(left, kStepsPerFetch);
    }
    left -= steps;
    // Not unrolled: on AMD's Zen 3 that costs a fifth of the speed where b's rows lie apart.
    _Pragma("GCC unroll 1") for (; steps > 0; --steps, a += depth_stride, b += panel.b.pitch) {
      add_outer_product<Dot>(
          sums,
          [=](int i)
              __attribute__((always_inline)) { return a + i / kParts * row_stride + i % kParts; },
          [=](int j) __attribute__((always_inline)) {
            return j == Width - 1 ? last.load(b + j * kLanes) : load(b + j * kLanes);
          });
    }
  }
  asm volatile("" ::: "memory");
  const Vec signs = lane_numbers() & 1 ? splat(panel.imaginary_sign) : splat(-panel.imaginary_sign);
  const Rows<float> c = panel.c.from(row);
  const bool add = panel.add;
  // All loads come first: a masked one would wait for the store to the row before, in its vector.
  TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) {
      Vec& value = sums[i * kParts][j];
      if constexpr (Paired) value += signs * shuffle<Across<1>>(sums[2 * i + 1][j], Vec{});
      if (add) value += j == Width - 1 ? last.load(c[i] + j * kLanes) : load(c[i] + j * kLanes);
    }
  }
  TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
    TSFAST_UNROLL for (int j = 0; j < Width - 1; ++j) store(c[i] + j * kLanes, sums[i * kParts][j]);
    last.store(c[i] + (Width - 1) * kLanes, sums[i * kParts][Width - 1]);
  }
}

template <class Dot, int Height, int Width, bool Paired, class Last>
void multiply_block_of(Index height, const Panel& panel, Index row, Last last) {
  if constexpr (Height > 1) {
    if (height < Height)
      return multiply_block_of<Dot, Height - 1, Width, Paired>(height, panel, row, last);
  }
  multiply_block<Dot, Height, Width, Paired>(panel, row, last);
}

template <class Dot, int Width, bool Paired, bool Ragged>
void multiply_panel(const Panel& panel) {
  // A narrow panel needs more rows to keep enough sums in flight.
  constexpr int kHeight = std::min(8, kRows * kVectors / Width / (Paired ? 2 : 1));
  const auto last = [&] {
    if constexpr (Ragged)
      return Mask(panel.last_lanes);
    else
      return AllLanes{};
  }();
  Index row = 0;
  for (; row + 2 * kHeight <= panel.rows; row += kHeight) {
    multiply_block<Dot, kHeight, Width, Paired>(panel, row, last);
  }
  // The last two blocks are of nearly equal height, since a low one has too few sums.
  if (const Index left = panel.rows - row; left > kHeight) {
    multiply_block_of<Dot, kHeight, Width, Paired>(left / 2, panel, row, last);
    row += left / 2;
  }
  multiply_block_of<Dot, kHeight, Width, Paired>(panel.rows - row, panel, row, last);
}

template <class Dot, bool Paired, int Width = kVectors>
void multiply_panel_of(int width, const Panel& panel) {
  if constexpr (Width > 1) {
    if (width < Width) return multiply_panel_of<Dot, Paired, Width - 1>(width, panel);
  }
  if (panel.last_lanes < kLanes) return multiply_panel<Dot, Width, Paired, true>(panel);
  multiply_panel<Dot, Width, Paired, false>(panel);
}

template <class Dot, bool Paired>
void multiply(Extents extents, Scalars a, Rows<const float> b, Rows<float> c, Write write,
              float imaginary_sign, Ahead* ahead) {
  const Index vectors = ceil_div(extents.columns, kLanes);
  // With AVX2, a panel of two vectors reads whole cache lines.
  const Index panels = kLanes == 8 && vectors % 2 == 0 ? vectors / 2 : ceil_div(vectors, kVectors);
  const Index depth_block = extents.depth <= kDepthBlock
                                ? extents.depth
                                : ceil_div(extents.depth, ceil_div(extents.depth, kDepthBlock));
  for (Index k = 0; k < extents.depth; k += depth_block) {
    for (Index row = 0; row < extents.rows; row += kRowBlock) {
      // Panels of nearly equal width: a last one of a single vector would be bound by loads.
      for (Index left = panels, done = 0; left > 0; --left) {
        const int width = unsigned(vectors - done + left - 1) / unsigned(left);
        const Index column = done * kLanes;
        done += width;
        multiply_panel_of<Dot, Paired>(width, {{a.data + row * a.row_stride + k * a.depth_stride,
                                                a.row_stride, a.depth_stride},
                                               b.from(k, column),
                                               c.from(row, column),
                                               std::min(kRowBlock, extents.rows - row),
                                               std::min(depth_block, extents.depth - k),
                                               lanes_at((done - 1) * kLanes, extents.columns),
                                               write == Write::Add || k > 0,
                                               imaginary_sign,
                                               ahead});
      }
    }
  }
}

// The sums of the lanes of four vectors, in the first four lanes.
TSFAST_INLINE Vec sum_four(Vec a, Vec b, Vec c, Vec d) {
  const Vec first = shuffle<Interleaved<1, 0>>(a, b) + shuffle<Interleaved<1, 1>>(a, b);
  const Vec second = shuffle<Interleaved<1, 0>>(c, d) + shuffle<Interleaved<1, 1>>(c, d);
  Vec all = shuffle<Interleaved<2, 0>>(first, second) + shuffle<Interleaved<2, 1>>(first, second);
  if constexpr (kLanes > 8) all += shuffle<Across<8>>(all, all);
  if constexpr (kLanes > 4) all += shuffle<Across<4>>(all, all);
  return all;
}

template <int Height, int Width>
void dot_block(Index depth, Rows<const float> a, Rows<const float> b, Rows<float> c) {
  Vec sums[Height][Width] = {};
  for_vectors(depth, [&](Index k, auto lanes) __attribute__((always_inline)) {
    Vec right[Width];
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) right[j] = lanes.load(b[j] + k);
    TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
      const Vec left = lanes.load(a[i] + k);
      TSFAST_UNROLL for (int j = 0; j < Width; ++j) sums[i][j] += left * right[j];
    }
  });
  const auto sum = [&](int i) { return i < Height * Width ? sums[i / Width][i % Width] : Vec{}; };
  TSFAST_UNROLL for (int first = 0; first < Height * Width; first += 4) {
    const Vec four = sum_four(sum(first), sum(first + 1), sum(first + 2), sum(first + 3));
    TSFAST_UNROLL for (int i = first; i < first + 4; ++i) {
      if (i < Height * Width) c[i / Width][i % Width] += four[i - first];
    }
  }
}

template <int Width>
void dot_columns(Extents extents, Rows<const float> a, Rows<const float> b, Rows<float> c) {
  Index i = 0;
  for (; i + 5 <= extents.rows; i += 5) dot_block<5, Width>(extents.depth, a.from(i), b, c.from(i));
  for (; i + 2 <= extents.rows; i += 2) dot_block<2, Width>(extents.depth, a.from(i), b, c.from(i));
  if (i < extents.rows) dot_block<1, Width>(extents.depth, a.from(i), b, c.from(i));
}

}  // namespace

void gemm(Extents extents, Scalars a, Rows<const float> b, Rows<float> c, Write write,
          Ahead* ahead) {
  // One row of kVectors sums would wait for each multiply-add, so it takes more columns at once.
  constexpr int kWide = 8;
  Index done = 0;
  if (extents.rows == 1 && extents.depth <= kDepthBlock) {
    for (; done + kWide * kLanes <= extents.columns; done += kWide * kLanes) {
      const Panel panel{
          a,    b.from(0, done), c.from(0, done), 1, extents.depth, kLanes, write == Write::Add, 0,
          ahead};
      multiply_block<FloatDot, 1, kWide, false>(panel, 0, AllLanes{});
    }
  }
  extents.columns -= done;
  multiply<FloatDot, false>(extents, a, b.from(0, done), c.from(0, done), write, 0, ahead);
}

void bfloat16_gemm(Extents extents, Scalars a, Rows<const float> b, Rows<float> c, Write write,
                   Ahead* ahead) {
  multiply<BFloat16Dot, false>(extents, a, b, c, write, 0, ahead);
}

void complex_gemm(Extents extents, Scalars a, LeftFactor use, Rows<const float> b, Rows<float> c,
                  Write write, Ahead* ahead) {
  extents.columns *= 2;
  if (use == LeftFactor::RealPart) return gemm(extents, a, b, c, write, ahead);
  multiply<FloatDot, true>(extents, a, b, c, write, use == LeftFactor::Conjugate ? -1.f : 1.f,
                           ahead);
}

void add_dot_products(Extents extents, Rows<const float> a, Rows<const float> b, Rows<float> c) {
  constexpr int kDots = kRegisters == 32 ? 4 : 2;
  Index j = 0;
  for (; j + kDots <= extents.columns; j += kDots) {
    dot_columns<kDots>(extents, a, b.from(j), c.from(0, j));
  }
  for (; j + 2 <= extents.columns; j += 2) dot_columns<2>(extents, a, b.from(j), c.from(0, j));
  if (j < extents.columns) dot_columns<1>(extents, a, b.from(j), c.from(0, j));
}

}  // namespace tsfast
