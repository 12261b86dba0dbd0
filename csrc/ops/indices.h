// Index values are checked here, where it costs less than in Python. Raises IndexError.
#pragma once

#include <stdexcept>
#include <string>

#include "abi/export.h"

namespace tsfast {

inline void check_indices(const std::string& name, View<const Index, 1> indices, Index limit) {
  for (Index i = 0; i < indices.size[0]; ++i) {
    const Index value = *indices.at(i);
    if (value >= 0 && value < limit) continue;
    throw std::out_of_range(name + " holds " + std::to_string(value) + "; expected 0 to " +
                            std::to_string(limit - 1));
  }
}

}  // namespace tsfast
