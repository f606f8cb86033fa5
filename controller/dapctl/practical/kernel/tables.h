/* All that the kernel reads. tables.py fills it in, and says what each is. Matrices lie row by row. */

#define POLICY_SIZES(X)                                                                                               \
    X(states) X(inputs) X(disturbances) X(disturbed) X(order) X(hidden) X(spans) X(wandering) X(holds) X(basis)       \
    X(gap) X(unstable) X(patience) X(turns) X(wild_ticks) X(timeout) X(changes) X(pause) X(gains) X(innovations)      \
    X(checks) X(rows) X(moves) X(summary) X(summarised) X(active) X(kept) X(work) X(limited) X(held_back) X(cautious) \
    X(plain) X(settles) X(stepped) X(gapped) X(tethered) X(relays) X(most_levels) X(most_ticks) X(most_runs)          \
    X(curved) X(most_knots) X(most_stages) X(under_way) X(own) X(driven)

#define POLICY_NUMBERS(X)                                                                                             \
    X(settled) X(unknown) X(widening) X(widest) X(lone) X(rate) X(smoothing) X(lag) X(bearable) X(clear)              \
    X(tolerated) X(refuted) X(alike) X(slowly) X(swung) X(large) X(most_factor) X(crossing) X(rounding)               \
    X(near_steady) X(following) X(risk) X(backoff_rate) X(widest_backoff) X(worth_a_step) X(near_enough)              \
    X(settling) X(breakaway) X(flatter)

/* Name and length. These are finite. */
#define POLICY_REALS(X)                                                                                               \
    X(centre, NS) X(scale, NS) X(model, NX * WIDTH) X(noise, 2 * NH * NH) X(covariance, 2 * NH * NH)                  \
    X(filter_gain, NH * NX) X(fast_gain, NH * NX) X(sensor, NX) X(steady, 2 * NX) X(deviation, NX) X(expected, NX)    \
    X(keep, T(spans)) X(weight, T(spans) * NX) X(same, NX) X(robust_gain, NH * NX) X(basis_a, T(basis) * T(basis))    \
    X(basis_b, T(basis) * NX) X(at_rest, NH * NS) X(evidence_weight, NX) X(trusting, 6) X(distance, NX)               \
    X(per_probe, NU) X(target, NY * (2 * NX + ND + 1)) X(target_offset, NY) X(target_moves, NY * NU)                  \
    X(target_norms, NY) X(target_spread, NY) X(target_slack, NY) X(slope, LAWS * NU * NY)                             \
    X(summarise, T(summarised) * T(summary) * T(order)) X(errors, T(checks) * T(summary))                             \
    X(by_state, LAWS * (T(rows) + NU) * T(summary)) X(by_innovations, T(gains) * (T(rows) + NU) * T(innovations))     \
    X(by_memory, (T(rows) + NU) * (NH + T(basis))) X(by_push, LAWS * T(rows) * (NY + NX))                             \
    X(by_move, LAWS * T(rows) * T(moves)) X(row_norms, LAWS * T(rows)) X(row_spread, T(rows)) X(row_slack, T(rows))   \
    X(least_backoff, 2 * NX) X(u_step, NU) X(tether, NU) X(soon, T(gapped) * NU * T(rows)) X(switching, 2)            \
    X(levels, NU * T(most_levels)) X(follow, T(relays) * LAWS * NU * NU) X(step_response, LAWS * NU * T(most_ticks))  \
    X(point, NS) X(raw, NY * T(most_knots)) X(straight, NY * T(most_knots)) X(stem_band, NU) X(stem_jump, NU)         \
    X(stem_step, NU) X(stem_origin, NU) X(knots, NU * T(most_stages)) X(variation, NU * 3 * T(most_stages))           \
    X(main_lag, NU) X(pace, NU) X(pivot, NU) X(asymmetry, NU) X(lead, T(curved) * NU * (NX + T(order)))               \
    X(predictor_a, NX * T(own) * NX) X(predictor_b, NX * T(driven) * NU)

/* These may be infinite. */
#define POLICY_LIMITS(X)                                                                                              \
    X(bound, NX) X(farthest, NX) X(reach, LAWS) X(target_room, NY) X(x_limits, 2 * NX) X(u_min, NU) X(u_max, NU)      \
    X(u_rate, NU) X(u_min_on, NU) X(least_on, NU) X(stem_rate, NU) X(seen, 2 * NS)

/* Whole numbers from 0, with the bound that they stay below. */
#define POLICY_INTS(X)                                                                                                \
    X(source, T(order), WIDTH) X(signal, WIDTH, NS) X(repeats, NX, INT_MAX) X(needed, NX, 2)                          \
    X(row_signal, T(rows), NY + NU) X(row_tick, T(rows), INT_MAX) X(level_count, NU, T(most_levels) + 1)              \
    X(relay, NU, 2) X(dwell, NU, INT_MAX) X(runs, LAWS * NU * 2 * T(most_runs), T(most_ticks) + 1)                    \
    X(pieces, NY, T(most_knots) + !T(curved)) X(has_stem, NU, 2) X(stages, NU, T(most_stages) + !T(curved))           \
    X(varies_with, NU, NS) X(dead_time, NU, INT_MAX)
