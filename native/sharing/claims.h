// Each member of a group claims its flows in a hash table in the group's file, so that the others leave them
// alone. Only the owner writes its table. An entry never moves, so the others can read without a lock.
#pragma once

#include <span>

#include "sharing/group.h"

namespace widetcp {

class Claims {
 public:
  explicit Claims(const Group& group) : group_(group) {}
  Claims(const Claims&) = delete;
  ~Claims() { discard(table_); }

  void add(const Path& path);
  void remove(const Path& path);
  // Returns another member that has claimed `path`, or `kNobody`. The search begins at the member `first`.
  size_t holderOf(const Path& path, size_t first = 0) const;
  // Returns true if `path` may be a flow that another member had no memory to claim.
  bool mayBeUnclaimed(const Path& path) const;

  // These are the buckets in which we have flows.
  const BucketSet& occupied() const { return occupied_; }

 private:
  // A hash may be anywhere in the line that its low bits select. Zero marks a free place.
  using Line = std::array<uint64_t, 16>;

  static off_t offsetOf(size_t member, size_t lines);
  static bool insert(std::span<Line> table, uint64_t hash);
  uint64_t hashOf(const Path& path) const;
  bool holds(size_t member, uint64_t hash) const;
  bool grow();
  void discard(std::span<Line> table) const;

  const Group& group_;
  size_t self_ = kNobody;
  std::span<Line> table_;
  std::array<uint32_t, kBuckets> flowsIn_{};
  BucketSet occupied_;
  size_t unclaimed_ = 0;
};

}  // namespace widetcp
