// y[b, c, m, :] = x[b, c, m, :] · W[c, m] with W[c] = Σ_i mix[c, i] · basis[i].
//
// W would be hundreds of megabytes, and forming it is most of the arithmetic. So one window of all
// the basis matrices is packed into L2, W is formed on that window for a few channels, and is used
// at once. Backward forms the gradient of W the same way and folds it into mix and basis.
// Those large matmuls are on planes, and so take three multiplications.
#include "lowrank.h"

#include "bins.h"
#include "planes.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kChannelBlock = 48, kChannelsAhead = 2;
constexpr Index kWindowColumns = kRegisters == 32 ? 32 : 24;  // complex: whole panels
constexpr Index kCacheFloats = 112 << 10;  // for the window of the basis and of W
constexpr Index kLargeBatchFloats = 512 << 10;

struct Window {
  Index bin, row, rows, column, columns;

  // Packed rows start on cache lines, where that adds little to the cost of forming W.
  Index pitch;

  Index elements() const { return rows * pitch / 2; }
  Index lanes() const { return round_up(elements(), kLanes); }
};

// Cuts each bin's matrix into strips of columns, which threads share, and a strip into windows.
struct Tiling {
  Index batch, channels, bins, frames, rank, block, strips, rows, pitch;  // of a plane
  // With a large batch the spectrogram outweighs the basis. Windows are then as large as they can
  // be, so that its rows are read once, and they are copied together first.
  bool large_batch;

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
    pitch = odd_lines(rows * round_up(columns, 8));
  }

  // The batch's rows of one channel, from `first` on; copied into `packed` if the batch is large.
  Rows<const float> batch_rows(const DenseIn<5>& spec, Index c, Index bin, Index first, Index count,
                               Packed& packed) const {
    const Rows<const float> rows{spec.at(0, c, bin, first), spec.stride[0]};
    if (!large_batch) return rows;
    packed.narrowed(count).fill(rows, batch);
    return packed.rows();
  }

  // A small batch's rows lie on many pages, so those of a later channel are fetched early.
  // Inlined, because GCC drops a call to a function that only prefetches.
  template <class T>
  TSFAST_INLINE void fetch_ahead(const View<T, 5>& spec, Index c, Index bin, Index first,
                                 Index count) const {
    if (large_batch || c + kChannelsAhead >= channels) return;
    for (Index b = 0; b < batch; ++b) {
      const float* row = spec.at(b, c + kChannelsAhead, bin, first);
      for (Index j = 0; j < 2 * count; j += 16) prefetch(row + j);
      prefetch(row + 2 * count - 1);
    }
  }

  Team team() const { return {bins * strips, channels * (rank + batch) * frames * 8}; }

  template <class Body>
  void for_windows(const Share& share, Body body) const {
    const Index lines = ceil_div(frames, 8);  // strips end on whole cache lines
    for (Index item = share.begin; item < share.end; ++item) {
      const Index strip = item % strips, column = lines * strip / strips * 8;
      const Index columns = std::min(frames, lines * (strip + 1) / strips * 8) - column;
      for (Index row = 0; row < frames; row += rows) {
        body(Window{item / strips, row, std::min(rows, frames - row), column, columns,
                    large_batch ? round_up(2 * columns, 16) : 2 * columns});
      }
    }
  }
};

void copy_rows(Rows<const float> from, Index rows, Index width, Rows<float> to) {
  for (Index i = 0; i < rows; ++i) {
    for_vectors(width,
                [source = from[i], target = to[i], ahead = from[i + 8]](Index j, auto lanes) {
                  prefetch(ahead + j);
                  lanes.store(target + j, lanes.load(source + j));
                });
  }
}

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

// The mix, conjugated if `sign` is -1.
struct Mix : OwnPlanes {
  Mix(const DenseIn<3>& mix, float sign) : OwnPlanes(mix.size[0], round_up(mix.size[1], kLanes)) {
    for (Index c = 0; c < rows; ++c) split(c, mix.at(c), mix.size[1], sign);
  }
};

template <class T>
Rows<T> window_of(const View<T, 5>& basis, Index i, const Window& window) {
  return {basis.at(i, window.bin, window.row, window.column), basis.stride[2]};
}

// With `adjoint`, every W[c, m] is replaced by its conjugate transpose.
void multiply(const DenseIn<5>& spec, const DenseIn<3>& mix, const DenseIn<5>& basis,
              bool real_edges, bool adjoint, const DenseOut<5>& y) {
  if (!spec) return;
  const Tiling tiling(spec, mix.size[1], 1);
  const Index rank = tiling.rank, pitch = tiling.pitch;
  const Mix factors(mix, adjoint ? -1 : 1);
  tiling.team().run([&](const Share& share) {
    const OwnPlanes packed(rank, pitch), formed(tiling.block, pitch);
    Pairs pairs(tiling);
    Packed input(tiling.large_batch ? tiling.batch : 0, tiling.frames);
    tiling.for_windows(share, [&](const Window& w) {
      const Rows<float> matrix = pairs.start(w);
      for (Index i = 0; i < rank; ++i) {
        if (adjoint)
          pack_adjoint({basis.at(i, w.bin, w.column, w.row), basis.stride[2]}, w.columns, w.rows,
                       matrix);
        else
          copy_rows(window_of(basis, i, w), w.rows, 2 * w.columns, matrix);
        packed.split(i, matrix.data, w.elements(), 1);
      }
      const LeftFactor use = left_factor(real_edges, w.bin, tiling.bins, LeftFactor::Plain);
      for (Index first = 0; first < tiling.channels; first += tiling.block) {
        const Index count = std::min(tiling.block, tiling.channels - first);
        for (int k = 0; k < 3; ++k) {
          gemm({count, w.lanes(), rank}, {factors[k][first], factors.pitch, 1}, packed[k],
               formed[k], Write::Assign);
        }
        for (Index c = first; c < first + count; ++c) {
          const auto x = tiling.batch_rows(spec, c, w.bin, w.row, w.rows, input);
          tiling.fetch_ahead(spec, c, w.bin, w.row, w.rows);
          tiling.fetch_ahead(y, c, w.bin, w.column, w.columns);
          formed.join(c - first, w.elements(), matrix.data);
          complex_gemm({tiling.batch, w.columns, w.rows}, {x.data, x.pitch, 2}, use, matrix,
                       {y.at(0, c, w.bin, w.column), y.stride[0]}, add_if(w.row > 0));
        }
      }
    });
  });
}

void lowrank_bin_matmul_backward(DenseIn<5> spec, DenseIn<3> mix, DenseIn<5> basis, bool real_edges,
                                 DenseIn<5> dy, DenseOut<5> dspec, DenseOut<3> dmix,
                                 DenseOut<5> dbasis) {
  if (dspec) multiply(dy, mix, basis, false, true, dspec);
  if (!spec) {
    std::fill_n(dmix.data, dmix ? dmix.numel() : 0, 0.f);
    std::fill_n(dbasis.data, dbasis ? dbasis.numel() : 0, 0.f);
  }
  if (!spec || !(dmix || dbasis)) return;
  const Tiling tiling(spec, mix.size[1], 2);
  const Index rank = tiling.rank, pitch = tiling.pitch;
  const Mix factors(mix, -1);
  const OwnPlanes dfactors(dmix ? tiling.channels : 0, factors.pitch);
  const Index summed = Planes::floats_for(dfactors.rows, dfactors.pitch);
  const Team team = tiling.team().summing(summed);
  const SharedSum mix_sum(team, dmix ? dfactors[0].data : nullptr, summed);
  team.run([&](const Share& share) {
    const OwnPlanes packed(rank, pitch), adjoint(pitch, rank), formed(tiling.block, pitch);
    Pairs pairs(tiling);
    const Index copied = tiling.large_batch ? tiling.batch : 0;
    Packed input(copied, tiling.frames), grad(copied, tiling.frames);
    const Planes mix_part{mix_sum.start(share), dfactors.rows, dfactors.pitch};
    tiling.for_windows(share, [&](const Window& w) {
      const Rows<float> matrix = pairs.start(w);
      for (Index i = 0; dmix && i < rank; ++i) {
        copy_rows(window_of(basis, i, w), w.rows, 2 * w.columns, matrix);
        packed.split(i, matrix.data, w.elements(), -1);
      }
      for (int k = 0; dmix && k < 3; ++k) transpose(packed[k], rank, w.elements(), adjoint[k]);
      const LeftFactor use = left_factor(real_edges, w.bin, tiling.bins, LeftFactor::Conjugate);
      for (Index first = 0; first < tiling.channels; first += tiling.block) {
        const Index count = std::min(tiling.block, tiling.channels - first);
        for (Index c = first; c < first + count; ++c) {
          const auto x = tiling.batch_rows(spec, c, w.bin, w.row, w.rows, input);
          tiling.fetch_ahead(spec, c, w.bin, w.row, w.rows);
          tiling.fetch_ahead(dy, c, w.bin, w.column, w.columns);
          complex_gemm({w.rows, w.columns, tiling.batch}, {x.data, 2, x.pitch}, use,
                       tiling.batch_rows(dy, c, w.bin, w.column, w.columns, grad), matrix,
                       Write::Assign);
          formed.split(c - first, matrix.data, w.elements(), 1);
        }
        for (int k = 0; k < 3; ++k) {
          if (dmix) {
            gemm({count, rank, w.elements()}, {formed[k].data, pitch, 1}, adjoint[k],
                 mix_part[k].from(first), Write::Add);
          }
          if (dbasis) {
            gemm({rank, w.lanes(), count}, {factors[k][first], 1, factors.pitch}, formed[k],
                 packed[k], add_if(first > 0));
          }
        }
      }
      for (Index i = 0; dbasis && i < rank; ++i) {
        packed.join(i, w.elements(), matrix.data);
        copy_rows(matrix, w.rows, 2 * w.columns, window_of(dbasis, i, w));
      }
    });
  });
  mix_sum.finish();
  for (Index c = 0; c < dfactors.rows; ++c) dfactors.join(c, rank, dmix.at(c));
}

}  // namespace

void lowrank_bin_matmul_forward(DenseIn<5> spec, DenseIn<3> mix, DenseIn<5> basis, bool real_edges,
                                DenseOut<5> y) {
  multiply(spec, mix, basis, real_edges, false, y);
}

TSFAST_EXPORT(lowrank_bin_matmul_forward);
TSFAST_EXPORT(lowrank_bin_matmul_backward);

}  // namespace tsfast
