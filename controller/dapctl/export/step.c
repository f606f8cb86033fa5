/* ---- The interface ---- */

void policy_init(policy_state *s)
{
    for (volatile char *byte = (char *)s; byte < (char *)(s + 1); byte++) *byte = 0; /* Or it would become memset. */
    policy_load(s->state, T(first_state), 2 * NX);
    policy_load(s->innovations, T(first_innovations), T(innovations));
    policy_load(s->offset, T(first_offset), NS);
    policy_load(s->moments, T(first_moments), 6);
    policy_load(s->quick, T(first_quick), 2);
    policy_load(s->backoff, T(first_backoff), 2 * NX);
    s->noise = T(first_noise);
    s->upset = T(first_upset);
    s->keenness = T(first_keenness);
    s->factor = T(first_factor);
    s->divisor = T(first_divisor);
    s->framed = T(first_framed);
    s->dwell = T(first_dwell);
    s->since_resumed = T(trust_ticks);
    EACH(i, NX) {
        s->aim[i] = s->setpoint[i] = AT(first_setpoint, i);
        s->last[i] = s->doubted[i] = POLICY_NAN;
        s->largest[i] = AT(first_largest, i);
        s->records[i] = INT(first_records, i);
    }
    EACH(j, NU) {
        s->action[j] = AT(u_rest, j);
        s->borne[j] = AT(first_borne, j);
        s->level[j] = -1;
    }
    EACH(j, ND) {
        s->d[j] = AT(first_d, j);
        s->unread[j] = INT(first_waits, 2 * j);
        s->interval[j] = INT(first_waits, 2 * j + 1);
    }
}

policy_mode policy_step(policy_state *s, const policy_real *x, const policy_real *d, const policy_real *setpoint,
                        const policy_real *u_applied, policy_real *u)
{
    real readings[NX], applied[NU], base[NU], before[POLICY_SOME(ND)];
    policy_mode trouble = s->alarm;
    int blind, sound = 1;

    EACH(i, NX) {
        int valid = policy_sound(x[i]) && !(T(screened) && (x[i] < AT(x_valid, 2 * i) || x[i] > AT(x_valid, 2 * i + 1)));
        real aim;

        readings[i] = policy_screen(s, i, valid ? x[i] : POLICY_NAN);
        if (valid && (x[i] < AT(x_min, i) || x[i] > AT(x_max, i))) trouble = POLICY_OUT_OF_RANGE;
        if (setpoint && policy_sound(setpoint[i])) s->setpoint[i] = setpoint[i];
        aim = policy_unwrapped(s->setpoint[i], i, s->last[i]);
        policy_redirect(s, i, aim - s->aim[i]);
        s->aim[i] = aim;
    }
    EACH(j, ND) before[j] = s->d[j];
    blind = policy_hold(s, d);
    EACH(j, NU) {
        applied[j] = s->action[j];
        if (u_applied && policy_sound(u_applied[j])) applied[j] = policy_credible(u_applied[j], applied[j], j);
        else if (u_applied) blind = 1;
        if (T(most_levels) && INT(level_count, j)) policy_note_level(s, j, applied[j]);
    }

    if (s->started) policy_track(s, readings, applied, ND ? before : 0, blind ? POLICY_BLIND : POLICY_SERVED);
    EACH(k, NH) sound &= policy_sound(s->state[k]);
    if (!sound) policy_load(s->state, T(first_state), 2 * NX); /* A float has overflowed. */
    if (!s->started || !sound) policy_track(s, readings, applied, s->d, POLICY_UNLINKED);
    policy_act(s, applied, s->d, s->aim, s->started, s->waits, 0, u);
    policy_base(s, base);
    if (T(tethered)) policy_tether(s, base, applied, u);
    policy_supervise(s, trouble, base, applied, u);
    EACH(j, NU) {
        u[j] = policy_limit(u[j], applied[j], j);
        if (T(most_levels) && INT(level_count, j)) u[j] = policy_dwell(s, j, u[j]);
        s->action[j] = u[j];
    }

    s->alarm = policy_eventful(s) ? policy_review(s, readings, applied, policy_distance(s, readings, s->aim), 1, !s->mode) : POLICY_AUTO;
    s->started = 1;
    return s->mode;
}
