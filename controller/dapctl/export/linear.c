/* ---- The plant is linear, so the policy takes its signals as they are. ---- */

#define policy_straight(x, i) (x)
#define policy_straighten(s, x, u) (void)0
#define policy_expect(s) (void)0
#define policy_survey(s) (void)0
#define policy_position(s, applied, j) ((applied)[j])
#define policy_bound(s, signal, side) (POLICY_LIMITS[signal][side])
#define policy_keenness(s) ((s)->authority.keenness)
#define policy_resting(s, steady, j) (steady)
#define policy_command(s, action, steady, j) (action)
