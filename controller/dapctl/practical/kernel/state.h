/* All that the kernel changes: ONE(type, name) and MANY(type, name, count). The single ones come first, as a small
 * processor reaches the start of a struct with less code. */
#define POLICY_FIELDS(ONE, MANY) \
    /* The supervisor */ \
    ONE(policy_real, factor) ONE(policy_real, keenness) ONE(policy_real, noise) ONE(policy_real, upset) \
    MANY(policy_real, quick, 2) MANY(policy_real, moments, 6) ONE(policy_real, distance) ONE(int, opposed) \
    ONE(char, swinging) ONE(char, settled) ONE(char, ordinary) ONE(char, framed) ONE(char, planned) ONE(char, held) \
    ONE(char, failed) ONE(char, familiar) ONE(char, rested) ONE(int, wild) ONE(int, suspect) \
    MANY(policy_real, extreme, T(inputs)) MANY(policy_real, nearest, T(inputs)) MANY(policy_real, farthest, T(inputs)) \
    MANY(policy_real, size, T(inputs)) MANY(int, turns, T(inputs)) MANY(int, age, T(inputs)) \
    MANY(int, last_age, T(inputs)) ONE(policy_real, divisor) \
    MANY(policy_real, offset, T(states) + T(inputs) + T(disturbances)) \
    /* The Kalman filter. Its state is the load, the outputs and their past, the past of u and d, and their latest. */ \
    MANY(policy_real, state, T(states) + T(order) + T(inputs) + T(disturbances)) \
    MANY(policy_real, averages, T(spans) * T(states)) MANY(policy_real, covariance, 2 * T(hidden) * T(hidden)) \
    MANY(int, clipped, T(states)) ONE(policy_real, energy) \
    MANY(policy_real, repeated, T(holds) * T(states)) MANY(int, repeats, T(holds) * T(states)) \
    /* The steady filters. `unframed` is like `state` without the load, and holds the past of d outside the frame. */ \
    MANY(policy_real, passes, 3 * T(hidden)) MANY(policy_real, memory, T(hidden) + T(basis)) \
    MANY(policy_real, evidence, 3 * T(states)) \
    MANY(policy_real, unframed, T(disturbed) * T(order) + T(disturbed) * T(inputs) + T(disturbances)) \
    /* The compensator */ \
    MANY(policy_real, x, T(curved) * T(states)) MANY(policy_real, expected, T(curved) * T(inputs)) \
    MANY(policy_real, commands, T(curved) * T(inputs)) MANY(policy_real, positions, T(curved) * T(inputs)) \
    MANY(policy_real, lags, T(curved) * T(inputs)) MANY(policy_real, actions, T(under_way) * T(inputs)) \
    MANY(policy_real, early, T(driven) * T(inputs)) MANY(policy_real, corrections, T(own) * T(states)) \
    MANY(policy_real, resting, T(curved) * T(states) + T(curved) * T(inputs) + T(curved) * T(disturbances)) \
    /* What outlives a policy */ \
    MANY(policy_real, innovations, T(innovations)) MANY(policy_real, backoff, 2 * T(states)) \
    MANY(policy_real, borne, T(inputs)) MANY(long, silences, T(states)) MANY(policy_real, ramp_setpoint, T(states)) \
    MANY(policy_real, ramp_rates, T(changes) * T(states)) MANY(int, ramp_ages, T(states)) \
    MANY(int, ramp_intervals, T(states)) \
    /* This tick's limits and plan */ \
    MANY(policy_real, x_limits, 2 * T(states)) MANY(policy_real, ends, 2 * T(inputs)) \
    MANY(policy_real, bounds, 2 * T(states) + 4 * T(inputs)) MANY(char, binding, 2 * T(states)) \
    MANY(policy_real, values, T(kept)) MANY(policy_real, low, T(rows) + T(states)) \
    MANY(policy_real, high, T(rows) + T(states)) \
    /* Room for the solver */ \
    ONE(int, count) MANY(policy_real, point, T(moves)) MANY(policy_real, direction, T(moves)) \
    MANY(policy_real, multipliers, T(active)) MANY(policy_real, gives, T(active)) MANY(policy_real, rates, T(active)) \
    MANY(policy_real, residuals, T(active)) MANY(int, active, T(active)) MANY(signed char, side, T(rows) + T(states)) \
    MANY(policy_real, work, T(work))
