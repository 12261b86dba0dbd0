// One scale of TFDNet's encoder in a single pass, for many series that share a kernel: STFT, the
// per-bin product, the feed-forward, the inverse STFT and the blend.
//
// A block of series stays in the vector lanes throughout, so no spectrogram is transposed or goes
// to memory, apart from the product Q, which backward reads. The kernel is the scalar factor, and a
// complex product takes three real ones. There is one kernel for all channels, or one for each.
#include <stdexcept>

#include "simd/gemm.h"
#include "time_frequency.h"

namespace tsfast {
namespace {

template <int First>
struct EveryOther {
  static constexpr int source(int lane) { return 2 * lane + First; }
};

// Blocks of `lanes` series that share a kernel. Blocks of one kernel are neighbours.
struct Blocking {
  Framing framing;
  Index batch, channels, kernels, lanes, series, per_kernel;

  Blocking(const In<3>& x, const DenseIn<5>& kernel, Index n_fft, Index hop, Index lanes)
      : framing{n_fft, hop, kernel.size[2], x.size[1]},
        batch(x.size[0]),
        channels(x.size[2]),
        kernels(kernel.size[0]),
        lanes(lanes),
        series(batch * channels / kernels),
        per_kernel(ceil_div(series, lanes)) {}

  Team team() const {
    return {kernels * per_kernel, framing.size() * (framing.frames + 50) * lanes / kLanes};
  }
  Index size() const { return framing.size() * lanes / kLanes; }
  Index vectors(Index block) const {
    return ceil_div(std::min(lanes, series - block % per_kernel * lanes), kLanes);
  }
  Tile tile(Index block, Index vector) const {
    const Index own = block / per_kernel;
    return {batch, kernels > 1 ? Range{own, own + 1} : Range{0, channels},
            block % per_kernel * lanes + vector * kLanes};
  }
  bool is_real(Index bin) const { return bin == 0 || 2 * bin == framing.n_fft; }

  void transform(Stft& stft, const In<3>& x, Index block, Vec* planar) const {
    for (Index v = 0, count = vectors(block); v < count; ++v) {
      tile(block, v).load(x, stft.series());
      stft.forward({planar + v, count});
    }
  }
};

// With W = A + iB and k = (re + im)·A, the product is k - im·(A + B) and k + re·(B - A).
class Product {
 public:
  Product(const DenseIn<5>& kernel, Index lanes)
      : kernel_(kernel),
        frames_(kernel.size[2]),
        size_(frames_ * frames_),
        pitch_(round_up(size_, kLanes)),
        planes_(3 * pitch_),
        sum_(frames_ * lanes / kLanes) {}

  // y = x · W, or with `adjoint` x · Wᴴ, for one bin's two rows.
  void apply(Index which, Index bin, const Vec* x, Index vectors, bool real, bool adjoint,
             float* y) {
    split(kernel_.at(which, bin), adjoint ? -1 : 1);
    const Index row = frames_ * vectors;
    const auto multiply = [&](int plane, const Vec* from, float* to, Write write) {
      const Scalars matrix{planes_ + plane * pitch_, adjoint ? frames_ : 1, adjoint ? 1 : frames_};
      gemm({frames_, vectors * kLanes, frames_}, matrix, {floats(from), vectors * kLanes},
           {to, vectors * kLanes}, write);
    };
    for (Index i = 0; !real && i < row; ++i) sum_[i] = x[i] + x[row + i];
    multiply(0, real ? x : sum_.data(), y, Write::Assign);
    std::copy_n(y, row * kLanes, y + row * kLanes);
    if (!real) multiply(1, x + row, y, Write::Add);
    multiply(2, x, y + row * kLanes, Write::Add);
  }

 private:
  void split(const float* pairs, float sign) {
    float* to = planes_;
    for (Index i = 0; i < size_; i += kLanes) {
      const Index left = 2 * (size_ - i);
      prefetch(pairs + 2 * i + 1024), prefetch(pairs + 2 * i + 1024 + kLanes);
      const Vec low = Mask(lanes_at(0, left)).load(pairs + 2 * i);
      const Vec high =
          left > kLanes ? Mask(lanes_at(kLanes, left)).load(pairs + 2 * i + kLanes) : Vec{};
      const Vec a = shuffle<EveryOther<0>>(low, high), b = shuffle<EveryOther<1>>(low, high) * sign;
      store(to + i, a);
      store(to + pitch_ + i, -(a + b));
      store(to + 2 * pitch_ + i, b - a);
    }
  }

  const DenseIn<5>& kernel_;
  const Index frames_, size_, pitch_;
  Scratch<float> planes_;
  Scratch<> sum_;
};

// Σ conj(x)ᵀ · g over the series, from three real sums: xr·gr, xi·gi and (xr - xi)·(gr + gi).
class KernelGradient {
 public:
  KernelGradient(const Blocking& blocks, bool wanted)
      : blocks_(blocks),
        frames_(blocks.framing.frames),
        pitch_(round_up(frames_, kLanes)),
        sums_(wanted * blocks.framing.bins() * 3 * frames_ * pitch_),
        turned_(2 * blocks.lanes * pitch_),
        difference_(frames_ * blocks.lanes / kLanes) {
    turned_.clear();
  }

  void add(Index bin, const Vec* x, const Vec* g, Index vectors, Write write) {
    const Index lanes = vectors * kLanes, row = frames_ * vectors;
    const Rows<float> re{turned_, pitch_}, im = re.from(lanes);
    transpose({floats(g), lanes}, frames_, lanes, re);
    transpose({floats(g + row), lanes}, frames_, lanes, im);
    const auto sum = [&](int plane, const Vec* left, Rows<const float> right) {
      gemm({frames_, pitch_, lanes}, {floats(left), lanes, 1}, right, sums(bin, plane), write);
    };
    sum(0, x, re);
    if (blocks_.is_real(bin)) return sum(1, x, im);
    sum(1, x + row, im);
    for (Index i = 0; i < row; ++i) difference_[i] = x[i] - x[row + i];
    add_to(re.data, im.data, lanes * pitch_);
    sum(2, difference_, re);
  }

  void store(float* pairs) const {
    for (Index bin = 0; bin < blocks_.framing.bins(); ++bin) {
      for (Index n = 0; n < frames_; ++n, pairs += 2 * frames_) {
        const float *first = sums(bin, 0)[n], *second = sums(bin, 1)[n], *third = sums(bin, 2)[n];
        if (blocks_.is_real(bin)) {
          for (Index o = 0; o < frames_; ++o) pairs[2 * o] = first[o], pairs[2 * o + 1] = second[o];
          continue;
        }
        for (Index o = 0; o < frames_; ++o) {
          pairs[2 * o] = first[o] + second[o];
          pairs[2 * o + 1] = third[o] - first[o] + second[o];
        }
      }
    }
  }

 private:
  Rows<float> sums(Index bin, int plane) const {
    return {sums_ + (3 * bin + plane) * frames_ * pitch_, pitch_};
  }

  const Blocking& blocks_;
  const Index frames_, pitch_;
  Scratch<float> sums_, turned_;
  Scratch<> difference_;
};

// `saved` is [blocks, planar values, lanes], or empty.
void whole_scale_forward(In<3> x, DenseIn<5> kernel, DenseIn<3> weight, DenseIn<3> bias, In<0> gain,
                         Seed seed, In<3> total, Index n_fft, Index hop, double rate, Index lanes,
                         bool /*save*/, Out<3> y, DenseOut<3> saved) {
  const Blocking blocks(x, kernel, n_fft, hop, lanes);
  const Framing& framing = blocks.framing;
  const Blend blend(gain, seed, rate, x);
  blocks.team().run([&](const Share& share) {
    Stft stft(framing);
    Product product(kernel, lanes);
    FrequencyLayer layer(weight.data, bias.data, framing.bins());
    Scratch planar(blocks.size()), unsaved(saved ? 0 : blocks.size());
    for (Index block = share.begin; block < share.end; ++block) {
      const Index vectors = blocks.vectors(block), row = framing.frames * vectors;
      blocks.transform(stft, x, block, planar);
      float* q = saved ? saved.at(block) : floats(unsaved);
      for (Index m = 0, at = 0; m < framing.bins(); ++m, at += 2 * row) {
        product.apply(block / blocks.per_kernel, m, planar + at, vectors, blocks.is_real(m), false,
                      q + at * kLanes);
      }
      std::fill(q + framing.size() * vectors * kLanes, q + blocks.size() * kLanes, 0.f);
      layer.apply(q, row, planar);
      for (Index v = 0; v < vectors; ++v) {
        stft.inverse({planar + v, vectors});
        blend.store(blocks.tile(block, v), stft.series(), total, y);
      }
    }
  });
}

void whole_scale_backward(In<3> x, DenseIn<5> kernel, DenseIn<3> weight, DenseIn<3> bias,
                          In<0> gain, Seed seed, In<3> /*total*/, Index n_fft, Index hop,
                          double rate, Index lanes, bool /*save*/, DenseIn<3> saved, In<3> dy,
                          Out<3> dx, DenseOut<5> dkernel, DenseOut<3> dweight, DenseOut<3> dbias,
                          Out<0> dgain) {
  const Blocking blocks(x, kernel, n_fft, hop, lanes);
  if (!saved) throw std::logic_error("the forward pass ran without gradients, and saved nothing");
  const Framing& framing = blocks.framing;
  const Blend blend(gain, seed, rate, x);
  const Team team = blocks.team();
  const FrequencySums sums(team, framing.bins(), dweight, dbias);
  // A share that takes over a kernel from the one before sums into memory of its own.
  const Index kernel_size = dkernel ? kernel.stride[0] : 0;
  Scratch<float> carried((team.size() - 1) * kernel_size);

  const double along_gain = sum_over(team, [&](const Share& share) {
    Stft stft(framing);
    Product product(kernel, lanes);
    KernelGradient gradient(blocks, bool(dkernel));
    FrequencyLayer layer(weight.data, bias.data, framing.bins());
    Scratch grad(blocks.size()), planar(blocks.size());
    float *matrix_part = sums.matrix.start(share), *bias_part = sums.bias.start(share);
    double along = 0;
    for (Index block = share.begin; block < share.end; ++block) {
      const Index which = block / blocks.per_kernel, opens = which * blocks.per_kernel;
      const Index vectors = blocks.vectors(block), row = framing.frames * vectors;
      for (Index v = 0; v < vectors; ++v) {
        blend.load_gradient(blocks.tile(block, v), dy, stft.series());
        stft.inverse_adjoint({grad + v, vectors});
      }
      along += layer.backward(saved.at(block), row, blend.gain, grad, matrix_part, bias_part,
                              dx || dkernel);
      if (dkernel) blocks.transform(stft, x, block, planar);
      for (Index m = 0, at = 0; m < framing.bins(); ++m, at += 2 * row) {
        if (dkernel)
          gradient.add(m, planar + at, grad + at, vectors,
                       add_if(block > std::max(opens, share.begin)));
        if (dx) product.apply(which, m, grad + at, vectors, false, true, floats(planar + at));
      }
      for (Index v = 0; dx && v < vectors; ++v) {
        stft.forward_adjoint({planar + v, vectors});
        blocks.tile(block, v).store(stft.series(), dx);
      }
      if (dkernel && block + 1 == std::min(share.end, opens + blocks.per_kernel)) {
        gradient.store(opens >= share.begin ? dkernel.at(which)
                                            : carried + (share.number - 1) * kernel_size);
      }
    }
    return along;
  });

  for (int number = 1; dkernel && number < team.size(); ++number) {
    const Index first = team.share(number).begin;
    if (first % blocks.per_kernel == 0) continue;
    add_to(dkernel.at(first / blocks.per_kernel), carried + (number - 1) * kernel_size,
           kernel_size);
  }
  sums.finish();
  if (dgain) *dgain.data = along_gain;
}

// The low-rank kernels of a few channels, mix · basis, as rows of complex pairs. The BLAS is slow
// on so flat a product.
constexpr Index kPiece = 512;  // floats

Team team_for(const DenseIn<3>& mix, const DenseIn<2>& basis) {
  return {ceil_div(basis.size[1], kPiece), mix.numel() * kPiece / kLanes};
}

void form_kernels_forward(DenseIn<3> mix, DenseIn<2> basis, DenseOut<2> kernels) {
  const Index channels = mix.size[0], rank = mix.size[1], length = basis.size[1];
  team_for(mix, basis).run([&](const Share& share) {
    for (Index at = share.begin * kPiece; at < share.end * kPiece; at += kPiece) {
      complex_gemm({channels, std::min(kPiece, length - at) / 2, rank}, {mix.data, 2 * rank, 2},
                   LeftFactor::Plain, {basis.data + at, length}, {kernels.data + at, length},
                   Write::Assign);
    }
  });
}

void form_kernels_backward(DenseIn<3> mix, DenseIn<2> basis, DenseIn<2> dkernels, DenseOut<3> dmix,
                           DenseOut<2> dbasis) {
  const Index channels = mix.size[0], rank = mix.size[1], length = basis.size[1];
  const Team team = team_for(mix, basis);
  const SharedSum mix_sum(team, dmix);
  team.run([&](const Share& share) {
    Scratch<float> memory(2 * rank * (kPiece + kLanes));
    const Rows<float> both{memory, kPiece + kLanes};  // each row of the basis, then i times it
    const Vec signs = lane_numbers() & 1 ? splat(1) : splat(-1);
    float* mix_part = mix_sum.start(share);
    for (Index at = share.begin * kPiece; at < share.end * kPiece; at += kPiece) {
      const Index count = std::min(kPiece, length - at);
      const Rows<const float> grad{dkernels.data + at, length};
      if (dbasis) {
        complex_gemm({rank, count / 2, channels}, {mix.data, 2, 2 * rank}, LeftFactor::Conjugate,
                     grad, {dbasis.data + at, length}, Write::Assign);
      }
      for (Index i = 0; dmix && i < rank; ++i) {
        for_vectors(count, [&](Index j, auto lanes) {
          const Vec value = lanes.load(basis.at(i, at + j));
          store(both[2 * i] + j, value);
          store(both[2 * i + 1] + j, signs * shuffle<Across<1>>(value, value));
        });
      }
      if (dmix) add_dot_products({channels, 2 * rank, count}, grad, both, {mix_part, 2 * rank});
    }
  });
  mix_sum.finish();
}

TSFAST_EXPORT(form_kernels_forward);
TSFAST_EXPORT(form_kernels_backward);
TSFAST_EXPORT(whole_scale_forward);
TSFAST_EXPORT(whole_scale_backward);

}  // namespace
}  // namespace tsfast
