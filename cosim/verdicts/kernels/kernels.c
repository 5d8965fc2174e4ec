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
#define INLINE static inline __attribute__((always_inline))

typedef int64_t Count;
typedef double Lanes __attribute__((ext_vector_type(4)));

#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define GREATEST(a, b) ((a) > (b) ? (a) : (b))
/* Macros, since how a function passes a vector depends on the processor. */
#define LOAD(from, lanes)                                                   \
    ((Lanes){(from)[0], lanes > 1 ? (from)[1] : 0, lanes > 2 ? (from)[2] : 0, \
             lanes > 3 ? (from)[3] : 0})
#define STORE(to, step, value) \
    for (int lane = 0; lane < lanes; lane++) (to)[lane * (step)] = (value)[lane]
#define ROW(k) LOAD(rows + (k) * size + column, lanes)
/* Three lanes load quicker as four. So this needs a row after it, and its spare lane is junk. */
#define INNER_ROW(k) LOAD(rows + (k) * size + column, (lanes == 3 ? 4 : lanes))

/* Call `function` for each group of columns, with its number of lanes as a constant. */
#define BY_COLUMNS(function, ...)                                 \
    for (Count column = 0; column < size; column += 4)            \
        switch (size - column) {                                  \
            case 1: function(1, column, __VA_ARGS__); break;      \
            case 2: function(2, column, __VA_ARGS__); break;      \
            case 3: function(3, column, __VA_ARGS__); break;      \
            default: function(4, column, __VA_ARGS__);            \
        }

INLINE void total_lanes(int lanes, Count column, const double *rows, Count count, Count size,
                        double *out) {
    Lanes low = ROW(0), high = low, sum = 0, squares = 0;
    Count k = 0;
    for (; k + 4 <= count; k += 4) {
        Lanes a = INNER_ROW(k), b = INNER_ROW(k + 1), c = INNER_ROW(k + 2), d = ROW(k + 3);
        Lanes lower = LEAST(LEAST(a, b), LEAST(c, d));
        Lanes higher = GREATEST(GREATEST(a, b), GREATEST(c, d));
        low = LEAST(low, lower), high = GREATEST(high, higher);
        sum += (a + b) + (c + d), squares += (a * a + b * b) + (c * c + d * d);
    }
    for (; k < count; k++) {
        Lanes a = ROW(k);
        low = LEAST(low, a), high = GREATEST(high, a), sum += a, squares += a * a;
    }
    out += column;
    STORE(out, 1, low);
    STORE(out + size, 1, high);
    STORE(out + 2 * size, 1, sum);
    STORE(out + 3 * size, 1, squares);
}

EXPORT void totals(const double *rows, Count count, Count size, double *out) {
    BY_COLUMNS(total_lanes, rows, count, size, out)
}

INLINE void fold_lanes(int lanes, Count column, const double *rows, Count count, Count size,
                       Count filled, Count width, double *lows, double *highs) {
    lows += column, highs += column;
    for (Count k = 0; k < count; filled = 0, lows += size, highs += size) {
        Lanes low = filled ? LOAD(lows, lanes) : ROW(k), high = filled ? LOAD(highs, lanes) : low;
        const Count end = LEAST(k + width - filled, count);
        for (; k + 4 <= end; k += 4) {
            Lanes a = INNER_ROW(k), b = INNER_ROW(k + 1), c = INNER_ROW(k + 2), d = ROW(k + 3);
            Lanes lower = LEAST(LEAST(a, b), LEAST(c, d));
            Lanes higher = GREATEST(GREATEST(a, b), GREATEST(c, d));
            low = LEAST(low, lower), high = GREATEST(high, higher);
        }
        for (; k < end; k++) {
            Lanes a = ROW(k);
            low = LEAST(low, a), high = GREATEST(high, a);
        }
        STORE(lows, 1, low);
        STORE(highs, 1, high);
    }
}

EXPORT void fold_extremes(const double *rows, Count count, Count size, Count filled, Count width,
                          double *lows, double *highs) {
    BY_COLUMNS(fold_lanes, rows, count, size, filled, width, lows, highs)
}

INLINE void mean_lanes(int lanes, Count column, const double *rows, Count count, Count size,
                       Count filled, Count block, double *open_sum, double *out) {
    Lanes even = LOAD(open_sum + column, lanes), odd = 0;
    for (Count k = 0, end = block - filled;; end += block, out += size, even = odd = 0) {
        const Count stop = LEAST(end, count);
        for (; k + 8 <= stop; k += 8) {
            even += (INNER_ROW(k) + INNER_ROW(k + 2)) + (INNER_ROW(k + 4) + INNER_ROW(k + 6));
            odd += (INNER_ROW(k + 1) + INNER_ROW(k + 3)) + (INNER_ROW(k + 5) + ROW(k + 7));
        }
        for (; k + 2 <= stop; k += 2) even += INNER_ROW(k), odd += ROW(k + 1);
        if (k < stop) even += ROW(k), k++;
        if (stop < end) break;
        Lanes mean = (even + odd) / (double)block;
        STORE(out + column, 1, mean);
    }
    even += odd;
    STORE(open_sum + column, 1, even);
}

EXPORT void block_means(const double *rows, Count count, Count size, Count filled, Count block,
                        double *open_sum, double *out) {
    BY_COLUMNS(mean_lanes, rows, count, size, filled, block, open_sum, out)
}

enum { SUM, NORM, LARGEST };

INLINE void combine_rows(const double *rows, Count count, Count size, Count how, double *out) {
    for (Count k = 0; k < count; k++, rows += size) {
        double value = 0;
        for (Count e = 0; e < size; e++)
            value = how == SUM    ? value + rows[e]
                    : how == NORM ? value + rows[e] * rows[e]
                                  : GREATEST(value, fabs(rows[e]));
        out[k] = how == NORM ? sqrt(value) : value;
    }
}

/* The usual sizes are spelled out, so that their inner loops unroll. */
#define COMBINE(how)                                        \
    (size == 3   ? combine_rows(rows, count, 3, how, out)   \
     : size == 8 ? combine_rows(rows, count, 8, how, out)   \
                 : combine_rows(rows, count, size, how, out))

EXPORT void combine(const double *rows, Count count, Count size, Count how, double *restrict out) {
    how == SUM ? COMBINE(SUM) : how == NORM ? COMBINE(NORM) : COMBINE(LARGEST);
}

INLINE void filter_lanes(int lanes, Count column, const double *rows, Count count, Count size,
                         const double *taps, Count tap_count, Count step, double *out) {
    out += column * count;
    Count j = 0;
    /* Eight results at once, as each addition waits for the last. */
    for (; j + 8 < count; j += 8) {
        Lanes sums[8] = {0};
        for (Count t = 0; t < tap_count; t++)
#pragma clang loop unroll(full)
            for (int k = 0; k < 8; k++) sums[k] += taps[t] * INNER_ROW((j + k) * step + t);
        for (int k = 0; k < 8; k++) STORE(out + j + k, count, sums[k]);
    }
    for (; j < count; j++) {
        Lanes sum = 0;
        for (Count t = 0; t < tap_count; t++) sum += taps[t] * ROW(j * step + t);
        STORE(out + j, count, sum);
    }
}

EXPORT void decimate(const double *rows, Count count, Count size, const double *taps,
                     Count tap_count, Count step, double *out) {
    BY_COLUMNS(filter_lanes, rows, count, size, taps, tap_count, step, out)
}

#define ACROSS(v) (((v)[0] + (v)[1]) + ((v)[2] + (v)[3]))

INLINE void taper_one(const double *samples, Count length, const double *window,
                      const double *ramp, double *restrict out) {
    const Count whole = length & ~3;
    Lanes sums = 0, slopes = 0;
    for (Count k = 0; k < whole; k += 4) sums += LOAD(samples + k, 4);
    for (Count k = whole; k < length; k++) sums[0] += samples[k];
    const double mean = ACROSS(sums) / (double)length;
    for (Count k = 0; k < whole; k += 4)
        slopes += (LOAD(samples + k, 4) - mean) * LOAD(ramp + k, 4);
    for (Count k = whole; k < length; k++) slopes[0] += (samples[k] - mean) * ramp[k];
    const double slope = ACROSS(slopes);
    for (Count k = 0; k < length; k++) out[k] = (samples[k] - mean - slope * ramp[k]) * window[k];
}

EXPORT void taper(const double *data, Count size, Count samples, Count segments, Count hop,
                  Count length, const double *window, const double *ramp, double *out) {
    for (Count e = 0; e < size; e++)
        for (Count s = 0; s < segments; s++, out += length)
            taper_one(data + e * samples + s * hop, length, window, ramp, out);
}

INLINE double largest_step(const double *means, Count count) {
    Lanes steps = 0;
    double largest = 0;
    Count k = 0;
    for (; k + 5 < count; k += 4) {
        const Lanes step = __builtin_elementwise_abs(LOAD(means + k + 2, 4) - LOAD(means + k, 4));
        steps = GREATEST(steps, step);
    }
    for (; k + 2 < count; k++) largest = GREATEST(largest, fabs(means[k + 2] - means[k]));
    for (int lane = 0; lane < 4; lane++) largest = GREATEST(largest, steps[lane]);
    return largest;
}

/* Overwrites `data` with the means of ever longer blocks. */
EXPORT void largest_steps(double *data, Count size, Count samples, Count scales, double *out) {
    for (Count e = 0; e < size; e++, data += samples)
        for (Count scale = 0, count = samples; scale < scales; scale++) {
            *out++ = largest_step(data, count);
            count /= 2;
            for (Count k = 0; k < count; k++) data[k] = (data[2 * k] + data[2 * k + 1]) / 2;
        }
}

EXPORT void add_power(const double *lines, Count size, Count segments, Count count,
                      double *restrict summed) {
    for (Count e = 0; e < size; e++, summed += count)
        for (Count s = 0; s < segments; s++, lines += 2 * count)
            for (Count k = 0; k < count; k++)
                summed[k] += lines[2 * k] * lines[2 * k] + lines[2 * k + 1] * lines[2 * k + 1];
}

EXPORT uint64_t add_bits(const uint64_t *values, Count count) {
    uint64_t sum = 0;
    for (Count k = 0; k < count; k++) sum += values[k];
    return sum;
}
