/* ---- All that needs no model: the sensors, the base policy, the guards and the hard limits ---- */

/* An angle, moved by whole turns to lie nearest to another. */
static real policy_unwrapped(real value, int i, real near)
{
    if (!T(wraps) || !(AT(x_wrap, i) > 0)) return value;
    return value + AT(x_wrap, i) * policy_whole(((policy_known(near) ? near : AT(usual_setpoint, i)) - value) / AT(x_wrap, i));
}

/* One that is too large for a float to work with counts as missing. */
POLICY_SHARED int policy_sound(real value) { return policy_abs(value) < (real)1e30; }

/* The reading to estimate from. A jump far beyond the largest so far is a fault code until the value moves again. */
POLICY_APART real policy_screen(policy_state *s, int i, real value)
{
    real reading, jump;

    s->ages[i] += s->ages[i] <= T(timeout);
    if (!policy_known(value) || value == s->doubted[i]) return POLICY_NAN;
    reading = policy_unwrapped(value, i, s->last[i]);
    jump = policy_abs(reading - s->last[i]);
    if (!policy_known(s->doubted[i]) && jump > s->largest[i]) {
        if (s->records[i] >= T(experience) && jump > T(implausible) * s->largest[i]) {
            s->doubted[i] = value;
            return reading;
        }
        s->largest[i] = jump;
        s->records[i] += s->records[i] < T(experience);
    }
    s->doubted[i] = POLICY_NAN;
    s->ages[i] = 0;
    return s->last[i] = reading;
}

/* A disturbance without a reading keeps its last value. Returns whether a reading is overdue. */
static int policy_hold(policy_state *s, const real *d)
{
    int overdue = 0;

    EACH(j, ND) {
        s->unread[j] += s->unread[j] < POLICY_MOST;
        if (d && policy_sound(d[j])) {
            s->d[j] = d[j];
            s->interval[j] = s->unread[j];
            s->unread[j] = 0;
        }
        overdue |= s->unread[j] > 2 * s->interval[j] + 2;
    }
    return overdue;
}

/* What an actuator reports, unless that is so far beyond its limits that it must be a fault. */
static real policy_credible(real value, real commanded, int j)
{
    real slack = (AT(u_max, j) - AT(u_min, j)) / 10;
    real beyond = policy_max(policy_min(AT(u_min, j), commanded) - value, value - policy_max(AT(u_max, j), commanded));

    return slack > 0 && beyond > slack ? commanded : value;
}

/* u_rest + gain (x - setpoint), on each sensor's last plausible reading. */
static void policy_base(const policy_state *s, real *u)
{
    real error[NX];

    EACH(i, NX) {
        real setpoint = policy_unwrapped(policy_clip(s->setpoint[i], AT(x_min, i), AT(x_max, i)), i, s->last[i]);
        error[i] = policy_known(s->last[i]) && s->ages[i] <= T(timeout) ? s->last[i] - setpoint : 0;
    }
    EACH(j, NU) u[j] = T(has_gain) ? AT(u_rest, j) + policy_dot(T(base_gain) + j * NX, error, NX) : AT(u_rest, j);
}

/* Trouble hands the plant to the base policy. After a calm dwell, which doubles if the trouble comes back soon, the
 * learned policy fades in. */
POLICY_APART void policy_supervise(policy_state *s, policy_mode trouble, const real *base, const real *applied, real *u)
{
    s->since_resumed += s->since_resumed < T(trust_ticks);
    if (trouble) {
        if (!s->mode) {
            s->dwell = s->since_resumed >= T(trust_ticks) ? T(first_dwell) : 2 * s->dwell < T(longest_dwell) ? 2 * s->dwell : T(longest_dwell);
            s->mode = trouble;
        }
        s->calm = 0;
    } else if (s->mode && ++s->calm >= s->dwell) {
        s->mode = POLICY_AUTO;
        s->since_resumed = 0;
        s->fade = T(fade_ticks);
    }
    if (!s->mode && !s->fade) return;
    EACH(j, NU) {
        real safe = policy_clip(base[j], AT(u_min, j), AT(u_max, j));

        u[j] = policy_clip(u[j], AT(u_min, j), AT(u_max, j));
        if (s->mode) u[j] = safe;
        else if (s->fade == T(fade_ticks)) u[j] = applied[j], s->departure[j] = applied[j] - safe;
        else policy_fade(u + j, (real)s->fade / (real)T(fade_ticks), safe + s->departure[j]);
    }
    if (!s->mode) s->fade--;
}

/* The nearest action that may follow the last. Level wins over rate, and NaN counts as no move. */
POLICY_APART real policy_limit(real wanted, real last, int j)
{
    real rate = AT(u_rate, j), low = AT(u_min, j), on = AT(u_min_on, j), high = AT(u_max, j), u;

    if (!policy_sound(wanted)) wanted = last;
    u = policy_clip(wanted, last - rate, last + rate);
    if (policy_abs(u - last) > rate) /* By rounding. */
        u += policy_max(policy_abs(u), rate) * (u > last ? -1 : 1) * (real)(SINGLE ? 1.2e-7 : 2.3e-16);
    u = policy_clip(u, low, high);
    if (!T(coarse)) return u;
    if (u < on) return wanted < (low + on) / 2 ? low : on;
    return policy_abs(u - last) < AT(u_step, j) && low < u && u < high && on <= last && last <= high ? last : u;
}

/* The place of the level that is nearest to a value. */
static int policy_nearest_level(int j, real value)
{
    int k = j * T(most_levels), last = k + INT(level_count, j) - 1;

    while (k < last && value - AT(levels, k) > AT(levels, k + 1) - value) k++;
    return k;
}

static void policy_note_level(policy_state *s, int j, real u)
{
    int level = policy_nearest_level(j, u);

    if (level != s->level[j]) s->waits[j] = INT(dwell, j);
    s->level[j] = level;
}

/* A relay has only its levels, and an input with u_min_on is off or on. Each stays so for its dwell. */
static real policy_dwell(policy_state *s, int j, real u)
{
    int level = s->waits[j] ? s->level[j] : policy_nearest_level(j, u);

    u = INT(relay, j) || level == j * T(most_levels) ? AT(levels, level) : policy_max(u, AT(levels, level));
    policy_note_level(s, j, u);
    s->waits[j] -= s->waits[j] > 0;
    return u;
}
