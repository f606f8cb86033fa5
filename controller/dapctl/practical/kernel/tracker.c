/* ---- readings -> repeats -> compensator -> frame -> Kalman filter -> steady filters -> supervisor ---- */

/* How a tick follows the one before: after a gap, in the usual way, or with a drive that is not known. */
enum { POLICY_UNLINKED, POLICY_SERVED, POLICY_BLIND };

/* A sensor that measures less often than it is read repeats itself in between. That counts as missing. */
static real policy_fresh(policy_state *s, int i, real reading, int linked)
{
    int *repeats = s->repeats + i;

    if (linked && !policy_known(reading)) return reading;
    *repeats = linked && policy_abs(reading - s->repeated[i]) <= AT(same, i) && *repeats < INT(repeats, i) - 1 ? *repeats + 1 : 0;
    s->repeated[i] = reading;
    return *repeats ? POLICY_NAN : reading;
}

/* Takes on the supervisor's factor, so that these signals are still seen as they are. */
static void policy_turn_frame(policy_state *s, const real *signals)
{
    real share = 1 - s->divisor / s->factor;

    EACH(k, NS) if (k < NX || k >= NY) policy_fade(s->offset + k, share, policy_unscaled(s, signals[k], k));
    s->divisor = s->factor;
    s->framed = 1;
}

/* Takes x[t] and (u, d)[t-1]; or after a gap, d[t]. A blind tick is no evidence. */
POLICY_APART void policy_track(policy_state *s, const real *x, const real *applied, const real *d, int link)
{
    real signals[NS], raw[NS], pushes[3 * NX];

    EACH(i, NX) signals[i] = T(holds) ? policy_fresh(s, i, x[i], link) : x[i];
    EACH(j, NU) signals[NX + j] = applied[j];
    if (T(curved)) policy_straighten(s, signals, signals + NX, d, link);
    EACH(i, NX) signals[i] = policy_seen(s, signals[i], i);
    EACH(j, NU) raw[NX + j] = signals[NX + j] = policy_scaled(s, signals[NX + j], NX + j);
    EACH(j, ND) {
        signals[NY + j] = policy_disturbance(s, d, j);
        raw[NY + j] = s->framed ? policy_scaled(s, policy_raw(s, signals[NY + j], NY + j), NY + j) : signals[NY + j];
    }
    EACH(j, NU + ND) {
        s->state[NX + T(order) + j] = signals[NX + j];
        if (T(disturbed)) s->unframed[T(order) + j] = raw[NX + j];
    }
    if (link) {
        policy_drive(s, pushes);
        policy_filter(s, signals, pushes);
        if (T(curved)) policy_expect(s);
    } else {
        policy_begin_filter(s, signals);
    }
    EACH(i, NX) { /* A reading that was missing or wild gives way to its estimate. As evidence, a wild one is only bounded. */
        real estimate = s->state[NX + i];

        raw[i] = signals[i] = policy_known(signals[i]) ? signals[i] : estimate;
        if (s->clipped[i]) {
            raw[i] = policy_clip(raw[i], estimate - AT(farthest, i), estimate + AT(farthest, i));
            signals[i] = estimate;
        }
        if (s->framed) raw[i] = policy_scaled(s, policy_raw(s, raw[i], i), i);
    }
    if (!link) {
        policy_begin_steady(s, raw);
        s->opposed = s->swinging = 0;
        return;
    }
    policy_step_steady(s, signals, raw, pushes);
    if (link != POLICY_BLIND) policy_weigh(s);
    if (s->factor != s->divisor) policy_turn_frame(s, signals);
}
