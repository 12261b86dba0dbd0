// The per-bin matmuls of time_frequency_whole.cpp, on a block of series in the vector lanes. The
// kernel is the scalar factor, and a complex matmul takes three real ones.
#pragma once

#include "planes.h"
#include "simd/math.h"
#include "time_frequency.h"

namespace tsfast {

// Blocks of `lanes` series that share their `terms` kernels: several if they are gated, else one.
// There are such kernels for all channels or for each, and the blocks of a set are neighbours.
struct Blocking {
  Framing framing;
  Index batch, channels, terms, kernels, lanes, series, per_kernel;
  bool bfloat16;

  Blocking(const RealIn<3>& x, const DenseIn<5>& kernel, bool gated, Index n_fft, Index hop,
           Index lanes, bool bfloat16)
      : framing{n_fft, hop, kernel.size[2], x.size[1]},
        batch(x.size[0]),
        channels(x.size[2]),
        terms(gated ? kernel.size[0] : 1),
        kernels(kernel.size[0] / terms),
        lanes(lanes),
        series(batch * channels / kernels),
        per_kernel(ceil_div(series, lanes)),
        bfloat16(bfloat16) {}

  Team team() const {
    return {kernels * per_kernel, framing.size() * (terms * framing.frames + 50) * lanes / kLanes};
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

  void transform(Stft& stft, const RealIn<3>& x, Index block, Vec* planar) const {
    for (Index v = 0, count = vectors(block); v < count; ++v) {
      tile(block, v).load(x, stft.series());
      stft.ahead.clear();
      if (v + 1 < count) tile(block, v + 1).expect(x, stft.ahead);
      stft.forward({planar + v, count});
    }
  }
};

// With W = A + iB and k = (re + im)·A, the matmul is k - im·(A + B) and k + re·(B - A).
class Product {
 public:
  Product(const DenseIn<5>& kernel, const Blocking& blocks)
      : kernel_(kernel),
        bfloat16_(blocks.bfloat16),
        frames_(kernel.size[2]),
        size_(frames_ * frames_),
        pitch_(round_up(size_, kLanes)),
        planes_(3 * pitch_),
        sum_(frames_ * blocks.lanes / kLanes) {}

  // y = x · W, or with `adjoint` x · Wᴴ, for one bin's two rows.
  void apply(Index which, Index bin, const Vec* x, Index vectors, bool real, bool adjoint, float* y,
             Ahead& ahead) {
    split(kernel_.at(which, bin), adjoint ? -1 : 1);
    const Index row = frames_ * vectors;
    const auto multiply = [&](int plane, const Vec* from, float* to, Write write) {
      const Scalars matrix{planes_ + plane * pitch_, adjoint ? frames_ : 1, adjoint ? 1 : frames_};
      mixed_gemm(bfloat16_, {frames_, vectors * kLanes, frames_}, matrix,
                 {floats(from), vectors * kLanes}, {to, vectors * kLanes}, write, &ahead);
    };
    for (Index i = 0; !real && i < row; ++i) sum_[i] = x[i] + x[row + i];
    multiply(0, real ? x : sum_.data(), y, Write::Assign);
    std::copy_n(y, row * kLanes, y + row * kLanes);
    if (!real) multiply(1, x + row, y, Write::Add);
    multiply(2, x, y + row * kLanes, Write::Add);
  }

  void expect(Index which, Index bin, Ahead& ahead) const {
    ahead.add({kernel_.at(which, bin), 2 * size_}, 1, 2 * size_);
  }

 private:
  void split(const float* pairs, float sign) {
    float* to = planes_;
    for_pairs(size_, [=, pitch = pitch_](Index i, auto first, auto second) {
      prefetch(pairs + 2 * i + 1024);
      prefetch(pairs + 2 * i + 1024 + kLanes);
      const Vec low = first.load(pairs + 2 * i), high = second.load(pairs + 2 * i + kLanes);
      const Vec a = shuffle<EveryOther<0>>(low, high), b = shuffle<EveryOther<1>>(low, high) * sign;
      store(to + i, a);
      store(to + pitch + i, -(a + b));
      store(to + 2 * pitch + i, b - a);
    });
  }

  const DenseIn<5>& kernel_;
  const bool bfloat16_;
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
        sums_(wanted * blocks.terms * blocks.framing.bins() * 3 * frames_ * pitch_),
        turned_(2 * blocks.lanes * pitch_),
        difference_(frames_ * blocks.lanes / kLanes) {
    turned_.clear();
  }

  void add(Index term, Index bin, const Vec* x, const Vec* g, Index vectors, Write write,
           Ahead& ahead) {
    const Index lanes = vectors * kLanes, row = frames_ * vectors;
    const Rows<float> re{turned_, pitch_}, im = re.from(lanes);
    transpose({floats(g), lanes}, frames_, lanes, re);
    transpose({floats(g + row), lanes}, frames_, lanes, im);
    const auto sum = [&](int plane, const Vec* left, Rows<const float> right) {
      padded_gemm(blocks_.bfloat16, {frames_, frames_, lanes}, {floats(left), lanes, 1}, right,
                  sums(term, bin, plane), write, &ahead);
    };
    sum(0, x, re);
    if (blocks_.is_real(bin)) return sum(1, x, im);
    sum(1, x + row, im);
    for (Index i = 0; i < row; ++i) difference_[i] = x[i] - x[row + i];
    add_to(re.data, im.data, lanes * pitch_);
    sum(2, difference_, re);
  }

  void expect(Index term, Index bin, Ahead& ahead) const {
    ahead.add(sums(term, bin, 0), (blocks_.is_real(bin) ? 2 : 3) * frames_, pitch_);
  }

  void store(float* pairs) const {
    for (Index i = 0, bins = blocks_.framing.bins(); i < blocks_.terms * bins; ++i) {
      const Index term = i / bins, bin = i % bins;
      for (Index n = 0; n < frames_; ++n, pairs += 2 * frames_) {
        const float *first = sums(term, bin, 0)[n], *second = sums(term, bin, 1)[n],
                    *third = sums(term, bin, 2)[n];
        for_pairs(frames_, [=, real = blocks_.is_real(bin)](Index o, auto low, auto high) {
          const Vec a = load(first + o), b = load(second + o);
          const Vec re = real ? a : a + b, im = real ? b : load(third + o) - a + b;
          low.store(pairs + 2 * o, shuffle<Zipped<0>>(re, im));
          high.store(pairs + 2 * o + kLanes, shuffle<Zipped<1>>(re, im));
        });
      }
    }
  }

 private:
  Rows<float> sums(Index term, Index bin, int plane) const {
    return {sums_ + (3 * (term * blocks_.framing.bins() + bin) + plane) * frames_ * pitch_, pitch_};
  }

  const Blocking& blocks_;
  const Index frames_, pitch_;
  Scratch<float> sums_, turned_;
  Scratch<> difference_;
};

// The complex gate weights [K, bins, frames] as a real map from a planar spectrogram to the real
// and imaginary parts of its K scores, and the sum of that map's gradient.
class GateMatrix {
 public:
  explicit GateMatrix(const DenseIn<4>& gate)
      : gate_(gate), columns(gate.stride[0]), values(2 * gate.numel()) {
    for_entries([&](Index pair, Index re, Index im) {
      values[re] = values[im + columns] = gate.data[pair];
      values[re + columns] = gate.data[pair + 1];
      values[im] = -gate.data[pair + 1];
    });
  }

  void store_gradient(const float* sums, float* pairs) const {
    for_entries([&](Index pair, Index re, Index im) {
      pairs[pair] = sums[re] + sums[im + columns];
      pairs[pair + 1] = sums[re + columns] - sums[im];
    });
  }

 private:
  template <class Body>
  void for_entries(Body body) const {
    const Index bins = gate_.size[1], frames = gate_.size[2];
    for (Index row = 0; row < gate_.size[0] * bins; ++row) {
      const Index first = row / bins * 2 * columns + row % bins * 2 * frames;
      for (Index n = 0; n < frames; ++n)
        body(2 * (row * frames + n), first + n, first + frames + n);
    }
  }

  const DenseIn<4>& gate_;

 public:
  const Index columns;
  Scratch<float> values;
};

// A block's gates, dropout(sigmoid|score|). Owns working memory: make one per thread.
class Gates {
 public:
  Gates(const Blocking& blocks, const GateMatrix& matrix, const Dropout& dropout)
      : blocks_(blocks),
        matrix_(matrix),
        dropout_(dropout),
        most_(blocks.terms * blocks.lanes / kLanes),
        memory_(5 * most_) {}

  void measure(Index block, const Vec* planar) {
    const Index terms = blocks_.terms;
    vectors_ = blocks_.vectors(block);
    gemm({2 * terms, lanes(), matrix_.columns}, Scalars{matrix_.values, matrix_.columns, 1},
         {floats(planar), lanes()}, {floats(score(0)), lanes()}, Write::Assign);
    for (Index v = 0; v < vectors_; ++v) {
      const Positions first =
          Positions::strided((block * blocks_.lanes + v * kLanes) * terms, terms);
      for (Index k = 0; k < terms; ++k) {
        const Vec re = score(2 * k)[v], im = score(2 * k + 1)[v], size = sqrt(re * re + im * im);
        const Vec decay = exp(-size), sigmoid = 1.f / (1.f + decay);
        value(k)[v] = dropout_.apply(sigmoid, first + k);
        derivative(k)[v] = size == 0 ? Vec{} : value(k)[v] * sigmoid * decay / size;
        gradient(k)[v] = Vec{};
      }
    }
  }

  // to = gate k · from, or with `add` to += that, for one bin's two rows.
  void scale(Index k, const Vec* from, float* to, bool add) const {
    for (Index v = 0, end = 2 * blocks_.framing.frames * vectors_; v < vectors_; ++v) {
      const Vec gate = value(k)[v];
      for (Index i = v; i < end; i += vectors_) {
        store(to + i * kLanes, add ? load(to + i * kLanes) + gate * from[i] : gate * from[i]);
      }
    }
  }

  // Adds one bin's part of gate k's gradient: the matmul of x and of what came back through kernel
  // k.
  void collect(Index k, const Vec* x, const Vec* through) {
    for (Index v = 0, end = 2 * blocks_.framing.frames * vectors_; v < vectors_; ++v) {
      Vec first{}, second{};
      for (Index i = v; i < end; i += 2 * vectors_) {
        first += x[i] * through[i];
        second += x[i + vectors_] * through[i + vectors_];
      }
      gradient(k)[v] += first + second;
    }
  }

  // After every bin was collected: adds to the two gradients that are not null.
  void backward(const Vec* planar, float* matrix_sum, Vec* dplanar) {
    const Index rows = 2 * blocks_.terms, columns = matrix_.columns;
    for (Index row = 0; row < rows; ++row) {
      for (Index v = 0; v < vectors_; ++v)
        score(row)[v] *= gradient(row / 2)[v] * derivative(row / 2)[v];
    }
    const Rows<const float> dscores{floats(score(0)), lanes()};
    if (matrix_sum) {
      add_dot_products({rows, columns, lanes()}, dscores, {floats(planar), lanes()},
                       {matrix_sum, columns});
    }
    if (!dplanar) return;
    gemm({columns, lanes(), rows}, Scalars{matrix_.values, 1, columns}, dscores,
         {floats(dplanar), lanes()}, Write::Add);
  }

 private:
  Index lanes() const { return vectors_ * kLanes; }
  Vec* value(Index k) const { return memory_ + k * vectors_; }
  Vec* derivative(Index k) const { return value(k) + most_; }
  Vec* gradient(Index k) const { return value(k) + 2 * most_; }
  Vec* score(Index row) const { return value(row) + 3 * most_; }

  const Blocking& blocks_;
  const GateMatrix& matrix_;
  const Dropout dropout_;
  const Index most_;
  Index vectors_ = 0;
  Scratch<> memory_;
};

}  // namespace tsfast
