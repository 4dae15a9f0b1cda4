// These functions read JavaScript arguments as C++ values. They check no types, because only lib/engine
// calls the addon. A span points into the typed array, which TypeScript must keep alive.
#pragma once

#include <napi.h>

#include <span>

namespace widetcp {
namespace {

template <typename Element>
std::span<Element> elementsOf(Napi::Value value) {
  auto array = value.As<Napi::TypedArrayOf<Element>>();
  return {array.Data(), array.ElementLength()};
}

// TypeScript reads shared words as signed, so that V8 can keep them as small integers. C++ reads them as
// unsigned, so that sequence arithmetic wraps.
inline std::span<uint32_t> wordsOf(Napi::Value value) {
  const auto words = elementsOf<int32_t>(value);
  return {reinterpret_cast<uint32_t*>(words.data()), words.size()};
}

inline uint32_t uint32Of(Napi::Value value) { return value.As<Napi::Number>().Uint32Value(); }

}  // namespace
}  // namespace widetcp
