// Each thread takes one tile of the result, or one part of a long depth. It packs a block of b into
// panels of words (see dot.h) that stay in L2, and passes the rows of a by them. Those are read in
// place if they are words already. The factors and the result change their dtype on the way, so no
// cast is a pass of its own, and the next blocks are fetched behind the arithmetic.
#include "simd/matmul.h"

#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr int kTileRows = kRegisters == 32 ? 6 : 4, kTileVectors = kPanelWidth / kLanes;
constexpr Index kRows = 48, kStepsPerFetch = 32;
// In words: the depth of a block, a block of b, and what is kept of a or of the sums.
constexpr Index kDepth = 512, kBlockWords = 1 << 15, kKeptWords = 1 << 20;

Index length(Range range) { return range.end - range.begin; }

// Part `number` of `parts`, cut at multiples of `unit`.
Range part_of(Index total, Index unit, Index number, Index parts) {
  const Index units = ceil_div(total, unit);
  return {units * number / parts * unit, std::min(total, units * (number + 1) / parts * unit)};
}

// The size of nearly equal blocks of about `most` at most, as a multiple of `unit`.
Index even_size(Index total, Index most, Index unit) {
  return round_up(ceil_div(total, ceil_div(total, std::max(unit, most / unit * unit))), unit);
}

void expect_only(const RealIn<2>& x, Ahead& ahead, Index pieces) {
  ahead.clear();
  expect(x, ahead);
  ahead.spread_over(pieces);
}

// c = a · panel + addend, for a few rows.
struct RegisterTile {
  Scalars a;
  const float* panel;
  Index words, columns;
  Rows<const float> addend;  // may be absent
  Rows<Real> c;
  Ahead* ahead;  // two of them
};

void store_slowly(const float* sums, Index rows, const RegisterTile& tile) {
  unswitched(tile.c.data, [=, pitch = tile.c.pitch, columns = tile.columns](auto c) {
    for (Index i = 0; i < rows; ++i) {
      for_vectors(columns, [=](Index j, auto lanes) __attribute__((always_inline)) {
        lanes.store(c + (i * pitch + j), load(sums + i * kPanelWidth + j));
      });
    }
  });
}

template <class Dot, int Height, int Width>
__attribute__((noinline)) void multiply_tile(const RegisterTile& tile) {
  const Index row_stride = tile.a.row_stride, depth_stride = tile.a.depth_stride;
  const float *a = tile.a.data, *b = tile.panel;
  Vec sums[Height][Width] = {};
  for (Index left = tile.words; left > 0; left -= kStepsPerFetch) {
    for (int i = 0; i < 2; ++i) tile.ahead[i].fetch_piece();
    const float* end = b + std::min(left, kStepsPerFetch) * kPanelWidth;
    _Pragma("GCC unroll 1") for (; b < end; a += depth_stride, b += kPanelWidth) {
      add_outer_product<Dot>(
          sums, [=](int i) __attribute__((always_inline)) { return a + i * row_stride; },
          [=](int j) __attribute__((always_inline)) { return load(b + j * kLanes); });
    }
  }
  asm volatile("" ::: "memory");  // or the values below would take the sums' registers
  const auto each = [&](auto body) __attribute__((always_inline)) {
    TSFAST_UNROLL for (int i = 0; i < Height * Width; ++i) body(i / Width, i % Width);
  };
  if (const Rows<const float> addend = tile.addend; addend.data) {
    const Mask last(tile.columns - (Width - 1) * kLanes);
    each([&](int i, int j) __attribute__((always_inline)) {
      const float* at = addend[i] + j * kLanes;
      sums[i][j] += j == Width - 1 ? last.load(at) : load(at);
    });
  }
  const Rows<Real> c = tile.c;
  const bool is_whole = tile.columns == Width * kLanes;
  if (Dot::kDepth == 2 && Width % 2 == 0 && is_whole && c.data.is_bfloat16()) {
    return each([&](int i, int j) __attribute__((always_inline)) {
      const Vec words = pair_along(sums[i][j], sums[i][(j + 1) % Width]);
      if (j % 2 == 0) std::memcpy(c[i].as<BFloat16>() + j * kLanes, &words, sizeof words);
    });
  }
  Vec spare[Height * kTileVectors];
  const bool is_direct = is_whole && c.data.is_float();
  const Rows<float> to{is_direct ? c.data.as<float>() : floats(spare),
                       is_direct ? c.pitch : kPanelWidth};
  each([&](int i, int j) __attribute__((always_inline)) { store(to[i] + j * kLanes, sums[i][j]); });
  if (!is_direct) store_slowly(to.data, Height, tile);
}

template <class Dot, int Height = kTileRows, int Width = kTileVectors>
TSFAST_INLINE void multiply_tile_of(Index rows, const RegisterTile& tile) {
  if constexpr (Height == kTileRows && Width > 1) {
    if (tile.columns <= (Width - 1) * kLanes) {
      return multiply_tile_of<Dot, Height, Width - 1>(rows, tile);
    }
  }
  if constexpr (Height > 1) {
    if (rows < Height) return multiply_tile_of<Dot, Height / 2 + (Height == 6), Width>(rows, tile);
  }
  multiply_tile<Dot, Height, Width>(tile);
}

// How many of so many rows `multiply_tile_of` takes.
Index tile_height(Index rows) {
  return rows >= kTileRows ? kTileRows : rows >= 4 ? 4 : rows >= 2 ? 2 : 1;
}

// The same for any rows and panels.
template <class Dot>
void multiply_block(Index rows, const RegisterTile& all) {
  const Index line = 64 / (all.c.data.is_float() ? 4 : 2);
  RegisterTile tile = all;
  for (Index i = 0, height; i < rows; i += height) {
    height = tile_height(rows - i);
    tile.a.data = all.a.data + i * all.a.row_stride;
    for (Index j = 0; j < all.columns; j += kPanelWidth) {
      tile.panel = all.panel + j * all.words;
      tile.columns = std::min(kPanelWidth, all.columns - j);
      if (all.addend.data) tile.addend = all.addend.from(i, j);
      tile.c = all.c.from(i, j);
      for (Index r = 0; all.words >= 12 && r < height; ++r) {
        for (Index k = 0; k < tile.columns; k += line) prefetch(tile.c[r] + k);
      }
      multiply_tile_of<Dot>(height, tile);
    }
  }
}

// c = a · bᵀ + bias on one thread.
void multiply(bool rounds, const RealIn<2>& a, const RealIn<2>& b, const float* bias,
              Rows<Real> c) {
  const Index columns = b.size[0], depth = a.size[1];
  const Index deep = even_size(depth, kDepth << rounds, 16), most_words = deep >> rounds;
  const Index wide = even_size(columns, kBlockWords / most_words, kPanelWidth);
  // A chunk of rows keeps its words for later columns, and its float32 sums for more of the depth.
  const bool keeps = wide < columns && !holds_words(rounds, a);
  const bool waits = deep < depth && !c.data.is_float();
  const Index pitch = left_pitch(most_words), kept = keeps * pitch + waits * columns;
  const Index tall = even_size(a.size[0], std::max(4 * kRows, kKeptWords / (1 + kept)), kRows);
  Scratch<float> panels(most_words * wide), own_rows((keeps ? tall : kRows) * pitch);
  Scratch<float> sums(waits * tall * columns);
  Ahead ahead[2];
  const auto pass_rows = [&](Index top, Index k, Index j) {
    const RealIn<2> left = block_of(a, top, tall, k, deep), right = block_of(b, j, wide, k, deep);
    const Index words = (left.size[1] + rounds) >> rounds;
    const Index pieces = ceil_div(right.size[0], kPanelWidth) * ceil_div(words, kStepsPerFetch);
    for (Index first = 0; first < right.size[0]; first += kPanelWidth) {
      as_right(rounds, block_of(right, first, kPanelWidth, 0, deep),
               {panels + first * words, kPanelWidth});
    }
    const bool is_last = j + wide >= columns;
    expect_only(block_of(b, is_last ? 0 : j + wide, wide, k + is_last * deep, deep), ahead[0],
                left.size[0] / kTileRows * pieces);
    const Rows<Real> partial = waits ? Rows<Real>{sums + j, columns} : c.from(top, j);
    for (Index i = 0; i < left.size[0]; i += kRows) {
      const RealIn<2> rows = block_of(left, i, kRows, 0, deep);
      const Scalars own = as_left(rounds, rows, own_rows + keeps * i * pitch, j > 0);
      if (j == 0)
        expect_only(block_of(left, i + kRows, kRows, 0, deep), ahead[1],
                    kRows / kTileRows * pieces);
      RegisterTile all{own, panels, words, right.size[0], {}, partial.from(i), ahead};
      if (k > 0) all.addend = {all.c.data.as<float>(), all.c.pitch};
      if (k == 0 && bias) all.addend = {bias + j, 0};
      if (k + deep >= depth) all.c = c.from(top + i, j);
      (rounds ? multiply_block<BFloat16Dot> : multiply_block<FloatDot>)(rows.size[0], all);
    }
  };
  for (Index top = 0; top < a.size[0]; top += tall) {
    for (Index k = 0; k < depth; k += deep) {
      for (Index j = 0; j < columns; j += wide) pass_rows(top, k, j);
    }
  }
}

// Into how many parts to cut the columns, so that the threads' tiles are nearest to squares.
Index column_parts(Index rows, Index columns, Index threads) {
  const auto border = [&](Index parts) { return rows * parts / threads + columns / parts; };
  Index best = 1;
  for (Index parts = 2; parts <= std::min(threads, columns / kPanelWidth); ++parts) {
    if (threads % parts == 0 && border(parts) <= border(best)) best = parts;
  }
  return best;
}

}  // namespace

void matmul(const RealIn<2>& a, const RealIn<2>& b, const float* bias, const DenseRealOut<2>& c,
            bool may_round) {
  const auto run = [&](Range rows, Range columns, Range depth, const float* bias, Rows<Real> c) {
    if (!length(rows) || !length(columns)) return;
    multiply(may_round && has_bfloat16_dot(),
             block_of(a, rows.begin, length(rows), depth.begin, length(depth)),
             block_of(transposed(b), columns.begin, length(columns), depth.begin, length(depth)),
             bias ? bias + columns.begin : nullptr, c.from(rows.begin, columns.begin));
  };
  const Index rows = c.size[0], columns = c.size[1], depth = a.size[1];
  const Index work = rows * ceil_div(columns, kLanes) * depth;
  const Team team = Team(thread_limit, work / thread_limit + 1).uncut();
  if (c.data.is_float() && depth > 4 * team.size() * std::max(rows, columns)) {
    const SharedSum sum(team, c.data.as<float>(), c.numel());
    team.run([&](const Share& share) {
      run({0, rows}, {0, columns}, part_of(depth, 2, share.number, team.size()),
          share.number ? nullptr : bias, {sum.start(share), columns});
    });
    return sum.finish();
  }
  const Index across = column_parts(rows, columns, team.size()), down = team.size() / across;
  team.run([&](const Share& share) {
    run(part_of(rows, 1, share.number / across, down),
        part_of(columns, kLanes, share.number % across, across), {0, depth}, bias,
        {c.data, columns});
  });
}

}  // namespace tsfast
