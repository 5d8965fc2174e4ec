/* The life of an instance, and the functions that FMI 2 and FMI 3 share. A function that returns
   int gives 0 on success, and has told the host's logger why otherwise.

   A period is computed when the host's time reaches its end, from the inputs as they were at its
   start. So outputs need no second copy, and inputs need one only if the host steps in between. */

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

typedef struct {
    int64_t every, phase;
} Rate;

#include "model.h"

extern const char model_token[]; /* These are in start.c. */
extern const double start_values[], table_values[];
extern const long table_rows;

/* Times closer than this many periods are the same time. */
#define GRID_TOLERANCE 1e-7
/* A step may miss a boundary by this part of its length, as a host that sums its steps will. */
#define STEP_TOLERANCE 1e-3

#define STATUS(failed) ((failed) ? fmiXError : fmiXOK)

enum { INSTANTIATED, INITIALIZING, RUNNING, STOPPED };
enum { STEPPING, STARTING, LEAVING };

/* What a behaviour has foreseen: `count` rows, of `width` values from the first output on. */
typedef struct {
    const double *row;
    int64_t count, width;
} Ahead;

/* From `model_hash` up to what the unit derives, it is all that the future depends on. Those bytes
   are a saved state. */
typedef struct {
    Host host;
    double stop_time; /* Not saved, so that a state can go on in a longer experiment. */
    Ahead ahead;
    unsigned port_references[INPUTS + OUTPUTS + 1];
    uint64_t model_hash;
    double period_start, period_end;
    double time; /* The host's. */
    int64_t phase;
    int64_t started; /* The start tasks have seen the present parameters. */
    int64_t holding; /* The period has begun, and `held` has its inputs. */
    double held[INPUTS + 1], held_at;
    double parameters_and_inputs[FIRST_OUTPUT];
    UNIT(state_t) unit; /* The flat array runs on into its outputs and states. */
    double spare_lanes[4];
} Instance;

#define VALUES_OF(instance) ((double *)((char *)(instance) + offsetof(Instance, parameters_and_inputs)))
#define SAVED(instance) ((char *)(instance) + offsetof(Instance, model_hash))
#define SAVED_BYTES (offsetof(Instance, unit.derived) - offsetof(Instance, model_hash))

RARE int refuse(const Instance *instance, const char *format, ...) {
    char message[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    if (instance) log_error(&instance->host, message);
    return 1;
}

RARE fmiXStatus unsupported(const Instance *instance, const char *call, size_t count) {
    const char *format = "%s is not supported; every variable of this FMU is a 64-bit real";
    return STATUS(count && refuse(instance, format, call));
}

RARE int stop(Instance *instance, const char *cause) {
    instance->phase = STOPPED;
    return refuse(instance, "%s", cause);
}

INLINE int require_phase(const Instance *instance, int phase, const char *call) {
    static const char *const when[] = {"before initialisation", "during initialisation",
                                       "while running", "after an error or termination"};
    if (!instance) return 1;
    if (instance->phase == phase) return 0;
    return refuse(instance, "%s is not allowed %s", call, when[instance->phase]);
}

/* What gives the outputs beside the tasks. It returns the cause of a failure, or null. */

#if HAS_BEHAVIOUR
typedef const char *Behaviour(double *values, double time, int call, Ahead *ahead);
static Behaviour *behaviour;

/* Called by fmus/toolchain/native/bridge.py. */
FMI2_Export void attach_behaviour(Behaviour *callback) { behaviour = callback; }

static const char *play(Instance *instance, int call) {
    Ahead *ahead = &instance->ahead;
    double *values = VALUES_OF(instance);
    if (call != STEPPING || WOKEN(values) || !ahead->count) {
        if (!behaviour) return "this FMU runs only in the process that built it";
        ahead->count = 0;
        const char *cause = behaviour(values, instance->period_start, call, ahead);
        if (cause || !ahead->count) return cause;
    }
    memcpy(values + FIRST_OUTPUT, ahead->row, (size_t)ahead->width * sizeof(double));
    ahead->row += ahead->width;
    ahead->count--;
    return NULL;
}
#elif HAS_TABLE
static const char *play(Instance *instance, int call) {
    int64_t row = (int64_t)instance->unit.timing.ticks;
    if (instance->unit.timing.origin != 0)
        return "the start time must be a whole number of periods of the table";
    if (row < 0 || row >= table_rows)
        return "the time is outside the recorded table; export again with a longer duration";
    memcpy(&instance->unit.outputs, table_values + row * OUTPUTS, OUTPUTS * sizeof(double));
    return NULL;
}
#else
#define play(instance, call) NULL
#endif

/* From creation to termination */

fmiXStatus fmiXReset(void *c) {
    Instance *instance = c;
    if (!instance) return fmiXError;
    memset(SAVED(instance), 0, SAVED_BYTES);
    memcpy(VALUES_OF(instance), start_values, VALUES * sizeof(double));
    instance->model_hash = MODEL_HASH;
    instance->stop_time = INFINITY;
    return fmiXOK;
}

static Instance *create(const Host *host, const char *token) {
    int is_ours = token && !strcmp(token, model_token);
    Instance *instance = is_ours ? calloc(1, sizeof(Instance)) : NULL;
    if (!instance) {
        log_error(host, is_ours ? "out of memory" : "the GUID is not this binary's; unpack the FMU again");
        return NULL;
    }
    instance->host = *host;
    for (int k = 0; k < INPUTS + OUTPUTS; k++) instance->port_references[k] = FIRST_INPUT + k;
    fmiXReset(instance);
    return instance;
}

static int set_times(Instance *instance, double start, int has_stop, double stop) {
    if (!(fabs(start) < 1e12)) return refuse(instance, "the start time %g s is out of range", start);
    instance->time = start;
    instance->started = 0;
    instance->stop_time = has_stop ? stop : INFINITY;
    if (instance->stop_time >= start) return 0;
    return refuse(instance, "the stop time %g s is before the start time", stop);
}

static int enter_initialization(Instance *instance) {
    if (require_phase(instance, INSTANTIATED, "EnterInitializationMode")) return 1;
    instance->phase = INITIALIZING;
    return 0;
}

INLINE void find_period(Instance *instance) {
    const UNIT(timing_t) *timing = &instance->unit.timing;
    instance->period_start = timing->ticks * VALUES_OF(instance)[PERIOD] + timing->origin;
    instance->period_end = (timing->ticks + 1) * VALUES_OF(instance)[PERIOD] + timing->origin;
}

INLINE int conclude(Instance *instance, int call) {
    const char *cause = play(instance, call);
    if (!cause) cause = cause_of_failure(&instance->unit);
    return cause ? stop(instance, cause) : 0;
}

/* Run the start tasks, unless nothing has changed since they last ran. */
RARE int start(Instance *instance) {
    if (instance->started) return 0;
    double *values = VALUES_OF(instance), period = values[PERIOD];
    for (const Declared *v = declared; v < declared + sizeof declared / sizeof *v; v++)
        if (v->calculated) memcpy(values + v->offset, start_values + v->offset, v->size * sizeof(double));
    UNIT(timing_t) *timing = &instance->unit.timing;
    timing->ticks = floor(instance->time / period + 0.5);
    timing->origin = instance->time - timing->ticks * period;
    if (fabs(timing->origin) <= GRID_TOLERANCE * period) timing->origin = 0;
    for (int k = 0; k < SLOW_RATES; k++) {
        int64_t every = slow_rates[k].every, wait = slow_rates[k].phase - (int64_t)timing->ticks;
        timing->waits[k] = (int32_t)((wait % every + every) % every);
    }
    find_period(instance);
    instance->started = 1;
    UNIT(start)(&instance->unit, (void *)values);
    return conclude(instance, STARTING);
}

fmiXStatus fmiXExitInitializationMode(void *c) {
    if (require_phase(c, INITIALIZING, "ExitInitializationMode") || start(c)) return fmiXError;
    ((Instance *)c)->phase = RUNNING;
    return fmiXOK;
}

fmiXStatus fmiXTerminate(void *c) {
    if (c) ((Instance *)c)->phase = STOPPED;
    return STATUS(!c);
}

void fmiXFreeInstance(void *c) {
    if (HAS_BEHAVIOUR && c) (void)play(c, LEAVING);
    free(c);
}

const char *fmiXGetVersion(void) { return fmiXVersion; }

/* Errors are the only messages, and are always logged. */
fmiXStatus fmiXSetDebugLogging(void *c, fmiXBoolean on, size_t count, const fmiXString categories[]) {
    return STATUS(!c);
}

/* Time */

RARE void hold_inputs(Instance *instance) {
    memcpy(instance->held, VALUES_OF(instance) + FIRST_INPUT, INPUTS * sizeof(double));
    instance->holding = 1;
    instance->held_at = instance->time;
}

RARE void swap_with_held_inputs(Instance *instance) {
    for (int k = 0; k < INPUTS; k++) {
        double held = instance->held[k];
        instance->held[k] = VALUES_OF(instance)[FIRST_INPUT + k];
        VALUES_OF(instance)[FIRST_INPUT + k] = held;
    }
}

/* Compute each period that ends by the given time, or misses it by no more than the slack. */
static int run_until(Instance *instance, double time, double slack) {
    if (time - slack > instance->stop_time)
        return refuse(instance, "%g s is past the stop time, %g s", time, instance->stop_time);
    double *values = VALUES_OF(instance);
    instance->time = time;
    while (time + slack >= instance->period_end) {
        if (instance->holding) swap_with_held_inputs(instance);
        UNIT(step)(&instance->unit, (void *)values, (void *)(values + FIRST_INPUT), (void *)&instance->unit);
        int failed = conclude(instance, STEPPING);
        if (instance->holding) swap_with_held_inputs(instance);
        instance->holding = 0;
        find_period(instance);
        if (failed) return 1;
    }
    return 0;
}

INLINE int do_step(Instance *instance, double time, double step) {
    if (require_phase(instance, RUNNING, "DoStep")) return 1;
    double period = VALUES_OF(instance)[PERIOD], end = time + step;
    double slack = STEP_TOLERANCE * (step < period ? step : period) + GRID_TOLERANCE * period;
    if (!(step >= 0 && end < 1e12 && time > instance->period_start - 0.5 * period))
        return refuse(instance, "cannot step by %g s from %g s: the time is %g s", step, time,
                      instance->time);
    if (run_until(instance, end, slack)) return 1;
    if (end - slack > instance->period_start && !instance->holding) hold_inputs(instance);
    return 0;
}

/* Values */

RARE int no_such_real(const Instance *instance, unsigned index) {
    return refuse(instance, "no real has the value reference %u", index);
}

/* The slow way to set a value, for everything but inputs. */
RARE int set_other(Instance *instance, unsigned index, double value) {
    if (index >= VALUES) return no_such_real(instance, index);
    if (VALUES_OF(instance)[index] == value) return 0;
    const Declared *variable = declared;
    while (index >= variable->offset + variable->size) variable++;
    if (variable->calculated)
        return refuse(instance, "%s is calculated and cannot be set", variable->name);
    if (instance->phase > INITIALIZING)
        return refuse(instance, "%s can be set only until initialisation ends", variable->name);
    if (!(value >= variable->minimum && value <= variable->maximum))
        return refuse(instance, "%s is %g, but must be from %g to %g", variable->name, value,
                      variable->minimum, variable->maximum);
    VALUES_OF(instance)[index] = value;
    instance->started = 0;
    return 0;
}

INLINE int set_value(Instance *instance, unsigned index, double value) {
    if (index - FIRST_INPUT >= INPUTS) return set_other(instance, index, value);
    VALUES_OF(instance)[index] = value;
    return 0;
}

INLINE int prepare_to_get(Instance *instance) {
    return !instance || (instance->phase <= INITIALIZING && start(instance));
}

/* Saved states */

static fmiXStatus copy_state(const Instance *instance, const void *bytes, void **saved) {
    if (!instance || !saved) return fmiXError;
    if (!*saved && !(*saved = malloc(SAVED_BYTES))) return STATUS(refuse(instance, "out of memory"));
    memcpy(*saved, bytes, SAVED_BYTES);
    return fmiXOK;
}

fmiXStatus fmiXGetFMUState(void *c, void **saved) { return c ? copy_state(c, SAVED(c), saved) : fmiXError; }

fmiXStatus fmiXSetFMUState(void *c, void *saved) {
    Instance *instance = c;
    if (!c || !saved) return STATUS(refuse(c, "the saved state is null"));
    memcpy(SAVED(c), saved, SAVED_BYTES);
    instance->ahead.count = 0;
    UNIT(prepare)(&instance->unit, (void *)VALUES_OF(c));
    return fmiXOK;
}

fmiXStatus fmiXFreeFMUState(void *c, void **saved) {
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return fmiXOK;
}

fmiXStatus fmiXSerializedFMUStateSize(void *c, void *saved, size_t *size) {
    *size = SAVED_BYTES;
    return fmiXOK;
}

fmiXStatus fmiXSerializeFMUState(void *c, void *saved, fmiXByte bytes[], size_t size) {
    if (!saved || size < SAVED_BYTES) return STATUS(refuse(c, "no state, or too small a buffer"));
    memcpy(bytes, saved, SAVED_BYTES);
    return fmiXOK;
}

fmiXStatus fmiXDeserializeFMUState(void *c, const fmiXByte bytes[], size_t size, void **saved) {
    const uint64_t hash = MODEL_HASH;
    if (size != SAVED_BYTES || memcmp(bytes, &hash, sizeof hash))
        return STATUS(refuse(c, "these bytes are no saved state of this FMU"));
    if (saved) *saved = NULL; /* Hosts may pass it uninitialised. */
    return copy_state(c, bytes, saved);
}
