// The low-rank per-bin matmul, y[b, c, m, :] = x[b, c, m, :] · Σ_i mix[c, i] · basis[i, m].
//
// W and its gradient exist only in registers. A block is 8 warps, and a warp's lanes run along the
// output frames, so loads of the basis and of dy, and all stores, are coalesced. Every output
// element has one writer, and there are no atomics.
#include "cuda/launch.cuh"

namespace tsfast {
namespace {

constexpr int kColumns = 32, kWarps = 8, kThreads = kColumns * kWarps;
constexpr int kRows = 8;    // input frames in a tile
constexpr int kBatch = 16;  // batch items in a tile
constexpr int kRank = 16;   // basis matrices in a tile
static_assert(kRows == kWarps && kRank * kWarps <= kThreads && kBatch * kRows <= kThreads);

struct alignas(8) Complex {
  float re, im;
};

__device__ Complex conj(Complex a) { return {a.re, -a.im}; }

__device__ void add_product(Complex& sum, Complex a, Complex b) {
  sum.re += a.re * b.re - a.im * b.im;
  sum.im += a.re * b.im + a.im * b.re;
}

__device__ int at_most(int a, int b) { return a < b ? a : b; }

__host__ __device__ int tiles(int count, int tile) { return (count + tile - 1) / tile; }

// Takes the next coordinate off a flat block number.
__device__ int take(unsigned& number, int count) {
  const int coordinate = number % count;
  number /= count;
  return coordinate;
}

// Every getter gives zero outside the tensor.
struct Problem {
  const Complex *x, *mix, *basis, *dy;
  Complex* result;
  int batch, channels, bins, frames, rank;

  __device__ Index spec_at(int b, int c, int m, int n) const {
    return ((Index(b) * channels + c) * bins + m) * frames + n;
  }
  __device__ Index basis_at(int i, int m, int n, int o) const {
    return ((Index(i) * bins + m) * frames + n) * frames + o;
  }
  __device__ Complex get(const Complex* spec, int b, int c, int m, int n) const {
    return b < batch && c < channels && n < frames ? spec[spec_at(b, c, m, n)] : Complex{};
  }
  __device__ Complex get_mix(int c, int i) const {
    return c < channels && i < rank ? mix[Index(c) * rank + i] : Complex{};
  }
  __device__ Complex get_basis(int i, int m, int n, int o) const {
    return i < rank && n < frames && o < frames ? basis[basis_at(i, m, n, o)] : Complex{};
  }
};

// A warp owns one channel. With Adjoint, each W[c, m] is replaced by its conjugate transpose.
template <bool Adjoint>
__global__ void __launch_bounds__(kThreads, 1) lowrank_multiply(Problem p) {
  __shared__ Complex basis[kRank][kRows][kColumns + 1], mix[kWarps][kRank];
  __shared__ Complex x[kWarps][kBatch][kRows];
  unsigned block = blockIdx.x;  // neighbours differ in channel, and share the basis in L2
  const int first_channel = take(block, tiles(p.channels, kWarps)) * kWarps;
  const int first_item = take(block, tiles(p.batch, kBatch)) * kBatch;
  const int first_column = take(block, tiles(p.frames, kColumns)) * kColumns, m = block;
  const int thread = threadIdx.x, warp = thread / kColumns, lane = thread % kColumns;
  const int c = first_channel + warp;

  Complex sums[kBatch] = {};
  for (int first_row = 0; first_row < p.frames; first_row += kRows) {
    Complex w[kRows] = {};
    for (int first = 0; first < p.rank; first += kRank) {
      __syncthreads();
      const int n = Adjoint ? thread % kRows : warp, o = Adjoint ? thread / kRows : lane;
      const int terms = at_most(kRank, p.rank - first);
      for (int i = 0; i < terms; ++i) {
        basis[i][n][o] = Adjoint ? p.get_basis(first + i, m, first_column + o, first_row + n)
                                 : p.get_basis(first + i, m, first_row + n, first_column + o);
      }
      if (lane < kRank) mix[warp][lane] = p.get_mix(c, first + lane);
      for (int at = lane; first == 0 && at < kBatch * kRows; at += kColumns) {
        x[warp][at / kRows][at % kRows] =
            p.get(p.x, first_item + at / kRows, c, m, first_row + at % kRows);
      }
      __syncthreads();
      for (int i = 0; i < terms; ++i) {
#pragma unroll
        for (int row = 0; row < kRows; ++row)
          add_product(w[row], mix[warp][i], basis[i][row][lane]);
      }
    }
#pragma unroll
    for (int b = 0; b < kBatch; ++b) {
      if (first_item + b >= p.batch) break;
#pragma unroll
      for (int row = 0; row < kRows; ++row)
        add_product(sums[b], x[warp][b][row], Adjoint ? conj(w[row]) : w[row]);
    }
  }
#pragma unroll
  for (int b = 0; b < kBatch; ++b) {
    if (first_item + b < p.batch && c < p.channels && first_column + lane < p.frames) {
      p.result[p.spec_at(first_item + b, c, m, first_column + lane)] = sums[b];
    }
  }
}

// The gradient of W[c, m] at row first_row + warp and column first_column + lane.
__device__ Complex weight_gradient(const Problem& p, int c, int m, int first_row,
                                   int first_column) {
  __shared__ Complex x[kBatch][kRows], dy[kBatch][kColumns];
  const int thread = threadIdx.x, warp = thread / kColumns, lane = thread % kColumns;
  Complex sum{};
  for (int first = 0; first < p.batch; first += kBatch) {
    __syncthreads();
    if (thread < kBatch * kRows) {
      x[thread / kRows][thread % kRows] =
          p.get(p.x, first + thread / kRows, c, m, first_row + thread % kRows);
    }
    for (int b = warp; b < kBatch; b += kWarps)
      dy[b][lane] = p.get(p.dy, first + b, c, m, first_column + lane);
    __syncthreads();
    for (int b = 0; b < at_most(kBatch, p.batch - first); ++b)
      add_product(sum, conj(x[b][warp]), dy[b][lane]);
  }
  return sum;
}

// A thread owns one element of kRank basis matrices, and sums over all channels.
__global__ void __launch_bounds__(kThreads) lowrank_basis_gradient(Problem p) {
  unsigned block = blockIdx.x;
  const int first = take(block, tiles(p.rank, kRank)) * kRank;
  const int first_column = take(block, tiles(p.frames, kColumns)) * kColumns;
  const int first_row = take(block, tiles(p.frames, kRows)) * kRows, m = block;
  Complex sums[kRank] = {};
  for (int c = 0; c < p.channels; ++c) {
    const Complex dw = weight_gradient(p, c, m, first_row, first_column);
#pragma unroll
    for (int i = 0; i < kRank; ++i) {
      if (first + i < p.rank) add_product(sums[i], conj(p.get_mix(c, first + i)), dw);
    }
  }
  const int n = first_row + threadIdx.x / kColumns, o = first_column + threadIdx.x % kColumns;
#pragma unroll
  for (int i = 0; i < kRank; ++i) {
    if (first + i < p.rank && n < p.frames && o < p.frames)
      p.result[p.basis_at(first + i, m, n, o)] = sums[i];
  }
}

// A block owns one channel in one bin. The result is [bins, channels, rank], for Python to sum.
__global__ void __launch_bounds__(kThreads) lowrank_mix_gradient(Problem p) {
  __shared__ Complex parts[kRank][kThreads];
  unsigned block = blockIdx.x;
  const int c = take(block, p.channels), first = take(block, tiles(p.rank, kRank)) * kRank,
            m = block;
  const int thread = threadIdx.x;
  Complex sums[kRank] = {};
  for (int first_row = 0; first_row < p.frames; first_row += kRows) {
    for (int first_column = 0; first_column < p.frames; first_column += kColumns) {
      const Complex dw = weight_gradient(p, c, m, first_row, first_column);
      const int n = first_row + thread / kColumns, o = first_column + thread % kColumns;
#pragma unroll
      for (int i = 0; i < kRank; ++i) {
        if (first + i < p.rank) add_product(sums[i], dw, conj(p.get_basis(first + i, m, n, o)));
      }
    }
  }
#pragma unroll
  for (int i = 0; i < kRank; ++i) parts[i][thread] = sums[i];
  for (int half = kThreads / 2; half > 0; half /= 2) {
    __syncthreads();
    for (int i = 0; thread < half && i < kRank; ++i) {
      parts[i][thread].re += parts[i][thread + half].re;
      parts[i][thread].im += parts[i][thread + half].im;
    }
  }
  __syncthreads();
  if (thread < kRank && first + thread < p.rank) {
    p.result[(Index(m) * p.channels + c) * p.rank + first + thread] = parts[thread][0];
  }
}

Problem describe(const DenseIn<5>& x, const DenseIn<3>& mix, const DenseIn<5>& basis,
                 const float* dy, float* result) {
  const auto complex = [](const float* data) { return reinterpret_cast<const Complex*>(data); };
  return {complex(x.data),
          complex(mix.data),
          complex(basis.data),
          complex(dy),
          reinterpret_cast<Complex*>(result),
          int(x.size[0]),
          int(x.size[1]),
          int(x.size[2]),
          int(x.size[3]),
          int(mix.size[1])};
}

void multiply(DenseIn<5> x, DenseIn<3> mix, DenseIn<5> basis, bool adjoint, DenseOut<5> y,
              Index stream) {
  const Problem p = describe(x, mix, basis, nullptr, y.data);
  const Index blocks = Index(tiles(p.channels, kWarps)) * tiles(p.batch, kBatch) *
                       tiles(p.frames, kColumns) * p.bins;
  launch(adjoint ? lowrank_multiply<true> : lowrank_multiply<false>, blocks, kThreads, stream, p);
}

void basis_gradient(DenseIn<5> x, DenseIn<3> mix, DenseIn<5> basis, DenseIn<5> dy,
                    DenseOut<5> dbasis, Index stream) {
  const Problem p = describe(x, mix, basis, dy.data, dbasis.data);
  const Index blocks =
      Index(tiles(p.rank, kRank)) * tiles(p.frames, kColumns) * tiles(p.frames, kRows) * p.bins;
  launch(lowrank_basis_gradient, blocks, kThreads, stream, p);
}

void mix_gradient(DenseIn<5> x, DenseIn<3> mix, DenseIn<5> basis, DenseIn<5> dy, DenseOut<4> parts,
                  Index stream) {
  const Problem p = describe(x, mix, basis, dy.data, parts.data);
  launch(lowrank_mix_gradient, Index(p.channels) * tiles(p.rank, kRank) * p.bins, kThreads, stream,
         p);
}

TSFAST_EXPORT(multiply);
TSFAST_EXPORT(basis_gradient);
TSFAST_EXPORT(mix_gradient);

}  // namespace
}  // namespace tsfast
