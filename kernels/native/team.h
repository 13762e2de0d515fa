// Threads from XLA's pool, working through phases that each must end before the next begins.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <new>
#include <thread>
#include <vector>

#include "lanes.h"

#ifdef __SSE__
#include <xmmintrin.h>
#endif

namespace unsim {

// The logit's tail has many denormal numbers, which are a hundred times slower. This guard flushes
// them to zero, as XLA does.
class FlushDenormals {
 public:
#if defined(__SSE__)
  FlushDenormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#else
  FlushDenormals() {}  // other processors handle denormals at full speed
#endif
};

class Team {
 public:
  using Schedule = std::function<void(std::function<void()>)>;
  // Does items `first` to `end` of a phase and must not throw. Calls of one `worker` never overlap.
  using Work = std::function<void(Index phase, Index first, Index end, int worker)>;

  Team() = default;
  Team(Schedule schedule, int size) : schedule_(std::move(schedule)), size_(size) {}

  int size() const { return size_; }

  // The part of the team that is worth waking for a phase of about `operations` vector operations.
  Team sized_for(Index operations) const { return at_most(operations / kLeastShare); }

  Team at_most(Index workers) const {
    return {schedule_, static_cast<int>(std::clamp<Index>(workers, 1, size_))};
  }

  void run(Index phases, Index items, const Work& work) const {
    if (size_ == 1 || items < 2) {
      const FlushDenormals flush;
      for (Index phase = 0; phase < phases; ++phase) work(phase, 0, items, 0);
      return;
    }
    // The pool may start a thread late or never, so workers wait for chunks and never for a thread.
    const auto job = std::make_shared<Job>(phases, items, size_, work);
    try {
      for (int worker = 1; worker < size_; ++worker)
        schedule_([job, worker] { job->join(worker); });
    } catch (const std::bad_alloc&) {
      // The threads already scheduled may have begun, so the job continues with fewer threads.
    }
    job->join(0);
  }

 private:
  static constexpr Index kLeastShare = 4000;
  static constexpr Index kChunksPerWorker = 8;

  class Job {
   public:
    Job(Index phases, Index items, int workers, const Work& work)
        : phases_(phases),
          items_(items),
          workers_(workers),
          chunks_(std::min(items, kChunksPerWorker * workers)),
          work_(work),
          next_phase_(chunks_) {}

    void join(int worker) {
      const FlushDenormals flush;
      const Index first = chunks_ * worker / workers_,
                  own = chunks_ * (worker + 1) / workers_ - first;
      for (Index phase; (phase = done_.value.load() / chunks_) < phases_;) {
        // A worker takes its own chunks first, whose data are in its cache, and then steals the
        // other workers' chunks from the far end.
        Index finished = 0;
        for (Index n = 0; n < chunks_; ++n) {
          const Index chunk = (first + (n < own ? n : chunks_ + own - 1 - n)) % chunks_;
          auto& claim = next_phase_[chunk].value;
          Index open = phase;
          if (claim.load() != phase || !claim.compare_exchange_strong(open, phase + 1)) continue;
          work_(phase, items_ * chunk / chunks_, items_ * (chunk + 1) / chunks_, worker);
          ++finished;
        }
        done_.value += finished;
        for (int spins = 0; done_.value.load() < (phase + 1) * chunks_;) pause(spins);
      }
    }

   private:
    struct alignas(64) Counter {
      std::atomic<Index> value{0};
    };

    static void pause(int& spins) {
      if (spins == 1000) return std::this_thread::yield();
      ++spins;
#ifdef __SSE__
      _mm_pause();
#endif
    }

    const Index phases_, items_, workers_, chunks_;
    const Work& work_;  // valid for as long as any chunk is unfinished
    std::vector<Counter> next_phase_;
    Counter done_;
  };

  Schedule schedule_;
  int size_ = 1;
};

}  // namespace unsim
