/* ---- Feedback: u = target + K (state - target) + M memory, with the target and the path within the limits ---- */

/* What is known ahead. Only the extension has one. */
struct policy_outlook {
    const real *charge;   /* The slope of the prices along the target's moves. */
    const real *x_limits; /* Each floor, then each ceiling, on this tick. */
    const real *rows;     /* The floor and the ceiling for each row of the plan; or null, if they stay as they are. */
    real soon;            /* The size of a coming change of the setpoints, as an error. */
    int eventful;         /* The plain gain will not do. */
    int timed;            /* The setpoints have a schedule, so no ramp is guessed. */
    const real *(*shift)(const struct policy_outlook *outlook, int gain); /* Of each row of that gain's plan; or null. */
};

static real policy_keenness(const policy_state *s) { return T(gains) && (!T(curved) || s->familiar) ? s->keenness : 0; }

static real policy_output_limit(const policy_state *s, real limit, int i)
{
    limit = policy_straight(s, limit, i);
    return T(limited) ? policy_seen(s, limit, i) : policy_scaled(s, limit, i);
}

/* Finds this tick's limits on (z, u, du). */
POLICY_APART void policy_survey(policy_state *s, const real *d, const struct policy_outlook *outlook)
{
    EACH(side, 2) EACH(i, NX) {
        real limit = outlook ? outlook->x_limits[side * NX + i] : AT(x_limits, side * NX + i);

        s->x_limits[side * NX + i] = limit;
        s->bounds[2 * i + side] = !POLICY_HOSTED || policy_abs(limit) < POLICY_INFINITY ? policy_output_limit(s, limit, i) : limit;
        s->binding[side * NX + i] = 0;
    }
    EACH(j, NU) {
        real *ends = s->ends + 2 * j, rate = AT(u_rate, j);

        ends[0] = AT(u_min, j);
        ends[1] = AT(u_max, j);
        if (T(curved)) rate = policy_straighten_limits(s, d, j, ends);
        EACH(side, 2) s->bounds[2 * (NX + j) + side] = policy_scaled(s, ends[side], NX + j);
        s->bounds[2 * (NY + j)] = -(s->bounds[2 * (NY + j) + 1] = rate / AT(scale, NX + j));
    }
    if (T(curved)) s->familiar = (char)policy_familiar(s, d);
}

/* Sets how far row r, a value of one of (z, u, du), may fall and rise. Returns whether it is within its limits. */
POLICY_SHARED int policy_allow(policy_state *s, int r, int signal, const real *limits, real value, real spread)
{
    real low = limits[0], high = limits[1];

    if (T(limited) && signal < NX) {
        spread /= s->divisor;
        low += spread * s->backoff[signal];
        high -= spread * s->backoff[NX + signal];
    }
    if (low > high) low = high = (low + high) / 2;
    s->low[r] = low -= value;
    s->high[r] = high -= value;
    return low <= 0 && high >= 0;
}

POLICY_APART int policy_target_fits(policy_state *s, const real *target)
{
    int fits = 1;

    EACH(k, NY) {
        real limits[2] = {s->bounds[2 * k] + AT(target_room, k), s->bounds[2 * k + 1] - AT(target_room, k)};
        fits &= policy_allow(s, k, k, limits, target[k], AT(target_spread, k));
    }
    return fits;
}

/* Moves the target within the limits. Returns whether any held it back, and sets the multipliers of those. */
POLICY_APART int policy_limit_target(policy_state *s, real *target, real *binding)
{
    struct policy_problem problem = {T(target_moves), T(target_norms), T(target_slack), NY, NU};

    if (policy_target_fits(s, target)) return 0;
    if (!policy_solve(s, &problem)) { /* No steady action is within the limits, as when a tank fills faster than it drains. */
        for (int k = NX; k < NY; k++) target[k] += policy_clip(0, s->low[k], s->high[k]);
        return 0;
    }
    policy_zero(binding, NY);
    EACH(place, s->count) binding[s->active[place]] = s->multipliers[place];
    EACH(k, NY) {
        real change = policy_dot(T(target_moves) + k * NU, s->point, NU);

        if (k < NX && policy_max(s->low[k] - change, change - s->high[k]) > AT(target_spread, k) + (real)1e-4) binding[k] = 0;
        target[k] += change;
    }
    return 1;
}

/* The least solution of slope + moves' pressure = 0 over the binding limits, by conjugate gradients. */
static void policy_balance(const policy_state *s, real *slope, const real *binding, real *pressure)
{
    real direction[NY], gradient[NY], image[NU], first = 0, last = 1;

    policy_zero(direction, NY);
    EACH(round, 3 * NU) {
        real size = 0, curvature = 0;

        EACH(k, NY) {
            gradient[k] = binding[k] != 0 ? -policy_dot(T(target_moves) + k * NU, slope, NU) * AT(target_norms, k) : 0;
            size += gradient[k] * gradient[k];
        }
        if (!round) first = size;
        if (!(size > TOLERANCE * TOLERANCE * first)) break;
        policy_zero(image, NU);
        EACH(k, NY) {
            direction[k] = gradient[k] * AT(target_norms, k) + size / last * direction[k];
            policy_add(image, direction[k], T(target_moves) + k * NU, NU);
        }
        EACH(j, NU) curvature += image[j] * image[j];
        EACH(k, NY) pressure[k] += size / curvature * direction[k];
        EACH(j, NU) slope[j] += size / curvature * image[j];
        last = size;
    }
}

/* How hard the plan presses on the binding limits; for an input, by the target's own multiplier if that is larger. */
POLICY_APART void policy_press(const policy_state *s, real *slope, const real *binding, real *pressure)
{
    int count = 0;

    EACH(k, NY) count += binding[k] != 0;
    if (NU > 1) policy_balance(s, slope, binding, pressure);
    EACH(k, NY) {
        if (NU == 1 && binding[k] != 0 && AT(target_moves, k) != 0) pressure[k] = -*slope / ((real)count * AT(target_moves, k));
        if (k >= NX && policy_abs(binding[k]) > policy_abs(pressure[k])) pressure[k] = binding[k];
        if (T(cautious) && AT(target_room, k) > 0) pressure[k] = 0;
    }
}

/* What the error and the law's memory add to row r of a gain's plan. Beyond the plan's rows comes the gain's own action. */
POLICY_SHARED real policy_feedback(const policy_state *s, int gain, int r)
{
    int row = gain * (T(rows) + NU) + r;
    real sum = policy_dot(T(by_state) + row * T(summary), s->work + T(summarised) * T(order), T(summary));

    if (gain < T(gains)) return sum + policy_dot(T(by_innovations) + row * T(innovations), s->innovations, T(innovations));
    return sum + (1 - policy_keenness(s)) * policy_dot(T(by_memory) + r * (NH + T(basis)), s->memory, NH + T(basis));
}

/* And what the pressures on the limits add, with the slopes of the setpoints after them. */
POLICY_SHARED real policy_pushing_row(const policy_state *s, int gain, int r, const real *pushes, int size)
{
    return policy_dot(T(by_push) + (gain * T(rows) + r) * (NY + NX), pushes, size);
}

/* A pressure that dwarfs the limits holds the plan against them no better than a milder one, but drowns a float. */
POLICY_APART void policy_ease(const policy_state *s, int gain, real *pressure)
{
    real enough = 1000, most = 0;

    EACH(r, T(rows)) {
        enough = policy_max(enough, 30 * policy_abs(policy_feedback(s, gain, r)));
        most = policy_max(most, policy_abs(policy_pushing_row(s, gain, r, pressure, NY)));
    }
    if (most > enough) EACH(k, NY) pressure[k] *= enough / most;
}

/* Sets the state's distance from a steady (z, u, d). Returns the first gain from this one on that is meant for it. */
POLICY_APART int policy_aim(policy_state *s, const real *target, int gain, real size)
{
    real *summary = s->work + T(summarised) * T(order);

    EACH(k, T(order)) s->work[k] = s->state[NX + k] - target[INT(signal, k)];
    EACH(k, T(summarised) * T(summary)) summary[k] = policy_dot(T(summarise) + k * T(order), s->work, T(order));
    EACH(k, T(checks)) size = policy_max(size, policy_abs(policy_dot(T(errors) + k * T(summary), summary, T(summary))));
    while (gain < T(gains) - 1 && size > AT(reach, gain)) gain++;
    return gain;
}

/* Predicts the path that a gain takes, and returns whether that keeps every limit. The last three may be null. */
POLICY_APART int policy_path_fits(policy_state *s, int gain, const real *target, const real *pushes, const real *shift, const real *scheduled)
{
    int fits = 1;

    EACH(r, T(rows)) {
        int signal = INT(row_signal, r);
        real value = policy_feedback(s, gain, r), ahead[2];
        const real *limits = s->bounds + 2 * signal;

        if (signal < NY) value += target[signal];
        if (pushes) value += policy_pushing_row(s, gain, r, pushes, NY + NX);
        if (POLICY_HOSTED && shift) value += shift[r];
        if (POLICY_HOSTED && scheduled && signal < NX) {
            EACH(side, 2) ahead[side] = policy_output_limit(s, scheduled[2 * r + side], signal);
            limits = ahead;
        }
        if (r < T(kept)) s->values[r] = value;
        fits &= policy_allow(s, r, signal, limits, value, AT(row_spread, r));
    }
    return fits;
}

/* An unstable plant's target gives way only once the path toward it ends beyond a limit that holds it back. */
static int policy_clear_at_end(policy_state *s, int gain, const real *target, const real *binding)
{
    policy_aim(s, target, gain, 0);
    policy_path_fits(s, gain, target, 0, 0, 0);
    EACH(k, NY) if (binding[k] != 0) {
        int last = 0;

        EACH(r, T(rows)) if (INT(row_signal, r) == k) last = r;
        if (k < NX || !(s->low[last] + AT(target_room, k) <= 0 && s->high[last] - AT(target_room, k) >= 0)) return 0;
    }
    return 1;
}

/* How a correction of the plan changes row r. */
POLICY_SHARED real policy_change(const policy_state *s, int gain, int r, const real *point)
{
    return policy_dot(T(by_move) + (gain * T(rows) + r) * T(moves), point, T(moves));
}

enum { POLICY_BINDING = 1, POLICY_CROSSED = 2 };

/* Notes which floors and ceilings have shaped the solved path, and which it crosses all the same. */
static void policy_note_binding(policy_state *s, int gain)
{
    int any = 0;

    EACH(place, s->count) any |= s->gives[place] > 0;
    EACH(r, any ? T(rows) : 0) if (INT(row_signal, r) < NX && s->side[r]) {
        real change = policy_change(s, gain, r, s->point), beyond = policy_max(s->low[r] - change, change - s->high[r]);
        char *flags = s->binding + (s->side[r] > 0) * NX + INT(row_signal, r);

        *flags |= POLICY_BINDING;
        if (beyond > T(crossing) * AT(row_spread, r) + (real)1e-4) *flags |= POLICY_CROSSED;
    }
}

/* Changes the path so that it keeps the limits, and sets its first actions. Returns whether that could be done. */
POLICY_APART int policy_limit_path(policy_state *s, int gain, real *u)
{
    struct policy_problem problem = {
        T(by_move) + gain * T(rows) * T(moves), T(row_norms) + gain * T(rows), T(row_slack), T(rows), T(moves)
    };

    if (!policy_solve(s, &problem)) return 0;
    EACH(j, NU) { /* Where a limit holds an action, that limit is more exact than a sum of large terms. */
        int move = 0;

        while (move < T(rows) && INT(row_signal, move) != NY + j) move++;
        if (s->side[j]) u[j] = s->bounds[2 * (NX + j) + (s->side[j] > 0)];
        else if (move < T(rows) && s->side[move]) u[j] = s->state[NH + j] + s->bounds[2 * (NY + j) + (s->side[move] > 0)];
        else u[j] = s->values[j] + policy_change(s, gain, j, s->point);
    }
    if (T(limited)) policy_note_binding(s, gain);
    return 1;
}

/* The action for the `best` steady (z, u, d), in the model's units. Returns the gain that it took.
 *
 * `pushes` has room for the pressures, and holds the setpoints' slopes after that. `planned` says whether the plain gain
 * is known not to do; and afterwards, whether it did not.
 */
POLICY_APART int policy_plan(policy_state *s, const real *best, real *pushes, const struct policy_outlook *outlook, real *u)
{
    real unlimited[NS], target[NS], binding[NY];
    const real *shift = 0;
    int first = policy_keenness(s) >= 1 ? 0 : T(gains), gain = first, fits;

    EACH(i, first < T(gains) && T(innovations) ? NX : 0) s->innovations[i] = s->averages[i];
    EACH(k, NH) s->memory[k] = s->passes[k] - s->state[k];
    EACH(k, NS) target[k] = unlimited[k] = T(held_back) && k < NY ? best[k] - AT(target_offset, k) : best[k];
    s->held = s->failed = 0;
    s->planned = s->planned || policy_aim(s, best, first, 0) > first || !policy_target_fits(s, unlimited) ||
                 !policy_path_fits(s, first, unlimited, 0, 0, 0);
    if (!s->planned) {
        EACH(j, NU) u[j] = best[NX + j] + policy_feedback(s, first, T(rows) + j);
        return first;
    }

    EACH(k, outlook ? NY : 0) target[k] -= policy_dot(T(target_moves) + k * NU, outlook->charge, NU);
    {
        real wanted[NS];

        EACH(k, T(cautious) ? NS : 0) wanted[k] = target[k];
        s->held = (char)policy_limit_target(s, target, binding);
        if (T(cautious) && s->held && policy_clear_at_end(s, first, wanted, binding)) {
            EACH(k, NS) target[k] = wanted[k];
            s->held = 0;
        }
    }
    gain = policy_aim(s, target, first, outlook ? outlook->soon : 0);
    policy_zero(pushes, NY);
    if (s->held) { /* The slope of the gain's own quadratic at the target. Away from a kink, the cost itself is steeper. */
        real slope[NU];

        EACH(k, NY) unlimited[k] = target[k] - unlimited[k];
        EACH(j, NU) slope[j] = policy_dot(T(slope) + (gain * NU + j) * NY, unlimited, NY);
        EACH(j, outlook ? NU : 0) slope[j] += outlook->charge[j];
        policy_press(s, slope, binding, pushes);
        if (SINGLE) policy_ease(s, gain, pushes);
    }
    if (outlook) shift = outlook->shift(outlook, gain);
    fits = policy_path_fits(s, gain, target, pushes, shift, outlook ? outlook->rows : 0);
    /* The plan's knots only come near the gain's own path. While no limit binds, the gain itself is played. */
    EACH(j, NU) {
        u[j] = target[NX + j] + policy_feedback(s, gain, T(rows) + j);
        if (fits) u[j] = s->held ? s->values[j] : u[j] + policy_pushing_row(s, gain, j, pushes, NY + NX) + (shift ? shift[j] : 0);
    }
    if (!fits && policy_limit_path(s, gain, u)) {
        s->held = 1;
        return gain;
    }
    s->failed = !fits;
    if (T(gapped) || T(relays)) {
        s->count = 0;
        policy_zero(s->point, T(moves));
        EACH(j, NU) s->values[j] = u[j];
    }
    return gain;
}
