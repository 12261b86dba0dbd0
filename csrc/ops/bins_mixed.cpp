// The gated per-bin matmul with many kernels, y[s, m, :] = x[s, m, :] · Σ_k gate[s, k] · W[k, m].
//
// The gates are real, so mixing a series' own kernel takes two multiplications for each entry and
// each k, where a complex matmul with each W[k] would take four. That kernel is never stored. A
// window of all the W[k] is packed into L2, and every series passes by it. Frames are in the vector
// lanes, interleaved as torch stores complex numbers.
#include "bins.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

// The register block of the forward pass, as in gemm.cpp.
constexpr int kSeries = kRegisters == 32 ? 6 : 4, kVectors = kRegisters == 32 ? 4 : 3;
constexpr Index kStrip = kVectors * kLanes;  // floats
constexpr Index kWindowFloats = 40 << 10;    // of all the kernels, in the forward pass

// Backward forms the gradients of kBlock series' kernels on a window, kGroup at a time in L1.
constexpr Index kBlock = 40, kGroup = 5, kEntryFloats = 768, kWidest = 48;

struct Window {
  Index bin, row, rows, column, width;  // the last two count floats
};

// Into parts of nearly equal size, each a multiple of `unit` and at most `most`.
struct Cuts {
  Index total, unit, units, count;

  Cuts(Index total, Index unit, Index most)
      : total(total),
        unit(unit),
        units(ceil_div(total, unit)),
        count(ceil_div(units, std::max<Index>(1, most / unit))) {}

  Index start(Index part) const { return std::min(total, units * part / count * unit); }
  Index size(Index part) const { return start(part + 1) - start(part); }
  Index largest() const { return ceil_div(units, count) * unit; }
};

// Lanes past the window's width become zero.
void copy_window(const DenseIn<5>& weight, Index k, const Window& w, Rows<float> to) {
  for (Index n = 0; n < w.rows; ++n) {
    const float* from = weight.at(k, w.bin, w.row + n) + w.column;
    for_vectors(w.width, [&](Index j, auto lanes) {
      prefetch(from + 8 * weight.stride[2] + j);
      store(to[n] + j, lanes.load(from + j));
    });
  }
}

// A few series on one window, whose kernels are packed as [row][k][kStrip].
struct Pass {
  const float *packed, *gates;  // gates are [k][kSeries]
  Index rows, kernels;
  const float* x[kSeries];
};

template <int Width>
__attribute__((noinline)) void accumulate(const Pass& pass, Vec (*y)[kVectors]) {
  const float* packed = pass.packed;
  for (Index n = 0; n < pass.rows; ++n) {
    Vec mixed[kSeries][Width] = {};
    const float* gates = pass.gates;
    _Pragma("GCC unroll 4") for (Index k = pass.kernels; k > 0; --k) {
      Vec entries[Width];
      TSFAST_UNROLL for (int j = 0; j < Width; ++j) entries[j] = load(packed + j * kLanes);
      TSFAST_UNROLL for (int i = 0; i < kSeries; ++i) {
        const Vec gate = splat(gates[i]);
        TSFAST_UNROLL for (int j = 0; j < Width; ++j) mixed[i][j] += gate * entries[j];
      }
      packed += kStrip;
      gates += kSeries;
    }
    asm volatile("" ::: "memory");  // y stays in memory, as the registers are full
    TSFAST_UNROLL for (int i = 0; i < kSeries; ++i) {
      const Vec re = splat(pass.x[i][2 * n]), im = signs() * pass.x[i][2 * n + 1];
      TSFAST_UNROLL for (int j = 0; j < Width; ++j) {
        y[i][j] = y[i][j] + re * mixed[i][j] + im * swapped(mixed[i][j]);
      }
    }
  }
}

template <int Width = kVectors>
void accumulate_of(Index width, const Pass& pass, Vec (*y)[kVectors]) {
  if constexpr (Width > 1) {
    if (width <= (Width - 1) * kLanes) return accumulate_of<Width - 1>(width, pass, y);
  }
  accumulate<Width>(pass, y);
}

// Adds one window's part to every series' result. The first window of a strip assigns it.
void pass_series(const DenseIn<5>& spec, const RowsIn& gates, const Window& w, const float* packed,
                 const DenseOut<5>& y) {
  const Index series = gates.size[0], kernels = gates.size[1];
  Scratch<float> own_gates(kernels * kSeries);
  for (Index first = 0; first < series; first += kSeries) {
    Pass pass{packed, own_gates, w.rows, kernels, {}};
    for (int i = 0; i < kSeries; ++i) {
      const Index s = std::min(first + i, series - 1);  // the last block repeats its last series
      pass.x[i] = spec.at(0, s, w.bin, w.row);
      for (Index k = 0; k < kernels; ++k) own_gates[k * kSeries + i] = *gates.at(s, k);
      for (Index j = 0; j < 2 * w.rows; j += 16) prefetch(pass.x[i] + kSeries * spec.stride[1] + j);
      for (Index j = 0; j < w.width + 15; j += 16) prefetch(y.at(0, s, w.bin) + w.column + j);
    }
    Vec sums[kSeries][kVectors] = {};
    accumulate_of(w.width, pass, sums);
    for (Index i = 0; i < std::min<Index>(kSeries, series - first); ++i) {
      float* to = y.at(0, first + i, w.bin) + w.column;
      for_vectors(w.width, [&](Index j, auto lanes) {
        lanes.store(to + j, sums[i][j / kLanes] + (w.row ? lanes.load(to + j) : Vec{}));
      });
    }
  }
}

// to[n][:] = conj(x[n]) · dy[:], the gradient of one series' kernel on the window.
void outer_product(const float* x, const float* dy, const Window& w, Rows<float> to) {
  for_vectors(w.width, [&](Index j, auto lanes) {
    const Vec grad = lanes.load(dy + j), turned = -signs() * swapped(grad);
    float* at = to.data + j;
    _Pragma("GCC unroll 4") for (Index i = 0, end = 2 * w.rows; i < end; i += 2, at += to.pitch) {
      store(at, x[i] * grad + x[i + 1] * turned);
    }
  });
}

}  // namespace

void mixed_product(const DenseIn<5>& spec, const DenseIn<5>& weight, const RowsIn& gates,
                   bool adjoint, const DenseOut<5>& y) {
  const Index series = spec.size[0] * spec.size[1], bins = spec.size[2], frames = spec.size[3];
  const Index kernels = weight.size[0], pitch = kernels * kStrip;
  const Cuts strips(2 * frames, kLanes, kStrip), rows(frames, 1, kWindowFloats / pitch);
  const Index cost = series * frames * (kernels + 2) * kVectors;
  Team(bins * strips.count, cost).run([&](const Share& share) {
    Scratch<float> packed(rows.largest() * pitch);
    packed.clear();
    for (Index item = share.begin; item < share.end; ++item) {
      const Index bin = item / strips.count, strip = item % strips.count;
      for (Index part = 0; part < rows.count; ++part) {
        const Window w{bin, rows.start(part), rows.size(part), strips.start(strip),
                       strips.size(strip)};
        for (Index k = 0; k < kernels; ++k) {
          const Rows<float> to{packed + k * kStrip, pitch};
          const Rows<const float> mirrored{weight.at(k, bin, w.column / 2, w.row), 2 * frames};
          adjoint ? pack_adjoint(mirrored, w.width / 2, w.rows, to) : copy_window(weight, k, w, to);
        }
        pass_series(spec, gates, w, packed, y);
      }
    }
  });
}

// Threads take windows, so each entry of dweight has one writer.
void mixed_gradients(const DenseIn<5>& spec, const DenseIn<5>& weight, const RowsIn& gates,
                     const DenseIn<5>& dy, const DenseOut<5>& dweight, const RowsOut& dgates) {
  const Index series = spec.size[0] * spec.size[1], bins = spec.size[2], frames = spec.size[3];
  const Index kernels = weight.size[0];
  const Cuts strips(2 * frames, kLanes, kWidest), rows(frames, 1, kEntryFloats / strips.largest());
  const Index pitch = odd_lines(rows.largest() * strips.largest());
  const Index cost = series * pitch / kLanes * (2 * kernels + 2);
  const Team team = Team(bins * strips.count * rows.count, cost).summing(dgates.numel());
  const SharedSum gate_sum(team, dgates);
  team.run([&](const Share& share) {
    Scratch<float> memory((2 * kernels + kBlock) * pitch);
    const Rows<float> packed{memory, pitch}, sums = packed.from(kernels), own = sums.from(kernels);
    const Rows<float> gate_part{gate_sum.start(share), kernels};
    for (Index item = share.begin; item < share.end; ++item) {
      const Index part = item % rows.count, strip = item / rows.count % strips.count;
      const Window w{item / rows.count / strips.count, rows.start(part), rows.size(part),
                     strips.start(strip), strips.size(strip)};
      const Index padded = round_up(w.width, kLanes), entries = w.rows * padded;
      for (Index k = 0; k < kernels; ++k) {
        if (dgates) copy_window(weight, k, w, {packed[k], padded});
        std::fill_n(sums[k], entries, 0.f);
      }
      for (Index first = 0; first < series; first += kBlock) {
        const Index count = std::min(kBlock, series - first);
        for (Index i = 0; i < count; i += kGroup) {
          const Index group = std::min(kGroup, count - i);
          for (Index s = first + i; s < first + i + group; ++s) {
            const float *x = spec.at(0, s, w.bin, w.row), *grad = dy.at(0, s, w.bin) + w.column;
            const Index ahead = kGroup * spec.stride[1];
            for (Index j = 0; j < 2 * w.rows + 15; j += 16) prefetch(x + ahead + j);
            for (Index j = 0; j < w.width + 15; j += 16) prefetch(grad + ahead + j);
            outer_product(x, grad, w, {own[s - first], padded});
          }
          if (!dgates) continue;
          add_dot_products({group, kernels, entries}, own.from(i), packed,
                           gate_part.from(first + i));
        }
        if (!dweight) continue;
        gemm({kernels, entries, count}, Scalars{gates.at(first), 1, kernels}, own, sums,
             Write::Add);
      }
      for (Index i = 0; dweight && i < kernels * w.rows; ++i) {
        const Index k = i / w.rows, n = i % w.rows;
        std::copy_n(sums[k] + n * padded, w.width, dweight.at(k, w.bin, w.row + n) + w.column);
      }
    }
  });
  gate_sum.finish();
}

}  // namespace tsfast
