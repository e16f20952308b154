"""Start-up time, scale, memory and precision."""
