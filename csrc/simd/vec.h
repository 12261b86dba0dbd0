// The vector type. Its width follows the compiler flags; all other code is written against kLanes.
#pragma once

#include <algorithm>
#include <cstring>
#include <utility>

#include "abi/export.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define TSFAST_INLINE inline __attribute__((always_inline))
#define TSFAST_UNROLL _Pragma("GCC unroll 32")

namespace tsfast {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

using Vec = float __attribute__((vector_size(kLanes * 4)));
typedef float UnalignedVec __attribute__((vector_size(kLanes * 4), aligned(4)));
using IntVec = std::int32_t __attribute__((vector_size(kLanes * 4)));
using BitVec = std::uint32_t __attribute__((vector_size(kLanes * 4)));
using HalfBits = std::uint16_t __attribute__((vector_size(kLanes * 2)));

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// How many lanes the vector that starts at `first` fills, in a row of `length`.
constexpr int lanes_at(Index first, Index length) {
  return static_cast<int>(std::min<Index>(kLanes, length - first));
}

TSFAST_INLINE Vec splat(float value) { return value - Vec{}; }

TSFAST_INLINE IntVec lane_numbers() {
  IntVec numbers{};
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

TSFAST_INLINE float* floats(Vec* vectors) { return reinterpret_cast<float*>(vectors); }
TSFAST_INLINE const float* floats(const Vec* vectors) {
  return reinterpret_cast<const float*>(vectors);
}

TSFAST_INLINE Vec load(const float* from) { return *reinterpret_cast<const UnalignedVec*>(from); }
TSFAST_INLINE void store(float* to, Vec value) { *reinterpret_cast<UnalignedVec*>(to) = value; }

// The same address, but the compiler cannot work out before a loop all that lies at multiples of
// a stride from it. Those addresses would not fit the registers.
template <class T>
TSFAST_INLINE T* opaque(T* address) {
  asm("" : "+r"(address));
  return address;
}

// Into L2. Hardware prefetchers miss strided rows, and stop at the end of every page.
TSFAST_INLINE void prefetch(const float* address) { __builtin_prefetch(address, 0, 2); }

// Lets a set of lanes load and store through a `Pointer` as well. See real.h.
template <class Lanes>
struct TakesPointers {
  template <class T>
  TSFAST_INLINE Vec load(const Pointer<T>& from) const {
    return from.load(static_cast<const Lanes&>(*this));
  }
  template <class T>
  TSFAST_INLINE void store(const Pointer<T>& to, Vec value) const {
    to.store(static_cast<const Lanes&>(*this), value);
  }
};

// Lanes [begin, end). Lane i maps to address[i]; other lanes read as zero and touch no memory.
class Mask : TakesPointers<Mask> {
 public:
  friend TakesPointers;
  using TakesPointers::load, TakesPointers::store;
  Mask() = default;
  explicit Mask(int count) : Mask(0, count) {}

#if defined(__AVX512F__)
  HalfBits load(const std::uint16_t* from) const {
    return (HalfBits)_mm256_maskz_loadu_epi16(bits_, from);
  }
  void store(std::uint16_t* to, HalfBits value) const {
    _mm256_mask_storeu_epi16(to, bits_, (__m256i)value);
  }
#else
  HalfBits load(const std::uint16_t* from) const {
    HalfBits value{};
    if (count_ == kLanes) return std::memcpy(&value, from, sizeof value), value;
#if defined(__AVX2__)
    // A masked load moves pairs. The first and the last lane, which may lack a partner, come alone.
    if (count_ <= 0) return value;
    const __m128i used =
        _mm_packs_epi32(_mm256_castsi256_si128(bits_), _mm256_extracti128_si256(bits_, 1));
    const __m128i pairs = _mm_and_si128(used, _mm_slli_epi32(used, 16));
    const HalfBits lanes{0, 1, 2, 3, 4, 5, 6, 7};
    value = (HalfBits)_mm_maskload_epi32(reinterpret_cast<const int*>(from), pairs);
    for (const std::uint16_t end : {std::uint16_t(begin_), std::uint16_t(begin_ + count_ - 1)}) {
      value = lanes == end ? HalfBits{} + from[end] : value;
    }
#else
    for (int i = begin_; i < begin_ + count_; ++i) value[i] = from[i];
#endif
    return value;
  }
  void store(std::uint16_t* to, HalfBits value) const {
    if (count_ == kLanes) return void(std::memcpy(to, &value, sizeof value));
    if (kLanes > 4 && count_ >= 4) {  // in two pieces that overlap
      const auto* bytes = reinterpret_cast<const char*>(&value);
      std::memcpy(to + begin_, bytes + 2 * begin_, 8);
      std::memcpy(to + begin_ + count_ - 4, bytes + 2 * (begin_ + count_ - 4), 8);
      return;
    }
    for (int i = begin_; i < begin_ + count_; ++i) to[i] = value[i];
  }
#endif

#if defined(__AVX512F__)
  Mask(int begin, int end) : bits_((1u << end) - (1u << begin)) {}
  Vec load(const float* from) const { return _mm512_maskz_loadu_ps(bits_, from); }
  void store(float* to, Vec value) const { _mm512_mask_storeu_ps(to, bits_, value); }
  Vec only(Vec value) const { return _mm512_maskz_mov_ps(bits_, value); }

 private:
  __mmask16 bits_;
#elif defined(__AVX2__)
  Mask(int begin, int end)
      : bits_((__m256i)((lane_numbers() >= begin) & (lane_numbers() < end))),
        begin_(begin),
        count_(end - begin) {}
  Vec load(const float* from) const { return _mm256_maskload_ps(from, bits_); }
  // In two pieces that overlap: AMD's masked store takes as long as 15 plain ones.
  TSFAST_INLINE void store(float* to, Vec value) const {
    const auto put = [&](int first, int count) __attribute__((always_inline)) {
      const Vec moved = _mm256_permutevar8x32_ps(value, (__m256i)(lane_numbers() + first));
      const __m128 low = _mm256_castps256_ps128(moved);
      if (count == 4) _mm_storeu_ps(to + first, low);
      if (count == 2) _mm_storel_pi(reinterpret_cast<__m64*>(to + first), low);
      if (count == 1) _mm_store_ss(to + first, low);
    };
    if (count_ >= 4) {
      put(begin_, 4);
      put(begin_ + count_ - 4, 4);
    } else if (count_ >= 2) {
      put(begin_, 2);
      put(begin_ + count_ - 2, 2);
    } else if (count_ == 1) {
      put(begin_, 1);
    }
  }
  Vec only(Vec value) const { return (Vec)((IntVec)value & (IntVec)bits_); }

 private:
  __m256i bits_;
  int begin_, count_;
#else
  Mask(int begin, int end) : begin_(begin), count_(end - begin) {}
  Vec load(const float* from) const {
    if (count_ == kLanes) return tsfast::load(from);
    const auto lane = [&](int i) { return i >= begin_ && i < begin_ + count_ ? from[i] : 0.f; };
    return Vec{lane(0), lane(1), lane(2), lane(3)};
  }
  void store(float* to, Vec value) const {
    if (count_ == kLanes) return tsfast::store(to, value);
    TSFAST_UNROLL for (int i = 0; i < kLanes; ++i) {
      if (i >= begin_ && i < begin_ + count_) to[i] = value[i];
    }
  }
  Vec only(Vec value) const {
    return ((lane_numbers() >= begin_) & (lane_numbers() < begin_ + count_)) ? value : Vec{};
  }

 private:
  int begin_, count_;
#endif
};

struct AllLanes : TakesPointers<AllLanes> {
  using TakesPointers::load, TakesPointers::store;
  HalfBits load(const std::uint16_t* from) const {
    HalfBits value;
    std::memcpy(&value, from, sizeof value);
    return value;
  }
  void store(std::uint16_t* to, HalfBits value) const { std::memcpy(to, &value, sizeof value); }
  Vec load(const float* from) const { return tsfast::load(from); }
  void store(float* to, Vec value) const { tsfast::store(to, value); }
  Vec only(Vec value) const { return value; }
};

// Calls body(offset, lanes) over [0, length); `lanes` loads and stores no further than the end.
template <class Body>
TSFAST_INLINE void for_vectors(Index length, Body body) {
  Index offset = 0;
  for (; offset + kLanes <= length; offset += kLanes) body(offset, AllLanes{});
  if (offset < length) body(offset, Mask(length - offset));
}

template <class Pick, int... Lane>
TSFAST_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pick::source(Lane)...);
#else
  return __builtin_shuffle(a, b, IntVec{Pick::source(Lane)...});
#endif
}

// Lane i of the result is lane Pick::source(i) of a followed by b.
template <class Pick>
TSFAST_INLINE Vec shuffle(Vec a, Vec b) {
  return shuffle<Pick>(a, b, std::make_integer_sequence<int, kLanes>{});
}

template <int Distance>
struct Across {
  static constexpr int source(int lane) { return lane ^ Distance; }
};

template <int Distance = kLanes / 2>
TSFAST_INLINE float sum_lanes(Vec value) {
  value += shuffle<Across<Distance>>(value, value);
  if constexpr (Distance > 1) return sum_lanes<Distance / 2>(value);
  return value[0];
}

TSFAST_INLINE bool any(IntVec flags) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask((__m512i)flags);
#elif defined(__AVX2__)
  return _mm256_movemask_ps((Vec)flags);
#else
  using Halves = std::int64_t __attribute__((vector_size(16)));
  return ((Halves)flags)[0] | ((Halves)flags)[1];
#endif
}

// The steps of a transpose, each one instruction that needs no table of lanes: interleave
// floats, then pairs, within groups of four; then take every other group, once or twice.
template <int Width, int Upper>
struct Interleaved {
  static constexpr int source(int lane) {
    const int within = lane % 4;
    return lane - within + 2 * Upper + within / (2 * Width) + within % Width +
           within / Width % 2 * kLanes;
  }
};

template <int Odd>
struct Groups {
  static constexpr int source(int lane) { return lane / 4 * 8 + 4 * Odd + lane % 4; }
};

TSFAST_INLINE void transpose(Vec (&rows)[kLanes]) {
  TSFAST_UNROLL for (int i = 0; i < kLanes; i += 4) {
    const Vec a = shuffle<Interleaved<1, 0>>(rows[i], rows[i + 1]);
    const Vec b = shuffle<Interleaved<1, 1>>(rows[i], rows[i + 1]);
    const Vec c = shuffle<Interleaved<1, 0>>(rows[i + 2], rows[i + 3]);
    const Vec d = shuffle<Interleaved<1, 1>>(rows[i + 2], rows[i + 3]);
    rows[i] = shuffle<Interleaved<2, 0>>(a, c);
    rows[i + 1] = shuffle<Interleaved<2, 1>>(a, c);
    rows[i + 2] = shuffle<Interleaved<2, 0>>(b, d);
    rows[i + 3] = shuffle<Interleaved<2, 1>>(b, d);
  }
  TSFAST_UNROLL for (int distance = 4; distance < kLanes; distance *= 2) {
    TSFAST_UNROLL for (int i = 0; i < kLanes; ++i) {
      if (i & distance) continue;
      const Vec a = rows[i], b = rows[i | distance];
      rows[i] = shuffle<Groups<0>>(a, b);
      rows[i | distance] = shuffle<Groups<1>>(a, b);
    }
  }
}

}  // namespace tsfast
