// Threads. Work is cut into contiguous shares that depend only on its size and the thread count,
// and sums over shares are added in order, so results repeat bit for bit whichever thread takes a
// share. A large job has several for each thread, so that a slow core does not hold up the others.
#pragma once

#include <atomic>
#include <exception>

#include "simd/real.h"

namespace tsfast {

struct Share {
  int number;
  Index begin, end;
};

class Team {
 public:
  // `cost` is the rough number of vector operations per item: small jobs stay on one thread.
  Team(Index items, Index cost)
      : items_(items),
        work_(items * cost),
        threads_(std::max<Index>(1, std::min<Index>({thread_limit, items, work_ / kGrain}))) {
    if (threads_ > 1) cuts_ = std::clamp<Index>(std::min(items, work_ / kCut) / threads_, 1, 4);
  }

  // The same work, for shares that each keep a `SharedSum` of so many floats: with no more shares
  // than fit a fixed budget, so that memory does not grow with the number of cores.
  Team summing(Index floats) const {
    Team team = *this;
    team.threads_ = std::min<Index>(threads_, std::max<Index>(2, kSumBudget / (floats + 1)));
    const Index worthwhile = std::min(kSumBudget / 8, work_ / 16) / (floats + 1);
    team.cuts_ = std::clamp<Index>(worthwhile / team.threads_, 1, cuts_);
    return team;
  }

  // The same work in one share for each thread, where a share is expensive to start.
  Team uncut() const {
    Team team = *this;
    team.cuts_ = 1;
    return team;
  }

  int size() const { return threads_ * cuts_; }
  Share share(int number) const {
    return {number, items_ * number / size(), items_ * (number + 1) / size()};
  }

  template <class Body>
  void run(Body body) const {
    if (items_ == 0) return;
    if (size() == 1) return body(share(0));
    std::exception_ptr failure;
    std::atomic_flag failed = ATOMIC_FLAG_INIT;
    const auto task = [&](int number) {
      try {
        body(share(number));
      } catch (...) {
        if (!failed.test_and_set()) failure = std::current_exception();
      }
    };
    const auto enter = [](const void* context, int number) {
      (*static_cast<decltype(&task)>(context))(number);
    };
    run_tasks(thread_limit, size(), enter, &task);
    if (failure) std::rethrow_exception(failure);
  }

 private:
  static constexpr Index kGrain = 1 << 14, kCut = 1 << 18, kSumBudget = 1 << 22;
  Index items_, work_;
  int threads_, cuts_ = 1;
};

template <class Part>
void add_to(float* total, const Part& part, Index count) {
  for_vectors(count, [&](Index i, auto lanes) {
    lanes.store(total + i, lanes.load(total + i) + lanes.load(part + i));
  });
}

// Sums that were left for after a team's run. Those with the same total are added in order.
class Additions {
 public:
  void note(float* total, const float* part, Index count) {
    if (!total) return;
    additions_.push_back({total, part, count});
    longest_ = std::max(longest_, count);
  }

  void run() const {
    constexpr Index kPiece = 1024;
    const Team team(ceil_div(longest_, kPiece), 2 * additions_.size() * kPiece / kLanes);
    team.run([&](const Share& share) {
      for (const auto& [total, part, count] : additions_) {
        const Index first = std::min(count, share.begin * kPiece);
        add_to(total + first, part + first, std::min(count, share.end * kPiece) - first);
      }
    });
  }

 private:
  struct Addition {
    float* total;
    const float* part;
    Index count;
  };
  std::vector<Addition> additions_;
  Index longest_ = 0;
};

// A sum to which every share contributes. The first share adds into the result itself.
class SharedSum {
 public:
  // `total` may be null: then the sum is not wanted, and every part is null.
  SharedSum(const Team& team, float* total, Index count)
      : total_(total),
        count_(total ? count : 0),
        pitch_(round_up(count_, 16)),
        others_(team.size() - 1),
        parts_(others_ * pitch_) {
    std::fill_n(total_, count_, 0.f);
  }

  template <int Rank>
  SharedSum(const Team& team, const DenseOut<Rank>& total)
      : SharedSum(team, total.data, total.numel()) {}

  // The share's own zeroed accumulator. Each share calls this once.
  float* start(const Share& share) const {
    if (share.number == 0 || !total_) return total_;
    float* part = parts_.data() + (share.number - 1) * pitch_;
    std::fill_n(part, count_, 0.f);
    return part;
  }

  void finish() const {
    Additions additions;
    for (int i = 0; i < others_; ++i) additions.note(total_, parts_ + i * pitch_, count_);
    additions.run();
  }

 private:
  float* total_;
  Index count_, pitch_;
  int others_;
  Scratch<float> parts_;
};

// Adds up body(share), a double, over the team.
template <class Body>
double sum_over(const Team& team, Body body) {
  std::vector<double> parts(team.size());
  team.run([&](const Share& share) { parts[share.number] = body(share); });
  double total = 0;
  for (double part : parts) total += part;
  return total;
}

}  // namespace tsfast
