// Per-bin matmuls of a spectrogram with one shared kernel, or with a gated sum of kernels:
// y[s, m, :] = Σ_k gate[s, k] · x[s, m, :] · W[k, m]. Frames are in the vector lanes, interleaved
// as torch stores complex numbers, so any batch size fills the vectors.
//
// A bin's rows lie far apart in memory, so a block of them is copied together first, which is also
// where the gate is applied. Nothing of size K × the spectrogram is stored for backward. With many
// kernels, bins_mixed.cpp takes less arithmetic.
#include "bins.h"

#include "simd/parallel.h"

namespace tsfast {

void pack_adjoint(Rows<const float> from, Index rows, Index columns, Rows<float> to) {
  constexpr Index kBand = 8;  // source rows at a time: one cache line of each target row
  for (Index first = 0; first < rows; first += kBand) {
    for (Index j = 0; j < columns; ++j) {
      for (Index i = first; i < std::min(first + kBand, rows); ++i) {
        using Pair = float __attribute__((vector_size(8)));
        Pair value;
        std::memcpy(&value, from[i] + 2 * j, sizeof value);
        value *= Pair{1, -1};
        std::memcpy(to[j] + 2 * i, &value, sizeof value);
      }
    }
  }
}

namespace {

constexpr Index kBlock = 96;  // series at a time
// The kernels from which mixing is faster. Here the gates' gradient comes free with the input's,
// and costs a matmul of its own without it.
constexpr Index kFewestMixed = 6, kFewestMixedWithoutInput = 3;

struct Sizes {
  Index series, bins, frames, kernels;

  Sizes(const DenseIn<5>& spec, const DenseIn<5>& weight)
      : series(spec.size[0] * spec.size[1]),
        bins(spec.size[2]),
        frames(spec.size[3]),
        kernels(weight.size[0]) {}

  Index row_cost() const { return kernels * frames * (frames / 4 + 1); }
};

template <class T>
Rows<T> bin_rows(const View<T, 5>& spec, Index series, Index bin) {
  return {spec.at(0, series, bin), spec.stride[1]};
}

// Calls body(bin, first series, count) over the share's part of all bins × series.
template <class Body>
void for_blocks(const Share& share, Index series, Body body) {
  for (Index i = share.begin; i < share.end;) {
    const Index first = i % series, count = std::min({kBlock, series - first, share.end - i});
    body(i / series, first, count, i == share.begin || first == 0);
    i += count;
  }
}

void backward_to_inputs(const DenseIn<5>& spec, const DenseIn<5>& weight, const RowsIn& gates,
                        const DenseIn<5>& dy, const DenseOut<5>& dspec, const RowsOut& dgates) {
  const Sizes sizes(spec, weight);
  const Index frames = sizes.frames, kernels = sizes.kernels;
  const Team team = Team(sizes.bins * sizes.series, sizes.row_cost()).summing(dgates.numel());
  const SharedSum gate_sum(team, dgates);
  team.run([&](const Share& share) {
    Packed adjoint(kernels * frames, frames), grad(kBlock, frames), input(kBlock, frames),
        product(kBlock, frames);
    float* gate_part = gate_sum.start(share);
    for_blocks(share, sizes.series, [&](Index m, Index first, Index count, bool new_bin) {
      for (Index k = 0; new_bin && k < kernels; ++k) {
        pack_adjoint({weight.at(k, m), 2 * frames}, frames, frames, adjoint.rows(k * frames));
      }
      grad.fill(bin_rows(dy, first, m), count);
      if (dgates) input.fill(bin_rows(spec, first, m), count);
      for (Index k = 0; k < kernels; ++k) {
        complex_gemm({count, frames, frames}, grad.scalars(), LeftFactor::Plain,
                     adjoint.rows(k * frames), gates ? product.rows() : bin_rows(dspec, first, m),
                     Write::Assign);
        for (Index i = 0; gates && i < count; ++i) {
          const float *through = product.rows()[i], *x = input.rows()[i],
                      gate = *gates.at(first + i, k);
          float* to = dspec ? dspec.at(0, first + i, m) : nullptr;
          Vec along{};
          for_vectors(2 * frames, [&](Index j, auto lanes) {
            const Vec value = lanes.load(through + j);
            if (gate_part) along += value * load(x + j);
            if (to) lanes.store(to + j, k ? lanes.load(to + j) + gate * value : gate * value);
          });
          if (gate_part) gate_part[(first + i) * kernels + k] += sum_lanes(along);
        }
      }
    });
  });
  gate_sum.finish();
}

// Threads take rows of the kernels, so each gradient has one writer.
void backward_to_weight(const DenseIn<5>& spec, const DenseIn<5>& weight, const RowsIn& gates,
                        bool real_edges, const DenseIn<5>& dy, const DenseOut<5>& dweight) {
  const Sizes sizes(spec, weight);
  const Index frames = sizes.frames;
  Team(sizes.bins * frames, sizes.row_cost() * sizes.series / frames + frames)
      .run([&](const Share& share) {
        Packed sums(sizes.kernels * frames, frames), grad(kBlock, frames), input(kBlock, frames),
            gated(kBlock, frames);
        for (Index i = share.begin; i < share.end;) {
          const Index m = i / frames, row = i % frames,
                      rows = std::min(frames - row, share.end - i);
          const LeftFactor use = left_factor(real_edges, m, sizes.bins, LeftFactor::Conjugate);
          for (Index first = 0; first < sizes.series; first += kBlock) {
            const Index count = std::min(kBlock, sizes.series - first);
            grad.fill(bin_rows(dy, first, m), count);
            input.fill(bin_rows(spec, first, m), count);
            for (Index k = 0; k < sizes.kernels; ++k) {
              if (gates) gated.fill(input.rows(), count, 0, gates.at(first, k), sizes.kernels);
              const Rows<float> left = (gates ? gated : input).rows();
              complex_gemm({rows, frames, count}, {left.data + 2 * row, 2, left.pitch}, use,
                           grad.rows(), sums.rows(k * frames), add_if(first > 0));
            }
          }
          for (Index j = 0; j < sizes.kernels * rows; ++j) {
            float* to = dweight.at(j / rows, m, row + j % rows);
            if (sizes.series == 0)
              std::fill_n(to, 2 * frames, 0.f);
            else
              std::copy_n(sums.rows(j / rows * frames)[j % rows], 2 * frames, to);
          }
          i += rows;
        }
      });
}

void bin_matmul_backward(DenseIn<5> spec, DenseIn<5> weight, RowsIn gates, bool real_edges,
                         DenseIn<5> dy, DenseOut<5> dspec, DenseOut<5> dweight, RowsOut dgates) {
  if (gates && weight.size[0] >= (dspec ? kFewestMixed : kFewestMixedWithoutInput)) {
    if (dspec) mixed_product(dy, weight, gates, true, dspec);
    if (dweight || dgates) mixed_gradients(spec, weight, gates, dy, dweight, dgates);
    return;
  }
  if (dspec || dgates) backward_to_inputs(spec, weight, gates, dy, dspec, dgates);
  if (dweight) backward_to_weight(spec, weight, gates, real_edges, dy, dweight);
}

}  // namespace

void bin_matmul_forward(DenseIn<5> spec, DenseIn<5> weight, RowsIn gates, bool real_edges,
                        DenseOut<5> y) {
  const Sizes sizes(spec, weight);
  const Index frames = sizes.frames, kernels = sizes.kernels;
  if (gates && kernels >= kFewestMixed) return mixed_product(spec, weight, gates, false, y);
  const bool worth_packing = sizes.series >= 16;
  Team(sizes.bins * sizes.series, sizes.row_cost()).run([&](const Share& share) {
    Packed matrices(worth_packing ? kernels * frames : 0, frames), input(kBlock, frames),
        gated(kBlock, frames);
    for_blocks(share, sizes.series, [&](Index m, Index first, Index count, bool new_bin) {
      input.fill(bin_rows(spec, first, m), count);
      for (Index k = 0; k < kernels; ++k) {
        Rows<const float> matrix{weight.at(k, m), 2 * frames};
        if (worth_packing && new_bin) matrices.fill(matrix, frames, k * frames);
        if (worth_packing) matrix = matrices.rows(k * frames);
        if (gates) gated.fill(input.rows(), count, 0, gates.at(first, k), kernels);
        complex_gemm({count, frames, frames}, (gates ? gated : input).scalars(),
                     left_factor(real_edges, m, sizes.bins, LeftFactor::Plain), matrix,
                     bin_rows(y, first, m), add_if(k > 0));
      }
    });
  });
}

TSFAST_EXPORT(bin_matmul_forward);
TSFAST_EXPORT(bin_matmul_backward);

}  // namespace tsfast
