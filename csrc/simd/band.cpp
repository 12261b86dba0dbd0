#include "simd/band.h"

namespace tsfast {
namespace {

constexpr Index kFewestChannels = 48;     // for bands within one batch item
constexpr Index kBandFloats = 128 << 10;  // a band stays in L2 between passes

Index band_width(const RealIn<3>& x) {
  const Index channels = x.size[2];
  if (channels < kFewestChannels) return 2 * kLanes;
  const Index widest = std::max<Index>(64, kBandFloats / x.size[1]);
  const Index for_threads = ceil_div(thread_limit, std::max<Index>(1, x.size[0]));
  return round_up(ceil_div(channels, std::max(ceil_div(channels, widest), for_threads)), kLanes);
}

}  // namespace

Bands::Bands(const RealIn<3>& x)
    : batch(x.size[0]),
      length(x.size[1]),
      channels(x.size[2]),
      within_items(channels >= kFewestChannels),
      pitch(band_width(x)),
      per_item_(ceil_div(channels, pitch)),
      count_(within_items ? batch * per_item_ : ceil_div(batch * channels, pitch)) {}

Band Bands::operator[](Index number) const {
  if (!within_items) return {number * pitch, std::min(pitch, batch * channels - number * pitch)};
  const Index channel = number % per_item_ * pitch;
  return {number / per_item_ * channels + channel, std::min(pitch, channels - channel)};
}

}  // namespace tsfast
