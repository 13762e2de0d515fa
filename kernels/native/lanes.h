// Vector registers, whose lanes hold a row of destinations or else the runs of a batch.
//
// In the link model and the node model, `Real` is a number or `Lanes` of them, one for each run.
// That code chooses with `?:` on a `Flag`, and branches only to skip what no run needs.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace unsim {

using Index = std::int64_t;

// The caller pads every row to a multiple of 32 bytes, which suits both vector widths.
#ifdef __AVX2__
inline constexpr int kVectorBytes = 32;
#else
inline constexpr int kVectorBytes = 16;
#endif

template <typename T, int Bytes = kVectorBytes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(Bytes)));
};

template <typename Real>
using Lanes = typename VectorOf<Real>::Type;

// An integer as wide as Real. A comparison of Lanes gives Lanes of these.
template <typename Real>
using Word = std::conditional_t<sizeof(Real) == 4, std::int32_t, std::int64_t>;

template <typename Real>
using Mask = Lanes<Word<Real>>;

template <typename Real>
inline constexpr int kLanes = kVectorBytes / sizeof(Real);

template <typename Real>
inline constexpr bool kIsSingle = std::is_arithmetic_v<Real>;

template <typename Real, bool = kIsSingle<Real>>
struct ScalarOf {
  using Type = Real;
};

template <typename Real>
struct ScalarOf<Real, false> {
  using Type = std::decay_t<decltype(std::declval<Real>()[0])>;
};

template <typename Real>
using Scalar = typename ScalarOf<Real>::Type;

template <typename Real>
using Flag = std::conditional_t<kIsSingle<Real>, bool, Mask<Scalar<Real>>>;

template <typename Real>
inline constexpr auto kInfinity = std::numeric_limits<Scalar<Real>>::infinity();
template <typename Real>
inline constexpr auto kEpsilon = std::numeric_limits<Scalar<Real>>::epsilon();

template <typename To, typename From>
To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <typename Real>
Real same(Scalar<Real> value) {
  return value - Real{};
}

template <typename Real>
Lanes<Real> all(Real value) {
  return same<Lanes<Real>>(value);
}

template <typename Real>
Flag<Real> flag(bool value) {
  return same<Real>(value) > 0;
}

// `value` where `holds`, and 0 elsewhere.
template <typename Real>
Real only(Flag<Real> holds, Real value) {
  return holds ? value : Real{};
}

template <typename Real>
Real magnitude(Real value) {
  if constexpr (kIsSingle<Real>) {
    return std::abs(value);
  } else {
    return bits_as<Real>(bits_as<Flag<Real>>(value) &
                         std::numeric_limits<Word<Scalar<Real>>>::max());
  }
}

template <typename V>
V lesser(V a, V b) {
  return b < a ? b : a;
}

template <typename V>
V greater(V a, V b) {
  return b > a ? b : a;
}

inline bool any(bool holds) { return holds; }

template <typename V>
bool any(V mask) {
#ifdef __AVX2__
  return _mm256_movemask_epi8(bits_as<__m256i>(mask)) != 0;
#else
  const auto words = bits_as<Lanes<std::int64_t>>(mask);
  std::int64_t found = 0;
  for (int k = 0; k < kLanes<std::int64_t>; ++k) found |= words[k];
  return found != 0;
#endif
}

template <typename Real>
Real sum(Lanes<Real> values) {
  typename VectorOf<Real, 16>::Type parts[kVectorBytes / 16];
  std::memcpy(parts, &values, sizeof values);
  auto part = parts[0];
  if constexpr (kVectorBytes == 32) part += parts[1];
  if constexpr (sizeof(Real) == 4) return (part[0] + part[2]) + (part[1] + part[3]);
  return part[0] + part[1];
}

template <typename Real>
Real dot(const Lanes<Real>* a, const Lanes<Real>* b, Index vectors) {
  Lanes<Real> total{};
  for (Index v = 0; v < vectors; ++v) total += a[v] * b[v];
  return sum<Real>(total);
}

// One destination of a row.
template <typename Real>
Real& column(Lanes<Real>* row, Index destination) {
  return reinterpret_cast<Real*>(row)[destination];
}

// The numbers of the destinations in vector `v` of a row.
template <typename Real>
Mask<Real> destinations_of(Index v) {
  Mask<Real> numbers{};
  for (int k = 0; k < kLanes<Real>; ++k) numbers[k] = k;
  return numbers + static_cast<Word<Real>>(v * kLanes<Real>);
}

// Computes e^x for x <= 0 within two units in the last place, or 0 where it would underflow.
template <typename Real>
Lanes<Real> exp_of_negative(Lanes<Real> x) {
  constexpr bool kSingle = sizeof(Real) == 4;
  constexpr int kDigits = std::numeric_limits<Real>::digits - 1;
  constexpr Real kLowest = kSingle ? -87 : -708;
  // Adding this constant rounds to an integer, which is then in the mantissa's lowest bits.
  constexpr Real kRound = Real(1.5) * Real(Index{1} << kDigits);
  // ln 2 is split in two parts, so that an integer multiple of the first part is exact.
  constexpr Real kHigh = Real(0.693145751953125), kLow = Real(1.42860682030941723212e-6);

  const Lanes<Real> bounded = greater(x, all(kLowest));
  const Lanes<Real> shifted = bounded * Real(1.44269504088896340736) + kRound;
  const Lanes<Real> doublings = shifted - kRound;
  const Lanes<Real> rest = bounded - doublings * kHigh - doublings * kLow;

  constexpr int kTerms = kSingle ? 7 : 13;
  double coefficient = 1;
  for (int n = 2; n <= kTerms; ++n) coefficient /= n;
  Lanes<Real> series = all(Real(coefficient));
#pragma GCC unroll 16
  for (int n = kTerms; n > 0; --n) series = series * rest + Real(coefficient *= n);

  const Mask<Real> exponent = bits_as<Mask<Real>>(shifted) - bits_as<Word<Real>>(kRound) +
                              (std::numeric_limits<Real>::max_exponent - 1);
  return x < kLowest ? Lanes<Real>{} : series * bits_as<Lanes<Real>>(exponent << kDigits);
}

}  // namespace unsim
