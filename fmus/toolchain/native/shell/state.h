/* What an instance remembers, and what the generated model.h needs from the shell. */

#include <math.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#define RARE static __attribute__((noinline, cold))
#else
#define INLINE static inline
#define RARE static
#endif

/* A variable, and the values that a host may give it. */
typedef struct {
    const char *name;
    unsigned offset, size;
    int calculated;
    double minimum, maximum;
} Declared;

#include "layout.h"
#include "noise.h"

/* From start.c. */
extern const char model_token[];
extern const double start_values[];

typedef enum { INSTANTIATED, INITIALIZING, RUNNING, STOPPED } Phase;

/* All that the future depends on, without pointers: a copy of its bytes is a saved state.
   Arrays that may be empty have a spare element. */
typedef struct {
    double values[VALUES];
    double constants[CONSTANTS + 1]; /* Parts of the tasks that depend on parameters alone. */
    double period_start, period_end;
    double origin; /* How far the start time is from a whole number of periods. */
    double time;   /* The host's. */
    int64_t count; /* Periods since time zero. */
    int64_t phase;
    int64_t holding; /* The period has begun, and `held` has its inputs. */
    int64_t started; /* The start tasks have seen the present parameters. */
    int64_t waits[TASKS + 1];
    Stream streams[TASKS + 1];
    double held[INPUTS + 1], held_at;
    uint64_t model_hash;
} State;

/* What a behaviour has foreseen: `count` rows, of `width` values from the first output on. */
typedef struct {
    const double *row;
    int64_t count, width;
} Ahead;

typedef struct {
    Ahead ahead;
    Stock stocks[TASKS + 1];
    double draws[DRAWS + 1];
    double reals[REAL_WORK + 1];
    long long integers[INTEGER_WORK + 1];
} Work;

static int64_t periods_until(const State *state, int64_t every, int64_t phase) {
    return ((phase - state->count) % every + every) % every;
}

INLINE int is_due(int64_t *wait, int64_t every) {
    if ((*wait)-- > 0) return 0;
    *wait = every - 1;
    return 1;
}

#if HAS_TABLE
extern const long table_rows;
extern const double table[];

static const char *replay_row(State *state, int64_t row) {
    if (state->origin != 0) return "the start time must be a whole number of periods of the table";
    if (row < 0 || row >= table_rows)
        return "the time is outside the recorded table; export again with a longer duration";
    memcpy(state->values + FIRST_OUTPUT, table + row * OUTPUTS, OUTPUTS * sizeof(double));
    return NULL;
}
#endif

#if HAS_BEHAVIOUR
enum { STEPPING, STARTING, LEAVING };

/* Set by fmus/toolchain/native/bridge.py. Returns the cause of a failure, or null. */
typedef const char *Behaviour(double *values, double time, int call, Ahead *ahead);
static Behaviour *behaviour;

FMI2_Export void attach_behaviour(Behaviour *callback) { behaviour = callback; }

static const char *call_behaviour(State *state, Work *work, int call, int woken) {
    Ahead *ahead = &work->ahead;
    if (call != STEPPING || woken || !ahead->count) {
        if (!behaviour) return "this FMU runs only in the process that built it";
        ahead->count = 0;
        const char *cause = behaviour(state->values, state->period_start, call, ahead);
        if (cause || !ahead->count) return cause;
    }
    memcpy(state->values + FIRST_OUTPUT, ahead->row, (size_t)ahead->width * sizeof(double));
    ahead->row += ahead->width;
    ahead->count--;
    return NULL;
}
#endif
