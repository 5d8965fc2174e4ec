/* Integrate a Model Exchange FMU over one period, with its time, state and step events.
 *
 * The inputs jump at every period, and a multistep method would start at first order each time. So
 * each stretch between events starts with the explicit 5(4) pair of Dormand and Prince (1980,
 * doi:10.1016/0771-050X(80)90013-3). Once stability limits its step, CVODE's BDF takes over to the
 * end of the stretch. Nothing of CVODE outlives a stretch, so a saved state needs none of it. */

enum { STAGES = 7, MOST_ITERATIONS = 1000, MOST_STEPS = 1000000 };

/* The error allowed in one step, as a share of the tolerance. BDF's errors add up faster. */
#define EXPLICIT_SHARE 1e-2
#define IMPLICIT_SHARE 1e-5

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

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

static int move_vector(Fmu *fmu, Vector *function, double *values, int64_t count) {
    return count ? function(fmu->instance, values, count) : OK;
}

/* Iterate the discrete states until they rest, and go from event mode to continuous time. */
static int settle(Fmu *fmu) {
    Solver *s = fmu->solver;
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
        fmu->next_event_s = info.timed ? info.next_s : INFINITY;
        if (!info.again) return s->enter_continuous_mode(fmu->instance);
    }
    return trouble(fmu, "the iteration of an event does not end");
}

/* Steps count from the start of their stretch, so that they can be shorter than a rounding of the
 * clock late in a run. This gives the FMU's time. */
static double clock_s(const Solver *s, double elapsed_s) {
    return elapsed_s < s->stop_s - s->origin_s ? smaller(s->origin_s + elapsed_s, s->stop_s) : s->stop_s;
}

static int place(Fmu *fmu, double elapsed_s, double *states) {
    const Solver *s = fmu->solver;
    TRY(s->set_time(fmu->instance, clock_s(s, elapsed_s)));
    TRY(move_vector(fmu, s->set_states, states, s->states));
    return OK;
}

/* A derivative that is not finite counts as the status discard, which asks for a shorter step. */
static int evaluate(Fmu *fmu, double elapsed_s, double *states, double *slopes) {
    const Solver *s = fmu->solver;
    TRY(place(fmu, elapsed_s, states));
    TRY(move_vector(fmu, s->get_derivatives, slopes, s->states));
    for (int64_t k = 0; k < s->states; k++)
        if (!isfinite(slopes[k] + states[k])) return DISCARD;
    return OK;
}

/* The error that a step of length h may leave in a state of this size.
 *
 * It is relative to the state itself: most FMUs leave the nominal value at 1, which is vast beside
 * a drag-free signal. No step can undo the rounding noise of the derivative, so that is added, but
 * only up to the absolute tolerance that the standard derives from the nominal value. */
static double allowed_error(const Solver *s, int64_t k, double size, double h, double share) {
    const double nominal = s->nominals[k] > 0 ? s->nominals[k] : 1;
    const double relative = larger(share * s->tolerance, 1e-14) * larger(size, 1e-20 * nominal);
    return relative + smaller(h * s->noise[k], s->tolerance * larger(size, nominal));
}

/* Measure the rounding noise of each derivative, as its sixth difference along a very short line
 * (after More and Wild 2011, doi:10.1137/100786125). Of two such differences the smaller counts,
 * since the line may cross a true kink once. The line grows where the steps remain many. */
static int measure_noise(Fmu *fmu) {
    static const double DIFFERENCE[7] = {1, -6, 15, -20, 15, -6, 1};
    const Solver *s = fmu->solver;
    const int64_t n = s->states;
    double *const slopes = s->slopes + n, *const differences = s->slopes + 2 * n;
    const double spacing = smaller(3.1415926e-7 * (1 + s->steps / 64), 1e-3);
    const double spacing_s = 1e-9 + 1e-13 * s->stop_s;
    memset(differences, 0, 2 * n * sizeof(double));
    for (int j = 0; j < 14; j++) {
        for (int64_t k = 0; k < n; k++) s->next[k] = s->now[k] * (1 - (j + 1) * spacing);
        const int status = evaluate(fmu, s->elapsed_s + j * spacing_s, s->next, slopes);
        if (status == DISCARD) return OK;
        TRY(status);
        for (int64_t k = 0; k < n; k++) differences[j / 7 * n + k] += DIFFERENCE[j % 7] * slopes[k];
    }
    for (int64_t k = 0; k < n; k++)
        s->noise[k] = larger(s->noise[k], smaller(fabs(differences[k]), fabs(differences[n + k])) / 8);
    return OK;
}

/* Take an explicit step from `now`, whose slope is known, and leave the FMU at its end. */
static int explicit_step(Fmu *fmu, double end_s) {
    const Solver *s = fmu->solver;
    const int64_t n = s->states;
    const double h = end_s - s->elapsed_s;
    if (!n) return place(fmu, end_s, NULL);
    for (int stage = 1; stage < STAGES; stage++) {
        for (int64_t k = 0; k < n; k++) {
            double slope = 0;
            for (int j = 0; j < stage; j++) slope += WEIGHTS[stage][j] * s->slopes[j * n + k];
            s->next[k] = s->now[k] + h * slope;
        }
        const double at_s = NODES[stage] == 1 ? end_s : s->elapsed_s + NODES[stage] * h;
        TRY(evaluate(fmu, at_s, s->next, s->slopes + stage * n));
    }
    return OK;
}

/* Return the error of the explicit step just tried, over what is allowed.
 *
 * The last two stages share their time, so they also show the step times the fastest eigenvalue
 * (Hairer and Wanner 1996, section IV.2). `is_stiff` tells whether that is over one half. */
static double explicit_error(const Solver *s, double h, bool *is_stiff) {
    const int64_t n = s->states;
    double worst = 0, slopes_apart = 0, states_apart = 0;
    for (int64_t k = 0; k < n; k++) {
        double error = 0, apart = 0;
        for (int j = 0; j < STAGES; j++) {
            error += ERRORS[j] * s->slopes[j * n + k];
            apart += (WEIGHTS[6][j] - WEIGHTS[5][j]) * s->slopes[j * n + k];
        }
        const double size = larger(fabs(s->now[k]), fabs(s->next[k]));
        const double weight = 1 / allowed_error(s, k, size, h, EXPLICIT_SHARE);
        worst = larger(worst, fabs(h * error) * weight);
        slopes_apart += fabs(s->slopes[6 * n + k] - s->slopes[5 * n + k]) * weight;
        states_apart += fabs(apart) * weight;
    }
    *is_stiff = slopes_apart > 0.5 * states_apart;
    return worst;
}

/* CVODE's right-hand side. A positive result asks for a shorter step, and a negative one stops. */
EXPORT int adapter_slopes(double elapsed_s, void *states, void *slopes, Fmu *fmu) {
    Cvode *c = &fmu->solver->cvode;
    const int status = evaluate(fmu, elapsed_s, c->data(states), c->data(slopes));
    if (status == OK || status == DISCARD) return status;
    c->status = status;
    return -1;
}

EXPORT int adapter_weights(void *states, void *weights, Fmu *fmu) {
    const Solver *s = fmu->solver;
    const double *x = s->cvode.data(states);
    double *w = s->cvode.data(weights);
    for (int64_t k = 0; k < s->states; k++)
        w[k] = 1 / allowed_error(s, k, fabs(x[k]), s->cvode.step_s, IMPLICIT_SHARE);
    return 0;
}

static void start_cvode(Fmu *fmu) {
    Solver *s = fmu->solver;
    Cvode *c = &s->cvode;
    c->restart(c->memory, s->elapsed_s, c->next);
    c->set_stop_time(c->memory, s->stop_s - s->origin_s);
    c->set_first_step(c->memory, c->step_s = fmu->step_s);
    c->is_active = true;
}

/* Let CVODE take one step, and leave the FMU at its end. If it finds none, return discard. */
static int implicit_step(Fmu *fmu, double *end_s) {
    enum { CV_ONE_STEP = 2 };
    Solver *s = fmu->solver;
    Cvode *c = &s->cvode;
    c->status = DISCARD;
    if (c->step(c->memory, s->stop_s - s->origin_s, c->next, end_s, CV_ONE_STEP) < 0) return c->status;
    c->step_s = *end_s - s->elapsed_s;
    return c->step_s > 0 ? place(fmu, *end_s, s->next) : DISCARD;
}

/* Leave the FMU at a time within the step just tried. */
static int shorten(Fmu *fmu, double end_s) {
    const Cvode *c = &fmu->solver->cvode;
    if (!c->is_active) return explicit_step(fmu, end_s);
    c->interpolate(c->memory, end_s, 0, c->next);
    return place(fmu, end_s, fmu->solver->next);
}

/* Tell whether an event indicator has changed its sign since the last step. */
static int read_crossing(Fmu *fmu, bool *crossed) {
    const Solver *s = fmu->solver;
    TRY(move_vector(fmu, s->get_indicators, s->signs_next, s->indicators));
    *crossed = false;
    for (int64_t k = 0; k < s->indicators; k++) *crossed |= (s->signs_now[k] > 0) != (s->signs_next[k] > 0);
    return OK;
}

/* If the step just tried holds a state event, end it just after the first one, by bisection. */
static int locate(Fmu *fmu, double *end_s, bool *has_event) {
    const Solver *s = fmu->solver;
    TRY(read_crossing(fmu, has_event));
    if (!*has_event) return OK;
    const double instant_s = 1e-12 * (*end_s - s->elapsed_s) + 4 * DBL_EPSILON * s->stop_s;
    for (double before_s = s->elapsed_s; *end_s - before_s > instant_s;) {
        const double middle_s = 0.5 * (before_s + *end_s);
        bool crossed;
        TRY(shorten(fmu, middle_s));
        TRY(read_crossing(fmu, &crossed));
        *(crossed ? end_s : &before_s) = middle_s;
    }
    return shorten(fmu, *end_s);
}

/* Try the next step and choose the length of the one after it. Return discard to try again. */
static int try_step(Fmu *fmu, double *end_s, bool *has_event) {
    Solver *s = fmu->solver;
    const double span_s = s->stop_s - s->origin_s;
    if (s->cvode.is_active) {
        int status = implicit_step(fmu, end_s);
        if (status == OK) status = locate(fmu, end_s, has_event);
        if (status != DISCARD) return status;
        /* The explicit pair can pass a jump of a derivative that CVODE gives up on. */
        s->cvode.is_active = s->stiff_steps = 0;
        TRY(evaluate(fmu, s->elapsed_s, s->now, s->slopes));
    }
    const double least_s = 4 * DBL_EPSILON * s->elapsed_s + 1e-30;
    const bool reaches = s->elapsed_s + 1.01 * fmu->step_s >= span_s;
    *end_s = reaches ? span_s : s->elapsed_s + larger(fmu->step_s, least_s);
    const double h = *end_s - s->elapsed_s;
    const bool can_shrink = smaller(h, fmu->step_s) > least_s;

    bool is_stiff = false;
    int status = explicit_step(fmu, *end_s);
    const double error = status == OK ? explicit_error(s, h, &is_stiff) : 0;
    const double fitting_s = error < 1e-4 ? 5 * h : h * larger(0.1, 0.9 * pow(error, -0.2));
    if (error > 1 && can_shrink) {
        fmu->step_s = fitting_s;
        return DISCARD;
    }
    if (status == OK) status = locate(fmu, end_s, has_event);
    if (status == DISCARD) {
        fmu->step_s = 0.25 * h;
        return can_shrink ? DISCARD : trouble(fmu, "the solver finds no step that the FMU "
                                                   "accepts and whose derivatives are finite");
    }
    fmu->step_s = reaches ? larger(fmu->step_s, fitting_s) : fitting_s;
    s->stiff_steps += is_stiff ? 1 : s->stiff_steps ? -1 : 0;
    return status;
}

/* Move on to the end of the step just tried, and ask the FMU whether it wants an event there. */
static int accept(Fmu *fmu, double end_s, bool *has_event) {
    Solver *s = fmu->solver;
    for (int64_t k = 0; k < s->states; k++) {
        s->now[k] = s->next[k];
        s->slopes[k] = s->slopes[(STAGES - 1) * s->states + k];
    }
    fmu->time_s = clock_s(s, s->elapsed_s = end_s);
    int event = 0, terminate = 0;
    if (s->completed_step) TRY(s->completed_step(fmu->instance, 1, &event, &terminate));
    *has_event |= event || fmu->time_s >= fmu->next_event_s;
    return terminate ? trouble(fmu, TERMINATED) : OK;
}

static int start_stretch(Fmu *fmu, double stop_s) {
    Solver *s = fmu->solver;
    s->origin_s = fmu->time_s, s->stop_s = stop_s;
    s->elapsed_s = s->stiff_steps = s->cvode.is_active = 0;
    for (int64_t k = 0; k < s->states; k++) s->noise[k] = 0;
    TRY(move_vector(fmu, s->get_states, s->now, s->states));
    TRY(move_vector(fmu, s->get_nominals, s->nominals, s->states));
    TRY(move_vector(fmu, s->get_derivatives, s->slopes, s->states));
    return move_vector(fmu, s->get_indicators, s->signs_now, s->indicators);
}

/* Integrate up to `stop_s` or the first event, and handle that event. */
static int stretch(Fmu *fmu, double stop_s, double period_s) {
    Solver *s = fmu->solver;
    TRY(start_stretch(fmu, stop_s));
    for (int effort = 0;; effort++) {
        if (++s->steps > MOST_STEPS)
            return trouble(fmu, "a million steps of the solver do not cover one period, so the model "
                                "chatters or oscillates too fast; export it for co-simulation");
        if (effort >= 32) {
            effort = 0;
            TRY(measure_noise(fmu));
        }
        double end_s;
        bool has_event = false;
        const int status = try_step(fmu, &end_s, &has_event);
        if (status == DISCARD && !fmu->trouble) {
            effort += 8;
            continue;
        }
        TRY(status);
        fmu->step_s = smaller(fmu->step_s, period_s);
        /* Short steps see an indicator that leaves zero and soon returns, as a ball's does. */
        if (has_event) fmu->step_s = smaller(fmu->step_s, 1e-5 * period_s);
        TRY(accept(fmu, end_s, &has_event));
        if (has_event) {
            TRY(s->enter_event_mode(fmu->instance));
            return settle(fmu);
        }
        const double left_s = stop_s - s->origin_s - s->elapsed_s;
        if (left_s <= 0) return OK;
        /* CVODE's start and its dense matrices cost about as much as so many explicit steps. */
        const double cost = 100 + 0.1 * s->states * s->states;
        const bool is_worth_it = s->stiff_steps >= 10 && left_s > cost * fmu->step_s;
        if (is_worth_it && s->cvode.memory && !s->cvode.is_active) start_cvode(fmu);
    }
}

static int integrate(Fmu *fmu, double start_s, double period_s) {
    const double until_s = start_s + period_s;
    /* An FMU that sums its sample time drifts from the master's ticks by far more than a rounding. */
    const double same_s = 1e-7 * period_s + 256 * DBL_EPSILON * until_s;
    fmu->solver->steps = 0;
    while (until_s - fmu->time_s > same_s) {
        const bool timed = fmu->next_event_s <= until_s + same_s;
        TRY(stretch(fmu, timed ? larger(fmu->next_event_s, fmu->time_s) : until_s, period_s));
    }
    return OK;
}
