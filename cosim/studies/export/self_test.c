/* Replays recorded flights through the library, and compares every output bit for bit.

   Run it in the folder of the vectors, or name that folder. Its exit status is 0 if all agree.
   NAME.csv has a row for each tick: its number, the inputs and the outputs. Where ticks have been
   left out, the next row of NAME_states.csv has the outputs and states to go on from. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gnc.h"
#include "vectors.h"

#define INPUTS (sizeof(gnc_inputs_t) / sizeof(double))
#define OUTPUTS (sizeof(gnc_outputs_t) / sizeof(double))

static gnc_state_t state;
static double row[1 + INPUTS + OUTPUTS], saved[1 + OUTPUTS + VECTOR_STATES];

static FILE *open_past_heading(const char *folder, const char *flight, const char *ending) {
    char path[4096];
    FILE *file;
    snprintf(path, sizeof path, "%s/%s%s", folder, flight, ending);
    file = fopen(path, "r");
    if (file == NULL || fscanf(file, "%*[^\n]") == EOF) {
        printf("FAIL: cannot read %s\n", path);
        exit(2);
    }
    return file;
}

static int read_row(FILE *file, double *values, size_t count) {
    for (size_t k = 0; k < count; k++) {
        if (fscanf(file, "%lf,", &values[k]) != 1) return 0;
    }
    return 1;
}

static int replay(const char *folder, const char *flight, long expected_ticks) {
    FILE *ticks = open_past_heading(folder, flight, ".csv");
    FILE *states = open_past_heading(folder, flight, "_states.csv");
    long count = 0;
    int same = 1;
    gnc_init(&state, &VECTOR_PARAMETERS);
    while (same && read_row(ticks, row, sizeof row / sizeof *row)) {
        gnc_inputs_t inputs;
        gnc_outputs_t outputs;
        double got[OUTPUTS];
        if (row[0] != state.timing.ticks) {
            if (!read_row(states, saved, sizeof saved / sizeof *saved) || saved[0] != row[0]) break;
            memcpy(&state, saved + 1, sizeof saved - sizeof *saved);
            state.timing.ticks = row[0];
        }
        memcpy(&inputs, row + 1, sizeof inputs);
        gnc_step(&state, &VECTOR_PARAMETERS, &inputs, &outputs);
        memcpy(got, &outputs, sizeof outputs);
        for (size_t k = 0; same && k < OUTPUTS; k++) {
            same = memcmp(&got[k], &row[1 + INPUTS + k], sizeof(double)) == 0;
            if (!same) {
                printf("%s.csv, tick %.0f, column %lu: expected %.17g, but got %.17g\n", flight,
                       row[0], (unsigned long)(2 + INPUTS + k), row[1 + INPUTS + k], got[k]);
            }
        }
        count += same;
    }
    fclose(ticks);
    fclose(states);
    same = count == expected_ticks;
    printf("%s: %s, %ld of %ld ticks agree\n", same ? "pass" : "FAIL", flight, count, expected_ticks);
    return same;
}

int main(int count, char **arguments) {
    const char *folder = count > 1 ? arguments[1] : ".";
    const int nominal = replay(folder, "nominal", NOMINAL_TICKS);
    const int tumble = replay(folder, "tumble", TUMBLE_TICKS);
    return nominal && tumble ? EXIT_SUCCESS : EXIT_FAILURE;
}
