// The mean of several "same" 2-D convolutions, as one matmul in the Fourier domain.
//
// The kernels' mean is transformed once in a call. The batch goes through in parts whose spectra
// stay in cache: threads share the channels in the transforms, and the bins in the matmuls, so
// no sum is kept for each thread. Backward forms the spectra again.
#include "inception_spectra.h"
#include "simd/gemm.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

using namespace images;

constexpr Index kPartFloats = 1 << 20, kFewestItems = 32;

template <class T>
using Kernels = std::vector<Dense<RealAs<T>, 4>>;

Index most_taps(const Kernels<const float>& kernels, int axis) {
  Index taps = 1;
  for (const auto& kernel : kernels) taps = std::max(taps, kernel.size[axis]);
  return taps;
}

Index part_of(Index batch, Index floats_each) {
  const Index parts = batch / std::max(kFewestItems, kPartFloats / floats_each);
  return ceil_div(batch, std::max<Index>(1, parts));
}

class Convolution {
 public:
  Convolution(const RealIn<4>& x, const Kernels<const float>& kernels)
      : grid(x, most_taps(kernels, 2), most_taps(kernels, 3)),
        part(part_of(x.size[0], 3 * grid.points * (kernels[0].size[0] + x.size[1]))),
        kernels_(kernels),
        batch_(x.size[0]),
        values_(std::max(x.size[2] * x.size[3], most_taps(kernels, 2) * most_taps(kernels, 3))),
        scale_(1.f / (grid.along.circle * grid.across.circle * kernels.size())) {}

  const Grid grid;
  const Index part;  // items at a time

  // Calls body(first item, items).
  template <class Body>
  void for_parts(Body body) const {
    for (Index first = 0; first < batch_; first += part)
      body(first, std::min(part, batch_ - first));
  }

  void transform(const RealIn<4>& x, Factor factor, const Planes& planes) const {
    for_tiles(x.size[0], x.size[1], [&](Transform& own, const Tile& tile) {
      own.load(tile, x);
      std::fill_n(own.circles.data(), grid.across.size * grid.along.circle, Vec{});
      grid.for_pixels([&](Index pixel, Index place) { own.circles[place] = own.values[pixel]; });
      own.forward(grid.image_lines(), factor, tile, planes);
    });
  }

  void restore(const Planes& planes, const DenseIn<1>& bias, const RealOut<4>& y) const {
    for_tiles(y.size[0], y.size[1], [&](Transform& own, const Tile& tile) {
      const Vec shift = tile.load_one({bias.data, {y.size[0], 1, y.size[1]}, {0, 0, 1}});
      own.inverse(grid.image_lines(), tile, planes);
      grid.for_pixels([&](Index pixel, Index at) { own.values[pixel] = own.circles[at] + shift; });
      own.store(tile, y);
    });
  }

  // As [inputs][outputs] for forward, and conjugated as [outputs][inputs] for backward.
  void transform_kernels(Factor factor, const Planes& planes) const {
    const int outer = factor == Factor::Right;
    for_tiles(kernels_[0].size[outer], planes.channels, [&](Transform& own, const Tile& tile) {
      own.circles.clear();
      for (RealIn<4> kernel : kernels_) {
        std::swap(kernel.size[0], kernel.size[outer]);
        std::swap(kernel.stride[0], kernel.stride[outer]);
        own.load(tile, kernel);
        grid.for_taps(kernel.size[2], kernel.size[3],
                      [&](Index tap, Index at) { own.circles[at] += scale_ * own.values[tap]; });
      }
      own.forward(grid.kernel_lines(), factor, tile, planes);
    });
  }

  void restore_kernels(const Planes& planes, const Kernels<float>& dkernels) const {
    for_tiles(kernels_[0].size[0], planes.channels, [&](Transform& own, const Tile& tile) {
      own.inverse(grid.kernel_lines(), tile, planes);
      for (const DenseRealOut<4>& dkernel : dkernels) {
        if (!dkernel) continue;
        std::fill_n(own.values.data(), dkernel.size[2] * dkernel.size[3], Vec{});
        grid.for_taps(dkernel.size[2], dkernel.size[3],
                      [&](Index tap, Index at) { own.values[tap] = scale_ * own.circles[at]; });
        own.store(tile, dkernel);
      }
    });
  }

  // Calls body(plane), which does so many multiply-adds.
  template <class Body>
  void for_planes(Index work, Body body) const {
    Team(3 * grid.points, work / kLanes + 16).run([&](const Share& share) {
      for (Index plane = share.begin; plane < share.end; ++plane) body(plane);
    });
  }

 private:
  template <class Body>
  void for_tiles(Index items, Index channels, Body body) const {
    Team(ceil_div(items * channels, kLanes), 60 * grid.points).run([&](const Share& share) {
      Transform own(grid, values_);
      for (Index i = share.begin; i < share.end; ++i) body(own, {items, {0, channels}, i * kLanes});
    });
  }

  const Kernels<const float>& kernels_;
  const Index batch_, values_;
  const float scale_;
};

template <class T>
View<T, 4> items_of(View<T, 4> x, Index first, Index items) {
  x.data = x.at(first);
  x.size[0] = items;
  return x;
}

// x is [B, inputs, H, W], and each kernel [outputs, inputs, odd, odd].
void inception_forward(RealIn<4> x, const Kernels<const float>& kernels, DenseIn<1> bias,
                       RealOut<4> y) {
  const Index inputs = x.size[1], outputs = y.size[1];
  const Convolution conv(x, kernels);
  const Planes weights(conv.grid, inputs, outputs);
  const Planes from(conv.grid, conv.part, inputs), to(conv.grid, conv.part, outputs);
  conv.transform_kernels(Factor::Right, weights);
  conv.for_parts([&](Index first, Index items) {
    conv.transform(items_of(x, first, items), Factor::Left, from);
    conv.for_planes(items * inputs * outputs, [&](Index p) {
      gemm({items, outputs, inputs}, {from[p].data, inputs, 1}, weights[p], to[p], Write::Assign);
    });
    conv.restore(to, bias, items_of(y, first, items));
  });
}

void inception_backward(RealIn<4> x, const Kernels<const float>& kernels, DenseIn<1>, RealIn<4> dy,
                        RealOut<4> dx, const Kernels<float>& dkernels, DenseOut<1> dbias) {
  const Index inputs = x.size[1], outputs = dy.size[1];
  const bool learns =
      std::any_of(dkernels.begin(), dkernels.end(), [](auto& w) { return bool(w); });
  const Convolution conv(x, kernels);
  const Planes weights(conv.grid, dx ? outputs : 0, inputs);
  const Planes dweights(conv.grid, learns ? outputs : 0, inputs);
  const Planes grads(conv.grid, conv.part, outputs), images(conv.grid, conv.part, inputs);
  if (dx) conv.transform_kernels(Factor::ConjugateRight, weights);
  std::fill_n(dbias.data, dbias.numel(), 0.f);
  conv.for_parts([&](Index first, Index items) {
    conv.transform(items_of(dy, first, items), Factor::Left, grads);
    // The real part of bin 0 is an image's sum.
    for (Index i = 0; dbias && i < items; ++i) add_to(dbias.data, grads[1][i], outputs);
    if (learns) conv.transform(items_of(x, first, items), Factor::ConjugateRight, images);
    conv.for_planes(items * inputs * outputs * (learns + bool(dx)), [&](Index p) {
      if (learns) {
        gemm({outputs, inputs, items}, {grads[p].data, 1, outputs}, images[p], dweights[p],
             add_if(first > 0));
      }
      if (dx) {
        gemm({items, inputs, outputs}, {grads[p].data, outputs, 1}, weights[p], images[p],
             Write::Assign);
      }
    });
    if (dx) conv.restore(images, {}, items_of(dx, first, items));
  });
  if (learns) conv.restore_kernels(dweights, dkernels);
}

TSFAST_EXPORT(inception_forward);
TSFAST_EXPORT(inception_backward);

}  // namespace
}  // namespace tsfast
