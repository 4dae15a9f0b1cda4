#include "sharing/claims.h"

#include <fcntl.h>
#include <sys/mman.h>

#include <algorithm>

namespace widetcp {
namespace {

// The first table fills one page of the largest size that Linux has, and the last holds millions of flows.
constexpr size_t kFewestLines = 512;
constexpr size_t kMostLines = size_t{1} << 20;

}  // namespace

// The file is sparse. Each size of table has its own place, so a table can be read while its successor is
// being filled.
off_t Claims::offsetOf(size_t member, size_t lines) {
  return static_cast<off_t>(uint64_t{sizeof(Line)} * (2 * kMostLines * (member + 1) + lines));
}

uint64_t Claims::hashOf(const Path& path) const {
  return SipHash(group_.hashKey().data())(&path, sizeof path) | uint64_t{1} << 63;
}

bool Claims::insert(std::span<Line> table, uint64_t hash) {
  if (table.empty()) return false;
  Line& line = table[hash % table.size()];
  auto* const place = std::ranges::find(line, 0);
  if (place != line.end()) *place = hash;
  return place != line.end();
}

void Claims::add(const Path& path) {
  self_ = group_.self();
  Member& row = group_.member(self_);
  const uint64_t hash = hashOf(path);
  while (!insert(table_, hash)) {
    if (grow()) continue;
    unclaimed_++;
    row.hasUnclaimedFlows = 1;
    break;
  }
  const size_t bucket = bucketOf(path.remotePort());
  if (flowsIn_[bucket]++ > 0) return;
  occupied_.add(bucket);
  row.occupied.words[bucket / 32] = occupied_.words[bucket / 32];
}

void Claims::remove(const Path& path) {
  const size_t bucket = bucketOf(path.remotePort());
  if (flowsIn_[bucket] == 0) return;
  Member& row = group_.member(self_);
  const uint64_t hash = hashOf(path);
  const std::span<uint64_t> line = table_.empty() ? std::span<uint64_t>() : table_[hash % table_.size()];
  if (const auto place = std::ranges::find(line, hash); place != line.end()) {
    *place = 0;
  } else if (unclaimed_ > 0 && --unclaimed_ == 0) {
    row.hasUnclaimedFlows = 0;
  }
  if (--flowsIn_[bucket] > 0) return;
  occupied_.words[bucket / 32] &= ~BucketSet::bitOf(bucket);
  row.occupied.words[bucket / 32] = occupied_.words[bucket / 32];
}

size_t Claims::holderOf(const Path& path, size_t first) const {
  const size_t bucket = bucketOf(path.remotePort());
  const size_t rows = group_.rows();
  for (size_t step = 0; step < rows; step++) {
    const size_t other = (first + step) % rows;
    if (group_.isOther(other) && group_.member(other).occupied.has(bucket) && holds(other, hashOf(path)))
      return other;
  }
  return kNobody;
}

bool Claims::mayBeUnclaimed(const Path& path) const {
  for (size_t other = 0; other < group_.rows(); other++) {
    const Member& row = group_.member(other);
    if (group_.isOther(other) && row.hasUnclaimedFlows != 0 && row.occupied.has(bucketOf(path.remotePort())))
      return true;
  }
  return false;
}

bool Claims::holds(size_t member, uint64_t hash) const {
  const std::atomic<uint32_t>& published = group_.member(member).claimLines;
  // If the table has grown meanwhile, the one that was read may have been discarded.
  for (size_t lines = 0; lines != published;) {
    lines = published;
    Line line{};
    const auto at = static_cast<off_t>(lines == 0 ? 0 : hash % lines * sizeof line);
    if (lines != 0 && pread(group_.fd(), &line, sizeof line, offsetOf(member, lines) + at) > 0 &&
        std::ranges::find(line, hash) != line.end()) {
      return true;
    }
  }
  return false;
}

bool Claims::grow() {
  const size_t lines = std::max(kFewestLines, 2 * table_.size());
  const size_t bytes = lines * sizeof(Line);
  const off_t offset = offsetOf(self_, lines);
  if (lines > kMostLines || posix_fallocate(group_.fd(), offset, static_cast<off_t>(bytes)) != 0)
    return false;
  void* mapped = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, group_.fd(), offset);
  if (mapped == MAP_FAILED) return false;
  const std::span<Line> table(static_cast<Line*>(mapped), lines);
  // A member that was killed may have left its claims here.
  std::ranges::fill(table, Line{});
  for (const Line& line : table_) {
    for (const uint64_t hash : line) {
      if (hash != 0) insert(table, hash);
    }
  }
  group_.member(self_).claimLines = static_cast<uint32_t>(lines);
  discard(std::exchange(table_, table));
  return true;
}

void Claims::discard(std::span<Line> table) const {
  if (table.empty()) return;
  munmap(table.data(), table.size_bytes());
  fallocate(group_.fd(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offsetOf(self_, table.size()),
            static_cast<off_t>(table.size_bytes()));
}

}  // namespace widetcp
