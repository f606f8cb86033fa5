/* ---- Inputs that take only a few levels: the switching pattern that departs least from the continuous plan ---- */

#define POLICY_SWITCHES 4

/* An input with u_min_on runs or not by its mean in the plan. */
static real policy_on_or_off(const policy_state *s, int gain, int j, real action, real applied)
{
    real soon = 0, off = s->ends[2 * j], least = AT(least_on, j);

    EACH(r, T(rows)) soon += AT(soon, j * T(rows) + r) * (s->values[r] + policy_change(s, gain, r, s->point));
    soon = policy_unscaled(s, soon, NX + j);
    return soon > off + AT(switching, applied > AT(u_min, j)) * (least - off) ? policy_max(action, least) : off;
}

/* Fills `work` with input j at each tick of the plan, as this point corrects it. */
static void policy_unroll(policy_state *s, int gain, int j, const real *point, int ticks)
{
    real before = 0;
    int t = 0, from = -1;

    for (int r = 0; r < T(rows) && t < ticks; r++) if (INT(row_signal, r) == NX + j) {
        real value = policy_unscaled(s, s->values[r] + policy_change(s, gain, r, point), NX + j);
        int to = INT(row_tick, r);

        for (; t <= to && t < ticks; t++) s->work[t] = value + (before - value) * (real)(to - t) / (real)(to - from);
        before = value;
        from = to;
    }
    for (; t < ticks; t++) s->work[t] = before;
}

/* The least cost below `best` of the patterns that begin at `start`, switch by `span` and back, and first stay for at
 * `least` so long. `work` holds the response to the wanted actions. A pattern's cost only grows with time, so a search
 * depth first can leave out most. */
static real policy_cheapest(const policy_state *s, int place, real start, real span, int least, real best)
{
    table *response = T(step_response) + place * T(most_ticks);
    int ticks = INT(runs, (2 * place + 1) * T(most_runs) - 1), depth = 0;
    int at[POLICY_SWITCHES + 1], now[POLICY_SWITCHES + 1], tried[POLICY_SWITCHES + 1];
    real cost[POLICY_SWITCHES + 1];

    at[0] = now[0] = tried[0] = 0;
    cost[0] = 0;
    while (depth >= 0) {
        int until = ticks;

        if (depth < POLICY_SWITCHES && tried[depth] < T(most_runs))
            until = at[depth] + INT(runs, (2 * place + (depth > 0)) * T(most_runs) + tried[depth]);
        tried[depth]++;
        for (; now[depth] < until && now[depth] < ticks && cost[depth] < best; now[depth]++) {
            real error = s->work[now[depth]] - start * POLICY_READ(response + now[depth]);

            for (int k = 1; k <= depth; k++) error -= (k % 2 ? span : -span) * POLICY_READ(response + now[depth] - at[k]);
            cost[depth] += error * error;
        }
        if (!(cost[depth] < best) || until >= ticks) {
            best = policy_min(best, cost[depth--]);
        } else if (depth || until >= least) {
            at[depth + 1] = now[depth + 1] = until;
            cost[depth + 1] = cost[depth];
            tried[++depth] = 0;
        }
    }
    return best;
}

/* The place of the lower of the two neighbouring levels that are nearest around a value. */
static int policy_bracket(const policy_state *s, int j, real value)
{
    int k = 0;

    while (k < INT(level_count, j) - 2 && value >= AT(levels, j * T(most_levels) + k + 1)) k++;
    return j * T(most_levels) + k;
}

static real policy_level(policy_state *s, int gain, int j, real present)
{
    int place = gain * NU + j, ticks = INT(runs, (2 * place + 1) * T(most_runs) - 1), dwell = INT(dwell, j), brackets[3];
    int soon = dwell < 2 ? 2 : dwell < ticks ? dwell : ticks;
    table *response = T(step_response) + place * T(most_ticks);
    real mean = 0, best = POLICY_INFINITY, level = present;

    policy_unroll(s, gain, j, s->point, ticks);
    EACH(t, soon) mean += s->work[t];
    brackets[0] = policy_bracket(s, j, mean / (real)soon);
    brackets[1] = policy_bracket(s, j, s->work[ticks - 1]);
    brackets[2] = policy_bracket(s, j, present);

    /* The wanted actions are the plan without the limits on the action, and with those on the outputs as prices. */
    policy_zero(s->direction, T(moves));
    EACH(k, s->count) if (s->gives[k] > 0)
        policy_add(s->direction, -s->multipliers[k], T(by_move) + (gain * T(rows) + s->active[k]) * T(moves), T(moves));
    policy_unroll(s, gain, j, s->direction, ticks);
    for (int t = ticks - 1; t >= 0; t--) s->work[t] -= t ? s->work[t - 1] : present;
    for (int t = ticks - 1; t >= 0; t--) {
        real sum = 0;

        EACH(k, t + 1) sum += POLICY_READ(response + t - k) * s->work[k];
        s->work[t] = sum;
    }
    EACH(k, 3) EACH(high, 2) {
        real start = AT(levels, brackets[k] + high), span = AT(levels, brackets[k] + !high) - start, cost;

        if ((k > 0 && brackets[k] == brackets[0]) || (k > 1 && brackets[k] == brackets[1])) continue;
        cost = policy_cheapest(s, place, start - present, span, 2 * policy_abs(start - present) < policy_abs(span) ? 0 : dwell, best);
        if (cost < best) level = start;
        best = cost;
    }
    return level;
}

/* Puts input j at a level. The continuous inputs make up for that. */
static void policy_switch(policy_state *s, int gain, int j, real present, int waiting, real *u)
{
    real level = waiting ? present : policy_level(s, gain, j, present), departure = level - u[j];

    EACH(k, NU) if (k > j || !INT(relay, k)) u[k] += AT(follow, (gain * NU + j) * NU + k) * departure;
    u[j] = level;
}
