// The STFT, its inverse, and their adjoints. stft.h describes the layout.
#include "stft.h"

#include "simd/parallel.h"

namespace tsfast {

void load_spectrogram(const Tile& tile, const DenseIn<5>& spec, Vec* planar) {
  const Index frames = spec.size[3];
  for (Index m = 0; m < spec.size[2]; ++m, planar += 2 * frames) {
    const Rows<const float> rows{spec.at(0, tile.first, m), spec.stride[1]};
    rows_to_lanes(
        tile.count, 2 * frames,
        [=](int lane, Index i, auto lanes) {
          prefetch(rows[lane] + i + 2 * frames);
          return lanes.load(rows[lane] + i);
        },
        [=](Index i, Vec value) { planar[(i & 1) * frames + (i >> 1)] = value; });
  }
}

void store_spectrogram(const Tile& tile, const Vec* planar, const DenseOut<5>& spec) {
  const Index frames = spec.size[3];
  for (Index m = 0; m < spec.size[2]; ++m, planar += 2 * frames) {
    const Rows<float> rows{spec.at(0, tile.first, m), spec.stride[1]};
    lanes_to_rows(
        tile.count, 2 * frames, [=](Index i) { return planar[(i & 1) * frames + (i >> 1)]; },
        [=](int lane, Index i, auto lanes, Vec value) {
          prefetch(rows[lane] + i + 2 * frames);
          lanes.store(rows[lane] + i, value);
        });
  }
}

Stft::Stft(Framing framing)
    : framing_(framing),
      margin_(framing.n_fft / 2),
      padded_length_(std::max(framing.length + 2 * margin_,
                              (framing.frames - 1) * framing.hop + framing.n_fft)),
      fft_(framing.n_fft),
      padded_(padded_length_),
      frame_(framing.n_fft),
      weights_(padded_length_) {
  weights_.clear();
  for (Index n = 0; n < framing.frames; ++n) {
    for (Index j = 0; j < framing.n_fft; ++j) weights_[n * framing.hop + j] += framing.n_fft;
  }
  for (Index t = 0; t < padded_length_; ++t) weights_[t] = 1 / std::max(weights_[t], 1.f);
}

void Stft::analyze(Planar planar) {
  ahead.spread_over(framing_.frames);
  for (Index n = 0; n < framing_.frames; ++n) {
    ahead.fetch_piece();
    fft_.forward(padded_ + n * framing_.hop,
                 {planar.data + n * planar.tiles, framing_.frames * planar.tiles});
  }
}

void Stft::overlap_add(Planar planar) {
  padded_.clear();
  ahead.spread_over(framing_.frames);
  for (Index n = 0; n < framing_.frames; ++n) {
    ahead.fetch_piece();
    fft_.inverse({planar.data + n * planar.tiles, framing_.frames * planar.tiles}, frame_);
    add_to(floats(padded_ + n * framing_.hop), floats(frame_), framing_.n_fft * kLanes);
  }
}

// The inverse FFT counts every complex bin twice, and an adjoint must not.
void Stft::scale_bins(Planar planar, float real_bins, float others) const {
  for (Index m = 0, row = 2 * framing_.frames; m < fft_.bins; ++m) {
    const float scale = fft_.multiplicity(m) == 1 ? real_bins : others;
    for (Index i = 0; scale != 1 && i < row; ++i)
      planar.data[(m * row + i) * planar.tiles] *= scale;
  }
}

void Stft::forward(Planar planar) {
  Vec *first = series(), *last = first + framing_.length - 1;
  for (Index j = 1; j <= margin_; ++j) {
    first[-j] = first[j];
    last[j] = last[-j];
  }
  analyze(planar);
}

void Stft::forward_adjoint(Planar planar) {
  scale_bins(planar, 1, 0.5f);
  overlap_add(planar);
  Vec *first = series(), *last = first + framing_.length - 1;
  for (Index j = 1; j <= margin_; ++j) {
    first[j] += first[-j];
    last[-j] += last[j];
  }
}

void Stft::inverse(Planar planar) {
  overlap_add(planar);
  for (Index t = margin_; t < margin_ + framing_.length; ++t) padded_[t] *= weights_[t];
}

void Stft::inverse_adjoint(Planar planar) {
  const Index end = margin_ + framing_.length;
  std::fill_n(padded_.data(), margin_, Vec{});
  for (Index t = margin_; t < end; ++t) padded_[t] *= 2 * weights_[t];
  std::fill(padded_ + end, padded_ + padded_length_, Vec{});
  analyze(planar);
  scale_bins(planar, 0.5f, 1);
}

// With `adjoint`, the adjoint of the inverse STFT.
static void stft_forward(RealIn<3> x, Index n_fft, Index hop, Index frames, Index length,
                         bool adjoint, DenseOut<5> spec) {
  const Framing framing{n_fft, hop, frames, length};
  Team(Tile::count_in(x), 15 * framing.size()).run([&](const Share& share) {
    Stft stft(framing);
    Scratch planar(framing.size());
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(x, i);
      tile.load(x, stft.series());
      adjoint ? stft.inverse_adjoint({planar}) : stft.forward({planar});
      store_spectrogram(tile, planar, spec);
    }
  });
}

// The inverse STFT; with `adjoint`, the adjoint of the STFT.
static void istft_forward(DenseIn<5> spec, Index n_fft, Index hop, Index frames, Index length,
                          bool adjoint, RealOut<3> x) {
  const Framing framing{n_fft, hop, frames, length};
  Team(Tile::count_in(x), 15 * framing.size()).run([&](const Share& share) {
    Stft stft(framing);
    Scratch planar(framing.size());
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(x, i);
      load_spectrogram(tile, spec, planar);
      adjoint ? stft.forward_adjoint({planar}) : stft.inverse({planar});
      tile.store(stft.series(), x);
    }
  });
}

TSFAST_EXPORT(stft_forward);
TSFAST_EXPORT(istft_forward);

}  // namespace tsfast
