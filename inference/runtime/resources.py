"""Saying how long a job will take."""

# A job is announced with its estimated time from this many seconds up.
LONG = 20.0


def as_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"
