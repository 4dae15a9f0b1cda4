// C++ and TypeScript exchange data through these typed arrays, which TypeScript owns. lib/engine/layout.ts
// describes their rows.
#pragma once

#include <vector>

#include "layout.h"
#include "wire/bytes.h"

namespace widetcp {

struct Shared {
  std::span<double> counters;
  std::span<uint32_t> flows;
  std::span<uint32_t> events;
  std::span<uint32_t> marks;
  std::span<uint32_t> commands;
  std::span<uint32_t> reserved;
  std::span<uint32_t> scratch;
  std::span<uint8_t> commandOptions;
  std::span<uint8_t> receiveArea;
  std::vector<Bytes> blocks;
  // These are the application's own buffers, and are valid only during one call of `transmit`.
  std::vector<Bytes> borrowed;
};

// This value marks a missing index. TypeScript reads it as -1.
constexpr uint32_t kNone = 0xffffffff;

}  // namespace widetcp
