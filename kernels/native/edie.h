// Edie's measures of whole links with triangular diagrams, and their reverse. They are defined in
// `unsim_torch/measures/_edie.py`, and torch calls them directly.
#pragma once

#include <algorithm>

#include "lanes.h"

namespace unsim {

// The arrays of a road, or their adjoints. `measures/_native.py` has the same fields.
struct EdieArrays {
  void *entered, *left;                          // (runs, links, columns), in the run's own dtype
  double *forward_lag, *backward_lag, *storage;  // (runs, links)
  double *time, *distance;                       // (runs, rows, edges - 1)
};

struct EdieCall {
  EdieArrays values, adjoints;  // the adjoints are null on the way forward
  const Index* link;            // (rows,)
  const double* edges;          // (rows, edges), in steps after the first `lead` columns
  Index runs, links, columns, lead, rows, edge_count, is_double;
};

// One link of one run. The reverse takes the same way, and adds a weight wherever a value was read.
template <typename Real, bool kReverse>
class Edie {
 public:
  static void apply(const EdieCall& call) {
    for (Index run = 0; run < call.runs; ++run) {
      for (Index row = 0; row < call.rows; ++row) {
        Edie(call, run * call.links + call.link[row])
            .measure(call.edges + row * call.edge_count, run * call.rows + row);
      }
    }
  }

 private:
  static constexpr int kCells = 16;

  struct Curve {
    const Real* counts;
    Real* adjoint;
  };

  Edie(const EdieCall& call, Index link)
      : call_(call),
        link_(link),
        entered_(curve(call.values.entered, call.adjoints.entered)),
        left_(curve(call.values.left, call.adjoints.left)),
        forward_(call.values.forward_lag[link]),
        backward_(call.values.backward_lag[link]),
        storage_(call.values.storage[link]) {}

  Curve curve(void* counts, void* adjoint) const {
    const Index first = link_ * call_.columns + call_.lead;
    return {static_cast<Real*>(counts) + first,
            kReverse ? static_cast<Real*>(adjoint) + first : nullptr};
  }

  void measure(const double* edges, Index row) {
    const Index intervals = call_.edge_count - 1;
    const EdieArrays& arrays = kReverse ? call_.adjoints : call_.values;
    double *time = arrays.time + row * intervals, *distance = arrays.distance + row * intervals;
    for (Index k = 0; k < intervals; ++k) integrate(edges[k], edges[k + 1], time[k], distance[k]);
    for (Index k = 0; k <= intervals; ++k) {
      const bool ends = k > 0, begins = k < intervals;
      const double d_lost =
          kReverse ? (begins ? distance[k] : 0) - (ends ? distance[k - 1] : 0) : 0;
      const Index step = step_of(edges[k]);
      const double part = edges[k] - double(step);
      double lost = 0;
      if (part != 1) lost += (1 - part) * lost_ground(step, (1 - part) * d_lost * forward_);
      if (part != 0) lost += part * lost_ground(step + 1, part * d_lost * forward_);
      d_forward_ += d_lost * lost;
      if (!kReverse && begins) distance[k] += lost * forward_;
      if (!kReverse && ends) distance[k - 1] -= lost * forward_;
    }
    if constexpr (kReverse) {
      arrays.forward_lag[link_] += d_forward_;
      arrays.backward_lag[link_] += d_backward_;
      arrays.storage[link_] += d_storage_;
    }
  }

  Index step_of(double time) const {
    return std::min(static_cast<Index>(time), call_.columns - call_.lead - 2);
  }

  // The areas under the vehicles on the link, and under those that free flow would have there.
  void integrate(double from, double to, double& time, double& unhindered) {
    const Index first = step_of(from), last = step_of(to);
    double sums[2] = {}, carried = 0;
    for (Index step = first; step <= last + 1; ++step) {
      double weight = carried + 0.5;
      carried = 0.5;
      if (step == first || step >= last) {
        const double low = std::clamp(from - double(step), 0.0, 1.0);
        const double high = std::clamp(to - double(step), 0.0, 1.0);
        carried = (high * high - low * low) / 2;
        weight += high - low - carried - 0.5;
      }
      if (weight == 0) continue;
      if constexpr (kReverse) {
        entered_.adjoint[step] += Real(weight * (time + unhindered));
        left_.adjoint[step] -= Real(weight * time);
        d_forward_ += undo_look_back(entered_, step, forward_, -weight * unhindered);
      } else {
        const double count = entered_.counts[step];
        sums[0] += weight * (count - left_.counts[step]);
        sums[1] += weight * (count - look_back(entered_, step, forward_));
      }
    }
    if constexpr (!kReverse) time = sums[0], unhindered = sums[1];
  }

  // A queue stands at the exit, so the cells are taken from there up to its tail.
  double lost_ground(Index step, double d_lost) {
    double total = 0, high = gap(step, kCells), d_high = 0;
    int cut = kCells;
    for (; cut > 0 && high > 1e-12; --cut) {
      const double low = gap(step, cut - 1), share = low > 0 ? 0 : high / (high - low);
      total += low > 0 ? high + low : high * share;
      undo_gap(step, cut, d_lost * (d_high + (low > 0 ? 1 : share * (2 - share))));
      high = low, d_high = low > 0 ? 1 : share * share;
    }
    if (cut < kCells) undo_gap(step, cut, d_lost * d_high);
    return total / (2 * kCells);
  }

  // How many more vehicles the entrance's wave allows to have passed a cut than the exit's.
  double gap(Index step, int cut) const {
    const double share = double(cut) / kCells, rest = 1 - share;
    const double behind = look_back(left_, step, backward_ * rest) + storage_ * rest;
    return look_back(entered_, step, forward_ * share) - behind;
  }

  void undo_gap(Index step, int cut, double d_cells) {
    if constexpr (kReverse) {
      const double share = double(cut) / kCells, rest = 1 - share, d_gap = d_cells / (2 * kCells);
      d_forward_ += share * undo_look_back(entered_, step, forward_ * share, d_gap);
      d_backward_ += rest * undo_look_back(left_, step, backward_ * rest, -d_gap);
      d_storage_ -= rest * d_gap;
    }
  }

  struct Place {
    Index before, after;
    double lag;
  };

  Place place(Index step, double lag) const {
    const auto whole = static_cast<Index>(lag < 1e15 ? lag : 1e15);
    return {std::max(step - whole - 1, -call_.lead), std::max(step - whole, -call_.lead),
            lag - double(whole)};
  }

  double look_back(const Curve& curve, Index step, double lag) const {
    const Place at = place(step, lag);
    const double after = curve.counts[at.after];
    return after - at.lag * (after - curve.counts[at.before]);
  }

  // Gives the adjoint of the lag.
  double undo_look_back(const Curve& curve, Index step, double lag, double d_count) const {
    const Place at = place(step, lag);
    curve.adjoint[at.before] += Real(d_count * at.lag);
    curve.adjoint[at.after] += Real(d_count * (1 - at.lag));
    return -d_count * (double(curve.counts[at.after]) - curve.counts[at.before]);
  }

  const EdieCall& call_;
  const Index link_;
  const Curve entered_, left_;
  const double forward_, backward_, storage_;
  double d_forward_ = 0, d_backward_ = 0, d_storage_ = 0;
};

}  // namespace unsim
