// Tensors of float32, bfloat16 or float16 elements, read and written as they lie.
//
// `Real` stands for all three, and a `Pointer<Real>` knows at run time which one it points to. So a
// kernel is compiled once, and each of its arguments may have another dtype. A load or a store
// converts in registers, after a branch that goes the same way every time. A matmul's inner loop
// cannot afford that branch, so its operands are converted once for each block, by `as_floats`.
#pragma once

#include "simd/scratch.h"

namespace tsfast {

struct BFloat16 {
  std::uint16_t bits;
};

TSFAST_INLINE BitVec zero_extended(HalfBits bits) {
#if defined(__AVX512F__)
  return (BitVec)_mm512_maskz_cvtepu16_epi32(0xffff, (__m256i)bits);
#elif defined(__AVX2__)
  return (BitVec)_mm256_cvtepu16_epi32((__m128i)bits);
#else
  return __builtin_convertvector(bits, BitVec);
#endif
}

// Each lane must be below 2¹⁶.
TSFAST_INLINE HalfBits truncated(BitVec bits) {
#if defined(__AVX512F__)
  return (HalfBits)_mm512_maskz_cvtepi32_epi16(0xffff, (__m512i)bits);
#elif defined(__AVX2__)
  return (HalfBits)_mm_packus_epi32(_mm256_castsi256_si128((__m256i)bits),
                                    _mm256_extracti128_si256((__m256i)bits, 1));
#else
  return __builtin_convertvector(bits, HalfBits);
#endif
}

TSFAST_INLINE Vec from_bfloat16(HalfBits bits) { return (Vec)(zero_extended(bits) << 16); }

// Both conversions round to the nearest value, and a tie to the even one, as torch does.
TSFAST_INLINE HalfBits to_bfloat16(Vec value) {
  const BitVec upper = (BitVec)value >> 16;
  return truncated(value == value ? ((BitVec)value + 0x7fff + (upper & 1)) >> 16 : upper | 0x40);
}

TSFAST_INLINE Vec from_float16(HalfBits bits) {
#if defined(__AVX512F__)
  return _mm512_maskz_cvtph_ps(0xffff, (__m256i)bits);
#elif defined(__AVX2__) && defined(__F16C__)
  return _mm256_cvtph_ps((__m128i)bits);
#else
  const BitVec all = zero_extended(bits), size = all & 0x7fff;
  const BitVec normal = (size << 13) + (112 << 23), special = size << 13 | 0x7f800000;
  const BitVec small = (BitVec)(__builtin_convertvector((IntVec)size, Vec) * 0x1p-24f);
  return (Vec)((size < 0x400 ? small : size < 0x7c00 ? normal : special) | (all ^ size) << 16);
#endif
}

// What is too large becomes infinite, which is how a GradScaler learns of an overflow.
TSFAST_INLINE HalfBits to_float16(Vec value) {
#if defined(__AVX512F__)
  return (HalfBits)_mm512_maskz_cvtps_ph(0xffff, value, _MM_FROUND_TO_NEAREST_INT);
#elif defined(__AVX2__) && defined(__F16C__)
  return (HalfBits)_mm256_cvtps_ph(value, _MM_FROUND_TO_NEAREST_INT);
#else
  const BitVec size = (BitVec)value & 0x7fffffff, sign = ((BitVec)value ^ size) >> 16;
  const BitVec normal = (size - (112 << 23) + 0xfff + (size >> 13 & 1)) >> 13;
  const BitVec small = (BitVec)((Vec)size + 0.5f) - (BitVec)splat(0.5f);
  const BitVec special = value == value ? BitVec{} + 0x7c00 : BitVec{} + 0x7e00;
  return truncated(sign | ((Vec)size < 0x1p-14f ? small : (Vec)size < 65520.f ? normal : special));
#endif
}

// T is Real or const Real.
template <class T>
struct Pointer {
  template <class E>
  using Typed = std::conditional_t<std::is_const_v<T>, const E, E>*;

  Typed<void> base = nullptr;
  abi::Element element = abi::Element::Float32;
  Index offset = 0;  // in elements

  Pointer() = default;
  Pointer(std::nullptr_t) {}
  Pointer(Typed<float> floats) : base(floats) {}
  Pointer(const Scratch<float>& floats) : base(floats.data()) {}
  Pointer(Typed<BFloat16> halves) : base(halves), element(abi::Element::BFloat16) {}
  Pointer(Typed<void> base, abi::Element element, Index offset = 0)
      : base(base), element(element), offset(offset) {}
  template <class U, class = std::enable_if_t<std::is_const_v<T> && !std::is_const_v<U>>>
  Pointer(const Pointer<U>& other) : Pointer(other.base, other.element, other.offset) {}

  explicit operator bool() const { return base != nullptr; }
  Pointer operator+(Index count) const { return {base, element, offset + count}; }
  Pointer operator-(Index count) const { return *this + -count; }
  Pointer& operator+=(Index count) { return *this = *this + count; }

  bool is_float() const { return element == abi::Element::Float32; }
  bool is_bfloat16() const { return element == abi::Element::BFloat16; }
  template <class E>
  Typed<E> as() const {
    return static_cast<Typed<E>>(base) + offset;
  }

  template <class Lanes>
  TSFAST_INLINE Vec load(const Lanes& lanes) const {
    if (__builtin_expect(is_float(), 1)) return lanes.load(as<float>());
    const HalfBits bits = lanes.load(as<std::uint16_t>());
    return is_bfloat16() ? from_bfloat16(bits) : from_float16(bits);
  }
  template <class Lanes>
  TSFAST_INLINE void store(const Lanes& lanes, Vec value) const {
    if (__builtin_expect(is_float(), 1)) return lanes.store(as<float>(), value);
    lanes.store(as<std::uint16_t>(), is_bfloat16() ? to_bfloat16(value) : to_float16(value));
  }

  float operator[](Index i) const {
    if (is_float()) return as<float>()[i];
    const HalfBits bits{as<std::uint16_t>()[i]};
    return (is_bfloat16() ? from_bfloat16(bits) : from_float16(bits))[0];
  }
  void set(Index i, float value) const {
    if (is_float()) return void(as<float>()[i] = value);
    as<std::uint16_t>()[i] = (is_bfloat16() ? to_bfloat16(Vec{value}) : to_float16(Vec{value}))[0];
  }
};

template <int Rank>
using RealIn = View<const Real, Rank>;
template <int Rank>
using RealOut = View<Real, Rank>;
template <int Rank>
using DenseRealIn = Dense<const Real, Rank>;
template <int Rank>
using DenseRealOut = Dense<Real, Rank>;
using FlatRealIn = Merged<const Real, 1>;
using FlatRealOut = Merged<Real, 1>;

// For a struct that holds inputs or their gradients: Real, and const if T is.
template <class T>
using RealAs = std::conditional_t<std::is_const_v<T>, const Real, Real>;

// Calls body(pointer), compiled for each dtype, so that a short loop in it has no branch.
template <class T, class Body>
TSFAST_INLINE void unswitched(const Pointer<T>& at, Body body) {
  if (at.is_float()) return body(at.template as<float>());
  if (at.is_bfloat16()) return body(Pointer<T>(at.base, abi::Element::BFloat16, at.offset));
  body(Pointer<T>(at.base, abi::Element::Float16, at.offset));
}
template <class T, class Body>
TSFAST_INLINE void unswitched(T* at, Body body) {
  body(at);
}

template <class T>
TSFAST_INLINE Pointer<T> opaque(Pointer<T> at) {
  asm("" : "+r"(at.offset));
  return at;
}

template <class T>
TSFAST_INLINE Vec load(const Pointer<T>& from) {
  return from.load(AllLanes{});
}
TSFAST_INLINE void store(const Pointer<Real>& to, Vec value) { to.store(AllLanes{}, value); }

template <class T>
TSFAST_INLINE void prefetch(const Pointer<T>& at) {
  __builtin_prefetch(static_cast<const char*>(at.base) + at.offset * (at.is_float() ? 4 : 2), 0, 2);
}

// Copies `count` elements.
void convert(Pointer<const Real> from, Index count, Pointer<Real> to);

// Sets `count` elements to zero, unless they are absent.
inline void clear(Pointer<Real> to, Index count) {
  if (to) for_vectors(count, [=](Index i, auto lanes) { lanes.store(to + i, Vec{}); });
}

// The elements themselves if they are floats or absent, and otherwise their copy in `buffer`.
inline const float* as_floats(Pointer<const Real> from, Index count, float* buffer) {
  if (!from) return nullptr;
  if (from.is_float()) return from.as<float>();
  convert(from, count, buffer);
  return buffer;
}

}  // namespace tsfast
