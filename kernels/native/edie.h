// Edie's measures of whole links with triangular diagrams, and their reverse. They are defined in
// `unsim_torch/measures/_edie.py`, and torch calls them directly.
#pragma once

#include <algorithm>
#include <cmath>

#include "lanes.h"

namespace unsim {

// The arrays of a road, or their adjoints. `measures/_native.py` has the same fields.
struct EdieArrays {
  void *cum_in, *cum_out;                        // (runs, links, columns), in the run's own dtype
  void *lead_in, *lead_out;                      // (runs, links, lead), likewise
  double *forward_lag, *backward_lag, *storage;  // (runs, links)
  double *time, *distance;                       // (runs, rows, edges - 1)
};

struct EdieCall {
  EdieArrays values, adjoints;  // the adjoints are null in the forward pass
  const Index* link;            // (rows,)
  const double* edges;          // (rows, edges), in steps
  Index runs, links, columns, lead, rows, edge_count, is_double;
};

// Measures one link of one run. The reverse runs the same code, and adds to the adjoint of each
// value that the forward pass reads.
template <typename Real, bool kReverse>
class Edie {
 public:
  static void apply(const EdieCall& call) {
    if constexpr (kReverse) clear(call);
    for (Index run = 0; run < call.runs; ++run) {
      for (Index row = 0; row < call.rows; ++row) {
        Edie(call, run * call.links + call.link[row])
            .measure(call.edges + row * call.edge_count, run * call.rows + row);
      }
    }
  }

 private:
  static constexpr int kCells = 16;

  // A curve by step. The steps before 0 lie in a separate array, the lead.
  struct Row {
    Real *first, *end_of_lead;

    Real& operator[](Index step) const { return (step < 0 ? end_of_lead : first)[step]; }
  };

  struct Curve {
    Row counts, adjoint;
  };

  Edie(const EdieCall& call, Index link)
      : call_(call),
        link_(link),
        entered_(curve(&EdieArrays::cum_in, &EdieArrays::lead_in)),
        left_(curve(&EdieArrays::cum_out, &EdieArrays::lead_out)),
        forward_(call.values.forward_lag[link]),
        backward_(call.values.backward_lag[link]),
        storage_(call.values.storage[link]) {}

  Curve curve(void* EdieArrays::* counts, void* EdieArrays::* lead) const {
    const auto row = [&](const EdieArrays& arrays) -> Row {
      return {static_cast<Real*>(arrays.*counts) + link_ * call_.columns,
              static_cast<Real*>(arrays.*lead) + (link_ + 1) * call_.lead};
    };
    return {row(call_.values), kReverse ? row(call_.adjoints) : Row{}};
  }

  // The adjoints are zeroed here, since torch's threads would wake and spin beside the simulator's.
  static void clear(const EdieCall& call) {
    const EdieArrays& d = call.adjoints;
    const Index links = call.runs * call.links;
    for (void* curves : {d.cum_in, d.cum_out})
      std::fill_n(static_cast<Real*>(curves), links * call.columns, 0);
    for (void* leads : {d.lead_in, d.lead_out})
      std::fill_n(static_cast<Real*>(leads), links * call.lead, 0);
    for (double* values : {d.forward_lag, d.backward_lag, d.storage}) std::fill_n(values, links, 0);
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

  Index step_of(double time) const { return std::min(static_cast<Index>(time), call_.columns - 2); }

  // Integrates over time the vehicles on the link, and those that would be there in free flow.
  void integrate(double from, double to, double& time, double& unhindered) {
    const Index first = step_of(from), last = step_of(to);
    const Lag free = ago(forward_);
    const double d_time = kReverse ? time : 0, d_unhindered = kReverse ? unhindered : 0;
    double sums[2] = {};
    const auto add = [&](Index step, double weight) {
      const Place at = place(step, free);
      if constexpr (kReverse) {
        entered_.adjoint.first[step] += Real(weight * (d_time + d_unhindered));
        left_.adjoint.first[step] -= Real(weight * d_time);
        sums[0] += undo_look_back(entered_, at, -weight * d_unhindered);
      } else {
        const double count = entered_.counts.first[step];
        sums[0] += weight * (count - left_.counts.first[step]);
        sums[1] += weight * (count - look_back(entered_, at));
      }
    };
    // The weight of a count is the part of its hat function that lies in the interval.
    const auto hat = [](double at) {
      return at = std::clamp(at, -1.0, 1.0), at - at * std::abs(at) / 2;
    };
    for (Index step = first; step <= last + 1; ++step) {
      const bool is_inside = step > first + 1 && step < last;
      add(step, is_inside ? 1 : hat(to - double(step)) - hat(from - double(step)));
    }
    if constexpr (kReverse) {
      d_forward_ += sums[0];
    } else {
      time = sums[0], unhindered = sums[1];
    }
  }

  // Integrates the positive part of `gap` along the link, which measures the distance lost to a
  // queue. The queue stands at the exit, so the cells run from the exit to the queue's tail.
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

  // Newell's bound on the count at a cut from the entrance, minus the bound from the exit.
  double gap(Index step, int cut) const {
    const double share = double(cut) / kCells, rest = 1 - share;
    const double behind = look_back(left_, place(step, ago(backward_ * rest))) + storage_ * rest;
    return look_back(entered_, place(step, ago(forward_ * share))) - behind;
  }

  void undo_gap(Index step, int cut, double d_cells) {
    if constexpr (kReverse) {
      const double share = double(cut) / kCells, rest = 1 - share, d_gap = d_cells / (2 * kCells);
      d_forward_ += share * undo_look_back(entered_, place(step, ago(forward_ * share)), d_gap);
      d_backward_ += rest * undo_look_back(left_, place(step, ago(backward_ * rest)), -d_gap);
      d_storage_ -= rest * d_gap;
    }
  }

  // A time between two steps, `lag` before the later one.
  struct Place {
    Index before, after;
    double lag;
  };

  struct Lag {
    Index whole;
    double rest;
  };

  static Lag ago(double lag) {
    const auto whole = static_cast<Index>(lag < 1e15 ? lag : 1e15);
    return {whole, lag - double(whole)};
  }

  // Curves are flat before they begin.
  Place place(Index step, Lag lag) const {
    const Index after = step - lag.whole;
    return {std::max(after - 1, -call_.lead), std::max(after, -call_.lead), lag.rest};
  }

  static double look_back(const Curve& curve, const Place& at) {
    const double after = curve.counts[at.after];
    return after - at.lag * (after - curve.counts[at.before]);
  }

  // The reverse of `look_back`. Returns the adjoint of the lag.
  static double undo_look_back(const Curve& curve, const Place& at, double d_count) {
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
