/* ---- The steady filters, in three passes: the robust law's; and a fast one, on the readings alone and on the inputs alone ---- */

/* From the Kalman filter's first state, and (x, u, d) outside the frame. */
static void policy_begin_steady(policy_state *s, const real *raw)
{
    EACH(k, NH) {
        real by_inputs = policy_dot(T(at_rest) + k * NS + NX, raw + NX, NU);

        s->passes[k] = s->state[k];
        s->passes[NH + k] = policy_dot(T(at_rest) + k * NS, raw, NS) - by_inputs;
        s->passes[2 * NH + k] = by_inputs;
    }
    EACH(k, T(disturbed) * T(order)) s->unframed[k] = raw[INT(signal, k)];
    policy_zero(s->memory, NH + T(basis));
    policy_zero(s->evidence, 3 * NX);
}

/* The evidence is how the readings have moved, how the model promised that they would, and a lagged copy of that. */
static void policy_step_steady(policy_state *s, const real *x, const real *raw, const real *pushes)
{
    real innovations[NX], *basis = s->memory + NH;

    EACH(i, NX) policy_fade(s->evidence + 2 * NX + i, 1 - T(lag), s->evidence[NX + i]);
    EACH(pass, 3) {
        real *hidden = s->passes + pass * NH;

        policy_advance(s, hidden, pushes + pass * NX);
        EACH(i, NX) innovations[i] = (pass == 0 ? x[i] : pass == 1 ? raw[i] : 0) - hidden[NX + i];
        policy_apply_gain(s, hidden, pass ? T(fast_gain) : T(robust_gain), innovations);
        EACH(i, pass ? NX : 0) {
            real *evidence = s->evidence + (pass - 1) * NX + i, news = AT(evidence_weight, i) * innovations[i];
            *evidence = T(smoothing) * *evidence + (pass == 1 ? news : -news);
        }
        if (pass) continue;
        EACH(k, T(basis))
            s->work[k] = policy_dot(T(basis_a) + k * T(basis), basis, T(basis)) + policy_dot(T(basis_b) + k * NX, innovations, NX);
        policy_copy(basis, s->work, T(basis));
    }
}
