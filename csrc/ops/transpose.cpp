// Swaps the last two axes of a dense tensor, a few squares of vectors at a time.
#include "simd/parallel.h"
#include "simd/tile.h"

namespace tsfast {
namespace {

constexpr Index kSide = 64;  // of a piece: whole cache lines on both sides, within L1

void transposed_copy_forward(DenseRealIn<3> x, DenseRealOut<3> y) {
  const Index rows = x.size[1], columns = x.size[2];
  const Index down = ceil_div(rows, kSide), across = ceil_div(columns, kSide);
  const Index cost = std::min(rows, kSide) * ceil_div(std::min(columns, kSide), kLanes) * 8;
  Team(x.size[0] * down * across, cost).run([&](const Share& share) {
    for (Index piece = share.begin; piece < share.end; ++piece) {
      const Index item = piece / (down * across);
      const Index top = piece / across % down * kSide, left = piece % across * kSide;
      transpose({x.at(item, top, left), columns}, std::min(kSide, rows - top),
                std::min(kSide, columns - left), {y.at(item, left, top), rows});
    }
  });
}

TSFAST_EXPORT(transposed_copy_forward);

}  // namespace
}  // namespace tsfast
