// The adjoint of the flows by destination, kept from the last block back to the first.
//
// A row of inflow has an adjoint only between the steps in which its vehicles enter and leave the
// link. So each link needs a ring buffer as long as its longest travel time. That length is known
// only after the run, which is why the library allocates this memory and XLA does not.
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

  // Points the replay at these buffers, so that the run's record survives for more reverse passes.
  void lend(Composition<Real>& composition, Index longest_block, Index senders) const {
    composition.stocks = {stocks_.at(0), longest_block, senders * vectors_};
    if (composition.rule == Rule::kFifo) return;
    composition.inflows = {inflows_.at(0), longest_block, composition.inflows.stride};
  }

  // The adjoint of the stock that a sender's packet left behind.
  Row stock(Index sender) const { return stock_.at(sender * vectors_); }

  // The adjoint of a link's inflow in step `k`.
  Row inflow(Index receiver, Index k) const {
    const Ring& ring = rings_[receiver];
    return rows_.at((ring.first + static_cast<std::int32_t>(k) % ring.length) * vectors_);
  }

  // The oldest step whose row in the link's ring is valid. Rows of earlier steps are stale.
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
    // The reverse of step s reads row s, and adds to rows back to s - wait - 2, which is the row
    // just before the front of step s - 1. So a ring needs wait + 3 rows.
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
