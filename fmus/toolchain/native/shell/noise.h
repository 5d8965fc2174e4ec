/* Standard normal draws: SplitMix64 through a ziggurat. fmus/toolchain/noise.py gives the same stream. */

#define GAMMA 0x9E3779B97F4A7C15u

/* Draws are made ahead, which is quicker. Vectors of four reach beyond the last. */
typedef struct {
    uint64_t position, used;
    double shelf[SHELF + 3];
} Stream;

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

static void open_stream(Stream *stream, double seed, uint64_t name_hash) {
    stream->position = scramble(scramble((uint64_t)(int64_t)seed) ^ name_hash);
    stream->used = SHELF;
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
        /* The bell is at high exp(-d). The series of that bounds it, and mostly decides. */
        double y = low + uniform(word) * (high - low), inner = layer_edges[layer + 1];
        double d = 0.5 * (x * x - inner * inner);
        if (y < high * (1 - d) || (y < high * (1 - d + 0.5 * d * d) && y < exp(-0.5 * x * x))) return x;
        word = scramble(word);
    }
}

#if defined(__clang__) && defined(__AVX2__)
typedef uint64_t FourWords __attribute__((ext_vector_type(4)));
typedef int64_t FourSigned __attribute__((ext_vector_type(4)));
typedef double FourReals __attribute__((ext_vector_type(4)));
typedef double TwoReals __attribute__((ext_vector_type(2), aligned(8), may_alias));

/* Up to 64 draws, four at a time, so `draws` must have room for three more. */
INLINE void draw_some(uint64_t position, double *draws, int count) {
    FourWords words[16], next = position + (FourWords){1, 2, 3, 4} * GAMMA;
    for (int k = 0; 4 * k < count; k++, next += 4 * GAMMA) words[k] = next, MIX(words[k]);
    uint64_t outside = 0;
    for (int k = 0; 4 * k < count; k++) {
#ifdef __AVX512DQ__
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
INLINE void draw_some(uint64_t position, double *draws, int count) {
    for (int k = 0; k < count; k++, position += GAMMA) {
        uint64_t word = scramble(position);
        double x = abscissa(word);
        draws[k] = fabs(x) < layer_edges[(word & 255) + 1] ? x : edge_draw(word);
    }
}
#endif

static void restock(Stream *stream, int count) {
    for (int k = 0; k < count; k += 64)
        draw_some(stream->position + k * GAMMA, stream->shelf + k, count - k < 64 ? count - k : 64);
    stream->position += count * GAMMA;
    stream->used = 0;
}

/* Return a stream's next draws. Each call must ask for as many. */
INLINE const double *next_normals(Stream *stream, unsigned count) {
    if (stream->used > SHELF - count) restock(stream, SHELF / count * count);
    stream->used += count;
    return stream->shelf + stream->used - count;
}
