// The register tile of every matmul, for float32, bfloat16 and int8 operands.
//
// A word is 32 bits that hold neighbours along the depth: one float32, two bfloat16 or four int8.
// Words are kept in arrays of float, so loads, masks and transposes serve all three. A matmul on
// words is a float32 matmul of a half or a quarter of the depth, with another multiply-add.
//
// The dot instructions are written in assembly. A library can then hold them without being compiled
// for them, and they inline anywhere, which a function with a target attribute does not.
#pragma once

#include "simd/math.h"
#include "simd/tile.h"

namespace tsfast {

// Whether these dots are faster than float32 on this CPU. If not, they may be illegal instructions.
bool has_bfloat16_dot();
bool has_int8_dot();  // Int8Dot
bool has_vnni();      // BiasedInt8Dot

// Each `add(sum, a, b)` adds the dot product of a's and b's words to each lane of the sum.
struct FloatDot {
  static constexpr int kDepth = 1;
  using Sum = Vec;
  static TSFAST_INLINE Vec expand(Vec words, int) { return words; }
  static TSFAST_INLINE Sum add(Sum sum, Vec a, Vec b) { return sum + a * b; }
};

struct BFloat16Dot {
  static constexpr int kDepth = 2;
  using Sum = Vec;

  // The first or the second value of each word.
  static TSFAST_INLINE Vec expand(Vec words, int place) {
    return (Vec)(place ? (BitVec)words & 0xffff0000u : (BitVec)words << 16);
  }

  static TSFAST_INLINE Sum add(Sum sum, Vec a, Vec b) {
#if defined(__AVX512F__)
    asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#elif defined(__aarch64__) && defined(__linux__)
    asm(".arch armv8.2-a+dotprod+bf16\nbfdot %0.4s, %1.8h, %2.8h" : "+w"(sum) : "w"(a), "w"(b));
#else
    sum += expand(a, 0) * expand(b, 0) + expand(a, 1) * expand(b, 1);
#endif
    return sum;
  }
};

// For values from -127 to 127. The sums are exact, so every CPU gives the same.
struct Int8Dot {
  static constexpr int kDepth = 4, kBias = 0;
  using Sum = IntVec;

  static TSFAST_INLINE IntVec byte(Vec words, int place) {
    return (IntVec)((BitVec)words << (24 - 8 * place)) >> 24;
  }
  static TSFAST_INLINE Vec expand(Vec words, int place) {
    return __builtin_convertvector(byte(words, place), Vec);
  }

  // x86 multiplies unsigned bytes by signed ones, so b hands its signs to a.
  static TSFAST_INLINE Sum add(Sum sum, Vec a, Vec b) {
#if defined(__AVX512F__)
    const __m512i left = (__m512i)a, right = (__m512i)b;
    const __m512i flipped = _mm512_mask_sub_epi8(left, _mm512_movepi8_mask(right), __m512i{}, left);
    const __m512i pairs = _mm512_maddubs_epi16(_mm512_abs_epi8(right), flipped);
    sum += (IntVec)_mm512_madd_epi16(pairs, _mm512_set1_epi16(1));
#elif defined(__AVX2__)
    const __m256i left = (__m256i)a, right = (__m256i)b;
    const __m256i pairs =
        _mm256_maddubs_epi16(_mm256_abs_epi8(right), _mm256_sign_epi8(left, right));
    sum += (IntVec)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
#elif defined(__aarch64__) && defined(__linux__)
    asm(".arch armv8.2-a+dotprod+bf16\nsdot %0.4s, %1.16b, %2.16b" : "+w"(sum) : "w"(a), "w"(b));
#elif defined(__ARM_FEATURE_DOTPROD)
    asm("sdot %0.4s, %1.16b, %2.16b" : "+w"(sum) : "w"(a), "w"(b));
#else
    TSFAST_UNROLL for (int i = 0; i < kDepth; ++i) sum += byte(a, i) * byte(b, i);
#endif
    return sum;
  }
};

#if defined(__AVX512F__)
// VNNI's one instruction, for an a that was made unsigned by adding kBias to each value. The
// caller subtracts kBias times the sum of b's column.
struct BiasedInt8Dot : Int8Dot {
  static constexpr int kBias = 128;
  static TSFAST_INLINE Sum add(Sum sum, Vec a, Vec b) {
    asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
  }
};
#endif

// Joins all lanes, and gives the result in each.
template <int Distance = kLanes / 2, class Join>
TSFAST_INLINE Vec across_lanes(Vec value, Join join) {
  value = join(value, shuffle<Across<Distance>>(value, value));
  if constexpr (Distance > 1) return across_lanes<Distance / 2>(value, join);
  return value;
}

// As an integer, since a word may look like a subnormal number or a NaN.
TSFAST_INLINE Vec splat_word(const float* word) {
  std::int32_t bits;
  std::memcpy(&bits, word, sizeof bits);
  return (Vec)(bits + IntVec{});
}

// One step of the depth: sums[i][j] += left(i) · right(j). `left` gives the address of a word of
// a, and `right` a vector of words of b. Pass lambdas that are always inlined.
template <class Dot, int Height, int Width, class Left, class Right>
TSFAST_INLINE void add_outer_product(typename Dot::Sum (&sums)[Height][Width], Left left,
                                     Right right) {
  Vec columns[Width];
  TSFAST_UNROLL for (int j = 0; j < Width; ++j) columns[j] = right(j);
  TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
    const Vec factor = splat_word(left(i));
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) sums[i][j] =
        Dot::add(sums[i][j], factor, columns[j]);
  }
}

template <int First>
struct EveryOther {
  static constexpr int source(int lane) { return 2 * lane + First; }
};

// The functions below round to the nearest bfloat16, and need has_bfloat16_dot().

// The words of 2 · kLanes consecutive values.
TSFAST_INLINE Vec pair_along(Vec first, Vec second);
// Word i holds even[i] and odd[i].
TSFAST_INLINE Vec pair_across(Vec even, Vec odd);

#if defined(__AVX512F__)
TSFAST_INLINE Vec pair_along(Vec first, Vec second) {
  Vec words;
  asm("vcvtne2ps2bf16 %1, %2, %0" : "=v"(words) : "v"(first), "v"(second));
  return words;
}

TSFAST_INLINE Vec pair_across(Vec even, Vec odd) {
  const IntVec order = lane_numbers() * 0x10001 + (kLanes << 16);
  return (Vec)_mm512_permutexvar_epi16((__m512i)order, (__m512i)pair_along(even, odd));
}
#else
TSFAST_INLINE Vec pair_across(Vec even, Vec odd) {
  const auto rounded = [](Vec x) __attribute__((always_inline)) {
    const BitVec bits = (BitVec)x;
    return x == x ? bits + 0x7fffu + (bits >> 16 & 1u) : bits | 0x400000u;
  };
  return (Vec)(rounded(even) >> 16 | (rounded(odd) & 0xffff0000u));
}

TSFAST_INLINE Vec pair_along(Vec first, Vec second) {
  return pair_across(shuffle<EveryOther<0>>(first, second), shuffle<EveryOther<1>>(first, second));
}
#endif

// Both pad an odd depth with a zero. A left factor [rows, depth] becomes [rows, depth / 2] words.
void pair_columns(Rows<const float> from, Index rows, Index depth, Rows<float> to);
// A right factor [depth, columns] becomes [depth / 2, columns] words.
void pair_rows(Rows<const float> from, Index depth, Index columns, Rows<float> to);

}  // namespace tsfast
