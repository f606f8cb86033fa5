/* ---- Where the plant is not linear, the policy sees its signals straightened, and its action is turned into a command.
 *
 *     command -> stem -> input's curve -> variation -> v -> linear model -> z <- output's curve <- reading
 */

/* How the plant now meets an input. */
struct policy_local {
    real gain, quickness[2], delay;
};

/* Straight between the knots, and beyond them. */
static real policy_through(table *from, table *to, int pieces, real value)
{
    if (!pieces) return value;
    for (; --pieces && value >= POLICY_READ(from + 1); from++) to++;
    return POLICY_READ(to) +
           (POLICY_READ(to + 1) - POLICY_READ(to)) / (POLICY_READ(from + 1) - POLICY_READ(from)) * (value - POLICY_READ(from));
}

static real policy_straight(const policy_state *s, real raw, int k)
{
    return T(curved) ? policy_through(T(raw) + k * T(most_knots), T(straight) + k * T(most_knots), INT(pieces, k), raw) : raw;
}

static real policy_bent(const policy_state *s, real value, int k)
{
    return policy_through(T(straight) + k * T(most_knots), T(raw) + k * T(most_knots), INT(pieces, k), value);
}

static void policy_locate(const policy_state *s, const real *d, int j, struct policy_local *local)
{
    table *knots = T(knots) + j * T(most_stages);
    int k = INT(varies_with, j), pieces = INT(stages, j);
    real value, entries[3];

    local->gain = local->quickness[0] = local->quickness[1] = 1;
    local->delay = 0;
    if (!pieces) return;
    value = k < NX ? s->expected[j] : k < NY ? s->commands[k - NX] : d[k - NY];
    value = policy_clip(policy_known(value) ? value : AT(point, k), POLICY_READ(knots), POLICY_READ(knots + pieces));
    EACH(kind, 3) entries[kind] = policy_through(knots, T(variation) + (3 * j + kind) * T(most_stages), pieces, value);
    local->gain = 1 + policy_expm1(entries[0]);
    EACH(rising, 2) {
        real speed = 1 + policy_expm1(entries[1] + (rising ? AT(asymmetry, j) : -AT(asymmetry, j)));
        local->quickness[rising] = -policy_expm1(-speed / AT(main_lag, j)) / AT(pace, j);
    }
    local->delay = policy_max(entries[2], -(real)INT(dead_time, j));
}

static real policy_pushed(const policy_state *s, real position, const struct policy_local *local, int j)
{
    real push = policy_straight(s, position, NX + j);
    return INT(stages, j) ? AT(pivot, j) + local->gain * (push - AT(pivot, j)) : push;
}

static real policy_pushing(const policy_state *s, real push, const struct policy_local *local, int j)
{
    return policy_bent(s, INT(stages, j) ? AT(pivot, j) + (push - AT(pivot, j)) / local->gain : push, NX + j);
}

/* v for a position of the stem. */
static real policy_action(const policy_state *s, real position, const struct policy_local *local, int j)
{
    real push = policy_pushed(s, position, local, j), lag = s->lags[j];
    return INT(stages, j) ? lag + (push - lag) * local->quickness[push > lag] : push;
}

static real policy_rounded(const policy_state *s, real command, int j)
{
    real step = AT(stem_step, j), origin = AT(stem_origin, j);
    return step > 0 ? origin + step * policy_whole((command - origin) / step) : command;
}

static real policy_moved(const policy_state *s, real position, real command, int j)
{
    real gap = policy_rounded(s, command, j) - position;
    real move = policy_min(policy_abs(gap) - AT(stem_band, j) + AT(stem_jump, j), AT(stem_rate, j));

    return policy_abs(gap) > AT(stem_band, j) ? position + (gap < 0 ? -move : move) : position;
}

/* Smith's predictor: adds to z what the model's dead time would have given by now, less what the real one has. */
static void policy_predict(policy_state *s, real *z, const real *v, const real *delays)
{
    real corrections[NX];

    policy_shift(s->actions, T(under_way) * NU, NU);
    policy_shift(s->early, T(driven) * NU, NU);
    EACH(j, NU) {
        real *past = s->actions + j, ticks = (real)INT(dead_time, j) + delays[j];
        int k;

        *past = v[j];
        s->early[j] = 0;
        if (!(policy_abs(delays[j]) > 0 && ticks < (real)(T(under_way) - 1) && INT(dead_time, j) < T(under_way))) continue;
        k = (int)ticks;
        s->early[j] = past[INT(dead_time, j) * NU] - past[k * NU] - (ticks - (real)k) * (past[(k + 1) * NU] - past[k * NU]);
    }
    EACH(i, NX)
        z[i] += corrections[i] = policy_dot(T(predictor_a) + i * T(own) * NX, s->corrections, T(own) * NX) +
                                 policy_dot(T(predictor_b) + i * T(driven) * NU, s->early, T(driven) * NU);
    policy_shift(s->corrections, T(own) * NX, NX);
    EACH(i, NX) s->corrections[i] = corrections[i];
}

/* Turns the readings into z, and the last commands into v. Unless they are `linked`, the plant is taken to be at rest. */
static void policy_straighten(policy_state *s, real *x, real *u, const real *d, int linked)
{
    real delays[NU];

    EACH(i, NX) {
        s->x[i] = policy_known(x[i]) ? x[i] : linked ? s->x[i] : AT(point, i);
        x[i] = policy_straight(s, x[i], i);
    }
    EACH(j, NU) {
        s->commands[j] = u[j];
        s->positions[j] = linked && INT(has_stem, j) ? policy_moved(s, s->positions[j], u[j], j) : u[j];
        if (!linked) s->expected[j] = s->x[INT(varies_with, j) < NX ? INT(varies_with, j) : NX - 1];
    }
    EACH(j, NU) {
        struct policy_local local;

        policy_locate(s, d, j, &local);
        if (!linked) s->lags[j] = policy_pushed(s, u[j], &local, j);
        u[j] = policy_action(s, s->positions[j], &local, j);
        policy_fade(s->lags + j, AT(pace, j), u[j]);
        delays[j] = local.delay;
    }
    if (!T(under_way)) return;
    if (linked) {
        policy_predict(s, x, u, delays);
        return;
    }
    EACH(k, T(under_way)) EACH(j, NU) s->actions[k * NU + j] = u[j];
    policy_zero(s->early, T(driven) * NU);
    policy_zero(s->corrections, T(own) * NX);
}

/* Where an input's effect varies with an output: what that will be when the next action arrives. */
static void policy_expect(policy_state *s)
{
    EACH(j, NU) {
        int k = INT(varies_with, j);
        real change;

        if (!INT(stages, j) || k >= NX) continue;
        change = s->divisor * policy_dot(T(lead) + j * (NX + T(order)), s->state, NX + T(order));
        s->expected[j] = policy_bent(s, policy_straight(s, s->x[k], k) + change, k);
    }
}

/* Whether each curve and each variation has been seen where the plant now is. */
static int policy_familiar(const policy_state *s, const real *d)
{
    EACH(k, NS) {
        real value = k < NX ? s->x[k] : k < NY ? s->positions[k - NX] : d[k - NY];
        if (value < AT(seen, 2 * k) || value > AT(seen, 2 * k + 1)) return 0;
    }
    return 1;
}

/* Turns an input's limits into the lowest and the highest v that it can give on this tick; returns about its largest move. */
static real policy_straighten_limits(const policy_state *s, const real *d, int j, real *ends)
{
    real lost = AT(stem_band, j) - AT(stem_jump, j), at = s->positions[j];
    real rate = policy_min(T(breakaway) * AT(stem_rate, j), AT(u_rate, j));
    struct policy_local local;

    policy_locate(s, d, j, &local);
    EACH(side, 2) ends[side] = policy_action(s, side ? ends[side] - lost : ends[side] + lost, &local, j);
    if (!(rate < POLICY_INFINITY)) return rate;
    return (policy_action(s, at + rate, &local, j) - policy_action(s, at - rate, &local, j)) / 2;
}

/* Near its steady position a stem is sent straight there. One that slips is sent beyond that, and then back. */
static real policy_steer(const policy_state *s, real wanted, real steady, int j)
{
    real band = AT(stem_band, j), jump = AT(stem_jump, j), step = AT(stem_step, j), least = T(breakaway) * jump;
    real at = s->positions[j], last = s->commands[j], gap, move;
    int settling = policy_abs(wanted - steady) < T(settling) * (band + jump);

    gap = (settling ? steady : wanted) - at;
    move = policy_abs(gap);
    if (move <= policy_max(policy_max(T(worth_a_step) * step, T(near_enough) * band), settling ? 0 : least / 2))
        return policy_abs(last - at) <= T(breakaway) * band + step / 2 ? last : at;
    if (!(move > jump)) move = least + (settling ? move : 0);
    move = policy_min(move, policy_max(T(breakaway) * AT(stem_rate, j), step)) + band - jump;
    return policy_rounded(s, at + (gap < 0 ? -move : move), j);
}

/* The command for the policy's v. It also turns the `steady` v into the position at which the input is to rest. */
static real policy_command(const policy_state *s, const real *d, int j, real action, real *steady)
{
    real lag = s->lags[j], at = s->positions[j], unit = AT(scale, NX + j), wanted;
    struct policy_local local;

    policy_locate(s, d, j, &local);
    *steady = policy_clip(policy_pushing(s, *steady, &local, j), AT(u_min, j), AT(u_max, j));
    wanted = policy_pushing(s, INT(stages, j) ? lag + (action - lag) / local.quickness[action > lag] : action, &local, j);
    if (INT(pieces, NX + j)) {
        real slope = (policy_straight(s, *steady + unit, NX + j) - policy_straight(s, *steady - unit, NX + j)) / (2 * unit);
        real most = T(flatter) * policy_abs(policy_straight(s, wanted, NX + j) - policy_straight(s, at, NX + j)) / slope;

        wanted = policy_clip(wanted, at - most, at + most);
    }
    return INT(has_stem, j) ? policy_steer(s, wanted, T(settles) ? *steady : wanted, j) : wanted;
}
