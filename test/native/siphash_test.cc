// Prints the SipHash of the bytes 0, 1, 2 ... at each length below 64, under the key 0, 1, 2 ...
#include "wire/siphash.h"

#include <cinttypes>
#include <cstdio>
#include <numeric>

int main() {
  std::array<uint8_t, 64> bytes{};
  std::iota(bytes.begin(), bytes.end(), 0);
  const widetcp::SipHash hash(bytes.data());
  for (size_t length = 0; length < bytes.size(); length++) {
    std::printf("%016" PRIX64 "\n", __builtin_bswap64(hash(bytes.data(), length)));
  }
  return 0;
}
