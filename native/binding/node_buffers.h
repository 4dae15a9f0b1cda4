// NodeBuffers keeps a few Node.js Buffers for a link to read packets into. One that turns out to hold a large
// payload goes to the application as it is, and is replaced.
#pragma once

#include <node_api.h>

#include "binding/malloc_trim.h"
#include "link/socket_link.h"

namespace widetcp {

class NodeBuffers final : public PacketBuffers {
 public:
  struct Taken {
    napi_value buffer = nullptr;
    const uint8_t* start = nullptr;
  };

  explicit NodeBuffers(napi_env env) : env_(env) {}

  std::span<uint8_t> at(size_t index) override {
    Entry& entry = entries_[index];
    if (entry.reference != nullptr) return entry.bytes;
    raiseTrimThresholdFor(Capacity::SlotBytes);
    void* data = nullptr;
    napi_value buffer = nullptr;
    if (napi_create_buffer(env_, Capacity::SlotBytes, &data, &buffer) == napi_ok &&
        napi_create_reference(env_, buffer, 1, &entry.reference) == napi_ok) {
      entry.bytes = {static_cast<uint8_t*>(data), Capacity::SlotBytes};
    }
    return entry.bytes;
  }

  // Gives up the buffer that holds `byte`, if one does.
  Taken take(const uint8_t* byte) {
    for (Entry& entry : entries_) {
      Taken taken{nullptr, entry.bytes.data()};
      if (reinterpret_cast<uintptr_t>(byte) - reinterpret_cast<uintptr_t>(taken.start) >= entry.bytes.size())
        continue;
      napi_get_reference_value(env_, entry.reference, &taken.buffer);
      release(entry);
      return taken;
    }
    return {};
  }

  void clear() {
    for (Entry& entry : entries_) release(entry);
  }

 private:
  struct Entry {
    napi_ref reference = nullptr;
    std::span<uint8_t> bytes;
  };

  void release(Entry& entry) {
    if (entry.reference != nullptr) napi_delete_reference(env_, entry.reference);
    entry = {};
  }

  napi_env env_;
  std::array<Entry, kCount> entries_;
};

}  // namespace widetcp
