// The arrays and settings of a call by their names, for one run of a batch.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>

#include "lanes.h"
#include "memory.h"
#include "xla/ffi/api/ffi.h"

namespace unsim {

namespace ffi = xla::ffi;

// Every array has `rank` batch axes in front, each as long as the batch's or else 1.
class Call {
 public:
  Call(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary settings)
      : settings_(settings), rank_(setting("rank")) {
    if (rank_ > kMostAxes || arguments.size() + results.size() > kMostArrays) {
      throw std::length_error("The native kernels got too many arrays or batch axes");
    }
    batch_.fill(1);
    std::string_view names = settings.get<std::string_view>("names").value();
    const auto add = [&](ffi::AnyBuffer buffer) {
      const auto end = names.find(' ');
      arrays_[count_++] = {names.substr(0, end), buffer};
      names.remove_prefix(end + 1);
      for (Index axis = 0; axis < rank_; ++axis) {
        if (buffer.dimensions()[axis] != 1) batch_[axis] = buffer.dimensions()[axis];
      }
    };
    for (std::size_t n = 0; n < results.size(); ++n) add(*results.get<ffi::AnyBuffer>(n).value());
    results_ = results.size();
    for (std::size_t n = 0; n < arguments.size(); ++n) {
      add(arguments.get<ffi::AnyBuffer>(n).value());
    }
  }

  Index setting(std::string_view name) const { return settings_.get<Index>(name).value(); }

  bool is_result(std::string_view name) const {
    const auto has_it = [name](const Array& array) { return array.name == name; };
    return std::any_of(arrays_.begin(), arrays_.begin() + results_, has_it);
  }

  Index runs() const {
    Index count = 1;
    for (const Index size : batch_) count *= size;
    return count;
  }

 private:
  friend class Operands;
  struct Array {
    std::string_view name;
    std::optional<ffi::AnyBuffer> buffer;
  };

  // A `Call` allocates nothing, so that it can find and free the adjoint after memory runs out.
  static constexpr Index kMostAxes = 16;
  static constexpr std::size_t kMostArrays = 256;

  ffi::Dictionary settings_;
  Index rank_;
  std::array<Index, kMostAxes> batch_;
  std::array<Array, kMostArrays> arrays_;  // the results come first
  std::size_t count_ = 0, results_;
};

// Copies of the arrays of several runs, with one run in each lane.
class Interleaved {
 public:
  virtual void* copy_of(std::string_view name) = 0;

 protected:
  ~Interleaved() = default;
};

class Operands {
 public:
  // If `lanes` is given, it supplies the arrays of `Lanes`. `prefix` goes before every name.
  Operands(const Call& call, Index run, Interleaved* lanes = nullptr, std::string_view prefix = "")
      : call_(call), run_(run), lanes_(lanes), prefix_(prefix) {}

  Operands adjoints() const { return {call_, run_, lanes_, "d_"}; }
  Index setting(std::string_view name) const { return call_.setting(name); }

  // Returns this run's part of the named array, or null if the call has no such array.
  template <typename T>
  T* get(std::string_view name) const {
    const ffi::AnyBuffer* buffer = find(name);
    if (!buffer) return nullptr;
    if (is_interleaved<T>())
      return static_cast<T*>(lanes_->copy_of(std::string(prefix_).append(name)));
    Index offset = 0, stride = bytes(*buffer), rest = run_;
    for (Index axis = call_.rank_ - 1; axis >= 0; --axis) {
      const Index size = buffer->dimensions()[axis];
      offset += rest % call_.batch_[axis] % size * stride;
      rest /= call_.batch_[axis];
      stride *= size;
    }
    char* data = static_cast<char*>(buffer->untyped_data()) + offset;
    if (reinterpret_cast<std::uintptr_t>(data) % alignof(T)) {
      throw std::runtime_error(std::string(name) + " is not aligned");
    }
    return reinterpret_cast<T*>(data);
  }

  // How many T the array holds, or 0.
  template <typename T>
  Index count(std::string_view name) const {
    const ffi::AnyBuffer* buffer = find(name);
    if (!buffer) return 0;
    const auto size = is_interleaved<T>() ? ffi::ByteWidth(buffer->element_type()) : sizeof(T);
    return bytes(*buffer) / static_cast<Index>(size);
  }

  // The length of the array's first axis after the batch axes, or 0 if there is no such array.
  Index length(std::string_view name) const {
    const ffi::AnyBuffer* buffer = find(name);
    return buffer ? buffer->dimensions()[call_.rank_] : 0;
  }

  template <typename T>
  Timeline<T> timeline(std::string_view name) const {
    const Index entries = length(name);
    if (!entries) return {};
    return {get<T>(name), entries, count<T>(name) / entries};
  }

 private:
  template <typename T>
  bool is_interleaved() const {
    return lanes_ && (std::is_same_v<T, Lanes<float>> || std::is_same_v<T, Lanes<double>>);
  }

  const ffi::AnyBuffer* find(std::string_view name) const {
    for (std::size_t n = 0; n < call_.count_; ++n) {
      const auto& array = call_.arrays_[n];
      if (array.name.size() == prefix_.size() + name.size() &&
          array.name.substr(prefix_.size()) == name &&
          array.name.substr(0, prefix_.size()) == prefix_) {
        return &*array.buffer;
      }
    }
    return nullptr;
  }

  Index bytes(const ffi::AnyBuffer& buffer) const {
    auto total = static_cast<Index>(ffi::ByteWidth(buffer.element_type()));
    const auto shape = buffer.dimensions();
    for (auto axis = static_cast<std::size_t>(call_.rank_); axis < shape.size(); ++axis) {
      total *= shape[axis];
    }
    return total;
  }

  const Call& call_;
  Index run_;
  Interleaved* lanes_;
  std::string_view prefix_;
};

}  // namespace unsim
