// The large matmuls of the low-rank kernel, W[c] = Σ_i mix[c, i] · basis[i], on a window of the
// matrices' elements and for a block of channels. They are on planes, with three multiplications.
#pragma once

#include <optional>

#include "planes.h"
#include "simd/parallel.h"

namespace tsfast {

constexpr Index kChannelBlock = 48;

// The mix, conjugated if `sign` is -1.
struct Mix : OwnPlanes {
  const Index channels, rank, block = std::min(channels, kChannelBlock);
  const bool rounds;

  Mix(const DenseIn<3>& mix, float sign, bool bfloat16)
      : OwnPlanes(mix.size[0], round_up(mix.size[1], kLanes)),
        channels(mix.size[0]),
        rank(mix.size[1]),
        rounds(worth_rounding(bfloat16, {channels, channels, rank})) {
    for (Index c = 0; c < channels; ++c) split(c, mix.at(c), rank, sign);
  }

  // Calls body(first channel, count).
  template <class Body>
  void for_blocks(Body body) const {
    const Index blocks = ceil_div(channels, block);
    for (Index i = 0; i < blocks; ++i) {
      body(channels * i / blocks, channels * (i + 1) / blocks - channels * i / blocks);
    }
  }
};

// One thread's working memory. The caller splits a window into `basis`, and joins `kernels`.
struct Forming {
  const Mix& mix;
  const OwnPlanes basis, kernels;
  Ahead ahead;

  Forming(const Mix& mix, Index pitch)
      : mix(mix), basis(mix.rank, pitch), kernels(mix.block, pitch) {}

  void form(Index first, Index count, Index elements) {
    const Extents extents{count, round_up(elements, kLanes), mix.rank};
    ahead.spread_over_matmuls(3 * count * elements * mix.rank);
    for (int k = 0; k < 3; ++k) {
      if (first == 0) right_[k].emplace(mix.rounds, basis[k], mix.rank, extents.columns);
      gemm(extents, PackedLeft(mix.rounds, {mix[k][first], mix.pitch, 1}, count, mix.rank),
           *right_[k], kernels[k], Write::Assign, &ahead);
    }
  }

 protected:
  std::optional<PackedRight> right_[3];  // the window's basis, for all blocks
};

// The gradient of the mix, summed over a team. It may be absent.
class MixSum {
 public:
  MixSum(const Team& team, const Mix& mix, const DenseOut<3>& dmix)
      : dmix_(dmix),
        total_(dmix ? mix.channels : 0, mix.pitch),
        sum_(team, dmix ? total_[0].data : nullptr, Planes::floats_for(total_.rows, mix.pitch)) {}

  Planes start(const Share& share) const { return {sum_.start(share), total_.rows, total_.pitch}; }
  void finish() const {
    sum_.finish();
    for (Index c = 0; c < total_.rows; ++c) total_.join(c, dmix_.size[1], dmix_.at(c));
  }

 private:
  const DenseOut<3> dmix_;
  const OwnPlanes total_;
  const SharedSum sum_;
};

// The way back, with the mix and the basis conjugated. The caller splits a window into `basis` if
// dmix is wanted, and each block's gradients into `kernels`. After the last it joins `dbasis`.
class FormingBackward : public Forming {
 public:
  FormingBackward(const Mix& mix, Index pitch, const Planes& dmix, bool to_basis)
      : Forming(mix, pitch),
        dmix_(dmix),
        to_basis_(to_basis),
        turned_(dmix.data && !is_narrow() ? pitch : 0, mix.pitch),
        own_dbasis_(is_narrow() ? mix.rank : 0, pitch) {}

  const Planes& dbasis() const { return is_narrow() ? own_dbasis_ : basis; }

  void add(Index first, Index count, Index elements) {
    ahead.spread_over_matmuls(3 * count * elements * mix.rank * (to_basis_ + bool(turned_.rows)));
    for (int k = 0; k < 3; ++k) {
      if (turned_.rows) {
        if (first == 0) {
          transpose(basis[k], mix.rank, elements, turned_[k]);
          right_[k].emplace(mix.rounds, turned_[k], elements, mix.rank);
        }
        const PackedLeft left(mix.rounds, {kernels[k].data, kernels.pitch, 1}, count, elements);
        gemm({count, mix.rank, elements}, left, *right_[k], dmix_[k].from(first), Write::Add,
             &ahead);
      } else if (dmix_.data) {
        add_dot_products({count, mix.rank, elements}, kernels[k], basis[k], dmix_[k].from(first));
      }
      if (!to_basis_) continue;
      gemm(mix.rounds, {mix.rank, round_up(elements, kLanes), count}, {mix[k][first], 1, mix.pitch},
           kernels[k], dbasis()[k], add_if(first > 0), &ahead);
    }
  }

 private:
  // Then the ranks would not fill the lanes, or too few channels repay transposing the basis.
  bool is_narrow() const { return mix.rank < 32; }

  const Planes dmix_;
  const bool to_basis_;
  const OwnPlanes turned_, own_dbasis_;
};

}  // namespace tsfast
