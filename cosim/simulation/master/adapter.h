/* What the adapter knows of a user's FMU. adapter.py fills these structures and mirrors them. */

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

/* Why the adapter itself stopped, in the order of `TROUBLES` in adapter.py. */
enum { NO_TROUBLE, OUT_OF_RANGE, TERMINATED, ENDLESS_EVENT, TOO_MANY_STEPS, NO_STEP };

/* In memory that the supervising process reads. `calls` is odd while an FMU's code runs. */
typedef struct {
    volatile int64_t tick, calls, member;
} Watch;

typedef int Mode(void *);
typedef int Vector(void *, double *, size_t);

/* All of the solver that the future depends on. */
typedef struct {
    double step_s, next_event_s, last_event_s, relaxed;
    double peaks[]; /* The largest magnitude so far of each state. */
} Memory;

typedef struct {
    Mode *enter_event_mode, *enter_continuous_mode;
    void *update_discrete_states;
    int (*completed_step)(void *, int, int *, int *); /* null if the FMU needs no such call */
    int (*set_time)(void *, double);
    Vector *set_states, *get_states, *get_derivatives, *get_nominals, *get_indicators;
    int64_t states, indicators;
    Memory *memory;
    double *work; /* 11 * states + 2 * indicators */
} Solver;

typedef struct {
    void *instance, *do_step;
    Solver *solver; /* Set once a Model Exchange FMU has left initialisation. */
    Watch *watch;
    int64_t member, is_fmi3, substeps;
    double time_s;
    double warned_s; /* When a call first returned the status warning; negative until then. */
    int64_t trouble, troubled_element;
    double troubled_value;
} Fmu;

static bool refused(Fmu *fmu, int status) {
    if (status == WARNING && fmu->warned_s < 0) fmu->warned_s = fmu->time_s;
    return (unsigned)status > WARNING;
}

static int trouble(Fmu *fmu, int cause) {
    fmu->trouble = cause;
    return ERROR;
}

/* Leave the function with any status that is worse than a warning. */
#define TRY(call)                                 \
    do {                                          \
        const int status_ = (call);               \
        if (refused(fmu, status_)) return status_; \
    } while (0)
