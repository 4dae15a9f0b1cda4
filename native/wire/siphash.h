// SipHash-2-4 is the keyed hash behind the flow table and every number that a peer must not guess.
#pragma once

#include <array>
#include <bit>

#include "wire/bytes.h"

namespace widetcp {

class SipHash {
 public:
  static constexpr size_t kKeyBytes = 16;

  explicit SipHash(const uint8_t* key) : k0_(loadLittleEndian(key, 8)), k1_(loadLittleEndian(key + 8, 8)) {}

  uint64_t operator()(const void* data, size_t length) const {
    const auto* bytes = static_cast<const uint8_t*>(data);
    State v{k0_ ^ 0x736f6d6570736575, k1_ ^ 0x646f72616e646f6d, k0_ ^ 0x6c7967656e657261,
            k1_ ^ 0x7465646279746573};
    size_t at = 0;
    for (; at + 8 <= length; at += 8) compress(v, loadLittleEndian(bytes + at, 8));
    compress(v, loadLittleEndian(bytes + at, length - at) | uint64_t{length} << 56);
    v[2] ^= 0xff;
    for (int i = 0; i < 4; i++) round(v);
    return v[0] ^ v[1] ^ v[2] ^ v[3];
  }

 private:
  using State = std::array<uint64_t, 4>;

  static uint64_t loadLittleEndian(const uint8_t* at, size_t length) {
    uint64_t word = 0;
    for (size_t i = 0; i < length; i++) word |= uint64_t{at[i]} << 8 * i;
    return word;
  }

  static void compress(State& v, uint64_t word) {
    v[3] ^= word;
    round(v);
    round(v);
    v[0] ^= word;
  }

  static void mix(uint64_t& total, uint64_t& rotated, int bits) {
    total += rotated;
    rotated = std::rotl(rotated, bits) ^ total;
  }

  static void round(State& v) {
    mix(v[0], v[1], 13);
    v[0] = std::rotl(v[0], 32);
    mix(v[2], v[3], 16);
    mix(v[0], v[3], 21);
    mix(v[2], v[1], 17);
    v[2] = std::rotl(v[2], 32);
  }

  uint64_t k0_;
  uint64_t k1_;
};

}  // namespace widetcp
