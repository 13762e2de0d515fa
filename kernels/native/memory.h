// Storage: large uninitialised tables, and small arrays that need no heap allocation.
#pragma once

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>
#endif

#include <array>
#include <cstdint>
#include <memory>
#include <new>
#include <vector>

#include "lanes.h"

namespace unsim {

inline constexpr std::uintptr_t kHugePage = 2 << 20;

// Fresh memory costs a page fault for each page, which is 500 times rarer with huge pages.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  const auto address = reinterpret_cast<std::uintptr_t>(data);
  const auto first = (address + kHugePage - 1) / kHugePage * kHugePage,
             end = (address + bytes) / kHugePage * kHugePage;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

template <typename T>
class Scratch {
 public:
  explicit Scratch(Index count) : data_(new T[count]) {
    prefer_huge_pages(data_.get(), count * sizeof(T));
  }
  T& operator[](Index index) const { return data_[index]; }
  T* at(Index index) const { return data_.get() + index; }

 private:
  std::unique_ptr<T[]> data_;
};

// An entry for each link or turn of a node. With a `Size`, the compiler can keep it in registers.
template <typename T, int Size>
struct Slots : std::array<T, Size> {
  explicit Slots(Index) {}
};

template <typename T>
struct Slots<T, 0> : std::vector<T> {
  explicit Slots(Index size) : std::vector<T>(size) {}
};

// The number of slots for `degree` links and the exit, or 0 if the degree is not known.
constexpr int with_exit(int degree) { return degree ? degree + 1 : 0; }

// A table with an entry for each step or block. A table shorter than the run is a ring buffer.
template <typename T>
struct Timeline {
  T* data = nullptr;
  Index length = 0, stride = 0;

  T* operator[](Index time) const {
    return data + (time < length ? time
                   : length < 3  ? time & (length - 1)
                                 : time % length) *
                      stride;
  }
  explicit operator bool() const { return data != nullptr; }
};

}  // namespace unsim
