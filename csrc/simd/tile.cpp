#include "simd/tile.h"

namespace tsfast {

namespace {

// Whole squares: no row and no lane needs a test.
void transpose_square(const float* from, Index from_pitch, float* to, Index to_pitch) {
  Vec block[kLanes];
  TSFAST_UNROLL for (int i = 0; i < kLanes; ++i, from += from_pitch) block[i] = load(from);
  transpose(block);
  TSFAST_UNROLL for (int i = 0; i < kLanes; ++i, to += to_pitch) store(to, block[i]);
}

}  // namespace

void transpose(Rows<const float> from, Index rows, Index columns, Rows<float> to) {
  for (Index first = 0; first < rows; first += kLanes) {
    const int count = lanes_at(first, rows);
    Index done = 0;
    for (; count == kLanes && done + kLanes <= columns; done += kLanes) {
      transpose_square(from[first] + done, from.pitch, to[done] + first, to.pitch);
    }
    const Mask used(count);
    rows_to_lanes(
        count, columns - done,
        [=](int row, Index i, auto lanes) { return lanes.load(from[first + row] + done + i); },
        [=](Index column, Vec value) { used.store(to[done + column] + first, value); });
  }
}

void Ahead::add(Rows<const float> rows, Index count, Index width) {
  if (rows.pitch == width) {
    width *= count;
    count = 1;
  }
  for (Index row = 0; row < count; ++row) {
    for (Index i = 0; i < width; i += kPiece) pieces_.push_back(rows[row] + i);
  }
}

Tile::Tile(Index batches, Range channels, Index first) : first(first) {
  const Index width = channels.end - channels.begin;
  count = lanes_at(first, batches * width);
  Index b = first / width, c = channels.begin + first % width;
  for (int lane = 0; lane < count; ++lane) {
    batch[lane] = b;
    channel[lane] = c;
    if (++c == channels.end) {
      c = channels.begin;
      ++b;
    }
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

// The distance between neighbouring series of a full tile, if it is the same for all; else zero.
template <class T>
static Index spacing(T* const* start, int count) {
  if (count < kLanes) return 0;
  for (int lane = 2; lane < kLanes; ++lane) {
    if (start[lane] - start[lane - 1] != start[1] - start[0]) return 0;
  }
  return start[1] - start[0];
}

void Tile::expect(const In<3>& x, Ahead& ahead) const {
  for (int lane = 0; x && x.stride[1] == 1 && lane < count; ++lane) {
    ahead.add({x.at(batch[lane], 0, channel[lane]), 0}, 1, x.size[1]);
  }
}

void Tile::load(const In<3>& x, Vec* tile, Index pitch) const {
  const Index length = x.size[1], step = x.stride[1];
  const float* start[kLanes] = {};
  for (int lane = 0; lane < count; ++lane) start[lane] = x.at(batch[lane], 0, channel[lane]);
  if (step == 1 && length > 1) {
    if (const Index apart = spacing(start, count)) {
      return transpose({start[0], apart}, kLanes, length, {floats(tile), pitch * kLanes});
    }
    rows_to_lanes(
        count, length, [&](int lane, Index t, auto lanes) { return lanes.load(start[lane] + t); },
        [&](Index t, Vec value) { tile[t * pitch] = value; });
  } else if (x.stride[2] == 1) {
    const float* ahead = x.at(ahead_batch_, 0, ahead_channel_);
    for_runs([&](int begin, int end) {
      const Mask run(begin, end);
      const float* from = start[begin] - begin;
      Vec *to = tile, *const last = tile + length * pitch;
      if (begin > 0) {
        for (const Index next = pitch; to != last; to += next, from += step) *to += run.load(from);
        return;
      }
      for (const Index next = pitch, offset = ahead - from; to != last; to += next, from += step) {
        prefetch(from + offset);
        *to = run.load(from);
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
  float* start[kLanes] = {};
  for (int lane = 0; lane < count; ++lane) start[lane] = x.at(batch[lane], 0, channel[lane]);
  if (step == 1 && length > 1) {
    if (const Index apart = spacing(start, count)) {
      return transpose({floats(tile), pitch * kLanes}, length, kLanes, {start[0], apart});
    }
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
