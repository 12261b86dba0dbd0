// Turns a matmul's factor of any dtype and strides into words (see dot.h), in one pass. A factor is
// [lines, depth]: the left one's rows, or the right one's columns. With `rounds` a word holds two
// bfloat16, and an odd depth gets a zero.
#pragma once

#include "simd/gemm.h"

namespace tsfast {

inline RealIn<2> transposed(const RealIn<2>& x) {
  return {x.data, {x.size[1], x.size[0]}, {x.stride[1], x.stride[0]}};
}

// At most so many rows and columns, from one element on.
template <class T>
View<T, 2> block_of(const View<T, 2>& x, Index row, Index rows, Index column, Index columns) {
  return {x.at(row, column),
          {std::min(rows, x.size[0] - row), std::min(columns, x.size[1] - column)},
          x.stride};
}

// Whether the lines, and not the depth, are contiguous.
inline bool lies_across(const RealIn<2>& x) { return x.stride[0] == 1 && x.stride[1] != 1; }

// Lists x for fetching, if one of its axes is contiguous.
inline void expect(const RealIn<2>& x, Ahead& ahead) {
  if (lies_across(x)) ahead.add({x.data, x.stride[1]}, x.size[1], x.size[0]);
  if (x.stride[1] == 1) ahead.add({x.data, x.stride[0]}, x.size[0], x.size[1]);
}

// Whether x's own memory serves as a left factor.
bool holds_words(bool rounds, const RealIn<2>& x);

// The floats that `as_left` may need. Long rows are an odd number of cache lines apart.
inline Index left_pitch(Index words) { return words > 16 ? round_up(words, 16) | 16 : words; }
inline Index left_size(Index lines, Index words) { return round_up(lines, 16) * left_pitch(words); }

// x itself if it holds words, or else its copy in `buffer`, which `is_packed` says is there
// already.
Scalars as_left(bool rounds, const RealIn<2>& x, float* buffer, bool is_packed = false);

// Writes [words, lines]. Zeros fill the last vector of each row.
void as_right(bool rounds, const RealIn<2>& x, Rows<float> to);

}  // namespace tsfast
