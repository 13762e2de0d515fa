// The adjoint of the flows by destination, which lives from the last block back to the first.
//
// A row of inflow has an adjoint only from the step in which it leaves its link, back to the step
// in which it entered. So each link needs a ring as long as its longest wait. That length is known
// only after the run, which is why this memory is the library's and not XLA's.
#pragma once

#include <algorithm>
#include <vector>

#include "step.h"

namespace unsim {

template <typename Real>
class Adjoint {
 public:
  using Row = Lanes<Real>*;

  // With `has_table` the caller holds the adjoint of every row, and no rings are needed.
  Adjoint(const Run<Real>& run, Index longest_block, bool has_table)
      : vectors_(run.composition.vectors),
        rings_(lay_out(run, has_table)),
        rows_(rings_.back().first * vectors_),
        stock_(run.network.senders * vectors_),
        stocks_(longest_block * run.network.senders * vectors_),
        inflows_(run.composition.rule == Rule::kFifo
                     ? 0
                     : longest_block * run.composition.inflows.stride) {}

  // Lets the replay write here, so that the run's own record serves any number of reverse passes.
  void lend(Composition<Real>& composition, Index longest_block, Index senders) const {
    composition.stocks = {stocks_.at(0), longest_block, senders * vectors_};
    if (composition.rule == Rule::kFifo) return;
    composition.inflows = {inflows_.at(0), longest_block, composition.inflows.stride};
  }

  // Of what a sender's packet left behind.
  Row stock(Index sender) const { return stock_.at(sender * vectors_); }

  // Of a link's inflow in step `k`.
  Row inflow(Index receiver, Index k) const {
    const Ring& ring = rings_[receiver];
    return rows_.at((ring.first + static_cast<std::int32_t>(k) % ring.length) * vectors_);
  }

  // The rows of a link's ring from this one on hold values. Those before it are stale.
  std::int32_t& oldest(Index receiver) { return rings_[receiver].oldest; }

 private:
  struct Ring {
    Index first;
    std::int32_t length, oldest;
  };

  static std::vector<Ring> lay_out(const Run<Real>& run, bool has_table) {
    const Network& network = run.network;
    const auto stop = static_cast<std::int32_t>(run.block.stop);
    std::vector<std::int32_t> wait(network.senders, 0);
    for (std::int32_t step = 0; step < stop && !has_table; ++step) {
      const Passage<Real>* passages = run.composition.passages[step];
      for (Index slot = 0; slot < network.senders; ++slot) {
        if (network.receiver_of[slot] < 0) continue;
        wait[slot] = std::max(wait[slot], step - std::max(passages[slot].front.edge, 0));
      }
    }
    // The next step reads from the row before that front, while its own row is being used up.
    std::vector<Ring> rings(network.receivers + 1, {0, 1, stop});
    for (Index slot = 0; slot < network.receivers; ++slot) {
      const Index sender = network.entrances[slot].sender;
      if (sender >= 0 && !has_table) rings[slot].length = wait[sender] + 3;
      rings[slot + 1].first = rings[slot].first + rings[slot].length;
    }
    return rings;
  }

  const Index vectors_;
  std::vector<Ring> rings_;
  Scratch<Lanes<Real>> rows_, stock_, stocks_, inflows_;
};

}  // namespace unsim
