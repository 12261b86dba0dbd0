// Training losses. Each reads prediction and target once per direction and stores nothing.
#include "moments.h"
#include "simd/fft.h"
#include "simd/run.h"

namespace tsfast {
namespace {

// The error of one tile, and its spectrum.
struct TileError {
  RealFft fft;
  Scratch<> steps, spare, bins;
  Spectrum spectrum;

  explicit TileError(Index length)
      : fft(length), steps(length), spare(length), bins(2 * fft.bins), spectrum{bins} {}

  void measure(const Tile& tile, const RealIn<3>& pred, const RealIn<3>& target) {
    tile.load(pred, steps);
    tile.load(target, spare);
    for (Index t = 0; t < fft.length; ++t) steps[t] -= spare[t];
    fft.forward(steps, spectrum);
  }

  Vec modulus(Index f) const {
    return sqrt(spectrum[f].re * spectrum[f].re + spectrum[f].im * spectrum[f].im);
  }
};

void frequency_loss_forward(RealIn<3> pred, RealIn<3> target, float alpha, Out<0> loss) {
  const Index length = pred.size[1];
  const double total = sum_over(Team(Tile::count_in(pred), 30 * length), [&](const Share& share) {
    TileError error(length);
    double sum = 0;
    for (Index i = share.begin; i < share.end; ++i) {
      error.measure(Tile(pred, i), pred, target);
      const Vec squares =
          sum_steps(length, [&](Index t) { return error.steps[t] * error.steps[t]; });
      const Vec moduli = sum_steps(
          error.fft.bins, [&](Index f) { return error.modulus(f) * error.fft.multiplicity(f); });
      sum += sum_lanes(alpha * moduli + (1 - alpha) * squares);
    }
    return sum;
  });
  *loss.data = total / pred.numel();
}

void frequency_loss_backward(RealIn<3> pred, RealIn<3> target, float alpha, In<0> dloss,
                             RealOut<3> dpred, RealOut<3> dtarget) {
  const Index length = pred.size[1];
  const float scale = *dloss.data / pred.numel();
  Team(Tile::count_in(pred), 50 * length).run([&](const Share& share) {
    TileError error(length);
    Vec* grad = error.spare;
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(pred, i);
      error.measure(tile, pred, target);
      for (Index f = 0; f < error.fft.bins; ++f) {
        const Vec modulus = error.modulus(f);
        error.spectrum.set(f, error.spectrum[f] * (modulus == 0 ? Vec{} : alpha / modulus));
      }
      error.fft.inverse(error.spectrum, grad);
      for (Index t = 0; t < length; ++t) {
        grad[t] = (grad[t] + 2 * (1 - alpha) * error.steps[t]) * scale;
      }
      if (dpred) tile.store(grad, dpred);
      if (!dtarget) continue;
      for (Index t = 0; t < length; ++t) grad[t] = -grad[t];
      tile.store(grad, dtarget);
    }
  });
}

// tanh|e|·|e| + (1 - tanh|e|)·e², and its derivative.
struct Mixture {
  Vec value, derivative;

  TSFAST_INLINE explicit Mixture(Vec error) {
    const Vec size = abs(error), decay = exp(-2 * size), linear = tanh(size);
    const Vec quadratic = decay * (1 + linear);  // 1 - tanh, without cancellation
    value = (linear + quadratic * size) * size;
    derivative = flip_sign(linear + quadratic * size * (2 + (1 + linear) * (1 - size)), error);
  }
};

constexpr Index kRun = 1024;  // elements summed in float32

void mixture_loss_forward(FlatRealIn pred, FlatRealIn target, Out<0> loss) {
  const Index count = pred.size[0];
  const double total = sum_over(Team(ceil_div(count, kRun), 3 * kRun), [&](const Share& share) {
    Run run(kRun);
    double sum = 0;
    for (Index first = share.begin * kRun; first < share.end * kRun; first += kRun) {
      run.select(first, std::min(kRun, count - first));
      const float *x = run.read(pred.data), *y = run.read(target.data);
      Vec part{};
      for_vectors(run.count(), [&](Index i, auto lanes) {
        const Mixture loss(lanes.load(x + i) - lanes.load(y + i));
        part += loss.value;
      });
      sum += sum_lanes(part);
    }
    return sum;
  });
  *loss.data = total / count;
}

void mixture_loss_backward(FlatRealIn pred, FlatRealIn target, In<0> dloss, FlatRealOut dpred,
                           FlatRealOut dtarget) {
  const float scale = *dloss.data / pred.size[0];
  for_elements(pred.size[0], 50, {}, 0, [&](Run& run) {
    const float *x = run.read(pred.data), *y = run.read(target.data);
    float *dx = run.write(dpred.data), *dy = run.write(dtarget.data);
    for_vectors(run.count(), [=](Index i, auto lanes) {
      const Vec grad = Mixture(lanes.load(x + i) - lanes.load(y + i)).derivative * scale;
      if (dx) lanes.store(dx + i, grad);
      if (dy) lanes.store(dy + i, -grad);
    });
  });
}

TSFAST_EXPORT(mixture_loss_forward);
TSFAST_EXPORT(mixture_loss_backward);
TSFAST_EXPORT(frequency_loss_forward);
TSFAST_EXPORT(frequency_loss_backward);

}  // namespace
}  // namespace tsfast
