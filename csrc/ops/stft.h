// Short-time Fourier transform of one tile of series: rectangular window, centred, unnormalised.
//
// A tile's spectrogram is planar, [bins][re, im][frames] vectors. The frequency feed-forward is
// then one real matmul, and a frame is a Spectrum with a stride.
#pragma once

#include "simd/ahead.h"
#include "simd/fft.h"

namespace tsfast {

struct Framing {
  Index n_fft, hop, frames, length;

  Index bins() const { return n_fft / 2 + 1; }
  Index size() const { return 2 * bins() * frames; }
};

// A tile's spectrogram among those of `tiles` tiles, which alternate vector by vector.
struct Planar {
  Vec* data;
  Index tiles = 1;
};

// Between the planar tile and [B, C, bins, frames, 2].
void load_spectrogram(const Tile& tile, const DenseIn<5>& spec, Vec* planar);
void store_spectrogram(const Tile& tile, const Vec* planar, const DenseOut<5>& spec);

// Owns working memory: make one per thread. Each transform reads or writes `series()`.
class Stft {
 public:
  explicit Stft(Framing framing);

  Vec* series() const { return padded_ + margin_; }

  void forward(Planar planar);
  void forward_adjoint(Planar planar);  // overwrites its input
  void inverse(Planar planar);
  void inverse_adjoint(Planar planar);

  Ahead ahead;  // fetched during the next transform

 private:
  void analyze(Planar planar);
  void overlap_add(Planar planar);
  void scale_bins(Planar planar, float real_bins, float others) const;

  Framing framing_;
  Index margin_, padded_length_;
  RealFft fft_;
  Scratch<> padded_, frame_;
  Scratch<float> weights_;  // 1 / (n_fft · the number of frames over each step)
};

}  // namespace tsfast
