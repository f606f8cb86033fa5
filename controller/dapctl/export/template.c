/* A frozen dapctl policy, with its estimator, its limits and its guards. Do not edit it; export it again.
 *
$summary
 *
 * USE
 *
 *     static policy_state state;
 *     policy_real x[POLICY_STATES], u[POLICY_INPUTS];
 *
 *     policy_init(&state);
 *     for (;;) {
 *         wait_for_the_next_tick();
 *         read_sensors(x);
 *         policy_step(&state, x, $d_argument, 0, 0, u);
 *         write_actuators(u);
 *     }
 *
 * Include this file in one source file of yours. Or compile it by itself, and define POLICY_DECLARATIONS_ONLY where
 * you include it. It is C99, includes no header, calls no library function, allocates nothing and does not recurse.
 * All that changes lies in policy_state, so keep that off a small stack. Define POLICY_ROM as __flash on an AVR, so
 * that the tables stay out of its RAM.
 *
 * Every loop is bounded. A tick on which a limit binds takes many times longer than an ordinary one, so time it with
 * a setpoint that is out of reach.
 *
 * It does not learn, and it takes no schedules. If the plant changes, learn and export again. It is no safety system:
 * keep your interlocks.
 */

#ifndef POLICY_DECLARED
#define POLICY_DECLARED

#ifdef __cplusplus
extern "C" {
#endif

typedef $real policy_real;

$declarations

#define POLICY_SOME(count) ((count) > 0 ? (count) : 1)

typedef enum {
    POLICY_AUTO,         /* The learned policy has the plant. In every other case the base policy has it, because: */
    POLICY_OUT_OF_RANGE, /* a reading is outside x_min and x_max; */
    POLICY_NO_READING,   /* a sensor that control needs has been away for longer than x_timeout; */
    POLICY_UNEXPECTED,   /* the readings are far from anything that the model predicts; */
    POLICY_RUNAWAY,      /* the state runs away, or the inputs make it worse; */
    POLICY_HUNTING       /* the loop oscillates, and the model no longer predicts it. */
} policy_mode;

/* The fields of these three are private. */
struct policy_swing {
    policy_real extreme, nearest, farthest, size;
    int turns, age, last_age;
};

struct policy_work {
    policy_real error[POLICY_ORDER], values[POLICY_ROOM], low[POLICY_ROOM], high[POLICY_ROOM];
    policy_real slack[POLICY_ROOM], give[POLICY_ROOM];
    int count, column[POLICY_ROOM], side[POLICY_ROOM], active[POLICY_UNKNOWNS];
    policy_real point[POLICY_UNKNOWNS], multipliers[POLICY_UNKNOWNS];
    policy_real normal[POLICY_UNKNOWNS], rates[POLICY_UNKNOWNS];
    policy_real Q[POLICY_UNKNOWNS][POLICY_UNKNOWNS], R[POLICY_UNKNOWNS][POLICY_UNKNOWNS];
};

typedef struct {
    int started;
    policy_real setpoint[POLICY_STATES], action[POLICY_INPUTS], d[POLICY_SOME(POLICY_DISTURBANCES)];
    struct {
        policy_real last, suspect, largest;
        int known, doubted, records;
        long age, absence;
    } sensors[POLICY_STATES];
    struct {
        policy_real state[POLICY_STATES + POLICY_ORDER], averages[3][POLICY_STATES];
        policy_real covariance[2][POLICY_HIDDEN][POLICY_HIDDEN];
        policy_real last[POLICY_STATES];
        int clipped[POLICY_STATES], repeats[POLICY_STATES], settled, wild;
    } filter;
    struct {
        policy_real state[3][POLICY_STATES + POLICY_ORDER], memory[POLICY_MEMORY], evidence[3][POLICY_STATES];
    } steady;
    struct {
        policy_real factor, offset[POLICY_STATES + POLICY_DISTURBANCES];
        int used;
    } frame;
    struct {
        policy_real setpoint, rates[POLICY_CHANGES];
        int age, interval;
    } ramps[POLICY_STATES];
    struct {
        int running, wait;
    } switches[POLICY_INPUTS];
#if POLICY_CURVED
    struct {
        policy_real x[POLICY_STATES], expected[POLICY_INPUTS], commands[POLICY_INPUTS], positions[POLICY_INPUTS];
        policy_real lags[POLICY_INPUTS], limits[2 * POLICY_INPUTS][2], actions[POLICY_SOME(POLICY_UNDER_WAY)][POLICY_INPUTS];
        policy_real early[POLICY_SOME(POLICY_DRIVEN)][POLICY_INPUTS], corrections[POLICY_SOME(POLICY_OWN)][POLICY_STATES];
        int familiar;
    } trace;
#endif
    policy_real innovations[POLICY_SOME(POLICY_INNOVATIONS)], backoff[2][POLICY_STATES], departure[POLICY_INPUTS];
    struct {
        policy_real moments[6], quick[2], noise, upset, keenness, factor, distance;
        int opposed, swinging;
        struct policy_swing swings[POLICY_INPUTS];
    } authority;
    struct {
        policy_mode mode, alarm;
        int dwell, calm, since_resumed, fade;
        policy_real held[POLICY_INPUTS];
    } supervisor;
    union {
        struct {
            policy_real next[POLICY_STATES + POLICY_ORDER + POLICY_MEMORY], product[POLICY_HIDDEN][POLICY_HIDDEN];
        } filter;
        struct policy_work plan;
    } work;
} policy_state;

/* Start a run, from u_rest. Call it again after any pause in the ticks. */
void policy_init(policy_state *s);

/* One tick. All values are in the plant's own units.
 *
 *     x          The readings. NaN, or one outside x_valid, is a sensor without a reading.
 *     d          The measured disturbances, or null. One that is NaN keeps its last value.
 *     setpoint   One for each reading, which holds from this tick on; or null to keep the last.
 *     u_applied  What the actuators really did since the last call; or null if they did as they were told.
 *     u          Receives the action, which is always within u_min, u_max and u_rate, and keeps u_min_on and u_step.
 */
policy_mode policy_step(policy_state *s, const policy_real *x, const policy_real *d, const policy_real *setpoint,
                        const policy_real *u_applied, policy_real *u);

#ifdef __cplusplus
}
#endif

#endif

#if !defined POLICY_DECLARATIONS_ONLY && !defined POLICY_DEFINED
#define POLICY_DEFINED

#if defined __FINITE_MATH_ONLY__ && __FINITE_MATH_ONLY__
#error "A missing reading is NaN, so compile this file without -ffast-math and -ffinite-math-only."
#endif

#ifndef POLICY_ROM
#define POLICY_ROM
#endif

/* These short names are undefined again at the end. */
#define real policy_real
#define table const POLICY_ROM policy_real
#define NX POLICY_STATES
#define NU POLICY_INPUTS
#define ND POLICY_DISTURBANCES
#define NY (NX + NU)
#define FAR ((real)1e30) /* Stands for infinity, and for a missing reading. */
#define TOLERANCE ((real)(sizeof(real) < 8 ? 1e-5 : 1e-10))
#define EACH(i, count) for (int i = 0; i < (count); i++)

/* ---- What was learned. The model, the filter and the plan count each signal from its centre, in its scale. ---- */

$tables

/* ---- Arithmetic ---- */

static real policy_abs(real a) { return a < 0 ? -a : a; }
static real policy_max(real a, real b) { return a > b ? a : b; }
static real policy_min(real a, real b) { return a < b ? a : b; }
static real policy_clip(real a, real low, real high) { return policy_min(policy_max(a, low), high); }
static int policy_finite(real a) { return a > -FAR && a < FAR; }

static real policy_dot(table *row, const real *vector, int size)
{
    real sum = 0;
    EACH(k, size) sum += row[k] * vector[k];
    return sum;
}

static real policy_sqrt(real a)
{
    real factor = 1, root;
    if (!(a > 0)) return 0;
    a = policy_min(a, FAR);
    for (; a > 4; a /= 16) factor *= 4;
    for (; a < (real)0.25; a *= 16) factor /= 4;
    root = (1 + a) / 2;
    EACH(k, sizeof(real) < 8 ? 3 : 5) root = (root + a / root) / 2;
    return factor * root;
}

static real policy_scaled(real value, int signal) { return (value - POLICY_CENTRE[signal]) / POLICY_SCALE[signal]; }

/* A reading, or from k = NX on a disturbance, as the policy sees it. So the loop's gain is divided by the factor. */
static real policy_seen(const policy_state *s, real value, int k) { return value / s->frame.factor + s->frame.offset[k]; }

static real policy_raw(const policy_state *s, real seen, int k) { return (seen - s->frame.offset[k]) * s->frame.factor; }

/* ---- Sensors ---- */

/* The reading to estimate from. A jump 100 times the largest so far is a fault code until the value moves again. */
static real policy_screen(policy_state *s, int i, real value)
{
    real jump = policy_abs(value - s->sensors[i].last);
    int ordinary = s->sensors[i].known && !s->sensors[i].doubted;

    s->sensors[i].age += s->sensors[i].age <= POLICY_TIMEOUT;
    if (value >= FAR || (s->sensors[i].doubted && !(policy_abs(value - s->sensors[i].suspect) > 0))) return FAR;
    if (ordinary && s->sensors[i].records >= 3 && jump > 100 * s->sensors[i].largest) {
        s->sensors[i].suspect = value;
        s->sensors[i].doubted = 1;
        return value;
    }
    if (ordinary && jump > s->sensors[i].largest) {
        s->sensors[i].largest = jump;
        s->sensors[i].records += s->sensors[i].records < 3;
    }
    s->sensors[i].last = value;
    s->sensors[i].known = 1;
    s->sensors[i].doubted = 0;
    s->sensors[i].age = 0;
    return value;
}

/* What an actuator reports, unless that is so far beyond its limits that it must be a fault. */
static real policy_credible(real value, real commanded, int j)
{
    real low = POLICY_U_MIN[j], high = POLICY_U_MAX[j], slack = (high - low) / 10;
    return !policy_finite(value) || (slack > 0 && policy_max(low - value, value - high) > slack) ? commanded : value;
}

$compensator

/* ---- Setpoints that ramp. One is expected to go on at the least of its last rates, less their spread. ---- */

static real policy_slope(policy_state *s, int i)
{
    real *rates = s->ramps[i].rates, change = s->setpoint[i] - s->ramps[i].setpoint, least = FAR, most = -FAR;
    int *age = &s->ramps[i].age;

    *age += *age <= POLICY_PAUSE;
    if (s->started && policy_abs(change) > 0) {
        for (int k = POLICY_CHANGES - 1; k > 0; k--) rates[k] = rates[k - 1];
        rates[0] = *age <= POLICY_PAUSE ? change / (real)*age : 0;
        s->ramps[i].interval = *age;
        *age = 0;
    }
    s->ramps[i].setpoint = s->setpoint[i];
    EACH(k, POLICY_CHANGES) least = policy_min(least, rates[k]), most = policy_max(most, rates[k]);
    if (2 * *age >= 3 * s->ramps[i].interval - 1 || *age > POLICY_PAUSE) return 0;
    return policy_max(2 * least - most, policy_min(2 * most - least, 0));
}

/* ---- The Kalman filter. Its state is the load, then the outputs, their past, and the past of u and d. ----
 *
 * It keeps two covariances: that of ordinary operation, and that of a filter which expects the load to step. They are
 * followed only after a missing reading or a surprise, until the first has settled again.
 */

/* A tick of the model, without its load. */
static void policy_advance(policy_state *s, real *state, const real *drives)
{
    real *next = s->work.filter.next;

    EACH(i, NX) {
        next[i] = policy_dot(POLICY_MODEL[i], state, POLICY_ORDER);
        next[i] += policy_dot(POLICY_MODEL[i] + POLICY_ORDER, drives, NU + ND);
    }
    for (int k = NX; k < POLICY_ORDER; k++)
        next[k] = POLICY_SOURCE[k] < POLICY_ORDER ? state[POLICY_SOURCE[k]] : drives[POLICY_SOURCE[k] - POLICY_ORDER];
    EACH(k, POLICY_ORDER) state[k] = next[k];
}

/* P becomes A P A' + Q. */
static void policy_spread(policy_state *s, int which)
{
    real (*P)[POLICY_HIDDEN] = s->filter.covariance[which], (*AP)[POLICY_HIDDEN] = s->work.filter.product;

    EACH(i, POLICY_HIDDEN) EACH(k, POLICY_HIDDEN) AP[i][k] = policy_dot(POLICY_TRANSITION[i], P[k], POLICY_HIDDEN);
    EACH(i, POLICY_HIDDEN) EACH(k, i + 1)
        P[i][k] = P[k][i] = policy_dot(POLICY_TRANSITION[k], AP[i], POLICY_HIDDEN) + POLICY_NOISE[which][i][k];
}

/* Take in one reading, whose noise has this variance. Sensors are independent, so they can be taken in turn. */
static void policy_correct(policy_state *s, int i, real reading, real noise)
{
    real *column = s->work.filter.next, innovation = reading - s->filter.state[NX + i];

    EACH(which, 2) {
        real (*P)[POLICY_HIDDEN] = s->filter.covariance[which];
        real variance = policy_max(P[NX + i][NX + i], 0) + noise;

        EACH(k, POLICY_HIDDEN) column[k] = P[NX + i][k];
        EACH(k, POLICY_HIDDEN) {
            real gain = column[k] / variance;
            if (which == 0) s->filter.state[k] += gain * innovation;
            EACH(l, k + 1) P[k][l] = P[l][k] = P[k][l] - gain * column[l];
        }
        /* The same again, but free of cancellation. */
        EACH(k, POLICY_HIDDEN) P[k][NX + i] = P[NX + i][k] = column[k] * (noise / variance);
    }
}

static real policy_sensor_noise(int i) { return POLICY_SENSOR[i] + TOLERANCE * POLICY_STEADY[0][i]; }

static int policy_owner(int k) { return k < NX ? k : POLICY_SIGNAL[k - NX]; }

/* Start with no knowledge of the ticks before, except the load. */
static void policy_begin(policy_state *s, const real *x, const real *drives)
{
    EACH(i, NX) {
        s->filter.state[i] = POLICY_START[i];
        s->filter.clipped[i] = 0;
        EACH(span, 3) s->filter.averages[span][i] = 0;
    }
    EACH(k, POLICY_ORDER) {
        int signal = POLICY_SIGNAL[k];
        if (signal >= NX) s->filter.state[NX + k] = drives[signal - NX];
        else s->filter.state[NX + k] = x[signal] < FAR ? x[signal] : POLICY_START[NX + signal];
    }
    EACH(which, 2) EACH(k, POLICY_HIDDEN) EACH(l, POLICY_HIDDEN) {
        int i = policy_owner(k), outputs = k >= NX && l >= NX && i == policy_owner(l);
        real unknown = (k == l ? POLICY_STEADY[1][i] : 0) + (x[i] < FAR ? 0 : 1);
        s->filter.covariance[which][k][l] =
            POLICY_COVARIANCE[which | POLICY_WANDERING][k][l] + (outputs ? 100 * unknown : 0);
    }
    EACH(i, NX) if (x[i] < FAR) policy_correct(s, i, x[i], policy_sensor_noise(i));
    s->filter.settled = s->filter.wild = 0;
}

static real policy_average(const policy_state *s, int span, int i, real score)
{
    return POLICY_KEEP[span] * s->filter.averages[span][i] + POLICY_WEIGHT[span][i] * score;
}

/* The update with the steady gain. Returns 0, having changed nothing, if a reading is missing or a surprise. */
static int policy_update_steadily(policy_state *s, const real *x)
{
    real innovations[NX];

    EACH(i, NX) {
        if (x[i] >= FAR) return 0;
        innovations[i] = x[i] - s->filter.state[NX + i];
        EACH(span, 3)
            if (policy_abs(policy_average(s, span, i, innovations[i] / POLICY_DEVIATION[i])) > 1) return 0;
    }
    EACH(i, NX) EACH(span, 3)
        s->filter.averages[span][i] = policy_average(s, span, i, innovations[i] / POLICY_DEVIATION[i]);
    EACH(k, POLICY_HIDDEN) s->filter.state[k] += policy_dot(POLICY_FILTER_GAIN[k], innovations, NX);
    return 1;
}

static void policy_update(policy_state *s, const real *x)
{
    real (*P)[POLICY_HIDDEN][POLICY_HIDDEN] = s->filter.covariance, noise[NX];
    int stepped[NX], settled = 1;

    EACH(which, 2) {
        if (!s->filter.settled) policy_spread(s, which);
        else EACH(k, POLICY_HIDDEN) EACH(l, POLICY_HIDDEN) P[which][k][l] = POLICY_COVARIANCE[which][k][l];
    }
    s->filter.wild = 0;
    EACH(i, NX) {
        int seen = x[i] < FAR, *clipped = &s->filter.clipped[i];
        real innovation = seen ? x[i] - s->filter.state[NX + i] : 0, variance[2], score, excess, widening = 1;

        EACH(which, 2) {
            variance[which] = policy_max(P[which][NX + i][NX + i] + POLICY_SENSOR[i], (real)1e-24);
            settled &= policy_abs(variance[which] / POLICY_STEADY[which][i] - 1) < (real)0.005;
        }
        /* A wild reading counts as a noisy one. With each in a row the bound widens, to follow a real jump. */
        EACH(k, *clipped) widening = policy_min(8 * widening, (real)1e12);
        excess = policy_abs(innovation) / (POLICY_BOUND[i] * policy_sqrt(variance[1]) * widening);
        noise[i] = policy_sensor_noise(i) + variance[1] * policy_max(excess - 1, 0);

        score = innovation / policy_sqrt(variance[0]);
        if (!POLICY_WANDERING && !*clipped) score = policy_clip(score, -3, 3);
        stepped[i] = 0;
        EACH(span, 3) {
            s->filter.averages[span][i] = policy_average(s, span, i, score);
            stepped[i] |= policy_abs(s->filter.averages[span][i]) > 1;
        }
        if (stepped[i]) EACH(span, 3) s->filter.averages[span][i] = 0;

        *clipped = excess > 1 ? *clipped + (*clipped < 100) : seen ? 0 : *clipped;
        if (*clipped > s->filter.wild) s->filter.wild = *clipped;
        settled &= seen && !stepped[i] && !*clipped;
    }
    /* Where the load has stepped, take on the covariance of the filter that expected it. */
    EACH(k, POLICY_HIDDEN) EACH(l, POLICY_HIDDEN) {
        int count = stepped[policy_owner(k)] + stepped[policy_owner(l)];
        if (count) P[0][k][l] = count == 2 ? P[1][k][l] : 0;
    }
    EACH(i, NX) if (x[i] < FAR) policy_correct(s, i, x[i], noise[i]);
    s->filter.settled = settled;
}

/* Whether a reading is news. A sensor that measures less often than it is read repeats itself in between. */
static int policy_fresh(policy_state *s, int i, real reading)
{
    int *repeats = &s->filter.repeats[i];

    if (reading >= FAR) return 0;
    *repeats = policy_abs(reading - s->filter.last[i]) > POLICY_SAME[i] ? 0 : (*repeats + 1) % POLICY_PATIENCE[i];
    s->filter.last[i] = reading;
    return !*repeats;
}

/* ---- The steady filters: the robust law's; and a fast one, on the readings alone and on the inputs alone ---- */

static void policy_follow(policy_state *s, real *state, table (*gain)[NX], const real *x, const real *drives, real *innovation)
{
    policy_advance(s, state + NX, drives);
    EACH(i, NX) {
        state[NX + i] += state[i];
        innovation[i] = x[i] - state[NX + i];
    }
    EACH(k, POLICY_HIDDEN) state[k] += policy_dot(gain[k], innovation, NX);
}

/* Sets (x, u, d) for each pass of the fast filter, from those that the policy sees. */
static void policy_split(const policy_state *s, const real *x, const real *drives, real (*parts)[NY + ND])
{
    EACH(k, NY + ND) {
        int input = k >= NX && k < NY;
        parts[0][k] = input ? 0 : k < NX ? policy_raw(s, x[k], k) : policy_raw(s, drives[k - NX], k - NU);
        parts[1][k] = input ? drives[k - NX] : 0;
    }
}

static void policy_begin_steady(policy_state *s, const real *x, const real *drives)
{
    real parts[2][NY + ND];

    policy_split(s, x, drives, parts);
    EACH(k, NX + POLICY_ORDER) {
        s->steady.state[2][k] = s->filter.state[k];
        EACH(pass, 2)
            s->steady.state[pass][k] = k < POLICY_HIDDEN ? policy_dot(POLICY_AT_REST[k], parts[pass], NY + ND)
                                                         : parts[pass][POLICY_SIGNAL[k - NX]];
    }
    EACH(k, POLICY_MEMORY) s->steady.memory[k] = 0;
    EACH(k, 3) EACH(i, NX) s->steady.evidence[k][i] = 0;
}

static void policy_step_steady(policy_state *s, const real *x, const real *bounded, const real *drives)
{
    real parts[2][NY + ND], innovation[NX], *basis = s->steady.memory + POLICY_HIDDEN, *next = s->work.filter.next;
    real (*evidence)[NX] = s->steady.evidence;

    policy_follow(s, s->steady.state[2], POLICY_ROBUST_GAIN, x, drives, innovation);
    EACH(k, POLICY_BASIS)
        next[k] = policy_dot(POLICY_BASIS_A[k], basis, POLICY_BASIS) + policy_dot(POLICY_BASIS_B[k], innovation, NX);
    EACH(k, POLICY_BASIS) basis[k] = next[k];

    policy_split(s, bounded, drives, parts);
    EACH(i, NX) evidence[2][i] = POLICY_LAG * evidence[2][i] + (1 - POLICY_LAG) * evidence[1][i];
    EACH(pass, 2) {
        policy_follow(s, s->steady.state[pass], POLICY_FAST_GAIN, parts[pass], parts[pass] + NX, innovation);
        EACH(i, NX)
            evidence[pass][i] = POLICY_SMOOTHING * evidence[pass][i] +
                                POLICY_EVIDENCE_WEIGHT[i] * (pass ? -innovation[i] : innovation[i]);
    }
}

/* ---- The supervisor. It regresses how the readings have moved (m) on how the model promised that the inputs would move
 * them (p), and on a lagged copy of that (l). Authority follows from that measure of the model's error. ---- */

static real policy_inner(const policy_state *s, int one, int other)
{
    real sum = 0;
    if (POLICY_GAP && s->authority.factor > 1) return 0; /* The estimates in the gaps would only confirm the factor. */
    EACH(i, NX) sum += s->steady.evidence[one][i] * s->steady.evidence[other][i];
    return policy_clip(sum, (real)-1e15, (real)1e15);
}

static real policy_hypot(real a, real b) { return policy_sqrt(a * a + b * b); }

/* Returns the share of the old evidence that this tick has replaced. */
static real policy_take_evidence(policy_state *s)
{
    real pp = policy_inner(s, 1, 1), pl = policy_inner(s, 1, 2), ll = policy_inner(s, 2, 2);
    real mp = policy_inner(s, 0, 1), ml = policy_inner(s, 0, 2), mm = policy_inner(s, 0, 0);
    real g = s->authority.factor, *quick = s->authority.quick, *noise = &s->authority.noise, *upset = &s->authority.upset;
    real promise = g * g * (pp + ll), missed = policy_max(mm - 2 * g * mp + g * g * pp, 0);
    real along = mp - quick[0] * pp - quick[1] * pl, across = ml - quick[0] * pl - quick[1] * ll;
    real left = policy_min(mm - quick[0] * (mp + along) - quick[1] * (ml + across), missed), step, taken, news[6];

    *noise = policy_min(*noise + POLICY_RATE * (policy_clip(left, 0, POLICY_CLEAR * NX) + (real)1e-3 - *noise), NX);
    *upset += POLICY_RATE * (policy_max(left - 16 * promise, 0) - *upset);
    step = (real)0.4 * g * g / (promise + *noise);
    quick[0] += step * along;
    quick[1] += step * across;
    taken = (1 - POLICY_CLEAR * *noise / (promise + (real)1e-9)) * POLICY_RATE * promise;
    if (!(taken > 0)) return 0;
    taken /= POLICY_CLEAR * POLICY_CLEAR * *noise + 3 * *upset + promise + (real)0.6 * g * policy_sqrt(missed * pp);
    news[0] = pp, news[1] = pl, news[2] = ll, news[3] = mp, news[4] = ml;
    news[5] = policy_min(mm, POLICY_CLEAR * POLICY_CLEAR * promise);
    EACH(k, 6) s->authority.moments[k] += taken * (news[k] / (pp + ll) - s->authority.moments[k]);
    return taken;
}

static real policy_skew(const real *m)
{
    return policy_abs(m[4] - m[3] / m[0] * m[1]) / policy_sqrt(m[0] * (m[2] - m[1] * m[1] / m[0] + (real)0.02));
}

static void policy_weigh(policy_state *s)
{
    real taken = policy_take_evidence(s), slowly = POLICY_SLOWLY * POLICY_RATE, *m = s->authority.moments;
    real *factor = &s->authority.factor, *keenness = &s->authority.keenness, effect, skew, excess, falling, deserved;
    int swinging = 0;

    if (!(taken > 0) && *keenness >= 1) return;
    EACH(k, 6) m[k] += slowly / 2 * (POLICY_TRUSTING[k] - m[k]);
    effect = m[3] / m[0];
    skew = policy_skew(m);
    excess = POLICY_UNSTABLE ? effect - 1 : policy_hypot(policy_max(policy_max(effect - 1, -effect), 0), skew);
    EACH(j, s->authority.swinging ? NU : 0) swinging |= s->authority.swings[j].turns > 1;
    falling = slowly + (!swinging && effect >= POLICY_ALIKE * policy_sqrt(m[5] / m[0]) ? taken : 0);
    *factor = policy_clip(policy_max((1 + excess) / POLICY_TOLERATED, (1 - falling) * *factor), 1, POLICY_MOST_FACTOR);
    deserved = *factor > 1 ? 0 : 2 - 2 * policy_hypot(effect - 1, skew) / POLICY_BEARABLE;
    *keenness = policy_clip(policy_min(deserved, *keenness + (swinging ? 0 : slowly + taken / 2)), 0, 1);
}

/* Takes on the supervisor's factor, so that these signals are still seen as they are. */
static void policy_turn_frame(policy_state *s, const real *x, const real *d)
{
    real ratio = s->frame.factor / s->authority.factor;

    if (!(policy_abs(s->frame.factor - s->authority.factor) > 0)) return;
    EACH(k, NX + ND) {
        real seen = k < NX ? x[k] : d[k - NX];
        s->frame.offset[k] = seen - ratio * (seen - s->frame.offset[k]);
    }
    s->frame.factor = s->authority.factor;
    s->frame.used = 1;
}

/* Whether an input has turned. That counts if the way back is most of the way out, it comes at about the pace of the
 * last turn, and the distance from the setpoints has swung too. */
static int policy_turned(struct policy_swing *w, real u, real distance)
{
    real move = u - w->extreme;

    w->nearest = policy_min(w->nearest, distance);
    w->farthest = policy_max(w->farthest, distance);
    if (++w->age > (w->turns > 1 ? 3L * w->last_age + POLICY_PATIENT : 8L * POLICY_PATIENT) || w->age > 9999) {
        w->size = 0;
        w->turns = w->age = 0;
    } else if (move * w->size > 0) {
        w->size += move;
    } else if (policy_abs(move) > policy_max((real)0.6 * policy_abs(w->size), (real)0.5)) {
        int steady = w->turns < 2 || w->last_age <= 3 * w->age + POLICY_PATIENT;

        w->turns = w->turns && !(w->farthest - w->nearest > POLICY_SWUNG) ? 0 : (w->turns - (w->turns > 999)) * steady + 1;
        w->size = move;
        w->last_age = w->age;
        w->age = 0;
        w->nearest = w->farthest = distance;
        w->extreme = u;
        return 1;
    } else {
        return 0;
    }
    w->extreme = u;
    return 0;
}

/* After a tick on which the policy had the plant. */
static policy_mode policy_refute(policy_state *s, const real *readings, const real *applied)
{
    real *m = s->authority.moments, effect = m[3] / m[0], size = policy_sqrt(m[5] / m[0]), distance = 0;
    int *opposed = &s->authority.opposed, turned = 0, swinging, hunting = 0;

    EACH(i, NX) if (readings[i] < FAR)
        distance = policy_hypot(distance, POLICY_DISTANCE[i] * (policy_straight(readings[i], i) - policy_straight(s->setpoint[i], i)));
    if (effect >= (size > POLICY_ALIKE ? POLICY_REFUTED : -POLICY_REFUTED / 2)) {
        *opposed = 0;
    } else {
        real growth = (real)(policy_min(effect, s->authority.quick[0]) < -POLICY_REFUTED / 2 ? 0.9 : 1.5);

        s->authority.distance += (*opposed ? POLICY_RATE : 1) * (distance - s->authority.distance);
        *opposed = distance >= policy_max(growth * s->authority.distance, POLICY_LARGE) ? *opposed + 1 : 1;
    }
    swinging = distance > POLICY_SWUNG;
    EACH(j, NU) {
        struct policy_swing *w = &s->authority.swings[j];
        real u = policy_position(s, applied, j) / POLICY_SCALE[NX + j];

        if (!s->authority.swinging) {
            w->extreme = u;
            w->nearest = w->farthest = distance;
            w->size = 0;
            w->turns = w->age = w->last_age = 0;
        }
        turned |= policy_turned(w, u, distance) && w->turns >= POLICY_TURNS;
        swinging |= w->turns > 0;
    }
    s->authority.swinging = swinging;
    if (turned && size > POLICY_ALIKE) {
        int guilty = !(s->authority.keenness > 0 && POLICY_GAINS) && policy_hypot(effect - 1, policy_skew(m)) > POLICY_TOLERATED - 1;

        hunting = guilty && (POLICY_UNSTABLE || 2 * s->authority.factor > POLICY_MOST_FACTOR);
        if (guilty && !POLICY_UNSTABLE) s->authority.factor = policy_min(2 * s->authority.factor, POLICY_MOST_FACTOR);
        s->authority.keenness = 0;
        EACH(j, NU) if (s->authority.swings[j].turns > POLICY_TURNS - 2) s->authority.swings[j].turns = POLICY_TURNS - 2;
    }
    if (!hunting && *opposed <= (POLICY_UNSTABLE ? POLICY_PATIENT / 4 : POLICY_PATIENT)) return POLICY_AUTO;
    EACH(k, 6) m[k] = k < 3 ? POLICY_TRUSTING[k] : 0;
    *opposed = s->authority.swinging = 0;
    return hunting ? POLICY_HUNTING : POLICY_RUNAWAY;
}

/* ---- From the readings to all that the policy knows. A `blind` tick is no evidence. ---- */

/* A reading that was missing or wild gives way to its estimate. As evidence, a wild one is only `bounded`. */
static void policy_believe(const policy_state *s, real *x, real *bounded)
{
    EACH(i, NX) {
        real estimate = s->filter.state[NX + i], most = s->filter.clipped[i] ? POLICY_FARTHEST[i] : FAR;

        bounded[i] = x[i] < FAR ? policy_clip(x[i], estimate - most, estimate + most) : estimate;
        x[i] = s->filter.clipped[i] ? estimate : bounded[i];
    }
}

static void policy_measure(policy_state *s, const real *d)
{
    EACH(j, ND) if (d && policy_finite(d[j])) s->d[j] = policy_scaled(d[j], NY + j);
}

/* Returns whether the tick had every reading, and none was a surprise. */
static int policy_estimate(policy_state *s, const real *readings, const real *applied, const real *d, int blind)
{
    real x[NX], bounded[NX], drives[NU + ND];
    int ordinary = 0, sound = s->started;

    if (!s->started) policy_measure(s, d);
    EACH(i, NX) x[i] = policy_fresh(s, i, readings[i]) ? readings[i] : FAR;
    EACH(j, NU) drives[j] = applied[j];
    policy_straighten(s, x, drives);
    EACH(i, NX) if (x[i] < FAR) x[i] = policy_seen(s, policy_scaled(x[i], i), i);
    EACH(j, NU) drives[j] = policy_scaled(drives[j], NX + j);
    if (s->started) {
        EACH(j, ND) drives[NU + j] = policy_seen(s, s->d[j], NX + j);
        policy_advance(s, s->filter.state + NX, drives);
        EACH(i, NX) s->filter.state[NX + i] += s->filter.state[i];
        ordinary = s->filter.settled && policy_update_steadily(s, x);
        if (!ordinary) policy_update(s, x);
        EACH(k, POLICY_HIDDEN) sound &= policy_finite(s->filter.state[k]);
    }
    if (sound) {
        policy_expect(s);
        policy_believe(s, x, bounded);
        policy_step_steady(s, x, bounded, drives);
        if (!blind) policy_weigh(s);
        policy_turn_frame(s, x, drives + NU);
    }
    policy_measure(s, d);
    EACH(j, ND) drives[NU + j] = policy_seen(s, s->d[j], NX + j);
    if (!sound) {
        policy_begin(s, x, drives);
        policy_believe(s, x, bounded);
        policy_begin_steady(s, x, drives);
    }
    return ordinary;
}

/* ---- Least distance: the shortest point with low <= rows . point <= high ----
 *
 * This is the dual active-set method of Goldfarb and Idnani. The normals of the active rows are Q' R. A row with some
 * slack is soft: it has an unknown of its own, by which it can give way at a steep price.
 */

/* Turn two rows of Q so that b becomes 0 in the pair (a, b). The rotation is handed back. */
static void policy_rotate(struct policy_work *w, int k, real *a, real *b, real *cosine, real *sine)
{
    real larger = policy_max(policy_abs(*a), policy_abs(*b)), length;

    *cosine = 1;
    *sine = 0;
    if (!(policy_abs(*b) > 0)) return;
    length = larger * policy_sqrt((*a / larger) * (*a / larger) + (*b / larger) * (*b / larger));
    *cosine = *a / length;
    *sine = *b / length;
    *a = length;
    *b = 0;
    EACH(l, POLICY_UNKNOWNS) {
        real upper = w->Q[k][l], lower = w->Q[k + 1][l];
        w->Q[k][l] = *cosine * upper + *sine * lower;
        w->Q[k + 1][l] = *cosine * lower - *sine * upper;
    }
}

/* Take the row at this place out of the active ones, of which `count` then remain. */
static void policy_release(struct policy_work *w, int place, int count)
{
    w->side[w->active[place]] = 0;
    for (int k = place; k < count; k++) {
        w->active[k] = w->active[k + 1];
        w->multipliers[k] = w->multipliers[k + 1];
        EACH(l, k + 2) w->R[l][k] = w->R[l][k + 1];
    }
    for (int k = place; k < count; k++) {
        real cosine, sine;
        policy_rotate(w, k, &w->R[k][k], &w->R[k + 1][k], &cosine, &sine);
        for (int l = k + 1; l < count; l++) {
            real upper = w->R[k][l], lower = w->R[k + 1][l];
            w->R[k][l] = cosine * upper + sine * lower;
            w->R[k + 1][l] = cosine * lower - sine * upper;
        }
    }
}

static real policy_row(const struct policy_work *w, table *row, int r, const real *vector)
{
    return policy_dot(row, vector, POLICY_MOVES) + (w->slack[r] > 0 ? w->give[r] * vector[w->column[r]] : 0);
}

/* `sizes` holds the length of each row, and that of the longest row for the same signal. Returns whether a point was
 * found. `side` is then -1 for the rows held at `low`, and 1 for those held at `high`. */
static int policy_solve(struct policy_work *w, table (*rows)[POLICY_MOVES], table (*sizes)[2], int size)
{
    real pull = 0, largest = 0, multiplier = 0, length = 1;
    int count = 0, columns = POLICY_MOVES, r = -1, side = 0;

    EACH(k, size)
        pull = policy_max(pull, policy_max(policy_max(w->low[k], -w->high[k]), 0) / sizes[k][w->slack[k] > 0]);
    EACH(k, size) {
        w->side[k] = 0;
        w->give[k] = 0;
        if (!(w->slack[k] > 0)) continue;
        w->give[k] = policy_clip(policy_sqrt(w->slack[k] * sizes[k][1] / pull), (real)1e-4 * sizes[k][0], sizes[k][1]);
        w->column[k] = columns++;
    }
    EACH(k, POLICY_UNKNOWNS) {
        w->point[k] = 0;
        EACH(l, POLICY_UNKNOWNS) w->Q[k][l] = (real)(k == l);
    }
    EACH(iteration, 16 + 12 * POLICY_UNKNOWNS) {
        real free = 0, partial = FAR, full = FAR, step, cosine, sine;
        int leaving = 0;

        if (r < 0) { /* Choose the row that is missed by most. */
            real worst = (sizeof(real) < 8 ? (real)2e-7 : TOLERANCE) * largest;
            EACH(k, size) if (!w->side[k]) {
                real value = policy_row(w, rows[k], k, w->point);
                real miss = policy_max(w->low[k] - value, value - w->high[k]);
                real norm = policy_max(sizes[k][0], w->give[k]);
                if (!(miss > worst * norm)) continue;
                worst = miss / norm;
                length = norm;
                side = value > w->high[k] ? 1 : -1;
                r = k;
            }
            w->count = count;
            if (r < 0) return policy_finite(w->point[0]);
            if (!iteration) largest = worst;
            multiplier = 0;
        }
        EACH(k, POLICY_UNKNOWNS) {
            w->normal[k] = (real)-side * policy_row(w, rows[r], r, w->Q[k]) / length;
            if (k >= count) free += w->normal[k] * w->normal[k];
        }
        for (int k = count - 1; k >= 0; k--) {
            real rest = w->normal[k];
            for (int l = k + 1; l < count; l++) rest -= w->R[k][l] * w->rates[l];
            w->rates[k] = rest / w->R[k][k];
            if (w->rates[k] > 0 && w->multipliers[k] / w->rates[k] < partial) {
                partial = w->multipliers[k] / w->rates[k];
                leaving = k;
            }
        }
        if (free > TOLERANCE * TOLERANCE) {
            real bound = side > 0 ? w->high[r] : w->low[r];
            full = (real)side * (policy_row(w, rows[r], r, w->point) - bound) / length / free;
        }
        step = policy_min(partial, full);
        if (!(step < FAR)) return 0;
        if (full < FAR)
            for (int k = count; k < POLICY_UNKNOWNS; k++)
                EACH(l, POLICY_UNKNOWNS) w->point[l] += step * w->normal[k] * w->Q[k][l];
        EACH(k, count) w->multipliers[k] -= step * w->rates[k];
        multiplier += step;
        if (partial < full) {
            policy_release(w, leaving, --count);
            continue;
        }
        for (int k = POLICY_UNKNOWNS - 2; k >= count; k--)
            policy_rotate(w, k, &w->normal[k], &w->normal[k + 1], &cosine, &sine);
        EACH(k, count + 1) w->R[k][count] = w->normal[k];
        w->multipliers[count] = multiplier;
        w->active[count++] = r;
        w->side[r] = side;
        r = -1;
    }
    return 0;
}

/* ---- Feedback: u = target + K (state - target) + M memory, with target and path within the limits ---- */

/* Sets how far row r, a value of one of (x, u, du), may fall and rise. Returns whether it is within its limits. */
static int policy_allow(policy_state *s, int r, int signal, real value, real spread, real room)
{
    struct policy_work *w = &s->work.plan;
    real low = policy_bound(s, signal, 0) + room, high = policy_bound(s, signal, 1) - room;

    if (signal < NX) {
        low = policy_seen(s, low, signal) + spread * s->backoff[0][signal] / s->frame.factor;
        high = policy_seen(s, high, signal) - spread * s->backoff[1][signal] / s->frame.factor;
    }
    if (low > high) low = high = (low + high) / 2;
    w->low[r] = low - value;
    w->high[r] = high - value;
    w->slack[r] = (real)0.05 * spread;
    return low <= value && value <= high;
}

static int policy_target_fits(policy_state *s, const real *target)
{
    int fits = 1;

    EACH(k, NY) {
        fits &= policy_allow(s, k, k, target[k], POLICY_TARGET_SPREAD[k], POLICY_TARGET_ROOM[k]);
        if (k < NX) s->work.plan.slack[k] += (real)5e-6;
    }
    return fits;
}

/* Moves the target within the limits. Returns whether any held it back, and sets the multipliers of those. */
static int policy_limit_target(policy_state *s, real *target, real *binding)
{
    struct policy_work *w = &s->work.plan;

    if (policy_target_fits(s, target)) return 0;
    if (!policy_solve(w, POLICY_TARGET_MOVES, POLICY_TARGET_SIZES, NY)) {
        for (int k = NX; k < NY; k++) target[k] += policy_clip(0, w->low[k], w->high[k]);
        return 0;
    }
    EACH(place, w->count) {
        int k = w->active[place];
        binding[k] = (real)w->side[k] * w->multipliers[place] / policy_max(POLICY_TARGET_SIZES[k][0], w->give[k]);
    }
    EACH(k, NY) {
        real change = policy_dot(POLICY_TARGET_MOVES[k], w->point, NU);
        real miss = policy_abs(change - policy_clip(change, w->low[k], w->high[k]));
        if (k < NX && miss > POLICY_TARGET_SPREAD[k] + (real)1e-4) binding[k] = 0;
        target[k] += change;
    }
    return 1;
}

/* How hard the plan presses on the binding limits: the least solution of slope + moves' pressure = 0, by conjugate
 * gradients; or for an input the target's own multiplier, if that is larger. */
static void policy_pressure(real *slope, const real *binding, real *pressure)
{
    real direction[NY] = {0}, first = 0, last = 1;

    EACH(round, 2 * NU) {
        real gradient[NY], image[NU] = {0}, size = 0, curvature = 0;

        EACH(k, NY) {
            gradient[k] = -policy_dot(POLICY_TARGET_MOVES[k], slope, NU) / POLICY_TARGET_SIZES[k][0];
            if (!(policy_abs(binding[k]) > 0)) gradient[k] = 0;
            size += gradient[k] * gradient[k];
        }
        if (!round) first = size;
        if (!(size > TOLERANCE * TOLERANCE * first)) break;
        EACH(k, NY) {
            direction[k] = gradient[k] + size / last * direction[k];
            EACH(j, NU) image[j] += POLICY_TARGET_MOVES[k][j] / POLICY_TARGET_SIZES[k][0] * direction[k];
        }
        EACH(j, NU) curvature += image[j] * image[j];
        EACH(k, NY) pressure[k] += size / curvature * direction[k] / POLICY_TARGET_SIZES[k][0];
        EACH(j, NU) slope[j] += size / curvature * image[j];
        last = size;
    }
    EACH(k, NY) {
        if (k >= NX && policy_abs(binding[k]) > policy_abs(pressure[k])) pressure[k] = binding[k];
        if (POLICY_TARGET_ROOM[k] > 0) pressure[k] = 0;
    }
}

/* A pressure that dwarfs the limits holds the plan against them no better than a milder one, but drowns a float. */
static void policy_ease(const real *error, int gain, real *pressure)
{
    real enough = 1000, most = 0;

    EACH(r, POLICY_ROWS) {
        enough = policy_max(enough, 30 * policy_abs(policy_dot(POLICY_BY_STATE[gain][r], error, POLICY_ORDER)));
        most = policy_max(most, policy_abs(policy_dot(POLICY_BY_PRESSURE[gain][r], pressure, NY)));
    }
    if (most > enough) EACH(k, NY) pressure[k] *= enough / most;
}

/* The keen law's gains come first, and the robust law's is the last. */
static int policy_first_gain(const policy_state *s) { return policy_keenness(s) >= 1 ? 0 : POLICY_GAINS; }

/* What a law's memory adds, by one of these two rows. */
static real policy_recall(const policy_state *s, int gain, table *keen, table *robust)
{
    if (gain < POLICY_GAINS) return policy_dot(keen, s->innovations, POLICY_INNOVATIONS);
    return (POLICY_GAINS ? 1 - policy_keenness(s) : 1) * policy_dot(robust, s->steady.memory, POLICY_MEMORY);
}

/* Sets the state's distance from a target, and returns the first gain that is meant for an error of that size. */
static int policy_aim(policy_state *s, const real *target)
{
    real *error = s->work.plan.error, size = 0;
    int gain = policy_first_gain(s);

    EACH(k, POLICY_ORDER) {
        int signal = POLICY_SIGNAL[k];
        int j = signal < NY ? 0 : signal - NY;
        error[k] = s->filter.state[NX + k] - (signal < NY ? target[signal] : policy_seen(s, s->d[j], NX + j));
    }
    EACH(k, POLICY_CHECKS) size = policy_max(size, policy_abs(policy_dot(POLICY_ERRORS[k], error, POLICY_ORDER)));
    while (gain < POLICY_GAINS - 1 && size > POLICY_REACH[gain]) gain++;
    return gain;
}

/* Predicts the path that a gain takes, and returns whether that keeps every limit. */
static int policy_path_fits(policy_state *s, int gain, const real *target, const real *pressure, const real *slopes)
{
    struct policy_work *w = &s->work.plan;
    int fits = 1;

    EACH(r, POLICY_ROWS) {
        int signal = POLICY_ROW_SIGNAL[r];
        real value = signal < NY ? target[signal] : 0;
        value += policy_dot(POLICY_BY_STATE[gain][r], w->error, POLICY_ORDER);
        value += policy_recall(s, gain, POLICY_BY_INNOVATIONS[gain % POLICY_SOME(POLICY_GAINS)][r], POLICY_BY_MEMORY[r]);
        value += policy_dot(POLICY_BY_PRESSURE[gain][r], pressure, NY) + policy_dot(POLICY_BY_RAMP[gain][r], slopes, NX);
        w->values[r] = value;
        fits &= policy_allow(s, r, signal, value, POLICY_ROW_SPREAD[r], 0);
    }
    return fits;
}

/* An unstable plant's target gives way only once the path toward it ends beyond a limit that holds it back. */
static int policy_clear_at_end(policy_state *s, const real *target, const real *binding)
{
    real none[NY] = {0}, room = 0;
    int clear = 1;

    EACH(k, NY) room += POLICY_TARGET_ROOM[k];
    if (!(room > 0)) return 0;
    policy_aim(s, target);
    policy_path_fits(s, policy_first_gain(s), target, none, none);
    EACH(k, NY) if (policy_abs(binding[k]) > 0) {
        real last = 0;

        EACH(r, POLICY_ROWS) if (POLICY_ROW_SIGNAL[r] == k) last = s->work.plan.values[r];
        clear &= k >= NX && last >= policy_bound(s, k, 0) + POLICY_TARGET_ROOM[k];
        clear &= last <= policy_bound(s, k, 1) - POLICY_TARGET_ROOM[k];
    }
    return clear;
}

/* Of the solved path. Where a limit holds it, that limit is more exact than a sum of large terms. */
static real policy_first_action(const policy_state *s, int gain, int j)
{
    const struct policy_work *w = &s->work.plan;
    int move = 0;

    while (move < POLICY_ROWS && POLICY_ROW_SIGNAL[move] != NY + j) move++;
    if (w->side[j]) return policy_bound(s, NX + j, w->side[j] > 0);
    if (move < POLICY_ROWS && w->side[move])
        return s->filter.state[POLICY_HIDDEN + j] + policy_bound(s, NY + j, w->side[move] > 0);
    return w->values[j] + policy_dot(POLICY_BY_MOVE[gain][j], w->point, POLICY_MOVES);
}

/* For each floor and ceiling that shaped the path and could be kept: back off further if the reading is past it, and
 * a little less if not, until it is crossed on the configured share of ticks. */
static void policy_back_off(const policy_state *s, int gain, const real *readings, real (*steps)[NX])
{
    const struct policy_work *w = &s->work.plan;

    EACH(i, NX) EACH(side, 2) {
        int binding = 0, crossed = 0;
        real x = policy_scaled(policy_straight(readings[i], i), i);

        EACH(r, POLICY_ROWS) if (POLICY_ROW_SIGNAL[r] == i) {
            real change = policy_dot(POLICY_BY_MOVE[gain][r], w->point, POLICY_MOVES);
            binding |= w->side[r] == 2 * side - 1;
            crossed |= (side ? change - w->high[r] : w->low[r] - change) > 3 * POLICY_ROW_SPREAD[r] + (real)1e-4;
        }
        if (binding && !crossed && readings[i] < FAR)
            steps[side][i] = POLICY_BACKOFF_STEP[side ? x > POLICY_LIMITS[i][1] : x < POLICY_LIMITS[i][0]];
    }
}

/* The learned action, in the plant's units. Returns whether the plain gain would not do. */
static int policy_propose(policy_state *s, const real *readings, const real *applied, real *u, real (*steps)[NX])
{
    struct policy_work *w = &s->work.plan;
    real conditions[2 * NX + ND + 1], target[NY], free[NY], slope[NU], binding[NY] = {0}, pressure[NY] = {0};
    real slopes[NX], aim[NY];
    int first, gain, planned = POLICY_SWITCHED, held = 0, fits = 1, solved = 0;

    policy_survey(s);
    first = policy_first_gain(s);
    EACH(i, NX) {
        real setpoint = policy_straight(s->setpoint[i], i), rate = policy_slope(s, i);

        planned |= policy_abs(rate) > 0;
        slopes[i] = (POLICY_CURVED ? policy_straight(s->setpoint[i] + rate, i) - setpoint : rate) / s->frame.factor;
        conditions[i] = s->filter.state[i];
        conditions[NX + ND + i] = policy_seen(s, policy_scaled(setpoint, i), i);
    }
    EACH(j, ND) conditions[NX + j] = policy_seen(s, s->d[j], NX + j);
    conditions[2 * NX + ND] = 1;
    EACH(k, NY) {
        aim[k] = target[k] = policy_dot(POLICY_TARGET[k], conditions, 2 * NX + ND + 1);
        free[k] = target[k] - POLICY_TARGET_OFFSET[k];
    }
    EACH(i, first < POLICY_GAINS ? NX : 0) s->innovations[i] = s->filter.averages[0][i];
    EACH(k, POLICY_HIDDEN) s->steady.memory[k] = s->steady.state[2][k] - s->filter.state[k];

    gain = policy_aim(s, target);
    planned = planned || gain > first || (POLICY_LIMITED && s->frame.used) || !policy_target_fits(s, free) ||
              !policy_path_fits(s, first, free, pressure, slopes);
    if (planned) {
        real moved[NY];

        EACH(k, NY) target[k] = free[k];
        held = policy_limit_target(s, target, binding);
        if (held && policy_clear_at_end(s, free, binding)) {
            EACH(k, NY) target[k] = free[k];
            held = 0;
        }
        gain = policy_aim(s, target);
        if (held) {
            EACH(k, NY) moved[k] = target[k] - free[k];
            EACH(j, NU) slope[j] = policy_dot(POLICY_SLOPE[gain][j], moved, NY);
            policy_pressure(slope, binding, pressure);
            if (sizeof(real) < 8) policy_ease(w->error, gain, pressure);
        }
        fits = policy_path_fits(s, gain, target, pressure, slopes);
        solved = !fits && policy_solve(w, POLICY_BY_MOVE[gain], POLICY_ROW_SIZES[gain], POLICY_ROWS);
        if (solved) policy_back_off(s, gain, readings, steps);
    }
    EACH(j, NU) {
        real scale = POLICY_SCALE[NX + j], near = policy_max((real)1e-6, 10 * TOLERANCE) * scale, steady;

        if (solved) u[j] = policy_first_action(s, gain, j);
        else if (held && fits) u[j] = w->values[j];
        else u[j] = target[NX + j] + policy_dot(POLICY_K[gain][j], w->error, POLICY_ORDER) +
                    policy_recall(s, gain, POLICY_KEEN_M[j], POLICY_ROBUST_M[j]) +
                    (fits ? policy_dot(POLICY_BY_RAMP[gain][j], slopes, NX) : 0);
        if (POLICY_U_MIN_ON[j] > POLICY_U_MIN[j]) { /* It runs or not by its mean in the plan. */
            real off = policy_bound(s, NX + j, 0), share = POLICY_SWITCHING[applied[j] > POLICY_U_MIN[j]];
            real soon = POLICY_SOON[j][j] * u[j];

            EACH(r, POLICY_ROWS) if (r != j)
                soon += POLICY_SOON[j][r] * (w->values[r] + (solved ? policy_dot(POLICY_BY_MOVE[gain][r], w->point, POLICY_MOVES) : 0));
            u[j] = soon > off + share * (POLICY_LEAST_ON[j] - off) ? policy_max(u[j], POLICY_LEAST_ON[j]) : off;
        }
        steady = policy_resting(s, POLICY_CENTRE[NX + j] + scale * aim[NX + j], j);
        u[j] = policy_command(s, POLICY_CENTRE[NX + j] + scale * u[j], steady, j);
        if (planned && policy_abs(u[j] - POLICY_U_MIN[j]) < near) u[j] = POLICY_U_MIN[j];
        if (planned && policy_abs(u[j] - POLICY_U_MAX[j]) < near) u[j] = POLICY_U_MAX[j];
        if (POLICY_SETTLES && policy_abs(u[j] - steady) < POLICY_NEAR_STEADY * POLICY_U_STEP[j] &&
            POLICY_U_MIN_ON[j] < u[j] && u[j] < POLICY_U_MAX[j]) u[j] = steady; /* It would dither. */
    }
    for (int k = POLICY_INNOVATIONS - 1; k >= NX; k--) s->innovations[k] = s->innovations[k - NX];
    return planned;
}

/* ---- The base policy, the guards and the hard limits ---- */

/* u_rest + gain (x - setpoint), on each sensor's last plausible reading. */
static void policy_base(const policy_state *s, real *u)
{
    real error[NX];

    EACH(i, NX) {
        real setpoint = policy_clip(s->setpoint[i], POLICY_X_MIN[i], POLICY_X_MAX[i]);
        error[i] = s->sensors[i].known && s->sensors[i].age <= POLICY_TIMEOUT ? s->sensors[i].last - setpoint : 0;
    }
    EACH(j, NU) u[j] = POLICY_U_REST[j] + policy_dot(POLICY_BASE_GAIN[j], error, NX);
}

/* A model whose effect is unclear keeps the action near those that the plant has lately borne. */
static void policy_tether(policy_state *s, const real *base, const real *applied, real *u)
{
    EACH(j, NU) if (POLICY_TETHER[j] < FAR) {
        real centre = s->departure[j] += (applied[j] - base[j] - s->departure[j]) / 32, room = POLICY_TETHER[j];
        u[j] = base[j] + policy_clip(u[j] - base[j], (centre < 0 ? centre : 0) - room, (centre > 0 ? centre : 0) + room);
    }
}

static policy_mode policy_alarm(policy_state *s, const real *readings, const real *applied, int eventful)
{
    policy_mode alarm = POLICY_AUTO;

    if (s->filter.wild > POLICY_WILD_TICKS) alarm = POLICY_UNEXPECTED;
    else if (s->supervisor.mode) s->authority.swinging = 0;
    else if (eventful || s->authority.keenness < 1 || s->authority.swinging) alarm = policy_refute(s, readings, applied);
    EACH(i, NX) {
        long *absence = &s->sensors[i].absence;
        *absence = readings[i] < FAR ? 0 : *absence + (*absence <= POLICY_TIMEOUT);
        if (POLICY_NEEDED[i] && *absence > POLICY_TIMEOUT) alarm = POLICY_NO_READING;
    }
    return alarm;
}

/* Trouble hands the plant to the base policy. After a calm dwell, which doubles if the trouble comes back soon, the
 * learned policy fades in over 10 ticks. */
static void policy_supervise(policy_state *s, policy_mode trouble, const real *base, const real *applied, real *u)
{
    int *dwell = &s->supervisor.dwell, *fade = &s->supervisor.fade;

    s->supervisor.since_resumed += s->supervisor.since_resumed < 500;
    if (trouble) {
        if (!s->supervisor.mode) {
            *dwell = s->supervisor.since_resumed >= 500 ? 10 : *dwell < 1280 ? 2 * *dwell : 1280;
            s->supervisor.mode = trouble;
        }
        s->supervisor.calm = 0;
    } else if (s->supervisor.mode && ++s->supervisor.calm >= *dwell) {
        s->supervisor.mode = POLICY_AUTO;
        s->supervisor.since_resumed = 0;
        *fade = 10;
    }
    if (!s->supervisor.mode && !*fade) return;
    EACH(j, NU) {
        real low = POLICY_U_MIN[j], high = POLICY_U_MAX[j], safe = policy_clip(base[j], low, high);
        real share = (real)*fade / 10;

        if (s->supervisor.mode) u[j] = safe;
        else if (*fade == 10) u[j] = applied[j], s->supervisor.held[j] = applied[j] - safe;
        else u[j] = share * (safe + s->supervisor.held[j]) + (1 - share) * policy_clip(u[j], low, high);
    }
    if (!s->supervisor.mode) --*fade;
}

/* The nearest action that may follow the last. Level wins over rate, and NaN counts as no move. */
static real policy_limit(real wanted, real last, int j)
{
    real rate = POLICY_U_RATE[j], low = POLICY_U_MIN[j], on = POLICY_U_MIN_ON[j], high = POLICY_U_MAX[j], u;

    if (!policy_finite(wanted)) wanted = last;
    u = policy_clip(wanted, last - rate, last + rate);
    if (policy_abs(u - last) > rate) /* By rounding. */
        u += (u > last ? -1 : 1) * policy_max(policy_abs(u), rate) * (real)(sizeof(real) < 8 ? 1.2e-7 : 2.3e-16);
    u = policy_clip(u, low, high);
    if (u < on) return wanted < (low + on) / 2 ? low : on;
    return policy_abs(u - last) < POLICY_U_STEP[j] && low < u && u < high && on <= last && last <= high ? last : u;
}

static void policy_note_switch(policy_state *s, real u, int j)
{
    int running = u > (POLICY_U_MIN[j] + POLICY_U_MIN_ON[j]) / 2;

    if (running != s->switches[j].running) s->switches[j].wait = POLICY_DWELL[j];
    s->switches[j].running = running;
}

/* An input with u_min_on stays on, or off, for its dwell. */
static real policy_dwell(policy_state *s, real u, real applied, int j)
{
    if (!(POLICY_U_MIN_ON[j] > POLICY_U_MIN[j])) return u;
    policy_note_switch(s, applied, j);
    if (s->switches[j].wait) u = s->switches[j].running ? policy_max(u, POLICY_U_MIN_ON[j]) : POLICY_U_MIN[j];
    policy_note_switch(s, u, j);
    s->switches[j].wait -= s->switches[j].wait > 0;
    return u;
}

/* ---- The interface ---- */

void policy_init(policy_state *s)
{
    s->started = 0;
    EACH(i, NX) {
        s->setpoint[i] = POLICY_SETPOINT[i];
        s->sensors[i].last = s->sensors[i].suspect = 0;
        s->sensors[i].known = s->sensors[i].doubted = s->filter.repeats[i] = 0;
        s->filter.last[i] = FAR;
        s->ramps[i].age = s->ramps[i].interval = POLICY_PAUSE + 1;
        s->ramps[i].setpoint = s->setpoint[i];
        EACH(k, POLICY_CHANGES) s->ramps[i].rates[k] = 0;
        s->sensors[i].age = s->sensors[i].absence = 0;
        s->sensors[i].largest = POLICY_LARGEST_JUMP[i];
        s->sensors[i].records = POLICY_JUMP_RECORDS[i];
        EACH(side, 2) s->backoff[side][i] = POLICY_BACKOFF[side][i];
    }
    EACH(j, NU) {
        s->action[j] = POLICY_U_REST[j];
        s->departure[j] = POLICY_DEPARTURE[j];
        s->switches[j].running = -1;
        s->switches[j].wait = 0;
    }
    EACH(j, ND) s->d[j] = POLICY_START[2 * NX + j];
    EACH(k, POLICY_INNOVATIONS) s->innovations[k] = POLICY_START[2 * NX + ND + k];
    EACH(k, NX + ND) s->frame.offset[k] = POLICY_FRAME[2 + k];
    s->frame.used = POLICY_FRAME[0] > 0;
    s->frame.factor = POLICY_FRAME[1];
    EACH(k, 6) s->authority.moments[k] = POLICY_AUTHORITY[k];
    EACH(k, 2) s->authority.quick[k] = POLICY_AUTHORITY[6 + k];
    s->authority.noise = POLICY_AUTHORITY[8];
    s->authority.upset = POLICY_AUTHORITY[9];
    s->authority.keenness = POLICY_AUTHORITY[10];
    s->authority.factor = POLICY_AUTHORITY[11];
    s->authority.distance = 0;
    s->authority.opposed = s->authority.swinging = 0;
    s->supervisor.mode = s->supervisor.alarm = POLICY_AUTO;
    s->supervisor.calm = s->supervisor.fade = 0;
    s->supervisor.dwell = 10;
    s->supervisor.since_resumed = 500;
}

policy_mode policy_step(policy_state *s, const policy_real *x, const policy_real *d, const policy_real *setpoint,
                        const policy_real *u_applied, policy_real *u)
{
    real readings[NX], applied[NU], base[NU], steps[2][NX] = {{0}};
    policy_mode trouble = s->supervisor.alarm;
    int blind = 0, eventful;

    EACH(i, NX) {
        int valid = policy_finite(x[i]) && x[i] >= POLICY_X_VALID[i][0] && x[i] <= POLICY_X_VALID[i][1];

        readings[i] = policy_screen(s, i, valid ? x[i] : FAR);
        if (valid && (x[i] < POLICY_X_MIN[i] || x[i] > POLICY_X_MAX[i])) trouble = POLICY_OUT_OF_RANGE;
        if (setpoint && policy_finite(setpoint[i]) && policy_abs(setpoint[i] - s->setpoint[i]) > 0) {
            s->authority.swinging &= policy_abs(setpoint[i] - s->setpoint[i]) * POLICY_DISTANCE[i] < 1;
            s->setpoint[i] = setpoint[i];
        }
    }
    EACH(j, NU) {
        applied[j] = u_applied ? policy_credible(u_applied[j], s->action[j], j) : s->action[j];
        blind |= u_applied && !policy_finite(u_applied[j]);
    }

    eventful = !policy_estimate(s, readings, applied, d, blind) || POLICY_HELD_BACK;
    eventful |= policy_propose(s, readings, applied, u, steps);
    policy_base(s, base);
    policy_tether(s, base, applied, u);
    policy_supervise(s, trouble, base, applied, u);
    EACH(j, NU) u[j] = s->action[j] = policy_dwell(s, policy_limit(u[j], applied[j], j), applied[j], j);

    s->supervisor.alarm = policy_alarm(s, readings, applied, eventful);
    EACH(side, 2) EACH(i, NX) if (!s->supervisor.mode && policy_abs(steps[side][i]) > 0) {
        table *range = POLICY_BACKOFF_RANGE[side][i];
        s->backoff[side][i] = policy_clip(s->backoff[side][i] + steps[side][i], range[0], range[1]);
    }
    s->started = 1;
    return s->supervisor.mode;
}

#undef real
#undef table
#undef NX
#undef NU
#undef ND
#undef NY
#undef FAR
#undef TOLERANCE
#undef EACH

#endif
