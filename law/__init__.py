"""What the law asks of readings: objectives, rules, and their statistics. Nothing here knows a model."""
