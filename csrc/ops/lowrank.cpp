// y[b, c, m, :] = x[b, c, m, :] · W[c, m] with W[c] = Σ_i mix[c, i] · basis[i].
//
// W would be hundreds of megabytes, and forming it is most of the arithmetic. So one window of all
// the basis matrices is packed into L2, W is formed on that window for a few channels, and is used
// at once. Backward forms the gradient of W the same way and folds it into mix and basis.
#include "bins.h"
#include "lowrank_mix.h"

namespace tsfast {
namespace {

constexpr Index kWindowColumns = kRegisters == 32 ? 32 : 24;  // complex: whole panels
constexpr Index kCacheFloats = 112 << 10;  // for the window of the basis and of W
constexpr Index kSmallBatch = 16;
constexpr Index kMostStacked = 15;  // batch × rank
constexpr Index kLargeBatchFloats = 512 << 10;

struct Window {
  Index bin, row, rows, column, columns;

  // Packed rows start on cache lines, where that adds little to the cost of forming W.
  Index pitch;

  Index elements() const { return rows * pitch / 2; }
  // As one row, if its rows follow each other both in the basis and in the planes.
  Window flattened(Index frames) const {
    return columns == frames && pitch == 2 * frames ? Window{bin, row, 1, 0, rows * frames, 0}
                                                    : *this;
  }
  Window mirrored() const { return {bin, column, columns, row, rows, 0}; }
};

// Cuts each bin's matrix into strips of columns, which threads share, and a strip into windows.
struct Tiling {
  Index batch, channels, bins, frames, rank, block, strips, rows, pitch;  // of a plane
  // With a large batch the spectrogram outweighs the basis. Windows are then as large as they can
  // be, so that its rows are read once, and they are copied together first.
  bool large_batch;
  bool is_cached = 2 * (batch * channels + rank * frames) * bins * frames < kCacheFloats;

  Tiling(const DenseIn<5>& spec, Index rank, Index copies_of_basis)
      : batch(spec.size[0]),
        channels(spec.size[1]),
        bins(spec.size[2]),
        frames(spec.size[3]),
        rank(rank),
        block(std::min(channels, kChannelBlock)),
        strips(ceil_div(frames, kWindowColumns)),
        large_batch(batch >= 2 * rank + 8) {
    const Index for_threads = std::min(ceil_div(frames, 8), ceil_div(5 * thread_limit, bins));
    if (!large_batch && thread_limit > 2) strips = std::max(strips, for_threads);
    if (large_batch) strips = std::min<Index>(strips, bins < 4 * thread_limit ? thread_limit : 1);
    const Index columns = std::min(frames, ceil_div(ceil_div(frames, 8), strips) * 8);
    const Index budget = large_batch ? kLargeBatchFloats : kCacheFloats;
    const Index most = budget / (3 * columns * (copies_of_basis * rank + block));
    rows = ceil_div(frames, ceil_div(frames, std::max<Index>(most, 4)));
    pitch = odd_lines(rows * round_up(columns, 8) + kLanes);
  }

  // The batch's rows of one channel, from `first` on; copied into `packed` if the batch is large.
  Rows<const float> batch_rows(const DenseIn<5>& spec, Index c, Index bin, Index first, Index count,
                               Packed& packed) const {
    const Rows<const float> rows{spec.at(0, c, bin, first), spec.stride[0]};
    if (!large_batch) return rows;
    packed.narrowed(count).fill(rows, batch);
    return packed.rows();
  }

  // A small batch's rows lie on many pages, so they are fetched during a large matmul.
  void expect(const DenseIn<5>& spec, Range own, Index bin, Index first, Index count,
              Ahead& ahead) const {
    for (Index c = own.begin; batch <= kSmallBatch && !is_cached && c < std::min(own.end, channels);
         ++c) {
      ahead.add({spec.at(0, c, bin, first), spec.stride[0]}, batch, round_up(2 * count, kLanes));
    }
  }

  // Those of a larger one would not fit L2, and are fetched one channel ahead.
  // Inlined, because GCC drops a call to a function that only prefetches.
  TSFAST_INLINE void fetch_next(const DenseIn<5>& spec, Index c, Index bin, Index first,
                                Index count) const {
    if (large_batch || batch <= kSmallBatch || c + 1 == channels) return;
    for (Index b = 0; b < batch; ++b) {
      const float* row = spec.at(b, c + 1, bin, first);
      for (Index j = 0; j < 2 * count + 31; j += 16) prefetch(row + j);
    }
  }

  // Each channel's kernel is packed anew, which a small batch does not repay.
  bool rounds_batch(bool bfloat16) const { return bfloat16 && batch > kSmallBatch; }

  Team team() const { return {bins * strips, channels * (rank + batch) * frames * 8}; }

  // Calls body(window, the one after it). The last is followed by one without rows.
  template <class Body>
  void for_windows(const Share& share, Body body) const {
    const auto window_at = [&](Index item, Index row) {
      const Index lines = ceil_div(frames, 8);  // strips end on whole cache lines
      const Index strip = item % strips, column = lines * strip / strips * 8;
      const Index columns = std::min(frames, lines * (strip + 1) / strips * 8) - column;
      return Window{item / strips, row,     item < share.end ? std::min(rows, frames - row) : 0,
                    column,        columns, large_batch ? round_up(2 * columns, 16) : 2 * columns};
    };
    for (Index item = share.begin; item < share.end; ++item) {
      for (Index row = 0; row < frames; row += rows) {
        body(window_at(item, row),
             row + rows < frames ? window_at(item, row + rows) : window_at(item + 1, 0));
      }
    }
  }
};

// One matrix on a window, as interleaved pairs. Its padding is zero.
class Pairs {
 public:
  explicit Pairs(const Tiling& tiling) : memory_(2 * tiling.pitch) {}

  Rows<float> start(const Window& window) {
    memory_.clear();
    return {memory_, window.pitch};
  }

 private:
  Scratch<float> memory_;
};

template <class T>
Rows<T> window_of(const View<T, 5>& basis, Index i, const Window& window) {
  return {basis.at(i, window.bin, window.row, window.column), basis.stride[2]};
}

// Each block of channels has its part of a window of the basis fetched.
void expect_basis(const DenseRealIn<5>& basis, const Window& w, Range own, const Tiling& tiling,
                  Ahead& ahead) {
  const Index rank = basis && !tiling.is_cached ? tiling.rank : 0, channels = tiling.channels;
  for (Index i = rank * own.begin / channels; i < rank * own.end / channels; ++i) {
    ahead.add(window_of(basis, i, w), w.rows, round_up(2 * w.columns, kLanes));
  }
}

// Calls body(i, n, row n of matrix i) over a window, and prefetches the same row of the next
// matrix.
template <class T, class Body>
TSFAST_INLINE void for_rows(const View<T, 5>& basis, const Window& w, Body body) {
  for (Index i = 0; i < basis.size[0]; ++i) {
    const Rows<T> rows = window_of(basis, i, w);
    for (Index n = 0; n < w.rows; ++n) {
      for (Index j = 0; j < std::min<Index>(2 * w.columns + 31, 128); j += 16)
        prefetch(rows[n] + basis.stride[0] + j);
      body(i, n, rows[n]);
    }
  }
}

void split_window(const DenseRealIn<5>& basis, const Window& window, float sign, const Planes& to) {
  const Window w = window.flattened(basis.size[3]);
  for_rows(basis, w, [&](Index i, Index n, Pointer<const Real> row) __attribute__((always_inline)) {
    to.from(n * w.pitch / 2).split(i, row, w.columns, sign);
  });
}

// With `adjoint`, every W[c, m] is replaced by its conjugate transpose.
void multiply(const DenseIn<5>& spec, const DenseIn<3>& factors, const DenseRealIn<5>& basis,
              bool real_edges, bool bfloat16, bool adjoint, const DenseOut<5>& y) {
  if (!spec) return;
  const Mix mix(factors, adjoint ? -1 : 1, bfloat16);
  const Tiling tiling(spec, mix.rank, 1);
  tiling.team().run([&](const Share& share) {
    Forming work(mix, tiling.pitch);
    Pairs pairs(tiling);
    const Packed turned(adjoint ? tiling.frames : 0, tiling.rows);
    const Rows<float> mirrored = turned.rows();
    Packed input(tiling.large_batch ? tiling.batch : 0, tiling.frames);
    tiling.for_windows(share, [&](const Window& w, const Window& next) {
      const Rows<float> matrix = pairs.start(w);
      if (adjoint) {
        for_rows(basis, w.mirrored(), [&](Index i, Index n, Pointer<const Real> row) {
          for_vectors(2 * w.rows,
                      [&](Index j, auto lanes) { store(mirrored[n] + j, lanes.load(row + j)); });
          if (n + 1 < w.columns) return;
          pack_adjoint(mirrored, w.columns, w.rows, matrix);
          work.basis.split(i, matrix.data, w.elements(), 1);
        });
      } else {
        split_window(basis, w, 1, work.basis);
      }
      const LeftFactor use = left_factor(real_edges, w.bin, tiling.bins, LeftFactor::Plain);
      mix.for_blocks([&](Index first, Index count) {
        const Range own{first, first + count};
        work.ahead.clear();
        tiling.expect(spec, own, w.bin, w.row, w.rows, work.ahead);
        tiling.expect(y, own, w.bin, w.column, w.columns, work.ahead);
        expect_basis(basis, adjoint ? next.mirrored() : next, own, tiling, work.ahead);
        work.form(first, count, w.elements());
        for (Index c = first; c < first + count; ++c) {
          const auto x = tiling.batch_rows(spec, c, w.bin, w.row, w.rows, input);
          tiling.fetch_next(spec, c, w.bin, w.row, w.rows);
          tiling.fetch_next(y, c, w.bin, w.column, w.columns);
          work.kernels.join(c - first, w.elements(), matrix.data);
          complex_gemm(tiling.rounds_batch(bfloat16), {tiling.batch, w.columns, w.rows},
                       {x.data, x.pitch, 2}, use, matrix,
                       {y.at(0, c, w.bin, w.column), y.stride[0]}, add_if(w.row > 0));
        }
      });
    });
  });
}

void lowrank_bin_matmul_backward(DenseIn<5> spec, DenseIn<3> factors, DenseRealIn<5> basis,
                                 bool real_edges, bool bfloat16, DenseIn<5> dy, DenseOut<5> dspec,
                                 DenseOut<3> dmix, DenseRealOut<5> dbasis) {
  if (dspec) multiply(dy, factors, basis, false, bfloat16, true, dspec);
  if (!spec) {
    clear(dmix.data, dmix.numel());
    clear(dbasis.data, dbasis.numel());
  }
  if (!spec || !(dmix || dbasis)) return;
  const Mix mix(factors, -1, bfloat16);
  const Tiling tiling(spec, mix.rank, 2);
  const Team team = tiling.team().summing(2 * dmix.numel());
  const MixSum mix_sum(team, mix, dmix);
  team.run([&](const Share& share) {
    FormingBackward work(mix, tiling.pitch, mix_sum.start(share), bool(dbasis));
    Pairs pairs(tiling);
    const Index copied = tiling.large_batch ? tiling.batch : 0;
    Packed input(copied, tiling.frames), grad(copied, tiling.frames);
    tiling.for_windows(share, [&](const Window& w, const Window& next) {
      const Rows<float> matrix = pairs.start(w);
      if (dmix) split_window(basis, w, -1, work.basis);
      const LeftFactor use = left_factor(real_edges, w.bin, tiling.bins, LeftFactor::Conjugate);
      mix.for_blocks([&](Index first, Index count) {
        for (Index c = first; c < first + count; ++c) {
          const auto x = tiling.batch_rows(spec, c, w.bin, w.row, w.rows, input);
          tiling.fetch_next(spec, c, w.bin, w.row, w.rows);
          tiling.fetch_next(dy, c, w.bin, w.column, w.columns);
          complex_gemm(tiling.rounds_batch(bfloat16), {w.rows, w.columns, tiling.batch},
                       {x.data, 2, x.pitch}, use,
                       tiling.batch_rows(dy, c, w.bin, w.column, w.columns, grad), matrix,
                       Write::Assign);
          work.kernels.split(c - first, matrix.data, w.elements(), 1);
        }
        const Range own{first, first + count};
        const Index later = own.end % mix.channels;
        work.ahead.clear();
        if (const Window& soon = later ? w : next; soon.rows) {
          const Range block{later, later + mix.block};
          tiling.expect(spec, block, soon.bin, soon.row, soon.rows, work.ahead);
          tiling.expect(dy, block, soon.bin, soon.column, soon.columns, work.ahead);
        }
        if (dmix) expect_basis(basis, next, own, tiling, work.ahead);
        expect_basis(dbasis, w, own, tiling, work.ahead);
        work.add(first, count, w.elements());
      });
      if (!dbasis) return;
      const Window flat = w.flattened(tiling.frames);
      for_rows(dbasis, flat,
               [&, sums = work.dbasis()](Index i, Index n, Pointer<Real> row) __attribute__((
                   always_inline)) { sums.from(n * w.pitch / 2).join(i, flat.columns, row); });
    });
  });
  mix_sum.finish();
}

void lowrank_bin_matmul_forward(DenseIn<5> spec, DenseIn<3> mix, DenseRealIn<5> basis,
                                bool real_edges, bool bfloat16, DenseOut<5> y) {
  if (spec && spec.size[0] * basis.size[0] <= kMostStacked)
    return stacked_product(spec, mix, basis, y);
  multiply(spec, mix, basis, real_edges, bfloat16, false, y);
}

TSFAST_EXPORT(lowrank_bin_matmul_forward);
TSFAST_EXPORT(lowrank_bin_matmul_backward);

}  // namespace
}  // namespace tsfast
