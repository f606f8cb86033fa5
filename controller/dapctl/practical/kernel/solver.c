/* ---- Least distance: the shortest point with low <= rows . point <= high ----
 *
 * This is the dual active-set method of Goldfarb and Idnani. To save memory it keeps only R, the Cholesky factor of the
 * active rows' inner products, and wins back the digits by projecting again (Bjorck's corrected seminormal equations).
 * A row with some slack is soft: it has an unknown of its own, by which it can give way at a steep price.
 */

struct policy_problem {
    table *rows, *norms, *slack; /* A norm is 1 over the row's length; if it is soft, over the longest for its signal. */
    int size, width;
};

/* R lies column by column, without its zeros. */
POLICY_SHARED real *policy_column(policy_state *s, int k) { return s->work + k * (k + 1) / 2; }

POLICY_SHARED table *policy_active(const policy_state *s, const struct policy_problem *p, int k)
{
    return p->rows + s->active[k] * p->width;
}

/* Splits a row into the `rates` of the active ones and a `direction` across them. Returns the square of what is left. */
POLICY_APART real policy_project(policy_state *s, const struct policy_problem *p, real length)
{
    real *change = s->residuals, left = length;

    policy_zero(s->rates, s->count);
    EACH(pass, SINGLE ? 3 : 2) {
        EACH(k, s->count) {
            const real *column = policy_column(s, k);
            real rest = policy_dot(policy_active(s, p, k), s->direction, p->width) - s->gives[k] * s->rates[k];

            change[k] = (rest - policy_inner(column, change, k)) / column[k];
        }
        left = 0;
        for (int k = s->count - 1; k >= 0; k--) {
            const real *column = policy_column(s, k), step = -change[k] / column[k];

            policy_mix(change, step, column, k);
            policy_add(s->direction, step, policy_active(s, p, k), p->width);
            s->rates[k] -= step;
            left += s->gives[k] * s->rates[k] * s->rates[k];
        }
        left += policy_inner(s->direction, s->direction, p->width);
        if (!SINGLE && left > (real)1e-5 * length) break;
    }
    return left;
}

/* Takes the row at this place out of the active ones. */
POLICY_APART void policy_release(policy_state *s, int place)
{
    s->side[s->active[place]] = 0;
    for (int k = place; k < s->count - 1; k++) {
        real *column = policy_column(s, k), *next = column + k + 1, *entry = next + k;
        real length = policy_hypot(entry[0], entry[1]), cosine = entry[0] / length, sine = entry[1] / length;

        for (int l = k + 1; l < s->count; entry += ++l) {
            real upper = entry[0], lower = entry[1];

            entry[0] = cosine * upper + sine * lower;
            entry[1] = cosine * lower - sine * upper;
        }
        policy_copy(column, next, k + 1);
        s->active[k] = s->active[k + 1];
        s->multipliers[k] = s->multipliers[k + 1];
        s->gives[k] = s->gives[k + 1];
    }
    s->count--;
}

/* Moves the point until it keeps row r, which it misses by so much on this side; releases the rows in the way. */
POLICY_APART int policy_meet(policy_state *s, const struct policy_problem *p, int r, int side, real miss, real pull)
{
    table *row = p->rows + r * p->width;
    real slack = POLICY_READ(p->slack + r), norm = POLICY_READ(p->norms + r), multiplier = 0;

    for (;;) { /* Each round but the last releases a row. */
        real length, give = 0, left, step, *column;
        int leaving = -1, hard = 0;

        policy_load(s->direction, row, p->width);
        length = policy_dot(row, s->direction, p->width);
        if (slack > 0) give = policy_clip(slack / (norm * pull), (real)1e-8 * length, 1 / (norm * norm));
        left = policy_project(s, p, length) + give;
        EACH(k, s->count) hard += !(s->gives[k] > 0);
        if (s->count == T(active) || (!(give > 0) && (hard == p->width || !(left > TOLERANCE * TOLERANCE * length)))) left = 0;
        step = left > 0 ? miss / left : POLICY_INFINITY;
        EACH(k, s->count) {
            real rate = side > 0 ? s->rates[k] : -s->rates[k], partial;

            if (!(s->side[s->active[k]] > 0 ? rate > 0 : rate < 0) || !((partial = s->multipliers[k] / rate) < step)) continue;
            step = partial;
            leaving = k;
        }
        if (!(step < POLICY_INFINITY)) return 0;
        miss -= step * left;
        if (side < 0) step = -step;
        if (left > 0) policy_mix(s->point, -step, s->direction, p->width);
        policy_mix(s->multipliers, -step, s->rates, s->count);
        multiplier += step;
        if (leaving >= 0) {
            policy_release(s, leaving);
            continue;
        }
        column = policy_column(s, s->count);
        policy_zero(column, s->count);
        EACH(k, s->count) policy_mix(column, s->rates[k], policy_column(s, k), k + 1);
        column[s->count] = policy_sqrt(left);
        s->multipliers[s->count] = multiplier;
        s->gives[s->count] = give;
        s->active[s->count++] = r;
        s->side[r] = (signed char)side;
        return 1;
    }
}

/* Returns whether a point was found. `side` is then -1 for the rows held at `low`, and 1 for those held at `high`. */
POLICY_APART int policy_solve(policy_state *s, const struct policy_problem *p)
{
    real pull = 0;

    s->count = 0;
    policy_zero(s->point, T(moves));
    EACH(r, p->size) s->side[r] = 0;
    EACH(iteration, 16 + 8 * T(active)) {
        real worst = (SINGLE ? (real)2e-7 : TOLERANCE) * pull, miss = 0;
        int chosen = -1, side = 0;

        EACH(r, p->size) if (!s->side[r]) {
            real value = policy_dot(p->rows + r * p->width, s->point, p->width);
            int above = value > s->high[r];
            real beyond = above ? value - s->high[r] : s->low[r] - value, scaled = beyond * POLICY_READ(p->norms + r);

            if (scaled <= worst) continue;
            worst = scaled;
            miss = beyond;
            side = above ? 1 : -1;
            chosen = r;
        }
        if (chosen < 0) return 1;
        if (!iteration) pull = worst;
        if (!policy_meet(s, p, chosen, side, miss, pull)) break;
    }
    s->count = 0;
    policy_zero(s->point, T(moves));
    return 0;
}
