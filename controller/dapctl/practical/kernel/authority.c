/* ---- The supervisor. It regresses how the readings have moved (m) on how the model promised that the inputs would move
 * them (p), and on a lagged copy of that (l). Authority follows from that measure of the model's error. ---- */

enum { POLICY_PP, POLICY_PL, POLICY_LL, POLICY_MP, POLICY_ML, POLICY_MM };

struct policy_measure {
    real effect, skew, size, error;
};

/* Returns the share of the old evidence that this tick has replaced. */
POLICY_APART real policy_take_evidence(policy_state *s)
{
    real n[6], *quick = s->quick, g = s->factor, promise, missed, unexplained[2], left, taken;

    policy_zero(n, 6);
    if (!(T(gap) && g > 1)) EACH(k, 6) { /* The estimates that fill a slow sensor's gaps would only confirm the factor. */
        const real *one = s->evidence + (k < POLICY_LL ? NX : k == POLICY_LL ? 2 * NX : 0);
        const real *other = s->evidence + (k == POLICY_MM ? 0 : k == POLICY_PP || k == POLICY_MP ? NX : 2 * NX);

        n[k] = policy_tamed(policy_inner(one, other, NX));
    }
    promise = g * g * (n[POLICY_PP] + n[POLICY_LL]);
    missed = policy_max(n[POLICY_MM] + g * (g * n[POLICY_PP] - 2 * n[POLICY_MP]), 0);
    policy_copy(unexplained, n + POLICY_MP, 2);
    EACH(k, 2) policy_mix(unexplained, -quick[k], n + POLICY_PP + k, 2);
    left = policy_min(n[POLICY_MM] - policy_inner(quick, n + POLICY_MP, 2) - policy_inner(quick, unexplained, 2), missed);
    policy_fade(&s->noise, T(rate), policy_clip(left, 0, T(clear) * (real)NX) + (real)1e-3);
    s->noise = policy_min(s->noise, (real)NX);
    policy_fade(&s->upset, T(rate), policy_max(left - 16 * promise, 0));
    policy_mix(quick, (real)0.4 * (g * g) / (promise + s->noise), unexplained, 2);
    /* The answer to noise is correlated with that noise, so only a promise that stands out from it counts. */
    taken = 1 - T(clear) * s->noise / (promise + (real)1e-9);
    if (!(taken > 0)) return 0;
    taken *= T(rate) * promise;
    taken /= T(clear) * T(clear) * s->noise + 3 * s->upset + promise + (real)0.6 * g * policy_sqrt(missed * n[POLICY_PP]);
    n[POLICY_MM] = policy_min(n[POLICY_MM], T(clear) * T(clear) * promise);
    EACH(k, 6) policy_fade(s->moments + k, taken, n[k] / (n[POLICY_PP] + n[POLICY_LL]));
    return taken;
}

static void policy_measure(const policy_state *s, struct policy_measure *found)
{
    const real *m = s->moments, pp = m[POLICY_PP], pl = m[POLICY_PL];

    found->effect = m[POLICY_MP] / pp;
    found->skew = policy_abs(m[POLICY_ML] - found->effect * pl) / policy_sqrt(pp * (m[POLICY_LL] + (real)0.02) - pl * pl);
    found->size = policy_sqrt(m[POLICY_MM] / pp);
    found->error = policy_hypot(found->effect - 1, found->skew);
}

POLICY_APART void policy_weigh(policy_state *s)
{
    real taken = policy_take_evidence(s), slowly = T(slowly) * T(rate), excess, falling;
    struct policy_measure m;
    int swinging = 0;

    if (!(taken > 0) && s->keenness >= 1) return;
    EACH(k, 6) policy_fade(s->moments + k, slowly / 2, AT(trusting, k));
    policy_measure(s, &m);
    /* A smaller effect leaves a stable loop stable, unless it is the opposite one. */
    excess = T(unstable) ? m.effect - 1 : policy_hypot(policy_max(policy_max(m.effect - 1, -m.effect), 0), m.skew);
    EACH(j, NU) swinging |= s->swinging && s->turns[j] > 1;
    falling = !swinging && m.effect >= T(alike) * m.size ? slowly + taken : slowly;
    s->factor = policy_clip(policy_max((1 + excess) / T(tolerated), (1 - falling) * s->factor), 1, T(most_factor));
    if (!swinging) s->keenness += slowly + taken / 2;
    s->keenness = s->factor > 1 ? 0 : policy_clip(policy_min(2 - m.error * (2 / T(bearable)), s->keenness), 0, 1);
    if (POLICY_HOSTED) s->suspect = m.error > T(refuted) ? s->suspect + (s->suspect < POLICY_MOST) : 0;
}

/* Whether input j has turned. That counts if the way back is most of the way out, it comes at about the pace of the
 * last turn, and the distance from the setpoints has swung too. */
POLICY_APART int policy_turned(policy_state *s, int j, real u, real distance)
{
    int *turns = s->turns + j, *age = s->age + j, *last_age = s->last_age + j, turned = 0;
    real *size = s->size + j, move;

    if (!s->swinging) {
        s->extreme[j] = u;
        s->nearest[j] = s->farthest[j] = distance;
        *size = 0;
        *turns = *age = *last_age = 0;
    }
    move = u - s->extreme[j];
    s->nearest[j] = policy_min(s->nearest[j], distance);
    s->farthest[j] = policy_max(s->farthest[j], distance);
    if (++*age > (*turns > 1 ? 3 * *last_age + T(patience) : 8 * T(patience)) || *age > POLICY_MOST) {
        *size = 0;
        *turns = *age = 0;
    } else if (move * *size > 0) {
        *size += move;
    } else if (policy_abs(move) > policy_max((real)0.6 * policy_abs(*size), (real)0.5)) {
        if (*turns && !(s->farthest[j] - s->nearest[j] > T(swung))) *turns = 0;
        else if (*turns < 2 || *last_age <= 3 * *age + T(patience)) *turns += *turns < POLICY_MOST;
        else *turns = 1;
        *size = move;
        *last_age = *age;
        *age = 0;
        s->nearest[j] = s->farthest[j] = distance;
        turned = 1;
    } else {
        return 0;
    }
    s->extreme[j] = u;
    return turned;
}

/* Why the base policy must take over, if it must; after a tick on which the policy had the plant. */
POLICY_APART policy_mode policy_refute(policy_state *s, const real *u, real distance)
{
    struct policy_measure m;
    int turned = 0, swinging = distance > T(swung), hunting = 0, alike;

    policy_measure(s, &m);
    alike = m.size > T(alike);
    if (m.effect >= (alike ? T(refuted) : -T(refuted) / 2)) {
        s->opposed = 0;
    } else {
        real growth = policy_min(m.effect, s->quick[0]) < -T(refuted) / 2 ? (real)0.9 : (real)1.5;

        policy_fade(&s->distance, s->opposed ? T(rate) : 1, distance);
        s->opposed = distance >= policy_max(growth * s->distance, T(large)) ? s->opposed + 1 : 1;
    }
    EACH(j, NU) {
        turned |= policy_turned(s, j, u[j] * AT(per_probe, j), distance) && s->turns[j] >= T(turns);
        swinging |= s->turns[j] > 0;
    }
    s->swinging = (char)swinging;
    if (turned && alike) { /* Feedback that follows a load leaves the readings still. That is no oscillation of its own. */
        int guilty = !(T(gains) && s->keenness > 0) && m.error > T(tolerated) - 1;

        hunting = guilty && (T(unstable) || s->factor > T(most_factor) / 2);
        if (guilty && !T(unstable)) s->factor = policy_min(2 * s->factor, T(most_factor));
        s->keenness = 0;
        EACH(j, NU) if (s->turns[j] > T(turns) - 2) s->turns[j] = T(turns) - 2;
    }
    if (!hunting && s->opposed <= (T(unstable) ? T(patience) / 4 : T(patience))) return POLICY_AUTO;
    policy_load(s->moments, T(trusting), POLICY_MP);
    policy_zero(s->moments + POLICY_MP, 3);
    s->opposed = s->swinging = 0;
    return hunting ? POLICY_HUNTING : POLICY_RUNAWAY;
}
