// y = activation(a · b + addends), where b is usually a weight that was packed once.
//
// b is [items, panels, depth, width]: its columns are cut into panels, which a thread reads in
// address order. One request is bound by that reading, so the next block of a panel is prefetched
// evenly while the rows of a pass by the present one. int8 weights have a scale for each column.
#include "simd/matmul.h"

#include "ops/activation.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr int kVectors = kPanelWidth / kLanes, kSums = kRegisters == 32 ? 24 : 12;
constexpr Index kDepth = 128, kMostRows = 96;
// A row or two of kVectors sums would wait for the latency of each multiply-add. They take more
// columns at once where the panel has them, as an int8 panel does.
constexpr int kFewRowsVectors = std::max(kVectors, int(std::min<Index>(8, 64 / kLanes)));

Index columns_at_once(Index rows) {
  const Index vectors = rows <= 2 ? kFewRowsVectors / rows : 0;
  return std::max<Index>(kVectors, vectors) * kLanes;
}

// Either addend may be absent. The last axes of the addends and of y are contiguous.
struct Epilogue {
  In<3> bias, residual;
  Activation activation;
  Out<3> y;
  auto fields() { return std::tie(bias, residual, activation, y); }
};

// Some rows of a by some columns and some depth of b.
template <class Weight>
struct Product {
  Scalars a;
  Rows<const Weight> b;
  Extents extents;
  const float* scale;
  Rows<const float> addends[2];
  Rows<float> y;
  const char* ahead;
  Index ahead_bytes;  // for each step of the depth, summed over all rows
};

TSFAST_INLINE Vec load(const std::int8_t* from) {
#if defined(__AVX512F__)
  const __m128i bytes = _mm_loadu_si128(reinterpret_cast<const __m128i*>(from));
  return __builtin_convertvector((IntVec)_mm512_maskz_cvtepi8_epi32(0xffff, bytes), Vec);
#elif defined(__AVX2__)
  const __m128i bytes = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(from));
  return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(bytes));
#else
  return Vec{float(from[0]), float(from[1]), float(from[2]), float(from[3])};
#endif
}

using tsfast::load;

// Reads whole vectors of b and of the scale, which are padded.
template <int Height, int Width, class Weight>
__attribute__((noinline)) void multiply_block(const Product<Weight>& p, Index row,
                                              const char* ahead, Index ahead_step) {
  const Index row_stride = p.a.row_stride, depth_stride = p.a.depth_stride, pitch = p.b.pitch;
  const float* a = p.a.data + row * row_stride;
  const Weight* b = p.b.data;
  Vec sums[Height][Width] = {};
  for (Index k = p.extents.depth; k > 0; --k, a += depth_stride, b += pitch, ahead += ahead_step) {
    __builtin_prefetch(ahead, 0, 2);
    if constexpr (Width > 2) __builtin_prefetch(ahead + 64, 0, 2);
    Vec right[Width];
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) right[j] = load(b + j * kLanes);
    TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
      const Vec factor = splat(a[i * row_stride]);
      TSFAST_UNROLL for (int j = 0; j < Width; ++j) sums[i][j] += factor * right[j];
    }
  }
  asm volatile("" ::: "memory");
  const Mask last(lanes_at((Width - 1) * kLanes, p.extents.columns));
  const auto each = [&](auto body) __attribute__((always_inline)) {
    TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
      TSFAST_UNROLL for (int j = 0; j < Width - 1; ++j)
          body(row + i, j * kLanes, sums[i][j], AllLanes{});
      body(row + i, (Width - 1) * kLanes, sums[i][Width - 1], last);
    }
  };
  if (const float* scale = p.scale) {
    each([=](Index, Index j, Vec& sum, auto) { sum *= load(scale + j); });
  }
  for (const Rows<const float> addend : p.addends) {
    if (!addend.data) continue;
    each([=](Index i, Index j, Vec& sum, auto lanes) { sum += lanes.load(addend[i] + j); });
  }
  each([y = p.y](Index i, Index j, Vec& sum, auto lanes) { lanes.store(y[i] + j, sum); });
}

// Calls body(constant) for a count from 1 to Most.
template <int Most, class Body>
void with_constant(Index count, Body body) {
  if constexpr (Most > 1) {
    if (count < Most) return with_constant<Most - 1>(count, body);
  }
  body(std::integral_constant<int, Most>{});
}

// In blocks of nearly equal height, each of which prefetches its part.
template <class Weight>
void multiply(const Product<Weight>& p) {
  constexpr int kMost = std::is_same_v<Weight, float> ? kVectors : kFewRowsVectors;
  with_constant<kMost>(ceil_div(p.extents.columns, kLanes), [&](auto width) {
    constexpr int kWidth = width(), kHeight = std::min(8, kSums / kWidth);
    Index blocks = ceil_div(p.extents.rows, kHeight);
    const Index step = ceil_div(p.ahead_bytes, blocks);
    const char* ahead = p.ahead;
    for (Index row = 0; blocks > 0; --blocks, ahead += step * p.extents.depth) {
      const Index rows = unsigned(p.extents.rows - row + blocks - 1) / unsigned(blocks);
      with_constant<kHeight>(
          rows, [&](auto height) { multiply_block<height(), kWidth>(p, row, ahead, step); });
      row += rows;
    }
  });
}

// Where several blocks of rows read the same weights, they are converted once.
void multiply_converted(const Product<std::int8_t>& p) {
  if (p.extents.rows <= 2 * kSums / kVectors) return multiply(p);
  Vec converted[kDepth][kVectors];
  for (Index k = 0; k < p.extents.depth; ++k) {
    for (Index j = 0; j < p.extents.columns; j += kLanes)
      converted[k][j / kLanes] = load(p.b[k] + j);
  }
  const Rows<const float> b{floats(converted[0]), kPanelWidth};
  multiply<float>(
      {p.a, b, p.extents, p.scale, {p.addends[0], p.addends[1]}, p.y, p.ahead, p.ahead_bytes});
}

void activate(Activation activation, Rows<float> rows, Index count, Index width) {
  with_activation(activation, [&](auto kind) {
    for (Index row = 0; kind() != Activation::Identity && row < count; ++row) {
      for_vectors(width, [&](Index i, auto lanes) __attribute__((always_inline)) {
        lanes.store(rows[row] + i, activated<kind()>(lanes.load(rows[row] + i)).value);
      });
    }
  });
}

// The rows and columns of y that a thread takes at once.
struct Piece {
  Index item, top, panel, left, rows, columns;

  template <class T>
  Rows<T> of(const View<T, 3>& x, Index column = 0) const {
    return {x ? x.at(item, top, left + column) : nullptr, x.stride[1]};
  }
};

template <class Body>
void for_pieces(Index depth, Index width, const Epilogue& end, Body body) {
  const auto [items, rows, columns] = end.y.size;
  const Index panels = ceil_div(columns, width);
  const Index fewest_blocks = std::min(ceil_div(thread_limit, items * panels), ceil_div(rows, 8));
  const Index blocks = std::max(fewest_blocks, ceil_div(rows, kMostRows));
  const Index cost = (rows / blocks + 4) * (depth + 16) * ceil_div(width, kLanes) / 2;
  Team(items * blocks * panels, cost).run([&, rows = rows, columns = columns](const Share& share) {
    for (Index number = share.begin; number < share.end; ++number) {
      const Index block = number / panels % blocks, panel = number % panels, left = panel * width;
      const Index top = rows * block / blocks, bottom = rows * (block + 1) / blocks;
      const Piece piece{number / (blocks * panels),     top, panel, left, bottom - top,
                        std::min(width, columns - left)};
      body(piece);
      activate(end.activation, piece.of(end.y), piece.rows, piece.columns);
    }
  });
}

template <class Weight>
void multiply_packed(const In<3>& a, const View<const Weight, 4>& b, const float* scale,
                     const Epilogue& end) {
  const Index depth = a.size[2], width = b.size[3];
  const Index even_depth = ceil_div(depth, ceil_div(depth, kDepth));
  for_pieces(depth, width, end, [&](const Piece& piece) {
    const Index span = std::is_same_v<Weight, float> ? kPanelWidth : columns_at_once(piece.rows);
    for (Index k = 0; k < depth; k += even_depth) {
      const Index steps = std::min(even_depth, depth - k);
      for (Index column = 0; column < piece.columns; column += span) {
        const Weight* weights = b.at(piece.item, piece.panel, k);
        Product<Weight> p{{a.at(piece.item, piece.top, k), a.stride[1], a.stride[2]},
                          {weights + column, width},
                          {piece.rows, std::min(span, piece.columns - column), steps},
                          scale ? scale + piece.left + column : nullptr,
                          {piece.of(end.bias, column), piece.of(end.residual, column)},
                          piece.of(end.y, column),
                          reinterpret_cast<const char*>(weights + steps * width),
                          Index(width * sizeof(Weight))};
        if (k > 0) p.addends[0] = p.y, p.addends[1] = {};
        if constexpr (std::is_same_v<Weight, float>) {
          multiply(p);
        } else {
          multiply_converted(p);
        }
      }
    }
  });
}

// In both, a panel is contiguous, and its width is a multiple of the vector's.
void serve_matmul(In<3> a, In<4> b, const Epilogue& end) { multiply_packed(a, b, nullptr, end); }

void serve_int8_matmul(In<3> a, View<const std::int8_t, 4> b, DenseIn<1> scale,
                       const Epilogue& end) {
  multiply_packed(a, b, scale.data, end);
}

// For a b that depends on the request. It is [items, depth, columns], with contiguous rows.
void serve_unpacked_matmul(In<3> a, In<3> b, const Epilogue& end) {
  for_pieces(a.size[2], kPanelWidth, end, [&](const Piece& piece) {
    const Rows<float> y = piece.of(end.y);
    gemm({piece.rows, piece.columns, a.size[2]},
         {a.at(piece.item, piece.top), a.stride[1], a.stride[2]},
         {b.at(piece.item, 0, piece.left), b.stride[1]}, y, Write::Assign);
    for (const Rows<const float> addend : {piece.of(end.bias), piece.of(end.residual)}) {
      for (Index i = 0; addend.data && i < piece.rows; ++i) add_to(y[i], addend[i], piece.columns);
    }
  });
}

TSFAST_EXPORT(serve_matmul);
TSFAST_EXPORT(serve_int8_matmul);
TSFAST_EXPORT(serve_unpacked_matmul);

}  // namespace
}  // namespace tsfast
