#include "simd/words.h"

namespace tsfast {
namespace {

Rows<const float> own_words(bool rounds, const RealIn<2>& x) {
  if (!rounds) return {x.data.as<float>(), x.stride[0]};
  return {reinterpret_cast<const float*>(x.data.as<BFloat16>()), x.stride[0] / 2};
}

// Writes [lines, words].
void pack_along(bool rounds, const RealIn<2>& x, Rows<float> buffer) {
  const Index lines = x.size[0], depth = x.size[1], step = x.stride[0];
  if (x.stride[1] != 1) {
    for (Index i = 0; i < lines; ++i) {
      const Pointer<Real> to(buffer[i], rounds ? abi::Element::BFloat16 : abi::Element::Float32);
      for (Index k = 0; k < round_up(depth, 1 + rounds); ++k)
        to.set(k, k < depth ? x.at(i, k)[0] : 0);
    }
    return;
  }
  const Index whole = depth / (2 * kLanes) * 2 * kLanes;
  const int rest = depth - whole;
  const Mask first(std::min(rest, kLanes)), second(std::max(rest - kLanes, 0)),
      last((rest + 1) / 2);
  unswitched(x.data, [=](auto from) __attribute__((always_inline)) {
    for (Index i = 0; !rounds && i < lines; ++i, from += step) {
      for_vectors(depth, [=](Index k, auto lanes) __attribute__((always_inline)) {
        lanes.store(buffer[i] + k, lanes.load(from + k));
      });
    }
    for (Index i = 0; rounds && i < lines; ++i, from += step) {
      float* to = buffer[i];
      for (Index k = 0; k < whole; k += 2 * kLanes, to += kLanes) {
        store(to, pair_along(load(from + k), load(from + (k + kLanes))));
      }
      if (rest)
        last.store(to, pair_along(first.load(from + whole), second.load(from + (whole + kLanes))));
    }
  });
}

template <class Dot>
void pack_across(const RealIn<2>& x, Rows<float> rows) {
  const Index lines = x.size[0], depth = x.size[1], step = x.stride[1];
  const bool is_rounded = x.data.is_bfloat16();
  unswitched(x.data, [=](auto from) __attribute__((always_inline)) {
    float* to = rows.data;
    for (Index k = 0; k < depth; k += Dot::kDepth, from += Dot::kDepth * step, to += rows.pitch) {
      for_vectors(lines, [=](Index j, auto lanes) __attribute__((always_inline)) {
        Vec words = lanes.load(from + j);
        if constexpr (Dot::kDepth == 2) {
          const Vec odd = k + 1 < depth ? lanes.load(from + (step + j)) : Vec{};
          words = is_rounded ? (Vec)((BitVec)words >> 16 | (BitVec)odd) : pair_across(words, odd);
        }
        store(to + j, words);
      });
    }
  });
}

}  // namespace

bool holds_words(bool rounds, const RealIn<2>& x) {
  if (!rounds) return x.data.is_float() && x.stride[1] == 1;
  return x.data.is_bfloat16() && x.stride[1] == 1 && (x.stride[0] | x.size[1]) % 2 == 0 &&
         std::uintptr_t(x.data.as<BFloat16>()) % sizeof(float) == 0;
}

Scalars as_left(bool rounds, const RealIn<2>& x, float* buffer, bool is_packed) {
  if (holds_words(rounds, x)) return {own_words(rounds, x).data, own_words(rounds, x).pitch, 1};
  if (lies_across(x)) {
    const Index pitch = round_up(x.size[0], kLanes);
    if (!is_packed) as_right(rounds, x, {buffer, pitch});
    return {buffer, 1, pitch};
  }
  const Index pitch = left_pitch((x.size[1] + rounds) >> rounds);
  if (!is_packed) pack_along(rounds, x, {buffer, pitch});
  return {buffer, pitch, 1};
}

void as_right(bool rounds, const RealIn<2>& x, Rows<float> to) {
  if (lies_across(x)) return (rounds ? pack_across<BFloat16Dot> : pack_across<FloatDot>)(x, to);
  constexpr Index kWords = 128;
  alignas(64) float buffer[kLanes * kWords];
  for (Index j = 0; j < x.size[0]; j += kLanes) {
    for (Index k = 0; k < x.size[1]; k += kWords << rounds) {
      const RealIn<2> part = block_of(x, j, kLanes, k, kWords << rounds);
      Rows<const float> from{buffer, kWords};
      holds_words(rounds, part) ? void(from = own_words(rounds, part))
                                : pack_along(rounds, part, {buffer, kWords});
      const Rows<float> column = to.from(k >> rounds, j);
      const Index words = (part.size[1] + rounds) >> rounds;
      if (part.size[0] == kLanes && words % kLanes == 0) {
        transpose(from, kLanes, words, column);
        continue;
      }
      rows_to_lanes(
          part.size[0], words,
          [=](int i, Index at, auto lanes) { return lanes.load(from[i] + at); },
          [=](Index word, Vec value) { store(column[word], value); });
    }
  }
}

}  // namespace tsfast
