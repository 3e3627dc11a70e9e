/* The multiply-add kernels, and the choice among them at run time.
 *
 * Each is compiled for its own instruction set through a function attribute, so one binary runs on any CPU
 * of its architecture. All but GFNI split a byte into nibbles and look both up with a byte shuffle.
 */
#include <string.h>

#include "field.h"

#if defined(MWNC_SIMDE) /* The checks run the x86 kernels, emulated, on CPUs that lack them. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>
#define X86
#define USES(features)
#define CPU_HAS(feature) true
#elif defined(__x86_64__)
#include <immintrin.h>
#define X86
#define USES(features) __attribute__((target(features)))
#define CPU_HAS(feature) __builtin_cpu_supports(feature)
#elif defined(__aarch64__)
#include <arm_neon.h>
#define NEON
#endif

/* Left alone, GCC loads a vector once for each nibble, and the loads are what limits the loop. */
#if defined(X86) && !defined(MWNC_SIMDE) && !defined(__clang__)
#define KEEP_IN_REGISTER(x) __asm__("" : "+v"(x))
#else
#define KEEP_IN_REGISTER(x) (void)0
#endif

/* Sums stay in registers only if their loops are unrolled whole, which Clang does not take GCC's pragma for. */
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif

static void scalar(uint8_t *out, const uint8_t *const *rows, const uint8_t *factors, size_t count,
                   size_t size) {
    for (size_t at = 0; at < size; at += GF_VECTOR) {
        uint8_t sums[GF_VECTOR] = {0};
        size_t length = size - at < GF_VECTOR ? size - at : GF_VECTOR;
        for (size_t i = 0; i < count; i++) {
            const uint8_t *times = gf_product[factors[i]], *row = rows[i] + at;
            for (size_t j = 0; j < length; j++) sums[j] ^= times[row[j]];
        }
        memcpy(out + at, sums, length);
    }
}

#ifdef X86
#define NIBBLE_TABLE(factor, half) _mm_load_si128((const __m128i *)gf_nibbles[factor][half])

USES("ssse3") static inline __m128i ssse3_step(__m128i sum, __m128i x, uint8_t factor) {
    __m128i mask = _mm_set1_epi8(0x0F);
    __m128i low = _mm_shuffle_epi8(NIBBLE_TABLE(factor, 0), x & mask);
    __m128i high = _mm_shuffle_epi8(NIBBLE_TABLE(factor, 1), _mm_srli_epi64(x, 4) & mask);
    return sum ^ low ^ high;
}
#define KERNEL ssse3
#define TARGET USES("ssse3")
#define VECTOR __m128i
#define MULTIPLY_ADD ssse3_step
#define NARROWER scalar
#include "kernel_loop.h"

USES("avx2") static inline __m256i avx2_step(__m256i sum, __m256i x, uint8_t factor) {
    __m256i mask = _mm256_set1_epi8(0x0F);
    __m256i low = _mm256_broadcastsi128_si256(NIBBLE_TABLE(factor, 0));
    __m256i high = _mm256_broadcastsi128_si256(NIBBLE_TABLE(factor, 1));
    return sum ^ _mm256_shuffle_epi8(low, x & mask) ^ _mm256_shuffle_epi8(high, _mm256_srli_epi64(x, 4) & mask);
}
#define KERNEL avx2
#define TARGET USES("avx2")
#define VECTOR __m256i
#define MULTIPLY_ADD avx2_step
#define NARROWER ssse3
#include "kernel_loop.h"

USES("avx512bw") static inline __m512i avx512_step(__m512i sum, __m512i x, uint8_t factor) {
    __m512i mask = _mm512_set1_epi8(0x0F);
    __m512i low = _mm512_shuffle_epi8(_mm512_broadcast_i32x4(NIBBLE_TABLE(factor, 0)), x & mask);
    __m512i high =
        _mm512_shuffle_epi8(_mm512_broadcast_i32x4(NIBBLE_TABLE(factor, 1)), _mm512_srli_epi64(x, 4) & mask);
    return _mm512_ternarylogic_epi64(sum, low, high, 0x96); /* the three-way exclusive or */
}
#define KERNEL avx512
#define TARGET USES("avx512bw")
#define VECTOR __m512i
#define MULTIPLY_ADD avx512_step
#define NARROWER avx2
#include "kernel_loop.h"

/* GFNI's own multiplication is fixed to the AES polynomial; its affine transform serves any. */
#define KERNEL gfni_avx2
#define TARGET USES("gfni,avx2")
#define VECTOR __m256i
#define MULTIPLY_ADD(sum, x, factor) \
    (sum ^ _mm256_gf2p8affine_epi64_epi8(x, _mm256_set1_epi64x((int64_t)gf_matrices[factor]), 0))
#define NARROWER ssse3
#include "kernel_loop.h"

#define KERNEL gfni_avx512
#define TARGET USES("gfni,avx512bw")
#define VECTOR __m512i
#define MULTIPLY_ADD(sum, x, factor) \
    (sum ^ _mm512_gf2p8affine_epi64_epi8(x, _mm512_set1_epi64((int64_t)gf_matrices[factor]), 0))
#define NARROWER gfni_avx2
#include "kernel_loop.h"
#endif

#ifdef NEON
static inline uint8x16_t neon_step(uint8x16_t sum, uint8x16_t x, uint8_t factor) {
    uint8x16_t low = vqtbl1q_u8(vld1q_u8(gf_nibbles[factor][0]), x & vdupq_n_u8(0x0F));
    uint8x16_t high = vqtbl1q_u8(vld1q_u8(gf_nibbles[factor][1]), vshrq_n_u8(x, 4));
    return sum ^ low ^ high;
}
#define KERNEL neon
#define TARGET
#define VECTOR uint8x16_t
#define MULTIPLY_ADD neon_step
#define NARROWER scalar
#include "kernel_loop.h"
#endif

gf_kernel gf_kernels[8];
gf_kernel gf_active;

void gf_find_kernels(void) {
    gf_kernel *next = gf_kernels;
#ifdef X86
    if (CPU_HAS("gfni") && CPU_HAS("avx512bw"))
        *next++ = (gf_kernel){"gfni-avx512", gfni_avx512, gfni_avx512_group};
    if (CPU_HAS("gfni") && CPU_HAS("avx2")) *next++ = (gf_kernel){"gfni-avx2", gfni_avx2, gfni_avx2_group};
    if (CPU_HAS("avx512bw")) *next++ = (gf_kernel){"avx512", avx512, avx512_group};
    if (CPU_HAS("avx2")) *next++ = (gf_kernel){"avx2", avx2, avx2_group};
    if (CPU_HAS("ssse3")) *next++ = (gf_kernel){"ssse3", ssse3, ssse3_group};
#endif
#ifdef NEON
    *next++ = (gf_kernel){"neon", neon, neon_group};
#endif
    *next = (gf_kernel){"scalar", scalar, NULL};
}
