#include "simd/fft.h"

#include <cmath>

namespace tsfast {
namespace {

struct Pass {
  void (*run)(const Pass&, Index, const Cx*, Cx*);
  Index groups, stride;
  std::vector<Twiddle> twiddles;  // [groups][radix]
};

template <int Radix>
void run_pass(const Pass& pass, Index columns, const Cx* __restrict from, Cx* __restrict to) {
  const Index groups = pass.groups, stride = pass.stride * columns;
  for (Index group = 0; group < groups; ++group) {
    const Twiddle* twiddles = pass.twiddles.data() + group * Radix;
    for (Index i = 0; i < stride; ++i) {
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
                Index columns = 1) {
  if (passes.size() % 2 == 0) std::swap(to, spare);
  for (const Pass& pass : passes) {
    pass.run(pass, columns, from, to);
    from = to;
    std::swap(to, spare);
  }
}

// From the transform z of (even samples + i·odd samples) to the real transform's bins. roots[k] is
// exp(-2πi k / length).
void split(const Cx* z, Index half, const Twiddle* roots, Spectrum spectrum) {
  spectrum.set(0, {z[0].re + z[0].im, Vec{}});
  spectrum.set(half, {z[0].re - z[0].im, Vec{}});
  for (Index k = 1; k <= half / 2; ++k) {
    const Cx a = z[k] * 0.5f, b = conj(z[half - k]) * 0.5f;
    const Cx even = a + b, odd = times_minus_i(a - b) * roots[k];
    spectrum.set(k, even + odd);
    spectrum.set(half - k, conj(even - odd));
  }
}

// Its inverse, doubled and in reversed order: a forward transform then inverts it.
void merge(Spectrum spectrum, Index half, const Twiddle* roots, Cx* z) {
  z[0] = {spectrum[0].re + spectrum[half].re, spectrum[0].re - spectrum[half].re};
  for (Index k = 1; k <= half / 2; ++k) {
    const Cx a = spectrum[k], b = conj(spectrum[half - k]);
    const Cx even = a + b, odd = times_minus_i(b - a) * conj(roots[k]);
    z[half - k] = even + odd;
    z[k] = conj(even - odd);
  }
}

// The short windows of an STFT, whole in registers.
template <int Length>
void short_forward(const Vec* series, Spectrum spectrum) {
  Cx y[Length / 2 + 1];
  real_butterfly<Length>(series, 1, y);
  TSFAST_UNROLL for (int k = 0; k <= Length / 2; ++k) spectrum.set(k, y[k]);
}

template <int Length>
void short_inverse(Spectrum spectrum, Vec* series) {
  Cx y[Length / 2 + 1];
  TSFAST_UNROLL for (int k = 0; k <= Length / 2; ++k) y[k] = spectrum[k];
  inverse_real_butterfly<Length>(y, series, 1);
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

  void transform(const Cx* from, Cx* to, Cx* work) const {
    if (chirp.empty()) return run_passes(passes, from, to, work);
    Cx *a = work, *b = a + padded, *spare = b + padded;
    for (Index k = 0; k < padded; ++k) a[k] = k < size ? from[k] * chirp[k] : Cx{};
    run_passes(passes, a, b, spare);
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

RealFft::RealFft(Index length)
    : length(length),
      bins(length / 2 + 1),
      plan_(cached_plan<FftPlan>(length)),
      work_((length % 2 ? 2 : 1) * plan_->size + plan_->work_size()) {}

void RealFft::forward(const Vec* series, Spectrum spectrum) {
  if (length == 8) return short_forward<8>(series, spectrum);
  if (length == 16) return short_forward<16>(series, spectrum);
  if (length == 32) return short_forward<32>(series, spectrum);
  const Index size = plan_->size;
  Cx *z = work_, *rest = z + size;
  if (length % 2 == 0) {
    plan_->transform(reinterpret_cast<const Cx*>(series), z, rest);
    return split(z, size, plan_->roots.data(), spectrum);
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
    merge(spectrum, size, plan_->roots.data(), z);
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
    : plan_(cached_plan<FftPlan>(2 * length)), columns_(columns), work_(2 * length * columns) {}

Cx* ColumnFft::forward(const Cx* values) {
  forward(values, work_);
  return work_;
}

void ColumnFft::forward(const Cx* values, Cx* result) {
  run_passes(plan_->passes, values, result, work_ + plan_->size * columns_, columns_);
}

}  // namespace tsfast
