#include "simd/tile.h"

namespace tsfast {

void transpose(Rows<const float> from, Index rows, Index columns, Rows<float> to) {
  for (Index first = 0; first < rows; first += kLanes) {
    const int count = lanes_at(first, rows);
    const Mask used(count);
    rows_to_lanes(
        count, columns,
        [&](int row, Index i, auto lanes) { return lanes.load(from[first + row] + i); },
        [&](Index column, Vec value) { used.store(to[column] + first, value); });
  }
}

Tile::Tile(Index batches, Range channels, Index first) : first(first) {
  const Index width = channels.end - channels.begin;
  count = lanes_at(first, batches * width);
  Index b = first / width, c = channels.begin + first % width;
  for (int lane = 0; lane < count; ++lane) {
    batch[lane] = b;
    channel[lane] = c;
    if (++c == channels.end) c = channels.begin, ++b;
  }
  const Index ahead = first + 2 * kLanes - 1;
  ahead_batch_ = std::min(ahead / width, batches - 1);
  ahead_channel_ = channels.begin + ahead % width;
}

// Calls body(begin, end) for each run of lanes within one batch item.
template <class Body>
void Tile::for_runs(Body body) const {
  for (int begin = 0, end = 1; begin < count; begin = end++) {
    while (end < count && batch[end] == batch[begin]) ++end;
    body(begin, end);
  }
}

void Tile::load(const In<3>& x, Vec* tile, Index pitch) const {
  const Index length = x.size[1], step = x.stride[1];
  const float* start[kLanes];
  for (int lane = 0; lane < count; ++lane) start[lane] = x.at(batch[lane], 0, channel[lane]);
  if (step == 1 && length > 1) {
    rows_to_lanes(
        count, length, [&](int lane, Index t, auto lanes) { return lanes.load(start[lane] + t); },
        [&](Index t, Vec value) { tile[t * pitch] = value; });
  } else if (x.stride[2] == 1) {
    const float* ahead = x.at(ahead_batch_, 0, ahead_channel_);
    for_runs([&](int begin, int end) {
      const Mask run(begin, end);
      const float* from = start[begin] - begin;
      for (Index t = 0; t < length; ++t, from += step) {
        if (begin == 0) {
          prefetch(ahead + t * step);
          tile[t * pitch] = run.load(from);
        } else {
          tile[t * pitch] += run.load(from);
        }
      }
    });
  } else {
    for (Index t = 0; t < length; ++t) {
      if (t > 0 && step == 0) {
        tile[t * pitch] = tile[0];
        continue;
      }
      tile[t * pitch] = Vec{};
      for (int lane = 0; lane < count; ++lane)
        floats(tile + t * pitch)[lane] = start[lane][t * step];
    }
  }
}

void Tile::store(const Vec* tile, const Out<3>& x, Index pitch) const {
  const Index length = x.size[1], step = x.stride[1];
  float* start[kLanes];
  for (int lane = 0; lane < count; ++lane) start[lane] = x.at(batch[lane], 0, channel[lane]);
  if (step == 1 && length > 1) {
    lanes_to_rows(
        count, length, [&](Index t) { return tile[t * pitch]; },
        [&](int lane, Index t, auto lanes, Vec value) { lanes.store(start[lane] + t, value); });
  } else if (x.stride[2] == 1) {
    const float* ahead = x.at(ahead_batch_, 0, ahead_channel_);
    for_runs([&](int begin, int end) {
      const Mask run(begin, end);
      float* to = start[begin] - begin;
      for (Index t = 0; t < length; ++t, to += step) {
        if (begin == 0) prefetch(ahead + t * step);
        run.store(to, tile[t * pitch]);
      }
    });
  } else {
    for (Index t = 0; t < length; ++t) {
      for (int lane = 0; lane < count; ++lane) start[lane][t * step] = tile[t * pitch][lane];
    }
  }
}

Vec Tile::load_one(const In<3>& x) const {
  Vec value{};
  if (x) load(x, &value);
  return value;
}

void Tile::store_one(Vec value, const Out<3>& x) const {
  if (x) store(&value, x);
}

}  // namespace tsfast
