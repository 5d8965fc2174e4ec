/* FMI 2: Co-Simulation and Model Exchange. As Model Exchange the FMU has no continuous state, and
   a time event at the end of each period. */

#include <stdio.h>

#include "prefix.h"

#include "fmi2Functions.h"

typedef struct {
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[128];
} Host;

/* The message is a printf format in which # also marks variables, so both are doubled. */
static void log_error(const Host *host, const char *message) {
    char escaped[1024], *end = escaped;
    for (; *message && end < escaped + sizeof escaped - 2; message++) {
        if (*message == '%' || *message == '#') *end++ = *message;
        *end++ = *message;
    }
    *end = '\0';
    if (host->logger)
        host->logger(host->environment, host->name, fmi2Error, "logStatusError", escaped);
}

#include "instance.h"

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    Host host = {0};
    if (callbacks) {
        host.logger = callbacks->logger;
        host.environment = callbacks->componentEnvironment;
    }
    snprintf(host.name, sizeof host.name, "%s", name ? name : "");
    return create(&host, guid);
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start_time, fmi2Boolean has_stop, fmi2Real stop_time) {
    return STATUS(require_phase(c, INSTANTIATED, __func__) ||
                  set_times(c, start_time, has_stop, stop_time));
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return STATUS(enter_initialization(c)); }

/* Tell whether a list goes on with four neighbours among the first `size` ports. They move as one. */
INLINE int four_follow(const Instance *instance, const fmi2ValueReference vr[], size_t left, int size) {
    return left >= 4 && size >= 4 && vr[0] - FIRST_INPUT <= size - 4u &&
           !memcmp(vr, instance->port_references + (vr[0] - FIRST_INPUT), 4 * sizeof *vr);
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                       fmi2Real values[]) {
    if (prepare_to_get(c)) return fmi2Error;
    for (size_t k = 0; k < count; k++) {
        for (; four_follow(c, vr + k, count - k, INPUTS + OUTPUTS); k += 4)
            memcpy(values + k, VALUES_OF(c) + vr[k], 4 * sizeof *values);
        if (k == count) break;
        if (vr[k] >= VALUES) return STATUS(no_such_real(c, vr[k]));
        values[k] = VALUES_OF(c)[vr[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                       const fmi2Real values[]) {
    if (!c) return fmi2Error;
    for (size_t k = 0; k < count; k++) {
        for (; four_follow(c, vr + k, count - k, INPUTS); k += 4)
            memcpy(VALUES_OF(c) + vr[k], values + k, 4 * sizeof *values);
        if (k < count && set_value(c, vr[k], values[k])) return fmi2Error;
    }
    return fmi2OK;
}

/* Model Exchange */

/* A host may call again at the same time with other inputs, as it iterates over connected FMUs.
   The last ones count. */
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) {
    Instance *instance = c;
    if (require_phase(c, RUNNING, __func__)) return fmi2Error;
    if (!instance->holding || instance->held_at == instance->time) hold_inputs(instance);
    return fmi2OK;
}

/* A host may call this once for an event, and late, so it runs all that is due and names a time
   that is strictly later. */
fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    Instance *instance = c;
    if (require_phase(c, RUNNING, __func__)) return fmi2Error;
    int failed = run_until(c, instance->time, GRID_TOLERANCE * VALUES_OF(c)[PERIOD]);
    *info = (fmi2EventInfo){.terminateSimulation = failed,
                            .nextEventTimeDefined = fmi2True,
                            .nextEventTime = instance->period_end};
    return failed ? fmi2Error : fmi2EnterContinuousTimeMode(c);
}

fmi2Status fmi2EnterEventMode(fmi2Component c) { return STATUS(require_phase(c, RUNNING, __func__)); }

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback,
                                       fmi2Boolean *event_due, fmi2Boolean *stop_now) {
    const Instance *instance = c;
    if (require_phase(c, RUNNING, __func__)) return fmi2Error;
    *event_due = instance->time + GRID_TOLERANCE * VALUES_OF(c)[PERIOD] >= instance->period_end;
    *stop_now = fmi2False;
    return fmi2OK;
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    Instance *instance = c;
    if (!instance) return fmi2Error;
    if (!(fabs(time) < 1e12)) return STATUS(refuse(c, "the time %g s is out of range", time));
    if (instance->phase <= INITIALIZING) instance->started = 0;
    instance->time = time;
    return fmi2OK;
}

/* Co-Simulation */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_rollback) {
    return STATUS(do_step(c, time, step));
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((Instance *)c)->time;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (!c || kind != fmi2Terminated) return fmi2Discard;
    *value = ((Instance *)c)->phase == STOPPED;
    return fmi2OK;
}

/* The standard wants every function in the binary, also those of features that the FMU lacks. */
