/* ---- The Kalman filter ----
 *
 * It keeps two covariances: that of ordinary operation, and that of a filter which expects the load to step. They are
 * followed only after a missing reading or a surprise, until they have settled again.
 */

/* A tick of the model on a hidden state, with what u and d add to the outputs if that is given. */
static void policy_advance(const policy_state *s, real *hidden, const real *pushes)
{
    real next[NX];

    EACH(i, NX) next[i] = hidden[i] + policy_dot(T(model) + i * WIDTH, hidden + NX, NH - NX);
    for (int k = NH - 1; k >= 2 * NX; k--) hidden[k] = hidden[NX + INT(source, k - NX)];
    EACH(i, NX) hidden[NX + i] = pushes ? next[i] + pushes[i] : next[i];
}

/* What u and d add to each output: together; d alone, outside the frame; and u alone. Their past then moves on. */
static void policy_drive(policy_state *s, real *pushes)
{
    const int first = NH - NX;
    real *past = s->state + NX;

    EACH(i, NX) {
        table *row = T(model) + i * WIDTH;

        pushes[2 * NX + i] = pushes[i] = policy_dot(row + first, past + first, WIDTH - first);
        pushes[NX + i] = 0;
        for (int k = first; T(disturbed) && k < WIDTH; k++) {
            if (INT(signal, k) < NY) continue;
            pushes[NX + i] += POLICY_READ(row + k) * s->unframed[k];
            pushes[2 * NX + i] -= POLICY_READ(row + k) * past[k];
        }
    }
    for (int k = T(order) - 1; k >= first; k--) {
        past[k] = past[INT(source, k)];
        if (T(disturbed)) s->unframed[k] = s->unframed[INT(source, k)];
    }
}

/* Each P becomes A P A' + Q. */
POLICY_APART void policy_spread(policy_state *s)
{
    EACH(which, 2) EACH(pass, 2) {
        real *P = s->covariance + which * NH * NH;

        EACH(k, NH) policy_advance(s, P + k * NH, 0);
        EACH(k, NH) EACH(l, k + 1) {
            real *below = P + k * NH + l, *above = P + l * NH + k, entry = *below;

            if (pass) *above = entry += AT(noise, (which * NH + k) * NH + l);
            *below = *above;
            *above = entry;
        }
    }
}

/* Takes in one reading, whose noise has this variance beyond the usual. Sensors are independent, so they go in turn. */
static void policy_correct(policy_state *s, int i, real reading, real extra)
{
    real *column = s->work, noise = AT(sensor, i) + TOLERANCE * AT(steady, i) + extra;

    if (!policy_known(reading)) return;
    reading -= s->state[NX + i];
    EACH(which, 2) {
        real *P = s->covariance + which * NH * NH, inverse;

        policy_copy(column, P + (NX + i) * NH, NH);
        inverse = 1 / (policy_max(column[NX + i], 0) + noise);
        if (!which) policy_mix(s->state, reading * inverse, column, NH);
        EACH(k, NH) policy_mix(P + k * NH, -column[k] * inverse, column, NH);
        /* The same again, but free of cancellation. */
        EACH(k, NH) P[k * NH + NX + i] = P[(NX + i) * NH + k] = column[k] * (noise * inverse);
    }
}

/* The output that an entry of the hidden state belongs to. */
static int policy_owner(const policy_state *s, int k) { return k < NX ? k : INT(signal, k - NX); }

/* Starts from (x, u, d) with no knowledge of the ticks before, except the load. */
POLICY_APART void policy_begin_filter(policy_state *s, const real *signals)
{
    for (int k = T(order) - 1; k >= 0; k--) {
        int signal = INT(signal, k);
        s->state[NX + k] = policy_known(signals[signal]) || signal >= NX ? signals[signal] : s->state[NX + signal];
    }
    EACH(which, 2) {
        real *P = s->covariance + which * NH * NH;

        policy_load(P, T(covariance) + (which || T(wandering)) * NH * NH, NH * NH);
        for (int k = NX; k < NH; k++) {
            int i = policy_owner(s, k);

            P[k * NH + k] += T(unknown) * AT(steady, NX + i);
            for (int l = NX; l < NH; l++) if (policy_owner(s, l) == i && !policy_known(signals[i])) P[k * NH + l] += T(unknown);
        }
    }
    EACH(i, NX) {
        policy_correct(s, i, signals[i], 0);
        s->clipped[i] = 0;
    }
    policy_zero(s->averages, T(spans) * NX);
    s->settled = s->ordinary = 0;
    s->wild = 0;
    s->energy = 0;
}

/* Whether any average of an output's innovations passes its threshold with this score, which it may `take` in. */
static int policy_stepped(policy_state *s, int i, real score, int take)
{
    int stepped = 0;

    EACH(span, T(spans)) {
        real *average = s->averages + span * NX + i, next = AT(keep, span) * *average + AT(weight, span * NX + i) * score;

        stepped |= !(policy_abs(next) <= 1);
        if (take) *average = next;
    }
    if (stepped && take) EACH(span, T(spans)) s->averages[span * NX + i] = 0;
    return stepped;
}

static void policy_apply_gain(const policy_state *s, real *hidden, table *gain, const real *innovations)
{
    EACH(k, NH) hidden[k] += policy_dot(gain + k * NX, innovations, NX);
}

/* The tick with a missing reading, a wild one, or a step of the load; and those after it. */
POLICY_APART void policy_update(policy_state *s, const real *x, const real *innovations)
{
    real extra[NX], *P = s->covariance;
    int stepped[NX];

    if (s->settled) policy_load(P, T(covariance), 2 * NH * NH);
    else policy_spread(s);
    s->settled = 1;
    s->wild = 0;
    EACH(i, NX) {
        int seen = policy_known(x[i]), *clipped = s->clipped + i;
        real variance = 0, score = seen ? innovations[i] : 0, excess = policy_abs(score) / AT(bound, i), widening = 1;

        EACH(which, 2) {
            variance = policy_max(P[which * NH * NH + (NX + i) * (NH + 1)] + AT(sensor, i), (real)1e-24);
            if (!(policy_abs(variance / AT(steady, which * NX + i) - 1) < T(settled))) s->settled = 0;
            *(which ? &excess : &score) /= policy_sqrt(variance);
        }
        if (POLICY_HOSTED) s->energy += score * score * AT(steady, i) / AT(expected, i);
        /* Where no load has ever stepped, one large innovation is just a heavy tail. */
        stepped[i] = policy_stepped(s, i, T(wandering) || *clipped ? score : policy_clip(score, -T(lone), T(lone)), 1);

        /* A wild reading counts as a noisy one. With each in a row the bound widens, to follow a real jump. */
        EACH(k, *clipped) widening = policy_min(T(widening) * widening, T(widest));
        excess /= widening;
        extra[i] = variance * policy_max(excess - 1, (real)1e-12);
        *clipped = excess > 1 ? *clipped + (*clipped < 100) : seen ? 0 : *clipped;
        if (*clipped > s->wild) s->wild = *clipped;
        if (!seen || stepped[i] || *clipped) s->settled = 0;
    }
    /* Where the load has stepped, take on the covariance of the filter that expected it. */
    EACH(k, NH) EACH(l, NH) {
        int count = stepped[policy_owner(s, k)] + stepped[policy_owner(s, l)];
        if (count) P[k * NH + l] = count == 2 ? P[(NH + k) * NH + l] : 0;
    }
    EACH(i, NX) policy_correct(s, i, x[i], extra[i]);
}

static void policy_filter(policy_state *s, const real *x, const real *pushes)
{
    real innovations[NX], scores[NX];

    policy_advance(s, s->state, pushes);
    s->ordinary = s->settled;
    s->energy = 0;
    EACH(i, NX) {
        innovations[i] = x[i] - s->state[NX + i];
        scores[i] = innovations[i] / AT(deviation, i);
        if (policy_stepped(s, i, scores[i], 0)) s->ordinary = 0;
    }
    if (!s->ordinary) {
        policy_update(s, x, innovations);
        return;
    }
    EACH(i, NX) {
        policy_stepped(s, i, scores[i], 1);
        if (POLICY_HOSTED) s->energy += innovations[i] * innovations[i] / AT(expected, i);
    }
    policy_apply_gain(s, s->state, T(filter_gain), innovations);
}
