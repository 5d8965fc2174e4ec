/* Standard normal draws: SplitMix64 through a ziggurat. fmus/toolchain/noise.py gives the same stream. */

#include "ziggurat.h"

#define GAMMA 0x9E3779B97F4A7C15u

typedef uint64_t Stream;

#define MIX(word)                                       \
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9u, \
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBu, word ^= word >> 31

INLINE uint64_t scramble(uint64_t word) {
    word += GAMMA;
    MIX(word);
    return word;
}

/* In (0, 1]. */
INLINE double uniform(uint64_t word) { return (double)(int64_t)((word >> 11) + 1) * 0x1p-53; }

/* A point across the layer that the word's low byte picks. */
INLINE double abscissa(uint64_t word) {
    return (double)((int64_t)word >> 11) * 0x1p-52 * layer_edges[word & 255];
}

static Stream open_stream(double seed, uint64_t name_hash) {
    return scramble(scramble((uint64_t)(int64_t)seed) ^ name_hash);
}

static double tail_draw(uint64_t word) {
    for (;;) {
        word = scramble(word);
        double excess = -log(uniform(word)) / TAIL_START;
        word = scramble(word);
        if (-2 * log(uniform(word)) > excess * excess) return TAIL_START + excess;
    }
}

/* The one draw in seventy that falls outside the part of its layer that is wholly under the bell. */
RARE double edge_draw(uint64_t word) {
    for (;;) {
        unsigned layer = word & 255;
        double x = abscissa(word), low = layer_heights[layer], high = layer_heights[layer + 1];
        if (fabs(x) < layer_edges[layer + 1]) return x;
        if (layer == 0) return copysign(tail_draw(word), x);
        word = scramble(word);
        if (low + uniform(word) * (high - low) < exp(-0.5 * x * x)) return x;
        word = scramble(word);
    }
}

/* AVX-512 multiplies and converts 64-bit words. The equations are no quicker with it. */
#ifdef WORDS_IN_AVX512
#define DRAWING __attribute__((target("avx512dq,avx512vl")))
#else
#define DRAWING
#endif

#if defined(__clang__) && defined(__AVX2__)
typedef uint64_t FourWords __attribute__((ext_vector_type(4)));
typedef int64_t FourSigned __attribute__((ext_vector_type(4)));
typedef double FourReals __attribute__((ext_vector_type(4)));
typedef double TwoReals __attribute__((ext_vector_type(2), aligned(8), may_alias));

/* Up to 64 draws, four at a time, so `draws` must have room for three more. */
DRAWING INLINE void draw_some(Stream position, double *draws, int count) {
    FourWords words[16], next = position + (FourWords){1, 2, 3, 4} * GAMMA;
    for (int k = 0; 4 * k < count; k++, next += 4 * GAMMA) words[k] = next, MIX(words[k]);
    uint64_t outside = 0;
    for (int k = 0; 4 * k < count; k++) {
#ifdef WORDS_IN_AVX512
        FourReals across = __builtin_convertvector((FourSigned)words[k] >> 11, FourReals) * 0x1p-52;
#else
        /* AVX2 converts no 64-bit integer, so its halves are laid into the fractions of reals. */
        FourReals high = (FourReals)((words[k] >> 32) ^ 0x4140000080000000u) - (0x1p21 + 1);
        FourReals low = (FourReals)((words[k] & 0xfffff800u) | 0x3f40000000000000u) - 0x1p-11;
        FourReals across = high + low;
#endif
#define EDGES(lane) *(const TwoReals *)(layer_edges + ((volatile uint8_t *)(words + k))[8 * lane])
        FourReals even = __builtin_shufflevector(EDGES(0), EDGES(2), 0, 1, 2, 3);
        FourReals odd = __builtin_shufflevector(EDGES(1), EDGES(3), 0, 1, 2, 3);
        FourReals x = across * __builtin_shufflevector(even, odd, 0, 4, 2, 6);
        FourReals inner = __builtin_shufflevector(even, odd, 1, 5, 3, 7);
        memcpy(draws + 4 * k, &x, sizeof x);
        FourReals beyond = (FourReals)(__builtin_elementwise_abs(x) >= inner);
        outside |= (uint64_t)__builtin_ia32_movmskpd256(beyond) << 4 * k;
    }
    for (; outside; outside &= outside - 1) {
        int k = __builtin_ctzll(outside);
        draws[k] = edge_draw(words[k / 4][k % 4]);
    }
}
#else
INLINE void draw_some(Stream position, double *draws, int count) {
    for (int k = 0; k < count; k++, position += GAMMA) {
        uint64_t word = scramble(position);
        double x = abscissa(word);
        draws[k] = fabs(x) < layer_edges[(word & 255) + 1] ? x : edge_draw(word);
    }
}
#endif

DRAWING static void draw_normals(Stream position, double *draws, int count) {
    for (; count > 64; count -= 64, draws += 64, position += 64 * GAMMA)
        draw_some(position, draws, 64);
    draw_some(position, draws, count);
}

/* Draws that are made ahead, which is quicker. No saved state needs them. */
typedef struct {
    Stream position;
    int left;
} Stock;

/* Return a stream's next `count` draws. `shelf` holds those of so many `periods`. */
INLINE const double *next_normals(Stream *stream, Stock *stock, double *shelf, int count,
                                  int periods) {
    if (!stock->left || stock->position != *stream) {
        draw_normals(*stream, shelf, count * periods);
        stock->left = periods;
    }
    stock->position = *stream += count * GAMMA;
    return shelf + (periods - stock->left--) * count;
}
