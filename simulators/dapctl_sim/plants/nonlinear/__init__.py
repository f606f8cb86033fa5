"""Process plants that are not linear, and the gain-scheduled PID that is their rival."""
