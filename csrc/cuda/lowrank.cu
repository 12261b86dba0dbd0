// The low-rank per-bin matmul, y[b, c, m, :] = x[b, c, m, :] · Σ_i mix[c, i] · basis[i, m].
//
// W and its gradient exist only in registers. A block is 8 warps, and a warp's lanes run along the
// output frames, so loads of the basis and of dy, and all stores, are coalesced. Every output
// element has one writer, and there are no atomics.
//
// Each tensor may be float32, bfloat16 or float16, and the arithmetic is float32. A branch on the
// dtype keeps loads from overlapping, so it is compiled only into the kernels that are `Mixed`.
#include "cuda/launch.cuh"

namespace tsfast {

// What a view of `Real` holds. That of simd/real.h is for a CPU.
template <class T>
struct Pointer {
  void* base;
  abi::Element element;

  Pointer(void* base = nullptr, abi::Element element = abi::Element::Float32)
      : base(base), element(element) {}
};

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

using Pairs = Pointer<const Real>;

// Every getter gives zero outside the tensor.
template <bool Mixed>
struct Problem {
  Pairs x, mix, basis, dy;
  Pointer<Real> result;
  int batch, channels, bins, frames, rank;

  __device__ Complex load(Pairs pairs, Index at) const {
    if (!Mixed || pairs.element == abi::Element::Float32) return ((const Complex*)pairs.base)[at];
    const float2 value = pairs.element == abi::Element::Float16
                             ? __half22float2(((const __half2*)pairs.base)[at])
                             : __bfloat1622float2(((const __nv_bfloat162*)pairs.base)[at]);
    return {value.x, value.y};
  }
  __device__ void store(Index at, Complex value) const {
    if (!Mixed || result.element == abi::Element::Float32) {
      ((Complex*)result.base)[at] = value;
    } else if (result.element == abi::Element::Float16) {
      ((__half2*)result.base)[at] = __floats2half2_rn(value.re, value.im);
    } else {
      ((__nv_bfloat162*)result.base)[at] = __floats2bfloat162_rn(value.re, value.im);
    }
  }
  __device__ Index spec_at(int b, int c, int m, int n) const {
    return ((Index(b) * channels + c) * bins + m) * frames + n;
  }
  __device__ Index basis_at(int i, int m, int n, int o) const {
    return ((Index(i) * bins + m) * frames + n) * frames + o;
  }
  __device__ Complex get(Pairs spec, int b, int c, int m, int n) const {
    return b < batch && c < channels && n < frames ? load(spec, spec_at(b, c, m, n)) : Complex{};
  }
  __device__ Complex get_mix(int c, int i) const {
    return c < channels && i < rank ? load(mix, Index(c) * rank + i) : Complex{};
  }
  __device__ Complex get_basis(int i, int m, int n, int o) const {
    return i < rank && n < frames && o < frames ? load(basis, basis_at(i, m, n, o)) : Complex{};
  }
};

// A warp owns one channel. With Adjoint, each W[c, m] is replaced by its conjugate transpose.
template <bool Mixed, bool Adjoint>
__global__ void __launch_bounds__(kThreads, 1) lowrank_multiply(Problem<Mixed> p) {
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
      p.store(p.spec_at(first_item + b, c, m, first_column + lane), sums[b]);
    }
  }
}

// The gradient of W[c, m] at row first_row + warp and column first_column + lane.
template <bool Mixed>
__device__ Complex weight_gradient(const Problem<Mixed>& p, int c, int m, int first_row,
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
template <bool Mixed>
__global__ void __launch_bounds__(kThreads) lowrank_basis_gradient(Problem<Mixed> p) {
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
      p.store(p.basis_at(first + i, m, n, o), sums[i]);
  }
}

// A block owns one channel in one bin. The result is [bins, channels, rank], for Python to sum.
template <bool Mixed>
__global__ void __launch_bounds__(kThreads) lowrank_mix_gradient(Problem<Mixed> p) {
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
    p.store((Index(m) * p.channels + c) * p.rank + first + thread, parts[thread][0]);
  }
}

template <int Rank>
using Input = Dense<const Real, Rank>;

// Calls start(problem, mixed), where the type of `mixed` says whether any tensor is not float32.
template <class Start>
void with_problem(const Input<5>& x, const Input<3>& mix, const Input<5>& basis, Pairs dy,
                  Pointer<Real> result, Start start) {
  const auto describe = [&](auto mixed) {
    start(Problem<mixed>{x.data, mix.data, basis.data, dy, result, int(x.size[0]), int(x.size[1]),
                         int(x.size[2]), int(x.size[3]), int(mix.size[1])},
          mixed);
  };
  for (abi::Element element :
       {x.data.element, mix.data.element, basis.data.element, dy.element, result.element}) {
    if (element != abi::Element::Float32) return describe(std::true_type{});
  }
  describe(std::false_type{});
}

void multiply(Input<5> x, Input<3> mix, Input<5> basis, bool adjoint, Dense<Real, 5> y,
              Index stream) {
  with_problem(x, mix, basis, {}, y.data, [&](auto p, auto mixed) {
    const Index blocks = Index(tiles(p.channels, kWarps)) * tiles(p.batch, kBatch) *
                         tiles(p.frames, kColumns) * p.bins;
    launch(adjoint ? lowrank_multiply<mixed, true> : lowrank_multiply<mixed, false>, blocks,
           kThreads, stream, p);
  });
}

void basis_gradient(Input<5> x, Input<3> mix, Input<5> basis, Input<5> dy, Dense<Real, 5> dbasis,
                    Index stream) {
  with_problem(x, mix, basis, dy.data, dbasis.data, [&](auto p, auto mixed) {
    const Index blocks =
        Index(tiles(p.rank, kRank)) * tiles(p.frames, kColumns) * tiles(p.frames, kRows) * p.bins;
    launch(lowrank_basis_gradient<mixed>, blocks, kThreads, stream, p);
  });
}

void mix_gradient(Input<5> x, Input<3> mix, Input<5> basis, Input<5> dy, Dense<Real, 4> parts,
                  Index stream) {
  with_problem(x, mix, basis, dy.data, parts.data, [&](auto p, auto mixed) {
    const Index blocks = Index(p.channels) * tiles(p.rank, kRank) * p.bins;
    launch(lowrank_mix_gradient<mixed>, blocks, kThreads, stream, p);
  });
}

TSFAST_EXPORT(multiply);
TSFAST_EXPORT(basis_gradient);
TSFAST_EXPORT(mix_gradient);

}  // namespace
}  // namespace tsfast
