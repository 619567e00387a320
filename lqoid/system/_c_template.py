"""The text of the C source.

A line that starts with "?term " is kept only for a model that has this term, and one with "?!term "
only for a model that lacks it. A line may have several such conditions.
"""

SOURCE = """\
/* ${name}: a discrete model, written by lqoid.
 *
${summary}
 *
 *   x[k] = A x[k-1] + B[0] u[k] + B[1] u[k-1] + ...
 *   y[k] = C x[k] + D u[k] + x[k]' M x[k] + offset
 *
?noise  * The output is a forecast: it adds that of the disturbance, from the earlier measurements.
?delay  * Each input first waits for the samples in ${name}_delay. B holds any further delay.
?interpolation  * D takes a weighted sum of u[k], u[k-1], ..., as the delay ends between samples.
?float  * In single precision, x has other coordinates than the model's, and the table is A - I.
?float  * Beyond the rounding of u and y, expect errors of about ${error} of the largest response.
?float  * -ffast-math would remove the compensation of that rounding, which slow poles need.
?note  *
${channels}
 *
 * Call ${name}_init once, and then ${name}_step every ${dt} seconds.
?noise  * After each step, give ${name}_update the measurements of that sample.
 * To use this file as its own header, define ${NAME}_DECLARATIONS_ONLY before including it.
 */

#ifndef ${NAME}_DECLARED
#define ${NAME}_DECLARED

#define ${NAME}_N_STATES ${n}
#define ${NAME}_N_INPUTS ${m}
#define ${NAME}_N_OUTPUTS ${p}
#define ${NAME}_N_TAPS ${taps}
?delay #define ${NAME}_N_WAITING ${n_waiting}
?noise #define ${NAME}_N_AHEAD ${n_ahead}
#define ${NAME}_DT ${dt}

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    ${real} x[${NAME}_N_STATES];
    ${real} u[${NAME}_N_TAPS][${NAME}_N_INPUTS]; /* the latest inputs, newest first */
?delay     ${real} waiting[${NAME}_N_WAITING][${NAME}_N_INPUTS]; /* a ring of the delayed inputs */
?delay     long next; /* the row of the ring for the next sample */
?float     ${real} carry[${NAME}_N_STATES]; /* what rounding has kept from x so far */
?noise     ${real} noise_free[${NAME}_N_OUTPUTS]; /* the latest output without the disturbance */
?noise     ${real} noise[${NAME}_N_OUTPUTS]; /* its disturbance: measured, or else forecast */
?noise     ${real} ahead[${NAME}_N_AHEAD + ${NAME}_N_OUTPUTS]; /* partial sums of the forecasts */
?noise     int has_stepped;
} ${name}_state;

/* Start from rest. */
void ${name}_init(${name}_state *state);

?steady /* Start settled under the constant inputs u. Returns as ${name}_step does. */
?steady int ${name}_settle(${name}_state *state, const ${real} *u);
?steady
/* Take the inputs u of the next sample, write its outputs to y, and return 0.
 * If an input is not finite, change nothing and return 1. -ffast-math removes that check. */
int ${name}_step(${name}_state *state, const ${real} *u, ${real} *y);

?noise /* Take the measurements y of the sample that the last step forecast; return 0. A NaN is a
?noise  * missing one. If one is infinite, or before the first step, change nothing and return 1. */
?noise int ${name}_update(${name}_state *state, const ${real} *y);
?noise
#ifdef __cplusplus
}
#endif
#endif

#ifndef ${NAME}_DECLARATIONS_ONLY

#include <math.h>

${tables}

static int ${name}_accepts(const ${real} *u)
{
    for (int i = 0; i < ${NAME}_N_INPUTS; i++)
        if (!isfinite(u[i]))
            return 0;
    return 1;
}

static ${real} ${name}_dot(const ${real} *a, const ${real} *b, int count)
{
    ${real} sum = ${zero};
    for (int i = 0; i < count; i++)
        sum += a[i] * b[i];
    return sum;
}

void ${name}_init(${name}_state *state)
{
    for (int i = 0; i < ${NAME}_N_STATES; i++)
        state->x[i] = ${zero};
    for (int j = 0; j < ${NAME}_N_TAPS; j++)
        for (int i = 0; i < ${NAME}_N_INPUTS; i++)
            state->u[j][i] = ${zero};
?delay     for (long j = 0; j < ${NAME}_N_WAITING; j++)
?delay         for (int i = 0; i < ${NAME}_N_INPUTS; i++)
?delay             state->waiting[j][i] = ${zero};
?delay     state->next = 0;
?float     for (int i = 0; i < ${NAME}_N_STATES; i++)
?float         state->carry[i] = ${zero};
?noise     for (int k = 0; k < ${NAME}_N_OUTPUTS; k++)
?noise         state->noise_free[k] = state->noise[k] = ${zero};
?noise     for (int i = 0; i < ${NAME}_N_AHEAD + ${NAME}_N_OUTPUTS; i++)
?noise         state->ahead[i] = ${zero};
?noise     state->has_stepped = 0;
}

?steady int ${name}_settle(${name}_state *state, const ${real} *u)
?steady {
?steady     if (!${name}_accepts(u))
?steady         return 1;
?steady     ${name}_init(state);
?steady     for (int i = 0; i < ${NAME}_N_STATES; i++)
?steady         state->x[i] = ${name}_dot(${name}_steady[i], u, ${NAME}_N_INPUTS);
?steady     for (int j = 0; j < ${NAME}_N_TAPS; j++)
?steady         for (int i = 0; i < ${NAME}_N_INPUTS; i++)
?steady             state->u[j][i] = u[i];
?steady ?delay     for (long j = 0; j < ${NAME}_N_WAITING; j++)
?steady ?delay         for (int i = 0; i < ${NAME}_N_INPUTS; i++)
?steady ?delay             state->waiting[j][i] = u[i];
?steady     return 0;
?steady }
?steady
int ${name}_step(${name}_state *state, const ${real} *u, ${real} *y)
{
    ${real} x[${NAME}_N_STATES];
?interpolation     ${real} direct[${NAME}_N_INPUTS];

    if (!${name}_accepts(u))
        return 1;
    for (int i = 0; i < ${NAME}_N_INPUTS; i++) {
        for (int j = ${NAME}_N_TAPS - 1; j > 0; j--)
            state->u[j][i] = state->u[j - 1][i];
?!delay         state->u[0][i] = u[i];
?delay         const long due = state->next - ${name}_delay[i];
?delay         state->waiting[state->next][i] = u[i];
?delay         state->u[0][i] = state->waiting[due < 0 ? due + ${NAME}_N_WAITING : due][i];
?interpolation         direct[i] = ${zero};
?interpolation         for (int j = 0; j < ${n_weights}; j++)
?interpolation             direct[i] += ${name}_interpolation[j][i] * state->u[j][i];
    }
?delay     if (++state->next == ${NAME}_N_WAITING)
?delay         state->next = 0;

    for (int i = 0; i < ${NAME}_N_STATES; i++) {
        x[i] = ${name}_dot(${name}_A[i], state->x, ${NAME}_N_STATES);
        for (int j = 0; j < ${NAME}_N_TAPS; j++)
            x[i] += ${name}_dot(${name}_B[j][i], state->u[j], ${NAME}_N_INPUTS);
    }
?float     for (int i = 0; i < ${NAME}_N_STATES; i++) {
?float         const ${real} increment = x[i] + state->carry[i];
?float         x[i] = state->x[i] + increment;
?float         state->carry[i] = increment - (x[i] - state->x[i]);
?float     }
    for (int i = 0; i < ${NAME}_N_STATES; i++)
        state->x[i] = x[i];

    for (int k = 0; k < ${NAME}_N_OUTPUTS; k++) {
        y[k] = ${name}_offset[k];
?C         y[k] += ${name}_dot(${name}_C[k], x, ${NAME}_N_STATES);
?D         y[k] += ${name}_dot(${name}_D[k], ${direct}, ${NAME}_N_INPUTS);
    }
?M     for (int q = 0; q < ${n_quadratic}; q++) {
?M         ${real} term = ${zero};
?M         for (int i = 0; i < ${NAME}_N_STATES; i++)
?M             term += x[i] * ${name}_dot(${name}_M[q][i], x, ${NAME}_N_STATES);
?M         /* Round-off must not make a sum of squares negative. */
?M         y[${name}_output_of_M[q]] += ${name}_is_square[q] && term < ${zero} ? ${zero} : term;
?M     }
?noise
?noise     /* The last disturbance adds its part to the forecasts of the coming ones. */
?noise     for (int i = 0; i < ${NAME}_N_AHEAD; i++) {
?noise         ${real} sum = state->ahead[i + ${NAME}_N_OUTPUTS];
?noise         for (int k = 0; k < ${NAME}_N_OUTPUTS; k++)
?noise             sum += ${name}_noise[k][i] * state->noise[k];
?noise         state->ahead[i] = sum;
?noise     }
?noise     for (int k = 0; k < ${NAME}_N_OUTPUTS; k++) {
?noise         state->noise_free[k] = y[k];
?noise         state->noise[k] = state->ahead[k];
?noise         y[k] += state->ahead[k];
?noise     }
?noise     state->has_stepped = 1;
    return 0;
}
?noise
?noise int ${name}_update(${name}_state *state, const ${real} *y)
?noise {
?noise     if (!state->has_stepped)
?noise         return 1;
?noise     for (int k = 0; k < ${NAME}_N_OUTPUTS; k++)
?noise         if (isinf(y[k]))
?noise             return 1;
?noise     for (int k = 0; k < ${NAME}_N_OUTPUTS; k++)
?noise         if (!isnan(y[k]))
?noise             state->noise[k] = y[k] - state->noise_free[k];
?noise     return 0;
?noise }

#endif
"""
