// Subspace affinity and top-k routing, apart or in one pass over the tokens.
//
// A block's tokens go in the vector lanes, so that sums over an expert's columns, the search for
// the best k and their softmax are all plain vector arithmetic, for any number of experts.
#include <climits>

#include "simd/gemm.h"
#include "simd/math.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kVectors = 4, kTokens = kVectors * kLanes;

using Chosen = Dense<Index, 2>;
using ChosenIn = Dense<const Index, 2>;

// `width` values for each token of a block: element i of vector v is at[i · kVectors + v].
struct Lanes {
  Index width;
  Scratch<> at;

  explicit Lanes(Index width) : width(width), at(width * kVectors) {}

  Rows<float> rows() const { return {floats(at), kTokens}; }
  void load(const RealIn<2>& x, Index first, Index count) {
    if (count < kTokens || !x) at.clear();
    if (x) transpose({x.at(first), width}, count, width, rows());
  }
  void store(const Out<2>& y, Index first, Index count) const {
    if (y) transpose(rows(), width, count, {y.at(first), width});
  }
};

Team team_for(Index tokens, Index cost) { return {ceil_div(tokens, kTokens), kVectors * cost}; }

template <class Body>
void for_blocks(const Share& share, Index tokens, Body body) {
  for (Index first = share.begin * kTokens; first < share.end * kTokens; first += kTokens) {
    body(first, std::min(kTokens, tokens - first));
  }
}

// Integers that order as torch sorts floats: NaN highest, and both zeros equal.
TSFAST_INLINE IntVec sort_key(Vec x) {
  const IntVec size = (IntVec)abs(x);
  return x != x ? IntVec{} + INT_MAX : x < 0 ? -size : size;
}

// The best k of each token's scores and their softmax. The strict > sends ties to the lower index.
void choose(const Lanes& scores, Lanes& gates, const Chosen& experts, Index first, Index count) {
  Scratch<IntVec> keys(scores.width);
  const Index k = gates.width;  // a local, as a store of an index could change any other `Index`
  for (Index v = 0; v * kLanes < count; ++v) {
    const int tokens = lanes_at(v * kLanes, count);
    for (Index e = 0; e < scores.width; ++e) keys[e] = sort_key(scores.at[e * kVectors + v]);
    IntVec taken = IntVec{} - 1;
    Vec top{}, total{};
    for (Index j = 0; j < k; ++j) {
      IntVec best = IntVec{} + INT_MIN, which{};
      Vec value{};
      for (int e = 0; e < scores.width; ++e) {
        const IntVec key = keys[e] = taken == e ? IntVec{} + INT_MIN : keys[e];
        which = key > best ? IntVec{} + e : which;
        value = key > best ? scores.at[e * kVectors + v] : value;
        best = key > best ? key : best;
      }
      taken = which;
      if (j == 0) top = value;
      total += gates.at[j * kVectors + v] = exp(value - top);
      Index* chosen = experts.at(first + v * kLanes, j);
      for (int lane = 0; lane < tokens; ++lane) chosen[lane * k] = which[lane];
    }
    for (Index j = 0; j < k; ++j) gates.at[j * kVectors + v] /= total;
  }
}

// Calls add(expert, gradient of its score) for each of a token's choices.
template <class Add>
void choose_backward(const DenseIn<2>& gates, const ChosenIn& experts, const DenseIn<2>& dgates,
                     Index token, Add add) {
  const float *gate = gates.at(token), *grad = dgates.at(token);
  float mean = 0;
  for (Index j = 0; j < gates.size[1]; ++j) mean += gate[j] * grad[j];
  for (Index j = 0; j < gates.size[1]; ++j) add(*experts.at(token, j), gate[j] * (grad[j] - mean));
}

// softplus of an affinity, which is between 0 and 1, by the series of log(2·cosh(s/2)) + s/2.
TSFAST_INLINE Vec softplus(Vec s) {
  const Vec u = s * s;
  return 0.69314718f + 0.5f * s +
         u * (1.f / 8 + u * (-1.f / 192 + u * (1.f / 2880 + u * (-17.f / 645120 + u * 2.136e-6f))));
}

// The projections z·D of a block, and the affinities that they give.
struct Affinity {
  Lanes tokens, projected, share;
  Vec inverse_total[kVectors];

  Affinity(const DenseIn<2>& bases, Index experts)
      : tokens(bases.size[0]), projected(bases.size[1]), share(experts) {}

  // Into `to`, or if that is null into `projected`. Returns where they are.
  const float* project(const DenseRealIn<2>& z, const DenseIn<2>& bases, Index first, Index count,
                       float* to = nullptr) {
    to = to ? to : floats(projected.at);
    tokens.load(z, first, count);
    gemm({projected.width, kTokens, tokens.width}, {bases.data, 1, projected.width}, tokens.rows(),
         {to, kTokens}, Write::Assign, &ahead);
    return to;
  }

  void measure(const float* projections, float eta, Index count) {
    const Index columns = projected.width / share.width;
    Vec totals[kVectors] = {};
    for (Index e = 0; e < share.width; ++e) {
      Vec energies[kVectors];
      TSFAST_UNROLL for (Vec& energy : energies) energy = splat(eta * columns);
      for (Index i = 0; i < columns; ++i, projections += kTokens) {
        TSFAST_UNROLL for (int v = 0; v < kVectors; ++v) {
          energies[v] += load(projections + v * kLanes) * load(projections + v * kLanes);
        }
      }
      TSFAST_UNROLL for (int v = 0; v < kVectors; ++v) {
        totals[v] += share.at[e * kVectors + v] = energies[v];
      }
    }
    for (Index v = 0; v < kVectors; ++v) {
      inverse_total[v] = lane_numbers() < int(count - v * kLanes) ? 1.f / totals[v] : Vec{};
      for (Index e = 0; e < share.width; ++e) share.at[e * kVectors + v] *= inverse_total[v];
    }
  }

  // Has the next matmul fetch a block of each of these, which may be absent.
  template <class... Tensors>
  void expect(Index first, const Tensors&... x) {
    ahead.clear();
    ((x && first < x.size[0]
          ? ahead.add({x.at(first), x.size[1]}, std::min(kTokens, x.size[0] - first), x.size[1])
          : void()),
     ...);
  }
  Ahead ahead;
};

// The inputs, or their gradients.
template <class T>
struct Subspaces {
  Dense<RealAs<T>, 2> z;
  Dense<T, 2> bases;
  auto fields() { return std::tie(z, bases); }
};

struct RouteOptions {
  DenseIn<2> noise;
  Index num_experts, k;
  float eta;
  auto fields() { return std::tie(noise, num_experts, k, eta); }
};

template <class T, class Number>
struct Choice {
  Dense<T, 2> weights;
  Dense<Number, 2> experts;
  Dense<T, 2> projections;  // a block at a time, with its tokens in the lanes; or empty
  auto fields() { return std::tie(weights, experts, projections); }
};

// With k = 0 there is only the affinity.
void subspace_route_forward(const Subspaces<const float>& in, const RouteOptions& options,
                            DenseOut<2> affinity, const Choice<float, Index>& choice) {
  team_for(in.z.size[0], in.bases.numel()).run([&](const Share& share) {
    Affinity found(in.bases, options.num_experts);
    Lanes shake(options.num_experts), gates(options.k);
    for_blocks(share, in.z.size[0], [&](Index first, Index count) {
      float* saved = choice.projections ? choice.projections.at(first) : nullptr;
      found.expect(first + kTokens, in.z, choice.projections);
      found.measure(found.project(in.z, in.bases, first, count, saved), options.eta, count);
      found.share.store(affinity, first, count);
      if (options.noise) shake.load(options.noise, first, count);
      for (Index i = 0; options.noise && i < options.num_experts * kVectors; ++i) {
        found.share.at[i] += shake.at[i] * softplus(found.share.at[i]);
      }
      choose(found.share, gates, choice.experts, first, count);
      gates.store(choice.weights, first, count);
    });
  });
  if (const DenseOut<2>& saved = choice.projections) {
    std::fill(saved.at(round_up(in.z.size[0], kTokens)), saved.at(saved.size[0]), 0.f);
  }
}

void subspace_route_backward(const Subspaces<const float>& in, const RouteOptions& options,
                             const Choice<const float, const Index>& choice, DenseIn<2> daffinity,
                             DenseIn<2> dweights, const Subspaces<float>& din) {
  const Index width = in.bases.size[0], all = in.bases.size[1], columns = all / options.num_experts;
  const auto is_zero = [](float value) { return value == 0; };
  // A single gate is one whatever the scores, so only the affinity's own gradient counts.
  if (options.k == 1 && std::all_of(daffinity.data, daffinity.data + daffinity.numel(), is_zero)) {
    clear(din.z.data, din.z.numel());
    clear(din.bases.data, din.bases.numel());
    return;
  }
  const Team team = team_for(in.z.size[0], 3 * in.bases.numel()).summing(in.bases.numel());
  Scratch<float> transposed(din.bases ? in.bases.numel() : 0), turned(din.z ? in.bases.numel() : 0);
  if (din.z) transpose({in.bases.data, all}, width, all, {turned, width});
  const SharedSum bases_sum(team, din.bases ? transposed.data() : nullptr, in.bases.numel());
  team.run([&](const Share& share) {
    Affinity found(in.bases, options.num_experts);
    Lanes grad(options.num_experts), dscores(options.num_experts), shake(options.num_experts);
    float* bases_part = bases_sum.start(share);
    for_blocks(share, in.z.size[0], [&](Index first, Index count) {
      found.expect(first + kTokens, in.z, choice.projections, din.z);
      const float* projections = choice.projections ? choice.projections.at(first)
                                                    : found.project(in.z, in.bases, first, count);
      found.measure(projections, options.eta, count);
      grad.load(daffinity, first, count);
      if (dweights) {
        dscores.at.clear();
        for (Index t = 0; t < count; ++t) {
          choose_backward(choice.weights, choice.experts, dweights, first + t,
                          [&](Index e, float value) { dscores.rows()[e][t] = value; });
        }
        if (options.noise) shake.load(options.noise, first, count);
        for (Index i = 0; i < options.num_experts * kVectors; ++i) {
          grad.at[i] += options.noise
                            ? dscores.at[i] * (1 + shake.at[i] * sigmoid(found.share.at[i]))
                            : dscores.at[i];
        }
      }
      for (Index v = 0; v < kVectors; ++v) {
        Vec mean{};
        for (Index i = v; i < options.num_experts * kVectors; i += kVectors) {
          mean += grad.at[i] * found.share.at[i];
        }
        for (Index e = 0; e < options.num_experts; ++e) {
          const Vec factor = 2 * (grad.at[e * kVectors + v] - mean) * found.inverse_total[v];
          for (Index i = e * columns; i < (e + 1) * columns; ++i) {
            found.projected.at[i * kVectors + v] =
                load(projections + i * kTokens + v * kLanes) * factor;
          }
        }
      }
      float* const rows =
          floats(found.tokens.at);  // for half precision, as the lanes are done with
      if (din.bases) {
        gemm({all, width, count}, {floats(found.projected.at), kTokens, 1},
             {as_floats(in.z.at(first), count * width, rows), width}, {bases_part, width},
             Write::Add, &found.ahead);
      }
      if (!din.z) return;
      const Pointer<Real> dz = din.z.at(first);
      gemm({count, width, all}, {floats(found.projected.at), 1, kTokens}, {turned, width},
           {dz.is_float() ? dz.as<float>() : rows, width}, Write::Assign, &found.ahead);
      if (!dz.is_float()) convert(rows, count * width, dz);
    });
  });
  bases_sum.finish();
  if (din.bases) transpose({transposed, width}, all, width, {din.bases.data, all});
}

void topk_route_forward(DenseRealIn<2> scores, Index k, DenseOut<2> weights, Chosen experts) {
  team_for(scores.size[0], 8 * k * scores.size[1]).run([&](const Share& share) {
    Lanes block(scores.size[1]), gates(k);
    for_blocks(share, scores.size[0], [&](Index first, Index count) {
      block.load(scores, first, count);
      choose(block, gates, experts, first, count);
      gates.store(weights, first, count);
    });
  });
}

void topk_route_backward(RealIn<2>, Index k, DenseIn<2> weights, ChosenIn experts,
                         DenseIn<2> dweights, DenseOut<2> dscores) {
  Team(dscores.size[0], 8 * k + dscores.size[1] / kLanes).run([&](const Share& share) {
    std::fill(dscores.at(share.begin), dscores.at(share.end), 0.f);
    for (Index t = share.begin; t < share.end; ++t) {
      choose_backward(weights, experts, dweights, t,
                      [&](Index e, float value) { *dscores.at(t, e) = value; });
    }
  });
}

TSFAST_EXPORT(subspace_route_forward);
TSFAST_EXPORT(subspace_route_backward);
TSFAST_EXPORT(topk_route_forward);
TSFAST_EXPORT(topk_route_backward);

}  // namespace
}  // namespace tsfast
