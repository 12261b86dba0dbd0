// The 2-D transforms of inception.cpp, for a tile of channels in the lanes.
//
// A bin is three real planes, so that a complex matmul over channels is three real ones:
// with k = ((a + b)·c, a·(d - c), b·(c + d)), (a + ib)(c + id) is k₀ - k₂ + i(k₀ + k₁).
#pragma once

#include "simd/fft.h"
#include "simd/tile.h"

namespace tsfast::images {

// One axis of the image, on a circle long enough that no tap wraps around to a value.
struct Axis {
  Index size, step, reach, circle;  // `step` is its stride within an image

  Axis(Index size, Index step, Index taps, bool even)
      : size(size),
        step(step),
        reach(std::min(taps / 2, size - 1)),
        circle(quick_length(size + reach, even)) {}
};

// Some of the lines that run along the longer axis.
struct Lines {
  Index below, from;
  bool operator()(Index line) const { return line < below || line >= from; }
};

// The longer axis takes the real transform.
struct Grid {
  bool tall;
  Axis along, across;
  Index bins = along.circle / 2 + 1, points = bins * across.circle;

  Grid(const RealIn<4>& x, Index rows, Index columns)
      : tall(x.size[2] > x.size[3]),
        along(axis(x, rows, columns, tall, true)),
        across(axis(x, rows, columns, !tall, false)) {}

  Lines image_lines() const { return {across.size, across.circle}; }
  Lines kernel_lines() const { return {across.reach + 1, across.circle - across.reach}; }

  // Calls visit(place among the taps, place on the circles) for the taps that can meet a value.
  template <class Visit>
  void for_taps(Index rows, Index columns, Visit visit) const {
    const Index many = tall ? rows : columns, few = tall ? columns : rows;
    const Index far = std::min(along.reach, many / 2), near = std::min(across.reach, few / 2);
    for (Index i = -near; i <= near; ++i) {
      const Index line = (i > 0 ? across.circle - i : -i) * along.circle;
      for (Index j = -far; j <= far; ++j) {
        visit(rows * columns / 2 + (tall ? j * columns + i : i * columns + j),
              line + (j > 0 ? along.circle - j : -j));
      }
    }
  }

  template <class Visit>
  void for_pixels(Visit visit) const {
    for (Index i = 0; i < across.size; ++i) {
      for (Index j = 0; j < along.size; ++j) {
        visit(i * across.step + j * along.step, i * along.circle + j);
      }
    }
  }

 private:
  static Axis axis(const RealIn<4>& x, Index rows, Index columns, bool vertical, bool even) {
    return vertical ? Axis(x.size[2], x.size[3], rows, even) : Axis(x.size[3], 1, columns, even);
  }
};

// [3 · bins][items][channels]
struct Planes {
  Index channels, pitch;
  Scratch<float> memory;

  // The odd number of cache lines spreads a tile's planes over the sets of the cache.
  Planes(const Grid& grid, Index items, Index channels)
      : channels(channels),
        pitch((ceil_div(items * channels, 16) | 1) * 16),
        memory(3 * grid.points * pitch) {}

  Rows<float> operator[](Index plane) const { return {memory + plane * pitch, channels}; }
};

enum class Factor { Left, Right, ConjugateRight };

// Calls move(series, first pixel) for [B, C, H, W] as [B, pixels, C], by rows if they lie apart.
template <class T, class Move>
void for_series(const View<T, 4>& x, Move move) {
  const auto [items, channels, rows, columns] = x.size;
  const bool whole = columns == 1 || x.stride[2] == columns * x.stride[3];
  const Index length = whole ? rows * columns : columns, step = x.stride[columns == 1 ? 2 : 3];
  for (Index row = 0; row < (whole ? 1 : rows); ++row) {
    move(View<T, 3>{x.at(0, 0, row), {items, length, channels}, {x.stride[0], step, x.stride[1]}},
         row * columns);
  }
}

// One thread's transforms, between `circles` and the planes of one tile.
class Transform {
 public:
  Transform(const Grid& grid, Index most_values)
      : values(most_values), circles(grid.across.circle * grid.along.circle), grid_(grid) {}

  void load(const Tile& tile, const RealIn<4>& x) const {
    for_series(x, [&](const RealIn<3>& series, Index at) { tile.load(series, values + at); });
  }
  void store(const Tile& tile, const RealOut<4>& x) const {
    for_series(x, [&](const RealOut<3>& series, Index at) { tile.store(values + at, series); });
  }

  // The lines that are not `used` count as zeros.
  void forward(Lines used, Factor factor, const Tile& tile, const Planes& planes) {
    const Index bins = grid_.bins, pitch = planes.pitch;
    for (Index i = 0; i < grid_.across.circle; ++i) {
      Cx* line = half_ + i * bins;
      if (used(i)) along_.forward(circles + i * along_.length, {&line->re});
      if (!used(i)) std::fill_n(line, bins, Cx{});
    }
    const Cx* spectrum = across_.forward(half_);
    const float sign = factor == Factor::ConjugateRight ? -1 : 1;
    float* to = planes.memory + tile.first;
    for (Index k = 0; k < grid_.points; ++k, to += 3 * pitch) {
      const Vec re = spectrum[k].re, im = sign * spectrum[k].im;
      tsfast::store(to, factor == Factor::Left ? re + im : re);
      tsfast::store(to + pitch, factor == Factor::Left ? re : im - re);
      tsfast::store(to + 2 * pitch, factor == Factor::Left ? im : re + im);
    }
  }

  // Unnormalised, and only for the lines that are `used`.
  void inverse(Lines used, const Tile& tile, const Planes& planes) {
    const Index lines = grid_.across.circle, pitch = planes.pitch;
    const Mask filled(tile.count);
    const float* from = planes.memory + tile.first;
    for (Index k = 0; k < grid_.points; ++k, from += 3 * pitch) {
      const Vec shared = filled.load(from);
      half_[k] = {shared - filled.load(from + 2 * pitch), shared + filled.load(from + pitch)};
    }
    Cx* reversed = across_.forward(half_);
    for (Index i = 0; i < lines; ++i) {
      Cx* line = reversed + (i ? lines - i : 0) * grid_.bins;
      if (used(i)) along_.inverse({&line->re}, circles + i * along_.length);
    }
  }

  Scratch<> values;  // images or kernels, in the order of their tensor
  Scratch<> circles;

 private:
  const Grid& grid_;
  RealFft along_{grid_.along.circle};
  ColumnFft across_{grid_.across.circle, grid_.bins};
  Scratch<Cx> half_{grid_.points};
};

}  // namespace tsfast::images
