/* Integrate a Model Exchange FMU over one period, with its time, state and step events.
 *
 * The inputs jump at every period, so a one-step method suits: the 5(4) pair of Dormand and Prince
 * (1980, doi:10.1016/0771-050X(80)90013-3). A state event is found by bisection, on shorter steps
 * from the same point. */

#define TOLERANCE 1e-8
enum { STAGES = 7, MOST_ITERATIONS = 1000, STRICT_STEPS = 2000, MOST_STEPS = 1000000 };

static const double NODES[STAGES] = {0, 1 / 5., 3 / 10., 4 / 5., 8 / 9., 1, 1};
static const double WEIGHTS[STAGES][STAGES] = {
    {0},
    {1 / 5.},
    {3 / 40., 9 / 40.},
    {44 / 45., -56 / 15., 32 / 9.},
    {19372 / 6561., -25360 / 2187., 64448 / 6561., -212 / 729.},
    {9017 / 3168., -355 / 33., 46732 / 5247., 49 / 176., -5103 / 18656.},
    {35 / 384., 0, 500 / 1113., 125 / 192., -2187 / 6784., 11 / 84.},
};
static const double ERRORS[STAGES] = {
    71 / 57600., 0, -71 / 16695., 71 / 1920., -17253 / 339200., 22 / 525., -1 / 40.,
};

typedef struct {
    double *now, *next, *nominals, *slopes, *signs_now, *signs_next;
} Arrays;

static Arrays arrays_of(const Solver *s) {
    double *w = s->work;
    const int64_t n = s->states;
    return (Arrays){w, w + n, w + 2 * n, w + 3 * n, w + 11 * n, w + 11 * n + s->indicators};
}

static int read_vector(Fmu *fmu, Vector *function, double *values, int64_t count) {
    return count ? function(fmu->instance, values, count) : OK;
}

static int read_indicators(Fmu *fmu, double *values) {
    return read_vector(fmu, fmu->solver->get_indicators, values, fmu->solver->indicators);
}

static bool crossed(const Solver *s) {
    const Arrays a = arrays_of(s);
    for (int64_t k = 0; k < s->indicators; k++)
        if ((a.signs_now[k] > 0) != (a.signs_next[k] > 0)) return true;
    return false;
}

/* Iterate the discrete states until they rest, and go from event mode to continuous time. */
static int settle(Fmu *fmu) {
    Solver *s = fmu->solver;
    s->memory->last_event_s = fmu->time_s;
    for (int k = 0; k < MOST_ITERATIONS; k++) {
        /* FMI 3 writes one-byte flags, which these integers take on a little-endian machine. */
        struct { int again, terminate, nominals, states, timed; double next_s; } info = {0};
        if (fmu->is_fmi3)
            TRY(((int (*)(void *, int *, int *, int *, int *, int *, double *))s->update_discrete_states)(
                fmu->instance, &info.again, &info.terminate, &info.nominals, &info.states,
                &info.timed, &info.next_s));
        else
            TRY(((int (*)(void *, void *))s->update_discrete_states)(fmu->instance, &info));
        if (info.terminate) return trouble(fmu, TERMINATED);
        s->memory->next_event_s = info.timed ? info.next_s : INFINITY;
        if (!info.again) return s->enter_continuous_mode(fmu->instance);
    }
    return trouble(fmu, "the iteration of an event does not end");
}

static int handle_event(Fmu *fmu) {
    TRY(fmu->solver->enter_event_mode(fmu->instance));
    return settle(fmu);
}

/* Take a step from `now`, whose slope is known, and leave the FMU at its end. */
static int try_step(Fmu *fmu, double end_s) {
    const Solver *s = fmu->solver;
    const Arrays a = arrays_of(s);
    const int64_t n = s->states;
    const double h = end_s - fmu->time_s;
    if (!n) return s->set_time(fmu->instance, end_s);
    for (int stage = 1; stage < STAGES; stage++) {
        for (int64_t k = 0; k < n; k++) {
            double slope = 0;
            for (int j = 0; j < stage; j++) slope += WEIGHTS[stage][j] * a.slopes[j * n + k];
            a.next[k] = a.now[k] + h * slope;
        }
        TRY(s->set_time(fmu->instance, NODES[stage] == 1 ? end_s : fmu->time_s + NODES[stage] * h));
        TRY(s->set_states(fmu->instance, a.next, n));
        TRY(s->get_derivatives(fmu->instance, a.slopes + stage * n, n));
    }
    return OK;
}

/* The error of the step just tried, over what is allowed. Most FMUs leave a state's nominal value
 * at 1, which is vast beside a drag-free signal, so its largest value so far serves instead. */
static double step_error(const Solver *s, double h) {
    const Arrays a = arrays_of(s);
    double worst = 0;
    for (int64_t k = 0; k < s->states; k++) {
        double slope = 0;
        for (int j = 0; j < STAGES; j++) slope += ERRORS[j] * a.slopes[j * s->states + k];
        const double nominal = a.nominals[k] > 0 ? a.nominals[k] : 1;
        const double least = s->memory->relaxed ? nominal : 1e-10 * nominal;
        const double usual = fmax(least, fmin(nominal, s->memory->peaks[k]));
        const double scale = fmax(usual, fmax(fabs(a.now[k]), fabs(a.next[k])));
        const double error = fabs(h * slope) / (TOLERANCE * scale);
        if (!isfinite(error + a.next[k])) return INFINITY;
        worst = fmax(worst, error);
    }
    return worst;
}

/* Shorten the step that ends at `*end_s` until it ends just after the first change of sign. */
static int locate(Fmu *fmu, double *end_s, double instant_s) {
    double before_s = fmu->time_s;
    while (*end_s - before_s > instant_s) {
        const double middle_s = 0.5 * (before_s + *end_s);
        TRY(try_step(fmu, middle_s));
        TRY(read_indicators(fmu, arrays_of(fmu->solver).signs_next));
        *(crossed(fmu->solver) ? end_s : &before_s) = middle_s;
    }
    return try_step(fmu, *end_s);
}

static int read_point(Fmu *fmu) {
    const Solver *s = fmu->solver;
    const Arrays a = arrays_of(s);
    TRY(read_vector(fmu, s->get_states, a.now, s->states));
    TRY(read_vector(fmu, s->get_nominals, a.nominals, s->states));
    TRY(read_vector(fmu, s->get_derivatives, a.slopes, s->states));
    return read_indicators(fmu, a.signs_now);
}

/* Move on to the end of the step just tried. */
static void accept(Fmu *fmu, double end_s) {
    const Solver *s = fmu->solver;
    const Arrays a = arrays_of(s);
    for (int64_t k = 0; k < s->states; k++) {
        a.now[k] = a.next[k];
        a.slopes[k] = a.slopes[(STAGES - 1) * s->states + k];
        s->memory->peaks[k] = fmax(s->memory->peaks[k], fabs(a.now[k]));
    }
    memcpy(a.signs_now, a.signs_next, s->indicators * sizeof(double));
    fmu->time_s = end_s;
}

static int integrate(Fmu *fmu, double start_s, double period_s) {
    const Solver *s = fmu->solver;
    Memory *memory = s->memory;
    const double until_s = start_s + period_s;
    const double instant_s = 1e-12 * period_s + 4 * DBL_EPSILON * until_s;
    /* An FMU that sums its sample time drifts from the master's ticks by far more than a rounding. */
    const double same_s = 1e-7 * period_s + 64 * instant_s;
    TRY(read_point(fmu));
    for (int steps = 0; until_s - fmu->time_s > same_s; steps++) {
        if (steps == MOST_STEPS)
            return trouble(fmu, "a million steps of the solver do not cover one period, so the model "
                                "is too stiff or its events chatter; export it for co-simulation");
        /* A state that is only rounding noise can never be right to a part of its own size. */
        if (steps == STRICT_STEPS) memory->relaxed = 1;
        const bool timed = memory->next_event_s <= until_s + same_s;
        const double stop_s = timed ? fmax(memory->next_event_s, fmu->time_s) : until_s;
        const bool reaches = fmu->time_s + 1.01 * memory->step_s + same_s >= stop_s;
        double end_s = reaches ? stop_s : fmu->time_s + memory->step_s;

        const int status = try_step(fmu, end_s);
        if (status != DISCARD) TRY(status);
        const double h = end_s - fmu->time_s, error = status == DISCARD ? INFINITY : step_error(s, h);
        const double fitting_s = h * fmin(5, fmax(0.1, 0.9 * pow(error, -0.2)));
        if (error > 1) {
            if (fitting_s < instant_s && memory->relaxed)
                return trouble(fmu, "the solver finds no step at which the derivatives are finite");
            if (fitting_s < instant_s) memory->relaxed = 1;
            memory->step_s = fmax(fitting_s, instant_s);
            continue;
        }
        memory->step_s = fmin(period_s, reaches ? fmax(memory->step_s, fitting_s) : fitting_s);

        TRY(read_indicators(fmu, arrays_of(s).signs_next));
        const bool state_event = crossed(s);
        if (state_event) TRY(locate(fmu, &end_s, instant_s));
        accept(fmu, end_s);
        int step_event = 0, terminate = 0;
        if (s->completed_step) TRY(s->completed_step(fmu->instance, 0, &step_event, &terminate));
        if (terminate) return trouble(fmu, TERMINATED);
        if (state_event || step_event || end_s >= memory->next_event_s) {
            TRY(handle_event(fmu));
            TRY(read_point(fmu));
            /* Short steps see an indicator that leaves zero and soon returns, as a ball's does. */
            if (state_event) memory->step_s = 1e-5 * period_s;
        }
    }
    return OK;
}
