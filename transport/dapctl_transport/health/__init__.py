"""Whether a loop is doing its job, and if not, why: judged from its recent steps, whoever is in control."""
