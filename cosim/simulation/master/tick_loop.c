/* The master's tick loop. It knows FMUs by FMI 2's set, step and get functions alone, which
 * adapter.c provides for any other kind of FMU.
 * compiled.py fills these structures. */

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
    void *function, *instance;
    int64_t member;
} Call;

/* One get or set. `values` is a stretch of the bus itself, unless `count` elements must be gathered
 * for a set: values[k] = bus[place[k]] * factor[k] + offset[k]. */
typedef struct {
    Call call;
    const uint32_t *references;
    int64_t reference_count;
    double *values;
    int64_t count;
    const intptr_t *place;
    const double *factor, *offset; /* null where no unit is converted */
} Transfer;

typedef struct {
    Call call;
    double period_s;
    int64_t elapsed_ns, timed_calls;
} Step;

/* Up to four neighbouring elements of a probe. Its rows are `stride` reals apart. */
typedef struct {
    const double *signal;
    double *row;
    int64_t stride;
} Record;

/* All that is due once in `every` ticks: records and sets at the start of such a span, steps and
 * gets at its end. The gets fill the bus from `first` to before `last`. */
typedef struct {
    int64_t every, phase;
    int64_t late; /* its sets wait for the steps and gets of the rates before it */
    Record *records[5]; /* where those of each width from one to four start, and their end */
    Transfer *sets;
    int64_t set_count;
    Step *steps;
    int64_t step_count;
    Transfer *gets;
    int64_t get_count;
    const intptr_t *failures;
    int64_t failure_count, first, last;
} Rate;

typedef struct {
    Rate *rates; /* fastest first, so that a member steps before its slower outputs are read */
    int64_t rate_count;
    double *bus;
    double tick_s;
    volatile int64_t *tick; /* which a supervising process may be reading */
    int64_t profile;
    int64_t refusing_member, status;
} Program;

static int64_t now_ns(void) {
    struct timespec now;
    timespec_get(&now, TIME_UTC);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

INLINE bool refused(Program *program, const Call *call, int status) {
    if (!RARELY((unsigned)status > WARNING)) return false;
    program->refusing_member = call->member;
    program->status = status;
    return true;
}

INLINE int move(const Transfer *t) {
    return ((Move *)t->call.function)(t->call.instance, t->references, t->reference_count, t->values);
}

INLINE int set(const Transfer *t, const double *bus) {
    if (RARELY(t->factor))
        for (int64_t k = 0; k < t->count; k++)
            t->values[k] = bus[t->place[k]] * t->factor[k] + t->offset[k];
    else
        for (int64_t k = 0; k < t->count; k++) t->values[k] = bus[t->place[k]];
    return move(t);
}

INLINE int step(const Step *s, double time_s) {
    return ((DoStep *)s->call.function)(s->call.instance, time_s, s->period_s, 1);
}

INLINE void record(const Rate *rate, int width) {
    for (Record *r = rate->records[width - 1], *last = rate->records[width]; r < last; r++) {
        const double *from = r->signal;
        double *to = r->row;
        r->row = to + r->stride;
        /* There are more buffers than the processor follows by itself, and a store would wait. */
        __builtin_prefetch(to + PREFETCH_REALS, 1);
        memcpy(to, from, width * sizeof(double));
    }
}

/* Adding one to the exponent carries into the sign bit only for an infinity or a NaN. */
INLINE bool unhealthy(const Rate *rate, const double *bus) {
    uint64_t carried = 0;
    for (int64_t k = rate->first; k < rate->last; k++) {
        uint64_t bits;
        memcpy(&bits, bus + k, sizeof bits);
        carried |= (bits & 0x7ff0000000000000u) + 0x0010000000000000u;
    }
    bool failed = carried >> 63;
    for (int64_t k = 0; k < rate->failure_count; k++) failed |= bus[rate->failures[k]] != 0;
    return failed;
}

INLINE bool sets_refused(Program *program, const Rate *rate) {
    for (Transfer *t = rate->sets, *last = t + rate->set_count; t < last; t++)
        if (refused(program, &t->call, set(t, program->bus))) return true;
    return false;
}

/* Return whether the run must stop. Only the rates before `end` may be due. */
INLINE bool run_tick(Program *program, Rate *rates, const Rate *end, bool profile) {
    double *const bus = program->bus;
    for (Rate *rate = rates; rate < end; rate++)
        if (rate->phase == 0) record(rate, 1), record(rate, 2), record(rate, 3), record(rate, 4);
    const int64_t next = ++*program->tick;
    for (Rate *rate = rates; rate < end; rate++)
        if (rate->phase == 0 && !rate->late && sets_refused(program, rate)) return true;
    bool stop = false;
    for (Rate *rate = rates; rate < end; rate++) {
        if (++rate->phase < rate->every) continue;
        rate->phase = 0;
        if (RARELY(rate->late) && sets_refused(program, rate)) return true;
        const double time_s = (double)(next - rate->every) * program->tick_s;
        for (Step *s = rate->steps, *last = s + rate->step_count; s < last; s++) {
            if (profile) s->timed_calls++, s->elapsed_ns -= now_ns();
            int status = step(s, time_s);
            if (profile) s->elapsed_ns += now_ns();
            if (refused(program, &s->call, status)) return true;
        }
        for (Transfer *t = rate->gets, *last = t + rate->get_count; t < last; t++)
            if (refused(program, &t->call, move(t))) return true;
        stop |= unhealthy(rate, bus);
    }
    return stop;
}

INLINE bool run(Program *program, int64_t ticks, bool profile) {
    Rate *const rates = program->rates, *const end = rates + program->rate_count;
    for (Rate *rate = rates; rate < end; rate++) rate->phase = *program->tick % rate->every;
    while (ticks > 0) {
        /* In most ticks no slower rate starts or ends. */
        int64_t quiet = ticks;
        for (Rate *rate = rates + 1; rate < end; rate++) {
            const int64_t left = rate->phase ? rate->every - 1 - rate->phase : 0;
            if (left < quiet) quiet = left;
        }
        for (Rate *rate = rates + 1; rate < end; rate++) rate->phase += quiet;
        for (; quiet > 0; quiet--, ticks--)
            if (run_tick(program, rates, rates + 1, profile)) return true;
        if (ticks-- > 0 && run_tick(program, rates, end, profile)) return true;
    }
    return false;
}

/* Run until `ticks` are done, a call is refused or the bus turns unhealthy. Return 0 if done. */
EXPORT int run_ticks(Program *program, int64_t ticks) {
    program->refusing_member = -1;
    return program->profile ? run(program, ticks, true) : run(program, ticks, false);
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
