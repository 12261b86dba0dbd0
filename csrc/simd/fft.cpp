#include "simd/fft.h"

#include <cmath>
#include <map>

#include "simd/math.h"

namespace tsfast {
namespace {

using Twiddle = Complex<float>;

constexpr int kStepsPerFetch = 3;  // butterflies

// exp(-2πi k / n). The compiler folds it where k and n are constants.
TSFAST_INLINE Twiddle root(Index k, Index n) {
  const double angle = -2 * kPi * double(k) / double(n);
  return {float(__builtin_cos(angle)), float(__builtin_sin(angle))};
}

// A transform of N points held in registers.
template <int N>
TSFAST_INLINE void butterfly(Cx (&x)[N]) {
  constexpr int half = N / 2;
  if constexpr (N % 2 == 0) {
    Cx even[half], odd[half];
    TSFAST_UNROLL for (int k = 0; k < half; ++k) even[k] = x[2 * k], odd[k] = x[2 * k + 1];
    butterfly(even);
    butterfly(odd);
    TSFAST_UNROLL for (int k = 0; k < half; ++k) {
      const Cx turned = k == 0 ? odd[k] : 4 * k == N ? times_minus_i(odd[k]) : odd[k] * root(k, N);
      x[k] = even[k] + turned;
      x[k + half] = even[k] - turned;
    }
  } else if constexpr (N > 1) {
    Cx sums[half], differences[half];
    const Cx first = x[0];
    TSFAST_UNROLL for (int j = 0; j < half; ++j) {
      sums[j] = x[j + 1] + x[N - 1 - j];
      differences[j] = times_minus_i(x[N - 1 - j] - x[j + 1]);
      x[0] = x[0] + sums[j];
    }
    TSFAST_UNROLL for (int k = 1; k <= half; ++k) {
      Cx cosines = first + sums[0] * root(k, N).re, sines = differences[0] * root(k, N).im;
      TSFAST_UNROLL for (int j = 1; j < half; ++j) {
        cosines = cosines + sums[j] * root((j + 1) * k, N).re;
        sines = sines + differences[j] * root((j + 1) * k, N).im;
      }
      x[k] = cosines + sines;
      x[N - k] = cosines - sines;
    }
  }
}

struct Pass {
  void (*run)(const Pass&, Index, const Cx*, Cx*, Ahead*);
  Index groups, stride;
  std::vector<Twiddle> twiddles;  // [groups][radix]
};

template <int Radix, bool Fetches = false>
void run_pass(const Pass& pass, Index columns, const Cx* __restrict from, Cx* __restrict to,
              Ahead* ahead) {
  if (!Fetches && ahead && ahead->pending())
    return run_pass<Radix, true>(pass, columns, from, to, ahead);
  int until_fetch = 1;
  const Index groups = pass.groups, stride = pass.stride * columns;
  for (Index group = 0; group < groups; ++group) {
    const Twiddle* twiddles = pass.twiddles.data() + group * Radix;
    for (Index i = 0; i < stride; ++i) {
      if (Fetches && --until_fetch == 0) {
        ahead->fetch_piece();
        until_fetch = kStepsPerFetch;
      }
      Cx x[Radix];
      TSFAST_UNROLL for (int j = 0; j < Radix; ++j) x[j] = from[i + stride * (group + j * groups)];
      butterfly(x);
      TSFAST_UNROLL for (int k = 0; k < Radix; ++k) {
        to[i + stride * (Radix * group + k)] = k == 0 || group == 0 ? x[k] : x[k] * twiddles[k];
      }
    }
  }
}

// Stockham passes for `size`, or none where it has a prime factor above 13.
std::vector<Pass> plan_passes(Index size) {
  constexpr std::pair<int, decltype(Pass::run)> radices[] = {
      {8, run_pass<8>}, {6, run_pass<6>}, {4, run_pass<4>},   {2, run_pass<2>},  {3, run_pass<3>},
      {5, run_pass<5>}, {7, run_pass<7>}, {11, run_pass<11>}, {13, run_pass<13>}};
  if (size == 1) return {{run_pass<1>, 1, 1, {{1, 0}}}};
  std::vector<Pass> passes;
  Index stride = 1;
  for (auto [radix, run] : radices) {
    for (; size % radix == 0; size /= radix, stride *= radix) {
      Pass pass{run, size / radix, stride, {}};
      for (Index i = 0; i < size; ++i) pass.twiddles.push_back(root(i / radix * (i % radix), size));
      passes.push_back(std::move(pass));
    }
  }
  return size == 1 ? passes : std::vector<Pass>{};
}

// Leaves `from` as it is. All three buffers are distinct.
void run_passes(const std::vector<Pass>& passes, const Cx* from, Cx* to, Cx* spare,
                Ahead* ahead = nullptr, Index columns = 1) {
  if (passes.size() % 2 == 0) std::swap(to, spare);
  for (const Pass& pass : passes) {
    pass.run(pass, columns, from, to, ahead);
    from = to;
    std::swap(to, spare);
  }
}

template <class Root>
TSFAST_INLINE void split(const Cx* z, Index half, Root root_of, Spectrum spectrum) {
  spectrum.set(0, {z[0].re + z[0].im, Vec{}});
  spectrum.set(half, {z[0].re - z[0].im, Vec{}});
  _Pragma("GCC unroll 8") for (Index k = 1; k <= half / 2; ++k) {
    const Mirrored bins = split_bins({z[k], z[half - k]}, root_of(k));
    spectrum.set(k, bins.low);
    spectrum.set(half - k, bins.high);
  }
}

template <class Root>
TSFAST_INLINE void merge(Spectrum spectrum, Index half, Root root_of, Cx* z) {
  z[0] = {spectrum[0].re + spectrum[half].re, spectrum[0].re - spectrum[half].re};
  _Pragma("GCC unroll 8") for (Index k = 1; k <= half / 2; ++k) {
    const Mirrored merged = merge_bins({spectrum[k], spectrum[half - k]}, root_of(k));
    z[half - k] = merged.high;
    z[k] = merged.low;
  }
}

// The short windows of an STFT, whole in registers.
template <int Length>
void short_forward(const Vec* series, Spectrum spectrum) {
  Cx z[Length / 2];
  TSFAST_UNROLL for (int k = 0; k < Length / 2; ++k) z[k] = {series[2 * k], series[2 * k + 1]};
  butterfly(z);
  split(z, Length / 2, [](Index k) { return root(k, Length); }, spectrum);
}

template <int Length>
void short_inverse(Spectrum spectrum, Vec* series) {
  Cx z[Length / 2];
  merge(spectrum, Length / 2, [](Index k) { return root(k, Length); }, z);
  butterfly(z);
  TSFAST_UNROLL for (int k = 0; k < Length / 2; ++k) {
    series[2 * k] = z[k].re;
    series[2 * k + 1] = z[k].im;
  }
}

}  // namespace

struct FftPlan {
  Index size, padded;  // of the complex transform, and of Bluestein's convolution if there is one
  std::vector<Pass> passes;
  std::vector<Twiddle> roots, chirp, chirp_spectrum;

  explicit FftPlan(Index length)
      : size(length % 2 ? length : length / 2), padded(size), passes(plan_passes(size)) {
    for (Index k = 0; k <= size / 2; ++k) roots.push_back(root(k, length));
    if (passes.empty()) plan_bluestein();
  }

  Index work_size() const { return chirp.empty() ? size : 3 * padded; }

  void transform(const Cx* from, Cx* to, Cx* work, Ahead* ahead = nullptr) const {
    if (chirp.empty()) return run_passes(passes, from, to, work, ahead);
    Cx *a = work, *b = a + padded, *spare = b + padded;
    for (Index k = 0; k < padded; ++k) a[k] = k < size ? from[k] * chirp[k] : Cx{};
    run_passes(passes, a, b, spare, ahead);
    for (Index k = 0; k < padded; ++k) a[k] = conj(b[k] * chirp_spectrum[k]);
    run_passes(passes, a, b, spare);
    for (Index k = 0; k < size; ++k) to[k] = conj(b[k]) * chirp[k];
  }

 private:
  void plan_bluestein() {
    for (padded = 8; padded < 2 * size - 1;) padded *= 2;
    for (Index eighths = 7, full = padded; eighths > 4; --eighths) {
      if (full / 8 * eighths >= 2 * size - 1) padded = full / 8 * eighths;
    }
    passes = plan_passes(padded);
    Scratch<Cx> kernel(padded), spectrum(padded), spare(padded);
    kernel.clear();
    for (Index k = 0; k < size; ++k) {
      chirp.push_back(root(k * k % (2 * size), 2 * size));
      kernel[k] = kernel[(padded - k) % padded] = {splat(chirp[k].re), splat(-chirp[k].im)};
    }
    run_passes(passes, kernel, spectrum, spare);
    for (Index k = 0; k < padded; ++k) {
      chirp_spectrum.push_back({spectrum[k].re[0] / padded, spectrum[k].im[0] / padded});
    }
  }
};

static std::shared_ptr<const FftPlan> plan_for(Index length) {
  thread_local std::map<Index, std::shared_ptr<const FftPlan>> plans;
  if (plans.size() > 64) plans.clear();
  auto& plan = plans[length];
  if (!plan) plan = std::make_shared<FftPlan>(length);
  return plan;
}

RealFft::RealFft(Index length)
    : length(length),
      bins(length / 2 + 1),
      plan_(plan_for(length)),
      work_((length % 2 ? 2 : 1) * plan_->size + plan_->work_size()) {}

void RealFft::forward(const Vec* series, Spectrum spectrum) {
  if (length == 8) return short_forward<8>(series, spectrum);
  if (length == 16) return short_forward<16>(series, spectrum);
  if (length == 32) return short_forward<32>(series, spectrum);
  const Index size = plan_->size;
  Cx *z = work_, *rest = z + size;
  if (length % 2 == 0) {
    plan_->transform(reinterpret_cast<const Cx*>(series), z, rest);
    return split(z, size, [roots = plan_->roots.data()](Index k) { return roots[k]; }, spectrum);
  }
  for (Index t = 0; t < size; ++t) z[t] = {series[t], Vec{}};
  plan_->transform(z, rest, rest + size);
  rest[0].im = Vec{};
  for (Index k = 0; k < bins; ++k) spectrum.set(k, rest[k]);
}

void RealFft::inverse(Spectrum spectrum, Vec* series) {
  if (length == 8) return short_inverse<8>(spectrum, series);
  if (length == 16) return short_inverse<16>(spectrum, series);
  if (length == 32) return short_inverse<32>(spectrum, series);
  const Index size = plan_->size;
  Cx *z = work_, *rest = z + size;
  if (length % 2 == 0) {
    merge(spectrum, size, [roots = plan_->roots.data()](Index k) { return roots[k]; }, z);
    return plan_->transform(z, reinterpret_cast<Cx*>(series), rest);
  }
  z[0] = {spectrum[0].re, Vec{}};
  for (Index k = 1; k < bins; ++k) {
    z[k] = conj(spectrum[k]);
    z[size - k] = spectrum[k];
  }
  plan_->transform(z, rest, rest + size);
  for (Index t = 0; t < size; ++t) series[t] = rest[t].re;
}

void RealFft::transform_half(const Cx* from, Cx* to, Ahead& ahead) {
  plan_->transform(from, to, work_, &ahead);
}

const Twiddle* RealFft::roots() const { return plan_->roots.data(); }

Index RealFft::fetches() const {
  Index count = 0;
  for (const Pass& pass : plan_->passes)
    count += ceil_div(pass.groups * pass.stride, kStepsPerFetch);
  return count;
}

Index quick_length(Index least, bool even) {
  for (Index length = round_up(least, 1 + even);; length += 1 + even) {
    Index rest = length;
    for (int factor : {2, 3, 5, 7}) {
      while (rest % factor == 0) rest /= factor;
    }
    if (rest == 1) return length;
  }
}

// The plan of a real transform of twice the length holds this one.
ColumnFft::ColumnFft(Index length, Index columns)
    : plan_(plan_for(2 * length)), columns_(columns), work_(2 * length * columns) {}

Cx* ColumnFft::forward(const Cx* values) {
  run_passes(plan_->passes, values, work_, work_ + plan_->size * columns_, nullptr, columns_);
  return work_;
}

}  // namespace tsfast
