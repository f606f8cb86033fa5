"""What stands between a plant and its linear model: curves, an actuator's play, and dynamics that vary."""
