// One direction of one recurrent layer: an LSTM, a GRU or a plain RNN, with torch's gate order.
//
// Tensors are [steps, batch, width], and hidden units lie in the vector lanes. Sequences do not
// depend on each other, so a thread takes a block of them through all the steps and never waits for
// another. Only the matmul by the hidden state runs step by step. All others take a chunk of steps
// at once.
#include "simd/math.h"
#include "simd/parallel.h"
#include "simd/rounded.h"

namespace tsfast {
namespace {

enum class Cell { Tanh, Relu, Gru, Lstm };  // as in tsfast/reference/recurrent.py

constexpr Index kMostRows = 48, kChunkRows = 192;

template <class T>
struct Weights {
  Dense<T, 2> input, hidden;
  Dense<T, 1> input_bias, hidden_bias;
  auto fields() { return std::tie(input, hidden, input_bias, hidden_bias); }
};

// Either may be absent, and then stands for zeros.
template <class T>
struct States {
  Dense<RealAs<T>, 2> h, c;
  auto fields() { return std::tie(h, c); }
};

// `rows` sequences from `first` on, over the steps [begin, end) in the order in which they run.
struct Chunk {
  Index first, rows, begin, end;
  Index count() const { return (end - begin) * rows; }
};

struct Layer {
  RealIn<3> x;
  Weights<const float> weights;
  States<const float> start;
  Cell cell;
  bool reverse;
  auto fields() { return std::tie(x, weights, start, cell, reverse); }

  Index steps() const { return x.size[0]; }
  Index inputs() const { return x.size[2]; }
  Index width() const { return weights.hidden.size[1]; }
  Index gates() const { return weights.hidden.size[0]; }
  Index pitch() const { return round_up(gates(), 16) | 16; }  // an odd number of cache lines
  Index time(Index step) const { return reverse ? steps() - 1 - step : step; }

  template <class T>
  bool rounds(const View<T, 3>& y) const {
    return rounds_for(y) && width() >= 32 && x.size[1] * steps() >= 64;
  }

  Team team() const {
    return Team(x.size[1], steps() * (inputs() + width() + 20) * pitch() / kLanes).uncut();
  }

  // Calls body(chunk) with no steps, for blocks of nearly equal size.
  template <class Body>
  void for_blocks(const Share& share, Body body) const {
    for (Index first = share.begin, rows; first < share.end; first += rows) {
      rows = ceil_div(share.end - first, ceil_div(share.end - first, kMostRows));
      body(Chunk{first, rows, 0, 0});
    }
  }

  // Calls body(row of the chunk, time, sequence).
  template <class Body>
  void for_rows(const Chunk& chunk, Body body) const {
    for (Index step = chunk.begin, row = 0; step < chunk.end; ++step) {
      for (Index i = 0; i < chunk.rows; ++i) body(row++, time(step), chunk.first + i);
    }
  }
};

// A null source gives zeros.
TSFAST_INLINE void copy(Pointer<const Real> from, Index count, Pointer<Real> to,
                        Index from_stride = 1, Index to_stride = 1) {
  if (!from) {
    std::fill_n(to.as<float>(), count, 0.f);
  } else if (from_stride == 1 && to_stride == 1) {
    for_vectors(count, [=](Index j, auto lanes) { lanes.store(to + j, lanes.load(from + j)); });
  } else {
    for (Index j = 0; j < count; ++j) to.set(j * to_stride, from[j * from_stride]);
  }
}

Pointer<const Real> row_of(const DenseRealIn<2>& x, Index row) { return x ? x.at(row) : nullptr; }

// One step of one sequence. `saved` gets an LSTM's four gates and its cell, or a GRU's three gates
// and the hidden state's share in the last.
template <Cell Kind>
TSFAST_INLINE void advance(Index width, const float* by_input, const float* by_hidden,
                           const float* input_bias, const float* hidden_bias, float* h, float* c,
                           Pointer<Real> y, Pointer<Real> saved) {
  for_vectors(width, [=](Index j, auto lanes) __attribute__((always_inline)) {
    const auto part = [&](const float* values, const float* bias, int gate) {
      return lanes.load(values + gate * width + j) + lanes.load(bias + gate * width + j);
    };
    const auto sum = [&](int gate) {
      return part(by_input, input_bias, gate) + part(by_hidden, hidden_bias, gate);
    };
    const auto keep = [&](int gate, Vec value) __attribute__((always_inline)) {
      if (saved) lanes.store(saved + gate * width + j, value);
      return value;
    };
    Vec next;
    if constexpr (Kind == Cell::Lstm) {
      const Vec input = keep(0, sigmoid(sum(0))), forget = keep(1, sigmoid(sum(1)));
      const Vec candidate = keep(2, tanh(sum(2))), output = keep(3, sigmoid(sum(3)));
      const Vec cell = keep(4, forget * load(c + j) + input * candidate);
      store(c + j, cell);
      next = output * tanh(cell);
    } else if constexpr (Kind == Cell::Gru) {
      const Vec reset = keep(0, sigmoid(sum(0))), update = keep(1, sigmoid(sum(1)));
      const Vec recalled = keep(3, part(by_hidden, hidden_bias, 2));
      const Vec candidate = keep(2, tanh(part(by_input, input_bias, 2) + reset * recalled));
      next = candidate + update * (load(h + j) - candidate);
    } else {
      next = Kind == Cell::Tanh ? tanh(sum(0)) : at_least(sum(0), Vec{});
    }
    store(h + j, next);
    lanes.store(y + j, next);
  });
}

// The same step backwards. It leaves in dh what does not pass through the hidden weights. `next`
// is the distance to what the following call for this sequence reads in `saved`.
template <Cell Kind>
TSFAST_INLINE void retreat(Index width, Index next, Pointer<const Real> saved,
                           Pointer<const Real> y, const float* h_before,
                           Pointer<const Real> c_before, Pointer<const Real> dy, float* dh,
                           float* dc, float* d_input, float* d_hidden) {
  for_vectors(width, [=](Index j, auto lanes) __attribute__((always_inline)) {
    const auto kept = [&](int gate) __attribute__((always_inline)) {
      prefetch(saved + (gate * width + j + next));
      return lanes.load(saved + (gate * width + j));
    };
    const auto give = [&](float* to, int gate, Vec g) { lanes.store(to + gate * width + j, g); };
    const Vec g = load(dh + j) + lanes.load(dy + j);
    if constexpr (Kind == Cell::Lstm) {
      const Vec input = kept(0), forget = kept(1), candidate = kept(2), output = kept(3);
      const Vec squashed = tanh(kept(4)), before = c_before ? lanes.load(c_before + j) : Vec{};
      const Vec dcell = load(dc + j) + g * output * (1.f - squashed * squashed);
      give(d_input, 0, dcell * candidate * input * (1.f - input));
      give(d_input, 1, dcell * before * forget * (1.f - forget));
      give(d_input, 2, dcell * input * (1.f - candidate * candidate));
      give(d_input, 3, g * squashed * output * (1.f - output));
      store(dc + j, dcell * forget);
    } else if constexpr (Kind == Cell::Gru) {
      const Vec reset = kept(0), update = kept(1), candidate = kept(2);
      const Vec dcandidate = g * (1.f - update) * (1.f - candidate * candidate);
      for (float* to : {d_input, d_hidden}) {
        give(to, 0, dcandidate * kept(3) * reset * (1.f - reset));
        give(to, 1, g * (lanes.load(h_before + j) - candidate) * update * (1.f - update));
      }
      give(d_input, 2, dcandidate);
      give(d_hidden, 2, dcandidate * reset);
      store(dh + j, g * update);
    } else {
      const Vec value = lanes.load(y + j);
      give(d_input, 0, Kind == Cell::Tanh ? g * (1.f - value * value) : value <= 0 ? Vec{} : g);
    }
  });
}

template <class Body>
void with_cell(Cell cell, Body body) {
  if (cell == Cell::Tanh) body(std::integral_constant<Cell, Cell::Tanh>{});
  if (cell == Cell::Relu) body(std::integral_constant<Cell, Cell::Relu>{});
  if (cell == Cell::Gru) body(std::integral_constant<Cell, Cell::Gru>{});
  if (cell == Cell::Lstm) body(std::integral_constant<Cell, Cell::Lstm>{});
}

// Gradients that fade over many steps would become denormals, which are slow on some CPUs.
void flush_tiny(float* values, Index count) {
  for (Index j = 0; j < count; j += kLanes) {
    store(values + j, abs(load(values + j)) < 1e-30f ? Vec{} : load(values + j));
  }
}

void recurrent_forward(const Layer& layer, DenseRealOut<3> y, const States<float>& end,
                       DenseRealOut<3> saved) {
  const Index inputs = layer.inputs(), width = layer.width(), gates = layer.gates();
  const Index pitch = layer.pitch(), padded = round_up(width, kLanes);
  layer.team().run([&](const Share& share) {
    Scratch<float> packed((inputs + width + 2) * pitch), x(kChunkRows * inputs);
    Scratch<float> gate_values((kChunkRows + kMostRows) * pitch), states(2 * kMostRows * padded);
    const Rows<float> w_input{packed, pitch}, w_hidden = w_input.from(inputs);
    const Rows<float> biases = w_hidden.from(width), h{states, padded}, c = h.from(kMostRows);
    const Rows<float> by_input{gate_values, pitch}, by_hidden = by_input.from(kChunkRows);
    transpose({layer.weights.input.data, inputs}, gates, inputs, w_input);
    transpose({layer.weights.hidden.data, width}, gates, width, w_hidden);
    copy(layer.weights.input_bias.data, gates, biases[0]);
    copy(layer.weights.hidden_bias.data, gates, biases[1]);
    const PackedRight input_factor(layer.rounds(y), w_input, inputs, gates);
    const PackedRight hidden_factor(layer.rounds(y), w_hidden, width, gates);
    states.clear();

    const auto run_step = [&](const Chunk& chunk, Index step, auto kind) {
      gemm_rounding({chunk.rows, gates, width}, {h.data, padded, 1}, hidden_factor, by_hidden,
                    Write::Assign);
      const Index t = layer.time(step), top = (step - chunk.begin) * chunk.rows;
      for (Index i = 0; i < chunk.rows; ++i) {
        advance<kind()>(width, by_input[top + i], by_hidden[i], biases[0], biases[1], h[i], c[i],
                        y.at(t, chunk.first + i), saved ? saved.at(t, chunk.first + i) : nullptr);
      }
    };
    layer.for_blocks(share, [&](Chunk chunk) {
      for (Index i = 0; i < chunk.rows; ++i) {
        copy(row_of(layer.start.h, chunk.first + i), width, h[i]);
        copy(row_of(layer.start.c, chunk.first + i), width, c[i]);
      }
      for (; chunk.begin < layer.steps(); chunk.begin = chunk.end) {
        chunk.end = std::min(layer.steps(), chunk.begin + kChunkRows / chunk.rows);
        layer.for_rows(chunk, [&](Index row, Index t, Index b) {
          copy(layer.x.at(t, b), inputs, x + row * inputs, layer.x.stride[2]);
        });
        gemm_rounding({chunk.count(), gates, inputs}, {x, inputs, 1}, input_factor, by_input,
                      Write::Assign);
        with_cell(layer.cell, [&](auto kind) {
          for (Index step = chunk.begin; step < chunk.end; ++step) run_step(chunk, step, kind);
        });
      }
      for (Index i = 0; i < chunk.rows; ++i) {
        copy(h[i], width, end.h.at(chunk.first + i));
        if (end.c) copy(c[i], width, end.c.at(chunk.first + i));
      }
    });
  });
}

void recurrent_backward(const Layer& layer, DenseRealIn<3> y, DenseRealIn<3> saved, RealIn<3> dy,
                        const States<const float>& dend, RealOut<3> dx,
                        const Weights<float>& dweights, const States<float>& dstart) {
  const Index inputs = layer.inputs(), width = layer.width(), gates = layer.gates();
  const Index pitch = layer.pitch(), padded = round_up(width, kLanes);
  // A row of factors is x, 1, the earlier h, 1. The sums have a row for each of those columns.
  const Index columns = inputs + width + 2;
  const bool learns =
      dweights.input || dweights.hidden || dweights.input_bias || dweights.hidden_bias;
  Scratch<float> totals(columns * pitch);
  const Team team = layer.team().summing(columns * pitch);
  const SharedSum sum(team, learns ? totals.data() : nullptr, columns * pitch);
  team.run([&](const Share& share) {
    const bool is_gru = layer.cell == Cell::Gru;
    Scratch<float> factor_values(kChunkRows * columns), gate_values(2 * kChunkRows * pitch);
    Scratch<float> states(2 * kMostRows * padded), incoming(width), back(kChunkRows * inputs);
    const Rows<float> factors{factor_values, columns}, dh{states, padded}, dc = dh.from(kMostRows);
    const Rows<float> d_input{gate_values, pitch}, d_hidden = d_input.from(is_gru * kChunkRows);
    const Rows<float> sums{sum.start(share), pitch};
    const bool rounds = layer.rounds(y);
    const PackedRight w_input(rounds && dx, {layer.weights.input.data, inputs}, gates, inputs);
    const PackedRight w_hidden(rounds, {layer.weights.hidden.data, width}, gates, width);
    const Index words = round_up(ceil_div(gates, 2), 16) | 16;
    Scratch<float> paired(rounds * kChunkRows * words);
    states.clear();

    // Some rows of the gates' gradients as a left factor, which stays for the whole chunk.
    const auto left = [&](Rows<float> grads, Index top, Index rows) -> Left {
      if (!rounds) return {{grads[top], pitch, 1}, false};
      pair_columns(grads.from(top), rows, gates, {paired + top * words, words});
      return {{paired + top * words, words, 1}, true};
    };

    const auto run_step = [&](const Chunk& chunk, Index step, auto kind) {
      const Index t = layer.time(step), top = (step - chunk.begin) * chunk.rows;
      const Index earlier = layer.time(step - 1);
      for (Index i = 0, b = chunk.first; i < chunk.rows; ++i, ++b) {
        float* h_before = factors[top + i] + inputs + 1;
        copy(step ? y.at(earlier, b) : row_of(layer.start.h, b), width, h_before);
        const auto c_before = step && kind() == Cell::Lstm ? saved.at(earlier, b, 4 * width)
                                                           : row_of(layer.start.c, b);
        if (dy.stride[2] != 1) copy(dy.at(t, b), width, incoming, dy.stride[2]);
        retreat<kind()>(width, (earlier - t) * saved.stride[0], saved ? saved.at(t, b) : nullptr,
                        y.at(t, b), h_before, c_before,
                        dy.stride[2] == 1 ? dy.at(t, b) : incoming.data(), dh[i], dc[i],
                        d_input[top + i], d_hidden[top + i]);
      }
      gemm({chunk.rows, width, gates}, left(d_hidden, top, chunk.rows), w_hidden, dh,
           add_if(is_gru));
      flush_tiny(dh.data, chunk.rows * padded);
      if (kind() == Cell::Lstm) flush_tiny(dc.data, chunk.rows * padded);
    };
    const auto finish_chunk = [&](const Chunk& chunk) {
      if (learns) {
        layer.for_rows(chunk, [&](Index row, Index t, Index b) {
          copy(layer.x.at(t, b), inputs, factors[row], layer.x.stride[2]);
          factors[row][inputs] = factors[row][columns - 1] = 1;
        });
        const Index first = is_gru ? inputs + 1 : 0;  // the others have one gradient for both
        const auto add_products = [&](Index begin, Index end, Rows<float> grads) {
          gemm(rounds, {end - begin, gates, chunk.count()}, {factors.data + begin, 1, columns},
               grads, sums.from(begin), Write::Add);
        };
        if (is_gru) add_products(0, first, d_input);
        add_products(first, columns, d_hidden);
      }
      if (!dx) return;
      gemm({chunk.count(), inputs, gates}, left(d_input, 0, is_gru ? chunk.count() : 0), w_input,
           {back, inputs}, Write::Assign);
      layer.for_rows(chunk, [&](Index row, Index t, Index b) {
        copy(back + row * inputs, inputs, dx.at(t, b), 1, dx.stride[2]);
      });
    };
    layer.for_blocks(share, [&](Chunk chunk) {
      for (Index i = 0; i < chunk.rows; ++i) {
        copy(row_of(dend.h, chunk.first + i), width, dh[i]);
        copy(row_of(dend.c, chunk.first + i), width, dc[i]);
      }
      for (chunk.end = layer.steps(); chunk.end > 0; chunk.end = chunk.begin) {
        chunk.begin = std::max<Index>(0, chunk.end - kChunkRows / chunk.rows);
        with_cell(layer.cell, [&](auto kind) {
          for (Index step = chunk.end - 1; step >= chunk.begin; --step) run_step(chunk, step, kind);
        });
        finish_chunk(chunk);
      }
      for (Index i = 0; i < chunk.rows; ++i) {
        if (dstart.h) copy(dh[i], width, dstart.h.at(chunk.first + i));
        if (dstart.c) copy(dc[i], width, dstart.c.at(chunk.first + i));
      }
    });
  });
  sum.finish();
  const Rows<const float> by_input{totals, pitch}, by_hidden = by_input.from(inputs + 1);
  if (dweights.input) transpose(by_input, inputs, gates, {dweights.input.data, inputs});
  if (dweights.hidden) transpose(by_hidden, width, gates, {dweights.hidden.data, width});
  if (dweights.input_bias) copy(by_input[inputs], gates, dweights.input_bias.data);
  if (dweights.hidden_bias) copy(by_hidden[width], gates, dweights.hidden_bias.data);
}

TSFAST_EXPORT(recurrent_forward);
TSFAST_EXPORT(recurrent_backward);

}  // namespace
}  // namespace tsfast
