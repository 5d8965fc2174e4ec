/* A small FMU for either version and interface. small_fmu.py defines what is in capitals.
 * Every variable is kept as doubles, from the place that its value reference gives. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "model.h"

#define EXPORT __attribute__((visibility("default")))
#define PASTE(a, b, c) a##b##c
#define NAMED(prefix, version, name) PASTE(prefix, version, name)
#define F(name) EXPORT int NAMED(PREFIX, VERSION, name)
#define LOG(status, text) say(m, status, text)
#define FATAL (dead = true, 4)
#define ENTER                  \
    Model *m = instance;       \
    double *v = m->v, t = m->t; \
    if (dead) abort();

enum { OK, WARNING, DISCARD, ERROR };
enum { INSTANTIATED, INITIALIZING, STEPPING, EVENT_MODE, CONTINUOUS };

typedef struct {
    double v[COUNT + 1], t;
    int mode;
    void *environment, *logger;
    double tolerance; /* -1 if it was told none */
    int wants_to_end;
} Model;

static bool dead;

static void say(Model *m, int status, const char *text) {
    if (VERSION == 2)
        ((void (*)(void *, const char *, int, const char *, const char *, ...))m->logger)(
            m->environment, "small", status, "any", "%s", text);
    else
        ((void (*)(void *, int, const char *, const char *))m->logger)(m->environment, status, "any", text);
}

static void *create(void *environment, void *logger) {
    ON_INSTANTIATE;
    Model *m = calloc(1, sizeof *m);
    memcpy(m->v, starts, sizeof starts);
    m->environment = environment, m->logger = logger;
    return m;
}

#if VERSION == 2
EXPORT void *NAMED(PREFIX, 2, Instantiate)(char *name, int kind, char *guid, char *uri, void **calls) {
    return create(calls[4], calls[0]);
}
typedef int Flag;
#define MOVES(X) X(Real, double) X(Integer, int) X(Boolean, int)
#else
EXPORT void *NAMED(PREFIX, 3, InstantiateCoSimulation)(char *name, char *token, char *path,
    bool a, bool b, bool c, bool d, void *required, size_t count, void *environment, void *logger) {
    return create(environment, logger);
}
EXPORT void *NAMED(PREFIX, 3, InstantiateModelExchange)(char *name, char *token, char *path,
    bool a, bool b, void *environment, void *logger) {
    return create(environment, logger);
}
typedef bool Flag;
#define MOVES(X) X(Float64, double) X(Float32, float) X(Int8, int8_t) X(UInt8, uint8_t) \
    X(Int16, int16_t) X(UInt16, uint16_t) X(Int32, int32_t) X(UInt32, uint32_t)         \
    X(Int64, int64_t) X(UInt64, uint64_t) X(Boolean, bool)
#endif

static int compute(void *instance) { ENTER ON_GET; return OK; }

#define MOVE(name, type)                                                                  \
    F(Get##name)(void *instance, const uint32_t *references, size_t count, type *values) { \
        ENTER                                                                             \
        const int status = compute(m);                                                    \
        for (const uint32_t *r = references; r < references + count; r++) {               \
            if (strcmp(types[*r], #name)) return ERROR;                                   \
            for (int k = 0; k < SIZE(*r); k++) *values++ = (type)v[*r + k];               \
        }                                                                                 \
        return status;                                                                    \
    }                                                                                     \
    F(Set##name)(void *instance, const uint32_t *references, size_t count, type *values) { \
        ENTER                                                                             \
        for (const uint32_t *r = references; r < references + count; r++) {               \
            if (strcmp(types[*r], #name)) return ERROR;                                   \
            if (m->mode == CONTINUOUS && (type)0.5 != 0.5) return ERROR;                  \
            ON_SET;                                                                       \
            for (int k = 0; k < SIZE(*r); k++) v[*r + k] = (double)*values++;             \
        }                                                                                 \
        return OK;                                                                        \
    }
MOVES(MOVE)

#if VERSION == 2
F(SetupExperiment)(void *instance, int defined, double tolerance) {
    ENTER m->tolerance = defined ? tolerance : -1;
    return OK;
}
F(EnterInitializationMode)(void *instance) { ENTER m->mode = INITIALIZING; return OK; }
F(GetBooleanStatus)(void *instance, int kind, int *value) { ENTER *value = kind == 3 && m->wants_to_end; return OK; }
#else
F(EnterInitializationMode)(void *instance, bool defined, double tolerance) {
    ENTER m->mode = INITIALIZING, m->tolerance = defined ? tolerance : -1;
    return OK;
}
#endif
F(ExitInitializationMode)(void *instance) { ENTER m->mode = EVENT_MODE; ON_START; return OK; }
F(Terminate)(void *instance) { ENTER ON_TERMINATE; return OK; }
F(FreeInstance)(void *instance) { ENTER free(m); return OK; }

F(DoStep)(void *instance, double start, double h, Flag final, bool *event, bool *terminate, bool *early) {
    ENTER
    if (fabs(start - t) > 1e-9) return ERROR;
    m->t = start + h;
    ON_STEP;
    return OK;
}

F(SetTime)(void *instance, double time) { ENTER m->t = time; return OK; }
F(CompletedIntegratorStep)(void *instance, Flag final, Flag *event, Flag *terminate) {
    ENTER *event = *terminate = 0;
    ON_COMPLETED;
    return OK;
}
F(EnterEventMode)(void *instance) { ENTER if (m->mode != CONTINUOUS) return ERROR; m->mode = EVENT_MODE; return OK; }
F(EnterContinuousTimeMode)(void *instance) { ENTER m->mode = CONTINUOUS; return OK; }
F(SetContinuousStates)(void *instance, double *x) { ENTER memcpy(v, x, STATES * 8); return OK; }
F(GetContinuousStates)(void *instance, double *x) { ENTER memcpy(x, v, STATES * 8); return OK; }
F(GetEventIndicators)(void *instance, double *z) { ENTER ON_INDICATORS; return OK; }
F(GetNominalsOfContinuousStates)(void *instance, double *x, size_t count) {
    while (count--) x[count] = 1;
    return OK;
}

static int update(void *instance, Flag *again, Flag *terminate, Flag *timed, double *next) {
    ENTER
    if (m->mode != EVENT_MODE) return ERROR;
    *again = *terminate = 0, *next = INFINITY;
    ON_EVENT;
    *timed = isfinite(*next);
    return OK;
}

#if VERSION == 2
F(GetDerivatives)(void *instance, double *dx) { ENTER ON_DERIVATIVES; return OK; }
F(NewDiscreteStates)(void *instance, int *info) {
    return update(instance, info, info + 1, info + 4, (double *)(info + 6));
}
#define STATE(verb) verb##FMUstate
#define DESERIALIZE DeSerializeFMUstate
#define STATE_SIZE SerializedFMUstateSize
#else
F(GetContinuousStateDerivatives)(void *instance, double *dx) { ENTER ON_DERIVATIVES; return OK; }
F(UpdateDiscreteStates)(void *instance, bool *again, bool *terminate, bool *a, bool *b, bool *timed, double *next) {
    return update(instance, again, terminate, timed, next);
}
F(GetNumberOfContinuousStates)(void *instance, size_t *count) { *count = STATES; return OK; }
F(GetNumberOfEventIndicators)(void *instance, size_t *count) { *count = INDICATORS; return OK; }
#define STATE(verb) verb##FMUState
#define DESERIALIZE DeserializeFMUState
#define STATE_SIZE SerializedFMUStateSize
#endif

enum { SAVED = (COUNT + 2) * sizeof(double) + sizeof(int) };
#define G(name) F(name)
G(STATE(Get))(void *instance, void **state) { ENTER ON_SAVE; *state = memcpy(malloc(SAVED), m, SAVED); return OK; }
G(STATE(Set))(void *instance, void *state) { memcpy(instance, state, SAVED); return OK; }
G(STATE(Free))(void *instance, void **state) { ENTER free(*state); return OK; }
G(STATE_SIZE)(void *instance, void *state, size_t *size) { *size = SAVED; return OK; }
G(STATE(Serialize))(void *instance, void *state, char *bytes) { memcpy(bytes, state, SAVED); return OK; }
G(DESERIALIZE)(void *instance, char *bytes, size_t size, void **state) {
    *state = memcpy(malloc(SAVED), bytes, SAVED);
    return OK;
}
