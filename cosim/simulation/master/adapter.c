/* Present a user's FMU to the master as FMI 2's SetReal, DoStep and GetReal.
 * Behind them are FMI 2 or 3, any numeric type, other units, and Model Exchange.
 * user_instance.py fills these structures. */

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

enum { OK, WARNING, DISCARD, ERROR };

static const char TERMINATED[] = "the FMU asked to end the simulation";

/* In memory that the supervising process reads. `calls` is odd while an FMU's code runs. */
typedef struct {
    volatile int64_t tick, calls, member;
} Watch;

typedef int Mode(void *);
typedef int Vector(void *, double *, size_t);
typedef int SetTime(void *, double);
typedef int CompletedStep(void *, int, int *, int *);
typedef int BooleanStatus(void *, int, int *);
typedef int CvodeStep(void *, double, void *, double *, int);
typedef int CvodeRestart(void *, double, void *);
typedef int CvodeInterpolate(void *, double, int, void *);
typedef double *VectorData(void *);

/* `next` is CVODE's view of the solver's array of that name. */
typedef struct {
    void *memory, *next;
    CvodeStep *step;
    CvodeRestart *restart;
    SetTime *set_stop_time, *set_first_step;
    CvodeInterpolate *interpolate;
    VectorData *data;
    int64_t is_active, status;
    double step_s;
} Cvode;

/* The functions of Model Exchange, and room to integrate. No later period depends on any of it. */
typedef struct {
    Mode *enter_event_mode, *enter_continuous_mode;
    void *update_discrete_states;
    CompletedStep *completed_step; /* null if the FMU needs no such call */
    SetTime *set_time;
    Vector *set_states, *get_states, *get_derivatives, *get_nominals, *get_indicators;
    int64_t states, indicators;
    double tolerance;
    double *now, *next, *nominals, *noise, *slopes; /* The slopes are those of seven stages. */
    double *signs_now, *signs_next;                 /* The event indicators. */
    double origin_s, stop_s, elapsed_s;             /* Of the stretch from one event to the next. */
    int64_t steps, stiff_steps;
    Cvode cvode;
} Solver;

/* Times are in the FMU's own unit, which is nearly always the second. */
typedef struct {
    void *instance, *do_step;
    BooleanStatus *get_status; /* Of FMI 2's co-simulation; may be null. */
    Solver *solver; /* Set once a Model Exchange FMU has left initialisation. */
    Watch *watch;
    int64_t member, is_fmi3, substeps;
    double per_second;
    double time_s, step_s, next_event_s; /* All of the solver that later periods depend on. */
    double warned_s; /* When a call first returned the status warning; negative until then. */
    const char *trouble; /* Why the adapter itself stopped, as a format of Python's. */
    const void *troubled_cell;
    double troubled_value;
} Fmu;

static bool refused(Fmu *fmu, int status) {
    if (status == WARNING && fmu->warned_s < 0) fmu->warned_s = fmu->time_s;
    return (unsigned)status > WARNING;
}

/* The FMU itself is sound, so the status is one after which it may still be terminated. */
static int trouble(Fmu *fmu, const char *cause) {
    fmu->trouble = cause;
    return DISCARD;
}

/* Leave the function with any status that is worse than a warning. */
#define TRY(call)                                 \
    do {                                          \
        const int status_ = (call);               \
        if (refused(fmu, status_)) return status_; \
    } while (0)

#include "solver.h"

/* In the order of `CELLS` in user_instance.py. */
enum { F64, F32, I8, U8, I16, U16, I32, U32, I64, U64, FLAG8, FLAG32 };

/* The variables that one FMI call moves. */
typedef struct {
    void *set, *get;
    const uint32_t *references;
    int64_t reference_count, value_count, bytes;
    void *values, *spare;
} Group;

/* In the port's unit, an element is `factor` times its cell, plus `offset`. */
typedef struct {
    void *cell;
    int64_t type;
    double factor, offset;
} Element;

typedef struct {
    Fmu *fmu;
    Group *groups;
    int64_t group_count;
    Element *elements;
    int64_t count;
} Ports;

#define WHOLE_TYPES(X)                                                                      \
    X(I8, int8_t, -0x1p7, 0x1p7) X(U8, uint8_t, 0, 0x1p8) X(I16, int16_t, -0x1p15, 0x1p15)  \
    X(U16, uint16_t, 0, 0x1p16) X(I32, int32_t, -0x1p31, 0x1p31) X(U32, uint32_t, 0, 0x1p32) \
    X(I64, int64_t, -0x1p63, 0x1p63) X(U64, uint64_t, 0, 0x1p64)

/* Return whether the cell's type can hold the value. */
static bool store(const Element *e, double value) {
    value = (value - e->offset) / e->factor;
    switch (e->type) {
    case F64: *(double *)e->cell = value; return true;
    case F32: *(float *)e->cell = (float)value; return !(fabs(value) > FLT_MAX);
    case FLAG8: *(uint8_t *)e->cell = value != 0; return true;
    case FLAG32: *(int32_t *)e->cell = value != 0; return true;
#define STORE(name, type, least, beyond)                        \
    case name:                                                  \
        value = round(value);                                   \
        if (!(value >= least && value < beyond)) return false;  \
        *(type *)e->cell = (type)value;                         \
        return true;
        WHOLE_TYPES(STORE)
    }
    return false;
}

static double load(const Element *e) {
    double value = NAN;
    switch (e->type) {
    case F64: value = *(double *)e->cell; break;
    case F32: value = *(float *)e->cell; break;
    case FLAG8: value = *(uint8_t *)e->cell != 0; break;
    case FLAG32: value = *(int32_t *)e->cell != 0; break;
#define LOAD(name, type, least, beyond) case name: value = (double)*(type *)e->cell; break;
        WHOLE_TYPES(LOAD)
    }
    return e->offset ? value * e->factor + e->offset : value * e->factor;
}

static int move(const Fmu *fmu, void *function, const Group *g, void *values) {
    if (fmu->is_fmi3)
        return ((int (*)(void *, const uint32_t *, size_t, void *, size_t))function)(
            fmu->instance, g->references, g->reference_count, values, g->value_count);
    return ((int (*)(void *, const uint32_t *, size_t, void *))function)(
        fmu->instance, g->references, g->reference_count, values);
}

#define EACH_GROUP(g) for (const Group *g = ports->groups; g < ports->groups + ports->group_count; g++)

/* Inputs are held over a period, so in Model Exchange any change of one is a jump, and an event. */
static int set_in_event(Fmu *fmu, const Ports *ports) {
    bool jumps = false;
    EACH_GROUP(g) {
        TRY(move(fmu, g->get, g, g->spare));
        jumps |= memcmp(g->spare, g->values, g->bytes) != 0;
    }
    if (!jumps) return OK;
    TRY(fmu->solver->enter_event_mode(fmu->instance));
    EACH_GROUP(g) TRY(move(fmu, g->set, g, g->values));
    return settle(fmu);
}

static int set(Fmu *fmu, const Ports *ports, const double *values) {
    for (int64_t k = 0; k < ports->count; k++)
        if (!store(ports->elements + k, values[k])) {
            fmu->troubled_cell = ports->elements[k].cell;
            fmu->troubled_value = values[k];
            return trouble(fmu, "{variable} cannot hold the value {value:.10g} that it is given");
        }
    if (fmu->solver) return set_in_event(fmu, ports);
    EACH_GROUP(g) TRY(move(fmu, g->set, g, g->values));
    return OK;
}

static int get(Fmu *fmu, const Ports *ports, double *values) {
    EACH_GROUP(g) TRY(move(fmu, g->get, g, g->values));
    for (int64_t k = 0; k < ports->count; k++) values[k] = load(ports->elements + k);
    return OK;
}

static int do_fmi2_step(Fmu *fmu, double step_s) {
    enum { TERMINATED_STATUS = 3 };
    const int status =
        ((int (*)(void *, double, double, int))fmu->do_step)(fmu->instance, fmu->time_s, step_s, 1);
    int terminate = 0;
    if (status == DISCARD && fmu->get_status) fmu->get_status(fmu->instance, TERMINATED_STATUS, &terminate);
    return terminate ? trouble(fmu, TERMINATED) : status;
}

static int do_fmi3_step(Fmu *fmu, double step_s) {
    bool event = false, terminate = false, early = false;
    double reached_s = fmu->time_s;
    const int status =
        ((int (*)(void *, double, double, bool, bool *, bool *, bool *, double *))fmu->do_step)(
            fmu->instance, fmu->time_s, step_s, true, &event, &terminate, &early, &reached_s);
    if (terminate && status <= DISCARD) return trouble(fmu, TERMINATED);
    TRY(status);
    if (early && reached_s < fmu->time_s + 0.999999 * step_s)
        return trouble(fmu, "the FMU returned early from a step, which it was not allowed to do");
    return OK;
}

static int co_simulate(Fmu *fmu, double start_s, double period_s) {
    const double step_s = period_s / fmu->substeps;
    for (int64_t k = 0; k < fmu->substeps; k++) {
        fmu->time_s = start_s + k * step_s;
        TRY((fmu->is_fmi3 ? do_fmi3_step : do_fmi2_step)(fmu, step_s));
    }
    fmu->time_s = start_s + period_s;
    return OK;
}

static Fmu *enter(Fmu *fmu) {
    fmu->watch->member = fmu->member;
    fmu->watch->calls++;
    return fmu;
}

static int leave(Fmu *fmu, int status) {
    fmu->watch->calls++;
    return refused(fmu, status) ? status : OK;
}

EXPORT int adapter_set(Ports *ports, const uint32_t *unused, size_t none, double *values) {
    return leave(ports->fmu, set(enter(ports->fmu), ports, values));
}

EXPORT int adapter_get(Ports *ports, const uint32_t *unused, size_t none, double *values) {
    return leave(ports->fmu, get(enter(ports->fmu), ports, values));
}

EXPORT int adapter_step(Fmu *fmu, double start_s, double period_s, int unused) {
    start_s *= fmu->per_second, period_s *= fmu->per_second;
    return leave(fmu, (fmu->solver ? integrate : co_simulate)(enter(fmu), start_s, period_s));
}

/* Finish the event with which a Model Exchange FMU leaves initialisation. */
EXPORT int adapter_settle(Fmu *fmu) { return leave(fmu, settle(enter(fmu))); }

/* The same for a member with no FMU, whose value references number the reals of an array. */
EXPORT int array_set(double *array, const uint32_t *references, size_t count, const double *values) {
    for (size_t k = 0; k < count; k++) array[references[k]] = values[k];
    return OK;
}

EXPORT int array_get(const double *array, const uint32_t *references, size_t count, double *values) {
    for (size_t k = 0; k < count; k++) values[k] = array[references[k]];
    return OK;
}
