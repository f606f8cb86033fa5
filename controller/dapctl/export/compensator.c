/* ---- The plant is not linear. The policy sees its signals straightened, and its action is turned into a command. ----
 *
 *     command -> stem -> input's curve -> variation -> v -> linear model -> z <- output's curve <- reading
 */

struct policy_local {
    real gain, quickness[2], delay;
};

static real policy_expm1(real a)
{
    real sum = 0;
    int halvings = 0;

    for (a = policy_clip(a, -60, 60); policy_abs(a) > (real)0.25; a /= 2) halvings++;
    for (int k = sizeof(real) < 8 ? 7 : 13; k > 0; k--) sum = a / (real)k * (1 + sum);
    EACH(k, halvings) sum *= sum + 2;
    return sum;
}

/* Straight between the knots, and beyond them. */
static real policy_through(table *from, table *to, int pieces, real value)
{
    int k = 0;

    if (!pieces) return value;
    while (k < pieces - 1 && value >= from[k + 1]) k++;
    return to[k] + (to[k + 1] - to[k]) / (from[k + 1] - from[k]) * (value - from[k]);
}

static real policy_straight(real raw, int k) { return policy_through(POLICY_RAW[k], POLICY_STRAIGHT[k], POLICY_PIECES[k], raw); }

static real policy_bent(real value, int k) { return policy_through(POLICY_STRAIGHT[k], POLICY_RAW[k], POLICY_PIECES[k], value); }

static real policy_disturbance(const policy_state *s, int k) { return POLICY_CENTRE[k] + POLICY_SCALE[k] * s->d[k < NY ? 0 : k - NY]; }

/* How the plant now meets input j. */
static struct policy_local policy_local_at(const policy_state *s, int j)
{
    struct policy_local local = {1, {1, 1}, 0};
    int k = POLICY_VARIES_WITH[j], pieces = POLICY_STAGES[j];
    real value, entries[3];

    if (k < 0) return local;
    value = k < NX ? s->trace.expected[j] : k < NY ? s->trace.commands[k - NX] : policy_disturbance(s, k);
    value = policy_clip(value, POLICY_KNOTS[j][0], POLICY_KNOTS[j][pieces]);
    EACH(kind, 3) entries[kind] = policy_through(POLICY_KNOTS[j], POLICY_VARIATION[j][kind], pieces, value);
    local.gain = 1 + policy_expm1(entries[0]);
    EACH(rising, 2) {
        real speed = 1 + policy_expm1(entries[1] + (rising ? POLICY_ASYMMETRY[j] : -POLICY_ASYMMETRY[j]));
        local.quickness[rising] = -policy_expm1(-speed / POLICY_MAIN_LAG[j]) / POLICY_PACE[j];
    }
    local.delay = policy_max(entries[2], (real)-POLICY_DEAD_TIME[j]);
    return local;
}

static real policy_pushed(real position, const struct policy_local *local, int j)
{
    return POLICY_PIVOT[j] + local->gain * (policy_straight(position, NX + j) - POLICY_PIVOT[j]);
}

static real policy_pushing(real push, const struct policy_local *local, int j)
{
    return policy_bent(POLICY_PIVOT[j] + (push - POLICY_PIVOT[j]) / local->gain, NX + j);
}

/* v for a position of the stem. */
static real policy_action(const policy_state *s, real position, const struct policy_local *local, int j)
{
    real push = policy_pushed(position, local, j), lag = s->trace.lags[j];
    return POLICY_VARIES_WITH[j] < 0 ? push : lag + (push - lag) * local->quickness[push > lag];
}

static real policy_rounded(real command, int j)
{
    real steps, whole;

    if (!(POLICY_STEM_STEP[j] > 0)) return command;
    steps = policy_clip((command - POLICY_STEM_ORIGIN[j]) / POLICY_STEM_STEP[j] + (real)0.5, (real)-1e9, (real)1e9);
    whole = (real)(long)steps;
    return POLICY_STEM_ORIGIN[j] + POLICY_STEM_STEP[j] * (whole > steps ? whole - 1 : whole);
}

static real policy_moved(real position, real command, int j)
{
    real gap = policy_rounded(command, j) - position;
    real move = policy_min(policy_abs(gap) - POLICY_STEM_BAND[j] + POLICY_STEM_JUMP[j], POLICY_STEM_RATE[j]);

    if (!POLICY_HAS_STEM[j]) return command;
    return policy_abs(gap) > POLICY_STEM_BAND[j] ? position + (gap < 0 ? -move : move) : position;
}

/* Smith's predictor: adds to z what the model's dead time would have given by now, less what the real one has. */
static void policy_predict(policy_state *s, real *z, const real *v, const real *delays)
{
    real corrections[NX] = {0};

    for (int k = POLICY_UNDER_WAY - 1; k >= 0; k--) EACH(j, NU) s->trace.actions[k][j] = k ? s->trace.actions[k - 1][j] : v[j];
    for (int k = POLICY_DRIVEN - 1; k > 0; k--) EACH(j, NU) s->trace.early[k][j] = s->trace.early[k - 1][j];
    EACH(j, NU) {
        real (*past)[NU] = s->trace.actions, ticks = (real)POLICY_DEAD_TIME[j] + delays[j];
        int k = (int)ticks;

        s->trace.early[0][j] = !(policy_abs(delays[j]) > 0) ? 0 :
            past[POLICY_DEAD_TIME[j]][j] - past[k][j] - (ticks - (real)k) * (past[k + 1][j] - past[k][j]);
    }
    EACH(i, NX) {
        EACH(k, POLICY_OWN) corrections[i] += policy_dot(POLICY_PREDICTOR_A[k][i], s->trace.corrections[k], NX);
        EACH(k, POLICY_DRIVEN) corrections[i] += policy_dot(POLICY_PREDICTOR_B[k][i], s->trace.early[k], NU);
        if (z[i] < FAR) z[i] += corrections[i];
    }
    for (int k = POLICY_OWN - 1; k >= 0; k--) EACH(i, NX) s->trace.corrections[k][i] = k ? s->trace.corrections[k - 1][i] : corrections[i];
}

/* Turns the readings into z, and the last commands into v. At the start the plant is taken to be at rest. */
static void policy_straighten(policy_state *s, real *x, real *u)
{
    real delays[NU];

    EACH(i, NX) {
        s->trace.x[i] = x[i] < FAR ? x[i] : s->started ? s->trace.x[i] : POLICY_POINT[i];
        if (x[i] < FAR) x[i] = policy_straight(x[i], i);
    }
    EACH(j, NU) {
        s->trace.commands[j] = u[j];
        s->trace.positions[j] = s->started ? policy_moved(s->trace.positions[j], u[j], j) : u[j];
        if (!s->started) s->trace.expected[j] = s->trace.x[POLICY_VARIES_WITH[j] > 0 && POLICY_VARIES_WITH[j] < NX ? POLICY_VARIES_WITH[j] : 0];
    }
    EACH(j, NU) {
        struct policy_local local = policy_local_at(s, j);

        if (!s->started) s->trace.lags[j] = policy_pushed(u[j], &local, j);
        u[j] = policy_action(s, s->trace.positions[j], &local, j);
        s->trace.lags[j] += POLICY_PACE[j] * (u[j] - s->trace.lags[j]);
        delays[j] = local.delay;
    }
    if (s->started) {
        if (POLICY_UNDER_WAY) policy_predict(s, x, u, delays);
        return;
    }
    EACH(k, POLICY_UNDER_WAY) EACH(j, NU) s->trace.actions[k][j] = u[j];
    EACH(k, POLICY_DRIVEN) EACH(j, NU) s->trace.early[k][j] = 0;
    EACH(k, POLICY_OWN) EACH(i, NX) s->trace.corrections[k][i] = 0;
}

/* Where an input's effect varies with an output: what that will be when the next action arrives. */
static void policy_expect(policy_state *s)
{
    EACH(j, NU) {
        int k = POLICY_VARIES_WITH[j];
        real change = s->frame.factor * policy_dot(POLICY_LEAD[j], s->filter.state, NX + POLICY_ORDER);

        if (k >= 0 && k < NX) s->trace.expected[j] = policy_bent(policy_straight(s->trace.x[k], k) + change, k);
    }
}

/* Finds this tick's limits on v, and whether the plant has been seen where it now is. */
static void policy_survey(policy_state *s)
{
    s->trace.familiar = 1;
    EACH(k, NY + ND) {
        real value = k < NX ? s->trace.x[k] : k < NY ? s->trace.positions[k - NX] : policy_disturbance(s, k);
        s->trace.familiar &= POLICY_SEEN[k][0] <= value && value <= POLICY_SEEN[k][1];
    }
    EACH(j, NU) {
        struct policy_local local = policy_local_at(s, j);
        real lost = POLICY_STEM_BAND[j] - POLICY_STEM_JUMP[j], at = s->trace.positions[j], (*limits)[2] = s->trace.limits;
        real rate = policy_min(POLICY_BREAKAWAY * POLICY_STEM_RATE[j], POLICY_U_RATE[j]);

        limits[j][0] = POLICY_U_MIN[j] > -FAR ? policy_scaled(policy_action(s, POLICY_U_MIN[j] + lost, &local, j), NX + j) : -FAR;
        limits[j][1] = POLICY_U_MAX[j] < FAR ? policy_scaled(policy_action(s, POLICY_U_MAX[j] - lost, &local, j), NX + j) : FAR;
        if (rate < FAR) rate = (policy_action(s, at + rate, &local, j) - policy_action(s, at - rate, &local, j)) / (2 * POLICY_SCALE[NX + j]);
        limits[NU + j][0] = -rate;
        limits[NU + j][1] = rate;
    }
}

static real policy_position(const policy_state *s, const real *applied, int j) { return (void)applied, s->trace.positions[j]; }

static real policy_bound(const policy_state *s, int signal, int side)
{
    return signal < NX ? POLICY_LIMITS[signal][side] : s->trace.limits[signal - NX][side];
}

static real policy_keenness(const policy_state *s) { return s->trace.familiar ? s->authority.keenness : 0; }

/* Near its steady position a stem is sent straight there. One that slips is sent beyond that, and then back. */
static real policy_steer(const policy_state *s, real wanted, real steady, int j)
{
    real band = POLICY_STEM_BAND[j], jump = POLICY_STEM_JUMP[j], step = POLICY_STEM_STEP[j], least = POLICY_BREAKAWAY * jump;
    real at = s->trace.positions[j], last = s->trace.commands[j], gap, move;
    int settling = policy_abs(wanted - steady) < POLICY_SETTLING * (band + jump);

    gap = (settling ? steady : wanted) - at;
    move = policy_abs(gap);
    if (move <= policy_max(policy_max(POLICY_WORTH_A_STEP * step, POLICY_NEAR_ENOUGH * band), settling ? 0 : least / 2))
        return policy_abs(last - at) <= POLICY_BREAKAWAY * band + step / 2 ? last : at;
    if (!(move > jump)) move = least + (settling ? move : 0);
    move = policy_min(move, policy_max(POLICY_BREAKAWAY * POLICY_STEM_RATE[j], step)) + band - jump;
    return policy_rounded(at + (gap < 0 ? -move : move), j);
}

/* The position for a steady v. */
static real policy_resting(const policy_state *s, real steady, int j)
{
    struct policy_local local = policy_local_at(s, j);
    return policy_clip(policy_pushing(steady, &local, j), POLICY_U_MIN[j], POLICY_U_MAX[j]);
}

/* For the policy's v, and the position at which it is to rest. */
static real policy_command(const policy_state *s, real action, real steady, int j)
{
    struct policy_local local = policy_local_at(s, j);
    real lag = s->trace.lags[j], wanted;

    wanted = policy_pushing(POLICY_VARIES_WITH[j] < 0 ? action : lag + (action - lag) / local.quickness[action > lag], &local, j);
    if (POLICY_PIECES[NX + j]) {
        real at = s->trace.positions[j], unit = POLICY_SCALE[NX + j];
        real slope = (policy_straight(steady + unit, NX + j) - policy_straight(steady - unit, NX + j)) / (2 * unit);
        real most = POLICY_FLATTER * policy_abs(policy_straight(wanted, NX + j) - policy_straight(at, NX + j)) / slope;

        wanted = policy_clip(wanted, at - most, at + most);
    }
    return POLICY_HAS_STEM[j] ? policy_steer(s, wanted, POLICY_SETTLES ? steady : wanted, j) : wanted;
}
