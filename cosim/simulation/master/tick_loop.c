/* The master's tick loop. It knows FMUs by FMI 2's set, step and get functions alone, which
 * adapter.c provides for any other kind of FMU.
 * compiled.py fills these structures, and prints the body of a tick as tick.h. */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <time.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif
#define INLINE static inline __attribute__((always_inline))
#define RARELY(condition) __builtin_expect((condition) != 0, 0)

enum { WARNING = 1, PREFETCH_REALS = 24 };

typedef int Move(void *, const uint32_t *, size_t, double *);
typedef int DoStep(void *, double, double, int);

typedef struct {
    void *function, *handle;
    const uint32_t *references; /* These three are of a get or a set, and the rest of a step. */
    int64_t count;
    double *values;
    double period_s;
    int64_t elapsed_ns, timed_calls;
} Call;

/* Rows and sets are due at the start of a span of `every` ticks, and steps and gets at its end. */
typedef struct {
    int64_t every, phase;
} Rate;

typedef struct {
    Call *calls;
    Rate *rates;
    int64_t rate_count;
    double *bus, *rows; /* `rows` points to the address of each probe's next row. */
    volatile int64_t *tick; /* which a supervising process may be reading */
    double tick_s;
    int64_t profile, refused_call, status;
} Program;

static int64_t now_ns(void) {
    struct timespec now;
    timespec_get(&now, TIME_UTC);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

INLINE bool ends(Rate *rate) {
    if (++rate->phase == rate->every) rate->phase = 0;
    return rate->phase == 0;
}

/* Append a row to each of some probes of one width, from their places on the bus. */
INLINE void record(double **rows, size_t width, const double *bus, size_t count, const int *places) {
#pragma unroll 16
    for (size_t k = 0; k < count; k++) {
        double *const row = rows[k];
        rows[k] = row + width;
        /* There are more buffers than the processor follows by itself, and a store would wait. */
        __builtin_prefetch(row + PREFETCH_REALS, 1);
        memcpy(row, bus + places[k], width * sizeof(double));
    }
}

/* The values are followed by their factors, and those by their offsets. */
INLINE void convert(double *values, int64_t count) {
    for (int64_t k = 0; k < count; k++) values[k] = values[k] * values[count + k] + values[2 * count + k];
}

INLINE int move(const Call *c) { return ((Move *)c->function)(c->handle, c->references, c->count, c->values); }

INLINE int step(Call *c, double time_s, bool profile) {
    if (RARELY(profile)) c->timed_calls++, c->elapsed_ns -= now_ns();
    const int status = ((DoStep *)c->function)(c->handle, time_s, c->period_s, 1);
    if (RARELY(profile)) c->elapsed_ns += now_ns();
    return status;
}

/* Adding one to the exponent carries into the sign bit only for an infinity or a NaN. */
INLINE bool all_finite(const double *values, int64_t count) {
    uint64_t carried = 0;
    for (int64_t k = 0; k < count; k++) {
        uint64_t bits;
        memcpy(&bits, values + k, sizeof bits);
        carried |= (bits & 0x7ff0000000000000u) + 0x0010000000000000u;
    }
    return !(carried >> 63);
}

#define TRY(k, call) \
    if (RARELY((unsigned)(status = call) > WARNING)) return p->refused_call = k, p->status = status, 1
#define MOVE(k) TRY(k, move(calls + k))
#define STEP(k, rate) TRY(k, step(calls + k, (double)(*p->tick - rates[rate].every) * p->tick_s, p->profile))
#define RECORD(first, width, count, ...) \
    { static const int places[] = {__VA_ARGS__}; record(rows + first, width, bus, count, places); }
#define GATHER(first, place, count) memcpy(to + first, bus + place, count * sizeof(double))

/* Run until `ticks` are done, a call is refused or the bus turns unhealthy. Return 0 if done. */
EXPORT int run_ticks(Program *p, int64_t ticks) {
    Call *const calls = p->calls;
    Rate *const rates = p->rates;
    double *const bus = p->bus, **const rows = (double **)p->rows, *to;
    for (int64_t k = 0; k < p->rate_count; k++) rates[k].phase = *p->tick % rates[k].every;
    bool healthy = true;
    for (int status; healthy && ticks > 0; ticks--) {
#include "tick.h"
    }
    return !healthy;
}

/* What one reading of the clock costs, for the profile to leave out. */
EXPORT double clock_cost_ns(void) {
    enum { BATCHES = 20, READINGS = 200 };
    int64_t least = INT64_MAX;
    for (int batch = 0; batch < BATCHES; batch++) {
        int64_t first = now_ns(), last = first;
        for (int k = 0; k < READINGS; k++) last = now_ns();
        if (last - first < least) least = last - first;
    }
    return (double)least / READINGS;
}
