/* Each request gets one reply. Both are frames, with every number little-endian:

       "DF1", kind (1 byte), sequence (4), model hash (8), argument (4), count (4),
       `count` IEEE 754 doubles, and the CRC-32 of all before it (4), as zlib computes it.

   A reply repeats the sequence, and has the request's kind plus REPLY. Or its kind is REFUSAL, and
   its argument says why. HELLO may come at any time; any other request has the next sequence. */

#include "gnc_link.h"

#include <stddef.h>

#include "gnc.h"

#define MODEL_HASH UINT64_C(0x@MODEL_HASH@)

enum {
    HELLO = 1,      /* Reply: how many values the state has, and the unit's bytes of RAM */
    SET_PARAMETERS, /* Up to CHUNK values, of which the argument numbers the first */
    START,          /* Reply: the outputs after gnc_init */
    STEP,           /* The inputs. Reply: the outputs, and the counter's rise as the argument */
    GET_STATE,      /* Reply: up to CHUNK values, from the argument on */
    SET_STATE,      /* As SET_PARAMETERS */
    REPLY = 128,
    REFUSAL = 255
};
enum { DAMAGED = 1, OTHER_MODEL, OUT_OF_SEQUENCE, NOT_UNDERSTOOD };
enum { KIND = 3, SEQUENCE = 4, HASH = 8, ARGUMENT = 16, COUNT = 20, HEADER = 24, CHUNK = 64 };

static gnc_parameters_t parameters;
static gnc_inputs_t inputs;
static gnc_outputs_t outputs;
static gnc_state_t state;

#define REALS(object) ((uint32_t)(sizeof(object) / sizeof(double)))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define MOST_VALUES LARGER(CHUNK, LARGER(REALS(inputs), REALS(outputs)))
/* The state is doubles up to the clock's integers. What follows those is scratch memory. */
#define STATE_REALS ((uint32_t)(offsetof(gnc_state_t, timing.waits) / sizeof(double)))
#define STATE_VALUES (STATE_REALS + (uint32_t)(sizeof state.timing.waits / sizeof(int32_t)))

static uint8_t frame[HEADER + 8 * MOST_VALUES + 4];
static uint32_t crc_table[256];

typedef union {
    double real;
    uint64_t bits;
} Value;

static uint32_t get32(uint32_t at) {
    const uint8_t *b = &frame[at];
    return b[0] | (uint32_t)b[1] << 8 | (uint32_t)b[2] << 16 | (uint32_t)b[3] << 24;
}

static void put32(uint32_t at, uint32_t word) {
    frame[at] = (uint8_t)word;
    frame[at + 1] = (uint8_t)(word >> 8);
    frame[at + 2] = (uint8_t)(word >> 16);
    frame[at + 3] = (uint8_t)(word >> 24);
}

static uint64_t get64(uint32_t at) { return get32(at) | (uint64_t)get32(at + 4) << 32; }

static void put64(uint32_t at, uint64_t bits) {
    put32(at, (uint32_t)bits);
    put32(at + 4, (uint32_t)(bits >> 32));
}

static double get_value(uint32_t k) {
    Value value;
    value.bits = get64(HEADER + 8 * k);
    return value.real;
}

static void put_value(uint32_t k, double real) {
    Value value;
    value.real = real;
    put64(HEADER + 8 * k, value.bits);
}

static uint32_t checksum(uint32_t size) {
    uint32_t crc = 0xFFFFFFFFU;
    for (uint32_t k = 0; k < size; k++) crc = crc_table[(crc ^ frame[k]) & 0xFFU] ^ (crc >> 8);
    return ~crc;
}

static void reply(uint32_t kind, uint32_t argument, uint32_t count) {
    const uint32_t size = HEADER + 8 * count;
    frame[KIND] = (uint8_t)(kind | REPLY);
    put64(HASH, MODEL_HASH);
    put32(ARGUMENT, argument);
    put32(COUNT, count);
    put32(size, checksum(size));
    gnc_link_write(frame, size + 4);
}

static void reply_with_outputs(uint32_t kind, uint32_t argument) {
    for (uint32_t k = 0; k < REALS(outputs); k++) put_value(k, ((double *)&state.outputs)[k]);
    reply(kind, argument, REALS(outputs));
}

static int fits(uint32_t first, uint32_t count, uint32_t size) {
    return first <= size && count <= size - first;
}

static void answer(uint32_t kind, uint32_t first, uint32_t count) {
    double *const reals = (double *)&state;
    if (kind == STEP && count == REALS(inputs)) {
        for (uint32_t k = 0; k < count; k++) ((double *)&inputs)[k] = get_value(k);
        const uint32_t before = gnc_link_counter();
        gnc_step(&state, &parameters, &inputs, &outputs);
        reply_with_outputs(kind, gnc_link_counter() - before);
    } else if (kind == HELLO) {
        put_value(0, STATE_VALUES);
        put_value(1, sizeof state + sizeof inputs + sizeof outputs);
        reply(kind, 0, 2);
    } else if (kind == SET_PARAMETERS && fits(first, count, REALS(parameters))) {
        for (uint32_t k = 0; k < count; k++) ((double *)&parameters)[first + k] = get_value(k);
        reply(kind, 0, 0);
    } else if (kind == START) {
        gnc_init(&state, &parameters);
        reply_with_outputs(kind, 0);
    } else if (kind == GET_STATE && first < STATE_VALUES) {
        uint32_t k = 0;
        for (uint32_t at = first; k < CHUNK && at < STATE_VALUES; k++, at++)
            put_value(k, at < STATE_REALS ? reals[at] : state.timing.waits[at - STATE_REALS]);
        reply(kind, 0, k);
    } else if (kind == SET_STATE && fits(first, count, STATE_VALUES)) {
        for (uint32_t k = 0, at = first; k < count; k++, at++) {
            if (at < STATE_REALS) reals[at] = get_value(k);
            else state.timing.waits[at - STATE_REALS] = (int32_t)get_value(k);
        }
        reply(kind, 0, 0);
    } else {
        reply(REFUSAL, NOT_UNDERSTOOD, 0);
    }
}

/* Skip to the start of a frame, and read its header. Return 0 unless the line has closed. */
static int read_header(void) {
    static const uint8_t mark[KIND] = {'D', 'F', '1'};
    for (uint32_t found = 0; found < KIND;) {
        uint8_t byte;
        if (gnc_link_read(&byte, 1)) return 1;
        if (byte != mark[found]) found = 0;
        if (byte == mark[found]) frame[found++] = byte;
    }
    return gnc_link_read(&frame[KIND], HEADER - KIND);
}

void gnc_link_serve(void) {
    for (uint32_t k = 0; k < 256; k++) {
        uint32_t crc = k;
        for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1U ? 0xEDB88320U : 0U);
        crc_table[k] = crc;
    }
    uint32_t next = 0;
    while (!read_header()) {
        const uint32_t kind = frame[KIND], count = get32(COUNT), size = HEADER + 8 * count;
        if (count <= MOST_VALUES && gnc_link_read(&frame[HEADER], 8 * count + 4)) return;
        if (count > MOST_VALUES || get32(size) != checksum(size)) {
            reply(REFUSAL, DAMAGED, 0);
        } else if (get64(HASH) != MODEL_HASH) {
            reply(REFUSAL, OTHER_MODEL, 0);
        } else if (kind != HELLO && get32(SEQUENCE) != next) {
            reply(REFUSAL, OUT_OF_SEQUENCE, 0);
        } else {
            next = get32(SEQUENCE) + 1;
            answer(kind, get32(ARGUMENT), count);
        }
    }
}
