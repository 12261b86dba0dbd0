// y = activation(a · b + addends), where b is usually a weight that was packed once.
//
// b is [items, panels, depth, width] in words (see simd/dot.h), the same on every CPU. Its columns
// are cut into panels, which a thread reads in address order. One request is bound by that reading,
// so the next block of a panel is prefetched evenly while the rows of a pass by the present one.
//
// A thread rounds its own rows of a, just before it needs them. If a is to keep its precision, it
// is split into three int8 parts. Where the CPU has no fast dot for that, b is expanded to float32.
#include "ops/activation.h"
#include "serving/operands.h"
#include "simd/gemm.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kPanel = 64;                        // the most columns
constexpr int kVectors = kRegisters == 32 ? 4 : 2;  // of the register tile
// Summed at once: words, and floats that were expanded.
constexpr Index kDepth = 512, kExpandedDepth = kLanes == 16 ? 256 : 384;
constexpr Index kMostRows = 96;

// Either addend may be absent. The last axes of the addends and of y are contiguous.
struct Epilogue {
  In<3> bias, residual;
  Activation activation;
  Out<3> y;
  auto fields() { return std::tie(bias, residual, activation, y); }
};

// Some rows of a by some columns and some depth of b.
struct Product {
  Scalars a;
  Rows<const float> b;
  Extents extents;
  Rows<const float> addends[2];
  Rows<float> y;
  bool relu;
  const char* ahead;
  Index ahead_bytes;  // for each step of the depth, summed over all rows
  const float *column_scales = nullptr, *column_sums = nullptr, *row_scales = nullptr;
  float* expanded = nullptr;  // for an `Expanding` that keeps them
};

// float32 rows by a b of Dot's type, which is expanded in registers, and with `Keeps` also stored.
template <class Dot, bool Keeps>
struct Expanding : FloatDot {
  static TSFAST_INLINE Vec expand(Vec words, int place, float* kept) {
    const Vec values = Dot::expand(words, place);
    if (Keeps) store(kept, values);
    return values;
  }
};

// How many floats a word of b is expanded to, if at all.
template <class Dot>
constexpr int kPlaces = 0;
template <class Dot, bool Keeps>
constexpr int kPlaces<Expanding<Dot, Keeps>> = Dot::kDepth;

// Reads whole vectors of b and of the column's scales and sums, which are padded.
template <class Dot, int Height, int Width>
__attribute__((noinline)) void multiply_block(const Product& p, Index row, const char* ahead,
                                              Index ahead_step) {
  constexpr int kSteps = std::max(1, kPlaces<Dot>);
  constexpr bool kIsInteger = std::is_same_v<typename Dot::Sum, IntVec>;
  const Index row_stride = p.a.row_stride, depth_stride = p.a.depth_stride, pitch = p.b.pitch;
  const float *a = p.a.data + row * row_stride, *b = p.b.data;
  [[maybe_unused]] float* kept = p.expanded;
  typename Dot::Sum sums[Height][Width] = {};
  if constexpr (kIsInteger) {
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) {
      const IntVec start = __builtin_convertvector(load(p.column_sums + j * kLanes), IntVec);
      TSFAST_UNROLL for (int i = 0; i < Height; ++i) sums[i][j] = start * -Dot::kBias;
    }
  }
  for (const Rows<const float> wanted : {Rows<const float>(p.y), p.addends[1]}) {
    if (Height == 1 || !wanted.data) continue;
    TSFAST_UNROLL for (int i = 0; i < Height * Width; ++i) {
      __builtin_prefetch(wanted[row + i / Width] + i % Width * kLanes);
    }
  }
  _Pragma("GCC unroll 1") for (Index k = p.extents.depth; k > 0; --k) {
    __builtin_prefetch(ahead, 0, 2);
    if constexpr (Width > 2) __builtin_prefetch(ahead + 64, 0, 2);
    TSFAST_UNROLL for (int place = 0; place < kSteps; ++place, a += depth_stride) {
      add_outer_product<Dot>(
          sums, [=](int i) __attribute__((always_inline)) { return a + i * row_stride; },
          [=](int j) __attribute__((always_inline)) {
            if constexpr (kPlaces<Dot> > 0)
              return Dot::expand(load(b + j * kLanes), place, kept + j * kLanes);
            return load(b + j * kLanes);
          });
      if (kPlaces<Dot> > 0) kept += kVectors * kLanes;
    }
    b += pitch, ahead += ahead_step;
  }
  asm volatile("" ::: "memory");
  Vec values[Height][Width];
  const Mask last(lanes_at((Width - 1) * kLanes, p.extents.columns));
  const auto each = [&](auto body) __attribute__((always_inline)) {
    TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
      TSFAST_UNROLL for (int j = 0; j < Width - 1; ++j)
          body(row + i, j * kLanes, values[i][j], AllLanes{});
      body(row + i, (Width - 1) * kLanes, values[i][Width - 1], last);
    }
  };
  TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) {
      values[i][j] = __builtin_convertvector(sums[i][j], Vec);
      if constexpr (kIsInteger) values[i][j] *= p.row_scales[row + i];
    }
  }
  if (const float* scales = p.column_scales) {
    each([=](Index, Index j, Vec& value, auto) { value *= load(scales + j); });
  }
  for (const Rows<const float> addend : p.addends) {
    if (!addend.data) continue;
    each([=](Index i, Index j, Vec& value, auto lanes) { value += lanes.load(addend[i] + j); });
  }
  if (p.relu) each([](Index, Index, Vec& value, auto) { value = at_least(value, Vec{}); });
  each([y = p.y](Index i, Index j, Vec& value, auto lanes) { lanes.store(y[i] + j, value); });
}

// Calls body(constant) for a count from Fewest to Most.
template <int Most, int Fewest = 1, class Body>
void with_constant(Index count, Body body) {
  if constexpr (Most > Fewest) {
    if (count < Most) return with_constant<Most - 1, Fewest>(count, body);
  }
  body(std::integral_constant<int, Most>{});
}

// Without VNNI, x86's integer dot needs registers of its own.
template <class Dot>
constexpr int kHeight = std::is_same_v<Dot, Int8Dot> && kLanes > 4 ? 4 : 6;

// Calls body(part) for each run of `span` columns. Each prefetches its share.
template <class Body>
TSFAST_INLINE void for_columns(const Product& whole, Index span, Body body) {
  const Index columns = whole.extents.columns;
  if (columns <= span) return body(whole);  // a copy would wait for the stores that made it
  Product p = whole;
  p.ahead_bytes = ceil_div(p.ahead_bytes, ceil_div(columns, span));
  for (Index column = 0; column < columns; column += span) {
    p.extents.columns = std::min(span, columns - column);
    body(p);
    p.b.data += span, p.y.data += span, p.ahead += p.ahead_bytes * p.extents.depth;
    for (const float** x :
         {&p.addends[0].data, &p.addends[1].data, &p.column_scales, &p.column_sums}) {
      if (*x) *x += span;
    }
  }
}

// At most kVectors of columns, and rows from `row` on in `blocks` of nearly equal height.
template <class Dot, int Fewest = 1>
void multiply_rows(const Product& p, Index row, Index end, Index blocks, const char* ahead,
                   Index step) {
  with_constant<kVectors>(ceil_div(p.extents.columns, kLanes), [&](auto width) {
    for (; blocks > 0; --blocks, ahead += step * p.extents.depth) {
      const Index count = unsigned(end - row + blocks - 1) / unsigned(blocks);
      with_constant<kHeight<Dot>, Fewest>(count, [&](auto height) {
        multiply_block<Dot, height(), decltype(width)::value>(p, row, ahead, step);
      });
      row += count;
    }
  });
}

// So few sums would wait for each multiply-add, so these rows take more columns at once.
template <class Dot, int Height>
bool multiply_few_rows(const Product& p) {
  constexpr int kWidth = std::min<int>(8 / Height, kPanel / kLanes);
  if (kWidth == kVectors || p.extents.rows != Height || p.extents.columns % (kWidth * kLanes))
    return false;
  for_columns(p, kWidth * kLanes, [](const Product& part) {
    multiply_block<Dot, Height, kWidth>(part, 0, part.ahead, part.ahead_bytes);
  });
  return true;
}

template <class Dot>
void multiply(const Product& p) {
  if (multiply_few_rows<Dot, 1>(p) || multiply_few_rows<Dot, 2>(p)) return;
  const Index rows = p.extents.rows, blocks = ceil_div(rows, kHeight<Dot>);
  for_columns(p, kVectors * kLanes, [=](const Product& part) {
    const Index step = unsigned(part.ahead_bytes + blocks - 1) / unsigned(blocks);
    multiply_rows<Dot>(part, 0, rows, blocks, part.ahead, step);
  });
}

// The first block of rows expands the weights beside its multiply-adds, and leaves them side by
// side for the other blocks.
template <class Dot>
void multiply_expanded(const Product& p) {
  const Index rows = p.extents.rows, blocks = ceil_div(rows, kHeight<FloatDot>);
  if (blocks == 1) return multiply<Expanding<Dot, false>>(p);
  const Index first = ceil_div(rows, blocks);
  Vec expanded[kExpandedDepth][kVectors];
  for_columns(p, kVectors * kLanes, [&](Product part) {
    const Index step = ceil_div(part.ahead_bytes, blocks), skipped = step * part.extents.depth;
    part.expanded = floats(expanded[0]);
    multiply_rows<Expanding<Dot, true>, kHeight<FloatDot> / 2 + 1>(part, 0, first, 1, part.ahead,
                                                                   step);
    part.b = {part.expanded, kVectors * kLanes};
    part.extents.depth *= Dot::kDepth;
    multiply_rows<FloatDot>(part, first, rows, blocks - 1, part.ahead + skipped,
                            ceil_div(step, Dot::kDepth));
  });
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
  Rows<T> of(const View<T, 3>& x) const {
    return {x ? x.at(item, top, left) : nullptr, x.stride[1]};
  }
  Scalars rows_of(const In<3>& a) const { return {a.at(item, top), a.stride[1], a.stride[2]}; }
};

// Calls body(piece, prepare(piece, scratch)). Pieces of the same rows share what was prepared, in
// so many `floats`.
template <class Prepare, class Body>
void for_pieces(Index depth, Index width, const Epilogue& end, Index floats, Prepare prepare,
                Body body) {
  const Index items = end.y.size[0], rows = end.y.size[1], columns = end.y.size[2];
  const Index panels = ceil_div(columns, width);
  const Index fewest_blocks = std::min(ceil_div(thread_limit, items * panels), ceil_div(rows, 8));
  const Index blocks = std::max(fewest_blocks, ceil_div(rows, kMostRows));
  const Index cost = (rows / blocks + 4) * (depth + 16) * ceil_div(width, kLanes) / 2;
  const Team team(items * blocks * panels, cost);
  (floats && blocks == 1 ? team.uncut() : team).run([&](const Share& share) {
    Scratch<float> scratch(floats);
    for (Index number = share.begin; number < share.end;) {
      const Index item = number / (blocks * panels), block = number / panels % blocks;
      const Index top = rows * block / blocks, height = rows * (block + 1) / blocks - top;
      const auto prepared = prepare(Piece{item, top, 0, 0, height, columns}, scratch.data());
      for (Index i = number % panels; i < panels && number < share.end; ++i, ++number) {
        const Index left = i * width;
        body(Piece{item, top, i, left, height, std::min(width, columns - left)}, prepared);
      }
    }
  });
}

// A matrix of weights for each item. The last three are for int8.
struct Weights {
  In<4> panels;
  In<3> columns;  // [items, 2, columns]: each one's scale, and the sum of its integers
  In<2> gains;    // [items, depth]: see `rescale`
  bool rounds;    // a may be rounded to b's type, and for int8 is rotated
};

// How rows of a meet the words of b.
struct Method {
  void (*multiply)(const Product&);
  int per_word = 1;           // values of a that one word holds once they are prepared
  int places = 1;             // prepared words of a for each word of b
  Index most_words = kDepth;  // summed at once
  int bias = 0, parts = 1;    // for int8
};

// Each part has rows of its own, after those of the part before.
struct Prepared {
  Scalars values;
  const float* scales;
};

Index prepared_pitch(Index depth, const Method& method) {
  return round_up(round_up(depth, kChunk) / method.per_word, 16) |
         16;  // an odd number of cache lines
}

__attribute__((noinline)) Prepared prepare(Scalars a, Index rows, Index depth, const Method& method,
                                           const float* gains, bool rotates, float* scratch) {
  const Index padded = round_up(depth, kChunk);
  const Rows<float> spare{scratch, padded}, to{spare[2], prepared_pitch(depth, method)};
  float* scales = to[method.parts * rows];
  // Each row is quantised after the next was rescaled, so that nothing waits for its scale.
  const auto finish = [&](Index i) {
    Index row = i;
    for (int part = 1; part < method.parts; ++part, row += rows) {
      quantize<true>(spare[i % 2], scales[row], method.bias, padded, to[row]);
      scales[row + rows] = scales[row] * (1.f / 254);
    }
    quantize<false>(spare[i % 2], scales[row], method.bias, padded, to[row]);
  };
  for (Index i = 0; i < rows; ++i) {
    const float* x = a.data + i * a.row_stride;
    if (a.depth_stride != 1) {
      for (Index k = 0; k < depth; ++k) spare[i % 2][k] = x[k * a.depth_stride];
      x = spare[i % 2];
    }
    if (method.per_word == 4) {
      scales[i] = std::max(rescale(x, gains, rotates, depth, spare[i % 2]), 1e-30f) * (1.f / 127);
      if (i > 0) finish(i - 1);
    } else if (method.per_word == 2) {
      pair_columns({x, 0}, 1, depth, to.from(i));
    } else if (gains) {
      rescale(x, gains, rotates, depth, to[i]);
    } else {
      std::fill(std::copy_n(x, depth, to[i]), to[i] + padded, 0.f);
    }
  }
  if (method.per_word == 4) finish(rows - 1);
  return {{to.data, to.pitch, 1}, scales};
}

void multiply_packed(const In<3>& a, const Weights& b, const Epilogue& end, const Method& method) {
  const Index inputs = a.size[2], depth = b.panels.size[2], width = b.panels.size[3];
  const Index even_depth = ceil_div(depth, ceil_div(depth, method.most_words));
  const bool is_ready = method.per_word == 1 && !b.gains && inputs == depth * method.places;
  const Index floats = 2 * round_up(inputs, kChunk) +
                       kMostRows * method.parts * (prepared_pitch(inputs, method) + 1);
  const Index ahead_bytes = ceil_div(4 * width, method.parts);
  const bool relu = end.activation == Activation::Relu;
  const auto prepare_rows = [&](const Piece& piece, float* scratch) {
    if (is_ready) return Prepared{piece.rows_of(a), nullptr};
    const float* gains = b.gains ? b.gains.at(piece.item) : nullptr;
    return prepare(piece.rows_of(a), piece.rows, inputs, method, gains, b.rounds, scratch);
  };
  const auto multiply_piece = [&](const Piece& piece, const Prepared& prepared) {
    const auto [rows, row_stride, depth_stride] = prepared.values;
    for (Index k = 0; k < depth; k += even_depth) {
      const Index steps = std::min(even_depth, depth - k);
      const float* words = b.panels.at(piece.item, piece.panel, k);
      for (Index part = 0; part < method.parts; ++part) {
        const Index top = part * piece.rows;
        Product p{
            {rows + top * row_stride + k * method.places * depth_stride, row_stride, depth_stride},
            {words, width},
            {piece.rows, piece.columns, steps},
            {piece.of(end.bias), piece.of(end.residual)},
            piece.of(end.y),
            relu && k + steps == depth && part + 1 == method.parts,
            reinterpret_cast<const char*>(words + steps * width) + part * steps * ahead_bytes,
            ahead_bytes};
        if (b.columns) {
          p.column_scales = b.columns.at(piece.item, 0, piece.left);
          p.column_sums = b.columns.at(piece.item, 1, piece.left);
          p.row_scales = prepared.scales + top;
        }
        if (k + part > 0) p.addends[0] = p.y, p.addends[1] = {};
        method.multiply(p);
      }
    }
    if (!relu) activate(end.activation, piece.of(end.y), piece.rows, piece.columns);
  };
  const Index steps = depth * method.places * method.parts;
  for_pieces(steps, width, end, is_ready ? 0 : floats, prepare_rows, multiply_piece);
}

// In all three, a panel is contiguous, and its width is a multiple of 16.
void serve_matmul(In<3> a, In<4> b, const Epilogue& end) {
  // A tile that is narrower than the panel would find its words in a quarter of L1's sets.
  if constexpr (kVectors * kLanes < kPanel) {
    multiply_packed(a, {b}, end, {multiply_expanded<FloatDot>, 1, 1, kExpandedDepth});
  } else {
    multiply_packed(a, {b}, end, {multiply<FloatDot>});
  }
}

// `Weights` as Python passes them. The panels are bytes, which no cast of a model's floats changes.
struct Rounded {
  View<const std::int8_t, 4> bytes;
  In<3> columns;
  In<2> gains;
  bool rounds;
  auto fields() { return std::tie(bytes, columns, gains, rounds); }

  operator Weights() const {
    const auto [items, panels, depth, width] = bytes.size;
    const In<4> words{reinterpret_cast<const float*>(bytes.data),
                      {items, panels, depth, width / 4},
                      {bytes.stride[0] / 4, bytes.stride[1] / 4, width / 4, 1}};
    return {words, columns, gains, rounds};
  }
};

void serve_bfloat16_matmul(In<3> a, const Rounded& b, const Epilogue& end) {
#if defined(__AVX512F__) || defined(__aarch64__)
  if (b.rounds && has_bfloat16_dot()) {
    return multiply_packed(a, b, end, {multiply<BFloat16Dot>, 2});
  }
#endif
  multiply_packed(a, b, end, {multiply_expanded<BFloat16Dot>, 1, 2, kExpandedDepth / 2});
}

// Integer sums take the whole depth at once.
void serve_int8_matmul(In<3> a, const Rounded& b, const Epilogue& end) {
#if defined(__AVX512F__)
  // Splitting a row costs more than it saves for few columns.
  if (has_vnni() && (b.rounds || end.y.size[2] >= 256 || end.y.size[1] <= 2)) {
    return multiply_packed(
        a, b, end,
        {multiply<BiasedInt8Dot>, 4, 1, b.bytes.size[2], BiasedInt8Dot::kBias, b.rounds ? 1 : 3});
  }
#endif
#if defined(__AVX2__) || defined(__aarch64__)
  if (b.rounds && has_int8_dot()) {
    return multiply_packed(a, b, end, {multiply<Int8Dot>, 4, 1, b.bytes.size[2]});
  }
#endif
  multiply_packed(a, b, end, {multiply_expanded<Int8Dot>, 1, 4, kExpandedDepth / 4});
}

// For a b that depends on the request. It is [items, depth, columns], with contiguous rows.
void serve_unpacked_matmul(In<3> a, In<3> b, const Epilogue& end) {
  const auto as_they_lie = [&](const Piece& piece, float*) { return piece.rows_of(a); };
  for_pieces(a.size[2], kPanel, end, 0, as_they_lie, [&](const Piece& piece, Scalars rows) {
    const Rows<float> y = piece.of(end.y);
    const Extents extents{piece.rows, piece.columns, a.size[2]};
    if (b.size[2] == 1 && b.stride[1] == 1 && rows.depth_stride == 1) {
      for (Index i = 0; i < piece.rows; ++i) *y[i] = 0;
      add_dot_products(extents, {rows.data, rows.row_stride}, {b.at(piece.item), 0}, y);
    } else {
      gemm(extents, rows, {b.at(piece.item, 0, piece.left), b.stride[1]}, y, Write::Assign);
    }
    for (const Rows<const float> addend : {piece.of(end.bias), piece.of(end.residual)}) {
      for (Index i = 0; addend.data && i < piece.rows; ++i) {
        for (Index j = 0; j < piece.columns; ++j) y[i][j] += addend[i][j];
      }
    }
    activate(end.activation, y, piece.rows, piece.columns);
  });
}

TSFAST_EXPORT(serve_matmul);
TSFAST_EXPORT(serve_bfloat16_matmul);
TSFAST_EXPORT(serve_int8_matmul);
TSFAST_EXPORT(serve_unpacked_matmul);

}  // namespace
}  // namespace tsfast
