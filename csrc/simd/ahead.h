// Memory that is wanted soon. A matmul or a transform fetches it into L2 a few cache lines at a
// time between its own steps, so that the wait passes behind the arithmetic.
#pragma once

#include "simd/tile.h"

namespace tsfast {

class Ahead {
 public:
  // The rows may be absent.
  void add(Rows<const Real> rows, Index count, Index width) {
    if (!rows.data || count <= 0 || width <= 0) return;
    const Index size = rows.data.is_float() ? 4 : 2, pitch = rows.pitch * size;
    const std::uintptr_t first = std::uintptr_t(rows.data.base) + rows.data.offset * size;
    Index bytes = width * size;
    if (pitch >= 0 && pitch - bytes < kLine) {  // no line lies between the rows
      bytes += (count - 1) * pitch;
      count = 1;
    }
    if (bytes == size) return list(first, pitch, count);
    for (std::uintptr_t row = first; count > 0; --count, row += pitch) {
      list(row, kLine, (row % kLine + bytes + kLine - 1) / kLine);
    }
  }

  void clear() {
    next_ = count_ = 0;
    pace_ = kUsualPace;
  }

  // Sets the pace at which all that was added arrives within so many pieces.
  void spread_over(Index pieces) {
    pace_ = std::min(ceil_div(count_, std::max<Index>(pieces, 1)), kFastestPace);
  }
  // The same for matmuls of so many multiply-adds, which fetch a piece for every 24 steps.
  void spread_over_matmuls(Index multiply_adds) {
    spread_over(multiply_adds / (24 * kRegisters * kLanes));
  }

  bool pending() const { return next_ < count_; }

  // The list is flat, so that this loop's one branch is predicted.
  TSFAST_INLINE void fetch_piece() {
    const Index end = std::min(next_ + pace_, count_);
    for (Index i = next_; i < end; ++i) prefetch(reinterpret_cast<const float*>(lines_[i]));
    next_ = end;
  }

 private:
  // In cache lines. A core has about 24 misses in flight, and a prefetch beyond those blocks it.
  static constexpr Index kUsualPace = 8, kFastestPace = 24, kLine = 64;
  static constexpr Index kMostLines = 1 << 14;  // more would leave L2 before their use

  void list(std::uint64_t first, std::uint64_t step, Index count) {
    using Pair = std::uint64_t __attribute__((vector_size(16)));
    count = std::min(count, kMostLines - count_);
    Pair low = first + Pair{0, step}, high = low + 2 * step;
    std::uint64_t* const to = lines_ + count_;
    for (Index i = 0; i < count; i += 4, low += 4 * step, high += 4 * step) {
      std::memcpy(to + i, &low, sizeof low);
      std::memcpy(to + i + 2, &high, sizeof high);
    }
    count_ += count;
  }

  Scratch<std::uint64_t> lines_{kMostLines + 4};
  Index next_ = 0, count_ = 0, pace_ = kUsualPace;
};

}  // namespace tsfast
