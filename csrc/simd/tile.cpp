#include "simd/tile.h"

#include "simd/ahead.h"
#include "simd/dot.h"

namespace tsfast {

namespace {

// Whole squares: no row and no lane needs a test.
template <class From, class To>
TSFAST_INLINE void transpose_square(From from, Index from_pitch, To to, Index to_pitch) {
  Vec block[kLanes];
  unswitched(from, [&](auto at) __attribute__((always_inline)) {
    TSFAST_UNROLL for (int i = 0; i < kLanes; ++i, at = opaque(at + from_pitch)) block[i] =
        load(at);
  });
  transpose(block);
  unswitched(to, [&](auto at) __attribute__((always_inline)) {
    TSFAST_UNROLL for (int i = 0; i < kLanes; ++i, at = opaque(at + to_pitch)) store(at, block[i]);
  });
}

// Lanes that lie side by side. Lane i is at data[i].
template <class T>
struct Run {
  Address<T> data;
  Mask lanes;
};

// Several runs at once, as a store takes longer than a load.
template <int Count, class T>
void read_runs(const Run<T>* given, Index length, Index step, Index ahead, bool adds, Vec* tile,
               Index pitch) {
  Run<T> runs[Count];
  TSFAST_UNROLL for (int i = 0; i < Count; ++i) runs[i] = given[i];
  for (Index at = 0; length > 0; --length, at += step, tile += pitch) {
    prefetch(runs[0].data + (at + ahead));
    Vec value = runs[0].lanes.load(runs[0].data + at);
    TSFAST_UNROLL for (int i = 1; i < Count; ++i) value += runs[i].lanes.load(runs[i].data + at);
    *tile = adds ? *tile + value : value;
  }
}

}  // namespace

void convert(Pointer<const Real> from, Index count, Pointer<Real> to) {
  if (from.is_float() && to.is_bfloat16() &&
      has_bfloat16_dot()) {  // one instruction, for two vectors
    for (; count >= 2 * kLanes; count -= 2 * kLanes, from += 2 * kLanes, to += 2 * kLanes) {
      const Vec words = pair_along(load(from.as<float>()), load(from.as<float>() + kLanes));
      std::memcpy(to.as<BFloat16>(), &words, sizeof words);
    }
  }
  unswitched(from, [=](auto x) __attribute__((always_inline)) {
    unswitched(to, [=](auto y) __attribute__((always_inline)) {
      for_vectors(count, [=](Index i, auto lanes) __attribute__((always_inline)) {
        lanes.store(y + i, lanes.load(x + i));
      });
    });
  });
}

template <class From, class To>
void transpose_elements(Rows<const From> from, Index rows, Index columns, Rows<To> to) {
  for (Index first = 0; first < rows; first += kLanes) {
    const int count = lanes_at(first, rows);
    Index done = 0;
    for (; count == kLanes && done + kLanes <= columns; done += kLanes) {
      transpose_square(from[first] + done, from.pitch, to[done] + first, to.pitch);
    }
    if constexpr (std::is_same_v<From, float>) {
      if (count <= 2 || columns - done <= 2) {  // fewer moves than a square has shuffles
        for (Index i = first; i < first + count; ++i) {
          for (Index j = done; j < columns; ++j) to[j][i] = from[i][j];
        }
        continue;
      }
    }
    const Mask used(count);
    rows_to_lanes(
        count, columns - done,
        [=](int row, Index i, auto lanes) { return lanes.load(from[first + row] + done + i); },
        [=](Index column, Vec value) { used.store(to[done + column] + first, value); });
  }
}

template void transpose_elements(Rows<const float>, Index, Index, Rows<float>);
template void transpose_elements(Rows<const Real>, Index, Index, Rows<Real>);

Tile::Tile(Index batches, Range channels, Index first, int distance) : first(first) {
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
  const Index ahead = first + distance * kLanes - 1;
  ahead_batch_ = std::min(ahead / width, batches - 1);
  ahead_channel_ = channels.begin + ahead % width;
}

// Finds where each series starts in x. Returns the distance between neighbouring series of a full
// tile, if it is the same for all; else zero.
template <class T>
Index Tile::offsets_in(const View<T, 3>& x, Index* start) const {
  for (int lane = 0; lane < count; ++lane) {
    start[lane] = batch[lane] * x.stride[0] + channel[lane] * x.stride[2];
  }
  if (count < kLanes || x.stride[1] != 1) return 0;
  for (int lane = 2; lane < kLanes; ++lane) {
    if (start[lane] - start[lane - 1] != start[1] - start[0]) return 0;
  }
  return start[1] - start[0];
}

void Tile::expect(const RealIn<3>& x, Ahead& ahead) const {
  if (!x || count == 0) return;
  Index start[kLanes];
  offsets_in(x, start);
  for_runs([&](int begin, int end) {
    if (x.stride[1] == 1)
      return ahead.add({x.data + start[begin], x.stride[2]}, end - begin, x.size[1]);
    if (x.stride[2] != 1) return;
    if (channel[begin] > 0) begin = end - 1;  // the tile before has fetched the rest
    ahead.add({x.data + start[begin], x.stride[1]}, x.size[1], end - begin);
  });
}

template <class T>
void Tile::read(const View<T, 3>& x, Vec* tile, Index pitch) const {
  const Index length = x.size[1], step = x.stride[1];
  const auto data = x.data;
  Index start[kLanes] = {};
  const Index apart = offsets_in(x, start);
  if (step == 1 && length > 1) {
    if (apart) {
      return transpose({data + start[0], apart}, kLanes, length, {floats(tile), pitch * kLanes});
    }
    rows_to_lanes(
        count, length,
        [&](int lane, Index t, auto lanes) { return lanes.load(data + start[lane] + t); },
        [&](Index t, Vec value) { tile[t * pitch] = value; });
  } else if (x.stride[2] == 1) {
    const Index ahead = ahead_batch_ * x.stride[0] + ahead_channel_ - start[0];
    Run<T> runs[kLanes];
    int found = 0;
    for_runs(
        [&](int begin, int end) { runs[found++] = {data + start[begin] - begin, {begin, end}}; });
    constexpr decltype(&read_runs<1, T>) readers[] = {read_runs<1, T>, read_runs<2, T>,
                                                      read_runs<3, T>, read_runs<4, T>};
    for (int i = 0; i < found; i += 4) {
      readers[std::min(found - i, 4) - 1](runs + i, length, step, i ? 0 : ahead, i > 0, tile,
                                          pitch);
    }
  } else {
    for (Index t = 0; t < length; ++t) {
      if (t > 0 && step == 0) {
        tile[t * pitch] = tile[0];
        continue;
      }
      tile[t * pitch] = Vec{};
      for (int lane = 0; lane < count; ++lane)
        floats(tile + t * pitch)[lane] = data[start[lane] + t * step];
    }
  }
}

template <class T>
void Tile::write(const Vec* tile, const View<T, 3>& x, Index pitch) const {
  const Index length = x.size[1], step = x.stride[1];
  const auto data = x.data;
  Index start[kLanes] = {};
  const Index apart = offsets_in(x, start);
  if (step == 1 && length > 1) {
    if (apart) {
      return transpose({floats(tile), pitch * kLanes}, length, kLanes, {data + start[0], apart});
    }
    lanes_to_rows(
        count, length, [&](Index t) { return tile[t * pitch]; },
        [&](int lane, Index t, auto lanes, Vec value) {
          lanes.store(data + start[lane] + t, value);
        });
  } else if (x.stride[2] == 1) {
    const auto ahead = x.at(ahead_batch_, 0, ahead_channel_);
    for_runs([&](int begin, int end) {
      const Mask run(begin, end);
      auto to = data + start[begin] - begin;
      for (Index t = 0; t < length; ++t, to += step) {
        if (begin == 0) prefetch(ahead + t * step);
        run.store(to, tile[t * pitch]);
      }
    });
  } else {
    const Pointer<Real> to = data;
    for (Index t = 0; t < length; ++t) {
      for (int lane = 0; lane < count; ++lane)
        to.set(start[lane] + t * step, tile[t * pitch][lane]);
    }
  }
}

void Tile::load(const RealIn<3>& x, Vec* tile, Index pitch) const {
  if (!x.data.is_float()) return read(x, tile, pitch);
  read(In<3>{x.data.as<float>(), x.size, x.stride}, tile, pitch);
}

void Tile::store(const Vec* tile, const RealOut<3>& x, Index pitch) const {
  if (!x.data.is_float()) return write(tile, x, pitch);
  write(tile, Out<3>{x.data.as<float>(), x.size, x.stride}, pitch);
}

Vec Tile::load_one(const RealIn<3>& x) const {
  Vec value{};
  if (x) load(x, &value);
  return value;
}

void Tile::store_one(Vec value, const RealOut<3>& x) const {
  if (x) store(&value, x);
}

}  // namespace tsfast
