#include "planes.h"

namespace tsfast {

void padded_gemm(bool bfloat16, Extents extents, Scalars a, Rows<const float> b, Rows<float> c,
                 Write write, Ahead* ahead) {
  const auto [rows, columns, depth] = extents;
  const Index rest = columns % kLanes, whole = columns - rest;
  const bool by_dots = a.depth_stride == 1;
  // Multiply-adds of a vector, for one row of the result. A dot product also sums its lanes.
  const Index apart = rest * (ceil_div(depth, kLanes) * 2 + (by_dots ? 10 : 2));
  if (whole == 0 || rest == 0 || apart >= (worth_rounding(bfloat16, extents) ? depth / 2 : depth)) {
    return mixed_gemm(bfloat16, {rows, round_up(columns, kLanes), depth}, a, b, c, write, ahead);
  }
  mixed_gemm(bfloat16, {rows, whole, depth}, a, b, c, write, ahead);
  for (Index i = 0; write == Write::Assign && i < rows; ++i) store(c[i] + whole, Vec{});
  const Scratch<float> memory(rest * (by_dots ? depth : rows));
  if (by_dots) {
    for (Index j = 0; j < rest; ++j) {
      for (Index k = 0; k < depth; ++k) memory[j * depth + k] = b[k][whole + j];
    }
    return add_dot_products({rows, rest, depth}, {a.data, a.row_stride}, {memory, depth},
                            c.from(0, whole));
  }
  gemm({rest, rows, depth}, Scalars{b.data + whole, 1, b.pitch}, {a.data, a.depth_stride},
       {memory, rows}, Write::Assign);
  for (Index j = 0; j < rest; ++j) {
    for (Index i = 0; i < rows; ++i) c[i][whole + j] += memory[j * rows + i];
  }
}

// A complex number of a is one word, and a · b = Re(a) · b + Im(a) · (i · b) is then one dot.
void complex_gemm(bool bfloat16, Extents extents, Scalars a, LeftFactor use, Rows<const float> b,
                  Rows<float> c, Write write, Ahead* ahead) {
  const Index rows = extents.rows, columns = 2 * extents.columns, depth = extents.depth;
  if (use == LeftFactor::RealPart || !worth_rounding(bfloat16, {rows, columns, depth})) {
    return complex_gemm(extents, a, use, b, c, write, ahead);
  }
  const bool by_rows = a.depth_stride == 2;
  const Index outer = by_rows ? rows : depth, inner = by_rows ? depth : rows;
  const Scratch<float> memory(depth * odd_lines(columns) + outer * odd_lines(inner));
  const Rows<float> right{memory, odd_lines(columns)}, left{right[depth], odd_lines(inner)};
  const Vec sign = splat(use == LeftFactor::Conjugate ? -1 : 1);
  const Vec signs = lane_numbers() & 1 ? sign : -sign;
  for (Index k = 0; k < depth; ++k) {
    for_vectors(columns, [=, from = b[k], to = right[k]](Index j, auto lanes) {
      const Vec value = lanes.load(from + j);
      store(to + j, pair_across(value, signs * shuffle<Across<1>>(value, value)));
    });
  }
  pair_columns({a.data, by_rows ? a.row_stride : a.depth_stride}, outer, 2 * inner, left);
  const Scalars words{left.data, by_rows ? left.pitch : 1, by_rows ? 1 : left.pitch};
  bfloat16_gemm({rows, columns, depth}, words, right, c, write, ahead);
}

}  // namespace tsfast
