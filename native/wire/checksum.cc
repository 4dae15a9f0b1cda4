#include "wire/checksum.h"

#include <bit>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#include <sys/auxv.h>
#endif

namespace widetcp {
namespace {

uint16_t sumScalar(Bytes bytes) {
  uint64_t total = 0;
  size_t at = 0;
  for (; at + 2 <= bytes.size(); at += 2) total += load16(&bytes[at]);
  if (at < bytes.size()) total += uint64_t{bytes[at]} << 8;
  return fold(total);
}

// The vector implementations add words in the processor's byte order, and swap only the result (RFC 1071
// 2(B)).
template <size_t Lanes>
uint16_t finishLanes(const std::array<uint32_t, Lanes>& lanes, Bytes tail) {
  uint64_t total = 0;
  for (uint32_t lane : lanes) total += lane;
  uint16_t head = fold(total);
  if constexpr (std::endian::native == std::endian::little) head = __builtin_bswap16(head);
  return fold(uint64_t{head} + sumScalar(tail));
}

#if defined(__x86_64__)
__attribute__((target("avx2"))) uint16_t sumAvx2(Bytes bytes) {
  const __m256i lowHalf = _mm256_set1_epi32(0xffff);
  __m256i low = _mm256_setzero_si256();
  __m256i high = low;
  size_t at = 0;
  for (; at + 32 <= bytes.size(); at += 32) {
    const __m256i words = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(&bytes[at]));
    low = _mm256_add_epi32(low, _mm256_and_si256(words, lowHalf));
    high = _mm256_add_epi32(high, _mm256_srli_epi32(words, 16));
  }
  std::array<uint32_t, 8> lanes;
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(lanes.data()), _mm256_add_epi32(low, high));
  return finishLanes(lanes, bytes.subspan(at));
}
#elif defined(__aarch64__)
uint16_t sumNeon(Bytes bytes) {
  uint32x4_t first = vdupq_n_u32(0);
  uint32x4_t second = first;
  size_t at = 0;
  for (; at + 32 <= bytes.size(); at += 32) {
    first = vpadalq_u16(first, vreinterpretq_u16_u8(vld1q_u8(&bytes[at])));
    second = vpadalq_u16(second, vreinterpretq_u16_u8(vld1q_u8(&bytes[at + 16])));
  }
  std::array<uint32_t, 8> lanes;
  vst1q_u32(lanes.data(), first);
  vst1q_u32(lanes.data() + 4, second);
  return finishLanes(lanes, bytes.subspan(at));
}
#endif

const auto fastestSum = sumImplementations().back().sum;

}  // namespace

std::vector<SumImplementation> sumImplementations() {
  std::vector<SumImplementation> implementations{{"scalar", sumScalar}};
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2")) implementations.push_back({"avx2", sumAvx2});
#elif defined(__aarch64__)
  if ((getauxval(AT_HWCAP) & HWCAP_ASIMD) != 0) implementations.push_back({"neon", sumNeon});
#endif
  return implementations;
}

uint16_t sum(Bytes bytes) { return fastestSum(bytes); }

}  // namespace widetcp
