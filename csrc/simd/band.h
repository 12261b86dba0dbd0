// A band is up to a few hundred series side by side, as rows of floats: row t holds step t of each.
// With many channels that is a piece of the tensor itself, and a kernel streams it in address
// order, twice as fast as a tile can walk down a column. Other layouts, and half precision, go
// through a copy that stays in cache.
#pragma once

#include "simd/parallel.h"
#include "simd/tile.h"

namespace tsfast {

struct Band {
  Index first, width;  // series, numbered b·C + c
};

// How the series of a [B, L, C] tensor are cut into bands.
class Bands {
 public:
  explicit Bands(const RealIn<3>& x);

  Team team(Index cost_per_vector) const {
    return {count_, cost_per_vector * length * pitch / kLanes};
  }
  Band operator[](Index number) const;

  const Index batch, length, channels;
  const bool within_items;
  const Index pitch;  // of a copy: the widest band, in whole vectors

 private:
  Index per_item_, count_;
};

// One tensor's bands, for one thread. The tensor may be absent, and may have any length.
template <class T>
class BandOf {
 public:
  BandOf(const Bands& bands, const View<RealAs<T>, 3>& x)
      : x_(x),
        pitch_(bands.pitch),
        in_place_(bands.within_items && x.stride[2] == 1 && x.data.is_float()),
        copy_(x && !in_place_ ? x.size[1] * pitch_ : 0) {}

  // To read, or to fill before calling finish. Null rows if the tensor is absent.
  Rows<T> rows(Band band) const {
    if (!x_) return {nullptr, 0};
    if (in_place_) {
      const auto start = x_.at(band.first / x_.size[2], 0, band.first % x_.size[2]);
      return {start.template as<float>(), x_.stride[1]};
    }
    if constexpr (std::is_const_v<T>) {
      for_tiles(band, [&](const Tile& tile, Vec* at) { tile.load(x_, at, pitch_ / kLanes); });
    }
    return {copy_, pitch_};
  }

  void finish(Band band) const {
    if (!x_ || in_place_) return;
    for_tiles(band, [&](const Tile& tile, Vec* at) { tile.store(at, x_, pitch_ / kLanes); });
  }

 private:
  template <class Body>
  void for_tiles(Band band, Body body) const {
    for (Index j = 0; j < band.width; j += kLanes) {
      Tile tile(x_.size[0], {0, x_.size[2]}, band.first + j);
      tile.count = lanes_at(j, band.width);
      body(tile, reinterpret_cast<Vec*>(copy_ + j));
    }
  }

  View<RealAs<T>, 3> x_;
  Index pitch_;
  bool in_place_;
  Scratch<float> copy_;
};

template <class T>
BandOf(const Bands&, const View<T, 3>&)
    -> BandOf<std::conditional_t<std::is_const_v<T>, const float, float>>;

// A vector of a row, with a prefetch of the same place some rows on.
template <class Lanes>
TSFAST_INLINE Vec stream_in(Lanes lanes, Rows<const float> rows, Index t, Index j) {
  prefetch(rows[t + 6] + j);
  return lanes.load(rows[t] + j);
}

template <class Lanes>
TSFAST_INLINE void stream_out(Lanes lanes, Rows<float> rows, Index t, Index j, Vec value) {
  prefetch(rows[t + 6] + j);
  lanes.store(rows[t] + j, value);
}

// Calls body(t, j, lanes) for every vector of a band, in address order.
template <class Body>
TSFAST_INLINE void for_band(Index length, Index width, Body body) {
  for (Index t = 0; t < length; ++t) {
    for_vectors(width,
                [&](Index j, auto lanes) __attribute__((always_inline)) { body(t, j, lanes); });
  }
}

// The entry for column j, in an array with one for each vector of a row.
template <class T>
TSFAST_INLINE T& at(T* per_vector, Index j) {
  return per_vector[std::size_t(j) / kLanes];
}

struct TwoSums {
  Vec first, second;
};

// Sums term(t, j, lanes), a TwoSums, over time. `sums` has one for each vector of the width.
template <class Term>
TSFAST_INLINE void sum_band(Index length, Index width, TwoSums* sums, Term term) {
  constexpr Index kRun = 4;
  std::fill_n(sums, ceil_div(width, kLanes), TwoSums{});
  for (Index first = 0; first < length; first += kRun) {
    for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
      TwoSums run{};
      TSFAST_UNROLL for (Index t = first; t < first + kRun; ++t) {
        if (t >= length) break;
        const TwoSums terms = term(t, j, lanes);
        run = {run.first + terms.first, run.second + terms.second};
      }
      TwoSums& total = at(sums, j);
      total = {total.first + run.first, total.second + run.second};
    });
  }
}

}  // namespace tsfast
