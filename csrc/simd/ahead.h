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
    lines_ += count * ((bytes + 2 * kLine - 2 * size) / kLine);
    spans_.emplace_back() = {first / kLine * kLine, first, count, bytes, pitch};
  }

  void clear() {
    spans_.clear();
    next_ = lines_ = 0;
    pace_ = kUsualPace;
  }

  // Sets the pace at which all that was added arrives within so many pieces.
  void spread_over(Index pieces) {
    pace_ = std::min(ceil_div(lines_, std::max<Index>(pieces, 1)), kFastestPace);
  }
  // The same for matmuls of so many multiply-adds, which fetch a piece for every 24 steps.
  void spread_over_matmuls(Index multiply_adds) {
    spread_over(multiply_adds / (24 * kRegisters * kLanes));
  }

  bool pending() const { return next_ < spans_.size(); }

  TSFAST_INLINE void fetch_piece() {
    for (Index left = pace_; left > 0 && pending();) {
      Span span = spans_[next_];
      for (; left > 0 && span.rows; --left) {
        prefetch(reinterpret_cast<const float*>(span.line));
        span.line += kLine;
        if (span.line < span.row + span.width) continue;
        span.row += span.pitch;
        span.line = span.row / kLine * kLine;
        --span.rows;
      }
      spans_[next_].line = span.line;
      spans_[next_].row = span.row;
      spans_[next_].rows = span.rows;
      next_ += span.rows == 0;
    }
  }

 private:
  // In cache lines. A core has about 24 misses in flight, and a prefetch beyond those blocks it.
  static constexpr Index kUsualPace = 8, kFastestPace = 24, kLine = 64;

  // What is left of some rows, in bytes.
  struct Span {
    std::uintptr_t line, row;
    Index rows, width, pitch;
  };
  std::vector<Span> spans_;
  std::size_t next_ = 0;
  Index lines_ = 0, pace_ = kUsualPace;
};

}  // namespace tsfast
