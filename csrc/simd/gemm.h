// Single-threaded matmuls for blocks that fit in cache. Nothing is packed: the left factor
// is read one scalar at a time with any strides, and the right one as vectors along its rows.
#pragma once

#include "simd/ahead.h"
#include "simd/dot.h"

namespace tsfast {

struct Extents {
  Index rows, columns, depth;
};

// Element (row, k) is data[row · row_stride + k · depth_stride].
struct Scalars {
  const float* data;
  Index row_stride, depth_stride;
};

enum class Write { Assign, Add };

constexpr Write add_if(bool add) { return add ? Write::Add : Write::Assign; }

// c = a · b. The depth must be positive.
void gemm(Extents extents, Scalars a, Rows<const float> b, Rows<float> c, Write write,
          Ahead* ahead = nullptr);

// The same for words of two bfloat16 (see dot.h). The depth and the strides of a and b count words.
void bfloat16_gemm(Extents extents, Scalars a, Rows<const float> b, Rows<float> c, Write write,
                   Ahead* ahead = nullptr);

enum class LeftFactor { Plain, Conjugate, RealPart };

// The same for interleaved complex numbers. Columns count complex elements; strides count floats.
void complex_gemm(Extents extents, Scalars a, LeftFactor use, Rows<const float> b, Rows<float> c,
                  Write write, Ahead* ahead = nullptr);

// c[i][j] += a[i] · b[j], for rows that are long compared with their number.
void add_dot_products(Extents extents, Rows<const float> a, Rows<const float> b, Rows<float> c);

}  // namespace tsfast
