// A block of the rows of an [outer, width, inner] tensor, moved into and out of the vector lanes.
#pragma once

#include "simd/gemm.h"

namespace tsfast {

constexpr Index kBlockRows = 64;  // tsfast/ops/feed_forward.py sizes the saved blocks by this

inline Rows<float> lanes_of(float* data) { return {data, kBlockRows}; }

// Up to kBlockRows rows, numbered outer · inner + position. A tensor may be longer than `inner`.
struct RowBlock {
  Index first, count, lanes, inner;

  RowBlock(Index first, Index end, Index inner)
      : first(first),
        count(std::min(kBlockRows, end - first)),
        lanes(round_up(count, kLanes)),
        inner(inner) {}
  template <class T>
  RowBlock(const Dense<T, 3>& x, Index number)
      : RowBlock(number * kBlockRows, x.size[0] * x.size[2], x.size[2]) {}

  bool is_whole() const { return count == kBlockRows; }

  // Calls move(place, address, lanes) for each vector of rows that lie side by side in x, from
  // `shift` positions on. In the block, two features are `pitch` apart.
  template <class T, class Move>
  void for_runs(const Dense<T, 3>& x, Index shift, Index pitch, Move move) const {
    const Index width = x.size[1], length = x.size[2];
    Index outer = first / inner, start = first - outer * inner;
    for (Index done = 0, run; done < count; done += run, ++outer, start = 0) {
      run = std::min(count - done, inner - start);
      for_vectors(run, [=, at = x.at(outer, 0, start + shift)](Index j, auto used) {
        for (Index i = 0; i < width; ++i) move(i * pitch + done + j, at + i * length + j, used);
      });
    }
  }

  // Feature i, `tap · dilation` positions on, becomes row i · taps + tap. Lanes past the block's
  // end are zeroed: they then add nothing to any gradient.
  void load(const DenseRealIn<3>& x, float* to, Index taps = 1, Index dilation = 1) const {
    const Index width = x.size[1];
    if (count < lanes) std::fill_n(to, width * taps * kBlockRows, 0.f);
    if (x.size[2] == 1) return transpose({x.at(first), x.stride[0]}, count, width, lanes_of(to));
    for (Index tap = 0; tap < taps; ++tap, to += kBlockRows) {
      for_runs(x, tap * dilation, taps * kBlockRows,
               [to](Index i, auto at, auto used) { used.store(to + i, used.load(at)); });
    }
  }

  void store(float* from, const DenseRealOut<3>& y) const {
    const Index width = y.size[1];
    if (y.size[2] == 1) return transpose(lanes_of(from), width, count, {y.at(first), y.stride[0]});
    for_runs(y, 0, kBlockRows,
             [from](Index i, auto at, auto used) { used.store(at, used.load(from + i)); });
  }

  // The same rows one after another, as a weight's gradient reads them.
  Rows<const float> rows(const DenseRealIn<3>& x, float* loaded, float* spare,
                         Index taps = 1) const {
    const Index width = x.size[1] * taps;
    if (x.size[2] == 1) return {as_floats(x.at(first), count * width, spare), width};
    transpose(lanes_of(loaded), width, count, {spare, width});
    return {spare, width};
  }
};

}  // namespace tsfast
