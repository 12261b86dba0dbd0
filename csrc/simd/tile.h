// Tiles put series in the vector lanes: tile[t] holds step t of kLanes series. Everything along
// time (sums, FFTs, windows) is then plain vector arithmetic with no shuffles, at any length.
// Series are numbered b·C + c, so the lanes fill across the batch when there are few channels.
#pragma once

#include "simd/real.h"

namespace tsfast {

// put(i, v) receives column i of `count` rows, which read(row, offset, lanes) supplies.
template <class Read, class Put>
TSFAST_INLINE void rows_to_lanes(int count, Index length, Read read, Put put) {
  for_vectors(length, [&](Index offset, auto lanes) {
    Vec block[kLanes];
    TSFAST_UNROLL for (int row = 0; row < kLanes; ++row) {
      block[row] = row < count ? read(row, offset, lanes) : Vec{};
    }
    transpose(block);
    TSFAST_UNROLL for (int i = 0; i < kLanes; ++i) {
      if (offset + i < length) put(offset + i, block[i]);
    }
  });
}

// The inverse: get(i) supplies column i, and write(row, offset, lanes, v) receives the rows.
template <class Get, class Write>
TSFAST_INLINE void lanes_to_rows(int count, Index length, Get get, Write write) {
  for_vectors(length, [&](Index offset, auto lanes) {
    Vec block[kLanes];
    TSFAST_UNROLL for (int i = 0; i < kLanes; ++i) {
      block[i] = offset + i < length ? get(offset + i) : Vec{};
    }
    transpose(block);
    TSFAST_UNROLL for (int row = 0; row < kLanes; ++row) {
      if (row < count) write(row, offset, lanes, block[row]);
    }
  });
}

// Rows of elements, `pitch` apart.
template <class T>
struct Rows {
  Address<T> data;
  Index pitch;

  Address<T> operator[](Index row) const { return data + row * pitch; }
  Rows from(Index row, Index column = 0) const { return {data + row * pitch + column, pitch}; }
  template <class U, class = IfConverts<T, U>>
  operator Rows<U>() const {
    return {data, pitch};
  }
};

template <class From, class To>
void transpose_elements(Rows<const From> from, Index rows, Index columns, Rows<To> to);

// to[j][i] = from[i][j] for a `rows` × `columns` source.
TSFAST_INLINE void transpose(Rows<const Real> from, Index rows, Index columns, Rows<Real> to) {
  if (!from.data.is_float() || !to.data.is_float()) {
    return transpose_elements<Real, Real>(from, rows, columns, to);
  }
  transpose_elements<float, float>({from.data.as<float>(), from.pitch}, rows, columns,
                                   {to.data.as<float>(), to.pitch});
}

struct Range {
  Index begin, end;
};

class Ahead;

class Tile {
 public:
  template <class Series>
  static Index count_in(const Series& x) {
    return ceil_div(x.size[0] * x.size[2], kLanes);
  }

  // Tile `number` of a [B, L, C] tensor.
  template <class Series>
  Tile(const Series& x, Index number) : Tile(x.size[0], {0, x.size[2]}, number * kLanes) {}
  // The series from number `first` on, counting only these channels of each batch item. Loads
  // and stores prefetch the last series of `distance` tiles, counting this one.
  Tile(Index batches, Range channels, Index first, int distance = 2);

  // x is [B, any length, C] with any strides. Unused lanes read as zero.
  void load(const RealIn<3>& x, Vec* tile, Index pitch = 1) const;
  void store(const Vec* tile, const RealOut<3>& x, Index pitch = 1) const;

  // Has these series of x fetched, if its times or its channels are contiguous.
  void expect(const RealIn<3>& x, Ahead& ahead) const;

  // One value per series, in a [B, 1, C] tensor that may be absent.
  Vec load_one(const RealIn<3>& x) const;
  void store_one(Vec value, const RealOut<3>& x) const;

  Vec used_only(Vec value) const { return lane_numbers() < count ? value : Vec{}; }

  // Calls body(begin, end) for each run of lanes within one batch item.
  template <class Body>
  void for_runs(Body body) const {
    for (int begin = 0, end = 1; begin < count; begin = end++) {
      while (end < count && batch[end] == batch[begin]) ++end;
      body(begin, end);
    }
  }

  Index first;
  int count;
  Index batch[kLanes], channel[kLanes];

 private:
  Index ahead_batch_, ahead_channel_;  // of the series to prefetch

  template <class T>
  void read(const View<T, 3>& x, Vec* tile, Index pitch) const;
  template <class T>
  void write(const Vec* tile, const View<T, 3>& x, Index pitch) const;
  template <class T>
  Index offsets_in(const View<T, 3>& x, Index* start) const;
};

}  // namespace tsfast
