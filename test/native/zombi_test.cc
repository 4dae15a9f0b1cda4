// Prints "sound" if ZOMBI's properties hold at every short length and the longest, from no zeros to all
// zeros.
#include <cstdio>
#include <random>

#include "zombi_properties.h"

int main() {
  std::minstd_rand random(1);
  const auto holds = [&](size_t length) {
    for (const unsigned zerosIn256 : {0, 16, 128, 250, 256}) {
      std::vector<uint8_t> content(length);
      for (uint8_t& byte : content) byte = (random() >> 8) % 256 < zerosIn256 ? 0 : 1 + (random() >> 8) % 255;
      if (!widetcp::zombiIsSound(content)) return false;
    }
    return true;
  };
  for (size_t length = 4; length <= 1600; length++) {
    if (!holds(length)) return 1;
  }
  for (size_t length = 65500; length <= 65531; length++) {
    if (!holds(length)) return 1;
  }
  std::puts("sound");
  return 0;
}
