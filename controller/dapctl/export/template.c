/* A frozen dapctl policy, with its estimator, its limits and its guards. Do not edit it; export it again.
 *
$summary
 *
 * USE
 *
 *     static policy_state state;
 *     policy_real x[POLICY_STATES], u[POLICY_INPUTS];
 *
 *     policy_init(&state);
 *     for (;;) {
 *         wait_for_the_next_tick();
 *         read_sensors(x);
 *         policy_step(&state, x, $d_argument, 0, 0, u);
 *         write_actuators(u);
 *     }
 *
 * Include this file in one source file of yours. Or compile it by itself, and define POLICY_DECLARATIONS_ONLY where
 * you include it. It is C99 and C++, allocates nothing and does not recurse. It needs no header and no library, except
 * avr-libc on an AVR, where the tables stay in flash. All that changes lies in policy_state, so keep that off a small
 * stack.
 *
 * It holds two plans for keeping the limits: the controller's own, and a coarser one for a small processor. Define
 * POLICY_SMALL as 1 or 0 to choose, alike in every source file. By default an AVR has the small one.
 *
 * Every loop is bounded. A tick on which a limit binds takes many times longer than an ordinary one, so time it with
 * a setpoint that is out of reach.
 *
 * It does not learn, and it takes no schedules. If the plant changes, learn and export again. It is no safety system:
 * keep your interlocks.
 */

#ifndef POLICY_DECLARED
#define POLICY_DECLARED

#ifndef POLICY_SMALL
#ifdef __AVR__
#define POLICY_SMALL 1
#else
#define POLICY_SMALL 0
#endif
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef $real policy_real;

$declarations

#include "mode.h"

#include "state.h"

/* And what needs no model. */
#define POLICY_GUARD_FIELDS(ONE, MANY) \
    ONE(policy_mode, mode) ONE(policy_mode, alarm) ONE(int, started) ONE(int, dwell) ONE(int, calm) \
    ONE(int, since_resumed) ONE(int, fade) MANY(policy_real, departure, T(inputs)) \
    MANY(policy_real, setpoint, T(states)) MANY(policy_real, aim, T(states)) MANY(policy_real, action, T(inputs)) \
    MANY(policy_real, last, T(states)) MANY(policy_real, doubted, T(states)) MANY(policy_real, largest, T(states)) \
    MANY(int, records, T(states)) MANY(long, ages, T(states)) MANY(int, level, T(inputs)) MANY(int, waits, T(inputs)) \
    MANY(policy_real, d, T(disturbances)) MANY(int, unread, T(disturbances)) MANY(int, interval, T(disturbances))

#define POLICY_SOME(count) ((count) > 0 ? (count) : 1)
#define POLICY_ONE(type, name) type name;
#ifdef __AVR__ /* Its compiler has empty arrays. */
#define POLICY_MANY(type, name, count) __extension__ type name[count];
#else
#define POLICY_MANY(type, name, count) type name[POLICY_SOME(count)];
#endif

/* Its fields are private. */
typedef struct {
    POLICY_FIELDS(POLICY_ONE, POLICY_MANY)
    POLICY_GUARD_FIELDS(POLICY_ONE, POLICY_MANY)
} policy_state;

/* Start a run, from u_rest. Call it again after any pause in the ticks. */
void policy_init(policy_state *s);

/* One tick. All values are in the plant's own units.
 *
 *     x          The readings. NaN, or one outside x_valid, is a sensor without a reading.
 *     d          The measured disturbances, or null. One that is NaN keeps its last value.
 *     setpoint   One for each reading, which holds from this tick on; or null to keep the last.
 *     u_applied  What the actuators really did since the last call; or null if they did as they were told.
 *     u          Receives the action, which is always within u_min, u_max and u_rate, and keeps the levels and dwells.
 */
policy_mode policy_step(policy_state *s, const policy_real *x, const policy_real *d, const policy_real *setpoint,
                        const policy_real *u_applied, policy_real *u);

#ifdef __cplusplus
}
#endif

#endif

#if !defined POLICY_DECLARATIONS_ONLY && !defined POLICY_DEFINED
#define POLICY_DEFINED

#if defined __FINITE_MATH_ONLY__ && __FINITE_MATH_ONLY__
#error "A missing reading is NaN, so compile this file without -ffast-math and -ffinite-math-only."
#endif

#define POLICY_HOSTED 0
#define POLICY_MOST (sizeof(int) < 4 ? 8000 : 500000000) /* Of any count. */

#ifdef __GNUC__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#define POLICY_INFINITY ((policy_real)__builtin_inff())
#define POLICY_NAN ((policy_real)__builtin_nanf(""))
#else
#define POLICY_INFINITY ((policy_real)(1e30f * 1e30f))
#define POLICY_NAN (POLICY_INFINITY * 0)
#endif

/* Each copy of a function costs an AVR dearly, and so does a function with many local values. */
#ifdef __AVR__
#define POLICY_SHARED static __attribute__((noinline))
#define POLICY_APART static __attribute__((noinline))
#define POLICY_SQRT __builtin_sqrt
#pragma GCC diagnostic ignored "-Warray-bounds" /* avr-gcc 5 sees these in branches that are dropped, */
#pragma GCC diagnostic ignored "-Wuninitialized" /* and in tables that are alike. */
#else
#define POLICY_SHARED static
#define POLICY_APART static
#endif

/* The tables lie in flash on an AVR, unless POLICY_ROM names an address space for them. A lone number is used as it is. */
#if defined __AVR__ && !defined POLICY_ROM
#include <avr/pgmspace.h>
#define POLICY_PLACE PROGMEM
#define POLICY_READ(entry) policy_entry(entry)
#define POLICY_FOLDS(numbers) (sizeof(numbers) == sizeof *(numbers) && __builtin_constant_p((numbers)[0]))
#define POLICY_AT(numbers, k) (POLICY_FOLDS(numbers) ? (numbers)[0] : policy_entry((numbers) + (k)))
#define POLICY_INT(numbers, k) (POLICY_FOLDS(numbers) ? (numbers)[0] : (int)pgm_read_word((numbers) + (k)))
POLICY_SHARED policy_real policy_entry(const policy_real *entry) { return pgm_read_float(entry); }
#else
#define POLICY_PLACE
#define POLICY_READ(entry) (*(entry))
#define POLICY_AT(numbers, k) ((numbers)[k])
#define POLICY_INT(numbers, k) ((numbers)[k])
#endif
#ifndef POLICY_ROM
#define POLICY_ROM
#endif

/* ---- What was learned. The model, the filter and the plan count each signal from its centre, in its scale. ---- */

$tables

#include "kernel.c"

#include "guard.c"

#include "step.c"

#undef real
#undef table
#undef NX
#undef NU
#undef ND
#undef NY
#undef NS
#undef NH
#undef WIDTH
#undef LAWS
#undef SINGLE
#undef TOLERANCE
#undef EACH

#ifdef __GNUC__
#pragma GCC diagnostic pop
#endif

#endif
