/* FMI 3 Co-Simulation. An array's value reference is the index of its first element, and that of
   `time` is the first index past the end. */

#include "prefix.h"

#include "fmi3Functions.h"

typedef struct {
    fmi3LogMessageCallback logger;
    fmi3InstanceEnvironment environment;
} Host;

static void log_error(const Host *host, const char *message) {
    if (host->logger) host->logger(host->environment, fmi3Error, "logStatusError", message);
}

#include "instance.h"

#define REFERENCES const fmi3ValueReference vr[], size_t count

static fmi3Instance only_co_simulation(Host host) {
    log_error(&host, "this FMU offers Co-Simulation only, without event mode");
    return NULL;
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                         fmi3Boolean visible, fmi3Boolean logging,
                                         fmi3Boolean event_mode, fmi3Boolean early_return, REFERENCES,
                                         fmi3InstanceEnvironment environment,
                                         fmi3LogMessageCallback logger,
                                         fmi3IntermediateUpdateCallback update) {
    Host host = {logger, environment};
    return event_mode ? only_co_simulation(host) : create(&host, token);
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance,
                                       fmi3Float64 tolerance, fmi3Float64 start_time,
                                       fmi3Boolean has_stop, fmi3Float64 stop_time) {
    return STATUS(enter_initialization(c) || set_times(c, start_time, has_stop, stop_time));
}

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 step, fmi3Boolean no_rollback,
                      fmi3Boolean *event_due, fmi3Boolean *stop_now, fmi3Boolean *early_return,
                      fmi3Float64 *reached) {
    int failed = do_step(c, time, step);
    *event_due = *stop_now = *early_return = fmi3False;
    *reached = failed ? time : time + step;
    return STATUS(failed);
}

static int check_sizes(const Instance *instance, REFERENCES, size_t value_count) {
    size_t total = 0;
    for (size_t k = 0; k < count; k++) {
        if (vr[k] > VALUES || (vr[k] < VALUES && !size_at[vr[k]])) return no_such_real(instance, vr[k]);
        total += vr[k] < VALUES ? size_at[vr[k]] : 1;
    }
    if (total == value_count) return 0;
    return refuse(instance, "these variables hold %u values, not %u", (unsigned)total,
                  (unsigned)value_count);
}

fmi3Status fmi3GetFloat64(fmi3Instance c, REFERENCES, fmi3Float64 values[], size_t value_count) {
    Instance *instance = c;
    if (prepare_to_get(instance) || check_sizes(instance, vr, count, value_count)) return fmi3Error;
    for (size_t k = 0; k < count; k++) {
        if (vr[k] == VALUES)
            *values++ = instance->time;
        else
            for (unsigned j = 0; j < size_at[vr[k]]; j++) *values++ = VALUES_OF(c)[vr[k] + j];
    }
    return fmi3OK;
}

fmi3Status fmi3SetFloat64(fmi3Instance c, REFERENCES, const fmi3Float64 values[], size_t value_count) {
    if (!c || check_sizes(c, vr, count, value_count)) return fmi3Error;
    for (size_t k = 0; k < count; k++) {
        if (vr[k] == VALUES) return STATUS(refuse(c, "time cannot be set"));
        for (unsigned j = 0; j < size_at[vr[k]]; j++)
            if (set_value(c, vr[k] + j, *values++)) return fmi3Error;
    }
    return fmi3OK;
}

/* The standard wants every function in the binary, also those of features that the FMU lacks. */
