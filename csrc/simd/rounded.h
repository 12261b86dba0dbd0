// `gemm` on float32 factors that may first be rounded to bfloat16, so that one flag gives a fused
// kernel either precision. Without `rounds` nothing is copied. Sums are float32 in both cases.
#pragma once

#include "simd/gemm.h"

namespace tsfast {

// A kernel whose result is bfloat16 may multiply in bfloat16, as torch's own would.
template <class T, int Rank>
bool rounds_for(const View<T, Rank>& result) {
  return result.data.is_bfloat16() && has_bfloat16_dot();
}

// A factor as the matmul reads it. A part of it starts at an even depth.
struct Left {
  Scalars words;
  bool rounds;

  Left from(Index row, Index k = 0) const {
    Left part = *this;
    part.words.data += row * words.row_stride + (k >> rounds) * words.depth_stride;
    return part;
  }
};

struct Right {
  Rows<const float> words;
  bool rounds;

  Right from(Index k, Index column = 0) const { return {words.from(k >> rounds, column), rounds}; }
};

// These hold a factor that serves many matmuls. One of a's strides must be 1.
class PackedLeft : public Left {
 public:
  PackedLeft(bool rounds, Scalars a, Index rows, Index depth)
      : Left{a, rounds}, memory_(rounds ? rows * ceil_div(depth, 2) : 0) {
    if (!rounds) return;
    if (a.depth_stride == 1) {
      words = {memory_, ceil_div(depth, 2), 1};
      pair_columns({a.data, a.row_stride}, rows, depth, {memory_, words.row_stride});
    } else {
      words = {memory_, 1, rows};
      pair_rows({a.data, a.depth_stride}, depth, rows, {memory_, rows});
    }
  }

 private:
  Scratch<float> memory_;
};

class PackedRight : public Right {
 public:
  PackedRight(bool rounds, Rows<const float> b, Index depth, Index columns)
      : Right{b, rounds}, memory_(rounds ? ceil_div(depth, 2) * pitch(columns) : 0) {
    if (!rounds) return;
    words = {memory_, pitch(columns)};
    pair_rows(b, depth, columns, {memory_, words.pitch});
  }

 private:
  // Long rows are an odd number of cache lines apart.
  static Index pitch(Index columns) { return round_up(columns, 16) | (columns > 64 ? 16 : 0); }

  Scratch<float> memory_;
};

inline void gemm(Extents extents, const Left& a, const Right& b, Rows<float> c, Write write,
                 Ahead* ahead = nullptr) {
  if (!a.rounds) return gemm(extents, a.words, b.words, c, write, ahead);
  extents.depth = ceil_div(extents.depth, 2);
  bfloat16_gemm(extents, a.words, b.words, c, write, ahead);
}

// For a right factor that serves this matmul alone.
inline void gemm_rounding(Extents extents, const Left& a, Rows<const float> b, Rows<float> c,
                          Write write) {
  if (!a.rounds) return gemm(extents, a.words, b, c, write);
  gemm(extents, a, PackedRight(true, b, extents.depth, extents.columns), c, write);
}

// The same for a left one.
inline void gemm_rounding(Extents extents, Scalars a, const Right& b, Rows<float> c, Write write) {
  if (!b.rounds) return gemm(extents, a, b.words, c, write);
  gemm(extents, PackedLeft(true, a, extents.rows, extents.depth), b, c, write);
}

// And for both.
inline void gemm(bool rounds, Extents extents, Scalars a, Rows<const float> b, Rows<float> c,
                 Write write, Ahead* ahead = nullptr) {
  if (!rounds) return gemm(extents, a, b, c, write, ahead);
  gemm(extents, PackedLeft(true, a, extents.rows, extents.depth),
       PackedRight(true, b, extents.depth, extents.columns), c, write, ahead);
}

// Whether to round, where `bfloat16` permits it. A thin matmul does not repay the packing.
inline bool worth_rounding(bool bfloat16, Extents extents) {
  const Index smallest = std::min({extents.rows, extents.columns, extents.depth});
  return bfloat16 && smallest >= 8 && has_bfloat16_dot();
}

inline void mixed_gemm(bool bfloat16, Extents extents, Scalars a, Rows<const float> b,
                       Rows<float> c, Write write, Ahead* ahead = nullptr) {
  gemm(worth_rounding(bfloat16, extents), extents, a, b, c, write, ahead);
}

}  // namespace tsfast
