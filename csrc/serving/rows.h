// Walks a plan's tensors one row at a time, whatever their strides.
#pragma once

#include "simd/parallel.h"

namespace tsfast {

// Calls body(i, j, k) for the first three axes of y, which has four.
template <class T, class Body>
void for_rows(const View<T, 4>& y, Index cost, Body body) {
  const Index inner = y.size[1] * y.size[2];
  Team(y.size[0] * inner, 4 + cost).run([&](const Share& share) {
    Index i = share.begin / inner, j = share.begin % inner / y.size[2], k = share.begin % y.size[2];
    for (Index row = share.begin; row < share.end; ++row) {
      body(i, j, k);
      if (++k < y.size[2]) continue;
      k = 0;
      if (++j < y.size[1]) continue;
      j = 0;
      ++i;
    }
  });
}

template <class T, int Rank>
Index offset(const View<T, Rank>& x, Index i, Index j, Index k) {
  return i * x.stride[0] + j * x.stride[1] + k * x.stride[2];
}

}  // namespace tsfast
