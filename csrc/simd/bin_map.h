// The real FFT of a tile, a function of each bin, and the inverse FFT of its results.
//
// A store of a vector takes as long as four of its operations, so this makes few passes over the
// tile. With length = R · M, a real transform of R points, M steps apart, leaves R / 2 + 1 complex
// rows. Row k transforms to the frequencies k + R · j, and those stand for all the others. A row's
// last butterfly, the function and the first butterfly back are then one pass, in registers. At a
// length of 96 that is three passes in all.
#pragma once

#include <optional>

#include "simd/ahead.h"
#include "simd/fft.h"

namespace tsfast {

// Owns working memory: make one per thread. Every step fetches from `ahead`.
class BinMap {
 public:
  // A row is `groups` times `leaf` points. At a length with no such factors, radix is zero, and
  // each bin of a `RealFft` is a row.
  struct Plan {
    explicit Plan(Index length);

    Index radix = 0, rows, groups = 1, leaf = 1;
    std::vector<Twiddle> of_rows, of_groups;  // [M][rows] and [groups][leaf]
    // Of each place, from 0 to length - 1. A bin is at one place or at two, perhaps as its mirror.
    std::vector<Index> frequencies;
  };

  explicit BinMap(Index length);

  // Takes the first series or the second.
  void analyze(int which, const Vec* series);

  // body(place, the values of N series there) returns the result at that place.
  template <int N, class Body>
  TSFAST_INLINE void map(bool inverts, Body body) {
    switch (plan_->leaf) {
      case 3:
        return map_rows<N, 3>(inverts, body);
      case 4:
        return map_rows<N, 4>(inverts, body);
      case 5:
        return map_rows<N, 5>(inverts, body);
      case 6:
        return map_rows<N, 6>(inverts, body);
      case 7:
        return map_rows<N, 7>(inverts, body);
      case 8:
        return map_rows<N, 8>(inverts, body);
      default:
        return map_rows<N, 1>(inverts, body);
    }
  }

  // After a `map` that inverts. Nothing is normalised.
  void synthesize(Vec* series);

  // Sets the pace of `ahead` for so many calls of `analyze` and `synthesize`, and one of `map`.
  void pace(Index transforms) {
    ahead.spread_over(transforms * plan_->groups * plan_->leaf + plan_->rows * plan_->groups);
  }

  Ahead ahead;

 private:
  template <int N, int Leaf, class Body>
  __attribute__((noinline)) void map_rows(bool inverts, Body body) {
    const Index groups = plan_->groups, width = groups * Leaf, places = plan_->rows * width;
    const bool is_split = groups > 1;
    const Twiddle* const twiddles = plan_->of_groups.data();
    for (Index first = 0; first < places; first += width) {
      Cx* const row = rows_ + first;
      for (int i = 0; is_split && i < N; ++i)
        columns_.forward(row + i * places, split_ + i * width);
      const Cx* const from = is_split ? split_ : row;
      const Index apart = is_split ? width : places;
      Cx* const to = is_split ? split_ + 2 * width : row;
      for (Index at = 0; at < width; at += Leaf) {
        ahead.fetch_piece();
        Cx x[N][Leaf], y[Leaf];
        TSFAST_UNROLL for (int i = 0; i < N; ++i) {
          TSFAST_UNROLL for (int j = 0; j < Leaf; ++j) x[i][j] = from[i * apart + at + j];
          if (at) {
            TSFAST_UNROLL for (int j = 1; j < Leaf; ++j) x[i][j] = x[i][j] * twiddles[at + j];
          }
          butterfly(x[i]);
        }
        // A forward transform of points in reversed order is the inverse one.
        TSFAST_UNROLL for (int j = 0; j < Leaf; ++j) {
          const Cx values[] = {x[0][j], x[N - 1][j]};
          y[(Leaf - j) % Leaf] = body(first + at + j, values);
        }
        if (!inverts) continue;
        butterfly(y);
        if (at) {
          TSFAST_UNROLL for (int j = 1; j < Leaf; ++j) y[j] = y[j] * conj(twiddles[at + j]);
        }
        TSFAST_UNROLL for (int j = 0; j < Leaf; ++j) to[(at ? width - at : 0) + j] = y[j];
      }
      if (inverts && is_split) columns_.forward(to, row);
    }
  }

  const std::shared_ptr<const Plan> plan_;
  std::optional<RealFft> whole_;
  ColumnFft columns_;
  const Scratch<Cx> rows_, split_;
};

}  // namespace tsfast
