// Cuts tensors that broadcast into blocks of rows, and moves a block to and from a dense copy.
#pragma once

#include <cmath>
#include <numeric>

#include "simd/tile.h"

namespace tsfast {

constexpr int kAxes = abi::kMaxRank;
constexpr Index kBlockValues = 512;

class Blocks {
 public:
  using Axes = std::array<Index, kAxes>;
  struct Block {
    Axes start;
    Index rows, width;
  };

  // A result may be absent. One that is smaller than the whole is a sum.
  Blocks(const std::vector<AnyIn<kAxes>>& inputs, const std::vector<AnyOut<kAxes>>& results)
      : inputs_(inputs.size()) {
    size_.fill(1);
    const AnyIn<kAxes>* largest = &inputs[0];
    for (const auto& x : inputs) {
      for (int i = 0; i < kAxes; ++i) size_[i] = std::max(size_[i], x.size[i]);
      if (x.numel() > largest->numel()) largest = &x;
      add(x);
    }
    for (const auto& y : results) {
      for (int i = 0; i < kAxes; ++i) size_[i] = std::max(size_[i], y.size[i]);
      add(y);
    }
    for (const auto& y : results) summed_.push_back(y && y.size != size_);
    if (largest->size == size_) sort_by(strides_[largest - inputs.data()]);
    merge();
    width_ = std::min(size_[kInner], face_transposed() ? 32 : kBlockValues);
    rows_ = std::min(size_[kRows], kBlockValues / width_);
    across_ = ceil_div(size_[kInner], width_);
    down_ = ceil_div(size_[kRows], rows_);
  }

  Index count() const { return size_[0] * size_[1] * size_[2] * down_ * across_; }
  Index values() const { return rows_ * width_; }
  bool is_summed(Index result) const { return summed_[result]; }

  Block operator[](Index number) const {
    const auto next = [&](Index base) {
      return base == 1 ? 0 : std::exchange(number, number / base) % base;
    };
    Axes at;
    at[kInner] = next(across_) * width_;
    at[kRows] = next(down_) * rows_;
    for (int i = kRows - 1; i >= 0; --i) at[i] = next(size_[i]);
    return {at, std::min(rows_, size_[kRows] - at[kRows]),
            std::min(width_, size_[kInner] - at[kInner])};
  }

  // Where the block lies in a tensor, if it is whole vectors of floats there, side by side and not
  // a sum. The results are numbered after the inputs.
  template <class T>
  const float* as_vectors(const Block& block, Index tensor, const Any<T, kAxes>& x) const {
    const Axes& strides = strides_[tensor];
    const bool is_dense =
        strides[kInner] == 1 && (block.rows == 1 || strides[kRows] == block.width);
    const bool is_whole = block.rows * block.width % kLanes == 0;
    const bool is_plain = tensor < inputs_ || !summed_[tensor - inputs_];
    if (!is_dense || !is_whole || !is_plain || x.element != abi::Element::Float32) return nullptr;
    return x.template as<float>() + offset(block, tensor);
  }

  // Writes up to a vector past the block's end.
  void load(const Block& block, Index input, const AnyIn<kAxes>& x, float* to) const {
    if (x.is_half()) return load_reals(block, input, x.reals(), to);
    x.visit([&](auto* data) { load(block, input, data, to); });
  }

  // Adds to a sum, and assigns to any other result. It may overwrite `from`.
  void store(const Block& block, Index result, float* from, const AnyOut<kAxes>& y) const {
    if (y.is_half()) return store_reals(block, result, from, y.reals());
    y.visit([&](auto* data) { store(block, result, from, data); });
  }

 private:
  static constexpr int kInner = kAxes - 1, kRows = kAxes - 2;

  // Calls body(offset in the tensor, offset in the block) for each value.
  template <class Body>
  void for_values(const Block& block, Index tensor, Body body) const {
    const Index first = offset(block, tensor), width = block.width;
    const Index down = strides_[tensor][kRows], step = strides_[tensor][kInner];
    for (Index row = 0; row < block.rows; ++row) {
      for (Index j = 0; j < width; ++j) body(first + row * down + j * step, row * width + j);
    }
  }

  template <class T>
  void load(const Block& block, Index input, const T* data, float* to) const {
    for_values(block, input, [=](Index at, Index i) { to[i] = data[at]; });
  }

  void store(const Block& block, Index result, float* from, bool* data) const {
    for_values(block, inputs_ + result, [=](Index at, Index i) { data[at] = from[i] != 0; });
  }

  void store(const Block& block, Index result, float* from, Index* data) const {
    for_values(block, inputs_ + result, [=](Index at, Index i) {
      data[at] = std::abs(from[i]) < 0x1p63f ? Index(from[i]) : INT64_MIN;  // as x86 converts
    });
  }

  void load(const Block& block, Index input, const float* data, float* to) const {
    load_reals(block, input, data, to);
  }

  void store(const Block& block, Index result, float* from, float* data) const {
    store_reals(block, result, from, data);
  }

  template <class Data>
  void load_reals(const Block& block, Index input, Data data, float* to) const {
    const Index down = strides_[input][kRows], step = strides_[input][kInner];
    const Index width = run_of(block, down, step), rows = block.rows * block.width / width;
    Data from = data + offset(block, input);
    if (step > 1 && down == 1) return transpose({from, step}, width, rows, {to, width});
    for (Index row = 0; row < rows; ++row, from += down, to += width) {
      if (step == 1) {
        for_vectors(width,
                    [=](Index j, auto lanes) { tsfast::store(to + j, lanes.load(from + j)); });
      } else if (step == 0) {
        for (Index j = 0; j < width; j += kLanes) tsfast::store(to + j, splat(from[0]));
      } else {
        for (Index j = 0; j < width; ++j) to[j] = from[j * step];
      }
    }
  }

  template <class Data>
  void store_reals(const Block& block, Index result, float* from, Data data) const {
    const Axes& strides = strides_[inputs_ + result];
    const Index down = strides[kRows], step = strides[kInner];
    const bool add = summed_[result];
    Data to = data + offset(block, inputs_ + result);
    const Index width = run_of(block, down, step);
    Index rows = block.rows * block.width / width;
    if (!add && step > 1 && down == 1) return transpose({from, width}, rows, width, {to, step});
    if (down == 0 && rows > 1) {
      for_vectors(width, [=](Index j, auto lanes) {
        Vec total{};
        for (Index row = 0; row < rows; ++row) total += lanes.load(from + row * width + j);
        lanes.store(from + j, total);
      });
      rows = 1;
    }
    for (Index row = 0; row < rows; ++row, to += down, from += width) {
      if (step == 1) {
        for_vectors(width, [=](Index j, auto lanes) {
          lanes.store(to + j,
                      add ? lanes.load(from + j) + lanes.load(to + j) : lanes.load(from + j));
        });
      } else if (step == 0 && width <= kLanes / 2) {
        Pointer<Real>(to).set(0, std::accumulate(from, from + width, add ? to[0] : 0.f));
      } else if (step == 0) {
        Vec total{};
        for_vectors(width, [&](Index j, auto lanes) { total += lanes.load(from + j); });
        Pointer<Real>(to).set(0, sum_lanes(total) + (add ? to[0] : 0.f));
      } else {
        for (Index j = 0; j < width; ++j)
          Pointer<Real>(to).set(j * step, from[j] + (add ? to[j * step] : 0.f));
      }
    }
  }

  // Short rows that follow each other in memory move as one.
  static Index run_of(const Block& block, Index down, Index step) {
    return step <= 1 && down == step * block.width ? block.rows * block.width : block.width;
  }

  template <class T>
  void add(const View<T, kAxes>& x) {
    Axes& strides = strides_.emplace_back();
    for (int i = 0; i < kAxes; ++i) strides[i] = x.size[i] > 1 ? x.stride[i] : 0;
  }

  Index offset(const Block& block, Index tensor) const {
    return std::inner_product(block.start.begin(), block.start.end(), strides_[tensor].begin(),
                              Index{0});
  }

  void swap_axes(int a, int b) {
    std::swap(size_[a], size_[b]);
    for (Axes& strides : strides_) std::swap(strides[a], strides[b]);
  }

  // An axis that these strides repeat goes outermost.
  void sort_by(const Axes& strides) {
    for (int end = kAxes; end > 1; --end) {
      for (int i = 1; i < end; ++i) {
        if (std::size_t(strides[i - 1] - 1) < std::size_t(strides[i] - 1)) swap_axes(i - 1, i);
      }
    }
  }

  // Joins the axes that every tensor walks as one, and leaves those of size 1 in front.
  void merge() {
    for (int i = kInner - 1, inner = kInner; i >= 0; --i) {
      if (size_[i] == 1) continue;
      const auto follows = [&](const Axes& s) { return s[i] == s[inner] * size_[inner]; };
      if (size_[inner] == 1) {
        swap_axes(i, inner);
      } else if (std::all_of(strides_.begin(), strides_.end(), follows)) {
        size_[inner] *= std::exchange(size_[i], 1);
      } else {
        swap_axes(i, --inner);
      }
    }
  }

  // If a tensor is contiguous along another axis than the innermost, rows go along that one.
  bool face_transposed() {
    for (const Axes& strides : strides_) {
      for (int i = 0; strides[kInner] > 1 && i < kInner; ++i) {
        if (strides[i] != 1 || size_[i] == 1) continue;
        swap_axes(i, kRows);
        return true;
      }
    }
    return false;
  }

  const Index inputs_;
  Axes size_;
  std::vector<Axes> strides_;
  std::vector<char> summed_;
  Index width_, rows_, across_, down_;
};

}  // namespace tsfast
