// The entry points that `jax.ffi` calls. Each runs one operation on every run of a batch.

#include <algorithm>
#include <exception>
#include <new>
#include <type_traits>

#include "batch.h"
#include "edie.h"
#include "loading.h"
#include "loading_reverse.h"
#include "response.h"
#include "routing.h"

namespace unsim {
namespace {

Team team_of(ffi::ThreadPool& pool, const Call& call) {
  const Index allowed = Operands(call, 0).get<std::int32_t>("window")[2];
  return {[&pool](std::function<void()> task) { pool.Schedule(std::move(task)); },
          static_cast<int>(std::max<Index>(std::min(allowed, pool.num_threads()), 1))};
}

template <template <typename> class Operation, typename Real>
void apply_to_batch(const Call& call, const Team& team) {
  using Single = Operation<Real>;
  if constexpr (std::is_same_v<Single, Loading<Real>> ||
                std::is_same_v<Single, ReverseLoading<Real>>) {
    if (call.runs() > 2 && can_share_lanes(Operands(call, 0))) {
      return in_lanes<Operation<Lanes<Real>>, Real>(call, team);
    }
  }
  run_by_run<Single>(call, team);
}

template <typename Real>
void drop_adjoints(const Call& call) {
  for (Index run = 0; run < call.runs(); ++run) {
    const Operands operands(call, run);
    if (operands.length("adjoint")) ReverseLoading<Real>::take_adjoint(operands);
  }
}

// No exception may cross into XLA, which calls through C.
template <typename Work>
ffi::Error guarded(Work work) {
  try {
    work();
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    // The message is short enough that its string allocates no memory.
    return {ffi::ErrorCode::kResourceExhausted, "Out of memory"};
  } catch (const std::exception& error) {
    return ffi::Error::Internal(error.what());
  }
}

template <template <typename> class Operation>
ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  ffi::Dictionary settings) {
  return guarded([&] {
    const Call call(arguments, results, settings);
    const bool is_double = call.setting("is_double");
    try {
      const Team team = team_of(pool, call);
      is_double ? apply_to_batch<Operation, double>(call, team)
                : apply_to_batch<Operation, float>(call, team);
    } catch (...) {
      is_double ? drop_adjoints<double>(call) : drop_adjoints<float>(call);
      throw;
    }
  });
}

// Prepares tables that the other operations write before reading, so they need no clearing. Their
// pages are touched here in parallel, since a page fault in a step would stall every thread.
void touch_pages(const Call& call, const Team& team, ffi::RemainingRets results) {
  // Under FIFO only a sender that is held up has a stock, so most of those pages are never needed.
  const bool fifo = static_cast<Rule>(call.setting("composition")) == Rule::kFifo;
  const char* sparse = fifo ? Operands(call, 0).get<char>("stocks") : nullptr;
  for (std::size_t n = 0; n < results.size(); ++n) {
    const ffi::AnyBuffer table = *results.get<ffi::AnyBuffer>(n).value();
    char* bytes = static_cast<char*>(table.untyped_data());
    if (bytes == sparse) continue;
    prefer_huge_pages(bytes, table.size_bytes());
    team.run(1, table.size_bytes() / kHugePage, [bytes](Index, Index first, Index end, int) {
      for (Index page = first; page < end; ++page) bytes[page * kHugePage] = 0;
    });
  }
}

ffi::Error reserve(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                   ffi::Dictionary settings) {
  return guarded([&] {
    const Call call(arguments, results, settings);
    touch_pages(call, team_of(pool, call), results);
  });
}

auto binding() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs();
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(unsim_load, handle<Loading>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(unsim_load_reverse, handle<ReverseLoading>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(unsim_route, handle<Routing>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(unsim_route_reverse, handle<ReverseRouting>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(unsim_respond, handle<Response>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(unsim_respond_reverse, handle<ReverseResponse>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(unsim_reserve, reserve, binding());

extern "C" void unsim_edie(const EdieCall* call) {
  if (call->adjoints.cum_in) {
    return call->is_double ? Edie<double, true>::apply(*call) : Edie<float, true>::apply(*call);
  }
  return call->is_double ? Edie<double, false>::apply(*call) : Edie<float, false>::apply(*call);
}

// Python calls this in the baseline library, to learn whether it may load the AVX2 library.
extern "C" int unsim_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2");
#else
  return 0;
#endif
}
#pragma GCC visibility pop

}  // namespace unsim
