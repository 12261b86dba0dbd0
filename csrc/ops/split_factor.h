// A complex matmul with three multiplications, whose left factor and result stay interleaved.
//
// The right factor is split once into the planes re, im and re + im. The left one is read a scalar
// at a time where it lies, and its two parts are added in a register. A tile sums the three planes'
// matmuls side by side and joins them as it stores, so no pass splits or joins the rows. With 16
// registers such a tile would wait for its loads. There the left factor is split as well.
#pragma once

#include "planes.h"

namespace tsfast {

class SplitFactor {
 public:
  // It holds up to `most_depth` rows.
  SplitFactor(Index most_depth, Index columns);

  // Takes `depth` rows of pairs. With `conjugates`, so will be the left factors.
  void set(Rows<const float> pairs, Index depth, bool conjugates);

  // c = a · this. One of a's strides must be 2.
  void multiply(Index rows, Scalars a, Rows<float> c, Write write, Ahead& ahead) const;

  // Has all that is expected arrive within so many real multiply-adds.
  static void pace(Index multiply_adds, Ahead& ahead);

 private:
  Planes as_planes() const { return {planes_, depth_, odd_lines(whole_)}; }
  void multiply_planes(Index rows, Scalars a, Rows<float> c, Write write, Ahead& ahead) const;
  void multiply_tiles(Index rows, Scalars a, Rows<float> c, Write write, Ahead& ahead) const;
  void multiply_rest(Index rows, Scalars a, Rows<float> c, Write write) const;

  // A spectrogram often has one frame more than a power of two. That column is not padded to a
  // vector, but is kept apart as the `rest`.
  const Index rest_, whole_;
  Scratch<float> planes_, last_;
  Index depth_ = 0;
  float sign_ = 1;
};

}  // namespace tsfast
