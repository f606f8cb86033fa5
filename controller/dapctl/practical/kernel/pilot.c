/* ---- A policy at work: after `policy_track` it acts, and once the action has left it reviews the tick ---- */

/* Turns that answer a new setpoint are no swing. */
static void policy_redirect(policy_state *s, int i, real change)
{
    if (policy_abs(change) * AT(distance, i) >= 1) s->swinging = 0;
}

/* A setpoint that ramps is expected to go on at the least of its last rates, less their spread. */
POLICY_APART real policy_ramp(policy_state *s, int i, real setpoint, int elapsed)
{
    real *rates = s->ramp_rates + i * T(changes), change = setpoint - s->ramp_setpoint[i], least, most;
    int *age = s->ramp_ages + i;

    s->ramp_setpoint[i] = setpoint;
    *age = elapsed && *age <= T(pause) - elapsed ? *age + elapsed : T(pause) + 1;
    if (elapsed && change != 0) {
        policy_shift(rates, T(changes), 1);
        rates[0] = *age <= T(pause) ? change / (real)*age : 0;
        s->ramp_intervals[i] = *age;
        *age = 0;
    }
    if (2 * *age >= 3 * s->ramp_intervals[i] - 1 || *age > T(pause)) return 0;
    least = most = rates[0];
    EACH(k, T(changes)) least = policy_min(least, rates[k]), most = policy_max(most, rates[k]);
    return policy_max(2 * least - most, policy_min(2 * most - least, 0));
}

/* An action that is at one of these limits but for rounding is put exactly there. */
static real policy_snapped(const policy_state *s, int j, real u, real low, real high)
{
    real near = policy_max(T(rounding), 10 * TOLERANCE) * AT(scale, NX + j);
    return policy_abs(u - high) < near ? high : policy_abs(u - low) < near ? low : u;
}

/* Where the plant is not linear: the (x, u, d) that the action aims at, with u as a fading mean. */
static void policy_note_resting(policy_state *s, const real *best, const real *steady, const real *d)
{
    EACH(i, NX) s->resting[i] = policy_bent(s, policy_raw(s, best[i], i), i);
    EACH(j, NU) policy_fade(s->resting + NX + j, s->rested ? 1 / (real)T(patience) : 1, steady[j]);
    EACH(j, ND) s->resting[NY + j] = d[j];
    s->rested = 1;
}

/* The learned action, before the hard limits. `waits` are the ticks for which each relay must still keep its level. */
POLICY_APART void policy_act(policy_state *s, const real *applied, const real *d, const real *setpoint, int elapsed,
                             const int *waits, const struct policy_outlook *outlook, real *u)
{
    real conditions[2 * NX + ND + 1], best[NS], pushes[NY + NX], steady[NU];
    int gain;

    policy_survey(s, d, outlook);
    s->planned = !T(plain) || (T(limited) && s->framed) || (outlook && outlook->eventful);
    EACH(i, NX) {
        real aim = policy_straight(s, setpoint[i], i), rate = policy_ramp(s, i, setpoint[i], elapsed);

        if (outlook && outlook->timed) rate = 0;
        if (rate != 0) s->planned = 1;
        pushes[NY + i] = (T(curved) ? policy_straight(s, setpoint[i] + rate, i) - aim : rate) / s->divisor;
        conditions[i] = s->state[i];
        conditions[NX + ND + i] = policy_seen(s, aim, i);
    }
    EACH(j, ND) best[NY + j] = conditions[NX + j] = policy_disturbance(s, d, j);
    conditions[2 * NX + ND] = 1;
    EACH(k, NY) best[k] = policy_dot(T(target) + k * (2 * NX + ND + 1), conditions, 2 * NX + ND + 1);

    gain = policy_plan(s, best, pushes, outlook, u);
    policy_shift(s->innovations, T(innovations), NX);
    EACH(j, NU) {
        u[j] = policy_unscaled(s, u[j], NX + j);
        if (s->planned) u[j] = policy_snapped(s, j, u[j], s->ends[2 * j], s->ends[2 * j + 1]);
        if (T(gapped) && INT(level_count, j) && !INT(relay, j)) u[j] = policy_on_or_off(s, gain, j, u[j], applied[j]);
    }
    EACH(j, T(relays) ? NU : 0) if (INT(relay, j)) policy_switch(s, gain, j, applied[j], waits[j], u);
    EACH(j, T(curved) || T(stepped) ? NU : 0) {
        steady[j] = policy_unscaled(s, best[NX + j], NX + j);
        if (T(curved)) u[j] = policy_snapped(s, j, policy_command(s, d, j, u[j], steady + j), AT(u_min, j), AT(u_max, j));
        /* Near its steady value an input with u_step is sent there. It would dither if it followed each wish. */
        if (T(stepped) && policy_abs(u[j] - steady[j]) < T(near_steady) * AT(u_step, j) && AT(u_min_on, j) < u[j] && u[j] < AT(u_max, j))
            u[j] = steady[j];
    }
    if (POLICY_HOSTED && T(curved)) policy_note_resting(s, best, steady, d);
}

/* A model whose effect is unclear keeps the action near those that the plant has lately borne. */
static void policy_tether(policy_state *s, const real *base, const real *applied, real *u)
{
    EACH(j, NU) {
        real *borne = s->borne + j, room = AT(tether, j);

        policy_fade(borne, 1 / T(following), applied[j] - base[j]);
        u[j] = base[j] + policy_clip(u[j] - base[j], policy_min(*borne, 0) - room, policy_max(*borne, 0) + room);
    }
}

/* Of the priced outputs from their setpoints, in usual errors. */
static real policy_distance(const policy_state *s, const real *x, const real *setpoint)
{
    real sum = 0;

    EACH(i, NX) if (policy_known(x[i])) {
        real error = policy_tamed(AT(distance, i) * (policy_straight(s, x[i], i) - policy_straight(s, setpoint[i], i)));
        sum += error * error;
    }
    return policy_sqrt(sum);
}

/* The last tick did not go as predicted, a limit was in the way, or the policy has not all its authority. */
static int policy_eventful(const policy_state *s)
{
    return s->planned || T(held_back) || !s->ordinary || s->keenness < 1 || s->swinging;
}

/* Why the base policy must have the plant, if it must; after an eventful tick. */
POLICY_APART policy_mode policy_review(policy_state *s, const real *x, const real *applied, real distance, int elapsed, int driving)
{
    policy_mode alarm = POLICY_AUTO;

    if (s->wild > T(wild_ticks)) alarm = POLICY_UNEXPECTED;
    else if (!driving) s->swinging = 0;
    else alarm = policy_refute(s, T(curved) ? s->positions : applied, distance); /* Crossing a valve's play is no swing. */
    EACH(i, NX) {
        long *silence = s->silences + i;

        if (policy_known(x[i])) *silence = 0;
        else if (*silence <= T(timeout)) *silence += elapsed ? elapsed : 1;
        if (INT(needed, i) && *silence > T(timeout)) alarm = POLICY_NO_READING;
    }
    /* Back off further from a limit that the reading is past, and a little less if not, until it is crossed as `risk` says. */
    EACH(side, T(limited) && driving ? 2 : 0) EACH(i, NX) {
        int k = side * NX + i;
        real room = side ? s->x_limits[k] - x[i] : x[i] - s->x_limits[k];

        if (s->binding[k] != POLICY_BINDING || !(room < POLICY_INFINITY)) continue;
        s->backoff[k] += room < 0 ? T(backoff_rate) * (1 - T(risk)) : -T(backoff_rate) * T(risk);
        s->backoff[k] = policy_clip(s->backoff[k], AT(least_backoff, k), T(widest_backoff));
    }
    return alarm;
}
