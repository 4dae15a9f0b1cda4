// Finds a flow's slot from its path. The hash is keyed, so a peer cannot choose collisions.
#pragma once

#include <unordered_map>

#include "wire/path.h"
#include "wire/siphash.h"

namespace widetcp {

struct Flow {
  uint32_t slot;
  // The batch that last saw this flow, and its latest event there.
  uint64_t batch = 0;
  uint32_t event = 0;
};

class FlowTable {
 public:
  explicit FlowTable(SipHash hash) : flows_(0, Hasher{hash}) {}

  void add(const Path& path, uint32_t slot) { flows_.insert_or_assign(path, Flow{slot}); }

  void remove(const Path& path) {
    last_ = nullptr;
    flows_.erase(path);
  }

  Flow* find(const Path& path) {
    // Packets come in trains, so most look-ups need no hash.
    if (last_ == nullptr || last_->first != path) {
      const auto found = flows_.find(path);
      if (found == flows_.end()) return nullptr;
      last_ = &*found;
    }
    return &last_->second;
  }

  auto begin() const { return flows_.begin(); }
  auto end() const { return flows_.end(); }

 private:
  struct Hasher {
    SipHash hash;
    size_t operator()(const Path& path) const { return hash(&path, sizeof path); }
  };

  std::unordered_map<Path, Flow, Hasher> flows_;
  std::pair<const Path, Flow>* last_ = nullptr;
};

}  // namespace widetcp
