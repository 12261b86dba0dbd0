#include "simd/dot.h"

#if defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace tsfast {

#if defined(__AVX512F__)
// Intel's bfloat16 dot does half as many operations a second as its float32 multiply-add.
bool has_bfloat16_dot() { return __builtin_cpu_supports("avx512bf16") && __builtin_cpu_is("amd"); }
bool has_int8_dot() { return true; }
bool has_vnni() { return __builtin_cpu_supports("avx512vnni"); }
#elif defined(__aarch64__) && defined(__linux__)
constexpr unsigned long kBFloat16Bit = 1 << 14, kDotBit = 1 << 20;  // older headers lack them
bool has_bfloat16_dot() { return getauxval(AT_HWCAP2) & kBFloat16Bit; }
bool has_int8_dot() { return getauxval(AT_HWCAP) & kDotBit; }
bool has_vnni() { return false; }
#else
bool has_bfloat16_dot() { return false; }
bool has_vnni() { return false; }
#if defined(__AVX2__) || defined(__ARM_FEATURE_DOTPROD)
bool has_int8_dot() { return true; }
#else
bool has_int8_dot() { return false; }
#endif
#endif

void pair_columns(Rows<const float> from, Index rows, Index depth, Rows<float> to) {
  const Index whole = depth / (2 * kLanes) * 2 * kLanes;
  const int rest = depth - whole;
  const Mask first(std::min(rest, kLanes)), second(std::max(rest - kLanes, 0));
  const Mask last((rest + 1) / 2);
  for (Index i = 0; i < rows; ++i) {
    const float* x = from[i];
    float* words = to[i];
    for (Index k = 0; k < whole; k += 2 * kLanes, x += 2 * kLanes, words += kLanes) {
      store(words, pair_along(load(x), load(x + kLanes)));
    }
    if (rest) last.store(words, pair_along(first.load(x), second.load(x + kLanes)));
  }
}

void pair_rows(Rows<const float> from, Index depth, Index columns, Rows<float> to) {
  for (Index k = 0; k < depth; k += 2) {
    for_vectors(columns, [=](Index j, auto lanes) __attribute__((always_inline)) {
      const Vec odd = k + 1 < depth ? lanes.load(from[k + 1] + j) : Vec{};
      lanes.store(to[k / 2] + j, pair_across(lanes.load(from[k] + j), odd));
    });
  }
}

namespace {

// For Python: whether bfloat16 and int8 operands are faster than float32.
void fast_dots(Dense<Index, 1> flags) {
  flags.data[0] = has_bfloat16_dot();
  flags.data[1] = has_int8_dot();
}

TSFAST_EXPORT(fast_dots);

}  // namespace
}  // namespace tsfast
