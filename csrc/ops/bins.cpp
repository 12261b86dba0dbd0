// Per-bin matmuls of a spectrogram with one shared kernel, or with a gated sum of kernels:
// y[s, m, :] = Σ_k gate[s, k] · x[s, m, :] · W[k, m].
//
// A bin's rows lie far apart in memory, so a block of them is copied together first, as the three
// real planes of planes.h. Frames are in the vector lanes, so any batch size fills the vectors.
// Backward takes both gradients from one such copy of dy. Nothing of size K × the spectrogram is
// stored for it. With many kernels, bins_mixed.cpp takes less arithmetic.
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

// For fewer series, splitting a kernel into planes costs more than it saves.
constexpr Index kFewestOnPlanes = 16;

// Some series of one bin. It may be the first and the last of that bin in a thread's share.
struct Run {
  Index bin, first, count;
  bool opens, closes;
};

struct Sizes {
  const Index series, bins, frames, kernels;
  const bool real_edges;
  const bool bfloat16;
  const Index pitch = odd_lines(frames);
  const bool is_cached = (series + kernels * frames) * bins * frames < 1 << 15;
  const Index block = std::min(series, kBlock);

  Sizes(const DenseIn<5>& spec, const DenseIn<5>& weight, bool real_edges, bool bfloat16)
      : series(spec.size[0] * spec.size[1]),
        bins(spec.size[2]),
        frames(spec.size[3]),
        kernels(weight.size[0]),
        real_edges(real_edges),
        bfloat16(bfloat16) {}

  Team team() const { return {bins * series, kernels * frames * (frames / 4 + 1)}; }
  bool is_real(Index bin) const { return real_edges && (bin == 0 || bin == bins - 1); }

  // In bfloat16, K matmuls take less arithmetic than mixing the kernels does.
  bool rounds() const {
    return series >= kFewestOnPlanes && worth_rounding(bfloat16, {series, frames, frames});
  }

  Index multiply_adds(const Run& run) const {
    return 3 * kernels * run.count * frames * frames / (rounds() ? 2 : 1);
  }

  // Multiplies like planes. If a is real, its second plane is zero and is left out.
  void multiply(Extents extents, const Planes& a, bool transposed, bool is_real, const Planes& b,
                const Planes& c, Write write, Ahead& ahead) const {
    for (int i = 0; i < 3; ++i) {
      const Scalars left{a[i].data, transposed ? 1 : a.pitch, transposed ? a.pitch : 1};
      if (i != 1 || !is_real) {
        padded_gemm(bfloat16, extents, left, b[i], c[i], write, &ahead);
      } else if (write == Write::Assign) {
        std::fill_n(c[i].data, extents.rows * c.pitch, 0.f);
      }
    }
  }

  // Calls body(run, the one after it) over the share's part of all bins × series.
  template <class Body>
  void for_runs(const Share& share, Body body) const {
    const auto run_at = [&](Index i) {
      const Index first = i % series, left = std::min(series - first, share.end - i);
      const Index count = left > kBlock ? ceil_div(left, ceil_div(left, kBlock)) : left;
      return Run{i / series, first, count, i == share.begin || first == 0, count == left};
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

// Splits a run of series, each times its gate for kernel k if there are gates.
void split_run(const DenseIn<5>& spec, const Run& run, const RowsIn& gates, Index k, float sign,
               const Planes& to) {
  for (Index i = 0; i < run.count; ++i) {
    to.split(i, rows_of(spec, run)[i], spec.size[3], sign, gates ? *gates.at(run.first + i, k) : 1);
  }
}

// The planes of one bin's K kernels, or of their gradients.
class Kernels {
 public:
  Kernels(const Sizes& sizes, bool wanted)
      : sizes_(sizes),
        each_(Planes::floats_for(sizes.frames, sizes.pitch)),
        memory_(wanted ? sizes.kernels * each_ : 0) {}
  Planes operator[](Index k) const { return {memory_ + k * each_, sizes_.frames, sizes_.pitch}; }

 private:
  const Sizes& sizes_;
  const Index each_;
  const Scratch<float> memory_;
};

// Adds one kernel's dy · Wᴴ, times its gates, to dspec, and takes the gradient of those gates.
void through_gates(const Planes& product, const Run& run, const DenseIn<5>& spec,
                   const RowsIn& gates, Index k, const DenseOut<5>& dspec, float* dgates) {
  const Index frames = spec.size[3];
  const Scratch<float> through(2 * frames);
  for (Index i = 0; i < run.count; ++i) {
    product.join(i, frames, through.data());
    const float *x = rows_of(spec, run)[i], gate = *gates.at(run.first + i, k);
    float* to = dspec ? rows_of(dspec, run)[i] : nullptr;
    Vec along{};
    for_vectors(2 * frames, [&](Index j, auto lanes) {
      const Vec value = lanes.load(through + j);
      if (dgates) along += value * lanes.load(x + j);
      if (to) lanes.store(to + j, k ? lanes.load(to + j) + gate * value : gate * value);
    });
    if (dgates) dgates[(run.first + i) * gates.size[1] + k] += sum_lanes(along);
  }
}

// On interleaved pairs, and without gates. Threads take whole bins.
void backward_of_few(const Sizes& sizes, const DenseIn<5>& spec, const DenseIn<5>& weight,
                     const DenseIn<5>& dy, const DenseOut<5>& dspec, const DenseOut<5>& dweight) {
  const Index series = sizes.series, frames = sizes.frames, pitch = spec.stride[1];
  Team(sizes.bins, (series + 4) * frames * (frames / 2 + 1)).run([&](const Share& share) {
    const Packed adjoint(dspec ? frames : 0, frames);
    for (Index m = share.begin; m < share.end; ++m) {
      if (dspec) {
        pack_adjoint({weight.at(0, m), 2 * frames}, frames, frames, adjoint.rows());
        complex_gemm({series, frames, frames}, {dy.at(0, 0, m), pitch, 2}, LeftFactor::Plain,
                     adjoint.rows(), {dspec.at(0, 0, m), pitch}, Write::Assign);
      }
      if (!dweight) continue;
      complex_gemm({frames, frames, series}, {spec.at(0, 0, m), 2, pitch},
                   sizes.is_real(m) ? LeftFactor::RealPart : LeftFactor::Conjugate,
                   {dy.at(0, 0, m), pitch}, {dweight.at(0, m), 2 * frames}, Write::Assign);
    }
  });
}

void bin_matmul_backward(DenseIn<5> spec, DenseIn<5> weight, RowsIn gates, bool real_edges,
                         bool bfloat16, DenseIn<5> dy, DenseOut<5> dspec, DenseOut<5> dweight,
                         RowsOut dgates) {
  const Sizes sizes(spec, weight, real_edges, bfloat16);
  if (gates && !sizes.rounds() &&
      weight.size[0] >= (dspec ? kFewestMixed : kFewestMixedWithoutInput)) {
    if (dspec) mixed_product(dy, weight, gates, true, dspec);
    if (dweight || dgates) mixed_gradients(spec, weight, gates, dy, dweight, dgates);
    return;
  }
  if (!spec) return void(std::fill_n(dweight.data, dweight.numel(), 0.f));
  if (sizes.series < kFewestOnPlanes && !gates)
    return backward_of_few(sizes, spec, weight, dy, dspec, dweight);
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
    const Kernels adjoints(sizes, to_inputs), sums(sizes, bool(dweight));
    const OwnPlanes grad(sizes.block, sizes.pitch), other(sizes.block, sizes.pitch);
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
      ahead.spread_over_matmuls(sizes.multiply_adds(run) * (to_inputs + bool(dweight)));
      split_run(dy, run, {}, 0, 1, grad);
      for (Index k = 0; to_inputs && k < kernels; ++k) {
        if (run.opens) adjoints[k].split_adjoint({weight.at(k, run.bin), 2 * frames}, frames);
        sizes.multiply({run.count, frames, frames}, grad, false, false, adjoints[k], other,
                       Write::Assign, ahead);
        if (gates) through_gates(other, run, spec, gates, k, dspec, gate_part);
        for (Index i = 0; !gates && i < run.count; ++i)
          other.join(i, frames, rows_of(dspec, run)[i]);
      }
      for (Index k = 0; dweight && k < kernels; ++k) {
        split_run(spec, run, gates, k, -1, other);
        sizes.multiply({frames, frames, run.count}, other, true, sizes.is_real(run.bin), grad,
                       sums[k], add_if(!run.opens), ahead);
        const bool taken_over = run.bin * sizes.series < share.begin;
        float* to = taken_over ? carried_by(share.number, k) : dweight.at(k, run.bin);
        for (Index n = 0; run.closes && n < frames; ++n)
          sums[k].join(n, frames, to + 2 * n * frames);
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

// On interleaved pairs, with the kernels read where they lie.
void forward_of_few(const Sizes& sizes, const DenseIn<5>& spec, const DenseIn<5>& weight,
                    const RowsIn& gates, const DenseOut<5>& y) {
  sizes.team().run([&](const Share& share) {
    Packed input(sizes.block, sizes.frames);
    sizes.for_runs(share, [&](const Run& run, const Run&) {
      for (Index k = 0; k < sizes.kernels; ++k) {
        const float* scale = gates ? gates.at(run.first, k) : nullptr;
        input.fill(rows_of(spec, run), run.count, scale, sizes.kernels);
        complex_gemm({run.count, sizes.frames, sizes.frames}, input.scalars(),
                     sizes.is_real(run.bin) ? LeftFactor::RealPart : LeftFactor::Plain,
                     {weight.at(k, run.bin), 2 * sizes.frames}, rows_of(y, run), add_if(k > 0));
      }
    });
  });
}

void bin_matmul_forward(DenseIn<5> spec, DenseIn<5> weight, RowsIn gates, bool real_edges,
                        bool bfloat16, DenseOut<5> y) {
  const Sizes sizes(spec, weight, real_edges, bfloat16);
  const Index frames = sizes.frames, kernels = sizes.kernels;
  if (gates && kernels >= kFewestMixed && !sizes.rounds())
    return mixed_product(spec, weight, gates, false, y);
  if (sizes.series < kFewestOnPlanes) return forward_of_few(sizes, spec, weight, gates, y);
  sizes.team().run([&](const Share& share) {
    const Kernels matrices(sizes, true);
    const OwnPlanes input(sizes.block, sizes.pitch), product(sizes.block, sizes.pitch);
    Ahead ahead;
    sizes.for_runs(share, [&](const Run& run, const Run& next) {
      ahead.clear();
      if (!sizes.is_cached) {
        expect(y, run, ahead);
        expect(spec, next, ahead);
        expect_kernels(weight, next, ahead);
      }
      ahead.spread_over_matmuls(sizes.multiply_adds(run));
      for (Index k = 0; k < kernels; ++k) {
        for (Index n = 0; run.opens && n < frames; ++n) {
          matrices[k].split(n, weight.at(k, run.bin, n), frames, 1);
        }
        split_run(spec, run, gates, k, 1, input);
        sizes.multiply({run.count, frames, frames}, input, false, sizes.is_real(run.bin),
                       matrices[k], product, add_if(k > 0), ahead);
      }
      for (Index i = 0; i < run.count; ++i) product.join(i, frames, rows_of(y, run)[i]);
    });
  });
}

TSFAST_EXPORT(bin_matmul_forward);
TSFAST_EXPORT(bin_matmul_backward);

}  // namespace
}  // namespace tsfast
