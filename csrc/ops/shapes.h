// Views for kernels that call other kernels.
#pragma once

#include <stdexcept>

#include "abi/export.h"

namespace tsfast {

template <int Rank, class T>
Merged<T, Rank> dense(T* data, std::array<Index, std::size_t(Rank)> size) {
  Merged<T, Rank> view{{{data, size}}};
  for (Index axis = Rank - 1, stride = 1; axis >= 0; stride *= size[axis--]) {
    view.stride[axis] = stride;
  }
  return view;
}

// A flat parameter in the shape that it must have.
template <int Rank>
DenseIn<Rank> shaped(const FlatIn& flat, std::array<Index, std::size_t(Rank)> size) {
  const DenseIn<Rank> view = dense<Rank>(flat.data, size);
  if (view.numel() != flat.size[0]) {
    throw std::invalid_argument("an encoder weight has the wrong size");
  }
  return view;
}

}  // namespace tsfast
