// Prints the name of each checksum kernel that matches the scalar reference at every length and alignment.
#include "wire/checksum.h"

#include <cstdio>
#include <random>

using widetcp::Bytes;

namespace {

bool matches(const widetcp::SumKernel& kernel, const std::vector<uint8_t>& data) {
  const auto reference = widetcp::sumKernels().front().sum;
  const auto agrees = [&](size_t offset, size_t length) {
    // A copy that ends with the range, so that the sanitizer sees any read past it.
    const std::vector<uint8_t> copy(data.data(), data.data() + offset + length);
    const Bytes range = Bytes(copy).subspan(offset);
    return kernel.sum(range) == reference(range);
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
  // The example of RFC 1071 3.
  const std::vector<uint8_t> example{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7};
  const auto kernels = widetcp::sumKernels();
  if (kernels.front().sum(example) != 0xddf2 || widetcp::sum(example) != 0xddf2) return 1;

  std::vector<uint8_t> noise(1 << 20);
  std::minstd_rand random(1);
  for (uint8_t& byte : noise) byte = static_cast<uint8_t>(random() >> 8);
  // All ones carries the most.
  const std::vector<uint8_t> ones(noise.size(), 0xff);
  for (const auto& kernel : std::span(kernels).subspan(1)) {
    if (!matches(kernel, noise) || !matches(kernel, ones)) return 1;
    std::puts(kernel.name);
  }
  return 0;
}
