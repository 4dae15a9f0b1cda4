// The flows of a shared port are divided into buckets by their remote port, so that a socket filter can tell
// whose they may be.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

namespace widetcp {

constexpr size_t kBuckets = 256;
// Clients often number their ports in even steps. Multiplying by the golden ratio spreads any such run.
constexpr uint32_t kBucketMultiplier = 0x9e3779b1;
constexpr uint32_t kBucketShift = 24;

inline size_t bucketOf(uint16_t remotePort) { return remotePort * kBucketMultiplier >> kBucketShift; }

struct BucketSet {
  static constexpr size_t kWords = kBuckets / 32;

  static uint32_t bitOf(size_t bucket) { return 1U << bucket % 32; }

  bool has(size_t bucket) const { return (words[bucket / 32] & bitOf(bucket)) != 0; }
  void add(size_t bucket) { words[bucket / 32] |= bitOf(bucket); }
  void add(const BucketSet& other) {
    for (size_t i = 0; i < kWords; i++) words[i] |= other.words[i];
  }

  bool operator==(const BucketSet&) const = default;

  std::array<uint32_t, kWords> words{};
};

}  // namespace widetcp
