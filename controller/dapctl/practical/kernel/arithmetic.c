/* ---- Arithmetic. A missing value is NaN. ---- */

#define real policy_real
#define table const POLICY_ROM policy_real
#define NX T(states)
#define NU T(inputs)
#define ND T(disturbances)
#define NY (NX + NU)
#define NS (NY + ND)
#define NH T(hidden)
#define WIDTH (T(order) + NU + ND)
#define LAWS (T(gains) + 1) /* The keen law's gains, then the robust law's. */
#define SINGLE (sizeof(real) < 8)
#define TOLERANCE ((real)(SINGLE ? 1e-5 : 1e-10))
#define EACH(i, count) for (int i = 0; i < (count); i++)

POLICY_SHARED real policy_max(real a, real b) { return b > a ? b : a; }
POLICY_SHARED real policy_min(real a, real b) { return b < a ? b : a; }
POLICY_SHARED real policy_clip(real a, real low, real high) { return policy_min(policy_max(a, low), high); }
POLICY_SHARED int policy_known(real a) { return a == a; }

/* A float must bear the square. */
POLICY_SHARED real policy_tamed(real a) { return SINGLE ? policy_clip(a, (real)-1e15, (real)1e15) : a; }

static inline real policy_abs(real a)
{
#ifdef __GNUC__
    return SINGLE ? (real)__builtin_fabsf((float)a) : (real)__builtin_fabs((double)a);
#else
    return a < 0 ? -a : a;
#endif
}

POLICY_SHARED real policy_sqrt(real a)
{
#ifdef POLICY_SQRT
    return a > 0 ? POLICY_SQRT(a) : 0;
#else
    real factor = 1, root;

    if (!(a > 0 && a < POLICY_INFINITY)) return a > 0 ? a : 0;
    for (; a > 4; a /= 16) factor *= 4;
    for (; a < (real)0.25; a *= 16) factor /= 4;
    root = (1 + a) / 2;
    EACH(k, SINGLE ? 3 : 5) root = (root + a / root) / 2;
    return factor * root;
#endif
}

POLICY_SHARED real policy_hypot(real a, real b) { return policy_sqrt(a * a + b * b); }

/* The nearest whole number. */
static real policy_whole(real a)
{
    real whole;

    if (!(policy_abs(a) < (real)1e9)) return a;
    whole = (real)(long)(a += (real)0.5);
    return whole > a ? whole - 1 : whole;
}

static real policy_expm1(real a)
{
    real sum = 0;
    int halvings = 0;

    for (a = policy_clip(a, -60, 60); policy_abs(a) > (real)0.25; a /= 2) halvings++;
    for (int k = SINGLE ? 7 : 13; k > 0; k--) sum = a / (real)k * (1 + sum);
    EACH(k, halvings) sum *= sum + 2;
    return sum;
}

POLICY_SHARED real policy_dot(table *row, const real *vector, int size)
{
    real sum = 0;
    int k = 0;

    if (POLICY_HOSTED && size >= 4) { /* Four sums, so that the additions overlap. */
        real sums[4] = {0, 0, 0, 0};

        for (; k + 4 <= size; k += 4) EACH(l, 4) sums[l] += POLICY_READ(row + k + l) * vector[k + l];
        sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    }
    for (; k < size; k++) sum += POLICY_READ(row + k) * vector[k];
    return sum;
}

POLICY_SHARED void policy_add(real *vector, real factor, table *row, int size)
{
    EACH(k, size) vector[k] += factor * POLICY_READ(row + k);
}

/* The same two for a row that is no table. */
POLICY_SHARED real policy_inner(const real *row, const real *vector, int size)
{
    real sum = 0;

#if POLICY_HOSTED
    sum = policy_dot(row, vector, size);
#else
    EACH(k, size) sum += row[k] * vector[k];
#endif
    return sum;
}

POLICY_SHARED void policy_mix(real *vector, real factor, const real *row, int size) { EACH(k, size) vector[k] += factor * row[k]; }

POLICY_SHARED void policy_copy(real *vector, const real *row, int size) { EACH(k, size) vector[k] = row[k]; }
POLICY_SHARED void policy_load(real *vector, table *row, int size) { EACH(k, size) vector[k] = POLICY_READ(row + k); }
POLICY_SHARED void policy_zero(real *vector, int size) { EACH(k, size) vector[k] = 0; }

/* Makes room for a new first entry, of so many numbers. */
static void policy_shift(real *past, int size, int entry)
{
    for (int k = size - 1; k >= entry; k--) past[k] = past[k - entry];
}

/* Moves an average by this share of the way to a value. */
POLICY_SHARED void policy_fade(real *mean, real share, real value) { *mean += share * (value - *mean); }

/* The model counts signal k of (x, u, d) from its centre, in its scale. */
POLICY_SHARED real policy_scaled(const policy_state *s, real value, int k) { return (value - AT(centre, k)) / AT(scale, k); }
POLICY_SHARED real policy_unscaled(const policy_state *s, real value, int k) { return AT(centre, k) + AT(scale, k) * value; }

/* A reading or a disturbance as the policy sees it, so that the loop's gain is divided; and back to the plant's units. */
POLICY_SHARED real policy_seen(const policy_state *s, real value, int k)
{
    return policy_scaled(s, s->framed ? value / s->divisor + s->offset[k] : value, k);
}

POLICY_SHARED real policy_raw(const policy_state *s, real seen, int k)
{
    return (policy_unscaled(s, seen, k) - s->offset[k]) * s->divisor;
}

/* One that has never been read counts as the model's centre, where it has no effect. */
static real policy_disturbance(const policy_state *s, const real *d, int j)
{
    return policy_seen(s, policy_known(d[j]) ? d[j] : AT(centre, NY + j), NY + j);
}
