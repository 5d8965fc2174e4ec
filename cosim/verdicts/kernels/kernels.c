/* The loops over every row of a run. __init__.py says what each returns.
 *
 * Rows are read where the master wrote them, `size` reals each. Up to four columns go side by side
 * in a vector, and sums have a fixed order, so every processor gives the same bits. */

#include <math.h>
#include <stdint.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

typedef int64_t Count;
typedef double Lanes __attribute__((ext_vector_type(4)));

/* If `a` is NaN, these give `b`. */
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define GREATEST(a, b) ((a) > (b) ? (a) : (b))
/* Macros, since how a function passes a vector depends on the processor. */
#define LOAD(from, lanes)                                                     \
    ((Lanes){(from)[0], lanes > 1 ? (from)[1] : 0, lanes > 2 ? (from)[2] : 0, \
             lanes > 3 ? (from)[3] : 0})
#define STORE(to, step, value) \
    for (int lane = 0; lane < lanes; lane++) (to)[lane * (step)] = (value)[lane]
#define ROW(k) LOAD(rows + (k) * size + column, lanes)
/* Three lanes load quicker as four. So this needs a row after it, and its spare lane is junk. */
#define INNER_ROW(k) LOAD(rows + (k) * size + column, (lanes == 3 ? 4 : lanes))

/* Run a block for each group of columns, with its number of `lanes` as a constant. */
#define WITH_LANES(count, ...) { enum { lanes = count }; __VA_ARGS__ }
#define BY_COLUMNS(...)                                         \
    for (Count column = 0; column < size; column += 4)          \
        if (size - column == 1) WITH_LANES(1, __VA_ARGS__)      \
        else if (size - column == 2) WITH_LANES(2, __VA_ARGS__) \
        else if (size - column == 3) WITH_LANES(3, __VA_ARGS__) \
        else WITH_LANES(4, __VA_ARGS__)

/* Keep the lesser or the greater value, and the row at which it first came. */
#define KEEP(comparison, kept, kept_row, value, row) \
    kept_row = value comparison kept ? row : kept_row, kept = value comparison kept ? value : kept
/* This is the first pass over a batch, which has left the cache by now.
 * Rows go to two sums in turn, so that no addition waits for the one before it. */
#define FOLD_IN(loaded) {                                  \
    __builtin_prefetch(rows + k * size + 1024);            \
    const Lanes value = loaded, sum = sums[1] + value;     \
    low = LEAST(value, low), high = GREATEST(value, high); \
    sums[1] = sums[0], sums[0] = sum, k++;                 \
}

enum { LOW, HIGH, LOW_ROW, HIGH_ROW, PARTS };

EXPORT void fold(const double *rows, Count count, Count size, Count first, Count width,
                 double *extremes, double *totals) {
    BY_COLUMNS({
        Lanes least = INFINITY, greatest = -INFINITY, sums[2] = {0};
        double *bucket = extremes + column;
        for (Count k = 0, end = width - first % width; k < count; end += width, bucket += PARTS * size) {
            Lanes own[PARTS] = {INFINITY, -INFINITY, (double)k, (double)k};
            /* This notes only which eight rows hold an extreme. They are searched afterwards. */
            while (k < LEAST(end, count)) {
                Lanes low = INFINITY, high = -INFINITY, row = (double)k;
                if (k + 8 <= LEAST(end, count - 1)) {
                    _Pragma("unroll") for (int j = 0; j < 8; j++) FOLD_IN(INNER_ROW(k))
                } else FOLD_IN(ROW(k))
                KEEP(<, own[LOW], own[LOW_ROW], low, row);
                KEEP(>, own[HIGH], own[HIGH_ROW], high, row);
            }
            least = LEAST(own[LOW], least), greatest = GREATEST(own[HIGH], greatest);
            for (int side = LOW; side <= HIGH; side++)
                for (int lane = 0; lane < lanes; lane++) {
                    double value = own[side][lane], *kept = bucket + side * size + lane;
                    if (end < width && (side == LOW ? *kept <= value : *kept >= value)) continue;
                    Count at = (Count)own[LOW_ROW + side][lane];
                    while (at + 1 < k && rows[at * size + column + lane] != value) at++;
                    *kept = value, kept[LOW_ROW * size] = (double)(first + at);
                }
        }
        const Lanes all[3] = {least, greatest, sums[0] + sums[1]};
        for (int k = 0; k < 3; k++) STORE(totals + 3 * column + k, 3, all[k]);
    })
}

EXPORT void block_means(const double *rows, Count count, Count size, Count filled, Count block,
                        double *open_sum, double *out) {
    BY_COLUMNS({
        Lanes sum = LOAD(open_sum + column, lanes);
        Count k = 0;
        for (Count j = 0, end = block - filled; end <= count; j++, end += block, sum = 0) {
            for (; k < end; k++) sum += ROW(k);
            sum /= (double)block;
            STORE(out + j * size + column, 1, sum);
        }
        for (; k < count; k++) sum += ROW(k);
        STORE(open_sum + column, 1, sum);
    })
}

enum { SUM, NORM, LARGEST };

static inline __attribute__((always_inline)) void
combine_rows(const double *rows, Count count, Count size, Count how, double *out) {
    for (Count k = 0; k < count; k++, rows += size) {
        double value = 0;
        for (Count e = 0; e < size; e++)
            value = how == SUM    ? value + rows[e]
                    : how == NORM ? value + rows[e] * rows[e]
                                  : GREATEST(value, fabs(rows[e]));
        out[k] = how == NORM ? sqrt(value) : value;
    }
}

/* The usual cases are spelled out, so that their inner loops unroll. */
EXPORT void combine(const double *rows, Count count, Count size, Count how, double *restrict out) {
    if (how == NORM && size == 3) combine_rows(rows, count, 3, NORM, out);
    else if (how == SUM && size == 8)
        _Pragma("clang loop vectorize(disable)") /* Vectors would have to gather. */
        for (Count k = 0; k < count; k++) combine_rows(rows + 8 * k, 1, 8, SUM, out + k);
    else if (how == SUM) combine_rows(rows, count, size, SUM, out);
    else combine_rows(rows, count, size, how, out);
}

EXPORT void decimate(const double *rows, Count count, Count size, const double *taps,
                     Count tap_count, Count step, double *out) {
    BY_COLUMNS({
        Count j = 0;
        /* Eight results at once, as each addition waits for the last. */
        for (; j + 8 < count; j += 8) {
            Lanes sums[8] = {0};
            for (Count t = 0; t < tap_count; t++)
                for (int k = 0; k < 8; k++) sums[k] += taps[t] * INNER_ROW((j + k) * step + t);
            for (int k = 0; k < 8; k++) STORE(out + column * count + j + k, count, sums[k]);
        }
        for (; j < count; j++) {
            Lanes sum = 0;
            for (Count t = 0; t < tap_count; t++) sum += taps[t] * ROW(j * step + t);
            STORE(out + column * count + j, count, sum);
        }
    })
}

/* The sums count from the first sample, so that a large bias costs no digits. */
static void taper_one(const double *samples, int length, const double *window,
                      double *restrict out) {
    const double n = length, level = samples[0], middle = (n - 1) / 2;
    Lanes sum = 0, moment = 0, time = (Lanes){0, 1, 2, 3} - middle;
    int k = 0;
    for (; k + 4 <= length; k += 4, time += 4) {
        const Lanes four = LOAD(samples + k, 4) - level;
        sum += four, moment += four * time;
    }
    for (; k < length; k++)
        sum[0] += samples[k] - level, moment[0] += (samples[k] - level) * (k - middle);
    const double mean = (sum[0] + sum[1] + sum[2] + sum[3]) / n;
    const double slope = (moment[0] + moment[1] + moment[2] + moment[3]) * 12 / (n * (n * n - 1));
    for (k = 0; k < length; k++)
        out[k] = (samples[k] - level - mean - slope * (k - middle)) * window[k];
}

EXPORT void taper(const double *data, Count size, Count samples, Count segments, Count hop,
                  Count length, const double *window, double *out) {
    for (Count e = 0; e < size; e++)
        for (Count s = 0; s < segments; s++, out += length)
            taper_one(data + e * samples + s * hop, length, window, out);
}

EXPORT uint64_t add_bits(const uint64_t *values, Count count) {
    uint64_t sum = 0;
    for (Count k = 0; k < count; k++) sum += values[k] + (values[k] >> 32);
    return sum;
}
