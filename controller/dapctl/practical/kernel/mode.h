typedef enum {
    POLICY_AUTO,         /* The learned policy has the plant. In every other case the base policy has it, because: */
    POLICY_OUT_OF_RANGE, /* a reading is outside x_min and x_max; */
    POLICY_NO_READING,   /* a sensor that control needs has been away for longer than x_timeout; */
    POLICY_UNEXPECTED,   /* the readings are far from anything that the model predicts; */
    POLICY_RUNAWAY,      /* the state runs away, or the inputs make it worse; */
    POLICY_HUNTING       /* the loop oscillates, and the model no longer predicts it. */
} policy_mode;
