// Per-bin matmuls of a spectrogram with one shared kernel, or with a gated sum of kernels:
// y[s, m, :] = Σ_k gate[s, k] · x[s, m, :] · W[k, m].
//
// Frames are in the vector lanes, so any batch size fills the vectors. A bin's rows are read and
// written where they lie, a block at a time, and the matmuls fetch the next block. Backward takes
// both gradients from a block of dy while it is in cache. Nothing of size K × the spectrogram is
// stored for it. With many kernels, bins_mixed.cpp takes less arithmetic.
#include "bins.h"

#include <deque>

#include "simd/parallel.h"
#include "split_factor.h"

namespace tsfast {

void pack_adjoint(Rows<const float> from, Index rows, Index columns, Rows<float> to) {
  Index first = 0;
  for (; first + kLanes <= rows; first += kLanes) {
    Vec re{};
    rows_to_lanes(
        kLanes, 2 * columns,
        [&](int row, Index i, auto lanes) { return lanes.load(from[first + row] + i); },
        [&](Index i, Vec value) __attribute__((always_inline)) {
          if (i % 2 == 0) return void(re = value);
          store(to[i / 2] + 2 * first, shuffle<Zipped<0>>(re, -value));
          store(to[i / 2] + 2 * first + kLanes, shuffle<Zipped<1>>(re, -value));
        });
  }
  for (Index j = 0; j < columns; ++j) {
    for (Index i = first; i < rows; ++i) {
      using Pair = float __attribute__((vector_size(8)));
      Pair value;
      std::memcpy(&value, from[i] + 2 * j, sizeof value);
      value *= Pair{1, -1};
      std::memcpy(to[j] + 2 * i, &value, sizeof value);
    }
  }
}

namespace {

constexpr Index kBlock = 96;  // series at a time
// The kernels from which mixing is faster. Here the gates' gradient comes free with the input's,
// and costs a matmul of its own without it.
constexpr Index kFewestMixed = 6, kFewestMixedWithoutInput = 3;

// For fewer series, splitting a kernel into planes costs more than it saves.
constexpr Index kFewestOnPlanes = 16;

// Some series of one bin. It may be the first of that bin in a thread's share.
struct Run {
  Index bin, first, count;
  bool opens;
};

struct Sizes {
  const Index series, bins, frames, kernels;
  const bool bfloat16;
  const bool is_cached = (series + kernels * frames) * bins * frames < 1 << 15;
  const Index block = std::min(series, kBlock);

  Sizes(const DenseIn<5>& spec, const DenseIn<5>& weight, bool bfloat16)
      : series(spec.size[0] * spec.size[1]),
        bins(spec.size[2]),
        frames(spec.size[3]),
        kernels(weight.size[0]),
        bfloat16(bfloat16) {}

  Team team() const { return {bins * series, kernels * frames * (frames / 4 + 1)}; }

  // In bfloat16, K matmuls take less arithmetic than mixing the kernels does.
  bool rounds() const {
    return series >= kFewestOnPlanes && worth_rounding(bfloat16, {series, frames, frames});
  }

  // Planes are padded to whole vectors, and interleaved pairs to half ones.
  bool splits() const { return series >= kFewestOnPlanes && 2 * frames > kLanes && !rounds(); }

  // Has all that is expected arrive within so many matmuls with each kernel.
  void pace(const Run& run, Index matmuls, Ahead& ahead) const {
    const Index count = 3 * matmuls * kernels * run.count * frames * frames;
    splits() ? SplitFactor::pace(count, ahead) : ahead.spread_over_matmuls(count >> rounds());
  }

  // Calls body(run, the one after it) over the share's part of all bins × series.
  template <class Body>
  void for_runs(const Share& share, Body body) const {
    const auto run_at = [&](Index i) {
      const Index first = i % series, left = std::min(series - first, share.end - i);
      const Index count = left > kBlock ? ceil_div(left, ceil_div(left, kBlock)) : left;
      return Run{i / series, first, count, i == share.begin || first == 0};
    };
    for (Run run = run_at(share.begin); run.count;) {
      const Run next = run_at(run.bin * series + run.first + run.count);
      body(run, next);
      run = next;
    }
  }
};

template <class T>
Rows<T> rows_of(const View<T, 5>& spec, const Run& run) {
  return {spec.at(0, run.first, run.bin), spec.stride[1]};
}

template <class T>
void expect(const View<T, 5>& spec, const Run& run, Ahead& ahead) {
  if (spec) ahead.add(rows_of(spec, run), run.count, round_up(2 * spec.size[3], kLanes));
}

void expect_kernels(const DenseIn<5>& weight, const Run& run, Ahead& ahead) {
  for (Index k = 0; weight && run.opens && run.count && k < weight.size[0]; ++k) {
    ahead.add({weight.at(k, run.bin), 0}, 1, weight.stride[1]);
  }
}

// A matmul's right factor, which is split into planes where that pays. It must outlive its use.
class Factor {
 public:
  Factor(const Sizes& sizes, Index most_depth)
      : sizes_(sizes), split_(sizes.splits() ? most_depth : 0, sizes.frames) {}

  void set(Rows<const float> pairs, Index depth, LeftFactor use) {
    pairs_ = pairs, depth_ = depth, use_ = use;
    if (is_split()) split_.set(pairs, depth, use == LeftFactor::Conjugate);
  }

  void multiply(Index rows, Scalars a, Rows<float> c, Write write, Ahead& ahead) const {
    if (is_split()) return split_.multiply(rows, a, c, write, ahead);
    complex_gemm(sizes_.rounds(), {rows, sizes_.frames, depth_}, a, use_, pairs_, c, write, &ahead);
  }

 private:
  bool is_split() const { return sizes_.splits() && use_ != LeftFactor::RealPart; }

  const Sizes& sizes_;
  SplitFactor split_;
  Rows<const float> pairs_{};
  Index depth_ = 0;
  LeftFactor use_ = LeftFactor::Plain;
};

// A run of series. With gates it is a copy in `scaled`, times those of kernel k.
Rows<const float> gated_rows(const DenseIn<5>& spec, const Run& run, const RowsIn& gates, Index k,
                             Packed& scaled) {
  if (!gates) return rows_of(spec, run);
  scaled.fill(rows_of(spec, run), run.count, gates.at(run.first, k), gates.size[1]);
  return scaled.rows();
}

// Adds one kernel's dy · Wᴴ, times its gates, to dspec, and takes the gradient of those gates.
void through_gates(Rows<const float> product, const Run& run, const DenseIn<5>& spec,
                   const RowsIn& gates, Index k, const DenseOut<5>& dspec, float* dgates) {
  const Index frames = spec.size[3];
  for (Index i = 0; i < run.count; ++i) {
    const float *x = rows_of(spec, run)[i], gate = *gates.at(run.first + i, k);
    float* to = dspec ? rows_of(dspec, run)[i] : nullptr;
    Vec along{};
    for_vectors(2 * frames, [&](Index j, auto lanes) {
      const Vec value = lanes.load(product[i] + j);
      if (dgates) along += value * lanes.load(x + j);
      if (to) lanes.store(to + j, k ? lanes.load(to + j) + gate * value : gate * value);
    });
    if (dgates) dgates[(run.first + i) * gates.size[1] + k] += sum_lanes(along);
  }
}

void bin_matmul_backward(DenseIn<5> spec, DenseIn<5> weight, RowsIn gates, bool real_edges,
                         bool bfloat16, DenseIn<5> dy, DenseOut<5> dspec, DenseOut<5> dweight,
                         RowsOut dgates) {
  const Sizes sizes(spec, weight, bfloat16);
  if (gates && !sizes.rounds() &&
      weight.size[0] >= (dspec ? kFewestMixed : kFewestMixedWithoutInput)) {
    if (dspec) mixed_product(dy, weight, gates, true, dspec);
    if (dweight || dgates) mixed_gradients(spec, weight, gates, dy, dweight, dgates);
    return;
  }
  if (!spec) return void(std::fill_n(dweight.data, dweight.numel(), 0.f));
  const Index frames = sizes.frames, kernels = sizes.kernels, matrix = 2 * frames * frames;
  const Team team = sizes.team().summing(dgates.numel() + (dweight ? kernels * matrix : 0));
  const SharedSum gate_sum(team, dgates);
  // A share that takes over a bin from the one before sums into memory of its own.
  const Scratch<float> carried(dweight ? (team.size() - 1) * kernels * matrix : 0);
  const auto carried_by = [&](int share, Index k) {
    return carried + ((share - 1) * kernels + k) * matrix;
  };
  team.run([&](const Share& share) {
    const bool to_inputs = dspec || dgates;
    const Packed turned(to_inputs ? kernels * frames : 0, frames);
    std::deque<Factor> adjoints;
    for (Index k = 0; to_inputs && k < kernels; ++k) adjoints.emplace_back(sizes, frames);
    Factor grad(sizes, sizes.block);
    Packed work(gates ? sizes.block : 0, frames);
    float* gate_part = gate_sum.start(share);
    Ahead ahead;
    sizes.for_runs(share, [&](const Run& run, const Run& next) {
      ahead.clear();
      if (!sizes.is_cached) {
        expect(dspec, run, ahead);
        expect(spec, run, ahead);
        expect(dy, next, ahead);
        expect_kernels(dweight, run, ahead);
        if (to_inputs) expect_kernels(weight, next, ahead);
      }
      sizes.pace(run, to_inputs + bool(dweight), ahead);
      for (Index k = 0; to_inputs && k < kernels; ++k) {
        if (run.opens) {
          const Rows<float> adjoint = turned.rows().from(k * frames);
          pack_adjoint({weight.at(k, run.bin), 2 * frames}, frames, frames, adjoint);
          adjoints[k].set(adjoint, frames, LeftFactor::Plain);
        }
        adjoints[k].multiply(run.count, {rows_of(dy, run).data, dy.stride[1], 2},
                             gates ? work.rows() : rows_of(dspec, run), Write::Assign, ahead);
        if (gates) through_gates(work.rows(), run, spec, gates, k, dspec, gate_part);
      }
      if (!dweight) return;
      grad.set(rows_of(dy, run), run.count,
               left_factor(real_edges, run.bin, sizes.bins, LeftFactor::Conjugate));
      const bool taken_over = run.bin * sizes.series < share.begin;
      for (Index k = 0; k < kernels; ++k) {
        const Rows<const float> x = gated_rows(spec, run, gates, k, work);
        float* to = taken_over ? carried_by(share.number, k) : dweight.at(k, run.bin);
        grad.multiply(frames, {x.data, 2, x.pitch}, {to, 2 * frames}, add_if(!run.opens), ahead);
      }
    });
  });
  gate_sum.finish();
  Additions additions;
  for (int number = 1; dweight && number < team.size(); ++number) {
    const Index begin = team.share(number).begin;
    for (Index k = 0; begin % sizes.series && k < kernels; ++k) {
      additions.note(dweight.at(k, begin / sizes.series), carried_by(number, k), matrix);
    }
  }
  additions.run();
}

void bin_matmul_forward(DenseIn<5> spec, DenseIn<5> weight, RowsIn gates, bool real_edges,
                        bool bfloat16, DenseOut<5> y) {
  const Sizes sizes(spec, weight, bfloat16);
  const Index frames = sizes.frames, kernels = sizes.kernels;
  if (gates && kernels >= kFewestMixed && !sizes.rounds())
    return mixed_product(spec, weight, gates, false, y);
  sizes.team().run([&](const Share& share) {
    std::deque<Factor> matrices;
    for (Index k = 0; k < kernels; ++k) matrices.emplace_back(sizes, frames);
    Packed scaled(gates ? sizes.block : 0, frames);
    Ahead ahead;
    sizes.for_runs(share, [&](const Run& run, const Run& next) {
      ahead.clear();
      if (!sizes.is_cached) {
        expect(y, run, ahead);
        expect(spec, next, ahead);
        expect_kernels(weight, next, ahead);
      }
      sizes.pace(run, 1, ahead);
      const LeftFactor use = left_factor(real_edges, run.bin, sizes.bins, LeftFactor::Plain);
      for (Index k = 0; k < kernels; ++k) {
        if (run.opens) matrices[k].set({weight.at(k, run.bin), 2 * frames}, frames, use);
        const Rows<const float> x = gated_rows(spec, run, gates, k, scaled);
        matrices[k].multiply(run.count, {x.data, x.pitch, 2}, rows_of(y, run), add_if(k > 0),
                             ahead);
      }
    });
  });
}

TSFAST_EXPORT(bin_matmul_forward);
TSFAST_EXPORT(bin_matmul_backward);

}  // namespace
}  // namespace tsfast
