// Prints the name of each checksum implementation that matches the scalar reference at every length and
// alignment.
#include "wire/checksum.h"

#include <cstdio>
#include <random>

using widetcp::Bytes;

namespace {

bool matches(const widetcp::SumImplementation& implementation, const std::vector<uint8_t>& data) {
  const auto reference = widetcp::sumImplementations().front().sum;
  const auto agrees = [&](size_t offset, size_t length) {
    // The copy ends where the range does, so that the sanitizer sees any read past it.
    const std::vector<uint8_t> copy(data.data(), data.data() + offset + length);
    const Bytes range = Bytes(copy).subspan(offset);
    return implementation.sum(range) == reference(range);
  };
  for (size_t offset = 0; offset < 64; offset++) {
    for (size_t length = 0; length <= 1600; length++) {
      if (!agrees(offset, length)) return false;
    }
  }
  for (size_t length = 1601; length <= 65535; length++) {
    if (!agrees(length % 61, length)) return false;
  }
  return agrees(0, data.size());
}

}  // namespace

int main() {
  // These bytes are the example in RFC 1071 3.
  const std::vector<uint8_t> example{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7};
  const auto implementations = widetcp::sumImplementations();
  if (implementations.front().sum(example) != 0xddf2 || widetcp::sum(example) != 0xddf2) return 1;

  std::vector<uint8_t> noise(1 << 20);
  std::minstd_rand random(1);
  for (uint8_t& byte : noise) byte = static_cast<uint8_t>(random() >> 8);
  // Bytes of all ones cause the most carries.
  const std::vector<uint8_t> ones(noise.size(), 0xff);
  for (const auto& implementation : std::span(implementations).subspan(1)) {
    if (!matches(implementation, noise) || !matches(implementation, ones)) return 1;
    std::puts(implementation.name);
  }
  return 0;
}
