/* The operations of the equations, beside those that C has. Each gives the same bits on every
   processor whose doubles follow IEEE 754, unless the compiler fuses products with sums. */

#ifndef FP_MATHS_H
#define FP_MATHS_H

#include <stdbool.h>
#include <stdint.h>
#ifndef __GNUC__
#include <math.h>
#endif

#ifdef __clang__
#pragma STDC FP_CONTRACT OFF
#endif

#ifdef __GNUC__
/* With -fno-math-errno, each of these is one instruction. */
static inline double fp_sqrt(double x) { return __builtin_sqrt(x); }
static inline double fp_fabs(double x) { return __builtin_fabs(x); }
#else
static inline double fp_sqrt(double x) { return sqrt(x); }
static inline double fp_fabs(double x) { return fabs(x); }
#endif

static inline double fp_floor(double x) {
#ifdef __SSE4_1__
    return __builtin_floor(x);
#else
    const double whole = 4503599627370496.0; /* From 2^52 on, a double has no fraction. */
    double result = x;
    if ((fp_fabs(x) < whole) && (x != 0.0)) {
        const double shift = (x < 0.0) ? (-whole) : whole;
        const double nearest = (x + shift) - shift;
        const double excess = (nearest > x) ? 1.0 : 0.0;
        result = nearest - excess;
    }
    return result;
#endif
}

static inline double fp_square(double x) { return x * x; }

static inline double fp_sign(double x) { return (x < 0.0) ? (-1.0) : ((x > 0.0) ? 1.0 : x); }

/* Of a number and a NaN, these return the number. */
static inline double fp_fmax(double a, double b) {
    const double greater = (b > a) ? b : a;
    return (a != a) ? b : greater;
}

static inline double fp_fmin(double a, double b) {
    const double smaller = (b < a) ? b : a;
    return (a != a) ? b : smaller;
}

/* The same, for a limit that cannot be NaN. */
static inline double fp_at_least(double x, double limit) { return (x > limit) ? x : limit; }

static inline double fp_at_most(double x, double limit) { return (x < limit) ? x : limit; }

/* A flag is stored as 0 or 1. */
static inline double fp_flag(bool condition) { return condition ? 1.0 : 0.0; }

static inline double fp_or_zero(bool condition, double x) { return condition ? x : 0.0; }

/* CasADi writes a choice as a sum with zero, which makes a negative zero positive. */
static inline double fp_choose(bool condition, double chosen, double otherwise) {
    return (condition ? chosen : otherwise) + 0.0;
}

#endif
