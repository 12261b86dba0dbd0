#include "split_factor.h"

namespace tsfast {
namespace {

constexpr bool kInTiles = kRegisters == 32;
constexpr int kWidest = 2;  // vectors of a panel
constexpr int kSums = 8;    // of a tile, for each plane
constexpr Index kStepsPerFetch = 12;

// The right factor's columns, as [depth][vectors][3] vectors.
struct Panel {
  Scalars a;
  const Vec* b;
  Rows<float> c;
  Index depth, steps, columns;  // `steps` lie between two fetches
  float sign;
  bool add;
  Ahead& ahead;
};

template <int Height, int Width>
__attribute__((noinline)) void multiply_tile(const Panel& panel, Index row) {
  const Index row_stride = panel.a.row_stride, depth_stride = panel.a.depth_stride;
  const float* a = panel.a.data + row * row_stride;
  const Vec* b = panel.b;
  Vec sums[Height][Width][3] = {};
  for (Index left = panel.depth; left > 0;) {
    panel.ahead.fetch_piece();
    Index steps = std::min(left, panel.steps);
    left -= steps;
    _Pragma("GCC unroll 1") for (; steps > 0; --steps, a += depth_stride, b += 3 * Width) {
      TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
        const Vec re = splat(a[i * row_stride]), im = splat(a[i * row_stride + 1]);
        TSFAST_UNROLL for (int j = 0; j < Width; ++j) sums[i][j][0] += re * b[3 * j];
        TSFAST_UNROLL for (int j = 0; j < Width; ++j) sums[i][j][1] += im * b[3 * j + 1];
        Vec both = re;
        asm("" : "+v"(both));  // or the sum would be taken first, and broadcast by a shuffle
        both += im;
        TSFAST_UNROLL for (int j = 0; j < Width; ++j) sums[i][j][2] += both * b[3 * j + 2];
      }
    }
  }
  asm volatile("" ::: "memory");
  Vec pairs[Height][2 * Width];
  TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) {
      const auto [first, second, third] = sums[i][j];
      const Vec re = first - second, im = (third - first - second) * panel.sign;
      pairs[i][2 * j] = shuffle<Zipped<0>>(re, im);
      pairs[i][2 * j + 1] = shuffle<Zipped<1>>(re, im);
    }
  }
  const Rows<float> c = panel.c.from(row);
  const bool add = panel.add;
  TSFAST_UNROLL for (int j = 0; j < 2 * Width; ++j) {
    const Index left = 2 * panel.columns - j * kLanes;
    const auto put = [&](auto lanes) __attribute__((always_inline)) {
      float* to = c.data + j * kLanes;
      TSFAST_UNROLL for (int i = 0; i < Height; ++i, to = opaque(to + c.pitch)) {
        lanes.store(to, add ? pairs[i][j] + lanes.load(to) : pairs[i][j]);
      }
    };
    if (j < 2 * Width - 2 || left >= kLanes) {
      put(AllLanes{});
    } else if (left > 0) {
      put(Mask(left));
    }
  }
}

// Whole tiles, then ever lower ones.
template <int Width, int Height = kSums / Width>
void multiply_rows(const Panel& panel, Index row, Index rows) {
  for (; row + Height <= rows; row += Height) multiply_tile<Height, Width>(panel, row);
  if constexpr (Height > 1) multiply_rows<Width, Height / 2>(panel, row, rows);
}

}  // namespace

SplitFactor::SplitFactor(Index most_depth, Index columns)
    : rest_(columns > kLanes && columns % kLanes == 1),
      whole_(columns - rest_),
      planes_(Planes::floats_for(most_depth, odd_lines(whole_))),
      last_(4 * most_depth) {}

void SplitFactor::set(Rows<const float> pairs, Index depth, bool conjugates) {
  const float sign = sign_ = conjugates ? -1 : 1;  // conj(a) · b = conj(a · conj(b))
  depth_ = depth;
  for (Index k = 0; !kInTiles && k < depth; ++k) as_planes().split(k, pairs[k], whole_, 1);
  for (Index first = 0; kInTiles && first < whole_; first += kWidest * kLanes) {
    const Index count = std::min<Index>(kWidest * kLanes, whole_ - first);
    Vec* to = reinterpret_cast<Vec*>(planes_ + 3 * first * depth);
    for (Index k = 0; k < depth; ++k) {
      const float* from = pairs[k] + 2 * first;
      for_pairs(count, [&](Index i, auto low, auto high) __attribute__((always_inline)) {
        const Vec a = low.load(from + 2 * i), b = high.load(from + 2 * i + kLanes);
        const Vec re = shuffle<EveryOther<0>>(a, b), im = shuffle<EveryOther<1>>(a, b) * sign;
        to[0] = re, to[1] = im, to[2] = re + im;
        to += 3;
      });
    }
  }
  // What a's pairs are multiplied by, for the result's real part and for its imaginary part.
  float *for_real = last_, *for_imaginary = last_ + 2 * depth;
  for (Index k = 0; rest_ && k < depth; ++k) {
    const float re = pairs[k][2 * whole_], im = pairs[k][2 * whole_ + 1];
    for_real[2 * k] = re, for_real[2 * k + 1] = -sign * im;
    for_imaginary[2 * k] = im, for_imaginary[2 * k + 1] = sign * re;
  }
}

void SplitFactor::pace(Index multiply_adds, Ahead& ahead) {
  if (!kInTiles) return ahead.spread_over_matmuls(multiply_adds);
  ahead.spread_over(multiply_adds / (kStepsPerFetch * 3 * kSums * kLanes));
}

void SplitFactor::multiply(Index rows, Scalars a, Rows<float> c, Write write, Ahead& ahead) const {
  kInTiles ? multiply_tiles(rows, a, c, write, ahead) : multiply_planes(rows, a, c, write, ahead);
  if (rest_) multiply_rest(rows, a, c.from(0, 2 * whole_), write);
}

void SplitFactor::multiply_planes(Index rows, Scalars a, Rows<float> c, Write write,
                                  Ahead& ahead) const {
  const bool by_rows = a.depth_stride == 2;
  const Rows<const float> pairs{a.data, by_rows ? a.row_stride : a.depth_stride};
  const Index outer = by_rows ? rows : depth_, inner = by_rows ? depth_ : rows;
  const OwnPlanes left(outer, odd_lines(inner)), sums(rows, odd_lines(whole_));
  for (Index i = 0; i < outer; ++i) left.split(i, pairs[i], inner, sign_);
  for (int k = 0; k < 3; ++k) {
    const Scalars own{left[k].data, by_rows ? left.pitch : 1, by_rows ? 1 : left.pitch};
    gemm({rows, round_up(whole_, kLanes), depth_}, own, as_planes()[k], sums[k], Write::Assign,
         &ahead);
  }
  for (Index i = 0; i < rows; ++i) sums.join(i, whole_, c[i], write);
}

void SplitFactor::multiply_tiles(Index rows, Scalars a, Rows<float> c, Write write,
                                 Ahead& ahead) const {
  const Index steps = ceil_div(depth_, ceil_div(depth_, kStepsPerFetch));
  for (Index first = 0; first < whole_; first += kWidest * kLanes) {
    const Vec* b = reinterpret_cast<const Vec*>(planes_ + 3 * first * depth_);
    const Panel panel{
        a,    b, c.from(0, 2 * first), depth_, steps, whole_ - first, sign_, write == Write::Add,
        ahead};
    panel.columns > kLanes ? multiply_rows<kWidest>(panel, 0, rows)
                           : multiply_rows<1>(panel, 0, rows);
  }
}

void SplitFactor::multiply_rest(Index rows, Scalars a, Rows<float> c, Write write) const {
  for (Index i = 0; write == Write::Assign && i < rows; ++i) c[i][0] = c[i][1] = 0;
  if (a.depth_stride == 2) {
    return add_dot_products({rows, 2, 2 * depth_}, {a.data, a.row_stride}, {last_, 2 * depth_}, c);
  }
  // The column's real parts times a's rows, and its imaginary parts times them.
  const Scratch<float> by_real(4 * rows);
  const float* by_imaginary = by_real + 2 * rows;
  gemm({2, 2 * rows, depth_}, Scalars{last_, 2 * depth_, 2}, {a.data, a.depth_stride},
       {by_real, 2 * rows}, Write::Assign);
  for (Index i = 0; i < rows; ++i) {
    c[i][0] += by_real[2 * i] - sign_ * by_imaginary[2 * i + 1];
    c[i][1] += by_imaginary[2 * i] + sign_ * by_real[2 * i + 1];
  }
}

}  // namespace tsfast
