// Runs a batch in parallel: on threads, and in vector lanes where the model allows it.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <map>
#include <string>

#include "operands.h"
#include "team.h"

namespace unsim {

// The runs from `first` on, one in each vector lane. Spare lanes repeat the batch's last run.
template <typename Real>
class Bundle final : public Interleaved {
 public:
  Bundle(const Call& call, Index first) : call_(call), first_(first) {}

  Operands operands() { return {call_, first_, this}; }

  void* copy_of(std::string_view name) override {
    if (const auto known = copies_.find(name); known != copies_.end()) return known->second.at(0);
    const Rows rows = rows_of(name);
    Lanes<Real>* copy = copies_.try_emplace(std::string(name), rows.size).first->second.at(0);
    for (Index k = 0; k < rows.size; ++k) {
      Lanes<Real> entry;
      for (int lane = 0; lane < kLanes<Real>; ++lane) entry[lane] = rows.of[lane][k];
      copy[k] = entry;
    }
    return copy;
  }

  void write_results() const {
    for (const auto& [name, copy] : copies_) {
      if (!call_.is_result(name)) continue;
      const Rows rows = rows_of(name);
      for (Index k = 0; k < rows.size; ++k) {
        const Lanes<Real> entry = copy[k];
        for (int lane = 0; lane < kLanes<Real>; ++lane) rows.of[lane][k] = entry[lane];
      }
    }
  }

 private:
  struct Rows {
    Real* of[kLanes<Real>];
    Index size;
  };

  Rows rows_of(std::string_view name) const {
    Rows rows;
    rows.size = Operands(call_, first_).count<Real>(name);
    for (int lane = 0; lane < kLanes<Real>; ++lane) {
      rows.of[lane] = Operands(call_, std::min(first_ + lane, call_.runs() - 1)).get<Real>(name);
    }
    return rows;
  }

  const Call& call_;
  const Index first_;
  std::map<std::string, Scratch<Lanes<Real>>, std::less<>> copies_;
};

// Calls `work(job, team)` for each job. With at least as many jobs as threads, each thread takes
// whole jobs, so that the threads need not synchronise at every step.
template <typename Work>
void share_out(Index jobs, const Team& team, Work work) {
  if (jobs < team.size() || team.size() == 1) {
    for (Index job = 0; job < jobs; ++job) work(job, team);
    return;
  }
  std::exception_ptr failure;
  std::atomic<bool> failed{false};
  team.run(1, jobs, [&](Index, Index first, Index end, int) {
    try {
      for (Index job = first; job < end; ++job) work(job, Team());
    } catch (...) {
      if (!failed.exchange(true)) failure = std::current_exception();
    }
  });
  if (failure) std::rethrow_exception(failure);
}

template <typename Operation>
void run_by_run(const Call& call, const Team& team) {
  share_out(call.runs(), team,
            [&](Index run, const Team& own) { Operation::apply(Operands(call, run), own); });
}

template <typename Operation, typename Real>
void in_lanes(const Call& call, const Team& team) {
  share_out((call.runs() - 1) / kLanes<Real> + 1, team, [&](Index job, const Team& own) {
    Bundle<Real> bundle(call, job * kLanes<Real>);
    Operation::apply(bundle.operands(), own);
    bundle.write_results();
  });
}

}  // namespace unsim
