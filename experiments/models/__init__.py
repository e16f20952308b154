"""CreditRisk+ and the random LGDs."""
