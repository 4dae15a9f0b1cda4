// These properties of ZOMBI must hold for any bytes. The unit test and the fuzz target share them.
#pragma once

#include <vector>

#include "wire/zombi.h"

namespace widetcp {

// Returns true if a frame with `content` after its ZOMBI field encodes without a second marker and decodes to
// itself, in both the vector and the scalar version.
inline bool zombiIsSound(const std::vector<uint8_t>& content) {
  std::vector<uint8_t> plain{0, 0, 0, static_cast<uint8_t>(content.size() / 2 % 2)};
  plain.insert(plain.end(), content.begin(), content.end());
  std::vector<uint8_t> vector = plain;
  std::vector<uint8_t> scalar = plain;
  zombiEncode(vector);
  zombiEncodeScalar(scalar);
  if (vector != scalar) return false;
  for (size_t at = 2; at + 1 < vector.size(); at += 2) {
    if (load16(&vector[at]) == 0) return false;
  }
  return zombiDecode(vector) && zombiDecodeScalar(scalar) && vector == plain && scalar == plain;
}

// Returns true if the vector and scalar decoders agree on a frame, which may be garbage.
inline bool zombiDecodersAgree(const std::vector<uint8_t>& frame) {
  if (frame.size() < 4) return true;
  std::vector<uint8_t> vector = frame;
  std::vector<uint8_t> scalar = frame;
  const bool isWhole = zombiDecode(vector);
  return isWhole == zombiDecodeScalar(scalar) && (!isWhole || vector == scalar);
}

}  // namespace widetcp
